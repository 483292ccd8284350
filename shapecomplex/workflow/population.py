"""A fit as the statistics see it, and the statistics' answers as shapes."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.files.record import Record
from shapecomplex.models.atlas.model import GLOBAL, Atlas, Fit
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import point_masses, stacked
from shapecomplex.shapes.types import Array, Complex, Surface
from shapecomplex.stats.findings import Axes, Findings
from shapecomplex.stats.measures import Structure
from shapecomplex.stats.quality import Quality, quality
from shapecomplex.stats.span import Components, components


def kernel_of(atlas: Atlas) -> Array:
    points = atlas.control_points[GLOBAL]
    return atlas.stages[GLOBAL].deformation.matrix(points, points)


def velocities_by_structure(fit: Fit) -> dict[str, Array]:
    """v = Kα, as (subjects, control points, 3), each control point with its nearest structure."""
    atlas = fit.atlas
    velocities = kernel_of(atlas) @ fit.momenta[GLOBAL]
    gaps = [
        KDTree(s.points).query(atlas.control_points[GLOBAL])[0] for s in atlas.template.values()
    ]
    owner = np.argmin(gaps, axis=0)
    return {name: velocities[:, owner == index] for index, name in enumerate(atlas.template)}


class Posture(NamedTuple):
    """The template somewhere along a motion."""

    shapes: Complex
    momenta: Array


class Population:
    def __init__(self, record: Record) -> None:
        self.record, self.atlas = record, record.fit.atlas
        self._momenta = record.fit.momenta[GLOBAL]
        self._rows = {subject: row for row, subject in enumerate(record.study)}

    def rows(self, subjects: Sequence[str]) -> list[int]:
        return [self._rows[subject] for subject in subjects]

    @cached_property
    def deformed(self) -> list[Complex]:
        """For each subject, in template space."""
        with Workers(self.record.settings.threads) as workers:
            return workers.map(self._shot, self._momenta)

    @cached_property
    def modes(self) -> Components:
        return components(kernel_of(self.atlas) @ self._momenta)

    @cached_property
    def quality(self) -> Quality:
        moves = np.array([stacked(shapes) for shapes in self.deformed]) - stacked(
            self.atlas.template
        )
        return quality(self.modes, moves)

    def structures(self, subjects: Sequence[str]) -> dict[str, Structure]:
        """Those that any of the subjects has."""
        rows, study, found = self.rows(subjects), self.record.study, {}
        for name, velocities in velocities_by_structure(self.record.fit).items():
            template, shapes = self.atlas.template[name], [self.deformed[row][name] for row in rows]
            present = np.array([name in study[subject] for subject in subjects])
            moves = np.array([shape.points for shape in shapes]) - template.points
            normals = log_areas = None
            if isinstance(template, Surface):
                normals = topology.point_normals(topology.outward(template))
                log_areas = np.log(np.maximum([point_masses(shape) for shape in shapes], 1e-300))
            if present.any():
                volumes = self._volumes(name, subjects)
                found[name] = Structure(
                    present, velocities[rows], moves, normals, log_areas, volumes
                )
        return found

    def _volumes(self, name: str, subjects: Sequence[str]) -> Array | None:
        """Of the shapes as given. If any has a hole, of the fits instead, to treat all alike."""
        shapes = [self.record.study[subject].get(name) for subject in subjects]
        if not all(shape is None or topology.is_solid(shape) for shape in shapes):
            if not topology.is_solid(self.atlas.template[name]):
                return None
            shapes = [self.record.fit.fitted(row)[name] for row in self.rows(subjects)]
        return np.array([topology.volume(s) if isinstance(s, Surface) else np.nan for s in shapes])

    def mode(self, index: int, sd: float) -> Posture:
        weights = 1 / len(self._momenta) + sd * self.modes.combination(index)
        momenta = np.tensordot(weights, self._momenta, 1)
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
        kernel, parts = kernel_of(self.atlas), []
        for axes in findings.axes:
            first, second = self._weighted(axes, axes.means[:2])
            direction = self._weighted(axes, axes.discriminant)
            direction /= np.sqrt(max(np.vdot(direction, kernel @ direction), 1e-300))
            if in_sd:
                used = self._momenta[self.rows(axes.subjects)][np.abs(axes.means).sum(axis=0) > 0]
                unit = np.tensordot(used, kernel @ direction, 2).std(ddof=1)
            else:
                unit = np.sqrt(max(np.vdot(second - first, kernel @ (second - first)), 0))
            parts.append((first + second) / 2 + position * unit * direction)
        return self._by_part(findings, parts)

    def _weighted(self, axes: Axes, weights: Array) -> Array:
        return np.tensordot(weights, self._momenta[self.rows(axes.subjects)], 1)

    def _by_part(self, findings: Findings, momenta: Sequence[Array]) -> Posture:
        """Each structure moves by the momenta of those who have it."""
        shapes = dict(self.atlas.template)
        for axes, own in zip(findings.axes, momenta, strict=True):
            shapes |= {
                name: shape for name, shape in self._shot(own).items() if name in axes.structures
            }
        return Posture(shapes, momenta[0])

    def _shot(self, momenta: Array) -> Complex:
        return self.atlas.deformed({GLOBAL: momenta})
