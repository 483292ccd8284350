"""What the finer width gains and costs on real studies, and whether it finds a dent as often.

python3 Testing/run.py python Testing/benchmarks/finer_width.py [power]
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measuring import PROGRAM, data, header, measured, row

import shapecomplex as sc
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.shapes.crossings import crossings

STUDIES = ("hoa2-subcortical/sixteen.csv", "acdc-hearts/thick-walls.csv")
REPEATS, DEPTH = 30, 1.0


def fits():
    header("study", "finer", "fit error", "control points", "crossings", "time", "peak memory")
    with tempfile.TemporaryDirectory() as folder:
        runs = [(name, more) for name in STUDIES for more in ([], ["--finer-width"])]
        found = [
            measured(*PROGRAM, "atlas", data(name), "-o", f"{folder}/{index}", "--quiet", *more)
            for index, (name, more) in enumerate(runs)
        ]
        for index, ((name, more), (seconds, peak)) in enumerate(zip(runs, found, strict=True)):
            result = sc.load(f"{folder}/{index}")
            error = np.mean([e for own in result.fit_errors.values() for e in own.values()])
            shapes = [result.template, *map(result.fitted, result.subjects)]
            crossed = f"{sum(bool(crossings(dict(own))) for own in shapes)} of {len(shapes)}"
            sizes = f"{error:.3f} mm", len(result.control_points["global"]), crossed
            title = f"`{name.partition('/')[2]}`", "yes" if more else "no"
            row(*title, *sizes, f"{seconds:.0f} s", f"{peak:.2f} GB")


def p_values(seed):
    study = demo_study(per_group=6, depth=DEPTH, seed=seed, edge=2.0)
    study = sc.Study({s: {"h": own["hippocampus"]} for s, own in study.items()}, study.covariates)
    results = (sc.fit_atlas(study, finer_width=finer, threads=1) for finer in (False, True))
    return [sc.compare(own, "group", permutations=499, threads=1).p_value for own in results]


def power():
    with ProcessPoolExecutor() as pool:
        plain, finer = np.sum(np.array(list(pool.map(p_values, range(REPEATS)))) <= 0.05, axis=0)
    print(
        f"Of {REPEATS} studies of 6 + 6 hippocampi with a dent of {DEPTH:g} mm, the headline finds "
        f"it in {plain}, and with the finer width in {finer}."
    )


if __name__ == "__main__":
    power() if sys.argv[1:] == ["power"] else fits()
