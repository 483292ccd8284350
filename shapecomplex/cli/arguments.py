"""The commands and their flags. Flags of settings derive from the settings' own description."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import Settings
from shapecomplex.version import __version__

_SETTING = "setting:"  # marks a setting among the parsed arguments


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        self.flags: list[str] = []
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
        words = [words[0], *_known(words[1:], commands[words[0]].flags, problems)]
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
                    f"{flag(name)} is given more than once. Give one value, or STRUCTURE=VALUE "
                    "once for each structure that differs from the default."
                )
    return settings


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _known(words: Sequence[str], flags: Sequence[str], problems: Problems) -> list[str]:
    kept: list[str] = []
    rest = list(words)
    while rest:
        word = rest.pop(0)
        name, has_value, _ = word.partition("=")
        if word == "--":
            return [*kept, word, *rest]
        if not word.startswith("--") or name in flags:
            kept.append(word)
            continue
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
        "model", nargs="?", choices=["atlas"], default="atlas", help="the model to show"
    )
    _add_output(demo)
    _add_settings(demo, AtlasSettings)

    check = command("check", "read a study and report all that is wrong, without fitting")
    _add_study(check)
    _add_settings(check, AtlasSettings)

    atlas = command("atlas", "build the mean anatomy, and each subject's deformation of it")
    _add_study(atlas)
    _add_output(atlas)
    _add_settings(atlas, AtlasSettings)

    register = command("register", "fit new subjects to a finished atlas")
    _add_result(register)
    _add_study(register)
    _add_output(register)
    _add_settings(register, Settings)
    return parser, group.choices


def _add_result(parser: _Parser) -> None:
    parser.add_argument("result", type=Path, metavar="FOLDER", help="the result folder of an atlas")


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


def _add_output(parser: _Parser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")


def _add_settings(parser: _Parser, settings: type[Settings]) -> None:
    parser.add_argument(
        "--settings", type=Path, metavar="FILE.toml", help="settings; flags win over it"
    )
    for name, about in settings.descriptions().items():
        default = getattr(settings(), name)
        parser.add_argument(
            flag(name),
            dest=_SETTING + name,
            action="append",
            metavar="[STRUCTURE=]" * about.by_structure + about.metavar,
            help=f"{about.title}. {about.help}"
            + ("" if default is None else f" Default: {default}."),
        )
