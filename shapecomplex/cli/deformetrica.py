"""The command that takes over a Deformetrica project."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shapecomplex.errors import Problems


def add_arguments(parser: ArgumentParser) -> None:
    """Besides those of the output, and the settings that every fit has."""
    parser.add_argument("model_xml", type=Path, metavar="MODEL.xml", help="the project's model")
    parser.add_argument("data_set_xml", type=Path, metavar="DATA_SET.xml", help="its subjects")
    parser.add_argument(
        "-p",
        "--parameters",
        type=Path,
        metavar="OPTIMIZATION.xml",
        help="its optimization parameters. Their <max-iterations> is the default of --iterations.",
    )
    parser.add_argument(
        "--from-output",
        type=Path,
        metavar="FOLDER",
        help="open what Deformetrica wrote there, and fit nothing",
    )
    parser.add_argument(
        "--covariates",
        type=Path,
        metavar="TABLE",
        help='groups, ages and so on for compare: CSV, TSV or xlsx with a column "subject"',
    )
    parser.add_argument(
        "--untagged-frame",
        metavar="ras|lps",
        help="The frame of the files, if none states one. Default: lps, or ras if all are curves.",
    )


def run(arguments: Namespace, problems: Problems) -> None:
    from shapecomplex.cli.project import run_project  # late, so that --help is quick

    run_project(arguments, problems)
