"""A place in a file's bytes, for formats that mix lines of text with blocks of numbers."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from shapecomplex.io.remarks import cut_short, damaged
from shapecomplex.shapes.types import Array

WORD = re.compile(rb"\s*(\S*)")


class Cursor:
    """Never reads past the end, and never allocates more than the file holds."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position

    def peek(self) -> bytes:
        """The next word, which is empty at the end of the file."""
        return self._next_word()[1]

    def word(self) -> bytes:
        found = self._next_word()
        if not found[1]:
            raise cut_short()
        self.position = found.end()
        return found[1]

    def count(self) -> int:
        word = self.word()
        if not word.isdigit():
            raise damaged(f"it has {quoted(word)} where a count should be")
        return int(word)

    def words(self, count: int) -> list[bytes]:
        words = self.data[self.position :].split(None, min(count, len(self.data)))
        if len(words) < count:
            raise cut_short()
        rest = len(words.pop()) if len(words) > count else 0
        self.position = len(self.data) - rest
        return words

    def line(self) -> bytes:
        """The rest of this line."""
        if self.position >= len(self.data):
            raise cut_short()
        start = self.position
        self.position = self.data.find(b"\n", start) + 1 or len(self.data)
        return self.data[start : self.position].strip()

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.position:
            raise cut_short()
        self.position += size
        return self.data[self.position - size : self.position]

    def binary(self, dtype: DTypeLike, count: int) -> Array:
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)

    def _next_word(self) -> re.Match[bytes]:
        found = WORD.match(self.data, self.position)
        assert found  # the pattern also matches nothing
        return found


def numbers(words: Sequence[bytes]) -> Array:
    rest = iter(words)
    try:
        return np.fromiter(map(float, rest), np.float64, len(words))
    except ValueError:
        word = words[len(words) - 1 - sum(1 for _ in rest)]
        raise damaged(f"it has {quoted(word)} where a number should be") from None


def quoted(word: bytes) -> str:
    return f'"{word[:20].decode()}"' if re.fullmatch(rb"[ -~]+", word[:20]) else "unreadable bytes"
