"""What a mixture's result folder holds for people: model quality, tests, and maps as images."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.io.analyses import contrast_title, write_rows
from shapecomplex.io.arrays import write_arrays
from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.io.names import file_names, write_csv
from shapecomplex.io.result_folder import ARRAYS, SUMMARY, write_json, write_shapes
from shapecomplex.methods.mixture.read_out import (
    QUALITIES,
    Owners,
    in_subject,
    in_template,
    quality_maps,
)
from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import MeasureContrast, MeasureFindings, MixtureAnalysis
from shapecomplex.stats.overview import component_overview

_IMAGES = {"difference": 0.0, "p_fwe": 1.0, "p_fdr": 1.0}  # with their values where untested


def write_quality(record: MixtureRecord, subjects: Sequence[str], folder: Path) -> None:
    rows = [record.study.subjects.index(subject) for subject in subjects]
    readings = record.fit.readings
    maps = {n: quality_maps(own, readings[n], rows) for n, own in record.residuals.items()}
    write_shapes(record, record.template, folder, point_data=maps)


def write_template_image(record: MixtureRecord, path: Path) -> None:
    """The mean FA, to lay the maps over."""
    values = np.concatenate([own.values for own in record.fit.template.values()])
    _write_image(owners_in(record, None), values, 0.0, path)


def owners_in(record: MixtureRecord, subject: str | None) -> Owners:
    """In a subject's space, or else in the template's."""
    if subject is None:
        return in_template(record.fit, voxels_of(record.study))
    row = record.study.subjects.index(subject)
    return in_subject(record.fit, row, voxels_of(record.study)[row])


def _write_image(owners: Owners, values: Array, outside: float, path: Path) -> None:
    volume, title = owners.painted(values, outside), f"ShapeComplex {path.name.partition('.')[0]}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(nifti_bytes(volume, owners.grid.affine, title))


def write_mixture_analysis(
    record: MixtureRecord, analysis: MixtureAnalysis, rank: int, folder: Path
) -> None:
    folder.mkdir(parents=True)
    write_arrays(folder / ARRAYS, {"analysis": analysis, "rank": rank})
    if isinstance(analysis, MeasureFindings):
        summary = _write_findings(record, analysis, folder)
    else:
        summary = {"trials": [asdict(own) for own in analysis.trials], "notes": analysis.notes}
        write_rows(folder / "sweep.csv", summary["trials"])
    write_json(folder / SUMMARY, asdict(analysis.asked) | summary)


def _write_findings(record: MixtureRecord, test: MeasureFindings, folder: Path) -> dict[str, Any]:
    titles = [contrast_title(own.groups) for own in test.contrasts]
    names, template, points = file_names(titles), record.template, []
    spaces = {
        "template": owners_in(record, None),
        f"subjects/{file_names(record.study)[test.subject_space]}": owners_in(
            record, test.subject_space
        ),
    }
    tables: dict[str, list[dict[str, Any]]] = {"regions": [], "means": [], "quality": []}
    for title, contrast in zip(titles, test.contrasts, strict=True):
        own, data = names[title] * (len(titles) > 1), {n: vars(m) for n, m in contrast.maps.items()}
        write_shapes(record, {n: template[n] for n in data}, folder / "maps" / own, point_data=data)
        for space, owners in spaces.items():
            _write_images(record, contrast, owners, folder / "images" / own / space)
        for name, maps in contrast.maps.items():
            table = np.column_stack([template[name].points, *data[name].values()])
            points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
            place = {"contrast": title, "region": name}
            tables["regions"].append(place | asdict(component_overview(maps)))
            tables["means"] += [place | asdict(m) for n, m in contrast.means.items() if n == name]
    columns = ["contrast", "region", "component", "r", "a", "s", *next(iter(data.values()))]
    write_csv(folder / "points.csv", columns, points)
    for group, name in file_names(test.members).items():
        write_quality(record, test.members[group], folder / "quality" / name)
        tables["quality"] += [
            {"group": group, "region": region, **{n: found[n] for n in QUALITIES}}
            for region, found in record.mean_quality(test.members[group]).items()
        ]
    for name, rows in tables.items():
        write_rows(folder / f"{name}.csv", rows)
    hidden = ("asked", "contrasts", "weighed", "weights", "mean_names", "mean_values")
    return {name: value for name, value in vars(test).items() if name not in hidden} | tables


def _write_images(
    record: MixtureRecord, contrast: MeasureContrast, owners: Owners, folder: Path
) -> None:
    for field, outside in _IMAGES.items():
        values = [
            getattr(contrast.maps[n], field) if n in contrast.maps else own.values * np.nan
            for n, own in record.fit.template.items()
        ]
        _write_image(owners, np.concatenate(values), outside, folder / f"{field}.nii.gz")
