"""The commands and their flags. Flags of settings derive from the settings' own description."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from shapecomplex.cli import deformetrica, table
from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.models.atlas.settings import MODELS, AtlasSettings, DoubleSettings
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.settings import NO, YES, YES_OR_NO, FitSettings, Settings
from shapecomplex.stats.settings import CompareSettings, MeasureSettings, ValidationSettings
from shapecomplex.version import __version__

_SETTING = "setting:"  # marks a setting among the parsed arguments
_MODELS: dict[str, type[Settings]] = {**MODELS, MixtureSettings.model: MixtureSettings}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        self.flags: list[str] = []
        self.switches: list[str] = []
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def parse(words: Sequence[str], problems: Problems) -> argparse.Namespace:
    """A misspelt flag goes to ``problems``, so that the files are checked in the same run."""
    parser, commands = _parsers()
    if not words:
        words = ["--help"]
    if words[0] in commands:
        words = [words[0], *_known(words[1:], words[0], commands, problems)]
    try:
        return parser.parse_args(words)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None


def given_settings(arguments: argparse.Namespace, problems: Problems) -> dict[str, Any]:
    """As keywords. ``--metric a=current --metric b=landmark`` becomes a dict."""
    settings = {}
    for key, values in vars(arguments).items():
        if key.startswith(_SETTING) and values:
            name = key.removeprefix(_SETTING)
            pairs = [value.partition("=") for value in values]
            by_structure = {structure: own for structure, sign, own in pairs if sign}
            if len(values) == 1 and (not by_structure or Path(values[0]).exists()):
                settings[name] = values[0]
            elif len(by_structure) == len(values):
                settings[name] = by_structure
            else:
                problems.add(
                    f"{flag(name)} is given more than once. Give one value. A setting that goes "
                    "by structure takes STRUCTURE=VALUE, once for each."
                )
    return settings


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _known(
    words: Sequence[str], command: str, commands: Mapping[str, _Parser], problems: Problems
) -> list[str]:
    parser = commands[command]
    kept: list[str] = []
    rest, flags = list(words), parser.flags
    while rest:
        word = rest.pop(0)
        name, has_value, _ = word.partition("=")
        if word == "--":
            return [*kept, word, *rest]
        if (switch := word.replace("--no-", "--", 1)) in parser.switches:
            told = switch == word and rest and rest[0].lower() in YES + NO
            kept.append(f"{switch}={rest.pop(0) if told else 'yes' if switch == word else 'no'}")
            continue
        if not word.startswith("--") or name in flags:
            kept.append(word)
            continue
        if command in _MODELS and (others := [m for m in _MODELS if name in commands[m].flags]):
            problems.add(
                f"{name} is a flag of {' and '.join(others)}, not {command}. Leave it out."
            )
        else:
            problems.add(f"There is no flag {name}. {suggestion(name, flags)}")
        if not has_value and rest and not rest[0].startswith("-") and not Path(rest[0]).exists():
            rest.pop(0)  # its value
    return kept


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="shapecomplex",
        description="Atlases and group statistics for complexes of brain structures.",
        epilog="Start with: shapecomplex demo -o demo",
    )
    parser.add_argument("--version", action="version", version=f"shapecomplex {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> _Parser:
        own = group.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        own.add_argument("--quiet", action="store_true", help="show no progress")
        return own

    demo = command("demo", "make up a study with a planted difference, and analyse it")
    demo.add_argument(
        "model", nargs="?", choices=list(_MODELS), default="atlas", help="the model to show"
    )
    _add_output(demo)
    _add_settings(demo, MixtureSettings, DoubleSettings, AtlasSettings)

    table.add_arguments(command("table", "make a study table from a folder of files"))

    check = command("check", "read a study and report all that is wrong, without fitting")
    _add_study(check)
    check.add_argument(
        "--model",
        choices=list(_MODELS),
        help="what to check for. Default: what the study and the settings suggest.",
    )
    _add_settings(check, MixtureSettings, DoubleSettings, AtlasSettings)

    purposes = {
        "atlas": "build the mean anatomy, and each subject's deformation of it",
        "currents": "build an atlas without a mesh, for shapes in pieces or of differing topology",
        "double": "build an atlas that separates the bundles' connectivity from shape",
        "mixture": "register white matter from tensors, to compare its FA and fibre axes",
    }
    for name, kind in _MODELS.items():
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
    deformetrica.add_arguments(project)
    _add_output(project)
    _add_settings(project, FitSettings)
    return parser, group.choices


def _add_result(parser: _Parser) -> None:
    parser.add_argument("result", type=Path, metavar="FOLDER", help="the result folder of a fit")


def _add_question(parser: _Parser, required: bool = True) -> None:
    parser.add_argument(
        "--by", required=required, metavar="COLUMN", help="the covariate in question"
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


def _add_deformation(parser: _Parser) -> None:
    parser.add_argument(
        "--deformation",
        metavar="NAME",
        help="of a double atlas: white (or white:BUNDLE) for connectivity, global for shape. "
        "Default: each in turn.",
    )


def _add_study(parser: _Parser) -> None:
    parser.add_argument(
        "study", type=Path, metavar="STUDY", help="the study table: CSV, TSV or xlsx"
    )
    parser.add_argument(
        "--untagged-frame",
        dest=f"{_SETTING}untagged_frame",
        action="append",
        metavar="[STRUCTURE=]ras|lps",
        help="The frame of files that do not state one. Default: lps, or ras if all are bundles.",
    )
    parser.add_argument(
        "--tensor-convention",
        dest=f"{_SETTING}tensor_convention",
        action="append",
        metavar="fsl|mrtrix|ants|dipy",
        help="The program that wrote NIfTI tensors or V1. Default: worked out for each file.",
    )
    parser.add_argument(
        "--fa-threshold",
        dest=f"{_SETTING}fa_threshold",
        action="append",
        metavar="FA",
        help="Only voxels with a higher FA are used. Default: 0.2 without a mask, none with one.",
    )


def _add_output(parser: _Parser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    parser.add_argument(
        "--sd",
        nargs="+",
        default=["2"],
        metavar="SD",
        help="standard deviations at which to write the modes' meshes. Default: 2.",
    )


def _add_settings(parser: _Parser, *kinds: type[Settings]) -> None:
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
            dest=_SETTING + name,
            action="append",
            metavar="[STRUCTURE=]" * about.by_structure + about.metavar,
            help=meaning.replace("%", "%%"),
        )
