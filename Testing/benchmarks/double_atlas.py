"""Time and peak memory of a double atlas of the size of Gori's.

python3 Testing/run.py python Testing/benchmarks/double_atlas.py

10 made-up subjects, each with a cortex of 40,000 corresponding vertices, a nucleus and 20,000
streamlines; 800 control points per deformation; 120 iterations, none of them skipped.
"""

import tempfile
import time
from unittest import mock

import numpy as np
from measuring import gigabytes

import shapecomplex as sc
from shapecomplex.methods.atlas import estimate, objective
from shapecomplex.methods.double.demo import demo_circuits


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
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    errors = (
        f"the {name} to {np.mean([own[name] for own in result.fit_errors.values()]):.2f} mm"
        for name in result.template
    )
    cost = f"{time.monotonic() - started:.0f} s and {gigabytes():.1f} GB"
    print(f"{len(result.costs)} iterations take {cost} with the report, and fit")
    print(f"{', '.join(errors)}.")


if __name__ == "__main__":
    main()
