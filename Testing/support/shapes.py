"""Small made-up shapes and studies."""

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import shapecomplex as sc


def ellipsoid(radii=(10, 7, 5), centre=(0, 0, 0), count=200):
    turn = np.arange(count) + 0.5
    z, angle = 1 - 2 * turn / count, turn * 2.399963
    ball = np.column_stack(
        [z, np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle)]
    )
    triangles = ConvexHull(ball).simplices
    inward = np.linalg.det(ball[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return sc.Surface(ball * radii + centre, triangles)


def arcs(seed=0, count=6, lift=0.0):
    random, t = np.random.default_rng(seed), np.linspace(0, 2.5, 20)
    arc = np.column_stack([20 * np.cos(t), (14 + lift) * np.sin(t), 3 * t**2])
    return sc.Bundle([arc + random.normal(0, 0.7, 3) for _ in range(count)])


def random_pose(random):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat(random.normal(size=4)).as_matrix()
    pose[:3, 3] = random.normal(0, 80, 3)
    return pose


def posed(pose, shapes):
    return {n: s.with_points(s.points @ pose[:3, :3].T + pose[:3, 3]) for n, s in shapes.items()}


def egg(radii, centre, count):
    """An ellipsoid that no rotation maps onto itself."""
    shape = ellipsoid(radii, count=count)
    x, y, z = shape.points.T
    bent = np.column_stack([x, y * (1 + 0.03 * x) + 0.02 * x**2, z + 0.04 * x * y + 0.03 * y**2])
    return shape.with_points(bent + centre)


def two_nuclei(subjects=5, seed=0):
    """Each subject has its own mesh."""
    random = np.random.default_rng(seed)
    return {
        f"s{i}": {
            "big": egg(np.array([10, 7, 5]) * random.uniform(0.9, 1.1, 3), (0, 0, 0), 300 + 7 * i),
            "small": ellipsoid(random.uniform(4, 5, 3), random.normal((6, 15, 5), 0.4), 150 + i),
        }
        for i in range(subjects)
    }
