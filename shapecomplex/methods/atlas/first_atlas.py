"""The atlas that a fit starts from: its widths, template, noise and control points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.alignment.groupwise import Aligner, align_group
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Stage
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import control_points, defaults
from shapecomplex.methods.atlas.atlas import Atlas, rows_among
from shapecomplex.methods.atlas.bayes import prior_for
from shapecomplex.methods.atlas.cost import Term, as_compared, path_width
from shapecomplex.methods.atlas.defaults import shapes_of
from shapecomplex.methods.atlas.prepare import is_loose
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.atlas.start import starting_template
from shapecomplex.metrics import WEIGHTED_CURRENT, weighted_currents
from shapecomplex.metrics.distances import Width
from shapecomplex.metrics.orientation import running_alike
from shapecomplex.metrics.prototypes import Reduction, reduce
from shapecomplex.metrics.weighted_currents import Widths, squared_norm, three_widths
from shapecomplex.progress import Job
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import cell_masses, cell_size, radius
from shapecomplex.shapes.streamlines import resampled
from shapecomplex.shapes.topology import is_solid
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape

_MOST_OF_A_SUBJECT, _MOST_OF_THE_TEMPLATE = 2000, 300  # prototypes
_MOST_POOLED = 40  # subjects
_FIRST_STEPS = 3
_STEPS_OF_A_REGISTRATION = 10  # no warm-up tells how many it needs


def reduced(
    shapes: Complex, widths: Mapping[str, Widths], tolerance: float
) -> tuple[Complex, dict[str, Reduction]]:
    """A subject with prototypes in place of its oriented bundles that have widths."""
    found = {
        name: reduce(resampled(shape, three[0]), three, tolerance, _MOST_OF_A_SUBJECT)
        for name, shape in shapes.items()
        if isinstance(shape, Bundle) and (three := widths.get(name))
    }
    return shapes | {name: reduction.bundle for name, reduction in found.items()}, found


def pooled_template(bundles: Sequence[Bundle], widths: Widths, tolerance: float) -> Bundle:
    """The prototypes of all bundles together, scaled to their mean norm."""
    bundles = defaults.sample(bundles, _MOST_POOLED)
    lines = [line for bundle in bundles for line in bundle.streamlines]
    pooled = resampled(Bundle(lines, np.concatenate([b.weights for b in bundles])), widths[0])
    template = reduce(pooled, widths, tolerance, _MOST_OF_THE_TEMPLATE, drop_outliers=False).bundle
    usual = np.mean([np.sqrt(squared_norm(bundle, widths)) for bundle in bundles])
    scale = usual / np.sqrt(squared_norm(template, widths))
    return Bundle(template.streamlines, scale * template.weights)


def bundle_widths(subjects: Sequence[Complex], settings: AtlasSettings) -> dict[str, Widths]:
    """The three widths of each weighted current, as given or from the data."""
    found = {}
    for name, metric in defaults.metrics_of(subjects, settings).items():
        if metric == WEIGHTED_CURRENT:
            given = for_structure(settings.metric_width, name) or weighted_currents.default_widths(
                [running_alike(bundle) for bundle in defaults.sample(_bundles(subjects, name), 6)]
            )
            found[name] = three_widths(given)
    return found


def default_widths(
    subjects: Sequence[Complex], settings: AtlasSettings, known: Mapping[str, Widths] | None = None
) -> tuple[float, dict[str, Width]]:
    """The deformation's width and each metric's, as given or from the data."""
    metrics = defaults.metrics_of(subjects, settings)
    known = bundle_widths(subjects, settings) if known is None else known
    width = settings.deformation_width or defaults.deformation_width(subjects, list(metrics))
    return width, {
        name: known.get(name)
        or for_structure(settings.metric_width, name)
        or defaults.metric_width(shapes_of(subjects, name), width)
        for name, metric in metrics.items()
        if metric != "landmark"
    }


def first_atlas(
    aligned: Sequence[Complex],
    starts: Mapping[str, str | Shape],
    known: Mapping[str, Widths],
    aligner: Aligner,
    settings: AtlasSettings,
    workers: Workers,
) -> tuple[Atlas, dict[str, float]]:
    """The atlas, and the edge length of meshes to remesh. ``known`` is from ``bundle_widths``."""
    metrics = defaults.metrics_of(aligned, settings)
    shapes = {name: shapes_of(aligned, name) for name in metrics}
    workers.map(_measure, aligned)
    width, widths = default_widths(aligned, settings, known)
    passes = dict.fromkeys(metrics, 0)
    for name in widths:
        if metrics[name] == "varifold":
            passes[name] = defaults.smoothing(shapes[name], path_width(widths[name]), workers)
    aligned = [
        {name: as_compared(s, widths.get(name), passes[name]) for name, s in subject.items()}
        for subject in aligned
    ]
    shapes = {name: shapes_of(aligned, name) for name in metrics}
    made = {n: _weighed(s, shapes[n]) for n, s in starts.items() if isinstance(s, Bundle)} | {
        name: pooled_template(_bundles(aligned, name), three, settings.tolerance)
        for name, three in known.items()
        if starts[name] == "mean"
    }
    finest = {name: min(path_width(size), width / 2) for name, size in widths.items()}
    reference = aligner.reference
    if metrics.keys() - reference.clouds.keys():  # the most central subject is judged on all
        reference = align_group(aligned, "none", metrics.keys() - widths, Job(workers))[0].reference
    template, edges = starting_template(
        aligned, {**starts, **made}, finest, reference, settings.seed, workers
    )
    terms = {}
    for name, metric in metrics.items():
        noise = for_structure(settings.noise, name) or defaults.noise(
            template[name], shapes[name], metric, widths.get(name), width, workers
        )
        terms[name] = Term(metric, widths.get(name), noise, passes[name])
    # An ellipsoid or a user's mesh may not reach where the subjects are.
    regions = {name: [template[name]] for name in shapes}
    for name in (name for name in shapes if starts[name] != "mean"):
        regions[name].append(sorted(shapes[name], key=radius)[len(shapes[name]) // 2])
    steps = _FIRST_STEPS if len(aligned) > 1 else _STEPS_OF_A_REGISTRATION
    overall = Deformation(width, settings.kernel, steps)
    stages, points = _deformations(template, regions, overall, settings)
    learns = settings.bayesian and len(aligned) > 1
    priors = {name: prior_for(centres, width) for name, centres in points.items() if learns}
    return Atlas(template, terms, stages, points, aligner, priors), edges


def _measure(shapes: Complex) -> None:
    """What the defaults ask of every shape. They remember it, so it is best found on threads."""
    for shape in shapes.values():
        radius(shape), cell_size(shape), is_solid(shape)


def _deformations(
    template: Complex,
    regions: Mapping[str, Sequence[Shape]],
    overall: Deformation,
    settings: AtlasSettings,
) -> tuple[dict[str, Stage], dict[str, Array]]:
    """The cascade and its control points, which lie around the ``regions`` of what each moves."""

    def around(names: Sequence[str]) -> Complex:
        return {f"{i} {name}": shape for name in names for i, shape in enumerate(regions[name])}

    stages, points = {}, {}
    white = replace(overall, width=getattr(settings, "white_width", None) or overall.width)
    wanted = getattr(settings, "white_control_points", None)
    for name, structures in settings.white_deformations(template).items():
        stages[name] = Stage(white, rows_among(template, structures))
        try:
            points[name] = control_points.starting(around(structures), wanted, white.width)
        except InputError as error:
            raise InputError(f'The deformation "{name}": {error}') from None
    stages[GLOBAL], everything = Stage(overall), around(list(template))
    points[GLOBAL] = control_points.starting(everything, settings.control_points, overall.width)
    return stages, points


def _bundles(subjects: Sequence[Complex], name: str) -> list[Bundle]:
    return [shape for subject in subjects if isinstance(shape := subject.get(name), Bundle)]


def _weighed(template: Bundle, shapes: Sequence[Shape]) -> Bundle:
    """Loose segments have no count of streamlines to go by, so they take the subjects' length."""
    if is_loose(template) == is_loose(shapes[0]):
        return template
    usual = np.mean([cell_masses(shape).sum() for shape in shapes])
    return Bundle(template.streamlines, template.weights * usual / cell_masses(template).sum())
