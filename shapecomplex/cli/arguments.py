"""Reads the command line, and says what was meant by a flag that is not known."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from shapecomplex.cli.parsers import ALL_MODELS, SETTING, Parser, flag, parsers
from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.settings import NO, YES


def parse(words: Sequence[str], problems: Problems) -> argparse.Namespace:
    """A misspelt flag goes to ``problems``, so that the files are checked in the same run."""
    parser, commands = parsers()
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
        if key.startswith(SETTING) and values:
            name = key.removeprefix(SETTING)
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


def _known(
    words: Sequence[str], command: str, commands: Mapping[str, Parser], problems: Problems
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
        if command in ALL_MODELS and (
            others := [m for m in ALL_MODELS if name in commands[m].flags]
        ):
            problems.add(
                f"{name} is a flag of {' and '.join(others)}, not {command}. Leave it out."
            )
        else:
            problems.add(f"There is no flag {name}. {suggestion(name, flags)}")
        if not has_value and rest and not rest[0].startswith("-") and not Path(rest[0]).exists():
            rest.pop(0)  # its value
    return kept
