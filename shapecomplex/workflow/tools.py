"""The engine's parts, for use on their own."""

from numpy.typing import ArrayLike

from shapecomplex.deformation import KERNELS
from shapecomplex.deformation.geodesic import Deformation, Parameters
from shapecomplex.errors import InputError, Problems
from shapecomplex.metrics import METRICS
from shapecomplex.metrics.distances import exact_distance
from shapecomplex.models.settings import one_of, positive, whole
from shapecomplex.shapes.types import Array, Shape, as_points


def squared_distance(
    a: Shape, b: Shape, *, metric: str = "varifold", width: float | None = None
) -> float:
    """d² between the shapes as given: nothing is aligned, oriented or normalised.

    ``metric`` is "varifold" or "current", with a ``width`` in mm, or "landmark".
    """
    problems = Problems()
    with problems.collect('Setting "metric"'):
        metric = one_of(*METRICS)(metric)
    if metric != "landmark":
        with problems.collect('Setting "width"'):
            width = positive(width)
    if not (isinstance(a, Shape) and isinstance(b, Shape)):
        problems.add("Give two shapes: each a Surface, a Bundle or Landmarks.")
    elif metric == "landmark" and len(a.points) != len(b.points):
        problems.add(
            f"The shapes have {len(a.points)} and {len(b.points)} points, and the landmark metric "
            "needs the same number. Use varifold."
        )
    elif metric != "landmark" and (a.kind != b.kind or a.kind == "landmarks"):
        problems.add(f"The {metric} metric needs two surfaces or two bundles, not {a} and {b}.")
    problems.raise_any()
    return exact_distance(a, b, metric, width)


def deform(
    points: ArrayLike,
    control_points: ArrayLike,
    momenta: ArrayLike,
    *,
    width: float,
    steps: int = 10,
    kernel: str = "gaussian",
) -> Array:
    """Where the geodesic that the control points and momenta shoot takes the points (n, 3)."""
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
