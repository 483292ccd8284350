"""What the commands print."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median
from typing import Any

from shapecomplex.compute.devices import device_line
from shapecomplex.io.result_folder import REPORT
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.report.headlines import Table, several_measures
from shapecomplex.report.mixture.sections import mixture_section, quality_table
from shapecomplex.report.sections import outlier_table, section_for
from shapecomplex.report.words import (
    NONE,
    counted,
    deformation_line,
    joined,
    millimetres,
    mixture_line,
    noise_text,
    number,
)
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.forecast.atlas import AtlasForecast
from shapecomplex.workflow.forecast.outlook import expectation, forecast_of, settings_ahead
from shapecomplex.workflow.mixture.result import MixtureResult
from shapecomplex.workflow.result import Result


def say(*lines: str) -> None:
    """A reader that has gone, such as `head`, must not keep a result from being saved."""
    try:
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _table(rows: Sequence[Sequence[str]]) -> None:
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
    header = ["region", "kind", "subjects", "voxels (median)"]
    if isinstance(forecast, AtlasForecast):
        header = ["structure", "kind", "subjects", "points (median)", "metric", "metric width"]
    rows = []
    for name in checked.structures:
        shapes = [own[name] for own in checked.values() if name in own]
        points = median(len(shape.points) for shape in shapes)
        rows.append([name, shapes[0].kind, str(len(shapes)), f"{points:,.0f}"])
        if isinstance(forecast, AtlasForecast):
            rows[-1] += [forecast.metrics[name], _width(forecast.metric_widths.get(name))]
    _table([header, *rows])
    say(f"Covariates: {', '.join(checked.covariates) or 'none'}.")
    say(*settings_ahead(forecast, settings), device_line(settings.device), expectation(forecast))


def saved(folder: Path) -> None:
    say(f"The result is in {folder}. Open {folder / REPORT}")


def added(places: Sequence[Path], folder: Path) -> None:
    where = joined([str(own) for own in places])
    say(f"The numbers are in {where}, and the report is {folder / REPORT}")


def result(fitted: Result) -> None:
    subjects = counted(len(fitted.subjects), "subject")
    say(f"Fitted {subjects}. Alignment: {fitted.settings['align']}.")
    if isinstance(fitted, MixtureResult):
        _mixture(fitted)
    else:
        _atlas(fitted)
    notes(fitted.notes)


def _mixture(fitted: MixtureResult) -> None:
    used = fitted.settings
    say(mixture_line(used["deformation_width"] if used["nonrigid"] else None, used["components"]))
    _titled(quality_table(fitted.quality, {"all": fitted.subjects}))


def _atlas(fitted: Result) -> None:
    used, errors = fitted.settings, fitted.fit_errors
    say(deformation_line(GLOBAL, used["deformation_width"], str(used["control_points"])))
    for name, count in used.get("white_control_points", {}).items():
        say(deformation_line(name, used["white_width"], str(count)))
    rows = [["structure", "metric", "metric width", "noise", "mean fit error", "worst subject"]]
    for name, template in fitted.template.items():
        if own := {subject: found[name] for subject, found in errors.items() if name in found}:
            worst, metric = max(own, key=own.__getitem__), used["metric"][name]
            rows.append(
                [
                    name,
                    metric,
                    _width(used["metric_width"].get(name)),
                    noise_text(used["noise"][name], metric, template),
                    f"{number(mean(own.values()))} mm",
                    f"{number(own[worst])} mm ({worst})",
                ]
            )
    _table(rows)
    if diracs := used.get("diracs"):
        say(f"The template has {sum(diracs.values()):,} Diracs.")
        _titled(outlier_table(fitted.outliers))


def _width(width: float | Sequence[float] | None) -> str:
    return millimetres(width) if width else NONE


def analyses(fitted: Result, found: Sequence[Any]) -> None:
    for own in found:
        if isinstance(fitted, MixtureResult):
            section = mixture_section(own)
        else:
            section = section_for(own, fitted.template, fitted.settings["align"])
        say("", section.title, section.headline, *section.sentences)
        for table in section.tables:
            _titled(table)
        notes(own.notes)
    notes(several_measures(own.asked for own in found))


def _titled(table: Table) -> None:
    say(f"{table.title}:")
    _table([table.header, *table.rows])
