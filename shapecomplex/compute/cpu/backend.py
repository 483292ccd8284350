"""Lays arrays out for the Numba kernels, and calls them."""

from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.backend import (
    NODES_PER_WIDTH,
    REACH,
    Array,
    ComponentArrays,
    Diracs,
    LinearModel,
    PosteriorSums,
    StreamlineGradients,
)
from shapecomplex.compute.cpu import dense, geodesic, grid, mixture, pointwise
from shapecomplex.compute.cpu import streamlines as line_kernels
from shapecomplex.compute.cpu.geodesic import SteppedPath
from shapecomplex.compute.cpu.lanes import LANES
from shapecomplex.compute.cpu.streamlines import Packed, gradients, self_gradients, to_points
from shapecomplex.compute.cpu.vectors import pack, unpack


class Path(NamedTuple):
    states: Array
    size: int
    cauchy: bool


AnyPath = Path | SteppedPath


class Trail(NamedTuple):
    series: Array  # the points at each state of the path, with neighbours side by side
    order: Array  # the point in each column
    places: Array  # and the column of each point


class Spread(NamedTuple):
    nodes: Array  # (nx, ny, pairs, nz, 2)
    corner: Array  # the first node, in steps from the origin
    varifold: bool
    squared_sum: float


class CpuBackend:
    def load(self) -> None:
        points, mesh = np.eye(3), (np.array([[0, 1, 2]]), np.ones(1))
        path = self.shoot(points, points, 1, "gaussian")
        self.pull_back(path, self.flow(path, points)[1], points)
        cells = self.diracs(points, *mesh)
        self.products(cells, cells, True)
        self.diracs_adjoint(points, *mesh, self.grid_distance(cells, self.spread(cells, True))[1])
        self.nearest(points, points, mesh[0], np.zeros((3, 1)))

    def shoot(
        self, control_points: Array, momenta: Array, steps: int, kernel: str, scheme: str = "heun"
    ) -> AnyPath:
        first, size, cauchy = pack(control_points, momenta), len(control_points), kernel == "cauchy"
        if scheme != "heun":
            return SteppedPath(first, size, cauchy, steps, scheme)
        path = Path(_series(first, 2 * steps + 1), size, cauchy)
        geodesic.shoot(*path)
        return path

    def end(self, path: AnyPath) -> tuple[Array, Array]:
        return _halves(path.states[-1], path.size)

    def energy(self, path: AnyPath) -> tuple[float, Array, Array]:
        # The rates are Hamilton's equations, so they are the energy's own gradient.
        velocity, force = _halves(geodesic.rates(path.states[0], path.size, path.cauchy), path.size)
        momenta = unpack(path.states[0, 3:], path.size)
        return float(np.vdot(momenta, velocity)), -2 * force, 2 * velocity

    def flow(self, path: AnyPath, points: Array) -> tuple[Array, Trail]:
        rows = _plain(points.T, np.float32)
        order = geodesic.neighbourly_order(rows)
        first = pack(rows.take(order, axis=1).T)
        if isinstance(path, SteppedPath):
            series = path.flow(first)
        else:
            series = _series(first, len(path.states))
            geodesic.flow(series, *path)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        # Only the displacement takes on float32's rounding, so that no momenta means no change.
        moves = (series[-1] - series[0]).take(places, axis=1)
        return points + unpack(moves, len(points)), Trail(series, order, places)

    def pull_back(self, path: AnyPath, trail: Trail, gradient: Array) -> tuple[Array, Array, Array]:
        scale = np.abs(gradient).max() or 1.0  # keeps float32 in range, whatever the units
        by_points = pack(gradient.take(trail.order, axis=0) / scale)
        if isinstance(path, SteppedPath):
            by_first = path.pull_back(trail.series, by_points)
        else:
            by_path = np.zeros_like(path.states)
            geodesic.flow_adjoint(by_points, by_path, trail.series, *path)
            geodesic.shoot_adjoint(path.states, by_path, *path[1:])
            by_first = by_path[0]
        by_control_points, by_momenta = _halves(by_first, path.size)
        return (
            scale * unpack(by_points.take(trail.places, axis=1), len(gradient)),
            scale * by_control_points,
            scale * by_momenta,
        )

    def diracs(self, points: Array, cells: Array, weights: Array) -> Diracs:
        return Diracs(*dense.diracs(*_mesh(points, cells, weights)))

    def diracs_adjoint(
        self, points: Array, cells: Array, weights: Array, gradient: Diracs
    ) -> Array:
        return dense.diracs_adjoint(*_mesh(points, cells, weights), *map(_plain, gradient))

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
        nodes, corner, positions = _empty_grid(target.centres, varifold)
        grid.spread(_rows(nodes), positions, _plain(target.vectors), varifold)
        return Spread(nodes, corner, varifold, grid.squared_sum(_rows(nodes)))

    def grid_distance(self, source: Diracs, spread: Spread) -> tuple[float, Diracs]:
        # The difference is formed around the source alone; the rest of the target adds its norm.
        nodes, corner, positions = _empty_grid(source.centres, spread.varifold)
        low = np.maximum(corner, spread.corner)
        high = np.maximum(
            low, np.minimum(corner + _size(nodes), spread.corner + _size(spread.nodes))
        )
        shared = spread.nodes[_box(low - spread.corner, high - spread.corner)]
        np.negative(shared, out=nodes[_box(low - corner, high - corner)])
        rows, vectors = _rows(nodes), _plain(source.vectors)
        outside = max(spread.squared_sum - grid.squared_sum(rows), 0.0)
        grid.spread(rows, positions, vectors, spread.varifold)
        by_positions, by_vectors = grid.gather(rows, positions, vectors, spread.varifold)
        scale = np.pi**-1.5
        gradient = Diracs(2 * scale * NODES_PER_WIDTH * by_positions, 2 * scale * by_vectors)
        return scale * (grid.squared_sum(rows) + outside), gradient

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

    def streamline_sums(self, first: Packed, second: Packed, weights: Array) -> Array:
        return _sums(first, second, weights, False)

    def streamline_gradients(
        self, first: Packed, second: Packed, weights: Array
    ) -> StreamlineGradients:
        scale = np.abs(weights).max()  # keeps float32 in range, whatever the weights
        values, by_segments, by_ends = (
            self_gradients(first, weights / scale)
            if first is second
            else gradients(first, second, weights / scale)
        )
        offsets = np.append(0, np.cumsum(first.counts + 1))
        by_points = to_points(by_segments, offsets, first.firsts)
        return StreamlineGradients(scale * values, scale * by_points, scale * by_ends)

    def streamline_norm(self, streamlines: Packed, weights: Array) -> float:
        earlier = _sums(streamlines, streamlines, weights, True)
        return float(weights @ (2 * earlier + weights * self.streamline_squares(streamlines)))

    def streamline_likeness(self, streamlines: Packed, enough: float) -> Array:
        norms = np.sqrt(np.maximum(self.streamline_squares(streamlines), 0.0))
        return line_kernels.likeness(streamlines, norms, enough)

    def nearest(self, queries: Array, points: Array, cells: Array, candidates: Array) -> Array:
        indices = _plain(cells, np.int32), _plain(candidates, np.int64)
        return dense.nearest(_plain(queries), _plain(points), *indices)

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


