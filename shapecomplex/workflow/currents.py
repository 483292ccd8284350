"""What only an atlas of currents has: differences of templates, outliers and departures."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.io.names import file_names
from shapecomplex.io.record import Record
from shapecomplex.io.result_folder import write_shapes
from shapecomplex.methods.currents import residuals
from shapecomplex.methods.currents.alternation import width_of
from shapecomplex.methods.currents.residuals import GroupTemplates, Outlier
from shapecomplex.metrics.currents import squared_norm, strongest
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import Contrast, Difference, Findings
from shapecomplex.stats.measures import Structure

_ARROWS, _ENOUGH = 12, 0.4  # per structure; fewer if they miss no more than this share of the norm


def group_templates(record: Record, subjects: tuple[str, ...], workers: Workers) -> GroupTemplates:
    rows = [record.study.subjects.index(subject) for subject in subjects]
    return GroupTemplates(record.fit, rows, [record.study[s] for s in subjects], workers)


def with_features(
    structures: Mapping[str, Structure], groups: GroupTemplates
) -> dict[str, Structure]:
    return {name: replace(own, currents=groups.features(name)) for name, own in structures.items()}


def with_differences(record: Record, findings: Findings, groups: GroupTemplates) -> Findings:
    """Along a number, the difference is per standard deviation."""
    atlas, means = record.fit.atlas, {n: own.means for own in findings.axes for n in own.structures}

    def difference(name: str, contrast: Contrast) -> Difference:
        ends = [findings.mean_names.index(own) for own in contrast.groups or findings.mean_names]
        templates = [groups.template(name, means[name][end]) for end in ends]
        whole = summed(templates, np.array([-1, 1]) / (1 if contrast.groups else 2))
        width = width_of(atlas.terms[name])
        size = squared_norm(whole, width) / squared_norm(current_of(atlas.template[name]), width)
        return Difference(*strongest(whole, width, _ARROWS, _ENOUGH), float(np.sqrt(size)))

    contrasts = (
        replace(own, differences={name: difference(name, own) for name in own.maps})
        for own in findings.contrasts
    )
    return replace(findings, contrasts=tuple(contrasts))


def outliers_of(record: Record) -> dict[str, Outlier]:
    """By subject. It is empty unless the template is of currents."""
    found = residuals.outliers(record.fit) if record.fit.misfits else ()
    return dict(zip(record.study, found, strict=False))


def departures_of(record: Record, subject: str, on_template: bool = False) -> dict[str, Array]:
    """At the subject's own points, or at the Diracs of its deformed template."""
    row, shapes = record.study.subjects.index(subject), record.study[subject]
    places = record.fit.fitted(row) if on_template else shapes
    return residuals.departures(record.fit, row, shapes, places)


def write_departures(record: Record, folder: Path) -> None:
    for subject, name in file_names(record.study).items():
        data = {n: {"departure": own} for n, own in departures_of(record, subject).items()}
        write_shapes(record, record.study[subject], folder / name, subject, data)
