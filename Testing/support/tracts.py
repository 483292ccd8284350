"""The paper's rigid experiment, and what a fit of made-up tracts should find."""

import numpy as np
from scipy.spatial.transform import Rotation

import shapecomplex as sc
from shapecomplex.methods.mixture.demo import LESION, LESION_RADIUS, callosum
from shapecomplex.shapes.geometry import unit


def posed(voxels, turn, shift=0.0, scale=1.0):
    points = scale * turn.apply(voxels.points.copy()) + shift
    return sc.HybridPoints(points, turn.apply(voxels.axes.copy()), voxels.values)


def bent(study, height):
    """The patients' tract goes up and down along its length. Its fibres follow."""
    shapes, groups = {}, study.covariates["group"]
    for subject, own in study.items():
        voxels, up = own["callosum"], [0, 0, height * (groups[subject] == "patient")]
        y = voxels.points[:, 1] / 14
        points = voxels.points + np.outer(np.sin(y), up)
        axes = voxels.axes + np.outer(np.cos(y) / 14 * voxels.axes[:, 1], up)
        shapes[subject] = {"callosum": sc.HybridPoints(points, unit(axes), voxels.values)}
    return sc.Study(shapes, study.covariates)


def rigid_copies(seed, voxel=1.5):
    """A tract and four copies: turned by up to 30° about each axis, with outliers and other FA."""
    random = np.random.default_rng(seed)
    truth = callosum(random, voxel, warp=0, tilt=0)
    shapes, turns = {"s0": {"tract": truth}}, {}
    for subject in ("s1", "s2", "s3", "s4"):
        turns[subject] = Rotation.from_euler("xyz", random.uniform(-30, 30, 3), degrees=True)
        own = posed(truth, turns[subject], random.uniform(-10, 10, 3))
        count = int(random.uniform(0.02, 0.05) * len(own.points))
        strays = random.uniform(own.points.min(axis=0), own.points.max(axis=0), (count, 3))
        values = own.values + random.uniform(-0.1, 0.1, len(own.values))
        copy = sc.HybridPoints(
            np.vstack([own.points, strays]),
            np.vstack([own.axes, random.normal(size=(count, 3))]),
            np.concatenate([values, random.uniform(0.2, 0.8, count)]),
        )
        shapes[subject] = {"tract": copy}
    return sc.Study(shapes), turns


def degrees_off(relative, turn):
    """Of the rotation within a similarity."""
    linear = relative[:3, :3] / np.cbrt(np.linalg.det(relative[:3, :3]))
    return np.degrees((Rotation.from_matrix(linear) * turn.inv()).magnitude())


def rigid_errors(study, turns, components):
    result = sc.fit_mixture(study, components=components, nonrigid=False)
    back = np.linalg.inv(result.alignment("s0"))
    return [degrees_off(result.alignment(s) @ back, turn) for s, turn in turns.items()]


def lesion_found(result, test):
    """The mean difference in the core, and the shares marked there and far away, at 1%."""
    maps, points = test.maps["callosum"], result.template["callosum"].points
    distances, marked = np.linalg.norm(points - LESION, axis=1), maps.p_fdr <= 0.01
    core, far = distances < LESION_RADIUS - 4, distances > LESION_RADIUS + 4
    return np.nanmean(maps.difference[core]), marked[core].mean(), marked[far].mean()
