"""Measures how well a double atlas tells connectivity from shape, on planted truths.

python3 Testing/run.py python Testing/benchmarks/separation.py priors|rates
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from support.circuits import CORTEX, circuits, ends_moved, slide_found, warped

import shapecomplex as sc
from shapecomplex.methods.atlas import bayes

PLANTED = {  # how many studies, subjects in each group, slide, shrinkage and warp
    "a warp of everything": (50, 6, 0, 0, 6),
    "the warp, in twice the subjects": (50, 12, 0, 0, 6),
    "a slide": (30, 6, 6, 0, 0),
    "the slide and the warp": (30, 6, 6, 0, 6),
    "a slide of 2 mm": (20, 6, 2, 0, 0),
    "a smaller nucleus": (20, 6, 0, 0.12, 0),
    "nothing": (20, 6, 0, 0, 0),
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


def rejected(planted, seed):
    """Connectivity, any of its maps, and shape; and connectivity's peak in mm."""
    per_group, slide, shrinkage, warp = planted
    study = warped(circuits(slide, shrinkage, per_group, 1000 + seed, 300, 100), warp)
    result = sc.fit_double(study, metric=CORTEX, deformation_width=12, iterations=20, threads=1)
    white, shape = (
        sc.compare(result, "group", deformation=name, permutations=999, threads=1)
        for name in ("white", "global")
    )
    maps = white.maps["bundle"]
    least = min(maps.p_fwe.min(), maps.p_fdr.min(), maps.p_tfce.min())
    return white.p_value <= 0.05, least <= 0.05, shape.p_value <= 0.05, maps.peak.effect


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "priors":
            for name, found in zip(VARIANTS, pool.map(recovered, VARIANTS), strict=True):
                print(f"{name}: of 12 mm, of 24 mm, of none:", np.round(found, 2), flush=True)
        else:
            for name, (count, *planted) in PLANTED.items():
                found = np.array(list(pool.map(partial(rejected, planted), range(count))))
                counts, peak = found[:, :3].sum(axis=0), np.median(found[:, 3])
                print(f"{name}, of {count}:", counts, f"{peak:.1f} mm", flush=True)
