"""Studies of two nuclei, one on each side, in which patients have a bump or a dent."""

import numpy as np

import shapecomplex as sc
from support.shapes import ellipsoid

RADII = np.array([8.0, 18.0, 7.0])
CENTRES = {"one": np.array([-26.0, -18, -14]), "other": np.array([26.0, -18, -14])}


def bump(points, towards):
    """From 1 at that side of an ellipsoid about the origin, to 0 around it."""
    return np.exp(-((points - RADII * towards) ** 2).sum(axis=1) / 6.0**2)


def planted(towards, heights, seed=0, count=16):
    """``towards`` and ``heights`` are by structure. Every second subject is a patient."""
    random, shapes = np.random.default_rng(seed), {}
    plain = ellipsoid(RADII, count=250)
    normals = plain.points / RADII**2
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    for index in range(count):
        own = {}
        for name, centre in CENTRES.items():
            rough = sum(
                random.normal(0, 0.25) * bump(plain.points, point / RADII)
                for point in plain.points[::10]
            )
            depth = rough + index % 2 * heights[name] * bump(plain.points, towards[name])
            own[name] = plain.with_points(plain.points + depth[:, None] * normals + centre)
        shapes[f"s{index:02d}"] = own
    groups = {subject: ("control", "patient")[i % 2] for i, subject in enumerate(shapes)}
    ages = dict(zip(shapes, (18 + 4 * random.exponential(size=count) ** 2).round(1), strict=True))
    return sc.Study(shapes, {"group": groups, "age": ages})


def fitted(study):
    return sc.fit_atlas(study, deformation_width=6, metric="landmark", iterations=12)
