"""The speed of the mixture.

python Testing/benchmarks/mixture_speed.py step    one subject on one core, beside rustcpd
python Testing/benchmarks/mixture_speed.py study   60 subjects, from images to the report

Each subject has about 10,000 voxels, and the template 2,000 components.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import shapecomplex as sc
from shapecomplex.shapes.geometry import apply
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_tracts import demo_tensors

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


def told(seconds):
    ms = 1000 * seconds
    return f"mean {ms.mean():.1f} ms, second {ms[1]:.1f}, last {ms[-1]:.1f}; {len(ms)} iterations"


def step():
    study = demo_tensors(5, voxel=VOXEL)
    print(f"{np.mean([len(own['callosum'].points) for own in study.values()]):,.0f} voxels")
    for width in (None, 6.3):  # the default, and one that needs nearly rank 300
        result, seconds = ours(study, width)
        print(f"ShapeComplex, rank {result.settings['anchors']}: {told(seconds)}")
    print(f"rustcpd, rank 300: {told(theirs(result, study, 's01'))}")


def whole_study():
    with tempfile.TemporaryDirectory() as folder:
        table = write_demo(demo_tensors(30, voxel=VOXEL), Path(folder), False)
        command = ["mixture", table, "-o", f"{folder}/out", "--components", str(COMPONENTS)]
        started = time.monotonic()
        subprocess.run([sys.executable, "-m", "shapecomplex", *command], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"{time.monotonic() - started:.0f} s, peak memory {peak:.2f} GB")


if __name__ == "__main__":
    {"step": step, "study": whole_study}[sys.argv[1]]()
