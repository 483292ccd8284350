"""The cost and gradient of one subject on one core, beside Deformetrica's.

python3 Testing/run.py python Testing/benchmarks/atlas_step.py [cores]

``cores`` instead sets two cores against one, each hot kernel against the core's peak, and any GPU.
"""

import json
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numba
import numpy as np
from measuring import gigabytes, header, row, run_deformetrica
from scipy.spatial import ConvexHull

import shapecomplex as sc
from shapecomplex.compute.backend import ComponentArrays, Diracs
from shapecomplex.compute.cpu import lanes
from shapecomplex.compute.cpu.vectors import dot, load3
from shapecomplex.compute.devices import Gpu, cpu_backend, gpu, on_device
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters, Stage, quickest
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.shapes.geometry import stacked, unit, unstacked
from shapecomplex.shapes.types import Complex

METRIC_WIDTH, DEFORMATION_WIDTH, NOISE, FLOW_ERROR = 5.0, 10.0, 10.0, 0.02
# Operations of a pair. A squared distance counts 8, and an exponential or a logarithm 14.
FLOW, ADJOINT, DENSE, E_STEP = 28, 46, 44, 110
GRID = 8**3 * 6 * 5  # of a cell: for each node and component, 2 to spread and 3 to gather
STRUCTURES = {  # radii and centre, mm
    "hippocampus": ((8, 20, 6), (0, -10, -10)),
    "amygdala": ((8, 7, 7), (-3, 18, -12)),
    "putamen": ((6, 18, 11), (3, 12, 10)),
}


def problem() -> tuple[Complex, Complex, Parameters]:
    """Three structures of 2,562 points, and 105 control points that move them by about 3 mm."""
    turn = np.arange(2562) + 0.5
    z, angle = 1 - 2 * turn / len(turn), turn * np.pi * (3 - np.sqrt(5))
    ball = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    triangles = ConvexHull(ball).simplices
    template: Complex = {n: sc.Surface(ball * r + c, triangles) for n, (r, c) in STRUCTURES.items()}
    lattice = DEFORMATION_WIDTH * (np.indices((3, 7, 5)).reshape(3, -1).T - (1, 3, 2))
    own, other = np.random.default_rng(0).normal(0, 1.5, (2, *lattice.shape))
    target = sc.deform(stacked(template), lattice, other, width=DEFORMATION_WIDTH)
    return template, unstacked(template, target), Parameters(lattice, own)


def step_of(template, subject, parameters):
    points = stacked(template)
    stages = [Stage(quickest(Deformation(DEFORMATION_WIDTH), points, parameters, FLOW_ERROR))]
    terms = dict.fromkeys(template, Term("varifold", METRIC_WIDTH, NOISE))
    cost = SubjectCost(subject, template, terms)
    return lambda *_: cost(stages, [parameters], points).cost


def median_seconds(work, repeats=100):
    work()
    return float(np.median(timeit.repeat(work, number=1, repeat=repeats)))


def time_deformetrica(template, subject, parameters, tuned):
    with tempfile.TemporaryDirectory() as folder:
        for side, shapes in (("template", template), ("subject", subject)):
            for name, shape in shapes.items():
                sc.write(shape, Path(folder, f"{side}_{name}.vtk"))
        np.savez(
            Path(folder, "problem.npz"),
            structures=list(template),
            settings=[METRIC_WIDTH, DEFORMATION_WIDTH, NOISE],
            **parameters._asdict(),
        )
        peak = run_deformetrica(folder, "step", tuned=tuned)
        return json.loads(Path(folder, "timing.json").read_text()), peak


def beside_deformetrica():
    step = step_of(*problem())
    with Workers(1):
        ours = median_seconds(step)
    header("", "seconds", "ratio", "cost", "peak memory")
    row("ShapeComplex", f"{ours:.4f}", "", f"{step():.1f}", f"{gigabytes():.1f} GB")
    for title, tuned in (("tuned", True), ("as installed", False)):
        theirs, peak = time_deformetrica(*problem(), tuned)
        times = f"{theirs['seconds']:.2f}", f"{theirs['seconds'] / ours:.0f}"
        row(f"Deformetrica 4.3.0, {title}", *times, f"{theirs['cost']:.1f}", f"{peak:.1f} GB")


