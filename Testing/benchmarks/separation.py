"""Measures how well a double atlas tells connectivity from shape, on planted truths.

python3 Testing/run.py python Testing/benchmarks/separation.py priors|rates
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from support.circuits import CORTEX, circuits, ends_moved, slide_found

import shapecomplex as sc
from shapecomplex.methods.atlas import bayes
from shapecomplex.shapes.geometry import stacked, unstacked

STUDIES = 20
PLANTED = {  # slide, shrinkage and warp
    "nothing": (0, 0, 0),
    "a slide": (12, 0, 0),
    "a smaller nucleus": (0, 0.12, 0),
    "a warp of everything": (0, 0, 6),
}
VARIANTS = {
    "defaults": ({}, {}),
    "w × 0.1": ({}, {"_COVARIANCE_WEIGHT": 0.1}),
    "w × 10": ({}, {"_COVARIANCE_WEIGHT": 10.0}),
    "noise prior × 0.2": ({}, {"_NOISE_WEIGHT": 0.01}),
    "noise prior × 5": ({}, {"_NOISE_WEIGHT": 0.25}),
    "not Bayesian": ({"bayesian": False}, {}),
    "cortex as a varifold": ({"metric": None}, {}),
}


def recovered(variant):
    settings, constants = VARIANTS[variant]
    settings = {"metric": CORTEX, "deformation_width": 11, "threads": 1} | settings
    with mock.patch.dict(vars(bayes), constants):
        near, far, none = (
            sc.fit_double(circuits(*planted, vertices=800), **settings)
            for planted in ((12, 0), (24, 0), (0, 0.12))
        )
    return slide_found(near), slide_found(far), ends_moved(none).mean()


def warped(shapes, height):
    """Forward, by a Gaussian of 25 mm around the nucleus."""
    points = stacked(shapes)
    bump = np.exp(-((points - [0, 0, 8]) ** 2).sum(axis=1, keepdims=True) / 25**2)
    return unstacked(shapes, points + bump * [0, height, 0])


def rejected(planted, seed):
    """Connectivity, shape, and the largest difference in mm that each finds."""
    study = circuits(*planted[:2], per_group=6, seed=seed, vertices=300, streamlines=100)
    groups = study.covariates["group"]
    shapes = {s: warped(own, planted[2] * (groups[s] == "b")) for s, own in study.items()}
    study = sc.Study(shapes, study.covariates)
    result = sc.fit_double(study, metric=CORTEX, deformation_width=12, iterations=20, threads=1)
    tests = [sc.compare(result, "group", deformation=n, threads=1) for n in ("white", "global")]
    peaks = [max(own.magnitude.max() for own in test.maps.values()) for test in tests]
    return [test.p_value <= 0.05 for test in tests] + peaks


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "priors":
            for name, found in zip(VARIANTS, pool.map(recovered, VARIANTS), strict=True):
                print(f"{name}: of 12 mm, of 24 mm, of none:", np.round(found, 2), flush=True)
        else:
            for name, planted in PLANTED.items():
                found = np.array(list(pool.map(partial(rejected, planted), range(STUDIES))))
                print(name, found[:, :2].sum(axis=0), np.median(found[:, 2:], axis=0), flush=True)
