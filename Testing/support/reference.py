"""The formulas in plain float64 NumPy, sharing no code with the product."""

import numpy as np
from scipy.spatial.distance import cdist
from vtkmodules.vtkCommonDataModel import vtkTriangle
from vtkmodules.vtkFiltersCore import vtkImplicitPolyDataDistance

from shapecomplex.shapes.polydata import to_polydata


def kernel(x, y, width, kind="gaussian"):
    squared = cdist(x, y, "sqeuclidean") / width**2
    # Beyond 600 it would underflow, which is slow.
    if kind == "two-width":
        return (3 * kernel(x, y, width) + kernel(x, y, width / 2)) / 4
    return np.exp(-np.minimum(squared, 600)) if kind == "gaussian" else 1 / (1 + squared)


def shoot(x, c, a, width, steps, kind="gaussian", scheme="heun"):
    def rates(x, c, a):
        k = kernel(c, c, width, kind)
        if kind == "two-width":
            slope = 3 / 4 * kernel(c, c, width) + kernel(c, c, width / 2)
        else:
            slope = k if kind == "gaussian" else k**2
        pull = slope * (a @ a.T)
        force = 2 / width**2 * (pull[..., None] * (c[:, None] - c[None])).sum(1)
        return kernel(x, c, width, kind) @ a, k @ a, force

    def f(y):
        return np.vstack(rates(*np.split(y, cuts)))

    y, h, cuts = np.vstack([x, c, a]), 1 / steps, [len(x), len(x) + len(c)]
    for _ in range(steps):
        k1 = f(y)
        if scheme == "heun":
            y = y + h / 2 * (k1 + f(y + h * k1))
        elif scheme == "ralston":
            k2 = f(y + h / 2 * k1)
            y = y + h / 9 * (2 * k1 + 3 * k2 + 4 * f(y + 3 / 4 * h * k2))
        else:
            k2 = f(y + h / 2 * k1)
            k3 = f(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3))
    return tuple(np.split(y, cuts))


def diracs(shape, points):
    corners = points[shape.cells]
    if corners.shape[1] == 2:
        vectors = corners[:, 1] - corners[:, 0]
    else:
        vectors = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    return corners.mean(1), vectors * shape.cell_weights[:, None]


def squared_distance(a, b, metric, width, points=None):
    points = a.points if points is None else points
    if metric == "landmark":
        return ((points - b.points) ** 2).sum()

    def product(first, second):
        (x, u), (y, v) = first, second
        dots = u @ v.T
        if metric == "varifold":
            dots = dots**2 / np.outer(np.linalg.norm(u, axis=1), np.linalg.norm(v, axis=1))
        return (kernel(x, y, width) * dots).sum()

    first, second = diracs(a, points), diracs(b, b.points)
    return product(first, first) - 2 * product(first, second) + product(second, second)


def streamline_products(first, second, widths):
    """The weighted-current product of each pair from two lists of streamlines, unweighted."""
    y = np.concatenate([(t[1:] + t[:-1]) / 2 for t in second])
    v = np.concatenate([np.diff(t, axis=0) for t in second])
    owner = np.repeat(np.arange(len(second)), [len(t) - 1 for t in second])
    rows = []
    for s in first:
        terms = kernel((s[1:] + s[:-1]) / 2, y, widths[0]) * (np.diff(s, axis=0) @ v.T)
        rows.append(np.bincount(owner, terms.sum(0)))
    products = np.array(rows)
    for side, width in zip((0, -1), widths[1:], strict=True):
        products *= kernel(
            *(np.array([s[side] for s in lines]) for lines in (first, second)), width
        )
    return products


def weighted_current_distance(a, b, widths, points=None):
    """d², and the squared norm of ``b``."""
    lines = np.split(a.points if points is None else points, a.offsets[1:-1]) + b.streamlines
    products = streamline_products(lines, lines, widths)
    signed, count = np.concatenate([a.weights, -b.weights]), len(a.weights)
    return signed @ products @ signed, b.weights @ products[count:, count:] @ b.weights


def slope(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def vtk_distances(points, surface):
    distance = vtkImplicitPolyDataDistance()
    distance.SetInput(to_polydata(surface))
    return np.abs([distance.EvaluateFunction(point) for point in points])


def vtk_mean_distance(a, b):
    return (vtk_distances(a.points, b).mean() + vtk_distances(b.points, a).mean()) / 2


def vtk_crossings(surfaces):
    """Pairs of triangles without a common point that VTK finds to cut each other."""
    from scipy.spatial import KDTree

    corners = np.concatenate([s.points[s.triangles] for s in surfaces])
    centres = corners.mean(1)
    reach = np.linalg.norm(corners - centres[:, None], axis=2).max()
    i, j = KDTree(centres).query_pairs(2 * reach, output_type="ndarray").T
    low, high = corners.min(1), corners.max(1)
    near = ((low[i] <= high[j]) & (low[j] <= high[i])).all(1)
    i, j = i[near], j[near]
    apart = ~(corners[i][:, :, None] == corners[j][:, None]).all(-1).any((1, 2))
    return {
        (a, b)
        for a, b in zip(i[apart], j[apart], strict=True)
        if vtkTriangle.TrianglesIntersect(*corners[a], *corners[b])
    }
