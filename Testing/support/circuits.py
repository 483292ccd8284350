"""Made-up studies of cortex, nucleus and bundle, and measures of what a fit made of them."""

import numpy as np

import shapecomplex as sc
from shapecomplex.methods.double.demo import circuit, varied
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.streamlines import ends

CORTEX = {"cortex": "landmark"}
QUICK = {"metric": CORTEX, "deformation_width": 16, "iterations": 4, "align": "none"}


def circuits(slide, shrinkage, per_group=3, seed=0, vertices=500, streamlines=200):
    """Each subject has its own streamlines, and its own random change of everything."""
    random, shapes, groups = np.random.default_rng(seed), {}, {}
    for index in range(2 * per_group):
        second = index >= per_group
        base = circuit(
            (second - 0.5) * slide, random, 1 - second * shrinkage, vertices, streamlines
        )
        shapes[f"s{index}"] = unstacked(base, varied(stacked(base), random))
        groups[f"s{index}"] = "ab"[second]
    return sc.Study(shapes, {"group": groups})


def warped(study, height):
    """The second group goes forward, by a Gaussian of 25 mm around the nucleus."""
    shapes, groups = {}, study.covariates["group"]
    for subject, own in study.items():
        points = stacked(own)
        bump = np.exp(-((points - [0, 0, 8]) ** 2).sum(axis=1, keepdims=True) / 25**2)
        shapes[subject] = unstacked(own, points + bump * [0, height * (groups[subject] == "b"), 0])
    return sc.Study(shapes, study.covariates)


def cortical_end(bundle):
    tips = ends(bundle)
    return np.average(tips[:, tips[..., 2].mean(axis=0).argmax()], axis=0, weights=bundle.weights)


def slide_found(result):
    """Between the two halves of the subjects, in mm."""
    tops = np.array([cortical_end(result.after_white(s)["bundle"]) for s in result.subjects])
    first, second = np.split(tops, 2)
    return np.linalg.norm(second.mean(axis=0) - first.mean(axis=0))


def ends_moved(result):
    """By the white deformation, in mm: the mean over each subject's streamlines."""
    start = result.template["bundle"]
    moves = [ends(result.after_white(s)["bundle"]) - ends(start) for s in result.subjects]
    return np.average(np.linalg.norm(moves, axis=3).mean(axis=2), axis=1, weights=start.weights)
