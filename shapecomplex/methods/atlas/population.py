"""One deformation of an atlas as the analyses see it, and their answers as shapes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.analyses.compare.shape_finding import Axes, ShapeTest
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.io.names import write_csv
from shapecomplex.io.store.folder import write_json
from shapecomplex.methods.atlas.atlas import Atlas, Fit, moved_by
from shapecomplex.methods.atlas.bayes import gram, products_under
from shapecomplex.methods.atlas.fit import fit_atlas
from shapecomplex.methods.atlas.shared_start import SharedStart, can_share
from shapecomplex.plugins.checks import in_other_units, size_of, usual_sizes
from shapecomplex.plugins.interface import Momenta, Posture, Structure
from shapecomplex.progress import Job
from shapecomplex.report.view import Motion
from shapecomplex.shapes import topology
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import point_masses, stacked, transformed_complex
from shapecomplex.shapes.types import Array, Complex, Surface
from shapecomplex.stats.classify import Products
from shapecomplex.stats.modes import Components, Quality, components, quality
from shapecomplex.stats.question import Asked, Question, asked_by

MODES_SHOWN = 5
_MANY_POINTS = 20_000  # beyond, a motion has fewer frames, or the report would be huge
MODES_SCORED = 10
_QUALITY_COLUMNS = ("mode", "variance_mm2", "compactness", "generalisation_mm", "specificity_mm")
_SIZE = {
    "none": "Subjects were not aligned, so position and size count as differences.",
    "rigid": "Position was removed and size was kept, so a difference in size counts.",
    "similarity": "Position and overall size were removed; the volumes are as measured.",
    "affine": "Position, size and stretching were removed; the volumes are as measured.",
}


class Population(Momenta):
    """The subjects under one deformation. Its modes are those of ``subjects``."""

    model: Any  # an AtlasModel
    label: str | None = None  # the deformation, where there are several to tell apart

    def __init__(
        self, model: Any, name: str = GLOBAL, among: Collection[str] | None = None
    ) -> None:
        super().__init__(model, name, title_of_deformation(name), "mm", {})
        self.fit: Fit = model.fit
        self.atlas, self._momenta = self.fit.atlas, self.fit.momenta[name]
        self.names = structures_of(self.atlas, name)
        self.align = self.atlas.aligner.align if name == GLOBAL else None
        self.subjects = [
            subject
            for subject, shapes in model.study.items()
            if (among is None or subject in among) and shapes.keys() & self.names
        ]

    def among(self, subjects: Collection[str]) -> Self:
        return type(self)(self.model, self.name, subjects)

    def asked(self, question: Question) -> Asked:
        return replace(asked_by(question), deformation=self.label)

    def scope(self) -> list[str]:
        return [_SIZE[self.atlas.aligner.align]]

    @cached_property
    def values(self) -> dict[str, Array]:
        return {
            name: np.where(moved.present[:, None, None], moved.displacements, np.nan)
            for name, moved in self.movements(self.model.study.subjects).items()
        }

    @cached_property
    def deformed(self) -> list[Complex]:
        """The deformed template of each subject, in template space."""
        with Workers(self.model.settings.threads) as workers:
            return workers.map(self._shot, self._momenta)

    @cached_property
    def modes(self) -> Components:
        if not self.subjects:
            return Components(np.empty((0, 0)), np.empty(0))
        velocities = velocities_at_probes(self.fit, self.name)
        return components(velocities[self.rows(self.subjects)])

    @cached_property
    def quality(self) -> Quality:
        everyone = [self.atlas.template, *(self.deformed[row] for row in self.rows(self.subjects))]
        start, *moved = (stacked({n: shapes[n] for n in self.names}) for shapes in everyone)
        return quality(self.modes, np.reshape(moved, (-1, *start.shape)) - start)

    def movements(self, subjects: Sequence[str]) -> dict[str, Structure]:
        """The structures that any of the subjects has, with no more than the headline needs."""
        rows, study, found = self.rows(subjects), self.model.study, {}
        for name, velocities in self.velocities().items():
            if (present := np.array([name in study[subject] for subject in subjects])).any():
                points = np.array([self.deformed[row][name].points for row in rows])
                shape = self.atlas.template[name]
                found[name] = Structure(
                    present,
                    velocities[rows],
                    points - shape.points,
                    shape=shape,
                    corresponds=self.atlas.terms[name].metric == "landmark",
                    sizes=self._sizes(name, rows) if self.align in ("none", "rigid") else None,
                )
        return found

    def _sizes(self, name: str, rows: Sequence[int]) -> Array:
        solid = topology.is_solid(self.atlas.template[name])
        shapes: list[Any] = [self.deformed[row][name] for row in rows]
        sizes = [abs(topology.volume(shape)) if solid else size_of(shape) ** 3 for shape in shapes]
        return np.log(np.maximum(sizes, 1e-300))

    def structures(self, subjects: Sequence[str]) -> dict[str, Structure]:
        """As ``movements``, with normals, areas and volumes."""
        deformed, found = [self.deformed[row] for row in self.rows(subjects)], {}
        for name, moved in self.movements(subjects).items():
            log_areas = None
            if (normals := self._normals(name)) is not None:
                areas = [point_masses(shapes[name]) for shapes in deformed]
                log_areas = np.log(np.maximum(areas, 1e-300))
            if (volumes := self.model.volumes(name, subjects)) is not None:
                volumes[np.isin(subjects, list(self._in_other_units))] = np.nan
            found[name] = replace(moved, normals=normals, log_areas=log_areas, volumes=volumes)
        return found

    @cached_property
    def _in_other_units(self) -> dict[str, float]:
        return in_other_units(self.model.study, usual_sizes(self.model.study))

    def cautions(self, question: Question) -> list[Note]:
        odd = [subject for subject in question.subjects if subject in self._in_other_units]
        text = (
            "Left out of the volumes, since their size suggests other units than mm: "
            "{subjects:all}. Save them in mm, and fit again."
        )
        solid = any(topology.is_solid(self.atlas.template[name]) for name in self.names)
        return [Note("volumes-left-out", text, odd)] * bool(odd and solid)

    def _normals(self, name: str) -> Array | None:
        if isinstance(template := self.atlas.template[name], Surface):
            return topology.point_normals(topology.outward(template))
        return None

    def mode(self, index: int, sd: float) -> Posture:
        weights = 1 / len(self.subjects) + sd * self.modes.combination(index)
        momenta = np.tensordot(weights, self._momenta[self.rows(self.subjects)], 1)
        return Posture(self._shot(momenta), momenta)

    def towards(self, subject: str, position: float) -> Posture:
        momenta = position * self._momenta[self.model.row_of(subject)]
        return Posture(self._shot(momenta), momenta)

    def between(self, test: ShapeTest, first: int, second: int, position: float) -> Posture:
        parts = [
            self._weighted(axes, (1 - position) * axes.means[first] + position * axes.means[second])
            for axes in test.axes
        ]
        return self._by_part(test, parts, test.pose_between(first, second, position))

    def discriminant(self, test: ShapeTest, position: float, in_sd: bool = False) -> Posture:
        kernel, parts = self.atlas.kernel(self.name), []
        for axes in test.axes:
            first, second = self._weighted(axes, axes.means[:2])
            direction = self._weighted(axes, axes.discriminant)
            direction /= np.sqrt(max(np.vdot(direction, kernel @ direction), 1e-300))
            if in_sd:
                used = self._momenta[self.rows(axes.subjects)][np.abs(axes.means).sum(axis=0) > 0]
                step = np.tensordot(used, kernel @ direction, 2).std(ddof=1)
            else:
                step = np.sqrt(max(np.vdot(second - first, kernel @ (second - first)), 0))
            parts.append((first + second) / 2 + position * step * direction)
        return self._by_part(test, parts, np.eye(4))

    def between_means(self, test: Any, title: str, ends: tuple[str, ...]) -> Motion:
        """At rest, under another measure's colours."""
        rest = Posture(self.atlas.template, np.zeros_like(self._momenta[0]))
        return self.motion(Motion(title, "means", 0, 1, ends=ends), lambda _: rest, 3)

    def _weighted(self, axes: Axes, weights: Array) -> Array:
        return np.tensordot(weights, self._momenta[self.rows(axes.subjects)], 1)

    def _by_part(self, test: ShapeTest, momenta: Sequence[Array], pose: Array) -> Posture:
        """Each structure moves by the momenta of those who have it."""
        shapes, shots = dict(self.atlas.template), [self._shot(part) for part in momenta]
        shapes |= {name: shape for name, shape in shots[0].items() if name not in self.names}
        for axes, shot in zip(test.axes, shots, strict=True):
            shapes |= {name: shot[name] for name in axes.structures}
        return Posture(transformed_complex(pose, shapes), momenta[0], pose)

    def _shot(self, momenta: Array) -> Complex:
        return self.atlas.deformed({self.name: momenta})

    def tested(
        self, subjects: Sequence[str], workers: Workers, test: Callable[[dict[str, Structure]], Any]
    ) -> ShapeTest:
        return test(self.structures(subjects))

    def velocities(self) -> dict[str, Array]:
        return velocities_by_structure(self.fit, self.name)

    def refitted(
        self, training: Mapping[str, Complex], unseen: Mapping[str, Complex], workers: Workers
    ) -> tuple[Atlas, dict[str, Array], dict[str, Array]]:
        return self.refitted_from(None, training, unseen, workers)

    def start_for(
        self, common: Mapping[str, Complex], others: Mapping[str, Complex], workers: Workers
    ) -> SharedStart | None:
        if self.model.estimate is not fit_atlas or not can_share(self.atlas, self.model.settings):
            return None
        return SharedStart.of(common, others, self.model.settings, Job(workers))

    def refitted_from(
        self,
        start: SharedStart | None,
        training: Mapping[str, Complex],
        unseen: Mapping[str, Complex],
        workers: Workers,
    ) -> tuple[Atlas, dict[str, Array], dict[str, Array]]:
        model, job = self.model, Job(workers)
        if start:
            fit = start.fit(training, model.settings, job)
        else:
            fit = model.estimate(list(training.values()), model.settings, job)
        others = model.register(fit.atlas, list(unseen.values()), model.settings, job)
        learnt, held_out = (velocities_by_structure(each, self.name) for each in (fit, others))
        return fit.atlas, learnt, held_out

    def inner_products(self, subjects: Sequence[str], job: Job) -> dict[str, Products]:
        return {"lda": self._products(self.fit, self.name, subjects)}

    def _products(self, fit: Fit, deformation: str, subjects: Sequence[str]) -> Products:
        """Γ is the atlas's if others gave it, and else that of each fold's training subjects."""
        atlas, momenta = fit.atlas, fit.momenta[deformation][self.rows(subjects)]
        if self.model.registered and atlas.learnt:
            fixed = gram(momenta, atlas.covariances()[deformation].solve(momenta))
            return lambda _: fixed
        plain = gram(momenta, atlas.kernel(deformation) @ momenta)
        return partial(products_under, atlas.prior(deformation), plain)

    def motion(self, still: Motion, posture: Callable[[float], Posture], stops: int) -> Motion:
        template, stage = self.atlas.template, self.atlas.stages[self.name]
        if len(stacked(template)[stage.rows]) > _MANY_POINTS:
            stops = (stops + 1) // 2
        postures = [posture(stop) for stop in np.linspace(still.low, still.high, stops)]
        frames = [stacked(drawn(each.shapes, template))[stage.rows] for each in postures]
        motion = replace(
            still,
            frames=np.array(frames, np.float32),
            momenta=np.array([postures[0].momenta, postures[-1].momenta], np.float32),
            poses=np.array([each.pose for each in postures]),
            deformation=self.name,
            rows=stage.moves,
        )
        return self._shaded(motion, postures)

    def _shaded(self, motion: Motion, postures: Sequence[Posture]) -> Motion:
        return motion

    def along_modes(self, count: int, whose: str = "") -> Iterator[Motion]:
        variances = self.modes.variances
        for index, variance in enumerate(variances[:count]):
            title = f"Mode {index + 1}{whose} ({variance / variances.sum():.0%} of the variance)"
            yield self.motion(Motion(title, "mode", -3, 3), partial(self.mode, index), 7)

    def onto(self, subject: str) -> Motion:
        still = Motion(f"Onto {subject}", "subject", 0, 1, ends=(subject,))
        return self.motion(still, partial(self.towards, subject), 3)

    def write_posture(self, shapes: Complex, folder: Path) -> None:
        self.model.write_shapes(shapes, folder)

    def columns(self) -> dict[str, list[float | None]]:
        scores = self.modes.standard_scores[:, :MODES_SCORED].T
        named = {"unusualness": self.quality.unusualness}
        named |= {f"mode_{index + 1}": column for index, column in enumerate(scores)}
        prefix, columns = f"{self.label}_" if self.label else "", {}
        for name, values in named.items():
            by_subject = dict(zip(self.subjects, values.tolist(), strict=True))
            columns[prefix + name] = [by_subject.get(subject) for subject in self.model.study]
        return columns

    def write_modes(self, sd: Sequence[float], folder: Path) -> None:
        modes, quality = self.modes, self.quality
        scores = modes.standard_scores[:, :MODES_SCORED]
        folder.mkdir(parents=True)
        numbers = range(1, len(quality.variances) + 1)
        curves = quality.compactness, quality.generalisation, quality.specificity
        rows = zip_longest(numbers, quality.variances, *curves)
        write_csv(folder / "modes.csv", _QUALITY_COLUMNS, rows)
        summary = {"subjects": self.subjects, "scores": scores, **asdict(quality)}
        write_json(folder / "modes.json", summary)
        for index in range(min(len(modes.variances), MODES_SHOWN)):
            for value in (side * size for size in sd for side in (-1, 1)):
                place = folder / f"mode_{index + 1}" / f"{value:+g}sd"
                self.write_posture(self.mode(index, value).shapes, place)


