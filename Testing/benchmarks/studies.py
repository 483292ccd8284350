"""Runs `shapecomplex atlas` on study tables as a user would, and measures it. Not on Windows.

python Testing/benchmarks/studies.py STUDY.csv [STUDY.csv ...]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import shapecomplex as sc
from shapecomplex.shapes.crossings import crossings


def measure(table: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "shapecomplex", "atlas", table, "-o", folder, "--quiet"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        result = sc.load(folder)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    error = np.mean([value for own in result.fit_errors.values() for value in own.values()])
    name = Path(*Path(table).parts[-2:])
    return (
        f"| {name} | {len(result.subjects)} | {seconds:.0f} s | {megabytes:.0f} MB "
        f"| {error:.2f} mm | {len(crossings(result.template))} |"
    )


if __name__ == "__main__":
    print("| study | subjects | time | peak memory | mean fit error | crossings |")
    print("|---|---|---|---|---|---|")
    for path in sys.argv[1:]:
        print(measure(path), flush=True)
