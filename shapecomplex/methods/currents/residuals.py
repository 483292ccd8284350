"""What the deformed template leaves unexplained of a subject, and each group's template."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.methods.atlas import control_points
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import as_compared
from shapecomplex.methods.atlas.defaults import stiffness
from shapecomplex.methods.currents.alternation import width_of
from shapecomplex.methods.currents.fit import running_with
from shapecomplex.metrics.currents import field_of, squared_norm
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.geometry import point_masses, transformed_complex
from shapecomplex.shapes.types import Array, Complex, Current, Landmarks

_SMALL = 0.1  # the share of a deformation over which it is taken as linear
_PROBE_SPACING = 0.8  # in widths


class Outlier(NamedTuple):
    score: float  # each structure's cost over the usual one, as a root mean square
    deformation: float  # αᵀKα
    residual: float  # Σ d² / (2 noise²)
    structure: str  # the one whose cost is most unusual


def as_fitted(fit: Fit, index: int, subject: Complex) -> tuple[Complex, Complex]:
    """The subject as it is compared, and the deformed template, both in template space."""
    atlas, deformed = fit.atlas, fit.atlas.deformed({GLOBAL: fit.momenta[GLOBAL][index]})
    aligned = transformed_complex(np.linalg.inv(fit.alignments[index]), subject)
    aligned = {n: as_compared(shape, atlas.terms[n].width, 0) for n, shape in aligned.items()}
    return running_with(aligned, deformed, atlas.terms), deformed


def residuals_of(fit: Fit, index: int, subject: Complex) -> dict[str, Current]:
    """The subject less the deformed template."""
    shapes, deformed = as_fitted(fit, index, subject)
    return {
        name: summed([current_of(shape), current_of(deformed[name])], [1, -1])
        for name, shape in shapes.items()
    }


def with_misfits(fit: Fit, subjects: Sequence[Complex], workers: Workers) -> Fit:
    """Adds each d² to the fit. An atlas's own subjects set what is usual."""
    atlas = fit.atlas

    def squared(index: int) -> dict[str, float]:
        found = residuals_of(fit, index, subjects[index])
        return {name: squared_norm(found[name], width_of(atlas.terms[name])) for name in found}

    each = workers.map(squared, range(len(subjects)))
    misfits = {n: np.array([squares.get(n, np.nan) for squares in each]) for n in atlas.template}
    fit = replace(fit, misfits=misfits)
    if atlas.usual_costs:
        return fit
    usual = dict(zip(atlas.template, np.nanmedian(_costs(fit), axis=0).tolist(), strict=True))
    return replace(fit, atlas=replace(atlas, usual_costs=usual))


def outliers(fit: Fit) -> list[Outlier]:
    """One per subject. Structures are scored apart, or their sum would drown one far off."""
    names = list(fit.atlas.template)
    ratios = _costs(fit) / np.maximum([fit.atlas.usual_costs[name] for name in names], 1e-300)
    scores, worst = np.sqrt(np.nanmean(ratios**2, axis=1)), np.nanargmax(ratios, axis=1)
    columns = scores, _energies(fit).sum(axis=1), np.nansum(_residual_costs(fit), axis=1)
    rows = zip(np.column_stack(columns).tolist(), worst, strict=True)
    return [Outlier._make([*numbers, names[index]]) for numbers, index in rows]


def _costs(fit: Fit) -> Array:
    """(subjects, structures). A control point's energy goes to the nearest structure."""
    template, points = fit.atlas.template, fit.atlas.control_points[GLOBAL]
    owner = np.argmin([KDTree(template[n].points).query(points)[0] for n in template], axis=0)
    shares = _energies(fit) @ np.eye(len(template))[owner]
    return _residual_costs(fit) + np.maximum(shares, 0)


def _residual_costs(fit: Fit) -> Array:
    terms = fit.atlas.terms
    return np.column_stack([fit.misfits[n] / (2 * terms[n].noise ** 2) for n in fit.atlas.template])


