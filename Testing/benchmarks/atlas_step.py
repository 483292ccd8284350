"""Times the cost and gradient of one subject on one core, beside Deformetrica's.

    python Testing/benchmarks/atlas_step.py [--deformetrica PYTHON]

PYTHON is the interpreter of an environment that has Deformetrica 4.3.0; by default, this one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.cascade import Stage
from shapecomplex.deformation.geodesic import Deformation, Parameters
from shapecomplex.models.atlas.cost import SubjectCost, Term
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.types import Array, Complex

METRIC_WIDTH, DEFORMATION_WIDTH, NOISE, FLOW_ERROR = 5.0, 10.0, 10.0, 0.02
STRUCTURES = {  # radii and centre, mm
    "hippocampus": ((8, 20, 6), (0, -10, -10)),
    "amygdala": ((8, 7, 7), (-3, 18, -12)),
    "putamen": ((6, 18, 11), (3, 12, 10)),
}
# Without these, Deformetrica spends most of its time getting memory from the system.
TUNED = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "20000000000"}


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


def fewest_steps(points: Array, parameters: Parameters) -> tuple[int, float]:
    converged = Deformation(DEFORMATION_WIDTH, steps=200).apply(points, parameters)
    for steps in range(1, 200):
        moved = Deformation(DEFORMATION_WIDTH, steps=steps).apply(points, parameters)
        if (error := np.linalg.norm(moved - converged, axis=1).max()) <= FLOW_ERROR:
            return steps, error
    raise RuntimeError("The flow does not converge.")


def time_ours(template: Complex, subject: Complex, parameters: Parameters) -> dict[str, float]:
    points = stacked(template)
    steps, error = fewest_steps(points, parameters)
    print(f"{steps} Heun steps keep the flow within {error:.3f} mm of the converged one.")
    stages = [Stage(Deformation(DEFORMATION_WIDTH, steps=steps))]
    cost = SubjectCost(
        subject, template, dict.fromkeys(template, Term("varifold", METRIC_WIDTH, NOISE))
    )
    seconds = []
    with Workers(1):
        for _ in range(101):
            start = time.process_time()
            value = cost(stages, [parameters], points).cost
            seconds.append(time.process_time() - start)
    return {"seconds": float(np.median(seconds[1:])), "cost": value}


def time_deformetrica(
    python: str, template: Complex, subject: Complex, parameters: Parameters
) -> dict[str, float] | None:
    probe = "import importlib.util as u; raise SystemExit(not u.find_spec('deformetrica'))"
    if subprocess.run([python, "-c", probe], check=False).returncode:
        return None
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
        script = Path(__file__).resolve().with_name("deformetrica_step.py")
        environment = os.environ | TUNED | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        subprocess.run(
            [python, script], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL
        )
        return json.loads(Path(folder, "timing.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--deformetrica", default=sys.executable, metavar="PYTHON")
    python, given = str(Path(parser.parse_args().deformetrica).absolute()), problem()
    ours = time_ours(*given)
    print(f"ShapeComplex:        {ours['seconds']:.4f} s, cost {ours['cost']:.1f}")
    if theirs := time_deformetrica(python, *given):
        print(f"Deformetrica, tuned: {theirs['seconds']:.4f} s, cost {theirs['cost']:.1f}")
        print(f"Ratio: {theirs['seconds'] / ours['seconds']:.0f}")
    else:
        print("Deformetrica is not installed there, so there is no ratio.")


if __name__ == "__main__":
    main()
