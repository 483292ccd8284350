"""How a whole job grows when one size is ten times as large. Each runs in a process of its own.

python3 Testing/run.py python Testing/benchmarks/growth.py [SIZE ...]
python3 Testing/run.py python Testing/benchmarks/growth.py thousand
"""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from measuring import gigabytes, header, row

import shapecomplex as sc
from shapecomplex.compute.devices import backend
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import demo_tensors

ITERATIONS = 20


def circuits(control_points=None, **sizes):
    settings = {"metric": {"cortex": "landmark"}, "control_points": control_points}
    return partial(sc.fit_double, **settings), demo_circuits(4, **sizes)


# The smaller size, and the fit and the made-up study for a size.
JOBS = {
    "subjects": (8, lambda n: (sc.fit_atlas, demo_study(n // 2))),
    "vertices": (4000, lambda n: (sc.fit_atlas, demo_study(4, edge=1.4 * (2850 / n) ** 0.5))),
    "corresponding vertices": (4000, lambda n: circuits(vertices=n)),
    "streamlines": (2000, lambda n: circuits(streamlines=n)),
    "voxels": (
        3000,
        lambda n: (sc.fit_mixture, demo_tensors(4, voxel=1.3 * (10_600 / n) ** (1 / 3))),
    ),
    "control points": (100, lambda n: circuits(control_points=n)),
}


def job(name, size, iterations=ITERATIONS):
    """From shapes in memory to a comparison and the report."""
    fit, study = JOBS[name][1](size)
    backend().load()
    started = time.perf_counter()
    result = fit(study, iterations=iterations)
    sc.compare(result, "group", permutations=999)
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    return time.perf_counter() - started, gigabytes()


def apart(*words):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *words).result()


def main(names):
    if names == ["thousand"]:
        seconds, peak = apart("subjects", 1000)
        print(f"1,000 subjects of three structures take {seconds:.0f} s and {peak:.1f} GB.")
        return
    header("size", "from", "to", "seconds", "factor", "peak GB", "factor")
    for name in names or JOBS:
        size = JOBS[name][0]
        (short, low), (long, high) = apart(name, size), apart(name, 10 * size)
        seconds, peaks = f"{short:.1f} to {long:.1f}", f"{low:.2f} to {high:.2f}"
        row(
            name,
            f"{size:,}",
            f"{10 * size:,}",
            seconds,
            f"{long / short:.1f}",
            peaks,
            f"{high / low:.1f}",
        )


if __name__ == "__main__":
    main(sys.argv[1:])
