"""What the directions of space are called, and a place on a structure in words."""

from typing import NamedTuple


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


ANATOMICAL, UNNAMED = Directions(), Directions(("+x", "−x", "+y", "−y", "+z", "−z"))
