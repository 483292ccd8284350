"""Runs a command in the project's environment, and first sets that up if need be.

    python3 Testing/run.py shapecomplex demo -o demo
    python3 Testing/run.py pytest

It needs only Python. All that it installs goes into .tools and .venv in the checkout.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ROOT / ".tools" / ("Scripts" if os.name == "nt" else "bin")


def uv_run(command: list[str]) -> list[str]:
    """The product's own command needs none of the tests' packages."""
    groups = ["--no-dev"] if command[:1] == ["shapecomplex"] else []
    python = [] if (ROOT / ".venv").exists() else ["--python", sys.executable]
    return [
        str(TOOLS / "uv"),
        "run",
        "--project",
        str(ROOT),
        "--frozen",
        *groups,
        *python,
        *command,
    ]


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ShapeComplex needs Python 3.11 or later.")
    if not any(TOOLS.glob("uv*")):
        venv.create(ROOT / ".tools", with_pip=True)
        subprocess.run([TOOLS / "python", "-m", "pip", "install", "--quiet", "uv"], check=True)
    if any(Path(word).parent.name == "benchmarks" for word in sys.argv):
        os.environ["PYTHONPATH"] = str(ROOT / "Testing")  # they share the tests' made-up studies
    return subprocess.call(uv_run(sys.argv[1:]))


if __name__ == "__main__":
    sys.exit(main())
