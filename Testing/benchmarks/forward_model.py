"""Measures the forward model on currents.

python3 Testing/run.py python Testing/benchmarks/forward_model.py study       time and memory
python3 Testing/run.py python Testing/benchmarks/forward_model.py rates       null studies
python3 Testing/run.py python Testing/benchmarks/forward_model.py compress WIDTH FILE

The study has the size of the paper's larger one: 32 subjects with 10 structures of 2,880 triangles,
at its widths. FILE is a shape, or a study table whose mean is taken by structure.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measuring import gigabytes
from support.diracs import mean_current
from support.shapes import egg

import shapecomplex as sc
from shapecomplex.compute.backend import Diracs
from shapecomplex.compute.devices import backend
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double.demo import varied
from shapecomplex.shapes.diracs import summed
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.topology import outward

NUCLEI = {  # half-axes and centre on the right, in mm
    "caudate": ((5, 20, 8), (12, 8, 14)),
    "putamen": ((6, 17, 11), (27, 2, 2)),
    "pallidum": ((3.5, 10, 6), (16, -3, -2)),
    "amygdala": ((7, 6, 7), (23, -2, -19)),
    "hippocampus": ((7, 18, 6), (28, -27, -14)),
}
POINTS = 1442  # a closed mesh of them has 2,880 triangles
NULL_STUDIES = 100


def study():
    random, shapes = np.random.default_rng(0), {}
    for index in range(32):
        own = {
            f"{name} {side}": egg(
                np.array(radii) * random.uniform(0.93, 1.07, 3),
                np.multiply(centre, (sign, 1, 1)),
                POINTS,
            )
            for name, (radii, centre) in NUCLEI.items()
            for side, sign in (("left", -1), ("right", 1))
        }
        shapes[f"s{index:02}"] = unstacked(own, varied(stacked(own), random))
    groups = {
        subject: "control" if index < 7 else "patient" for index, subject in enumerate(shapes)
    }
    started = time.monotonic()
    result = sc.fit_currents(
        sc.Study(shapes, {"group": groups}), metric_width=5, deformation_width=20
    )
    errors = [e for own in result.fit_errors.values() for e in own.values()]
    sc.compare(result, "group")
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    cost = f"{time.monotonic() - started:.0f} s and {gigabytes():.2f} GB"
    diracs = sum(result.settings["diracs"].values())
    print(f"They fit to {np.mean(errors):.2f} mm with {diracs:,} Diracs, in {cost}")
    print("with a comparison and the report.")


def rejected(seed):
    settings = {"deformation_width": 25, "metric_width": 8, "iterations": 20, "threads": 1}
    result = sc.fit_currents(demo_sulci(6, seed, shift=0), **settings)
    test = sc.compare(result, "group", threads=1)
    return test.p_value <= 0.05, min(test.p_fwe_templates.values()) <= 0.05


def dense_norm(current, width):
    """Over all pairs, by the kernel that the tests hold to NumPy."""
    diracs = Diracs((current.points - current.points.mean(axis=0)) / width, current.vectors)
    return backend().products(diracs, diracs, False)[0].sum()


def compress(width, path):
    if path.endswith(".csv"):
        table = sc.read_study(path)
        currents = {
            name: mean_current([outward(own[name]) for own in table.values() if name in own])
            for name in table.structures
        }
    else:
        currents = {path: mean_current([sc.read(path)])}
    for name, current in currents.items():
        started = time.monotonic()
        few, seconds = sc.compress(current, width=width), time.monotonic() - started
        error = np.sqrt(
            dense_norm(summed([few, current], [1, -1]), width) / dense_norm(current, width)
        )
        print(f"{name}: {current} to {few} in {seconds:.1f} s; dense error {error:.2%}", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "study":
        study()
    elif sys.argv[1] == "compress":
        compress(float(sys.argv[2]), sys.argv[3])
    else:
        with ProcessPoolExecutor() as pool:
            found = np.sum(list(pool.map(rejected, range(NULL_STUDIES))), axis=0)
        print(f"of {NULL_STUDIES}, the headline and the templates reject:", found)
