"""How long the command takes to answer, and each model's kernels to compile on a first run."""

import os
import sys
import tempfile
from statistics import median

from measuring import PROGRAM, header, measured, row


def main():
    header("", "seconds")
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
