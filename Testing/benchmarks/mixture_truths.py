"""Measures the mixture on planted truths.

python3 Testing/run.py python Testing/benchmarks/mixture_truths.py rigid|lesion|rates
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from support.tracts import bent, lesion_found, rigid_copies, rigid_errors

import shapecomplex as sc
from shapecomplex.methods.mixture.demo import demo_tensors

PLANTED = {  # how many studies, and what the patients have
    "the tract bent by 3 mm": (50, {"bend": 3}),
    "the bend, in twice the subjects": (50, {"bend": 3, "per_group": 16}),
    "all fibres turned by 15°": (30, {"twist": 15}),
    "the turn and the bend": (30, {"twist": 15, "bend": 3}),
    "a lesion": (20, {"drop": 0.1}),
    "nothing": (20, {}),
}


def rigid(seed):
    return rigid_errors(*rigid_copies(seed), components=2000)


def lesion(read_out, seed):
    result = sc.fit_mixture(demo_tensors(seed=seed), read_out=read_out, threads=1)
    return lesion_found(result, sc.compare(result, "group", permutations=99, threads=1))


def rejected(planted, seed):
    """The headline and any map, of FA and then of orientation."""
    per_group, changes = planted.get("per_group", 8), (planted.get(n, 0) for n in ("drop", "twist"))
    study = bent(demo_tensors(per_group, 1000 + seed, 3.0, *changes), planted.get("bend", 0))
    result, found = sc.fit_mixture(study, threads=1), []
    for measure in ("fa", "orientation"):
        test = sc.compare(result, "group", measure=measure, permutations=999, seed=seed, threads=1)
        maps = test.maps["callosum"]
        found += [test.p_value, min(maps.p_fwe.min(), maps.p_fdr.min(), maps.p_tfce.min())]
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