def _sums(first: Packed, second: Packed, weights: Array, earlier: bool) -> Array:
    scale = np.abs(weights).max(initial=0.0) or 1.0  # keeps float32 in range, whatever the weights
    return scale * line_kernels.sums(first, second, _plain(weights / scale), earlier)


def _in_blocks(rows: Array) -> Array:
    return _plain(rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2), np.float32)


def _series(first: Array, length: int) -> Array:
    series = np.empty((length, *first.shape), np.float32)
    series[0] = first
    return series


def _halves(state: Array, count: int) -> tuple[Array, Array]:
    return unpack(state[:3], count), unpack(state[3:], count)


def _plain(array: Array, dtype: type = np.float64) -> Array:
    """A contiguous, writable array, since Numba would compile again for any other layout."""
    plain: Array = np.ascontiguousarray(array, dtype)
    return plain if plain.flags.writeable else plain.copy()


def _mesh(points: Array, cells: Array, weights: Array) -> tuple[Array, Array, Array]:
    return _plain(points), _plain(cells, np.int32), _plain(weights)


def _root_length(vectors: Array) -> Array:
    """√|n|, or 1 for a cell of no size, which then contributes nothing."""
    root = np.einsum("ij,ij->i", vectors, vectors) ** 0.25
    return np.where(root > 1e-30, root, 1.0)[:, None]


def _empty_grid(centres: Array, varifold: bool) -> tuple[Array, Array, Array]:
    """Zeroed nodes around the centres, the first node, and the centres in steps from it."""
    # The origin lies midway between nodes, so that a flat shape feels no pull out of its plane.
    steps = np.ascontiguousarray(centres.T) * NODES_PER_WIDTH + 0.5
    corner = np.floor(steps.min(axis=1)).astype(int) - REACH
    nx, ny, nz = np.floor(steps.max(axis=1)).astype(int) + REACH + 2 - corner
    nz += -nz % (LANES // 2)
    nodes = np.zeros((nx, ny, 3 if varifold else 2, nz, 2), np.float32)
    return nodes, corner, _plain((steps - corner[:, None]).T)


def _rows(nodes: Array) -> Array:
    return nodes.reshape(*nodes.shape[:2], -1)


def _size(nodes: Array) -> Array:
    return np.take(nodes.shape, [0, 1, 3])


def _box(low: Array, high: Array) -> tuple[slice, ...]:
    x, y, z = map(slice, low, high)
    return x, y, slice(None), z


CPU = CpuBackend()
