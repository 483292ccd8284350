"""Connectivity and shape as the analyses see them, with the density of the bundles' ends."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.analyses.compare.shape_finding import Axes, ShapeTest
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Stage
from shapecomplex.errors import Note
from shapecomplex.io.names import file_names
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.bayes import discriminant_under, gram
from shapecomplex.methods.atlas.fit import register
from shapecomplex.methods.atlas.population import Population
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.end_density import EndDensity
from shapecomplex.plugins.interface import Posture, Structure
from shapecomplex.progress import Job
from shapecomplex.report.view import Colouring, Motion, effect
from shapecomplex.report.words import DENSITY_UNIT, titled
from shapecomplex.shapes.geometry import stacked, transformed_complex
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface
from shapecomplex.stats import LEAVE_ONE_OUT
from shapecomplex.stats.classify import Products
from shapecomplex.stats.design import Design
from shapecomplex.stats.intervals import margins_near

_LEAK_MM = 2.0  # twice what a warp of 6 mm was measured to leave in connectivity
_MOST_PLACES = 4000
Densities = dict[str, dict[str, Array]]  # by bundle, then by surface


class DoublePopulation(Population):
    """What both deformations share, and what holds for the global one."""

    probes, surface = "on the grey matter", "grey"
    usual_folds = LEAVE_ONE_OUT

    def __init__(self, model: Any, name: str, among: Collection[str] | None = None) -> None:
        super().__init__(model, name, among)
        self.label = name

    def tested(
        self, subjects: Sequence[str], workers: Workers, test: Callable[[dict[str, Structure]], Any]
    ) -> ShapeTest:
        found = super().tested(subjects, workers, test)
        return replace(found, axes=tuple(map(self._by_covariance, found.axes)))

    def _by_covariance(self, axes: Axes) -> Axes:
        """With Gori's discriminant axis.

        Under a mere ridge, a slide's spread within the groups would turn the axis away from it.
        """
        momenta = self._momenta[self.rows(axes.subjects)]
        used, weights = axes.means.any(axis=0), np.zeros(len(momenta))
        plain = gram(momenta[used], self.atlas.kernel(self.name) @ momenta[used])
        contrast = (axes.means[1] - axes.means[0])[used]
        weights[used] = discriminant_under(self.atlas.prior(self.name), plain, contrast)
        return replace(axes, discriminant=weights)

    def scope(self) -> list[str]:
        return [*super().scope(), "Shape is that of the grey matter alone."]

    def suffice(self, structures: Collection[str]) -> bool:
        return super().suffice(structures) and not set(structures) <= set(self.atlas.white)

    def inner_products(self, subjects: Sequence[str], job: Job) -> dict[str, Products]:
        singles = self.model.single_deformations(job).items()
        beside = {name: self._products(fit, GLOBAL, subjects) for name, fit in singles}
        return super().inner_products(subjects, job) | beside

    def classifier_wording(self) -> tuple[str, list[str], list[Note]]:
        caveat = (
            "The global deformation moves the bundles too, so it can hold part of a difference in "
            "connectivity. The test of shape looks at the grey matter alone."
        )
        return "the global deformation", [caveat], []

    def _shaded(self, motion: Motion, postures: Sequence[Posture]) -> Motion:
        title = titled(self.title, motion.title)
        return replace(motion, title=title, shadings=self._shadings(motion, postures))

    def _shadings(self, motion: Motion, postures: Sequence[Posture]) -> list[Colouring]:
        """How far each point moves over the motion."""
        travel = np.linalg.norm(motion.frames[-1:] - motion.frames[:1], axis=2)
        if motion.kind == "mode":
            each = travel / (motion.high - motion.low)
            return [effect("Displacement per standard deviation", "mm", each, False)]
        title = "Displacement from one end of the axis to the other"
        return [effect(title, "mm", travel, False)] if motion.kind == "discriminant" else []


class Connectivity(DoublePopulation):
    """A white deformation."""

    probes, surface = Population.probes, "bundle"

    @cached_property
    def densities(self) -> Callable[[Complex], Densities]:
        """Of the bundles that it slides, on the template's grey matter."""
        return densities_on(self.atlas, self.atlas.template, self.names)

    def structures(self, subjects: Sequence[str]) -> dict[str, Structure]:
        ends = [self.densities(self.deformed[row]) for row in self.rows(subjects)]
        found = super().structures(subjects)
        for name, structure in found.items():
            densities = {s: np.array([e[name][s] for e in ends]) for s in ends[0].get(name, ())}
            found[name] = replace(structure, densities=densities)
        return found

    def scope(self) -> list[str]:
        return [
            "Connectivity is where a bundle runs and ends, once the grey matter is brought to one "
            "shape."
        ]

    def margins(self, structure: str, subjects: Sequence[str], design: Design) -> Array:
        """Surfaces hide a slide along themselves, and the bundle's part of it lands here."""
        grey = self.model.measures[GLOBAL]
        places = stacked({name: self.atlas.template[name] for name in grey.names})
        some = slice(None, None, len(places) // _MOST_PLACES + 1)
        shot = [stacked({n: grey.deformed[r][n] for n in grey.names}) for r in self.rows(subjects)]
        moves, places = np.array([own[some] for own in shot]) - places[some], places[some]
        points = self.atlas.template[structure].points
        return margins_near(design, moves, places, points, 2 * self.atlas.deformation.width)

    def doubt(self, test: ShapeTest) -> str:
        maps = [maps for contrast in test.contrasts for maps in contrast.maps.values()]
        if (peak := test.step * max(each.magnitude.max() for each in maps)) > _LEAK_MM:
            return ""
        return (
            f" But it is only {peak:.2g} mm at most, which a difference in shape alone can cause."
        )

    def classifier_wording(self) -> tuple[str, list[str], list[Note]]:
        text = "The single deformations beside it move all bundles, and not this alone."
        notes = [Note("all-bundles", text, severity="info")]
        return self.title, [], notes if len(self.names) < len(self.atlas.white) else []

    def _shadings(self, motion: Motion, postures: Sequence[Posture]) -> list[Colouring]:
        frames, found = [self.densities(posture.shapes) for posture in postures], []
        for bundle in frames[0]:
            values = np.array([self.drawn(frame[bundle]) for frame in frames], np.float32)
            found.append(effect(f"Ends of {bundle}, as it moves", DENSITY_UNIT, values, False))
        return found

    def write_posture(self, shapes: Complex, folder: Path) -> None:
        """The grey surfaces carry the density of the ends."""
        data: dict[str, dict[str, Array]] = {}
        densities = self.densities(shapes)
        for bundle, name in file_names(densities).items():
            for surface, values in densities[bundle].items():
                data.setdefault(surface, {})[f"density_{name}"] = values
        self.model.write_shapes(shapes, folder, point_data=data)


def densities_on(
    atlas: Atlas, shapes: Complex, bundles: Collection[str]
) -> Callable[[Complex], Densities]:
    """On the grey surfaces among ``shapes``. Without any there are no densities."""
    grey = {n: s for n, s in shapes.items() if isinstance(s, Surface) and n not in atlas.white}
    density = EndDensity(grey) if grey and bundles else None
    return lambda moved: {
        name: density(bundle, density_width(atlas, name))
        for name in bundles
        if density and isinstance(bundle := moved.get(name), Bundle)
    }


def density_width(atlas: Atlas, bundle: str) -> float:
    """The finest width at which the fit compared the ends."""
    width = atlas.terms[bundle].width or atlas.deformation.width / 2
    return min(width[1:]) if isinstance(width, tuple) else width


def single_deformations(
    fit: Fit, subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> dict[str, Fit]:
    """Refits with one deformation, of everything and of the bundles alone. All else stays."""
    atlas, found = fit.atlas, {}
    aligned = list(map(transformed_complex, np.linalg.inv(fit.alignments), subjects))
    first = next(iter(atlas.stages)) if len(atlas.stages) == 2 else GLOBAL
    steps = max(stage.deformation.steps for stage in atlas.stages.values())
    singles = ("everything", [*atlas.template], GLOBAL), ("bundles", atlas.white, first)
    for title, names, like in singles:
        single = Atlas(
            {name: atlas.template[name] for name in names},
            {name: atlas.terms[name] for name in names},
            {GLOBAL: Stage(replace(atlas.stages[like].deformation, steps=steps))},
            {GLOBAL: atlas.control_points[like]},
            replace(atlas.aligner, align="none"),
        )
        parts = [{name: shapes[name] for name in names if name in shapes} for shapes in aligned]
        stage_name = f"Fitting a single deformation of {'the ' * (title == 'bundles')}{title}"
        found[title] = register(single, parts, settings, job, stage_name)
    return found