@lanes.inline
def _times_three(values, factor):
    return values[0] * factor + factor, values[1] * factor + factor, values[2] * factor + factor


@lanes.internal
def _peak(rows, turns):
    """Twelve independent chains of multiply-adds, in the kernels' own vectors."""
    a, b, c, d = load3(rows, 0, 0), load3(rows, 3, 0), load3(rows, 6, 0), load3(rows, 9, 0)
    factor = lanes.load(rows, (12, 0))
    for _ in range(turns):
        a, b = _times_three(a, factor), _times_three(b, factor)
        c, d = _times_three(c, factor), _times_three(d, factor)
    return lanes.total(dot(a, b) + dot(c, d))


def rates_of_kernels():
    """Billions of operations a second, on problems where no pair can be skipped."""
    random, steps, kernels = np.random.default_rng(0), 5, cpu_backend()
    points, few = random.random((8192, 3)), random.random((256, 3))
    geodesic = Geodesic(Deformation(1.0, steps=steps), Parameters(few, few / 1000))
    trail, pairs, ones = geodesic.flow(points)[1], len(points) * len(few), np.ones(len(few))
    cells = Diracs(3 * points, points)
    spread, some = kernels.spread(cells, True), Diracs(cells.centres[:2048], points[:2048])
    voxels = np.column_stack([points, unit(points), points[:, :2]])
    components = ComponentArrays(few, unit(few), few[:, 0], -ones, 9 * ones, ones, 1.0)
    square = random.random((1024, 1024), np.float32)
    peak = numba.njit(lambda rows, turns: _peak(rows, turns))
    rows = random.random((13, lanes.LANES), np.float32) / 2
    works = {
        "the core's peak, in float32": (24 * lanes.LANES * 10**6, lambda: peak(rows, 10**6)),
        "BLAS's float32 matrix product": (2 * 1024**3, lambda: square @ square),
        "the flow": (FLOW * 2 * steps * pairs, lambda: geodesic.flow(points)),
        "its adjoint": (ADJOINT * 2 * steps * pairs, lambda: geodesic.pull_back(trail, points)),
        "varifolds on a grid": (GRID * len(points), lambda: kernels.grid_distance(cells, spread)),
        "varifolds, dense": (DENSE * 2048**2, lambda: kernels.products(some, some, True)),
        "the E-step": (E_STEP * pairs, lambda: kernels.posterior_sums(voxels, components, 0.0)),
    }
    with Workers(1):
        return {
            name: count / median_seconds(work, 30) / 1e9 for name, (count, work) in works.items()
        }


def gains_of_two_cores(*works):
    """All in turns, since a shared machine's speed drifts, and its cores are not always whole."""
    seconds = np.empty((25, len(works), 2))
    for turn, work, threads in np.ndindex(seconds.shape):
        with Workers(1 + threads) as workers:
            sixteen = partial(workers.map, works[work], range(16))
            seconds[turn, work, threads] = median_seconds(sixteen, 1)
    return np.median(seconds[..., 0] / seconds[..., 1], axis=0)


def cores():
    square = np.ones((1024, 1024), np.float32)
    gain, of_blas = gains_of_two_cores(step_of(*problem()), lambda _: (square @ square).size)
    rates = rates_of_kernels()
    peak = next(iter(rates.values()))
    header("", "")
    row("16 such steps on two cores, against one", f"{gain:.2f} times as fast")
    row("16 of BLAS's float32 matrix products, likewise", f"{of_blas:.2f} times as fast")
    for name, rate in rates.items():
        row(name, f"{rate:.0f} GFLOP/s, or {rate / peak:.0%}")
    if isinstance(found := gpu(), Gpu):
        with on_device("cuda"):
            seconds = median_seconds(step_of(*problem()))
        row(f"one step on {found.name}", f"{seconds:.4f} s")


if __name__ == "__main__":
    cores() if sys.argv[1:] == ["cores"] else beside_deformetrica()
