"""Time and peak memory of a double atlas of the size of Gori's.

python Testing/benchmarks/double_atlas.py

10 made-up subjects, each with a cortex of 40,000 corresponding vertices, a nucleus and 20,000
streamlines; 800 control points per deformation; 120 iterations, none of them skipped.
"""

import resource
import tempfile
import time
from unittest import mock

import numpy as np

import shapecomplex as sc
from shapecomplex.models.atlas import estimate, objective
from shapecomplex.workflow.demo_circuit import demo_circuits


def main():
    study = demo_circuits(5, vertices=40_000, streamlines=20_000, extent=100)
    started = time.monotonic()
    with mock.patch.object(objective, "_SETTLED", 0), mock.patch.object(estimate, "_SAME_NOISE", 0):
        result = sc.fit_double(
            study,
            metric={"cortex": "landmark"},
            deformation_width=11,
            control_points=800,
            white_control_points=800,
            iterations=120,
            progress=True,
        )
    print(f"fitted in {time.monotonic() - started:.0f} s, {len(result.costs)} iterations")
    for name, shape in result.template.items():
        error = np.mean([own[name] for own in result.fit_errors.values()])
        print(f"{name}: {shape}, fitted to {error:.2f} mm")
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    print(f"saved after {time.monotonic() - started:.0f} s")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
