"""What the commands print on standard output."""

import os
import sys
from collections.abc import Sequence
from statistics import mean, median

from shapecomplex.report.sections import section_for
from shapecomplex.report.words import aspect_of, counted, millimetres
from shapecomplex.shapes.study import Study
from shapecomplex.stats.findings import Analysis
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.result import Result


def say(*lines: str) -> None:
    """A reader that has gone, such as `head`, must not keep a result from being saved."""
    try:
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def notes(sentences: Sequence[str]) -> None:
    for sentence in sentences:
        say(f"Note: {sentence}")


def study(checked: Study, remarks: Sequence[str]) -> None:
    say(f"{counted(len(checked), 'subject')}.")
    rows = [["structure", "kind", "subjects", "points (median)"]]
    for name in checked.structures:
        shapes = [own[name] for own in checked.values() if name in own]
        points = median(len(shape.points) for shape in shapes)
        rows.append([name, shapes[0].kind, str(len(shapes)), f"{points:.0f}"])
    table(rows)
    say(f"Covariates: {', '.join(checked.covariates) or 'none'}.")
    notes(remarks)
    say("No problems found.")


def result(fitted: Result) -> None:
    used, errors = fitted.settings, fitted.fit_errors
    say(
        f"Fitted {counted(len(errors), 'subject')}. Alignment: {used['align']}. Deformation width: "
        f"{used['deformation_width']:.3g} mm, with {used['control_points']} control points."
    )
    for name, count in used.get("white_control_points", {}).items():
        say(
            f'{aspect_of(name, True)} (the deformation "{name}"): width '
            f"{millimetres(used['white_width'])}, with {count} control points."
        )
    rows = [["structure", "metric", "metric width", "noise", "mean fit error", "worst subject"]]
    for name in fitted.template:
        own = {subject: found[name] for subject, found in errors.items() if name in found}
        if own:
            worst, width = max(own, key=own.__getitem__), used["metric_width"].get(name)
            rows.append(
                [
                    name,
                    used["metric"][name],
                    millimetres(width) if width else "-",
                    f"{used['noise'][name]:.3g}",
                    f"{mean(own.values()):.3g} mm",
                    f"{own[worst]:.3g} mm ({worst})",
                ]
            )
    table(rows)
    notes(fitted.notes)


def analysis(found: Analysis, population: Population) -> None:
    section = section_for(found, population.atlas.template, population.atlas.aligner.align)
    say()
    say(section.title, section.headline, *section.sentences)
    for own in section.tables:
        say(f"{own.title}:")
        table([own.header, *own.rows])
    notes(found.notes)
