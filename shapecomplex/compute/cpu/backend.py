"""Lays arrays out for the Numba kernels, and calls them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.backend import (
    KERNELS,
    TABLEAUS,
    Array,
    ComponentArrays,
    Diracs,
    LinearModel,
    PosteriorSums,
)
from shapecomplex.compute.cpu import dense, geodesic, grid, mixture, pointwise, poses, search
from shapecomplex.compute.cpu import streamlines as line_kernels
from shapecomplex.compute.cpu.geodesic import SteppedPath
from shapecomplex.compute.cpu.lanes import LANES
from shapecomplex.compute.cpu.streamlines import Packed, gradients, self_gradients, to_points
from shapecomplex.compute.cpu.vectors import pack, unpack


class Path(NamedTuple):
    states: Array
    size: int
    kernel: int
    tableau: Array


class Shot(NamedTuple):
    path: Path | SteppedPath
    rates: Array  # at time 0
    origin: Array
    width: float


class Trail(NamedTuple):
    series: Array  # the points at each state of the path, with neighbours side by side
    order: Array  # the point in each column


class Spread(NamedTuple):
    nodes: Array
    corner: Array  # the first node, in steps from the origin
    squared_sum: float
    varifold: bool


class Listed(NamedTuple):
    diracs: Diracs
    norm: float
    varifold: bool


class Mesh(NamedTuple):
    cells: Array
    weights: Array


class CpuBackend:
    def load(self, on_step: Callable[[int, int], None] = lambda done, total: None) -> None:
        points, mesh = np.eye(3), self.mesh(np.array([[0, 1, 2]]), np.ones(1), 3)
        rows, ends, ones = np.eye(3, 4) + 1, np.array([3]), np.ones(1)
        problem = poses.Problem(rows, ends, rows, ends, ones, ones, ones, 1.0)
        shot = partial(self.shoot, points, points, 1, "gaussian")
        target = partial(self.spread, Diracs(points, points), True)
        steps: list[Callable[[], object]] = [
            lambda: self.energy(shot()),
            lambda: self.flow(shot(), points),
            lambda: self.pull_back(shot(), self.flow(shot(), points)[1], points),
            lambda: (self.diracs(points, *mesh), target()),
            lambda: self.mesh_distance(points, mesh, points[0], 1.0, target()),
            lambda: self.nearest(points, points, mesh.cells),
            lambda: self.crossing(points, mesh.cells),
            lambda: (poses.overlap(rows, rows, 1.0), poses.misfit(problem, rows)),
            lambda: poses.descend(problem, np.zeros((1, 3, 3)), np.ones(5), 0.0, 1.0),
        ]
        for done, step in enumerate(steps):
            on_step(done, len(steps))
            step()
        on_step(len(steps), len(steps))

    def resident(self, points: Array) -> Array:
        return points

    def shoot(
        self,
        control_points: Array,
        momenta: Array,
        steps: int,
        kernel: str,
        scheme: str = "heun",
        width: float = 1.0,
    ) -> Shot:
        size, kind, width = len(control_points), KERNELS.index(kernel), float(width)
        tableau = np.array(TABLEAUS.get(scheme, TABLEAUS["heun"])) / steps
        ours = int(steps) * (scheme in TABLEAUS)
        states, rates, origin = geodesic.shoot(
            _plain(control_points), _plain(momenta), width, ours, tableau, kind
        )
        if ours:
            return Shot(Path(states, size, kind, tableau), rates, origin, width)
        return Shot(SteppedPath(states[0], size, kind, steps, scheme), rates, origin, width)

    def end(self, shot: Shot) -> tuple[Array, Array]:
        last = shot.width * unpack(shot.path.states[-1], shot.path.size)
        return last[:, :3] + shot.origin, last[:, 3:]

    def energy(self, shot: Shot) -> tuple[float, Array, Array]:
        return geodesic.energy(shot.path.states[0], shot.rates, shot.path.size, shot.width)

    def flow(self, shot: Shot, points: Array) -> tuple[Array, Trail]:
        path, _, origin, width = shot
        if isinstance(path, Path):
            moved, *trail = geodesic.carry(_plain(points), origin, width, *path)
            return moved, Trail(*trail)
        series, order = geodesic.first_of_trail(_plain(points), origin, width, path.length)
        path.flow(series)
        return geodesic.displaced(_plain(points), series, order, width), Trail(series, order)

    def pull_back(self, shot: Shot, trail: Trail, gradient: Array) -> tuple[Array, Array, Array]:
        if isinstance(path := shot.path, Path):
            return geodesic.carry_adjoint(_plain(gradient), *trail, *path)
        by_points, scale = geodesic.in_columns(_plain(gradient), trail.order)
        by_first = path.pull_back(trail.series, by_points)
        return geodesic.from_columns(by_points, trail.order, by_first, path.size, scale)

    def diracs(self, points: Array, cells: Array, weights: Array) -> Diracs:
        return Diracs(*dense.diracs(_plain(points), *self.mesh(cells, weights, len(points))))

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        u, v = first.vectors, second.vectors
        if varifold:
            root = _root_length(u)
            u, v = u / root, v / _root_length(v)
        out = dense.products(pack(first.centres, u), len(u), pack(second.centres, v), varifold)
        values, by_u = out[6], out[3:6].T
        if varifold:  # through u = n / √|n|, where u·by_u is twice the value
            by_u = by_u / root - u * (values[:, None] / root**3)
        return values, Diracs(out[:3].T, by_u)

    def spread(self, target: Diracs, varifold: bool) -> Spread:
        nodes, corner, squared_sum = grid.spread(*map(_plain, target), bool(varifold))
        return Spread(nodes, corner, squared_sum, bool(varifold))

    def grid_distance(self, source: Diracs, spread: Spread) -> tuple[float, Diracs]:
        value, *gradient = grid.distance(*map(_plain, source), *spread)
        return value, Diracs(*gradient)

    def listed(self, target: Diracs, varifold: bool) -> Listed:
        return Listed(target, self.products(target, target, varifold)[0].sum(), varifold)

    def mesh(self, cells: Array, weights: Array, count: int) -> Mesh:
        return Mesh(_plain(cells, np.int32), _plain(weights))

    def mesh_distance(
        self, points: Array, mesh: Mesh, origin: Array, width: float, target: Spread | Listed
    ) -> tuple[float, Array] | None:
        if isinstance(target, Spread):
            found = grid.mesh_distance(_plain(points), *mesh, origin, float(width), *target)
            return None if found[0] < 0 else found
        points, unit = _plain((points - origin) / width), width ** (2 * (mesh.cells.shape[1] - 1))
        source = Diracs(*dense.diracs(points, *mesh))
        inner, by_inner = self.products(source, source, target.varifold)
        cross, by_cross = self.products(source, target.diracs, target.varifold)
        gradient = (_plain(2 * (a - b)) for a, b in zip(by_inner, by_cross, strict=True))
        value = max(float(inner.sum() - 2 * cross.sum() + target.norm), 0.0)
        return value * unit, dense.diracs_adjoint(points, *mesh, *gradient) * (unit / width)

    def landmarks(self, points: Array, weights: Array) -> tuple[Array, Array | float]:
        return points, 1.0 if (weights == 1).all() else weights[:, None]

    def landmark_distance(self, points: Array, target: Any) -> tuple[float, Array]:
        gaps = points - target[0]
        pulls = gaps * (2 * target[1])
        return float(np.vdot(gaps, pulls)) / 2, pulls

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Packed:
        counts = np.diff(offsets).astype(np.int64) - 1
        padded = counts + -counts % LANES
        firsts = np.cumsum(padded) - padded
        segments = np.zeros((6, padded.sum()), np.float32)
        line_kernels.lay_out(_plain(points), _plain(offsets, np.int64), firsts, segments)
        return Packed(segments, firsts, counts, pack(ends))

    def streamline_squares(self, streamlines: Packed) -> Array:
        return line_kernels.squared_norms(streamlines)

    def streamline_row(self, streamlines: Packed, index: int) -> Array:
        return line_kernels.row(streamlines, index)

    def streamline_sums(
        self, first: Packed, second: Packed, weights: Array, drawn: int = 0
    ) -> Array:
        return _sums(first, second, weights, False, drawn)

    def bundle(self, streamlines: Packed, weights: Array) -> tuple[Packed, Array]:
        return streamlines, weights

    def bundle_distance(
        self, points: Array, source: Any, origin: Array, widths: Array, target: Any
    ) -> tuple[float, Array]:
        if not np.abs(points).max() < 1e15 * widths[0]:  # the kernel would skip them all
            return np.nan, np.full(points.shape, np.nan)
        (like, weights), points, at_ends = source, points - origin, widths[1:, None]
        offsets = np.append(0, np.cumsum(like.counts + 1))
        tips = np.column_stack([offsets[:-1], offsets[1:] - 1])
        moved = self.streamlines(
            points / widths[0], offsets, (points[tips] / at_ends).reshape(-1, 6)
        )
        scale = max(weights.max(), target[1].max())  # keeps float32 in range, whatever the weights
        inner = self_gradients(moved, weights / scale)
        cross = gradients(moved, target[0], target[1] / scale)
        gradient = to_points(inner[1] - cross[1], offsets, moved.firsts) / widths[0]
        gradient[tips] += (inner[2] - cross[2]).reshape(-1, 2, 3) / at_ends
        unit = scale * widths[0] ** 2
        gradient *= np.repeat(2 * unit * weights, like.counts + 1)[:, None]
        return unit * float(weights @ (inner[0] - 2 * cross[0])), gradient

    def streamline_norm(self, streamlines: Packed, weights: Array) -> float:
        earlier = _sums(streamlines, streamlines, weights, True)
        return float(weights @ (2 * earlier + weights * self.streamline_squares(streamlines)))

    def streamline_likeness(self, streamlines: Packed, enough: float) -> Array:
        norms = np.sqrt(np.maximum(self.streamline_squares(streamlines), 0.0))
        return line_kernels.likeness(streamlines, norms, enough)

    def nearest(self, queries: Array, points: Array, cells: Array) -> Array:
        return search.nearest(_plain(queries), _plain(points), _plain(cells, np.int32))

    def crossing(self, points: Array, triangles: Array) -> Array:
        mesh, pairs = (_plain(points), _plain(triangles, np.int32)), np.empty((256, 2), np.intp)
        if (count := search.crossing(*mesh, pairs)) > len(pairs):
            search.crossing(*mesh, pairs := np.empty((count, 2), np.intp))
        return pairs[:count]

    def posterior_sums(
        self, voxels: Array, components: ComponentArrays, tolerance: float
    ) -> PosteriorSums:
        centres, axes, values, log_peaks, dof, kappas, precision = components
        count, bits = len(centres), 1 / np.log(2)
        columns = values, bits * log_peaks, 1 / dof, (dof + 3) / 2, bits * kappas
        rows = pack(centres, axes, np.column_stack(columns))
        rows[:, count:] = rows[:, count - 1 : count]
        rows[mixture.PEAK, count:] = mixture.NEVER
        found, log_likelihood, pairs = mixture.posterior_sums(
            _plain(voxels.T, np.float32), _in_blocks(rows), bits * precision, float(tolerance)
        )
        sums = found.transpose(1, 0, 2).reshape(mixture.SUMS, -1)[:, :count]
        scatters = sums[[9, 10, 11, 10, 12, 13, 11, 13, 14]].T.reshape(-1, 3, 3)
        return PosteriorSums(
            sums[0],
            sums[1],
            sums[2:5].T,
            sums[5],
            sums[6],
            sums[7],
            sums[8] / bits,
            scatters,
            log_likelihood / bits,
            pairs,
        )

    def vector_fields(self, fields: Array) -> tuple[Array, int]:
        rows = pack(fields.transpose(1, 0, 2).reshape(fields.shape[1], -1))
        return _in_blocks(rows), fields.shape[1]

    def hotelling(
        self, fields: tuple[Array, int], orders: Array, model: LinearModel, shrinkage: float
    ) -> Array:
        data, points = fields
        rows = (_plain(part, np.float32) for part in model)
        kernel = pointwise.squared_t if data.shape[1] == orders.shape[1] else pointwise.hotelling
        return kernel(data, _plain(orders, np.int64), *rows, shrinkage)[..., :points]

    def tfce(self, heights: Array, neighbours: Any, extents: Array, power: float) -> Array:
        # Positive floats sort as their bits do, and NumPy's sort is far quicker than its argsort.
        keys = _plain(heights, np.float32).view(np.int32).astype(np.int64) << 32
        keys |= np.arange(heights.shape[1])
        keys.sort(axis=1)
        links = _plain(neighbours.indptr, np.int32), _plain(neighbours.indices, np.int32)
        return pointwise.tfce(_plain(heights, np.float32), keys, *links, _plain(extents), power)


def _sums(first: Packed, second: Packed, weights: Array, earlier: bool, drawn: int = 0) -> Array:
    scale = np.abs(weights).max(initial=0.0) or 1.0  # keeps float32 in range, whatever the weights
    return scale * line_kernels.sums(first, second, _plain(weights / scale), earlier, drawn)


def _in_blocks(rows: Array) -> Array:
    room = np.empty(rows.size + LANES, np.float32)
    skipped = -(room.ctypes.data // 4) % LANES  # as in vectors.aligned
    blocks = room[skipped : skipped + rows.size].reshape(-1, len(rows), LANES)
    blocks[:] = rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2)
    return blocks


def _plain(array: Array, dtype: type = np.float64) -> Array:
    """A contiguous, writable array, since Numba would compile again for any other layout."""
    plain: Array = np.ascontiguousarray(array, dtype)
    return plain if plain.flags.writeable else plain.copy()


def _root_length(vectors: Array) -> Array:
    """√|n|, or 1 for a cell of no size, which then contributes nothing."""
    root = np.einsum("ij,ij->i", vectors, vectors) ** 0.25
    return np.where(root > 1e-30, root, 1.0)[:, None]


CPU = CpuBackend()
