"""The shapes that the template starts from: a mean, a central subject's, or an ellipsoid."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull
from vtkmodules.vtkFiltersCore import vtkQuadricDecimation

from shapecomplex.alignment.pose import Reference
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas.defaults import shapes_of
from shapecomplex.shapes import geometry, topology
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.fields import Lattice, even_mesh, signed_distance
from shapecomplex.shapes.geometry import transformed
from shapecomplex.shapes.polydata import to_polydata, to_surface
from shapecomplex.shapes.topology import kept, volume
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

_MOST_AVERAGED = 24  # it is only the start: the fit then sees everyone
_MOST_NODES = 2_000_000
_NESTED = 0.5  # structures that share this much of one's volume overlap on purpose
_GAPS = (0.25, 0.5, 1.0, 2.0)  # between neighbours, in edges; the least that parts them is taken

Field = tuple[Array, Lattice]
_EDGE = 0.5  # of the finest width that acts on the structure
_FEWEST_POINTS, _MOST_POINTS = 400, 10_000
_MOST_STREAMLINES = 300
_POINTS_PER_SQUARED_EDGE = 1.3  # of area


def mean_surfaces(
    surfaces: Mapping[str, Sequence[Surface]],
    edges: Mapping[str, float],
    frame: Array,
    workers: Workers,
    gaps: Sequence[float] = _GAPS,
) -> Complex:
    """Average the signed distance maps, cut at the usual volume, keep neighbours apart, and mesh.

    A structure whose mean is empty is left out.
    """
    fields = {name: _mean_field(surfaces[name], edges[name], frame, workers) for name in surfaces}
    nested = {(a, b) for a in fields for b in fields if a != b and _inside(fields[a], fields[b])}
    nested |= {(b, a) for a, b in nested}
    meshes: Complex = {}

    def meshed(gap: float, name: str) -> Surface | None:
        values, lattice = fields[name]
        for other, (theirs, their_lattice) in fields.items():
            if other != name and (name, other) not in nested:
                distance = their_lattice.sample(theirs, lattice.nodes()).reshape(lattice.size)
                wall = fields[name][0] - distance + gap * max(edges[name], edges[other])
                values = np.maximum(values, wall / 2)
        return even_mesh(values, lattice, edges[name])

    for gap in gaps:
        found = zip(fields, workers.map(partial(meshed, gap), fields), strict=True)
        meshes = {name: mesh for name, mesh in found if mesh}
        if crossings(meshes).keys() <= nested:
            break
    return {name: transformed(frame, mesh) for name, mesh in meshes.items()}


def _mean_field(surfaces: Sequence[Surface], edge: float, frame: Array, workers: Workers) -> Field:
    volumes = np.array(workers.map(volume, surfaces))
    count = len(surfaces)
    picks = np.linspace(0, count - 1, min(count, _MOST_AVERAGED)).round().astype(int)
    local = [surfaces[i] for i in np.argsort(volumes)[picks]]
    local = workers.map(
        lambda s: transformed(np.linalg.inv(frame), kept(s, np.ones(len(s.triangles), bool))), local
    )
    low, high = geometry.bounds(np.concatenate([geometry.bounds(s.points) for s in local]))
    step = max(0.6 * edge, float(np.prod(high - low + 6 * edge) / _MOST_NODES) ** (1 / 3))
    lattice = Lattice.around(low, high, step, margin=4)
    total = np.zeros(lattice.size)
    for distance in workers.each(lambda surface: signed_distance(surface, lattice), local):
        total += distance
    mean = ndimage.gaussian_filter(total / len(local), 0.8, mode="nearest")
    inside = np.clip(np.median(volumes) / step**3 / mean.size, 0, 1)  # as a share of the nodes
    return mean - np.quantile(mean, inside), lattice


def _inside(first: Field, second: Field) -> bool:
    held = first[1].nodes()[first[0].ravel() < 0]
    return bool((second[1].sample(second[0], held) < 0).sum() > _NESTED * len(held))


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
    shapes = {name: shapes_of(subjects, name) for name in starts}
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
    closed = {n: solids for n, solids in closed.items() if 2 * len(solids) > len(shapes[n])}
    edges = {name: edge_for(solids, widths[name]) for name, solids in closed.items()}
    if closed:
        frame = geometry.principal_frame(s for surfaces in closed.values() for s in surfaces)
        template |= mean_surfaces(closed, edges, frame, workers)
    rest = [name for name, start in starts.items() if start == "mean" and name not in template]
    for name, shape in _most_central(subjects, rest, reference, workers).items():
        template[name] = _thinned(shape, widths[name], seed)
    round_ones = [name for name, start in starts.items() if start == "ellipsoid"]
    edges |= {name: edge_for(shapes[name], widths[name]) for name in round_ones}
    template |= _shrunk_apart({n: _ellipsoid(shapes[n], edges[n]) for n in round_ones}, template)
    return {name: template[name] for name in starts}, {n: edges[n] for n in edges if n not in rest}


def _pointwise_mean(shapes: Sequence[Shape]) -> Shape:
    return shapes[0].with_points(np.mean([shape.points for shape in shapes], axis=0))


def _correspond(shapes: Sequence[Shape], width: float) -> bool:
    """One mesh or one curve for all, whose mean keeps its size. Streamlines never correspond."""
    first = shapes[0]
    if isinstance(first, Bundle) and len(first.weights) > 1:
        return False
    if any(shape.points.shape != first.points.shape for shape in shapes):
        return False
    if not all(np.array_equal(shape.cells, first.cells) for shape in shapes):
        return False
    if len(first.points) > _MOST_POINTS or geometry.cell_size(first) > 2 * width:
        return False
    usual = np.mean([geometry.radius(shape) for shape in shapes])
    return bool(geometry.radius(_pointwise_mean(shapes)) > 0.95 * usual)


def edge_for(surfaces: Sequence[Shape], width: float) -> float:
    area = np.median([geometry.cell_masses(surface).sum() for surface in surfaces])
    counts = np.array([_MOST_POINTS, _FEWEST_POINTS])
    finest, coarsest = np.sqrt(_POINTS_PER_SQUARED_EDGE * area / counts)
    return float(np.clip(_EDGE * width, finest, coarsest))


def _most_central(
    subjects: Sequence[Complex], names: Sequence[str], reference: Reference, workers: Workers
) -> Complex:
    """Each bundle from its most central subject; surfaces from one, so that they fit together."""

    def misfits(shapes: Complex) -> dict[str, float]:
        present = {name: shapes[name] for name in names if name in shapes}
        clouds = reference.clouds_of(present)
        found = {name: reference.misfit(name, cloud) for name, cloud in clouds.items()}
        surfaces = [name for name in present if isinstance(present[name], Surface)]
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
        return int(_POINTS_PER_SQUARED_EDGE * area / edge_for(shapes, width) ** 2)
    if isinstance(usual, Surface):
        return min(len(usual.points), _MOST_POINTS)
    return len(_thinned(usual, width, 0).points)
