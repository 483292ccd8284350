"""Small made-up people for norms: three bodies that make a left or a right, and shrink with age."""

from functools import cache

import numpy as np
from scipy.spatial.distance import cdist

import shapecomplex as sc
from support.shapes import ellipsoid

QUICK = {"deformation_width": 8, "iterations": 12}
SITE = np.array([2.0, -6.8, 0])  # of the dent, on the egg
SHRINKING = 0.004  # of the size, in a year
_BODIES = {
    "egg": ((10, 7, 5), (0, 0, 0), 250),
    "ball": ((4, 4, 3), (4, 14, 0), 80),
    "bead": ((3, 3, 3), (-6, 5, 11), 60),
}


def person(seed, age=65, dent=0.0, size=1.0):
    random, shapes = np.random.default_rng(seed), {}
    nodes, pushes = random.uniform(-14, 14, (60, 3)), random.normal(0, 0.25, (60, 3))
    size *= np.exp(random.normal(-SHRINKING * (age - 65), 0.015))
    for name, (radii, centre, count) in _BODIES.items():
        body = ellipsoid(radii, count=count)
        points = body.points + centre
        near = np.exp(-((points - SITE) ** 2).sum(axis=1, keepdims=True) / 16)
        points = (
            points
            + dent * near * [0, 1, 0]
            + np.exp(-cdist(points, nodes, "sqeuclidean") / 49) @ pushes
        )
        shapes[name] = body.with_points(size * points)
    return shapes


def study_of(ages, first=0, prefix="id-k", **planted):
    ids = {f"{prefix}{first + index:03}": float(age) for index, age in enumerate(ages)}
    shapes = {s: person(first + i, age, **planted) for i, (s, age) in enumerate(ids.items())}
    return sc.Study(shapes, {"age": ids, "sex": {s: "FM"[i % 2] for i, s in enumerate(ids)}})


@cache
def controls():
    return study_of(np.linspace(50, 80, 24).round())


@cache
def atlas():
    return sc.fit_atlas(controls(), **QUICK)
