"""The folders of tests, cross-validations and sweeps within a result."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.io.arrays import read_arrays, write_arrays
from shapecomplex.io.names import file_names, unique_file_names, write_csv
from shapecomplex.io.record import Record
from shapecomplex.io.result_folder import ANALYSES, ARRAYS, SUMMARY, write_json, write_shapes
from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import (
    Analysis,
    ComponentSweep,
    Findings,
    Maps,
    MeasureFindings,
    MixtureAnalysis,
    Sweep,
    Validation,
)
from shapecomplex.stats.overview import overview

_KINDS: dict[type, str] = dict(zip((Findings, Validation, Sweep), ANALYSES, strict=True))
_KINDS |= {MeasureFindings: _KINDS[Findings], ComponentSweep: _KINDS[Sweep]}
_TRIAL_COLUMNS = (
    "experiment variant control_points fit_error_mm data_term_removed p_value p_overall "
    "hotelling_p lda_balanced_accuracy ml_balanced_accuracy"
)


def folders_of(analyses: Sequence[Analysis | MixtureAnalysis]) -> list[Path]:
    """By column, and then by deformation or measure if there are several.

    The latest question has the plain name; others get _2, _3 and so on.
    """
    folders = []
    aspects = file_names(sorted({own.asked.aspect or "" for own in analyses}))
    questions = [
        (type(own), replace(own.asked, deformation=None, measure=None)) for own in analyses
    ]
    for analysis, question in zip(analyses, questions, strict=True):
        alike = list(dict.fromkeys(own for own in questions if own[0] is question[0]))
        name = unique_file_names(asked.by for _, asked in alike)[alike.index(question)]
        folder, aspect = Path(_KINDS[type(analysis)], name), analysis.asked.aspect
        folders.append(folder / aspects[aspect] if aspect else folder)
    return folders


def read_analyses(folder: Path) -> list[Any]:
    found = [
        read_arrays(own / ARRAYS)
        for kind in ANALYSES
        for pattern in ("*", "*/*")
        for own in (folder / kind).glob(pattern)
        if (own / SUMMARY).exists() or (own / ARRAYS).exists()
    ]
    return [own["analysis"] for own in sorted(found, key=lambda own: own["rank"])]


def write_analysis(record: Record, analysis: Analysis, rank: int, folder: Path) -> None:
    folder.mkdir(parents=True)
    write_arrays(folder / ARRAYS, {"analysis": analysis, "rank": rank})
    if isinstance(analysis, Findings):
        summary = _write_findings(record, analysis, folder)
    elif isinstance(analysis, Validation):
        summary = _write_validation(analysis, folder)
    else:
        columns, rows = _TRIAL_COLUMNS.split(), [astuple(trial) for trial in analysis.trials]
        write_csv(folder / "sweep.csv", columns, rows)
        summary = {
            "trials": [dict(zip(columns, row, strict=True)) for row in rows],
            "notes": analysis.notes,
        }
    write_json(folder / SUMMARY, asdict(analysis.asked) | summary)


def contrast_title(groups: Sequence[str]) -> str:
    return " minus ".join(groups[::-1]) or "per unit"


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """No rows give no file."""
    if rows:
        write_csv(path, list(rows[0]), [list(row.values()) for row in rows])


def _point_data(maps: Maps) -> dict[str, Array]:
    named = {"magnitude": maps.magnitude, **vars(maps)}
    return {name: values for name, values in named.items() if values is not None}


def _write_findings(record: Record, findings: Findings, folder: Path) -> dict[str, Any]:
    template, points, structures, volumes = record.fit.atlas.template, [], [], []
    titles = [contrast_title(own.groups) for own in findings.contrasts]
    names, templates = file_names(titles), []
    columns = ["magnitude", "normal", "log_area", "p_fwe", "p_fdr", "p_fwe_log_area"]
    for title, contrast in zip(titles, findings.contrasts, strict=True):
        data = {name: _point_data(maps) for name, maps in contrast.maps.items()}
        target = folder / "maps" / (names[title] if len(titles) > 1 else "")
        write_shapes(record, {name: template[name] for name in data}, target, point_data=data)
        for name, own in data.items():
            absent = np.full(len(template[name].points), np.nan)
            table = np.column_stack(
                [template[name].points, own["displacement"], *(own.get(c, absent) for c in columns)]
            )
            points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
            structures.append(
                {
                    "contrast": title,
                    "structure": name,
                    **asdict(overview(template[name], contrast.maps[name])),
                }
            )
        for bundle, name in file_names(contrast.densities).items():
            on = {surface: vars(own) for surface, own in contrast.densities[bundle].items()}
            where = folder / "densities" / (names[title] if len(titles) > 1 else "") / name
            write_shapes(record, {n: template[n] for n in on}, where, point_data=on)
        if arrows := {name: own.arrows for name, own in contrast.differences.items()}:
            write_shapes(record, arrows, folder / "arrows" / (names[title] * (len(titles) > 1)))
        templates += [
            {"contrast": title, "structure": n, "size": own.size, "explained": own.explained}
            | {"arrows": len(own.arrows.points), "p_fwe": findings.p_fwe_templates[n]}
            for n, own in contrast.differences.items()
        ]
        volumes += [
            {"contrast": title, "structure": n, **asdict(v)} for n, v in contrast.volumes.items()
        ]
    place = ["contrast", "structure", "point", "r", "a", "s", "move_r", "move_a", "move_s"]
    write_csv(folder / "points.csv", place + columns, points)
    tables = {"structures": structures, "volumes": volumes, "templates": templates}
    for name, rows in tables.items():
        write_rows(folder / f"{name}.csv", rows)
    numbers = {
        n: v
        for n, v in vars(findings).items()
        if n not in ("asked", "contrasts", "axes", "mean_names", "mean_values")
    }
    return numbers | tables


def _write_validation(validation: Validation, folder: Path) -> dict[str, Any]:
    both = validation.classifiers
    rates = [
        [n, rate, getattr(own, rate), *span]
        for n, own in both.items()
        for rate, span in own.intervals.items()
    ]
    write_csv(folder / "rates.csv", ["classifier", "rate", "value", "low", "high"], rates)
    curves = [[name, *point] for name, own in both.items() for point in own.roc.tolist()]
    write_csv(folder / "roc.csv", ["classifier", "one_minus_specificity", "sensitivity"], curves)
    scores = [
        [s, group, *(own.scores[s] for own in both.values())]
        for s, group in validation.group_of.items()
    ]
    header = ["subject", "group", *(f"{name}_score" for name in both)]
    write_csv(folder / "predictions.csv", header, scores)
    return {name: value for name, value in asdict(validation).items() if name != "asked"}