def shift_errors(fit: Fit) -> list[dict[str, float]]:
    """In mm: how far the template would have to move across itself to leave such a residual."""
    found: list[dict[str, float]] = [{} for _ in fit.alignments]
    scales = np.cbrt(np.abs(np.linalg.det(fit.alignments)))
    for name, cells in fit.atlas.in_cells.template.items():
        directions = 2 if fit.atlas.template[name].kind == "tangent" else 1  # that lie across it
        across = stiffness(cells, "current", fit.atlas.terms[name].width) / directions
        for errors, squared, scale in zip(found, fit.misfits[name], scales, strict=True):
            if np.isfinite(squared):
                errors[name] = float(scale * np.sqrt(squared / max(across, 1e-300)))
    return found


def departures(fit: Fit, index: int, subject: Complex, places: Complex) -> dict[str, Array]:
    """At the points of ``places``, which are in the subject's space, the residual's field.

    Its length is in units of the template's own: 1 is as much as a missing or an extra part.
    """
    places, found = transformed_complex(np.linalg.inv(fit.alignments[index]), places), {}
    for name, residual in residuals_of(fit, index, subject).items():
        field = field_of(residual, places[name].points, width_of(fit.atlas.terms[name]))
        found[name] = np.linalg.norm(field, axis=1) / _strength(fit.atlas, name)
    return found


def own_field(atlas: Atlas, name: str) -> Array:
    """The template's field at its own Diracs. It is steadier than their vectors."""
    template = current_of(atlas.template[name])
    return field_of(template, template.points, width_of(atlas.terms[name]))


def _strength(atlas: Atlas, name: str) -> float:
    lengths = np.linalg.norm(own_field(atlas, name), axis=1)
    return float(np.average(lengths, weights=point_masses(atlas.template[name]) + 1e-300)) or 1.0


def _energies(fit: Fit) -> Array:
    """(subjects, control points): the terms of αᵀKα."""
    momenta = fit.momenta[GLOBAL]
    return np.einsum("sij,sij->si", momenta, fit.atlas.kernel(GLOBAL) @ momenta)


class GroupTemplates:
    """Templates of weighted groups. ``subjects`` are the shapes of these ``rows`` of the fit."""

    def __init__(
        self, fit: Fit, rows: Sequence[int], subjects: Sequence[Complex], workers: Workers
    ) -> None:
        self._atlas, self._momenta, self._workers = fit.atlas, fit.momenta[GLOBAL][rows], workers

        def pull(index: int) -> dict[str, Current]:
            shapes = as_fitted(fit, rows[index], subjects[index])[0]
            back = fit.atlas.diffeomorphism(self._momenta[index]).inverse
            return {name: back.moved(shape) for name, shape in shapes.items()}

        self._pulled = workers.map(pull, range(len(rows)))
        self._begun = workers.map(fit.atlas.diffeomorphism, _SMALL * self._momenta)

    def template(self, name: str, weights: Array) -> Current:
        used = np.flatnonzero(weights)
        mean = summed([self._pulled[index][name] for index in used], weights[used])
        return self._atlas.diffeomorphism(np.tensordot(weights, self._momenta, 1)).moved(mean)

    def features(self, name: str) -> Array:
        """(subjects, numbers). To first order, weighted sums of rows are the groups' templates.

        They sample a field with half the kernel's variance, whose norm is roughly the current's.
        """
        template, width = current_of(self._atlas.template[name]), width_of(self._atlas.terms[name])
        everyone = np.concatenate([each[name].points for each in self._pulled if name in each])
        places: Complex = {name: Landmarks(everyone[:: len(everyone) // 50_000 + 1])}
        probes = control_points.lattice(places, _PROBE_SPACING * width, 1.3 * width, margin=2)

        def row(index: int) -> Array:
            if name not in self._pulled[index]:
                return np.full(probes.size, np.nan)
            parts = [self._pulled[index][name], self._begun[index].moved(template), template]
            current = summed(parts, [1, 1 / _SMALL, -1 / _SMALL])
            return field_of(current, probes, width / np.sqrt(2)).ravel()

        return np.array(self._workers.map(row, range(len(self._pulled))))
