"""The demo's nuclei with other planted differences, and how much of those a map shows."""

from unittest import mock

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import shapecomplex as sc
from shapecomplex.methods.atlas import demo
from shapecomplex.shapes.geometry import affine, apply, stacked, unstacked
from shapecomplex.shapes.topology import outward, point_normals

TAIL, CENTRE = np.array([19.0, -39.0, 2.0]), np.array([26.0, -22.0, -14.0])


def tail(points):
    """The hippocampus's tail goes 4 mm sideways."""
    return np.exp(-((points - TAIL) ** 2).sum(axis=1, keepdims=True) / 14**2) * [4.0, 0, 0]


def larger(points):
    return 0.04 * (points - CENTRE)


def nuclei(planted, per_group, seed, names=("hippocampus", "amygdala", "putamen"), edge=1.4):
    """A study, and where each subject has the anatomy's own points, by structure."""
    random, shapes, truth = np.random.default_rng(seed), {}, {}
    for index in range(2 * per_group):
        base = {n: demo.anatomy(edge * (1 + 0.03 * (index % 5)))[n] for n in names}
        both = np.vstack([stacked(base), stacked({n: demo.anatomy(edge)[n] for n in names})])
        moved = demo.varied(both + (index >= per_group) * planted(both), random)
        turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
        pose = affine(turn * random.normal(1, 0.025), random.normal(0, 8, 3))
        own, truth[f"s{index:02}"] = np.split(apply(pose, moved), [len(stacked(base))])
        shapes[f"s{index:02}"] = unstacked(base, own)
    groups = {s: "ab"[index >= per_group] for index, s in enumerate(shapes)}
    return sc.Study(shapes, {"group": groups}), truth


def demo_with_its_depth():
    """The demo's study, and how deep its sample's true points make the dent, in mm.

    Subjects come in any pose, so the true points are aligned too: on those that have no dent.
    """
    shapes, varied, seen = demo.anatomy(1.4), demo.varied, []
    true = stacked(shapes)
    far = np.linalg.norm(demo.dent(true), axis=1) < 0.01 * demo.DENT_DEPTH

    def watched(points, random):
        probes = true + (len(seen) >= 12) * demo.dent(true)
        own, probes = np.split(varied(np.vstack([points, probes]), random), [len(points)])
        probes = probes - probes[far].mean(axis=0)
        turn = Rotation.align_vectors(true[far] - true[far].mean(axis=0), probes[far])[0]
        seen.append(turn.apply(probes))
        return own

    with mock.patch.object(demo, "varied", watched):
        study = demo.demo_study()
    moves = np.mean(seen[12:], axis=0) - np.mean(seen[:12], axis=0)
    normals = np.vstack([point_normals(outward(shape)) for shape in shapes.values()])
    return study, -(moves * normals).sum(axis=1).min()


def in_the_anatomy(result, truth, edge=1.4):
    """For each template point, the anatomy's nearest point and its normal."""
    base = {name: demo.anatomy(edge)[name] for name in result.template}
    aligned = [apply(np.linalg.inv(result.alignment(s)), points) for s, points in truth.items()]
    nearest = KDTree(np.mean(aligned, axis=0)).query(stacked(result.template))[1]
    normals = np.vstack([point_normals(outward(shape)) for shape in base.values()])
    return stacked(base)[nearest], normals[nearest]


def shown(test, planted, points, normals):
    """The share of the planted normal part that is read in its core, and the far points marked."""
    normal, p_fwe, p_tfce = (
        np.concatenate([getattr(maps, name) for maps in test.maps.values()])
        for name in ("normal", "p_fwe", "p_tfce")
    )
    moves = planted(points)
    true, size = (moves * normals).sum(axis=1), np.linalg.norm(moves, axis=1)
    core, far = np.abs(true) > 0.5 * np.abs(true).max(), size < 0.05 * size.max()
    marked = [(p[far] <= 0.05).sum() / max(far.sum(), 1) for p in (p_fwe, p_tfce)]
    return normal[core] @ true[core] / (true[core] @ true[core]), *marked
