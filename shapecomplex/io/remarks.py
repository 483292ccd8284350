"""Remarks and errors about one file, and the notes that sum remarks up for the user.

A reader's error leaves out the file's name, as in "is damaged: ...". ``about`` puts it in front.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from shapecomplex.errors import InputError, Note, at, listed


class Remark(NamedTuple):
    """Something assumed, dropped or mended in one file."""

    code: str  # that of its Note

    text: str
    amount: int = 0  # how many streamlines, faces and so on, where that applies
    loss: bool = False  # content was left out or is in doubt, so it is a warning


CONVERTED_UNITS = Remark("units-converted", "Coordinates in other units were converted to mm")
ONLY_POINTS = Remark(
    "only-points",
    "Files that end after their points were read as landmarks. If they should have faces or "
    "lines, they were cut short",
    loss=True,
)


def untagged(frame: str) -> Remark:
    return Remark("untagged-frame", f"Files that state no frame were read as {frame.upper()}")


def damaged(detail: str) -> InputError:
    return InputError(f"is damaged: {detail}. Copy it again from its source, or export it again.")


def cut_short() -> InputError:
    return damaged("it ends before all its data, so it was probably cut short")


def zeroed() -> InputError:
    return damaged("its data end in zeros, as an interrupted copy leaves them")


def not_a(format_name: str) -> InputError:
    return InputError(
        f"is not {format_name} file, though its name says so. "
        "Give it the extension of its real format, or export it again."
    )


@contextmanager
def about(file: object, place: str = "") -> Iterator[None]:
    """Puts the place and the file before an InputError's text. A ``Place`` makes that a note."""
    try:
        yield
    except InputError as error:
        cause = f"{file} {error}"
        raise InputError(at(place, cause) if place else cause) from error


def summarise(remarks: Iterable[tuple[str, str, Remark]]) -> list[Note]:
    """One note for each distinct text, from triples of a subject (or ""), a file and a remark."""
    by_text: dict[str, list[tuple[str, str, Remark]]] = {}
    for subject, file, remark in remarks:
        by_text.setdefault(remark.text, []).append((subject, file, remark))
    return [_summary(*zip(*alike, strict=True)) for alike in by_text.values()]


def _summary(subjects: Sequence[str], files: Sequence[str], remarks: Sequence[Remark]) -> Note:
    count = int(sum(remark.amount for remark in remarks))
    return Note(
        remarks[0].code,
        "{remark}: {count} in {files:3}." if count else "{remark}: {files:3}.",
        dict.fromkeys(filter(None, subjects)),
        severity="warning" if remarks[0].loss else "info",
        remark=remarks[0].text,
        count=count,
        files=list(dict.fromkeys(files)),
    )


def briefly(names: Sequence[str]) -> str:
    """The first three names, and how many more there are."""
    return listed(names, 3)
