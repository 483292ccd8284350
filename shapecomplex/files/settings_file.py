"""Settings from a TOML file."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.files.formats import extension_of
from shapecomplex.files.tables.decoding import decode_text

MAY_NAME_FILES = ("template", "control_points", "white_control_points")


def read_settings(path: Path) -> dict[str, Any]:
    """Names are those of the keywords or the flags. Files are relative to the settings file."""
    try:
        text, _ = decode_text(path.read_bytes(), lambda _: 0)
        content = tomllib.loads(_as_typed(text))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its name.") from None
    except InputError:
        raise InputError(f"{path} is not text. Save it as plain text, in UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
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
        settings[name] = _located(value, path.parent) if name in MAY_NAME_FILES else value
    return settings


def _as_typed(text: str) -> str:
    """Editors and word processors swap these in unasked."""
    return re.sub(r"\r\n?", "\n", text).translate(str.maketrans("“”„\xa0", '""" '))


def _located(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {name: _located(own, folder) for name, own in value.items()}
    return str(folder / value.replace("\\", "/")) if names_a_file(value) else value


def names_a_file(value: object) -> bool:
    """As against a word such as "mean", or a number."""
    if not isinstance(value, str):
        return isinstance(value, Path)
    stem = value.rpartition("#")[0] or value
    return bool(extension_of(stem) or re.search(r"[/\\]|\.[A-Za-z]\w*$", value))
