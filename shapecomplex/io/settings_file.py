"""Settings from a TOML file."""

import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.formats import extension_of
from shapecomplex.io.tables.decoding import decode_text

# 2,000 stays an error, since it may mean two thousand.
_DECIMAL_COMMA = re.compile(r"^([^=\n]+= *\d+),(\d{1,2}|\d{4,})(?=[ \t]*(#|$))", re.MULTILINE)
_QUOTED_PATH = re.compile(r'"[^"\n]*\.[A-Za-z][^"\n]*"')


def read_settings(path: Path, naming_files: Collection[str]) -> dict[str, Any]:
    """The file's settings by keyword. Paths in those of ``naming_files`` are relative to it."""
    text = _text(path)
    try:
        content = tomllib.loads(_as_typed(text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: {error}. Write one setting per line, with a decimal point in numbers and "
            'quotes around words: noise = 2.5, or align = "rigid". Write paths with /.'
        ) from None
    if not text.strip():
        raise InputError(f"{path} is empty. Save it again, or leave out --settings.")
    settings: dict[str, Any] = {}
    for key, value in content.items():
        name = re.sub(r"[- ]", "_", key.strip().lstrip("-").lower())
        if name in settings:
            raise InputError(f'{path} sets "{name}" twice. Remove one.')
        settings[name] = _located(value, path.parent) if name in naming_files else value
    return settings


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:  # it may be a pipe, whose size is not known
            data = file.read(limits.SETTINGS_BYTES.most + 1)
        limits.SETTINGS_BYTES.check(max(len(data), path.stat().st_size))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its name.") from None
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    try:
        return decode_text(data, lambda _: 0)[0]
    except InputError:
        raise InputError(f"{path} is not text. Save it as plain text, in UTF-8.") from None


def _as_typed(text: str) -> str:
    """Editors and word processors swap characters unasked, and people do not type strict TOML."""
    text = re.sub(r"\r\n?", "\n", text).translate(str.maketrans("“”„\xa0", '""" '))
    return _QUOTED_PATH.sub(_escaped, _DECIMAL_COMMA.sub(r"\1.\2", text))


def _escaped(path: re.Match[str]) -> str:
    r"""In "data\new.vtk" the backslash is Windows's, though TOML would make a line break of it."""
    is_toml = "\\" not in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", path[0])
    return path[0] if is_toml else path[0].replace("\\", "\\\\")


def _located(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {name: _located(item, folder) for name, item in value.items()}
    return str(folder / value.replace("\\", "/")) if names_a_file(value) else value


def names_a_file(value: object) -> bool:
    """Whether a setting's value is a path, and not a word such as "mean" or a number."""
    if not isinstance(value, str):
        return isinstance(value, Path)
    stem = value.rpartition("#")[0] or value
    return bool(extension_of(stem) or re.search(r"[/\\]|\.[A-Za-z]\w*$", value))
