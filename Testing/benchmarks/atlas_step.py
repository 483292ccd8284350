"""The cost and gradient of one subject on one core, beside Deformetrica's.

python3 Testing/run.py python Testing/benchmarks/atlas_step.py [cores]

``cores`` instead sets two cores against one, the flow against the core's peak, and any GPU.
"""

import json
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from measuring import gigabytes, header, row, run_deformetrica
from scipy.spatial import ConvexHull

import shapecomplex as sc
from shapecomplex.compute.devices import Gpu, gpu, on_device
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters, Stage
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.types import Array, Complex

METRIC_WIDTH, DEFORMATION_WIDTH, NOISE, FLOW_ERROR = 5.0, 10.0, 10.0, 0.02
OPERATIONS_PER_PAIR = 28  # the squared distance 8, its exponential 14, and the sum 6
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


def fewest_steps(points: Array, parameters: Parameters) -> int:
    converged = Deformation(DEFORMATION_WIDTH, steps=200).apply(points, parameters)
    for steps in range(1, 200):
        moved = Deformation(DEFORMATION_WIDTH, steps=steps).apply(points, parameters)
        if np.linalg.norm(moved - converged, axis=1).max() <= FLOW_ERROR:
            return steps
    raise RuntimeError("The flow does not converge.")


def step_of(template, subject, parameters):
    points = stacked(template)
    stages = [Stage(Deformation(DEFORMATION_WIDTH, steps=fewest_steps(points, parameters)))]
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


def share_of_peak():
    """Billions of operations a second: of a flow that can skip no pair, and of BLAS."""
    random, steps = np.random.default_rng(0), 5
    points, control_points = random.random((8192, 3)), random.random((256, 3))
    parameters = Parameters(control_points, control_points / 1000)  # so that none drifts off
    geodesic = Geodesic(Deformation(1.0, steps=steps), parameters)
    square = random.random((1024, 1024), np.float32)
    with Workers(1):
        pairs = 2 * steps * 8192 * 256 / median_seconds(lambda: geodesic.flow(points))
        peak = 2 * 1024**3 / median_seconds(lambda: square @ square, 20)
    return pairs * OPERATIONS_PER_PAIR / 1e9, peak / 1e9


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
    ours, peak = share_of_peak()
    header("", "")
    row("16 such steps on two cores, against one", f"{gain:.2f} times as fast")
    row("16 of BLAS's float32 matrix products, likewise", f"{of_blas:.2f} times as fast")
    row("the flow, against that product", f"{ours:.0f} of {peak:.0f} GFLOP/s, or {ours / peak:.0%}")
    if isinstance(found := gpu(), Gpu):
        with on_device("cuda"):
            seconds = median_seconds(step_of(*problem()))
        row(f"one step on {found.name}", f"{seconds:.4f} s")


if __name__ == "__main__":
    cores() if sys.argv[1:] == ["cores"] else beside_deformetrica()
