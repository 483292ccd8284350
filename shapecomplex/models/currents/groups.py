"""A group's template: its subjects pulled back and averaged, under their mean deformation."""

from collections.abc import Sequence

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.metrics.currents import field_of
from shapecomplex.models.atlas import GLOBAL, control_points
from shapecomplex.models.atlas.model import Fit
from shapecomplex.models.currents.alternation import width_of
from shapecomplex.models.currents.residuals import as_fitted
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.types import Array, Complex, Current, Landmarks

_SMALL = 0.1  # the share of a deformation over which it is taken as linear
_PROBE_SPACING = 0.8  # in widths


class GroupTemplates:
    """Of some rows of a fit, with these subjects."""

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
        everyone = np.concatenate([own[name].points for own in self._pulled if name in own])
        places: Complex = {name: Landmarks(everyone[:: len(everyone) // 50_000 + 1])}
        probes = control_points.lattice(places, _PROBE_SPACING * width, 1.3 * width, margin=2)

        def row(index: int) -> Array:
            if name not in self._pulled[index]:
                return np.full(probes.size, np.nan)
            moved = self._begun[index].moved(template)
            own = summed([self._pulled[index][name], moved, template], [1, 1 / _SMALL, -1 / _SMALL])
            return field_of(own, probes, width / np.sqrt(2)).ravel()

        return np.array(self._workers.map(row, range(len(self._pulled))))
