"""Sets what `check` expects beside what the fit then takes. Not on Windows.

python Testing/benchmarks/forecasts.py MODEL STUDY.csv [FLAG ...]

The time to start and to read the files, which the forecast leaves out, is taken off.
"""

import os
import re
import subprocess
import sys
import tempfile
import time

UNITS = {"s": 1, "min": 60, "h": 3600}


def main(model, table, *flags):
    program = [sys.executable, "-m", "shapecomplex"]
    told = subprocess.check_output(
        [*program, "check", table, "--model", model, *flags, "--quiet"], text=True
    )
    amount, unit, gigabytes = re.search(r"about ([\d.]+) (\w+) on .* ([\d.]+) GB of", told).groups()
    with tempfile.TemporaryDirectory() as folder:
        command, started = [*program, model, table, "-o", folder, *flags], None
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        for line in process.stderr:
            if started is None and not line.startswith("Reading"):
                started = time.perf_counter()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    assert status == 0
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(
        f"{model} {table}: expected {float(amount) * UNITS[unit]:.0f} s and {gigabytes} GB, "
        f"took {seconds:.0f} s and {peak:.2f} GB"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