def title_of_deformation(name: str) -> str:
    """A deformation's name in reports: shape, or connectivity."""
    bundle = name.partition(":")[2]
    return "shape" if name == GLOBAL else "connectivity" + f" of {bundle}" * bool(bundle)


def structures_of(atlas: Atlas, deformation: str) -> list[str]:
    """The structures that a deformation is judged by.

    Away from the grey matter the global deformation takes over part of a bundle's slide, which
    must not count as shape.
    """
    if deformation == GLOBAL:
        return [name for name in atlas.template if name not in atlas.white]
    return moved_by(atlas.stages[deformation], atlas.template)


def probes_of(atlas: Atlas, deformation: str) -> Array:
    """Where the velocities are read: at the control points, or on the grey matter beside them."""
    points = atlas.control_points[deformation]
    if deformation != GLOBAL or not atlas.white:
        return points
    grey = stacked({name: atlas.template[name] for name in structures_of(atlas, GLOBAL)})
    return grey[np.unique(KDTree(grey).query(points)[1])]


def velocities_at_probes(fit: Fit, deformation: str) -> Array:
    """v = Kα, as (subjects, probes, 3)."""
    atlas, points = fit.atlas, fit.atlas.control_points[deformation]
    kernel = atlas.stages[deformation].deformation.matrix(probes_of(atlas, deformation), points)
    return kernel @ fit.momenta[deformation]


def velocities_by_structure(fit: Fit, deformation: str) -> dict[str, Array]:
    """Each probe goes with its nearest structure."""
    atlas, found = fit.atlas, velocities_at_probes(fit, deformation)
    names, probes = structures_of(atlas, deformation), probes_of(atlas, deformation)
    owner = np.argmin([KDTree(atlas.template[n].points).query(probes)[0] for n in names], axis=0)
    return {name: found[:, owner == index] for index, name in enumerate(names)}
