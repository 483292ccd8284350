"""Starts an atlas of currents, extends one, and registers new subjects to one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Stage
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import control_points, defaults
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Term, as_compared, path_width
from shapecomplex.methods.atlas.defaults import coarse_levels
from shapecomplex.methods.atlas.estimate import at_rest
from shapecomplex.methods.atlas.first_atlas import default_widths
from shapecomplex.methods.atlas.fit import aligned_once, register
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.currents import alternation
from shapecomplex.methods.currents.alternation import Round, width_of
from shapecomplex.methods.currents.prepare import running_like, running_together
from shapecomplex.metrics.distances import Width
from shapecomplex.progress import Job
from shapecomplex.settings import for_structure
from shapecomplex.shapes.diracs import current_of
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex

_FIRST_STEPS = 4


def fit_currents(subjects: Sequence[Complex], settings: AtlasSettings, job: Job) -> Fit:
    """The subjects are prepared, and in their own spaces."""
    aligner, poses = currents_alignment(subjects, settings, job)
    aligned = list(map(transformed_complex, poses, subjects))
    job.report("Starting the template", 0, 1)
    width, widths = job.journal.once("widths", lambda: default_widths(aligned, settings))
    _make_comparable(aligned, widths)

    def first_round() -> Round:
        atlas = _first_atlas(aligned, aligner, width, widths, settings, job.workers)
        levels = coarse_levels(aligned, atlas.in_cells.template, atlas.terms, job.workers)
        return Round(atlas, at_rest(atlas, len(aligned)), tuple(levels))

    at = job.journal.once("round", first_round)
    job.report("Starting the template", 1, 1)
    return alternation.alternate(at, aligned, np.linalg.inv(poses), settings, job)


def currents_alignment(
    subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> tuple[Aligner, list[Array]]:
    return job.journal.once("alignment", lambda: aligned_once(subjects, settings.align, (), job))


def extend_currents(
    fit: Fit, allowed: int, subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> Fit:
    """Goes on from a fit that was ``allowed`` fewer iterations."""
    atlas = replace(fit.atlas, usual_costs={})  # the longer fit has its own
    aligned = list(map(transformed_complex, np.linalg.inv(fit.alignments), subjects))
    job.report("Resuming", 0, 1)
    _make_comparable(aligned, {name: width_of(term) for name, term in atlas.terms.items()})
    state = replace(at_rest(atlas, len(aligned)), momenta=fit.momenta)
    end = Round(atlas, state, spent=allowed, costs=tuple(fit.costs.tolist()), steps=allowed)
    at = job.journal.once(
        "round", lambda: alternation.with_next_template(end, aligned, settings, job.workers)
    )
    return alternation.alternate(at, aligned, fit.alignments, settings, job)


def register_currents(
    atlas: Atlas, subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> Fit:
    turn = partial(running_with, currents=atlas.template, terms=atlas.terms)
    return replace(register(atlas.in_cells, subjects, settings, job, turn=turn), atlas=atlas)


def running_with(shapes: Complex, currents: Complex, terms: Mapping[str, Term]) -> Complex:
    return {
        name: running_like(shape, current_of(currents[name]), width_of(terms[name]))
        for name, shape in shapes.items()
    }


def _make_comparable(aligned: Sequence[Complex], widths: Mapping[str, Width]) -> None:
    """Turns and subdivides the subjects, in place."""
    for name, given in widths.items():
        size = path_width(given)
        shapes = [as_compared(shape, size, 0) for shape in defaults.shapes_of(aligned, name)]
        having = (subject for subject in aligned if name in subject)
        for subject, shape in zip(having, running_together(shapes, size), strict=True):
            subject[name] = shape


def _first_atlas(
    aligned: Sequence[Complex],
    aligner: Aligner,
    width: float,
    widths: Mapping[str, Width],
    settings: AtlasSettings,
    workers: Workers,
) -> Atlas:
    """Its template is the mean current."""
    template: Complex = {}
    for name, given in widths.items():
        shapes, size = defaults.shapes_of(aligned, name), path_width(given)
        try:
            template[name] = alternation.mean_template(
                list(map(current_of, shapes)), size, settings.tolerance
            )
        except InputError as error:
            raise InputError(f'"{name}": {error}') from None
    stages = {GLOBAL: Stage(Deformation(width, settings.kernel, _FIRST_STEPS))}
    points = {GLOBAL: control_points.starting(template, settings.control_points, width)}
    atlas, terms = Atlas(template, {}, stages, points, aligner), {}
    for name, cells in atlas.in_cells.template.items():
        shapes = defaults.shapes_of(aligned, name)
        noise = for_structure(settings.noise, name) or defaults.noise(
            cells, shapes, "current", widths[name], width, workers
        )
        terms[name] = Term("current", widths[name], noise)
    return replace(atlas, terms=terms)
