"""Small problems on which a back end must give the CPU's numbers before it is trusted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from shapecomplex.compute.backend import Array, Backend, ComponentArrays, Diracs

TOLERANCE = 1e-4  # of an array's largest entry; float32's rounding stays well below it

Numbers = list[Array | float]


def disagreement(candidate: Backend, reference: Backend, count: int) -> str | None:
    """The first of PROBLEMS on which they differ, with about ``count`` items on either side."""
    for name, problem in PROBLEMS.items():
        if not error(problem(candidate, count), problem(reference, count)) <= TOLERANCE:
            return name
    return None


def error(found: Numbers, expected: Numbers) -> float:
    """The largest, relative to each array's size. It is NaN if any number is."""
    errors = [
        np.abs(a - b).max(initial=0) / (np.abs(b).max(initial=0) or 1.0)
        if np.shape(a) == np.shape(b)
        else np.inf
        for a, b in zip(found, expected, strict=True)
    ]
    return float(np.max(errors))


def _normal(seed: int, *shape: int) -> Array:
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def _deformation(kernel: str, scheme: str, steps: int, kernels: Backend, count: int) -> Numbers:
    control_points, momenta = _normal(0, 2, count, 3)
    points, gradient = _normal(1, 2, count + 1, 3)
    path = kernels.shoot(control_points, momenta / count**0.5, steps, kernel, scheme, 1.2)
    moved, trail = kernels.flow(path, points)
    gradients = kernels.pull_back(path, trail, gradient)
    return [*kernels.end(path), *kernels.energy(path), moved - points, *gradients]


def _diracs(seed: int, count: int) -> Diracs:
    centres, vectors = _normal(seed, 2, count, 3)
    return Diracs(0.6 * centres, vectors)


def _products(varifold: bool, kernels: Backend, count: int) -> Numbers:
    values, gradient = kernels.products(_diracs(6, count), _diracs(7, 2 * count + 1), varifold)
    return [values, *gradient]


def _grid(varifold: bool, kernels: Backend, count: int) -> Numbers:
    target = kernels.spread(_diracs(8, count + 1), varifold)
    value, gradient = kernels.grid_distance(_diracs(9, count), target)
    return [value, *gradient]


def _mesh(corners: int, kernels: Backend, count: int) -> Numbers:
    """Triangles go through the dense sum as varifolds, and segments through a grid as currents."""
    cells = (np.arange(count)[:, None] + np.arange(corners)) % count
    mesh = kernels.mesh(cells, np.exp(0.3 * _normal(2, count)), count + 1)
    target = (kernels.listed if corners == 3 else kernels.spread)(_diracs(3, count), corners == 3)
    points = kernels.resident(_normal(4, count + 1, 3) + 5)
    found = kernels.mesh_distance(points, mesh, np.full(3, 5.0), 2.0, target)
    return [found[0], np.asarray(found[1])] if found else []


def _landmarks(kernels: Backend, count: int) -> Numbers:
    ours, theirs = _normal(5, 2, count, 3)
    points, rows = kernels.resident(ours), np.r_[1, 3:count]
    target = kernels.landmarks(theirs[rows], np.exp(theirs[rows, 0]))
    value, gradient = kernels.landmark_distance(points[rows], target)
    whole = 0.0 * points
    whole[rows] = 3.0 * gradient
    return [value, np.asarray(whole)]


def _streamlines(kernels: Backend, count: int) -> Numbers:
    def bundle(size: int) -> object:
        offsets = np.append(0, np.cumsum(2 + np.arange(size) % 3))
        points = 0.6 * _normal(10, offsets[-1], 3)
        ends = np.hstack([points[offsets[:-1]], points[offsets[1:] - 1]])
        ends[::3] += 5  # so that some pairs are skipped
        return kernels.streamlines(points, offsets, ends)

    first, second, weights = bundle(count), bundle(count + 1), np.exp(_normal(11, count + 1))
    source, target = kernels.bundle(first, 3 * weights[1:]), kernels.bundle(second, weights)
    points = _normal(14, 2 * count + (np.arange(count) % 3).sum(), 3)
    return [
        kernels.streamline_sums(first, second, weights),
        *kernels.bundle_distance(points, source, np.full(3, 0.1), np.array([1.5, 2, 3]), target),
        kernels.streamline_norm(second, weights),
    ]


def _mixture(kernels: Backend, count: int) -> Numbers:
    voxels, rows = _normal(12, 2 * count + 1, 8), _normal(13, count, 10)
    for array in (voxels, rows):
        array[:, 3:6] /= np.linalg.norm(array[:, 3:6], axis=1, keepdims=True)
    values, peaks, dof, kappas = rows[:, 6:].T
    components = ComponentArrays(
        rows[:, :3], rows[:, 3:6], values, peaks, 3 + 5 * dof**2, 3 * kappas**2, 0.7
    )
    return list(kernels.posterior_sums(voxels, components, 0.0)[:-1])


PROBLEMS: dict[str, Callable[[Backend, int], Numbers]] = {
    "a Gaussian deformation": partial(_deformation, "gaussian", "heun", 2),
    "a Cauchy deformation": partial(_deformation, "cauchy", "ralston", 1),
    "a deformation of two widths": partial(_deformation, "two-width", "rk4", 1),
    "currents": partial(_products, False),
    "varifolds": partial(_products, True),
    "currents on a grid": partial(_grid, False),
    "varifolds on a grid": partial(_grid, True),
    "a surface": partial(_mesh, 3),
    "a curve": partial(_mesh, 2),
    "landmarks": _landmarks,
    "weighted currents": _streamlines,
    "a mixture": _mixture,
}
