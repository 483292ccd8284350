"""Makes the tables of docs/performance.md. Not on Windows, and with nothing else running.

python3 Testing/run.py python Testing/benchmarks/performance.py [--deformetrica PYTHON] [SCRIPT ...]

Each table stands under a comment with the script that prints it. Giving scripts as they stand there
makes only theirs. A table whose script fails, as for want of a peer or of data, stays as it is.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parents[1] / "docs" / "performance.md"
TABLE = re.compile(r"<!-- printed by (.+?) -->")


def main(deformetrica, scripts):
    environment = os.environ | {
        "DEFORMETRICA_PYTHON": str(Path(deformetrica).absolute()),
        "PYTHONPATH": os.pathsep.join([str(HERE.parents[1]), str(HERE.parent)]),
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    commands = TABLE.findall(PAGE.read_text("utf-8"))
    if unknown := set(scripts) - set(commands):
        sys.exit(f"No table is printed by {', '.join(unknown)}. Choose among {commands}.")
    failed = []
    for command in scripts or commands:
        script, *words = command.split()
        print(command, flush=True)
        run = [sys.executable, HERE / script, *words]
        done = subprocess.run(run, env=environment, stdout=subprocess.PIPE, text=True, check=False)
        print(done.stdout, flush=True)
        if done.returncode:
            failed.append(command)
            continue
        before, mark, rest = PAGE.read_text("utf-8").partition(f"<!-- printed by {command} -->\n")
        PAGE.write_text(before + mark + done.stdout + rest[rest.index("<!-- end -->") :], "utf-8")
    if failed:
        sys.exit(f"Not made: {', '.join(failed)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--deformetrica", default=sys.executable, metavar="PYTHON")
    parser.add_argument("scripts", nargs="*", metavar="SCRIPT")
    main(**vars(parser.parse_args()))
