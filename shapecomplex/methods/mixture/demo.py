"""A made-up corpus callosum, as voxels of tensors, with a lesion to plant in it."""

import numpy as np
from scipy.spatial.transform import Rotation

from shapecomplex.methods.mixture.mixture import Field
from shapecomplex.shapes.geometry import affine, apply, unit
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Grid, HybridPoints, hybrid_points

LESION, LESION_RADIUS = np.array([4.0, 12.0, 12.0]), 10.0  # it fades over the last 2 mm
_ARCH, _HALF_WIDTH, _REACH = np.array([32.0, 16.0]), 14.0, np.array([22.0, 50.0, 32.0])
_BUMPS, _BUMP_WIDTH = 40, 22.0
_MD = 0.8e-3  # mm²/s


def anatomy(points: Array) -> tuple[Array, Array, Array]:
    """Whether each point is inside, its fibre axis, and its FA."""
    x, y, z = points.T
    z = z - 0.02 * x**2  # the fibres rise to both sides
    turn = np.arctan2(y / _ARCH[0], z / _ARCH[1])  # 0 at the top, positive in front
    normal = unit(np.column_stack([np.sin(turn), np.cos(turn)]) / _ARCH)
    on_arch = _ARCH * np.column_stack([np.sin(turn), np.cos(turn)])
    gap = ((np.column_stack([y, z]) - on_arch) * normal).sum(axis=1)
    depth = gap / (4.0 + 2.5 * np.exp(-((turn + 1.5) ** 2) / 0.3) + 0.3 * turn**2)
    inside = (np.abs(depth) < 1) & (np.abs(x) < _HALF_WIDTH) & (turn > -1.7) & (turn < 2.0)
    axes = np.column_stack([np.ones_like(x), 0.045 * x * np.sin(turn), 0.04 * x * np.cos(turn)])
    fa = 0.72 - 0.2 * depth**2 - 0.12 * (x / _HALF_WIDTH) ** 2 - 0.06 * np.cos(3 * turn + 1)
    return inside, unit(axes), fa


def callosum(
    random: np.random.Generator,
    voxel: float = 2.0,
    drop: float = 0.0,
    twist: float = 0.0,
    warp: float = 1.5,
    tilt: float = 8.0,
) -> HybridPoints:
    """One subject: deformed by about ``warp`` mm, turned by about ``tilt`` degrees, and scanned.

    FA is lower by ``drop`` in the lesion, and all fibres are turned by ``twist`` degrees.
    """
    field = Field(random.uniform(-_REACH, _REACH, (_BUMPS, 3)), _BUMP_WIDTH)
    weights = random.normal(0, warp / 2, (_BUMPS, 3))
    turn = Rotation.from_rotvec(random.normal(0, tilt / np.sqrt(3), 3), degrees=True).as_matrix()
    to_anatomy = affine(turn * np.exp(random.normal(0, tilt / 200)), random.normal(0, tilt / 4, 3))
    size = np.ceil(2 * (_REACH + tilt) / voxel).astype(int)
    grid = Grid(affine(voxel * np.eye(3), -voxel * (size - 1) / 2), tuple(size.tolist()))
    points = apply(grid.affine, np.indices(size).reshape(3, -1).T)
    posed = apply(to_anatomy, points)
    places = posed + field.displacements(posed, weights)
    inside, axes, fa = anatomy(places)
    points, posed, places, axes, fa = (array[inside] for array in (points, posed, places, axes, fa))
    axes = Rotation.from_rotvec([0, 0, twist], degrees=True).apply(axes)
    axes = unit(np.linalg.solve(field.jacobians(posed, weights) @ turn, axes[..., None])[..., 0])
    lesion = np.clip((LESION_RADIUS - np.linalg.norm(places - LESION, axis=1)) / 2, 0, 1)
    fa = fa - drop * lesion + random.normal(0, 0.01) + random.normal(0, 0.03, len(fa))
    fa = np.clip(fa, 0.05, 0.95)
    md = _MD * (1 + drop * lesion + random.normal(0, 0.04, len(fa)))
    axial = md * (1 + 2 * fa / np.sqrt(3 - 2 * fa**2))  # of a tensor that is round across
    return hybrid_points(
        points,
        unit(axes + random.normal(0, 0.06, axes.shape)) * random.choice([-1, 1], (len(fa), 1)),
        fa,
        {"md": md, "ad": axial, "rd": (3 * md - axial) / 2},
        grid,
    )


def demo_tensors(
    per_group: int = 10, seed: int = 0, voxel: float = 2.0, drop: float = 0.1, twist: float = 0.0
) -> Study:
    random, shapes, groups, ages = np.random.default_rng(seed), {}, {}, {}
    for index in range(2 * per_group):
        subject, ill = f"s{index + 1:02}", index >= per_group
        shapes[subject] = {"callosum": callosum(random, voxel, drop * ill, twist * ill)}
        groups[subject] = "patient" if ill else "control"
        ages[subject] = float(random.integers(55, 80))
    return Study(shapes, {"group": groups, "age": ages})
