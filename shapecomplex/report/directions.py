"""What the directions of space are called: by anatomy, by the user's own words, or not at all."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array

_SECOND_WORD = 0.55  # of the first direction's part


class Directions(NamedTuple):
    """``words`` are those of +x, -x, +y, -y, +z and -z, in RAS."""

    words: tuple[str, ...] = ("right", "left", "anterior", "posterior", "superior", "inferior")

    @property
    def marks(self) -> tuple[str, ...]:
        """What a picture shows for each: a letter, the user's own word, or none at all."""
        return tuple("RLAPSI") if self == ANATOMICAL else () if self == UNNAMED else self.words

    @property
    def caveat(self) -> str:
        if self != ANATOMICAL:
            return ""
        return "Directions are those of the files' frames, and are anatomy only if the frames are."

    def word(self, axis: int, sign: float, side: int = 0) -> str:
        """``side`` is 1 for a structure on the right, -1 on the left, and 0 if that is unknown."""
        if axis == 0 and side and self == ANATOMICAL:
            return "lateral" if sign * side > 0 else "medial"
        return self.words[2 * axis + int(sign < 0)]

    def nearest(self, vector: Array, side: int = 0) -> list[str]:
        """One word, or two for a vector that lies between them, in the order of the axes."""
        sizes = np.abs(vector)
        axes = [int(a) for a in np.argsort(-sizes)[:2] if sizes[a] > _SECOND_WORD * sizes.max()]
        return [self.word(axis, vector[axis], side) for axis in sorted(axes)]

    def heading(self, vector: Array, side: int = 0) -> str:
        """As in "anteriorly and to the left"."""

        def adverb(word: str) -> str:
            if self != ANATOMICAL:
                return f"towards {word}"
            return f"to the {word}" if word in self.words[:2] else f"{word}ly"

        return " and ".join(map(adverb, self.nearest(vector, side)))


ANATOMICAL, UNNAMED = Directions(), Directions(("+x", "−x", "+y", "−y", "+z", "−z"))


def axis_words(given: Any) -> tuple[str, ...]:
    """The words of Directions, from "ras", "none", or six of the user's own."""
    parts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    words = tuple(word.strip() for part in parts for word in re.split("[,;]", str(part)))
    words = tuple(words[0].split()) if len(words) == 1 else tuple(filter(None, words))
    known = {("ras",): ANATOMICAL, ("none",): UNNAMED, ANATOMICAL.words: ANATOMICAL}
    if (named := known.get(tuple(map(str.lower, words)))) is not None:
        return named.words
    if len(set(words)) != 6 or len(words) != 6:
        raise InputError(
            f'{given!r} will not do. Give "ras", "none", or six different words: those that are to '
            f"stand for {', '.join(ANATOMICAL.words)}."
        )
    return words


def up_for(eye: Array) -> list[float]:
    """Superior, or anterior for a view from above or below. ``eye`` is a unit vector."""
    return [0, 1, 0] if abs(eye[2]) > 0.9 else [0, 0, 1]
