"""What surrounds a template, and what its parts are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from shapecomplex.errors import Note
from shapecomplex.shapes.types import Array

SCAN, PARCELLATION = "scan", "parcellation"  # the columns. The codes of their notes begin so.
# One subject's, by one of those and by the structure that it is for, or "" for any.
AnatomyFiles: TypeAlias = dict[tuple[str, str], Path]
_TOLD_IN_FULL = 3


@dataclass(frozen=True)
class MeanScan:
    """The subjects' scans, carried into template space and averaged."""

    values: Array  # (i, j, k), float32; NaN where too few scans reach
    affine: Array  # from indices to RAS
    subjects: tuple[str, ...]  # whose scans are in it


@dataclass(frozen=True)
class Anatomy:
    scan: MeanScan | None = None
    part_names: tuple[str, ...] = ()  # of a parcellation
    # By structure, each template point's index among those names, or -1.
    parts: dict[str, Array] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def __add__(self, later: "Anatomy") -> "Anatomy":
        """A later scan or parcellation takes the place of this one's, and of the notes on it."""
        gone = (SCAN,) * bool(later.scan) + (PARCELLATION,) * bool(later.parts)
        notes = (*(note for note in self.notes if not note.code.startswith(gone)), *later.notes)
        named = later if later.parts else self
        return Anatomy(later.scan or self.scan, named.part_names, named.parts, notes)

    def parts_among(self, structure: str, points: Array, masses: Array) -> dict[str, float]:
        """The share of these points' ``masses`` that each part holds, the largest first."""
        if structure not in self.parts:
            return {}
        shares = np.bincount(self.parts[structure][points] + 1, masses)[1:] / masses.sum()
        order = np.argsort(-shares, kind="stable")
        return {self.part_names[i]: float(shares[i]) for i in order if shares[i]}


def left_out(role: str, causes: Mapping[str, str], without: Sequence[str]) -> list[Note]:
    """Notes on the subjects whose file cannot be used, and on those ``without`` one."""
    code, subjects = f"{role}-left-out", list(causes)
    text = "The {role} of {subjects} is left out: {cause}"
    notes = [Note(code, text, [s], role=role, cause=causes[s]) for s in subjects[:_TOLD_IN_FULL]]
    if rest := subjects[_TOLD_IN_FULL:]:
        text = "The {role} of {subjects:all} is left out too. For the first: {cause}"
        notes.append(Note(code, text, rest, role=role, cause=causes[rest[0]]))
    if without:
        notes.append(Note(code, "No {role} is given for {subjects}.", without, role=role))
    return notes
