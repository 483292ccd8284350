"""From subjects and settings to an atlas, and new subjects registered to one."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shapecomplex.alignment.groupwise import Aligner, align_group
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError
from shapecomplex.io.store.handover import handed_over
from shapecomplex.methods.atlas import defaults, objective
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import SubjectCost
from shapecomplex.methods.atlas.defaults import Stiffnesses, coarse_levels
from shapecomplex.methods.atlas.estimate import (
    FreeParameters,
    Position,
    at_rest,
    estimate,
    pace_of,
    through,
)
from shapecomplex.methods.atlas.finer import refined
from shapecomplex.methods.atlas.first_atlas import bundle_widths, first_atlas, reduced
from shapecomplex.methods.atlas.objective import Objective, State
from shapecomplex.methods.atlas.prepare import guide_from, oriented, prepared
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.prototypes import Reduction
from shapecomplex.metrics.weighted_currents import Widths
from shapecomplex.progress import UNKEPT, Job, side_by_side
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import joint_moments, radius, transformed_complex
from shapecomplex.shapes.types import Array, Complex, Shape

_FEW_STEPS = 4


def register(
    atlas: Atlas,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    job: Job,
    stage: str = "Registering",
    turn: Callable[[Complex], Complex] | None = None,
) -> Fit:
    """The subjects are prepared, and in their own spaces. ``turn`` orients one that is aligned."""
    orient = turn or partial(oriented, guides=atlas.template, metrics=atlas.metrics)
    start = at_rest(atlas, 1)
    scalings = objective.momenta_scalings(
        start, objective.point_stiffness(atlas.template, atlas.terms)
    )
    widths = {n: t.width for n, t in atlas.terms.items() if isinstance(t.width, tuple)}
    covariances, alone = atlas.covariances(), Workers(1)
    known: Stiffnesses = {}

    def fit_one(shapes: Complex) -> tuple[Array, State, list[float], bool, dict[str, Reduction]]:
        pose = atlas.aligner.pose(shapes)
        aligned = orient(transformed_complex(pose, shapes))
        aligned, reductions = reduced(aligned, widths, settings.tolerance)

        levels = coarse_levels([aligned], atlas.template, atlas.terms, alone, known)
        # Where wild subjects have set the atlas's steps, a short descent tells what this one needs.
        levels += [atlas.terms] * any(
            s.deformation.steps > _FEW_STEPS for s in atlas.stages.values()
        )
        state = through(levels, aligned, atlas.template, start, scalings, covariances)
        cost, paces = SubjectCost(aligned, atlas.template, atlas.terms), [pace_of(state, True, 0)]
        cost_function = Objective(
            [cost], state, scalings, alone, penalties=covariances, paces=paces if levels else ()
        )
        state, costs, settled = objective.descend(cost_function, settings.iterations)
        return (
            pose,
            replace(state, points=np.empty((0, 3)), control_points={}),  # which are the atlas's
            costs or [cost_function(np.zeros(cost_function.size))[0]],
            settled,
            reductions,
        )

    fits = job.map(fit_one, subjects, stage, stage, workers=job.workers.anywhere)
    poses, states, histories, settled, reductions = zip(*fits, strict=True)
    costs = side_by_side(histories).sum(axis=0)
    momenta = {name: np.concatenate([s.momenta[name] for s in states]) for name in atlas.stages}
    return Fit(atlas, np.linalg.inv(np.array(poses)), momenta, costs, all(settled), reductions)


def fit_atlas(subjects: Sequence[Complex], settings: AtlasSettings, job: Job) -> Fit:
    """The subjects are prepared, and in their own spaces. A lone one is only registered."""
    if settings.takes_a_sample(len(subjects)):
        some = [subjects[row] for row in defaults.sampled_rows(subjects, settings.sample or 0)]
        built = partial(fit_atlas, some, replace(settings, sample=None), job)
        # The sample is registered too, so that all subjects are fitted in one way.
        return register(job.journal.once("sample", lambda: built().atlas), subjects, settings, job)
    metrics, white = defaults.metrics_of(subjects, settings), defaults.white_of(subjects, settings)
    starts, meshes = _starts(settings, metrics, white)
    aligner, poses = atlas_alignment(subjects, settings, job)

    guides = _guides(subjects, poses, meshes, metrics)
    aligned = job.workers.map(
        lambda i: oriented(transformed_complex(poses[i], subjects[i]), guides, metrics),
        range(len(subjects)),
    )
    widths = job.journal.once("widths", lambda: bundle_widths(aligned, settings))
    reductions = _prototypes(aligned, widths, settings.tolerance, job)
    for shapes, found in zip(aligned, reductions, strict=False):
        shapes |= {name: reduction.bundle for name, reduction in found.items()}

    job.report("Starting the template", 0, 1)
    given = starts | {name: guides[name] for name in meshes}
    atlas, edges = job.journal.once(
        "first", lambda: first_atlas(aligned, given, widths, aligner, settings, job.workers)
    )
    job.report("Starting the template", 1, 1)
    if len(subjects) == 1:  # unkept, since a resumed run may allow more iterations
        return register(atlas, subjects, settings, replace(job, journal=UNKEPT))
    pooled = [name for name in widths if starts[name] == "mean"]
    free = FreeParameters(edges, pooled, _free_noises(metrics, settings))
    if not (finer := job.journal.get("finer")):
        fit = estimate(aligned, atlas, free, settings, np.array(poses), job)
        if not settings.finer_width:
            return replace(fit, reductions=reductions)
        finer = refined(fit, aligned, edges, settings, job.workers)
        job.journal.keep(finer=finer, position=None, trail=())
    start = Position.from_momenta(finer[0], {GLOBAL: finer[1]})
    fit = estimate(
        aligned, finer[0], FreeParameters({}, (), ()), settings, np.array(poses), job, start
    )
    return replace(fit, reductions=reductions)


def atlas_alignment(
    subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> tuple[Aligner, list[Array]]:
    """The aligner, and each subject's pose into template space. The journal keeps them."""
    return job.journal.once("alignment", lambda: _align(subjects, settings, job))


