"""Do the groups differ in FA, another measure or the fibres' orientation, and where?"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.methods.mixture import ORIENTATION
from shapecomplex.methods.mixture.defaults import edges_of
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import DIFFUSIVITIES, HybridPoints
from shapecomplex.stats.components import Measured, compare_measure
from shapecomplex.stats.findings import ComponentMaps, MeasureFindings, Volume
from shapecomplex.stats.question import Question, ask
from shapecomplex.stats.settings import MeasureSettings
from shapecomplex.workflow.progress import ProgressOption, reporting

_SAME_VOXELS = 1.15  # the longest edge, over the shortest subject's


class MeasureComparison:
    """What ``compare`` found. ``maps`` and ``means`` are the second group minus the first."""

    def __init__(self, findings: MeasureFindings) -> None:
        own, self._asked = deepcopy(findings), findings.asked
        self.p_value: float = own.p_value
        self.measure: str | None = own.asked.measure
        self.groups: tuple[str, ...] = own.asked.groups
        self.subjects: list[str] = list(own.subjects)
        self.left_out: dict[str, str] = own.left_out
        self.notes: list[str] = list(own.notes)
        self.maps: dict[str, ComponentMaps] = own.contrasts[0].maps
        self.means: dict[str, Volume] = own.contrasts[0].means
        self.pairs = {contrast.groups: contrast for contrast in own.contrasts if contrast.groups}

    def __repr__(self) -> str:
        what = " against ".join(self.groups[::-1]) or "as a number"
        return f"Comparison({self.measure} by {self._asked.by}: {what}, p = {self.p_value:.3g})"


def checked_test(
    study: Study, asked: Sequence[Any], given: Mapping[str, Any]
) -> tuple[Question, MeasureSettings]:
    """``asked`` is by, groups, adjust and blocks."""
    problems = Problems()
    settings = MeasureSettings.checked(given, None, problems)
    with problems.collect():
        question = ask(study.subjects, study.covariates, *asked)
    if (subject := settings.subject_space) is not None and subject not in study:
        problems.add(
            f'Setting "subject_space": there is no subject {subject!r}. '
            + suggestion(subject, study.subjects)
        )
    regions = (voxels for own in voxels_of(study) for voxels in own.values())
    if (measure := settings.measure) in DIFFUSIVITIES and not any(
        measure in own.diffusivities for own in regions
    ):
        problems.add(
            f"{measure.upper()} needs tensors, and this study has only FA and axes. Test fa or "
            'orientation, or fit again with a column "tensor".'
        )
    problems.raise_any()
    return question, settings


def find_measure(
    record: MixtureRecord, asked: Sequence[Any], given: Mapping[str, Any], progress: ProgressOption
) -> MeasureFindings:
    question, settings = checked_test(record.study, asked, given)
    measure, subjects = settings.measure, voxels_of(record.study)
    rows, regions = [record.study.subjects.index(s) for s in question.subjects], {}
    for name, reading in record.fit.readings.items():
        if measure == ORIENTATION:
            regions[name] = Measured(reading.axes[rows], None)
        elif measure in reading.scalars:
            means = np.array([_mean(subjects[row].get(name), measure) for row in rows])
            regions[name] = Measured(reading.scalars[measure][rows], means)
    if not (regions := {name: own for name, own in regions.items() if own.present.any()}):
        raise InputError(f"None of these subjects has a value of {measure}. Test other groups.")
    with Workers(settings.threads) as workers, reporting(progress) as report:
        found = compare_measure(question, regions, settings, workers, report)
    edges = [edges_of(subjects[row])[1] for row in rows]
    if max(edges) < _SAME_VOXELS * min(edges):
        return found
    caution = (
        f"The subjects' voxels are from {min(edges):.2g} to {max(edges):.2g} mm long. If that goes "
        f"with {question.by}, it can pass for a difference. Adjust for the protocol."
    )
    return replace(found, notes=(*found.notes, caution))


def find_usual(
    record: MixtureRecord, asked: Sequence[Any], given: Mapping[str, Any], progress: ProgressOption
) -> list[MeasureFindings]:
    """The measure that is given, or else FA and orientation."""
    measures = [given["measure"]] if given.get("measure") else ["fa", ORIENTATION]
    return [find_measure(record, asked, {**given, "measure": own}, progress) for own in measures]


def _mean(voxels: HybridPoints | None, measure: str) -> float:
    values = {"fa": voxels.values, **voxels.diffusivities}.get(measure) if voxels else None
    return np.nan if values is None else float(values.mean())
