"""What the commands print."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median

from shapecomplex.compute.devices import device_line
from shapecomplex.files.result_folder import REPORT
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.report.headlines import Section, Table
from shapecomplex.report.mixture.sections import quality_table
from shapecomplex.report.sections import outlier_table, section_for
from shapecomplex.report.words import aspect_of, counted, joined, millimetres
from shapecomplex.shapes.study import Study
from shapecomplex.stats.findings import Analysis
from shapecomplex.workflow.forecast.atlas import AtlasForecast
from shapecomplex.workflow.forecast.outlook import expectation, forecast_of, settings_ahead
from shapecomplex.workflow.mixture.result import MixtureResult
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


def warn(sentences: Sequence[str]) -> None:
    """Among the progress, while there is still time to stop. The result repeats them."""
    for sentence in sentences:
        print(f"Note: {sentence}", file=sys.stderr, flush=True)


def study(checked: Study, settings: AtlasSettings | MixtureSettings) -> None:
    forecast = forecast_of(checked, settings)
    say(f"{counted(len(checked), 'subject')}.")
    rows = [["structure", "kind", "subjects", "points (median)"]]
    for name in checked.structures:
        shapes = [own[name] for own in checked.values() if name in own]
        points = median(len(shape.points) for shape in shapes)
        rows.append([name, shapes[0].kind, str(len(shapes)), f"{points:.0f}"])
    if isinstance(forecast, AtlasForecast):
        rows[0] += ["metric", "metric width"]
        for row in rows[1:]:
            width = forecast.metric_widths.get(row[0])
            row += [forecast.metrics[row[0]], millimetres(width) if width else "-"]
    table(rows)
    say(f"Covariates: {', '.join(checked.covariates) or 'none'}.")
    say(*settings_ahead(forecast, settings), device_line(settings.device), expectation(forecast))


def saved(folder: Path) -> None:
    say(f"The result is in {folder}. Open {folder / REPORT}")


def added(places: Sequence[Path], folder: Path) -> None:
    where = joined([str(own) for own in places])
    say(f"The numbers are in {where}, and the report is {folder / REPORT}")


def result(fitted: Result) -> None:
    if isinstance(fitted, MixtureResult):
        _mixture(fitted)
    else:
        _atlas(fitted)
    notes(fitted.notes)


def _mixture(fitted: MixtureResult) -> None:
    used = fitted.settings
    counts = joined([f"{count:,} for {name}" for name, count in used["components"].items()])
    width = millimetres(used["deformation_width"]) if used["nonrigid"] else "none"
    say(
        f"Fitted {counted(len(fitted.subjects), 'subject')}. Alignment: {used['align']}. "
        f"Deformation width: {width}. Components: {counts}."
    )
    _titled(quality_table(fitted.quality, {"all": fitted.subjects}))


def _atlas(fitted: Result) -> None:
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
    if diracs := used.get("diracs"):
        say(f"The template has {sum(diracs.values()):,} Diracs.")
        _titled(outlier_table(fitted.outliers))


def analysis(found: Analysis, population: Population) -> None:
    section(section_for(found, population.atlas.template, population.atlas.aligner.align))
    notes(found.notes)


def section(told: Section) -> None:
    say()
    say(told.title, told.headline, *told.sentences)
    for own in told.tables:
        _titled(own)


def _titled(own: Table) -> None:
    say(f"{own.title}:")
    table([own.header, *own.rows])
