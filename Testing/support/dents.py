"""Dents and cuts, planted in any closed surface."""

import numpy as np

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import point_masses


def anywhere(surface, random):
    """A point, drawn by area."""
    masses = point_masses(surface)
    return int(random.choice(len(masses), p=masses / masses.sum()))


def dented(surface, point, depth, width=8.0):
    """Pushed in along the normal there, by a Gaussian of that width. The far side stays."""
    points, normals = surface.points, topology.point_normals(topology.outward(surface))
    near = np.exp(-((points - points[point]) ** 2).sum(axis=1) / width**2)
    inward = -(near**16 @ normals)
    inward /= np.linalg.norm(inward)
    facing = np.clip(0.5 - 1.5 * normals @ inward, 0, 1)
    return surface.with_points(points + depth * (near * facing)[:, None] * inward)


def cut_off(surface, share, axis=1):
    """With that share of its points pressed into a plane."""
    points = surface.points.copy()
    points[:, axis] = np.maximum(points[:, axis], np.quantile(points[:, axis], share))
    return surface.with_points(points)
