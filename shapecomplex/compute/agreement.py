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


def _deformation(kernel: str, kernels: Backend, count: int) -> Numbers:
    control_points, momenta = _normal(0, 2, count, 3)
    points, gradient = _normal(1, 2, count + 1, 3)
    path = kernels.shoot(control_points, momenta / count**0.5, 2, kernel)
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


def _streamlines(kernels: Backend, count: int) -> Numbers:
    def bundle(size: int) -> object:
        offsets = np.append(0, np.cumsum(2 + np.arange(size) % 3))
        points = 0.6 * _normal(10, offsets[-1], 3)
        ends = np.hstack([points[offsets[:-1]], points[offsets[1:] - 1]])
        ends[::3] += 5  # so that some pairs are skipped
        return kernels.streamlines(points, offsets, ends)

    first, second, weights = bundle(count), bundle(count + 1), np.exp(_normal(11, count + 1))
    return [
        kernels.streamline_sums(first, second, weights),
        *kernels.streamline_gradients(first, second, weights),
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
    "a Gaussian deformation": partial(_deformation, "gaussian"),
    "a Cauchy deformation": partial(_deformation, "cauchy"),
    "currents": partial(_products, False),
    "varifolds": partial(_products, True),
    "currents on a grid": partial(_grid, False),
    "varifolds on a grid": partial(_grid, True),
    "weighted currents": _streamlines,
    "a mixture": _mixture,
}
