"""The mesh that the template starts from."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import ConvexHull
from vtkmodules.vtkFiltersCore import vtkQuadricDecimation

from shapecomplex.compute.workers import Workers
from shapecomplex.models.alignment.pose import Reference
from shapecomplex.models.atlas.mean_shape import mean_surfaces
from shapecomplex.shapes import geometry, topology
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.polydata import to_polydata, to_surface
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

_EDGE = 0.5  # of the finest width that acts on the structure
_FEWEST_POINTS, _MOST_POINTS = 400, 10_000
_MOST_STREAMLINES = 300
_POINTS_PER_SQUARED_EDGE = 1.3  # of area


def starting_template(
    subjects: Sequence[Complex],
    starts: Mapping[str, str | Shape],
    widths: Mapping[str, float],
    reference: Reference,
    seed: int,
    workers: Workers,
) -> tuple[Complex, dict[str, float]]:
    """The template, and the edge length of the meshes that were made here and may be remeshed.

    ``widths`` has the finest width of each structure whose points need not correspond.
    """
    shapes = {name: [own[name] for own in subjects if name in own] for name in starts}
    template: Complex = {n: start for n, start in starts.items() if not isinstance(start, str)}
    for name in (name for name, start in starts.items() if start == "mean"):
        if name not in widths or _correspond(shapes[name], widths[name]):
            template[name] = _pointwise_mean(shapes[name])
    crossed = {name for pair in crossings(template) for name in pair}
    closed = {
        name: [shape for shape in shapes[name] if topology.is_solid(shape)]
        for name, start in starts.items()
        if start == "mean" and name in widths and (name not in template or name in crossed)
    }
    closed = {name: own for name, own in closed.items() if 2 * len(own) > len(shapes[name])}
    edges = {name: _edge(own, widths[name]) for name, own in closed.items()}
    if closed:
        frame = geometry.principal_frame(own_shape for own in closed.values() for own_shape in own)
        template |= mean_surfaces(closed, edges, frame, workers)
    rest = [name for name, start in starts.items() if start == "mean" and name not in template]
    for name, shape in _most_central(subjects, rest, reference, workers).items():
        template[name] = _thinned(shape, widths[name], seed)
    round_ones = [name for name, start in starts.items() if start == "ellipsoid"]
    edges |= {name: _edge(shapes[name], widths[name]) for name in round_ones}
    template |= _shrunk_apart({n: _ellipsoid(shapes[n], edges[n]) for n in round_ones}, template)
    return {name: template[name] for name in starts}, {n: edges[n] for n in edges if n not in rest}


def _pointwise_mean(shapes: Sequence[Shape]) -> Shape:
    return shapes[0].with_points(np.mean([shape.points for shape in shapes], axis=0))


def _correspond(shapes: Sequence[Shape], width: float) -> bool:
    """One mesh or one curve for all, whose mean keeps its size. Streamlines never correspond."""
    first = shapes[0]
    if isinstance(first, Bundle) and len(first.weights) > 1:
        return False
    if not all(
        s.points.shape == first.points.shape and np.array_equal(s.cells, first.cells)
        for s in shapes
    ):
        return False
    if len(first.points) > _MOST_POINTS or geometry.cell_size(first) > 2 * width:
        return False
    usual = np.mean([geometry.radius(shape) for shape in shapes])
    return bool(geometry.radius(_pointwise_mean(shapes)) > 0.95 * usual)


def _edge(surfaces: Sequence[Shape], width: float) -> float:
    area = np.median([geometry.cell_masses(surface).sum() for surface in surfaces])
    finest, coarsest = np.sqrt(
        _POINTS_PER_SQUARED_EDGE * area / np.array([_MOST_POINTS, _FEWEST_POINTS])
    )
    return float(np.clip(_EDGE * width, finest, coarsest))


def _most_central(
    subjects: Sequence[Complex], names: Sequence[str], reference: Reference, workers: Workers
) -> Complex:
    """Each bundle from its most central subject; surfaces from one, so that they fit together."""

    def misfits(shapes: Complex) -> dict[str, float]:
        own = {name: shapes[name] for name in names if name in shapes}
        found = {n: reference.misfit(n, cloud)[0] for n, cloud in reference.clouds_of(own).items()}
        surfaces = [name for name in own if isinstance(own[name], Surface)]
        return found | {name: float(np.mean([found[n] for n in surfaces])) for name in surfaces}

    scores = workers.map(misfits, subjects)
    return {
        name: subjects[int(np.argmin([score.get(name, np.inf) for score in scores]))][name]
        for name in names
    }


def _thinned(shape: Shape, width: float, seed: int) -> Shape:
    """No more points than the widths can tell apart, where a subject's shape has very many."""
    if len(shape.points) <= _MOST_POINTS:
        return shape
    if isinstance(shape, Surface):
        decimation = vtkQuadricDecimation()
        decimation.SetInputData(to_polydata(shape))
        decimation.SetTargetReduction(1 - _MOST_POINTS / len(shape.points))
        decimation.Update()
        return to_surface(decimation.GetOutput())
    assert isinstance(shape, Bundle)
    picks = np.sort(np.random.default_rng(seed).permutation(len(shape.weights))[:_MOST_STREAMLINES])
    lines = [_resampled(shape.streamlines[i], _EDGE * width) for i in picks]
    return geometry.with_unit_weight(Bundle(lines, shape.weights[picks]))


