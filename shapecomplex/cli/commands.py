"""What runs each command. Each finds all the problems that it can before any long work."""

from argparse import Namespace
from collections.abc import Callable

from shapecomplex.cli.analysing import run_compare, run_cross_validate
from shapecomplex.cli.check import run_check
from shapecomplex.cli.deformetrica import run_project
from shapecomplex.cli.fitting import run_fit, run_register
from shapecomplex.cli.parsers import ALL_MODELS
from shapecomplex.cli.studies import run_demo, run_sweep
from shapecomplex.cli.table import run_table
from shapecomplex.errors import Problems

COMMANDS: dict[str, Callable[[Namespace, Problems], None]] = {
    "demo": run_demo,
    "table": run_table,
    "check": run_check,
    **dict.fromkeys(ALL_MODELS, run_fit),
    "register": run_register,
    "compare": run_compare,
    "cross-validate": run_cross_validate,
    "sweep": run_sweep,
    "deformetrica": run_project,
}
