"""A fit as the statistics see it, and the statistics' answers as shapes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.record import Record
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Fit
from shapecomplex.methods.atlas.bayes import discriminant_under, gram
from shapecomplex.methods.atlas.single import single_deformations
from shapecomplex.methods.currents.residuals import own_field
from shapecomplex.progress import Report
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import point_masses, stacked, unit
from shapecomplex.shapes.types import Array, Complex, Surface
from shapecomplex.stats.findings import Analysis, Axes, Findings
from shapecomplex.stats.measures import Structure
from shapecomplex.stats.modes import Components, Quality, components, quality
from shapecomplex.workflow import features
from shapecomplex.workflow.densities import Densities, densities_on


class Posture(NamedTuple):
    """The template somewhere along a motion."""

    shapes: Complex
    momenta: Array


class Population:
    """The subjects, as one deformation sees them. Its modes are those of ``subjects``."""

    def __init__(
        self, record: Record, deformation: str = GLOBAL, among: Collection[str] | None = None
    ) -> None:
        self.record, self.atlas, self.deformation = record, record.fit.atlas, deformation
        self.names = features.structures_of(self.atlas, deformation)
        self.subjects = [
            subject
            for subject, shapes in record.study.items()
            if (among is None or subject in among) and shapes.keys() & self.names
        ]
        self._momenta = record.fit.momenta[deformation]
        self._rows = {subject: row for row, subject in enumerate(record.study)}

    @property
    def label(self) -> str | None:
        """The deformation, where there are several to tell apart."""
        return self.deformation if self.atlas.white else None

    def among(self, subjects: Collection[str]) -> "Population":
        return Population(self.record, self.deformation, subjects)

    def rows(self, subjects: Sequence[str]) -> list[int]:
        return [self._rows[subject] for subject in subjects]

    @cached_property
    def deformed(self) -> list[Complex]:
        """For each subject, in template space."""
        with Workers(self.record.settings.threads) as workers:
            return workers.map(self._shot, self._momenta)

    @cached_property
    def modes(self) -> Components:
        if not self.subjects:
            return Components(np.empty((0, 0)), np.empty(0))
        velocities = features.velocities(self.record.fit, self.deformation)
        return components(velocities[self.rows(self.subjects)])

    @cached_property
    def quality(self) -> Quality:
        start, *moved = (
            stacked({name: shapes[name] for name in self.names})
            for shapes in (
                self.atlas.template,
                *(self.deformed[r] for r in self.rows(self.subjects)),
            )
        )
        return quality(self.modes, np.reshape(moved, (-1, *start.shape)) - start)

    @cached_property
    def densities(self) -> Callable[[Complex], Densities]:
        """Of the bundles that this deformation slides, on the template's grey matter."""
        sliding = self.names if self.deformation != GLOBAL else []
        return densities_on(self.atlas, self.atlas.template, sliding)

    def movements(self, subjects: Sequence[str]) -> dict[str, Structure]:
        """The structures that any of the subjects has, with no more than the headline needs."""
        rows, study, found = self.rows(subjects), self.record.study, {}
        by_structure = features.velocities_by_structure(self.record.fit, self.deformation)
        for name, velocities in by_structure.items():
            if (present := np.array([name in study[subject] for subject in subjects])).any():
                points = np.array([self.deformed[row][name].points for row in rows])
                moves = points - self.atlas.template[name].points
                found[name] = Structure(present, velocities[rows], moves)
        return found

    def structures(self, subjects: Sequence[str]) -> dict[str, Structure]:
        """The same, with all that is mapped."""
        deformed, found = [self.deformed[row] for row in self.rows(subjects)], {}
        ends = [self.densities(own) for own in deformed]
        for name, moved in self.movements(subjects).items():
            log_areas = None
            if (normals := self._normals(name)) is not None:
                areas = [point_masses(own[name]) for own in deformed]
                log_areas = np.log(np.maximum(areas, 1e-300))
            found[name] = replace(
                moved,
                normals=normals,
                log_areas=log_areas,
                volumes=self._volumes(name, subjects),
                densities={
                    s: np.array([own[name][s] for own in ends]) for s in ends[0].get(name, ())
                },
            )
        return found

    def _normals(self, name: str) -> Array | None:
        if isinstance(template := self.atlas.template[name], Surface):
            return topology.point_normals(topology.outward(template))
        return unit(own_field(self.atlas, name)) if template.kind == "normal" else None

    def _volumes(self, name: str, subjects: Sequence[str]) -> Array | None:
        """Of the shapes as given. If any has a hole, of the fits instead, to treat all alike."""
        shapes = [self.record.study[subject].get(name) for subject in subjects]
        if not all(shape is None or topology.is_solid(shape) for shape in shapes):
            if not topology.is_solid(self.atlas.template[name]):
                return None
            shapes = [self.record.fit.fitted(row)[name] for row in self.rows(subjects)]
        return np.array([topology.volume(s) if isinstance(s, Surface) else np.nan for s in shapes])

    def mode(self, index: int, sd: float) -> Posture:
        weights = 1 / len(self.subjects) + sd * self.modes.combination(index)
        momenta = np.tensordot(weights, self._momenta[self.rows(self.subjects)], 1)
        return Posture(self._shot(momenta), momenta)

    def towards(self, subject: str, position: float) -> Posture:
        momenta = position * self._momenta[self._rows[subject]]
        return Posture(self._shot(momenta), momenta)

    def between(self, findings: Findings, first: int, second: int, position: float) -> Posture:
        """At 0, one of the findings' means; at 1, another."""

        def momenta(axes: Axes) -> Array:
            return self._weighted(
                axes, (1 - position) * axes.means[first] + position * axes.means[second]
            )

        return self._by_part(findings, [momenta(axes) for axes in findings.axes])

    def discriminant(self, findings: Findings, position: float, in_sd: bool = False) -> Posture:
        """From midway between the first two means, in units of their distance or of the spread."""
        kernel, parts = self.atlas.kernel(self.deformation), []
        for axes in findings.axes:
            first, second = self._weighted(axes, axes.means[:2])
            direction = self._weighted(axes, axes.discriminant)
            direction /= np.sqrt(max(np.vdot(direction, kernel @ direction), 1e-300))
            if in_sd:
                used = self._momenta[self.rows(axes.subjects)][np.abs(axes.means).sum(axis=0) > 0]
                step = np.tensordot(used, kernel @ direction, 2).std(ddof=1)
            else:
                step = np.sqrt(max(np.vdot(second - first, kernel @ (second - first)), 0))
            parts.append((first + second) / 2 + position * step * direction)
        return self._by_part(findings, parts)

    def by_covariance(self, axes: Axes) -> Axes:
        """With Gori's discriminant axis.

        Under a mere ridge, a slide's spread within the groups would turn the axis away from it.
        """
        momenta = self._momenta[self.rows(axes.subjects)]
        used, weights = axes.means.any(axis=0), np.zeros(len(momenta))
        plain = gram(momenta[used], self.atlas.kernel(self.deformation) @ momenta[used])
        contrast = (axes.means[1] - axes.means[0])[used]
        weights[used] = discriminant_under(self.atlas.prior(self.deformation), plain, contrast)
        return replace(axes, discriminant=weights)

    def _weighted(self, axes: Axes, weights: Array) -> Array:
        return np.tensordot(weights, self._momenta[self.rows(axes.subjects)], 1)

    def _by_part(self, findings: Findings, momenta: Sequence[Array]) -> Posture:
        """Each structure moves by the momenta of those who have it."""
        shapes, shots = dict(self.atlas.template), [self._shot(own) for own in momenta]
        shapes |= {name: shape for name, shape in shots[0].items() if name not in self.names}
        for axes, shot in zip(findings.axes, shots, strict=True):
            shapes |= {name: shot[name] for name in axes.structures}
        return Posture(shapes, momenta[0])

    def _shot(self, momenta: Array) -> Complex:
        return self.atlas.deformed({self.deformation: momenta})


class Populations(Mapping[str, Population]):
    """By deformation, in the order in which they act."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self._all = {name: Population(record, name) for name in record.fit.atlas.stages}
        self._singles: dict[str, Fit] = {}

    def named(self, deformation: object) -> Population:
        if not isinstance(deformation, str) or deformation not in self._all:
            known = suggestion(str(deformation), self._all)
            raise InputError(f"This result has no deformation {deformation!r}. {known}")
        return self._all[deformation]

    def of(self, analysis: Analysis) -> Population:
        return self._all[analysis.asked.deformation or GLOBAL]

    def single_deformations(self, workers: Workers, report: Report) -> dict[str, Fit]:
        """None unless the atlas is a double one. They are fitted once."""
        record = self.record
        if record.fit.atlas.white and not self._singles:
            subjects = list(record.study.values())
            self._singles = single_deformations(
                record.fit, subjects, record.settings, workers, report
            )
        return self._singles

    def __getitem__(self, deformation: str) -> Population:
        return self._all[deformation]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)
