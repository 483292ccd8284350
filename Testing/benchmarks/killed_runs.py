"""Kills fits with SIGKILL, resumes them, and compares their end with an undisturbed run's.

python3 Testing/run.py python Testing/benchmarks/killed_runs.py [atlas|currents|double|mixture ...]

Each model is killed twenty times: at a random moment, or as soon as it is seen to write its
checkpoint or its result. A run that gets to its end is compared, and another is begun.
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import demo_tensors

KILLS = 20
STUDIES = {
    "atlas": (lambda: demo_study(4, edge=2.5), []),
    "currents": (lambda: demo_sulci(10), []),
    "double": (
        lambda: demo_circuits(3, vertices=300, streamlines=60),
        ["--metric", "cortex=landmark", "--deformation-width", "16"],
    ),
    "mixture": (lambda: demo_tensors(6), []),
}
SIGNS = {"checkpoint": ".checkpoint-", "result": ".writing-", "swap": ".replaced-"}
AIMS = {"random": 0.7, "checkpoint": 0.15, "result": 0.1, "swap": 0.05}


def started(command, folder):
    return subprocess.Popen([*command, "-o", str(folder)], stdout=subprocess.DEVNULL)


def names_in(folder):
    return {path.name for path in folder.iterdir()} if folder.exists() else set()


def killed(command, folder, aim, delay):
    """What it was at, by what it left; or None if it ended first."""
    before, deadline = names_in(folder), time.monotonic() + delay

    def shows(sign):
        return any(name.startswith(sign) for name in names_in(folder) - before)

    with started(command, folder) as process:
        while process.poll() is None:
            if time.monotonic() > deadline and (aim == "random" or shows(SIGNS[aim])):
                process.kill()
                break
            time.sleep(0.0002 if aim != "random" else 0.005)
    if process.returncode == 0:
        return None
    assert process.returncode == -9, f"It did not resume: status {process.returncode}"
    return next((name for name in reversed(SIGNS) if shows(SIGNS[name])), "other")


def measure(model, root):
    study, flags = STUDIES[model]
    table, random = write_demo(study(), root, False), np.random.default_rng(0)
    command = [sys.executable, "-m", "shapecomplex", model, str(table), "--resume", "--quiet"]
    command += [*flags, "--threads", "1"]
    began = time.monotonic()
    assert started(command, root / "undisturbed").wait() == 0
    seconds, expected = time.monotonic() - began, sc.load(root / "undisturbed").costs[-1]
    kills, gaps = Counter(), []
    while kills.total() < KILLS:
        folder = root / f"run-{len(gaps)}"
        while kills.total() < KILLS:
            aim = random.choice(list(AIMS), p=list(AIMS.values()))
            delay = random.uniform(0, 0.6 * seconds) * (aim in ("random", "checkpoint"))
            if not (moment := killed(command, folder, aim, delay)):
                break
            kills[moment] += 1
        assert started(command, folder).wait() == 0
        assert names_in(folder) == names_in(root / "undisturbed"), names_in(folder)
        gaps.append(abs(sc.load(folder).costs[-1] / expected - 1))
    writing = ", ".join(str(kills[name]) for name in SIGNS)
    print(
        f"| {model} | {seconds:.0f} s | {kills.total()} | {writing} | {len(gaps)} "
        f"| {max(gaps):.2g} |",
        flush=True,
    )
    return max(gaps) <= 0.02


if __name__ == "__main__":
    print("| model | undisturbed | kills | in checkpoint, result, swap | runs | largest gap |")
    print("|---|---|---|---|---|---|")
    passed = []
    for name in sys.argv[1:] or STUDIES:
        with tempfile.TemporaryDirectory() as place:
            passed.append(measure(name, Path(place)))
    sys.exit(not all(passed))
