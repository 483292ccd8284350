"""How long the command takes to answer, and each model's kernels to compile on a first run."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from measuring import PROGRAM, header, measured, row


def longest_silence(cache):
    """While a first run compiles, between two steps of its progress."""
    script = (
        "import time, numpy; from shapecomplex.pipeline.progress import load_kernels\n"
        "times = [time.time()]; load_kernels(lambda *_: times.append(time.time()))\n"
        "print(numpy.diff(times).max())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", script], env=environment))


def main():
    header("", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        row("the longest step of the compiling", f"{longest_silence(cache):.1f}")
    row("`--help`", f"{median(measured(*PROGRAM, '--help')[0] for _ in range(9)):.2f}")
    for model in sys.argv[1:] or ("atlas", "double", "mixture"):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            first, later = (
                measured(
                    *PROGRAM, "demo", model, "-o", f"{cache}/{run}", "--quiet", env=environment
                )[0]
                for run in ("first", "later")
            )
        row(f"`demo {model}`: the first run, and a later one", f"{first:.0f}, {later:.0f}")


if __name__ == "__main__":
    main()
