"""Alternates between registering the template to the subjects, and estimating it anew."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.cascade import Stage
from shapecomplex.deformation.geodesic import Deformation
from shapecomplex.errors import InputError
from shapecomplex.models.alignment.groupwise import Aligner, align_group
from shapecomplex.models.atlas import GLOBAL, control_points, defaults
from shapecomplex.models.atlas.cost import SubjectCost, Term, as_compared, path_width
from shapecomplex.models.atlas.first_atlas import default_widths
from shapecomplex.models.atlas.levels import COARSE_ITERATIONS, coarse_levels
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import Objective, State, descend, momenta_scalings
from shapecomplex.models.atlas.register import register
from shapecomplex.models.atlas.rounds import at_rest, with_enough_steps
from shapecomplex.models.atlas.scaling import point_stiffness
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.currents.directions import running_like, running_together
from shapecomplex.models.currents.template import Observed, mean_template, next_template
from shapecomplex.models.progress import Preview, Report
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.diracs import current_of, drawn
from shapecomplex.shapes.geometry import stacked, transformed_complex
from shapecomplex.shapes.types import Complex, Current

_FIRST_STEPS = 4
_ROUND = 10  # iterations of registration between two estimates of the template
_SETTLED = 0.005  # the share of the cost that a round must gain


def fit_currents(
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None = None,
) -> Fit:
    """The subjects are prepared, and in their own spaces."""
    aligner, poses = align_group(subjects, settings.align, (), workers, report)
    aligned = list(map(transformed_complex, poses, subjects))
    report("Starting the template", 0, 1)
    atlas = _first_atlas(aligned, aligner, settings, workers)
    report("Starting the template", 1, 1)
    levels = coarse_levels(aligned, atlas.in_cells.template, atlas.terms, workers)
    rounds = -(-settings.iterations // _ROUND)
    plan = [(level, COARSE_ITERATIONS) for level in levels]
    plan += [(atlas.terms, len(own)) for own in np.array_split(range(settings.iterations), rounds)]
    state, settled, done = at_rest(atlas, len(aligned)), False, 0
    costs: list[float] = []

    def advance(_: State) -> None:
        nonlocal done
        done += 1
        report("Fitting", done, total)

    report("Fitting", 0, total := sum(count for _, count in plan))
    for index, (terms, count) in enumerate(plan):
        if index:
            atlas = replace(atlas, template=_estimated(atlas, aligned, state, settings, workers))
        if preview:
            preview(drawn(atlas.template))
        state, found = _registered(atlas, aligned, terms, state, count, workers, advance)
        atlas = replace(atlas, stages=state.stages)
        if terms is atlas.terms:
            settled = bool(costs) and costs[-1] - found[-1] < _SETTLED * costs[-1]
            costs += found
        if settled:
            break
    report("Fitting", total, total)
    return Fit(atlas, np.linalg.inv(poses), state.momenta, np.array(costs), settled)


def register_currents(
    atlas: Atlas,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
) -> Fit:
    def turn(shapes: Complex) -> Complex:
        return running_with(shapes, atlas.template, atlas.terms)

    found = register(atlas.in_cells, subjects, settings, workers, report, turn=turn)
    return replace(found, atlas=atlas)


def running_with(shapes: Complex, currents: Complex, terms: Mapping[str, Term]) -> Complex:
    return {
        name: running_like(own, current_of(currents[name]), width_of(terms[name]))
        for name, own in shapes.items()
    }


def width_of(term: Term) -> float:
    assert term.width
    return path_width(term.width)


def _first_atlas(
    aligned: Sequence[Complex], aligner: Aligner, settings: AtlasSettings, workers: Workers
) -> Atlas:
    """Its template is the mean current. The subjects are turned and subdivided in place."""
    width, widths = default_widths(aligned, settings)
    template: Complex = {}
    for name, own_width in widths.items():
        having, size = [own for own in aligned if name in own], path_width(own_width)
        shapes = running_together([as_compared(own[name], size, 0) for own in having], size)
        for own, shape in zip(having, shapes, strict=True):
            own[name] = shape
        try:
            template[name] = mean_template(list(map(current_of, shapes)), size, settings.tolerance)
        except InputError as error:
            raise InputError(f'"{name}": {error}') from None
    stages = {GLOBAL: Stage(Deformation(width, settings.kernel, _FIRST_STEPS))}
    points = {GLOBAL: control_points.starting(template, settings.control_points, width)}
    atlas, terms = Atlas(template, {}, stages, points, aligner), {}
    for name, cells in atlas.in_cells.template.items():
        shapes = [own[name] for own in aligned if name in own]
        noise = for_structure(settings.noise, name) or defaults.noise(
            cells, shapes, "current", widths[name], width, workers
        )
        terms[name] = Term("current", widths[name], noise)
    return replace(atlas, terms=terms)


def _registered(
    atlas: Atlas,
    aligned: Sequence[Complex],
    terms: Mapping[str, Term],
    state: State,
    iterations: int,
    workers: Workers,
    advance: Callable[[State], None],
) -> tuple[State, list[float]]:
    """The momenta keep a sum of zero, or they would sharpen a blurred template in its place."""
    cells = atlas.in_cells.template
    state = replace(state, points=stacked(cells))
    costs = workers.map(lambda own: SubjectCost(own, cells, terms), aligned)
    scalings = momenta_scalings(state, point_stiffness(cells, terms))
    objective = Objective(costs, state, scalings, workers, centred=True)
    state, found, _ = descend(objective, iterations, advance)
    return with_enough_steps(state), found or [objective(np.zeros(objective.size))[0]]


def _estimated(
    atlas: Atlas,
    aligned: Sequence[Complex],
    state: State,
    settings: AtlasSettings,
    workers: Workers,
) -> Complex:
    warps, template = workers.map(atlas.diffeomorphism, state.momenta[GLOBAL]), {}
    for name, start in atlas.template.items():
        assert isinstance(start, Current)
        pairs = zip(aligned, warps, strict=True)
        seen = [Observed(own[name], warp) for own, warp in pairs if name in own]
        width = width_of(atlas.terms[name])
        template[name] = next_template(start, seen, width, settings.tolerance, workers)
    return dict(template)
