"""One subject's step of the mixture on one core, beside rustcpd.

python3 Testing/run.py python Testing/benchmarks/mixture_speed.py

Each subject has about 10,000 voxels, and the template 2,000 components.
"""

import time

import numpy as np
from measuring import header, row

import shapecomplex as sc
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.shapes.geometry import apply

VOXEL, COMPONENTS = 1.3, 2000


def ours(study, width):
    """Seconds per subject of each iteration at the finest level, the template's update included."""
    stamps = []

    def stamp(step):
        if step.stage == f"Deforming, {COMPONENTS:,} components":
            stamps.append(time.perf_counter())

    settings = {"components": COMPONENTS, "deformation_width": width, "threads": 1}
    result = sc.fit_mixture(study, progress=stamp, **settings)
    return result, np.diff(stamps[:-1]) / len(study)


def theirs(result, study, subject):
    """From the end of its first iteration, so that building its kernel is not counted."""
    import rustcpd

    stamps = []
    rustcpd.register_deformable(
        apply(np.linalg.inv(result.alignment(subject)), study[subject]["callosum"].points),
        result.template["callosum"].points.copy(),
        beta=result.settings["deformation_width"] / np.sqrt(2),
        low_rank=300,
        max_iterations=60,
        tolerance=0,
        parallel=False,
        single_precision=True,
        callback=lambda _: stamps.append(time.perf_counter()),
    )
    return np.diff(stamps)


def step():
    study, found = demo_tensors(5, voxel=VOXEL), []
    for width in (None, 6.3):  # the default, and one that needs nearly rank 300
        result, seconds = ours(study, width)
        title = f"a width of {width} mm" if width else "default width"
        found.append((f"ShapeComplex, {title}", result.settings["anchors"], 1000 * seconds))
    found.append(
        ("rustcpd 4.0.0, float32, positions only", 300, 1000 * theirs(result, study, "s01"))
    )
    header("", "rank", "mean", "last iteration", "rustcpd's mean, over this")
    for title, rank, ms in found:
        row(
            title,
            rank,
            f"{ms.mean():.0f} ms",
            f"{ms[-1]:.0f} ms",
            f"{found[-1][2].mean() / ms.mean():.1f}",
        )


if __name__ == "__main__":
    step()
