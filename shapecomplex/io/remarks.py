"""What readers say of a file. A reader's error is a predicate: its caller puts the name first."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from shapecomplex.errors import InputError, listed


class Remark(NamedTuple):
    """Something assumed, dropped or mended. Notes with the same text are added up."""

    text: str
    amount: int = 0  # how many streamlines, faces and so on, where that applies
    loss: bool = False  # content was left out or is in doubt, so `read` warns of it


CONVERTED_UNITS = Remark("Coordinates in other units were converted to mm")
ONLY_POINTS = Remark(
    "Files that end after their points were read as landmarks. If they should have faces or "
    "lines, they were cut short",
    loss=True,
)


def untagged(frame: str) -> Remark:
    return Remark(f"Files that state no frame were read as {frame.upper()}")


def damaged(detail: str) -> InputError:
    return InputError(f"is damaged: {detail}. Copy it again from its source, or export it again.")


def cut_short() -> InputError:
    return damaged("it ends before all its data, so it was probably cut short")


def not_a(format_name: str) -> InputError:
    return InputError(
        f"is not {format_name} file, though its name says so. "
        "Give it the extension of its real format, or export it again."
    )


@contextmanager
def about(file: object, place: str = "") -> Iterator[None]:
    """Puts the file, and the place that names it, before a predicate."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {file} {error}" if place else f"{file} {error}") from error


def summarise(notes: Iterable[tuple[str, Remark]]) -> list[str]:
    """One sentence for each kind of note, from pairs of a file's name and a note."""
    by_text: dict[str, list[tuple[str, Remark]]] = {}
    for file, note in notes:
        by_text.setdefault(note.text, []).append((file, note))
    sentences = []
    for text, found in by_text.items():
        total = sum(note.amount for _, note in found)
        files = briefly(list(dict.fromkeys(file for file, _ in found)))
        sentences.append(f"{text}: {total} in {files}." if total else f"{text}: {files}.")
    return sentences


def briefly(names: Sequence[str]) -> str:
    """Shorter than other lists, since a note may stand beside many like it."""
    return listed(names, 3)
