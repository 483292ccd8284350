"""From ``s01/aseg.mgz#53`` to a file on disk and the part of it that is wanted."""

import os
import sys
import unicodedata
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.formats import extension_of


class Reference(NamedTuple):
    file: str  # as it was given, without the selector
    path: Path
    selector: str | None  # what follows the #


def path_text(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"{path!r} is not the name of a file. Give a path.")
    return os.fsdecode(path)


def parse_reference(text: str, folder: Path) -> Reference:
    """Splits "file#selector". Names may hold # too, so a split whose file exists wins."""
    splits: list[tuple[str, str | None]] = [(text, None)]
    splits += [(text[:i].rstrip(), text[i + 1 :].strip()) for i, c in enumerate(text) if c == "#"]
    options = [Reference(file, _locate(file, folder), selector) for file, selector in splits]
    return max(options, key=lambda o: (is_file(o.path), extension_of(o.file) is not None))


def _locate(file: str, folder: Path) -> Path:
    """The file's path, trying Windows's backslashes and macOS's encoding of accents too."""
    portable = file.replace("\\", "/")
    spellings = [file, portable, *(unicodedata.normalize(f, portable) for f in ("NFC", "NFD"))]
    if portable.startswith("~/"):
        spellings.append(os.path.expanduser(portable))  # noqa: PTH111  (it never raises)
    if sys.getfilesystemencoding() != "utf-8":  # a cluster job's bare locale; the disk is UTF-8
        spellings.append(os.fsdecode(portable.encode(errors="replace")))
    paths = (folder / spelling for spelling in dict.fromkeys(spellings))
    return next(filter(is_file, paths), folder / portable)


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  (Path.is_file raises on text that is too long)


def is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112


def file_bytes(path: Path, limit: limits.Limit = limits.BYTES) -> bytes:
    """A file's bytes. Raises an InputError if it is missing, empty or above the limit."""
    if is_folder(path):
        raise InputError("is a folder. Name a file in it.")
    if not is_file(path):
        raise InputError(f"does not exist. {_hint(path)}")
    try:
        limit.check(path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot be opened: {error.strerror}. Check its permissions, and close other programs "
            "that use it."
        ) from error
    if not data or data.isspace():
        raise InputError("is empty. Copy it again from its source, or export it again.")
    if data.startswith((b"version https://git-lfs", b"/annex/objects/")):
        raise InputError("is only a placeholder. Fetch its content with git lfs or datalad get.")
    return data


def _hint(path: Path) -> str:
    if os.name != "nt" and any(PureWindowsPath(part).drive == part for part in path.parts):
        return "It names a Windows drive. Give the path on this computer, or a relative one."
    if not is_folder(path.parent):
        return f"There is no folder {path.parent.absolute()}. Correct the path."
    with suppress(OSError, ValueError):
        if path.is_symlink():
            return "It is a link to a file that is not there. Fetch that file, or mend the link."
        # Another subject's file has a similar name too, but with other digits.
        names = {
            entry.name.casefold(): entry.name
            for entry in path.parent.iterdir()
            if _digits(entry.name) == _digits(path.name)
        }
        if close := get_close_matches(path.name.casefold(), names, n=1, cutoff=0.8):
            return f'Did you mean "{names[close[0]]}"?'
    return f"Correct the name, or put the file in {path.parent.absolute()}."


def _digits(name: str) -> str:
    return "".join(filter(str.isdigit, name))
