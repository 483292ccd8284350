"""Currents in plain NumPy and float64."""

import numpy as np
from scipy.spatial.distance import cdist

import shapecomplex as sc


def diracs(shape):
    if isinstance(shape, sc.Current):
        return shape.points, shape.vectors
    if isinstance(shape, sc.Surface):
        a, b, c = shape.points[shape.triangles].transpose(1, 0, 2)
        return (a + b + c) / 3, np.cross(b - a, c - a) / 2
    lines = list(zip(shape.streamlines, shape.weights, strict=True))
    return (
        np.concatenate([(line[1:] + line[:-1]) / 2 for line, _ in lines]),
        np.concatenate([weight * np.diff(line, axis=0) for line, weight in lines]),
    )


def mean_current(shapes):
    points, vectors = map(np.concatenate, zip(*map(diracs, shapes), strict=True))
    kind = "normal" if isinstance(shapes[0], sc.Surface) else "tangent"
    return sc.Current(points, vectors / len(shapes), kind)


def field(shape, places, width):
    points, vectors = diracs(shape)
    parts = np.array_split(places, len(places) * len(points) // 4_000_000 + 1)
    return np.concatenate(
        [np.exp(-cdist(p, points, "sqeuclidean") / width**2) @ vectors for p in parts]
    )


def product(first, second, width):
    points, vectors = diracs(first)
    return np.vdot(field(second, points, width), vectors)


def relative_error(found, truth, width):
    norm = product(truth, truth, width)
    return np.sqrt(
        max(product(found, found, width) - 2 * product(found, truth, width) + norm, 0) / norm
    )
