"""What the benchmarks of speed share. Not on Windows."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

PROGRAM = [sys.executable, "-m", "shapecomplex"]
# Without these, Deformetrica spends most of its time getting memory from the system.
TUNED = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "20000000000"}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def gigabytes(usage=None):
    """The peak, of this process unless another's usage is given."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def finished(process):
    """Waits for a process that must succeed, and returns its peak memory."""
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"{process.args} failed.")
    return gigabytes(usage)


def measured(*command, **options):
    """Seconds and peak memory."""
    started = time.perf_counter()
    peak = finished(subprocess.Popen(command, stdout=subprocess.DEVNULL, **options))
    return time.perf_counter() - started, peak


def data(name):
    if not (folder := os.environ.get("SHAPECOMPLEX_TEST_DATA")):
        sys.exit("SHAPECOMPLEX_TEST_DATA must name the folder of real test data.")
    return Path(folder, "data", name).resolve()


def run_deformetrica(folder, *words, tuned=True):
    """Runs deformetrica_side.py on one core, and returns its peak memory."""
    python = os.environ.get("DEFORMETRICA_PYTHON", sys.executable)
    environment = os.environ | (TUNED if tuned else {}) | {"MKL_NUM_THREADS": "1"}
    environment |= {"OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
    script = Path(__file__).resolve().with_name("deformetrica_side.py")
    return measured(python, script, *words, cwd=folder, env=environment)[1]
