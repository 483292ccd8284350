"""The engine's parts, for use on their own."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import KERNELS
from shapecomplex.deformation.geodesic import Deformation, Parameters
from shapecomplex.errors import InputError, Problems
from shapecomplex.metrics import METRICS, WEIGHTED_CURRENT, currents
from shapecomplex.metrics.currents import squared_norm
from shapecomplex.metrics.distances import Width, exact_distance
from shapecomplex.metrics.orientation import against_the_rest, running_alike
from shapecomplex.metrics.prototypes import choose
from shapecomplex.metrics.weighted_currents import default_widths, three_widths
from shapecomplex.settings import metric_width, one_of, positive, share, whole
from shapecomplex.shapes.diracs import current_of, kind_of, summed
from shapecomplex.shapes.streamlines import chained, distinct, lengths, resampled, selected
from shapecomplex.shapes.types import Array, Bundle, Current, Shape, Surface, as_points

_MOST_REVERSED = 0.1  # of the weight of a bundle that still counts as running one way
_MOST_POINTS = 200_000  # prototypes of a larger bundle are chosen on a resampled copy
_COPY_MARGIN = 0.97  # the error on the copy is not quite that on the streamlines themselves


def squared_distance(
    a: Shape, b: Shape, *, metric: str = "varifold", width: float | Sequence[float] | None = None
) -> float:
    """d² between two shapes as given: nothing is aligned, oriented or normalised.

    Parameters
    ----------
    a, b : Surface, Bundle, Landmarks or Current
    metric : {"varifold", "current", "weighted-current", "landmark"}
        A weighted current is for two bundles.
    width : float or (path, start, end)
        In mm. Three are for a weighted current, and the landmark metric needs none.

    Returns
    -------
    float

    Examples
    --------
    >>> a, b = sc.Landmarks([(0, 0, 0)]), sc.Landmarks([(3, 4, 0)])
    >>> sc.squared_distance(a, b, metric="landmark")
    25.0
    """
    problems, widths = Problems(), None
    with problems.collect('Setting "metric"'):
        metric = one_of(*METRICS)(metric)
    if metric != "landmark":
        with problems.collect('Setting "width"'):
            widths = _width_of(metric, width)
    if not (isinstance(a, Shape) and isinstance(b, Shape)):
        problems.add("Give two shapes: each a Surface, a Bundle or Landmarks.")
    elif metric == "landmark" and len(a.points) != len(b.points):
        problems.add(
            f"The shapes have {len(a.points)} and {len(b.points)} points, and the landmark metric "
            "needs the same number. Use varifold."
        )
    elif isinstance(a, Current) or isinstance(b, Current):
        if metric != "current" or kind_of(a) != kind_of(b):
            problems.add(
                f'{a} and {b} can only be compared with metric="current", and if both are of '
                "curves or both of surfaces."
            )
        problems.raise_any()
        assert isinstance(widths, float)
        return squared_norm(summed([current_of(a), current_of(b)], [1, -1]), widths, exact=True)
    elif metric == WEIGHTED_CURRENT and not a.kind == b.kind == "bundle":
        problems.add(f"The {metric} metric needs two bundles, not {a} and {b}.")
    elif metric != "landmark" and (a.kind != b.kind or a.kind not in ("surface", "bundle")):
        problems.add(f"The {metric} metric needs two surfaces or two bundles, not {a} and {b}.")
    problems.raise_any()
    return exact_distance(a, b, metric, widths)


def prototypes(
    bundle: Bundle, *, tolerance: float = 0.05, width: float | Sequence[float] | None = None
) -> Bundle:
    """A few of a bundle's streamlines, with weights that add up to about the bundle's own.

    Loose segments are joined into curves first. If nine tenths of the streamlines run one way, all
    keep their direction. Otherwise they are turned to start where they fan out more, and the
    tolerance holds for the bundle so turned. Beyond 200,000 points the error is measured on a
    resampled copy, and beyond 7,000 streamlines it is estimated, each with a margin.

    Parameters
    ----------
    bundle : Bundle
    tolerance : float
        The share of the weighted current's norm by which they may miss the bundle.
    width : float or (path, start, end), optional
        In mm. Default: from the bundle's size.

    Returns
    -------
    Bundle

    Examples
    --------
    >>> few = sc.prototypes(circuits["s01"]["bundle"], tolerance=0.3)
    >>> len(few.weights) < len(circuits["s01"]["bundle"].weights)
    True
    """
    problems, widths = Problems(), None
    if not isinstance(bundle, Bundle):
        problems.add(f"Prototypes need a Bundle, not a {type(bundle).__name__}.")
    elif not lengths(bundle).any():
        problems.add("No streamline of the bundle has any length. Export the bundle again.")
    with problems.collect('Setting "tolerance"'):
        tolerance = share(tolerance)
    if width is not None:
        with problems.collect('Setting "width"'):
            widths = three_widths(metric_width(width))
    problems.raise_any()
    with Workers(threads=1):
        bundle = chained(bundle)
        mixed = np.average(against_the_rest(bundle), weights=bundle.weights) > _MOST_REVERSED
        bundle = distinct(bundle, either_way=bool(mixed))  # or a repeated outlier is not alone
        if mixed:
            bundle = running_alike(bundle)
        widths, copy = widths or default_widths([bundle]), bundle
        if len(bundle.points) > _MOST_POINTS:
            copy = min(bundle, resampled(bundle, widths[0]), key=lambda b: len(b.points))
        choice = choose(copy, widths, tolerance * (1 if copy is bundle else _COPY_MARGIN))
    return selected(bundle, choice.which, choice.weights)


def compress(shape: Shape, *, width: float, tolerance: float = 0.05) -> Current:
    """A few Diracs that stand for a shape as a current. Pieces that run against each other cancel.

    Parameters
    ----------
    shape : Surface, Bundle or Current
    width : float
        Of the metric, in mm.
    tolerance : float
        The share of its norm by which they may miss the shape.

    Returns
    -------
    Current

    Examples
    --------
    >>> sc.compress(lines["s01"]["central"], width=12).kind
    'tangent'
    """
    problems = Problems()
    if not isinstance(shape, Surface | Bundle | Current):
        problems.add(f"Give a Surface, a Bundle or a Current, not a {type(shape).__name__}.")
    with problems.collect('Setting "width"'):
        width = positive(width)
    with problems.collect('Setting "tolerance"'):
        tolerance = share(tolerance)
    problems.raise_any()
    with Workers(threads=1):
        return currents.compress(current_of(shape), width, tolerance)


def deform(
    points: ArrayLike,
    control_points: ArrayLike,
    momenta: ArrayLike,
    *,
    width: float,
    steps: int = 10,
    kernel: str = "gaussian",
) -> Array:
    """Moves points along the geodesic that control points and momenta shoot.

    Parameters
    ----------
    points : (n, 3)
    control_points, momenta : (k, 3)
    width : float
        Of the kernel, in mm.
    steps : int
        Heun's steps in time.
    kernel : {"gaussian", "cauchy"}

    Returns
    -------
    (n, 3) array

    Examples
    --------
    >>> sc.deform([(0, 0, 0)], [(0, 0, 0)], [(0, 0, 2)], width=10).round(2).tolist()
    [[0.0, 0.0, 2.0]]
    """
    problems = Problems()
    with problems.collect('Setting "width"'):
        width = positive(width)
    with problems.collect('Setting "steps"'):
        steps = whole(1)(steps)
    with problems.collect('Setting "kernel"'):
        kernel = one_of(*KERNELS)(kernel)
    problems.raise_any()
    parameters = Parameters(
        as_points(control_points, "control points"), as_points(momenta, "momenta")
    )
    if len(parameters.momenta) != len(parameters.control_points):
        raise InputError(
            f"There are {len(parameters.momenta)} momenta for {len(parameters.control_points)} "
            "control points. Give one for each."
        )
    return Deformation(width, kernel, steps).apply(as_points(points), parameters)


def _width_of(metric: str, value: object) -> Width:
    width = metric_width(value)
    if isinstance(width, tuple) and metric != WEIGHTED_CURRENT:
        raise InputError(f'Three widths are for the metric "{WEIGHTED_CURRENT}". Give one.')
    return width
