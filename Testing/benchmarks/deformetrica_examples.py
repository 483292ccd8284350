"""Runs Deformetrica's example projects at full length, and opens its saved output.

The folder that SHAPECOMPLEX_TEST_DATA names must hold data/deformetrica-examples.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import shapecomplex as sc
from shapecomplex.cli.main import main as shapecomplex

RUN = "brain_structures/varifold-run"
# Where Deformetrica 4.3.0 ends. The Bayesian skulls have a log-likelihood, which a test holds.
FINAL_COSTS = {
    RUN: 79.35,
    "brain_structures": 11_552,
    "bundles_cortico": 1_597_703,
    "skull-regression": 10_030,
}
MARGIN = 0.03


def run(project: Path, *more: str) -> sc.Result:
    model, data_set, options = (
        str(project / f"{name}.xml") for name in ("model", "data_set", "optimization_parameters")
    )
    print(f"\n{project.name}{', opened' * bool(more)}")
    with tempfile.TemporaryDirectory() as folder:
        words = [model, data_set, "-p", options, "-o", folder, "--quiet", "--threads", "1", *more]
        start = time.process_time()
        if status := shapecomplex(["deformetrica", *words]):
            sys.exit(status)
        seconds, result = time.process_time() - start, sc.load(folder)
    print(f"{0 if more else len(result.costs)} iterations, {seconds:.1f} s of CPU")
    return result


def main() -> None:
    examples = Path(os.environ["SHAPECOMPLEX_TEST_DATA"]) / "data" / "deformetrica-examples"
    run(examples / RUN, "--from-output", str(examples / RUN / "output"))
    run(examples / "skulls")
    changes = []
    for name, theirs in FINAL_COSTS.items():
        changes.append(run(examples / name).costs[-1] / theirs - 1)
        print(f"The cost is {changes[-1]:+.1%} from Deformetrica's {theirs:,}.")
    sys.exit(int(max(changes) > MARGIN))


if __name__ == "__main__":
    main()