def extend_atlas(
    fit: Fit, allowed: int, subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> Fit:
    """Goes on from a fit that was ``allowed`` fewer iterations. The subjects are its own."""
    atlas, poses = fit.atlas, np.linalg.inv(fit.alignments)
    widths = {n: term.width for n, term in atlas.terms.items() if isinstance(term.width, tuple)}
    starts, meshes = _starts(settings, atlas.metrics, atlas.white)
    guides = _guides(subjects, list(poses), meshes, atlas.metrics)

    def align(index: int) -> Complex:
        shapes = transformed_complex(poses[index], subjects[index])
        # Prototypes already run as the template does.
        rest = {name: shape for name, shape in shapes.items() if name not in widths}
        return shapes | oriented(rest, guides, atlas.metrics)

    aligned = job.workers.map(align, range(len(subjects)))
    if noises := _free_noises(atlas.metrics, settings):
        # Their priors rest on the first atlas, which a result does not hold.
        given = starts | {name: guides[name] for name in meshes}
        start_anew = partial(
            first_atlas, aligned, given, widths, atlas.aligner, settings, job.workers
        )
        first, _ = job.journal.once("first", start_anew)
        atlas = replace(atlas, template=first.template, terms=first.terms)
    free, start = FreeParameters({}, (), noises), Position.after(fit, allowed)
    found = estimate(aligned, atlas, free, settings, poses, job, start)
    return replace(found, alignments=fit.alignments)


def _starts(
    settings: AtlasSettings, metrics: Mapping[str, str], white: Collection[str]
) -> tuple[dict[str, str | Shape], Complex]:
    """What each structure starts from, and the user's own meshes among that, prepared."""
    starts = {name: for_structure(settings.template, name) or "mean" for name in metrics}
    meshes = {name: start for name, start in starts.items() if isinstance(start, Shape)}
    return starts, prepared(meshes, metrics, white)


def _free_noises(structures: Collection[str], settings: AtlasSettings) -> list[str]:
    return [n for n in structures if settings.bayesian and not for_structure(settings.noise, n)]


def _prototypes(
    aligned: Sequence[Complex], widths: Mapping[str, Widths], tolerance: float, job: Job
) -> tuple[dict[str, Reduction], ...]:
    """Each subject's prototypes. The journal keeps each, since a large bundle takes a minute."""
    if not widths:
        return ()

    def choose(shapes: Complex) -> dict[str, Reduction]:
        return reduced(shapes, widths, tolerance)[1]

    return tuple(
        job.map(choose, aligned, "Choosing prototypes", "prototypes", job.workers.anywhere)
    )


def _guides(
    subjects: Sequence[Complex], poses: Sequence[Array], meshes: Complex, metrics: Mapping[str, str]
) -> Complex:
    """For each structure, the shape in template space that the others are turned to run like."""
    guides = {}
    for name, metric in metrics.items():
        having = [i for i, shapes in enumerate(subjects) if name in shapes]
        if metric == WEIGHTED_CURRENT:  # the guide tells start from end, so it must be typical
            having = sorted(having, key=lambda i: radius(subjects[i][name]))[len(having) // 2 :]
        first = transformed_complex(poses[having[0]], {name: subjects[having[0]][name]})
        guides[name] = guide_from((first | meshes)[name], metric)
    return guides


def align_by_grey(
    subjects: Sequence[Complex],
    align: str,
    metrics: Mapping[str, str],
    white: Collection[str],
    job: Job,
) -> tuple[Aligner, list[Array]]:
    """Aligns without the white matter, so that a bundle's slide does not turn into a pose."""
    corresponding = [name for name, metric in metrics.items() if metric == "landmark"]
    grey = [{name: shapes[name] for name in shapes if name not in white} for shapes in subjects]
    return aligned_once(grey, align, corresponding, job)


def aligned_once(
    subjects: Sequence[Complex], align: str, corresponding: Sequence[str], job: Job
) -> tuple[Aligner, list[Array]]:
    """As ``align_group``, which a check and the fit after it then run only once between them."""
    inputs = subjects, align, corresponding
    aligner, poses = handed_over(inputs, lambda: align_group(*inputs, job), job.hands_over)
    return aligner, list(poses)


def _align(
    subjects: Sequence[Complex], settings: AtlasSettings, job: Job
) -> tuple[Aligner, list[Array]]:
    metrics, white = defaults.metrics_of(subjects, settings), defaults.white_of(subjects, settings)
    aligner, poses = align_by_grey(subjects, settings.align, metrics, white, job)
    given = aligner.known(_starts(settings, metrics, white)[1])
    if given and settings.align != "none":  # the user's mesh stays put, and sets the space
        to_mesh = np.linalg.inv(aligner.rigid_pose(given))
        return aligner.moved(to_mesh), [to_mesh @ pose for pose in poses]
    for name, shape in given.items():
        points, masses = aligner.reference.clouds[name]
        gap = np.linalg.norm(joint_moments([shape])[0] - masses @ points)
        if gap > 3 * max(aligner.reference.size, radius(shape)):
            raise InputError(
                f'The template of "{name}" is {gap:.3g} mm from the subjects. Check its frame, or '
                'set align to "rigid".'
            )
    return aligner, poses
