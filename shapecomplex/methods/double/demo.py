"""A made-up circuit: a folded cortex, a nucleus beneath it, and the bundle between them.

Every subject is a random smooth deformation of one anatomy, in its own pose. The cortex has
corresponding points. In patients the bundle meets the cortex farther forward, which is a change
of connectivity, and the nucleus is smaller, which is one of shape.
"""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import affine, apply, stacked, unstacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface

SLIDE = 12.0  # mm along the cortex
SHRINKAGE = 0.12  # of the nucleus's radii

_RADIUS, _FOLD_DEPTH, _FOLD_PERIOD = 52.0, 2.5, 24.0  # mm
_NUCLEUS_CENTRE, _NUCLEUS_RADII = np.array([0.0, 0.0, 8.0]), np.array([8.0, 14.0, 7.0])
_FAN, _FOOT = 4.5, 0.25  # the spread of the ends: in mm on the cortex, in radians on the nucleus
_SLIDE_SPREAD = 1.2  # mm, between subjects
_VARIATION = ((45.0, 1.3), (18.0, 0.45))  # the width and the spread of each random field, mm
_WAVES = 40


def demo_circuits(
    per_group: int = 8,
    slide: float = SLIDE,
    shrinkage: float = SHRINKAGE,
    seed: int = 0,
    **sizes: float,
) -> Study:
    """``sizes`` are those of ``circuit``."""
    random = np.random.default_rng(seed)
    shapes, groups, ages = {}, {}, {}
    for index in range(2 * per_group):
        subject, patient = f"s{index + 1:02d}", index >= per_group
        place = (patient - 0.5) * slide + random.normal(0, _SLIDE_SPREAD)
        base = circuit(place, random, 1 - patient * shrinkage, **sizes)
        turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
        pose = affine(turn, random.normal(0, 8, 3))
        shapes[subject] = unstacked(base, apply(pose, varied(stacked(base), random)))
        groups[subject] = "patient" if patient else "control"
        ages[subject] = int(random.integers(20, 60))
    return Study(shapes, {"group": groups, "age": ages})


def circuit(
    place: float,
    random: np.random.Generator,
    size: float = 1.0,
    vertices: float = 2500,
    streamlines: float = 600,
    extent: float = 42.0,
) -> Complex:
    """The bundle meets the cortex ``place`` mm in front of its top, which reaches ``extent`` mm.

    ``size`` scales the nucleus.
    """
    radii = size * _NUCLEUS_RADII
    ball = _on_sphere(_spiral(int(random.integers(380, 420)), np.pi))
    nucleus = Surface(ball * radii + _NUCLEUS_CENTRE, ConvexHull(ball).simplices)
    sheet = _spiral(int(vertices), extent / _RADIUS)
    return {
        "cortex": Surface(_on_cortex(sheet * _RADIUS), Delaunay(sheet).simplices),
        "nucleus": topology.outward(nucleus),
        "bundle": _bundle(place, radii, int(streamlines), random),
    }


def varied(points: Array, random: np.random.Generator, strength: float = 1.0) -> Array:
    """A smooth random displacement of all space, as a sum of waves."""
    for width, spread in _VARIATION:
        waves, phases = random.normal(0, 1 / width, (3, _WAVES)), random.uniform(0, 7, _WAVES)
        heights = random.normal(0, strength * spread * np.sqrt(2 / _WAVES), (_WAVES, 3))
        points = points + np.cos(points @ waves + phases) @ heights
    return points


def _spiral(count: int, reach: float) -> Array:
    """Even points on a sphere, up to an angle from its top, as angles to the right and front."""
    turn = np.arange(count) + 0.5
    down, around = np.arccos(1 - (1 - np.cos(reach)) * turn / count), turn * np.pi * (3 - 5**0.5)
    return down[:, None] * np.column_stack([np.cos(around), np.sin(around)])


def _on_sphere(angles: Array) -> Array:
    down = np.linalg.norm(angles, axis=1, keepdims=True)
    return np.hstack([angles * np.sinc(down / np.pi), np.cos(down)])


def _on_cortex(places: Array) -> Array:
    """From distances to the right and to the front of the top, in mm along the unfolded cortex."""
    ball = _on_sphere(places / _RADIUS)
    right, front = (_RADIUS * ball[:, :2]).T
    folds = np.cos(2 * np.pi * (front + 3 * np.sin(right / 12)) / _FOLD_PERIOD)
    return ball * (_RADIUS + _FOLD_DEPTH * folds)[:, None]


def _bundle(place: float, radii: Array, count: int, random: np.random.Generator) -> Bundle:
    """Bézier curves, which keep their neighbours from end to end."""
    spread = np.clip(random.normal(0, 1, (count, 2)), -2.5, 2.5)
    top = _on_cortex(_FAN * spread + (0, place))
    foot = _on_sphere(_FOOT * (0.8 * spread + random.normal(0, 0.5, (count, 2)))) * radii
    foot += _NUCLEUS_CENTRE
    stem = foot + (6, 0, 14) + random.normal(0, 0.6, (count, 3))
    t = np.linspace(0, 1, 25)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return Bundle(weights @ np.stack([top, 0.75 * top, stem, foot], axis=1))
