"""Measures the mixture on planted truths.

python3 Testing/run.py python Testing/benchmarks/mixture_truths.py rigid|lesion|rates
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from support.tracts import lesion_found, rigid_copies, rigid_errors

import shapecomplex as sc
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.shapes.geometry import unit

PLANTED = {  # how many studies, and what the patients have
    "nothing": (100, {}),
    "a lesion": (20, {"drop": 0.1}),
    "all fibres turned by 20°": (20, {"twist": 20}),
    "the tract bent by 3 mm": (20, {"bend": 3}),
}


def bent(voxels, height):
    """Up and down along its length. Its fibres follow."""
    y = voxels.points[:, 1] / 14
    points = voxels.points + np.outer(np.sin(y), [0, 0, height])
    axes = voxels.axes + np.outer(np.cos(y) / 14 * voxels.axes[:, 1], [0, 0, height])
    return sc.HybridPoints(points, unit(axes), voxels.values)


def rigid(seed):
    return rigid_errors(*rigid_copies(seed), components=2000)


def lesion(read_out, seed):
    result = sc.fit_mixture(demo_tensors(seed=seed), read_out=read_out, threads=1)
    return lesion_found(result, sc.compare(result, "group", permutations=99, threads=1))


def rejected(planted, seed):
    """The headline and both maps, of FA and then of orientation."""
    study = demo_tensors(8, seed, 3.0, planted.get("drop", 0), planted.get("twist", 0))
    groups, height = study.covariates["group"], planted.get("bend", 0)
    shapes = {
        s: {"callosum": bent(own["callosum"], height * (groups[s] == "patient"))}
        for s, own in study.items()
    }
    result, found = sc.fit_mixture(sc.Study(shapes, study.covariates), threads=1), []
    for measure in ("fa", "orientation"):
        test = sc.compare(result, "group", measure=measure, permutations=1999, seed=seed, threads=1)
        found += [
            test.p_value,
            test.maps["callosum"].p_fwe.min(),
            test.maps["callosum"].p_fdr.min(),
        ]
    return np.array(found) <= 0.05


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "rigid":
            errors = np.array(list(pool.map(rigid, range(10))))
            print(f"mean {errors.mean():.4f}°, largest {errors.max():.4f}°")
        elif sys.argv[1] == "lesion":
            for read_out in ("position", "paper"):
                found = np.array(list(pool.map(partial(lesion, read_out), range(10))))
                spans = (f(found, axis=0).round(4) for f in (np.mean, np.min, np.max))
                print(read_out, "drop, core, far: mean, least, most", *spans, flush=True)
        else:
            for name, (count, planted) in PLANTED.items():
                found = list(pool.map(partial(rejected, planted), range(count)))
                print(f"{name}, of {count}:", np.sum(found, axis=0), flush=True)
