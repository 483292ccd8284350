"""Decompresses gzip, bzip2, zlib, LZMA and zip data, no further than their announced size."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Literal
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import numpy as np
from zlib_ng import gzip_ng  # on label maps it is twenty times quicker than Python's own

from shapecomplex.io import limits
from shapecomplex.io.remarks import cut_short, damaged
from shapecomplex.shapes.types import Array

GZIP = b"\x1f\x8b"
DEFLATE_RATIO = 1032  # the most by which gzip, zlib and zip can shrink anything
_TRAILER = 1 << 24  # bytes that may follow an image, such as FreeSurfer's tags
_STEP = 1 << 17


def first_bytes(source: bytes | Path, size: int) -> bytes:
    """At most ``size`` bytes of a file that may be gzipped."""
    with BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        is_gzipped = file.read(2) == GZIP
        file.seek(0)
        try:
            return (gzip.GzipFile(fileobj=file) if is_gzipped else file).read(size)
        except EOFError as error:
            raise cut_short() from error


def whole_image(data: bytes, size: int) -> bytes:
    """The file's bytes, gunzipped if need be. Raises if there are fewer than ``size``."""
    if data.startswith(GZIP):
        return expanded_stream(data, size, "gzip")
    if len(data) < size:
        raise cut_short()
    return data


def whole_array(data: bytes, size: int) -> Array:
    """The first ``size`` bytes of ``whole_image``, in which stretches of zeros take no memory."""
    if not data.startswith(GZIP):
        return np.frombuffer(whole_image(data, size), np.uint8, size).copy()
    parts = _parts(data, size, "gzip")
    found, done, blank = np.zeros(size, np.uint8), 0, bytes(_STEP)
    for part in parts:
        if part != blank and done < size:
            found[done : done + len(part)] = np.frombuffer(part, np.uint8)[: size - done]
        done += len(part)
    return found


def expanded_stream(data: bytes, size: int, method: Literal["gzip", "bzip2"]) -> bytes:
    """At least ``size`` decompressed bytes."""
    found = BytesIO()
    found.writelines(_parts(data, size, method))
    return found.getvalue()


def _parts(data: bytes, size: int, method: Literal["gzip", "bzip2"]) -> Iterator[bytes]:
    """The size is checked at once. It then reads to the end, to verify the checksum."""
    limits.BYTES.check(size)
    if method == "gzip":
        check_deflated(len(data), size)

    def read() -> Iterator[bytes]:
        done = 0
        with (gzip_ng.open if method == "gzip" else bz2.open)(BytesIO(data)) as stream:
            try:
                while part := stream.read(_STEP):
                    if (done := done + len(part)) > size + _TRAILER:
                        raise damaged("it holds more data than its header says")
                    yield part
            except EOFError as error:
                raise cut_short() from error
        if done < size:
            raise cut_short()

    return read()


def gunzipped(data: bytes) -> bytes:
    """All of a file that may be gzipped, and whose header gives no size."""
    if not data.startswith(GZIP):
        return data
    found = BytesIO()
    with gzip_ng.open(BytesIO(data)) as stream:
        try:
            while part := stream.read(_STEP):
                limits.BYTES.check(found.tell() + found.write(part))
        except EOFError as error:
            raise cut_short() from error
    return found.getvalue()


def expanded_block(data: bytes, size: int, method: Literal["zlib", "lzma"]) -> bytes:
    """A block of exactly ``size`` bytes."""
    limits.BYTES.check(size)
    if method == "zlib":
        check_deflated(len(data), size)
    expander = zlib.decompressobj() if method == "zlib" else lzma.LZMADecompressor()
    found = expander.decompress(data, size + 1)
    if len(found) != size or not expander.eof:
        raise damaged(f"its compressed data do not come to the {size:,} bytes announced")
    return found


def check_deflated(stored: int, announced: int) -> None:
    if announced > DEFLATE_RATIO * stored:
        raise cut_short()


def opened_zip(data: bytes, limit: limits.Limit) -> ZipFile:
    archive = ZipFile(BytesIO(data))
    limit.check(sum(entry.file_size for entry in archive.infolist()))
    for entry in archive.infolist():
        if entry.compress_type not in (ZIP_STORED, ZIP_DEFLATED):  # zipfile cannot bound the others
            raise damaged("it is compressed in a way that its format does not allow")
        check_deflated(min(entry.compress_size, len(data)), entry.file_size)
    return archive


def zip_entry(archive: ZipFile, name: str) -> bytes:
    """An entry's bytes, up to its stated size. ``ZipFile.read`` would first expand it all."""
    with archive.open(name) as entry:
        return entry.read(archive.getinfo(name).file_size + 1)