def _resampled(line: Array, step: float) -> Array:
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    stops = np.linspace(0, along[-1], int(np.ceil(along[-1] / step)) + 2)
    return np.column_stack([np.interp(stops, along, axis) for axis in line.T])


def _ellipsoid(surfaces: Sequence[Shape], edge: float) -> Surface:
    """With the subjects' mean centre, axes and radius."""
    centres, spreads = zip(*(geometry.joint_moments([s]) for s in surfaces), strict=True)
    spread = np.mean(spreads, axis=0)
    axes = geometry.principal_axes(spread)
    radii = np.sqrt(3 * np.maximum(np.diag(axes.T @ spread @ axes), edge**2))
    area = np.median([geometry.cell_masses(surface).sum() for surface in surfaces])
    turn = np.arange(int(_POINTS_PER_SQUARED_EDGE * area / edge**2)) + 0.5
    height, angle = 1 - 2 * turn / len(turn), turn * np.pi * (3 - np.sqrt(5))  # Fibonacci's spiral
    ring = np.sqrt(1 - height**2)
    sphere = np.column_stack([height, ring * np.cos(angle), ring * np.sin(angle)])
    points = (sphere * radii) @ axes.T + np.mean(centres, axis=0)
    return topology.outward(Surface(points, ConvexHull(sphere).simplices))


def _shrunk_apart(ellipsoids: Complex, others: Complex) -> Complex:
    """Ellipsoids that start overlapping would stay so, since the deformation is one for all."""
    for _ in range(12):
        crossed = {name for pair in crossings(others | ellipsoids) for name in pair}
        if not crossed & ellipsoids.keys():
            break
        ellipsoids = ellipsoids | {
            name: shape.with_points(0.9 * shape.points + 0.1 * shape.points.mean(axis=0))
            for name, shape in ellipsoids.items()
            if name in crossed
        }
    return ellipsoids


def expected_points(shapes: Sequence[Shape], width: float) -> int:
    """About how many points the mean of such shapes gets, without making it."""
    usual = shapes[len(shapes) // 2]
    if topology.is_solid(usual) and not _correspond(shapes, width):
        area = geometry.cell_masses(usual).sum()
        return int(_POINTS_PER_SQUARED_EDGE * area / _edge(shapes, width) ** 2)
    if isinstance(usual, Surface):
        return min(len(usual.points), _MOST_POINTS)
    return len(_thinned(usual, width, 0).points)
