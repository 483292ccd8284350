"""Runs real studies as a user would, beside what `check` expects of them.

python3 Testing/run.py python Testing/benchmarks/studies.py [MODEL STUDY.csv]
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import PROGRAM, data, finished, header, row

import shapecomplex as sc

UNITS = {"s": 1, "min": 60, "h": 3600}
STUDIES = {
    "three nuclei, from label maps": ("atlas", "hoa2-subcortical/sixteen.csv"),
    "five nuclei, as meshes": ("atlas", "hoa2-subcortical/five-structures.csv"),
    "the hippocampus, from label maps": ("atlas", "decathlon-hippocampus/study.csv"),
    "nuclei with three wild outliers": ("atlas", "hoa2-subcortical/hundred.csv"),
    "three bundles": ("atlas", "dipy-bundles/study.csv"),
    "a flat cortical outline": ("atlas", "schizophrenia-outlines/study.csv"),
    "the three nuclei, as currents": ("currents", "hoa2-subcortical/sixteen.csv"),
    "core fibres, as currents": ("currents", "afq-core-fibres/study.csv"),
    "tensors, as a mixture": ("mixture", "dti-tilted/tensors.csv"),
    # The forecast's rates were not set on these.
    "brainstems †": ("atlas", "joubert-brainstems/study.csv"),
    "hearts †": ("atlas", "acdc-hearts/thick-walls.csv"),
    "all hearts †": ("atlas", "acdc-hearts/study.csv"),
    "core fibres †": ("atlas", "afq-core-fibres/study.csv"),
    "rats' landmarks †": ("atlas", "vilmann-rats/study.csv"),
    "the three bundles, as currents †": ("currents", "dipy-bundles/study.csv"),
}


def forecast(model, table):
    told = subprocess.check_output(
        [*PROGRAM, "check", table, "--model", model, "--quiet"], text=True
    )
    amount, unit, peak = re.search(r"about ([\d.]+) (\w+) on .* ([\d.]+) GB of", told).groups()
    return float(amount) * UNITS[unit], peak


def measure(title, model, table):
    expected, expected_peak = forecast(model, table)
    with tempfile.TemporaryDirectory() as folder:
        started, read = time.perf_counter(), None
        process = subprocess.Popen(
            [*PROGRAM, model, table, "-o", folder],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        for line in process.stderr:
            if read is None and not line.startswith("Reading"):
                read = time.perf_counter()
        peak, ended, result = finished(process), time.perf_counter(), sc.load(folder)
    error = np.mean([value for own in result.fit_errors.values() for value in own.values()])
    row(
        title,
        len(result.subjects),
        f"{error:.2f} mm",
        f"{ended - started:.1f} s",
        f"{ended - read:.1f} s ({expected:.0f})",
        f"{peak:.2f} GB ({expected_peak})",
    )


if __name__ == "__main__":
    header("study", "subjects", "mean fit error", "time", "after reading", "peak memory")
    if sys.argv[1:]:
        measure(Path(sys.argv[2]).name, *sys.argv[1:])
    else:
        for title, (model, table) in STUDIES.items():
            measure(title, model, data(table))
