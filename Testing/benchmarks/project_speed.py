"""The CPU time of one Deformetrica project, on one core, there and here, imports aside."""

import contextlib
import json
import tempfile
import time
from pathlib import Path

from measuring import data, header, row, run_deformetrica

import shapecomplex as sc
from shapecomplex.cli.main import main as shapecomplex

FILES = ("model", "data_set", "optimization_parameters")


def ours(model, data_set, options, *more):
    """From reading the XML files to the report and Deformetrica's files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(None):
        words = [model, data_set, "-p", options, "-o", folder, "--quiet", "--threads", "1", *more]
        started = time.process_time()
        assert shapecomplex(["deformetrica", *words]) == 0
        return time.process_time() - started, sc.load(folder).costs


def main():
    project = data("deformetrica-examples/brain_structures/varifold-run")
    files = [str(project / f"{name}.xml") for name in FILES]
    with tempfile.TemporaryDirectory() as folder:
        run_deformetrica(folder, "project", *files)
        theirs = json.loads(Path(folder, "timing.json").read_text())
    header("", "CPU time", "final cost", "ratio")
    row("Deformetrica 4.3.0, tuned", f"{theirs['seconds']:.1f} s", f"{theirs['cost']:.2f}", "")
    ours(*files, "--iterations", "1")  # imports, and loads the kernels
    whole = ours(*files)
    enough = 1 + int((whole[1] <= 1.03 * theirs["cost"]).argmax())
    for title, (seconds, costs) in (
        ("until within 3% of that cost", ours(*files, "--iterations", str(enough))),
        ("to the project's own tolerance", whole),
    ):
        ratio = theirs["seconds"] / seconds
        row(f"ShapeComplex, {title}", f"{seconds:.1f} s", f"{costs[-1]:.2f}", f"{ratio:.0f}")


if __name__ == "__main__":
    main()
