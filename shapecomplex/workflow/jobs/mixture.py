"""What a panel shows of a mixture: its defaults, its exhibit, and its maps as volumes."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from shapecomplex.io.mixture_analyses import owners_in
from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.mixture import defaults
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.report.mixture.sections import mixture_section, quality_table
from shapecomplex.report.scene import camera
from shapecomplex.report.words import aspect_of
from shapecomplex.shapes.geometry import apply
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, grid_of
from shapecomplex.stats.findings import MeasureFindings, MixtureAnalysis
from shapecomplex.workflow.mixture.motions import view_of


def placeholders(study: Study, settings: MixtureSettings) -> dict[str, Any]:
    subjects = voxels_of(study)
    counts = defaults.component_counts(subjects, settings)
    width = defaults.deformation_width(subjects, settings, defaults.spacing_of(subjects))
    return {"components": {n: str(own) for n, own in counts.items()}, "deformation_width": width}


def entries_of(record: MixtureRecord, analyses: Sequence[MixtureAnalysis]) -> dict[str, Any]:
    """Those of the exhibit that an atlas has otherwise, or lacks. The template is its glyphs."""
    view, tests = view_of(record, analyses, record.study.subjects), _latest(analyses)
    groups = tests[0].members if tests else {}
    return {
        "template": view.glyphs,
        "camera": camera(view.glyphs, None),
        "motions": {GLOBAL: [vars(own) for own in view.motions]},
        "colourings": view.maps,
        "general": view.general,
        "findings": [_in_words(own, len(tests) > 1) for own in tests],
        "quality": asdict(quality_table(record.quality, groups or {"all": record.study.subjects})),
    }


def _in_words(test: MeasureFindings, among_others: bool) -> list[str]:
    """The panel lists the sentences of all measures together, so each must name its own."""
    section, measure = mixture_section(test), test.asked.measure
    return [section.headline] + [
        f"{aspect_of(measure, True)}: {own[0].lower()}{own[1:]}"
        if among_others and aspect_of(measure) not in own
        else own
        for own in section.sentences
    ]


def _latest(analyses: Sequence[MixtureAnalysis]) -> list[MeasureFindings]:
    """The answers to the last question, one for each measure."""
    tests = [own for own in analyses if isinstance(own, MeasureFindings)]
    questions = [replace(own.asked, measure=None) for own in tests]
    return [own for own, asked in zip(tests, questions, strict=True) if asked == questions[0]]


def volumes_of(record: MixtureRecord, values: Array, subject: str | None) -> dict[str, Any]:
    """A value per component as an image, and FA on the same grid. Where there is none, 0."""
    owners = owners_in(record, subject)
    if subject is None:
        regions = record.fit.template
    else:
        row = record.study.subjects.index(subject)
        regions = record.fit.fitted(row)
    fa = owners.painted(np.concatenate([own.values for own in regions.values()]), 0.0)
    for voxels in () if subject is None else voxels_of(record.study)[row].values():
        if (grid := grid_of(voxels)) and np.array_equal(grid.affine, owners.grid.affine):
            cells = np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int)
            fa[tuple(cells.T)] = voxels.values  # as measured, which is sharper than as modelled
    return {
        "run": record.run,
        "affine": owners.grid.affine,
        "map": owners.painted(values, 0.0).astype(np.float32),
        "fa": fa.astype(np.float32),
    }
