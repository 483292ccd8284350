"""The commands and their flags. Flags of settings derive from the settings' own description."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from shapecomplex.errors import InputError
from shapecomplex.methods.atlas.settings import MODELS, AtlasSettings, DoubleSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.settings import YES_OR_NO, FitSettings, Settings
from shapecomplex.stats.settings import CompareSettings, MeasureSettings, ValidationSettings
from shapecomplex.version import __version__

SETTING = "setting:"  # marks a setting among the parsed arguments
ALL_MODELS: dict[str, type[Settings]] = {**MODELS, MixtureSettings.model: MixtureSettings}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        self.flags: list[str] = []
        self.switches: list[str] = []
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def parsers() -> tuple[Parser, dict[str, Parser]]:
    parser = Parser(
        prog="shapecomplex",
        description="Atlases and group statistics for complexes of brain structures.",
        epilog="Start with: shapecomplex demo -o demo",
    )
    parser.add_argument("--version", action="version", version=f"shapecomplex {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Parser:
        own = group.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        own.add_argument("--quiet", action="store_true", help="show no progress")
        return own

    demo = command("demo", "make up a study with a planted difference, and analyse it")
    demo.add_argument(
        "model", nargs="?", choices=list(ALL_MODELS), default="atlas", help="the model to show"
    )
    _add_output(demo)
    _add_settings(demo, MixtureSettings, DoubleSettings, AtlasSettings)

    _add_folder(command("table", "make a study table from a folder of files"))

    check = command("check", "read a study and report all that is wrong, without fitting")
    _add_study(check)
    check.add_argument(
        "--model",
        choices=list(ALL_MODELS),
        help="what to check for. Default: mixture for tensors, double if one of its settings is "
        "given, and otherwise atlas.",
    )
    _add_settings(check, MixtureSettings, DoubleSettings, AtlasSettings)

    purposes = {
        "atlas": "build the mean anatomy, and each subject's deformation of it",
        "currents": "build an atlas without a mesh, for shapes in pieces or of differing topology",
        "double": "build an atlas that separates the bundles' connectivity from shape",
        "mixture": "register white matter from tensors, to compare its FA and fibre axes",
    }
    for name, kind in ALL_MODELS.items():
        fit = command(name, purposes[name])
        fit.set_defaults(model=name)
        _add_study(fit)
        _add_output(fit)
        fit.add_argument(
            "--resume",
            action="store_true",
            help="go on with an interrupted fit there, or extend a finished one to more "
            "--iterations. If there is neither, start.",
        )
        _add_settings(fit, kind)

    register = command("register", "fit new subjects to a finished atlas or mixture")
    _add_result(register)
    _add_study(register)
    _add_output(register)
    _add_settings(register, FitSettings)

    compare = command("compare", "test whether the groups differ, and map where")
    _add_result(compare)
    _add_question(compare)
    _add_deformation(compare)
    _add_settings(compare, CompareSettings, MeasureSettings)

    validate = command("cross-validate", "tell the group of held-out subjects from their shapes")
    _add_result(validate)
    _add_question(validate)
    _add_deformation(validate)
    _add_settings(validate, ValidationSettings)

    sweep = command("sweep", "fit and test again with other settings, to show how much they matter")
    _add_study(sweep)
    _add_output(sweep)
    _add_question(sweep, required=False)
    _add_settings(sweep, MixtureSettings, AtlasSettings, CompareSettings, MeasureSettings)

    project = command("deformetrica", "run a Deformetrica project, or open its finished output")
    _add_project(project)
    _add_output(project)
    _add_settings(project, FitSettings)
    return parser, group.choices


def _add_result(parser: Parser) -> None:
    parser.add_argument("result", type=Path, metavar="FOLDER", help="the result folder of a fit")


def _add_question(parser: Parser, required: bool = True) -> None:
    parser.add_argument(
        "--by",
        required=required,
        metavar="COLUMN",
        help="the covariate to test: groups, or a number",
    )
    lists: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument(
        "--groups",
        **lists,
        metavar="GROUP",
        help="the groups to use, the reference first; A+B merges two",
    )
    parser.add_argument("--adjust", **lists, metavar="COLUMN", help="covariates to allow for")
    parser.add_argument(
        "--blocks", metavar="COLUMN", help="ties repeat scans, twins or matched pairs"
    )


def _add_deformation(parser: Parser) -> None:
    parser.add_argument(
        "--deformation",
        metavar="NAME",
        help="of a double atlas: white (or white:BUNDLE) for connectivity, global for shape. "
        "Default: each in turn.",
    )


def _add_study(parser: Parser) -> None:
    parser.add_argument(
        "study", type=Path, metavar="STUDY", help="the study table: CSV, TSV or xlsx"
    )
    parser.add_argument(
        "--untagged-frame",
        dest=f"{SETTING}untagged_frame",
        action="append",
        metavar="[STRUCTURE=]ras|lps",
        help="The frame of files that do not state one. Default: lps, or ras if all are bundles.",
    )
    parser.add_argument(
        "--tensor-convention",
        dest=f"{SETTING}tensor_convention",
        action="append",
        metavar="fsl|mrtrix|ants|dipy",
        help="The program that wrote NIfTI tensors or V1. Default: worked out for each file.",
    )
    parser.add_argument(
        "--fa-threshold",
        dest=f"{SETTING}fa_threshold",
        action="append",
        metavar="FA",
        help="Only voxels with a higher FA are used. Default: 0.2 without a mask, none with one.",
    )


def _add_output(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    parser.add_argument(
        "--sd",
        nargs="+",
        default=["2"],
        metavar="SD",
        help="standard deviations at which to write the meshes of an atlas's modes. Default: 2.",
    )


def _add_folder(parser: Parser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="with a folder for each subject, or with files such as s01_amygdala.vtk",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="STUDY",
        help="the table to write: CSV, TSV or xlsx",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a table of that name")


def _add_project(parser: Parser) -> None:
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


def _add_settings(parser: Parser, *kinds: type[Settings]) -> None:
    parser.add_argument(
        "--settings", type=Path, metavar="FILE.toml", help="settings; flags win over it"
    )
    owners = {name: kind for kind in kinds for name in kind.descriptions()}
    for name, kind in owners.items():
        about, meaning = kind.descriptions()[name], kind.meaning(name)
        switch = about.metavar == YES_OR_NO
        parser.switches += [flag(name)] * switch
        parser.add_argument(
            flag(name),
            nargs="?" if switch else None,
            dest=SETTING + name,
            action="append",
            metavar="[STRUCTURE=]" * about.by_structure + about.metavar,
            help=meaning.replace("%", "%%"),
        )
