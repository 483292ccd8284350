"""From subjects and settings to an atlas: align, choose defaults, start, and estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.cascade import Stage
from shapecomplex.deformation.geodesic import Deformation
from shapecomplex.errors import InputError
from shapecomplex.metrics.orientation import self_oriented
from shapecomplex.models.alignment.groupwise import Aligner, align_group
from shapecomplex.models.atlas import control_points, defaults
from shapecomplex.models.atlas.cost import Term, as_compared
from shapecomplex.models.atlas.estimate import estimate
from shapecomplex.models.atlas.model import GLOBAL, Atlas, Fit
from shapecomplex.models.atlas.prepare import needs_orienting, oriented, prepared
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.atlas.start import starting_template
from shapecomplex.models.progress import Preview, Report
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.geometry import joint_moments, radius, transformed_complex
from shapecomplex.shapes.types import Array, Complex, Shape

_FIRST_STEPS = 3


def metrics_of(subjects: Sequence[Complex], settings: AtlasSettings) -> dict[str, str]:
    """By structure, in the study's order."""
    fullest_first = sorted(subjects, key=len, reverse=True)
    examples = {name: shape for shapes in fullest_first for name, shape in shapes.items()}
    return {
        name: for_structure(settings.metric, name) or defaults.metric(shape)
        for name, shape in examples.items()
    }


def fit_atlas(
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None = None,
) -> Fit:
    """The subjects are prepared, and in their own spaces."""
    metrics = metrics_of(subjects, settings)
    starts = {name: for_structure(settings.template, name) or "mean" for name in metrics}
    own = prepared({name: start for name, start in starts.items() if isinstance(start, Shape)})
    aligner, poses = _align(subjects, settings.align, metrics, own, workers, report)

    report("Starting the template", 0, 1)
    aligned = list(map(transformed_complex, poses, subjects))
    guides = {name: shape for shapes in [*aligned[::-1], own] for name, shape in shapes.items()}
    guides = {
        name: self_oriented(shape) if needs_orienting(shape, metrics[name]) else shape
        for name, shape in guides.items()
    }
    aligned = workers.map(lambda shapes: oriented(shapes, guides, metrics), aligned)
    atlas, edges = _first_atlas(
        aligned, starts | {n: guides[n] for n in own}, metrics, aligner, settings, workers
    )
    report("Starting the template", 1, 1)

    return estimate(
        aligned, atlas, edges, settings.iterations, np.array(poses), workers, report, preview
    )


def _align(
    subjects: Sequence[Complex],
    align: str,
    metrics: Mapping[str, str],
    own_template: Complex,
    workers: Workers,
    report: Report,
) -> tuple[Aligner, list[Array]]:
    corresponding = [name for name, metric in metrics.items() if metric == "landmark"]
    aligner, poses = align_group(subjects, align, corresponding, workers, report)
    if own_template and align != "none":  # the user's mesh stays where it is, and sets the space
        to_mesh = np.linalg.inv(aligner.rigid_pose(own_template))
        return aligner.moved(to_mesh), [to_mesh @ pose for pose in poses]
    for name, shape in own_template.items():
        points, masses = aligner.reference.clouds[name]
        gap = np.linalg.norm(joint_moments([shape])[0] - masses @ points)
        if gap > 3 * max(aligner.reference.size, radius(shape)):
            raise InputError(
                f'The template of "{name}" is {gap:.3g} mm from the subjects. Check its frame, or '
                'set align to "rigid".'
            )
    return aligner, poses


def default_widths(
    subjects: Sequence[Complex], settings: AtlasSettings
) -> tuple[float, dict[str, float]]:
    """The deformation's and each metric's, as given or from the data."""
    metrics = metrics_of(subjects, settings)
    width = settings.deformation_width or defaults.deformation_width(subjects, list(metrics))
    return width, {
        name: for_structure(settings.metric_width, name)
        or defaults.metric_width([own[name] for own in subjects if name in own], width)
        for name, metric in metrics.items()
        if metric != "landmark"
    }


def _first_atlas(
    aligned: Sequence[Complex],
    starts: Mapping[str, str | Shape],
    metrics: Mapping[str, str],
    aligner: Aligner,
    settings: AtlasSettings,
    workers: Workers,
) -> tuple[Atlas, dict[str, float]]:
    shapes = {name: [own[name] for own in aligned if name in own] for name in metrics}
    width, widths = default_widths(aligned, settings)
    passes = {
        name: defaults.smoothing(shapes[name], widths[name]) if metric == "varifold" else 0
        for name, metric in metrics.items()
    }
    aligned = [
        {name: as_compared(s, widths.get(name), passes[name]) for name, s in own.items()}
        for own in aligned
    ]
    shapes = {name: [own[name] for own in aligned if name in own] for name in metrics}
    finest = {name: min(own, width / 2) for name, own in widths.items()}
    template, edges = starting_template(
        aligned, starts, finest, aligner.reference, settings.seed, workers
    )
    terms = {}
    for name, metric in metrics.items():
        noise = for_structure(settings.noise, name) or defaults.noise(
            template[name], shapes[name], metric, widths.get(name), width, workers
        )
        terms[name] = Term(metric, widths.get(name), noise, passes[name])
    # An ellipsoid or a user's mesh may not reach where the subjects are.
    region = template | {
        f"{name} of a subject": sorted(shapes[name], key=radius)[len(shapes[name]) // 2]
        for name, start in starts.items()
        if start != "mean"
    }
    points = control_points.starting(region, settings.control_points, width)
    stage = Stage(Deformation(width, settings.kernel, _FIRST_STEPS))
    return Atlas(template, terms, {GLOBAL: stage}, {GLOBAL: points}, aligner), edges
