"""Made-up right hippocampi, amygdalae and putamina, with a planted difference between groups.

Every subject is a random smooth deformation of one anatomy, in its own pose and with its own
mesh. Patients also have a dent in the outer side of the hippocampus.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

from shapecomplex.shapes.fields import Lattice, even_mesh
from shapecomplex.shapes.geometry import affine, apply, stacked, unstacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Complex

DENT_DEPTH = 2.5  # mm
DENT_WIDTH = 8.0  # mm
DENT_CENTRE = np.array([35.5, -25.0, -13.0])
DENT_DIRECTION = np.array([-1.0, 0.0, 0.0])

# Each structure is swept by an ellipsoid: rows of its centre (RAS, mm) and its three radii.
_SWEEPS = {
    "hippocampus": [
        (21, -12, -21, 6.5, 4.0, 3.8),
        (26, -15, -19, 8.0, 5.5, 5.0),
        (29, -25, -13, 6.0, 5.0, 4.2),
        (27, -34, -6, 5.0, 4.2, 3.8),
        (19, -39, 2, 3.0, 2.6, 2.6),
    ],
    "amygdala": [(21, 0, -15, 5.5, 4.5, 4.5), (25, 1, -19, 6.5, 5.5, 6.0)],
    "putamen": [
        (21, 12, 2, 4.0, 5.0, 6.5),
        (26, 4, 5, 4.8, 7.0, 10.0),
        (30, -6, 6, 3.8, 7.0, 8.5),
        (31, -16, 6, 2.4, 3.5, 4.5),
    ],
}
_MESHINGS = 5
_VARIATION = ((25.0, 0.8), (10.0, 0.35))  # the width and the spread of each random field, mm


def demo_study(
    per_group: int = 12, depth: float = DENT_DEPTH, edge: float = 1.4, seed: int = 0
) -> Study:
    random = np.random.default_rng(seed)
    shapes, groups, ages = {}, {}, {}
    for index in range(2 * per_group):
        subject, patient = f"s{index + 1:02d}", index >= per_group
        base = anatomy(edge * (1 + 0.03 * (index % _MESHINGS)))
        points = stacked(base)
        points = varied(points + patient * dent(points, depth), random)
        turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
        pose = affine(turn * random.normal(1, 0.025), random.normal(0, 8, 3))
        shapes[subject] = unstacked(base, apply(pose, points))
        groups[subject] = "patient" if patient else "control"
        ages[subject] = int(random.integers(55, 81))
    return Study(shapes, {"group": groups, "age": ages})


def demo_for_norms(count: int = 40, edge: float = 1.8) -> tuple[Study, Study]:
    """Controls who shrink with age; and a healthy person, a patient, and a broken segmentation."""
    random, base, shapes = np.random.default_rng(1), anatomy(edge), {}
    ids = [f"c{index + 1:02d}" for index in range(count)] + ["healthy", "dent", "cut"]
    ages = dict(zip(ids, [*np.linspace(50, 85, count).round(), 64, 71, 68], strict=True))
    for subject, age in ages.items():
        points = stacked(base)
        points = varied(points + (subject == "dent") * dent(points, 3.5), random)
        size = random.normal(1 - 0.002 * (age - 65), 0.02)
        turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
        shapes[subject] = unstacked(
            base, apply(affine(size * turn, random.normal(0, 8, 3)), points)
        )
    points = shapes["cut"]["hippocampus"].points.copy()
    points[:, 1] = np.maximum(points[:, 1], np.quantile(points[:, 1], 0.35))
    shapes["cut"]["hippocampus"] = base["hippocampus"].with_points(points)
    first, second = (
        Study({s: shapes[s] for s in own}, {"age": {s: ages[s] for s in own}})
        for own in (ids[:count], ids[count:])
    )
    return first, second


def dent(points: Array, depth: float = DENT_DEPTH) -> Array:
    """The planted displacement."""
    squared = ((points - DENT_CENTRE) ** 2).sum(axis=1, keepdims=True)
    return depth * np.exp(-squared / DENT_WIDTH**2) * DENT_DIRECTION


@cache
def anatomy(edge: float) -> Complex:
    """The true mean of the controls, meshed with edges of about this length."""
    shapes: Complex = {}
    for name in _SWEEPS:
        mesh = even_mesh(*_distance_map(name), edge)
        assert mesh is not None
        shapes[name] = mesh
    return shapes


@cache
def _distance_map(name: str) -> tuple[Array, Lattice]:
    rows = _SWEEPS[name]
    sweep = CubicSpline(np.linspace(0, 1, len(rows)), rows)(np.linspace(0, 1, 5 * len(rows)))
    centres, radii = sweep[:, :3], sweep[:, 3:]
    grid = Lattice.around((centres - radii).min(axis=0), (centres + radii).max(axis=0), 0.9, 3)
    scaled = (grid.nodes()[:, None] - centres) / radii
    distances = (np.linalg.norm(scaled, axis=2) - 1) * radii.mean(axis=1)
    union = 0.4 - logsumexp(-3 * distances, axis=1) / 3  # a smooth minimum
    return union.reshape(grid.size), grid


def varied(points: Array, random: np.random.Generator) -> Array:
    for width, spread in _VARIATION:
        nodes = Lattice.around(np.array([5, -55, -40]), np.array([50, 30, 30]), width, 0).nodes()
        kernel = np.exp(-cdist(points, nodes, "sqeuclidean") / width**2)
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
        points = points + kernel @ random.normal(0, spread, nodes.shape)
    return points
