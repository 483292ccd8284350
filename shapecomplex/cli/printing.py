"""What the commands print."""

import os
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from shapecomplex.compute.devices import device_line
from shapecomplex.errors import listed
from shapecomplex.io.store.folder import REPORT
from shapecomplex.norms import assessment
from shapecomplex.norms.assessment import Assessment
from shapecomplex.norms.pages import cohort_sentence, is_firm
from shapecomplex.pipeline.anatomy import SCAN_FILE
from shapecomplex.pipeline.fitting import forecast_of
from shapecomplex.pipeline.showing import section_of, several_measures
from shapecomplex.plugins.checks import has_voxels
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.report.content import Section, Table
from shapecomplex.report.words import counted, joined
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.anatomy import Anatomy
from shapecomplex.shapes.study import Study
from shapecomplex.stats import is_significant

_TOLD_IN_FULL = 5


def say(*lines: str) -> None:
    """A reader that has gone, such as `head`, must not keep a result from being saved."""
    try:
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def notes(sentences: Sequence[str]) -> None:
    for sentence in sentences:
        say(f"Note: {sentence}")


def warn(sentences: Sequence[str]) -> None:
    """Prints notes among the progress, while there is time to stop. The result repeats them."""
    for sentence in sentences:
        print(f"Note: {sentence}", file=sys.stderr, flush=True)


def saved(folder: Path) -> None:
    say(f"The result is in {folder}. Open {folder / REPORT}")


def added(places: Sequence[Path], folder: Path) -> None:
    where = joined(list(map(str, places)))
    say(f"The numbers are in {where}, and the report is {folder / REPORT}")


def announce(text: str) -> None:
    print(f"{text}.", file=sys.stderr, flush=True)


def study(checked: Study, settings: FitSettings) -> Forecast | None:
    """What is about to be fitted, and what that will take."""
    forecast = forecast_of(checked, settings)
    columns = forecast.columns if forecast else {}
    names = ("region", "voxels") if has_voxels(checked) else ("structure", "points")
    row = "scan" if getattr(settings, "person", None) else "subject"
    header, rows = [names[0], "kind", f"{row}s", f"{names[1]} (median)", *columns], []
    for name in checked.structures:
        shapes = [subject[name] for subject in checked.values() if name in subject]
        points = statistics.median(len(shape.points) for shape in shapes)
        more = (column[name] for column in columns.values())
        rows.append([name, shapes[0].kind, str(len(shapes)), f"{points:,.0f}", *more])
    say(f"{counted(len(checked), row)}.")
    _table(Table("", header, rows))
    say(f"Covariates: {', '.join(checked.covariates) or 'none'}.")
    if forecast:
        say(*forecast.lines(), device_line(settings.device), forecast.expectation())
    else:
        say(device_line(settings.device))
    return forecast


def result(model: Model) -> None:
    _section(model.summary())
    anatomy(model.anatomy)
    notes(model.notes)


def anatomy(found: Anatomy) -> None:
    if found.scan:
        say(f"The mean of {counted(len(found.scan.subjects), 'scan')} is template/{SCAN_FILE}.")
    if found.parts:
        say(f"The parcellation names {listed(found.part_names)}.")


def findings(model: Model, found: Sequence[Finding]) -> None:
    for finding in found:
        section = section_of(model, finding)
        say("", section.title)
        _section(section)
        notes(finding.notes)
    notes(several_measures(found))


def assessments(people: Sequence[Assessment]) -> None:
    """A few in full. Of many, a line for each who needs a look."""
    for person in people:
        if len(people) <= _TOLD_IN_FULL:
            say("", person.subject)
            _section(assessment.section_of(person))
            notes(person.notes)
        elif not is_firm(person) or is_significant(person.p_value):
            say(f"{person.subject}: {person.finding}")
    say("", " ".join([*[cohort_sentence(people)] * (len(people) > 1), assessment.RESEARCH]))


def _section(section: Section) -> None:
    say(section.headline, *section.sentences)
    for table in section.tables:
        _table(table)


def _table(table: Table) -> None:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    say(*[f"{table.title}:"] * bool(table.title), *lines)
