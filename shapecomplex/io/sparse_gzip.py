"""Gzips a large array of floats that is nearly all one value, without going through all of it.

Deflated blocks that are flushed can be joined in any order, so each length of a blank run is
deflated once. The result is one ordinary gzip stream.
"""

import struct
import zlib
from functools import cache

import numpy as np

from shapecomplex.shapes.types import Array

_HEADER, _LAST_BLOCK = b"\x1f\x8b\x08\0\0\0\0\0\0\xff", b"\x03\0"
_RUNS = [2**power for power in range(17, 7, -1)]  # in values
_SHORTEST_GAP = 1024  # values; a shorter one is deflated with its neighbours


def sparse_gzip(start: bytes, count: int, places: Array, values: Array, blank: float) -> bytes:
    """``start``, and ``count`` little-endian float32: ``values`` at the rising ``places``."""
    parts, crc, done = [_HEADER, _deflated(start, 1)], zlib.crc32(start), 0
    cuts = np.flatnonzero(np.diff(places) > _SHORTEST_GAP) + 1
    stretches = zip(np.split(places, cuts), np.split(values, cuts), strict=True)
    for at, own in (*stretches, (places[:0], values[:0])):
        first, end = (int(at[0]), int(at[-1]) + 1) if len(at) else (count, count)
        for run in _RUNS:
            while first - done >= run:
                parts.append(_blank(blank, run))
                crc, done = _crc_after(crc, blank, run), done + run
        dense = np.full(end - done, blank, "<f4")
        dense[at - done] = own
        parts.append(_deflated(data := dense.tobytes(), 1))
        crc, done = zlib.crc32(data, crc), end
    return b"".join(
        [*parts, _LAST_BLOCK, struct.pack("<II", crc, (len(start) + 4 * count) % 2**32)]
    )


def _deflated(data: bytes, level: int) -> bytes:
    packer = zlib.compressobj(level, wbits=-15)
    return packer.compress(data) + packer.flush(zlib.Z_FULL_FLUSH)


@cache
def _blank(value: float, run: int) -> bytes:
    return _deflated(struct.pack("<f", value) * run, 6)


def _crc_after(crc: int, value: float, run: int) -> int:
    """The checksum after a blank run is an affine function of the bits of that before it."""
    found, changes = _crc_table(value, run)
    for bit, change in enumerate(changes):
        if crc >> bit & 1:
            found ^= change
    return found


@cache
def _crc_table(value: float, run: int) -> tuple[int, list[int]]:
    def after(crc: int) -> int:
        if run == _RUNS[-1]:
            return zlib.crc32(struct.pack("<f", value) * run, crc)
        return _crc_after(_crc_after(crc, value, run // 2), value, run // 2)

    return (base := after(0)), [after(1 << bit) ^ base for bit in range(32)]
