"""Measures that any result can have: thickness, and values from the subjects' own files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, suggestion
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.plugins import sampling
from shapecomplex.plugins.interface import Measure, Model, Momenta
from shapecomplex.report.view import Motion
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import point_masses, stacked
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, Current
from shapecomplex.stats.question import Question
from shapecomplex.stats.statistics import known_mean

SHAPE, THICKNESS = "shape", "thickness"
_THICKNESSES: WeakKeyDictionary[Model, Mapping[str, Array]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Sampled:
    values: dict[str, Array]  # by structure: (subjects, template points)
    notes: tuple[Note, ...] = ()


pin_tags({"Sampled": Sampled})


class Added(Measure):
    is_usual = False
    mean_over = "each structure"

    def __init__(self, model: Model, name: str, sampled: Sampled) -> None:
        title = name.upper() if name in ("fa", *DIFFUSIVITIES) else name
        super().__init__(model, name, title, "", sampled.values)
        self._notes = sampled.notes
        if name == THICKNESS:
            self.unit, self.comparatives = "mm", ("thicker", "thinner")
        elif name in DIFFUSIVITIES and sampled.values and self._largest() < 0.1:  # it is in mm²/s
            self.unit, self.factor = "µm²/ms", 1e3

    def _largest(self) -> float:
        return max(float(np.nanmax(own, initial=0)) for own in self._values.values())

    def means(self, structure: str, subjects: Sequence[str]) -> Array:
        """By area or length, in the template."""
        masses = point_masses(self.model.template[structure])
        return known_mean(self.values[structure][self.rows(subjects)].T, masses / masses.sum())

    def cautions(self, question: Question) -> list[Note]:
        return [n for n in self._notes if not n.subjects or {*n.subjects} & {*question.subjects}]

    def drawn(self, values: Mapping[str, Array | None]) -> Array:
        found = super().drawn(values)
        return np.repeat(found, len(stacked(self.model.drawn)) // len(found))

    def between_means(self, test: Any, title: str, ends: tuple[str, ...]) -> Motion:
        shape = self.model.measure_named(None)  # whose panel may need momenta
        still = shape.between_means if isinstance(shape, Momenta) else super().between_means
        return still(test, title, ends)


class Thickness(Added):
    def __init__(self, model: Model) -> None:
        super().__init__(model, THICKNESS, Sampled({}))

    @property
    def values(self) -> Mapping[str, Array]:
        if self.model not in _THICKNESSES:
            with Workers(self.model.settings.threads) as workers:
                _THICKNESSES[self.model] = sampling.thickness_of(self.model, workers)
        return _THICKNESSES[self.model]

    def scope(self) -> list[str]:
        return ["Thickness is the diameter of the largest ball inside that touches a point."]


def further_measures(model: Model) -> dict[str, Measure]:
    """Those that are not the method's own. A file's thickness takes the place of the ball's."""
    shapes = [*model.template.values()]
    if any(isinstance(shape, Current) for shape in shapes):  # it is read off the subjects' meshes
        shapes = [*model.study[model.study.subjects[0]].values()]
    solid = any(map(topology.is_solid, shapes))
    found: dict[str, Measure] = {THICKNESS: Thickness(model)} if solid else {}
    return found | {name: Added(model, name, sampled) for name, sampled in model.added.items()}


def measure_of(model: Model, name: str | None) -> Measure:
    """By the name that a finding has for it."""
    if name is None or name in model.measures:
        return model.measure_named(name)
    if name in (further := further_measures(model)):
        return model.as_tested(further[name])
    if name == THICKNESS:
        raise InputError("Thickness needs a closed surface, and this result has none.")
    own = [SHAPE] if isinstance(model.measure_named(None), Momenta) else list(model.measures)
    raise InputError(
        f"This result has no measure {name!r}. {suggestion(name, [*own, *further])} To add one "
        "from images, use shapecomplex measure."
    )
