"""Whole jobs with no flags, from starting the program to the report, beside an earlier commit.

python3 Testing/run.py python Testing/benchmarks/whole_jobs.py COMMIT [JOB ...]

Both run on the same files, with their kernels compiled. Short jobs take turns, and count by the
median. The double atlas has the size of Gori's, and the mixture 60 subjects of 10,000 voxels.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from io import BytesIO
from pathlib import Path

import numpy as np
from measuring import PROGRAM, data, header, measured, row
from mixture_speed import COMPONENTS, VOXEL

from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import demo_tensors

ROOT = Path(__file__).resolve().parents[2]
SIXTEEN = "hoa2-subcortical/sixteen.csv"
CIRCUITS = {"vertices": 40_000, "streamlines": 20_000, "extent": 100}
DOUBLE = ["--metric=cortex=landmark", "--deformation-width=11", "--iterations=120"]
DOUBLE += ["--control-points=800", "--white-control-points=800"]
# Each job's words, from a folder for made-up files, and how often it is run.
JOBS = {
    "sixteen.csv": (lambda _: ["atlas", data(SIXTEEN)], 5),
    "cross-validate": (lambda _: ["cross-validate", "sixteen.csv", "--by", "sex"], 1),
    "hundred.csv": (lambda _: ["atlas", data("hoa2-subcortical/hundred.csv")], 1),
    "joubert-brainstems": (lambda _: ["atlas", data("joubert-brainstems/study.csv")], 3),
    "double": (
        lambda folder: ["double", write_demo(demo_circuits(5, **CIRCUITS), folder, False), *DOUBLE],
        1,
    ),
    "mixture": (
        lambda folder: [
            "mixture",
            write_demo(demo_tensors(30, voxel=VOXEL), folder, False),
            f"--components={COMPONENTS}",
        ],
        1,
    ),
}


def words_of(name, folder):
    return JOBS[name][0](folder)


def run(package, folder, name, words):
    """Seconds, peak memory, and the mean fit error if it is a fit."""
    is_fit = words[0] != "cross-validate"
    more = ["-o", name, "--overwrite"] * is_fit
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(package)}}
    found = measured(*PROGRAM, *words, *more, stderr=subprocess.DEVNULL, **options)
    if not is_fit:
        return *found, np.nan
    errors = json.loads((folder / name / "summary.json").read_text("utf-8"))["fit_error_mm"]
    return *found, np.mean([error for own in errors.values() for error in own.values()])


def main(commit, names, folder):
    archive = subprocess.check_output(["git", "archive", commit, "shapecomplex"], cwd=ROOT)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder / "package", filter="data")
    sides = (folder / "package", folder / "then"), (ROOT, folder / "now")
    for package, place in sides:
        place.mkdir()
        run(package, place, "sixteen.csv", ["atlas", data(SIXTEEN)])
        for method in {"double", "mixture"} & set(names):
            run(package, place, method, ["demo", method, "--iterations", "1"])
    header("job", f"{commit}, s", "now, s", "ratio", "fit error, mm", "peak memory, GB")
    for name in names:
        repeats = JOBS[name][1]
        # Apart, since a new process starts with its parent's peak memory.
        with ProcessPoolExecutor(1) as apart:
            words = apart.submit(words_of, name, folder / "made" / name).result()
        found = [[run(*side, name, words) for side in sides] for _ in range(repeats)]
        (then, high, before), (now, peak, error) = np.median(found, axis=0)
        errors = "" if np.isnan(error) else f"{before:.3f} to {error:.3f}"
        row(
            name,
            f"{then:.1f}",
            f"{now:.1f}",
            f"{then / now:.1f}",
            errors,
            f"{high:.2f} to {peak:.2f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], sys.argv[2:] or list(JOBS), Path(scratch))
