"""Settles the frame of each file of a study, and says where that looks wrong."""

from shapecomplex.errors import Problems
from shapecomplex.files import remarks
from shapecomplex.files.entries import Entry
from shapecomplex.files.frames import Frame, default_frame, other
from shapecomplex.files.reading import Stored
from shapecomplex.files.remarks import Note, summarise
from shapecomplex.files.strays import find_strays
from shapecomplex.shapes.types import Complex


def choose_frames(
    stored: dict[Entry, Stored], told: dict[str, Frame], notes: list[str]
) -> dict[Entry, Frame]:
    default = default_frame(found.shape for found in stored.values() if not found.frame)
    frames = {e: found.frame or told.get(e.structure, default) for e, found in stored.items()}
    notes += summarise(
        (e.reference.file, remarks.untagged(frames[e]))
        for e, found in stored.items()
        if not found.frame
    )
    return frames


def check_frames(
    shapes: dict[str, Complex],
    untagged: dict[Entry, Frame],
    told: dict[str, Frame],
    problems: Problems,
    notes: list[str],
) -> None:
    """A frame that was assumed stops the reading. One that the user gave only earns a note."""
    entries = {(entry.subject, entry.structure): entry for entry in untagged}
    assumed = {key for key, entry in entries.items() if entry.structure not in told}
    for stray in find_strays(shapes, assumed, entries):
        partial = sum(subject == stray.subject for subject, _ in entries) > len(stray.structures)
        for structure in stray.structures:
            entry = entries[stray.subject, structure]
            problems.add(_stray_message(entry, untagged[entry], stray.gap_mm, by_structure=partial))
    doubt = Note("Check untagged_frame: in the other frame these would lie with their subject")
    notes += summarise(
        (entries[stray.subject, structure].reference.file, doubt)
        for stray in find_strays(shapes, entries.keys() - assumed, entries)
        for structure in stray.structures
    )


def _stray_message(entry: Entry, frame: Frame, gap_mm: float, *, by_structure: bool) -> str:
    flag = f"--untagged-frame {entry.structure}=" if by_structure else "--untagged-frame "
    gap = f"{gap_mm:.0f}" if gap_mm >= 10 else f"{gap_mm:.2g}"
    return (
        f"{entry.place}: {entry.text} lies {gap} mm from this subject's other structures, and "
        f"would lie among them if it were {other(frame).upper()}. The file does not state its "
        f"frame, so it was read as {frame.upper()}. Pass {flag}{other(frame)}, or save it again "
        f"from Slicer. If it does belong there, pass {flag}{frame}."
    )
