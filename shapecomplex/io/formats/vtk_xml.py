"""Reads VTK's XML format for polygonal data: text, base64 or raw, compressed or not."""

import base64
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from vtkmodules.vtkIOCore import vtkLZ4DataCompressor

from shapecomplex.io import limits
from shapecomplex.io.compression import expanded_block
from shapecomplex.io.formats.cursor import Cursor, numbers
from shapecomplex.io.frames import Frame, tagged_frame
from shapecomplex.io.meshes import POINT_ARRAYS, WEIGHTS, Cells, Mesh, whole_numbers
from shapecomplex.io.remarks import cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_LONGEST_TAG = 1000


def read_vtp(data: bytes, path: Path) -> Mesh:
    document = _Document(data)
    points, weights, first = [np.empty((0, 3))], [np.empty(0)], 0
    cells = {kind: Cells() for kind in ("Polys", "Strips", "Lines")}
    pieces = document.root.findall("PolyData/Piece")
    limits.POINTS.check(sum(_count(piece, "Points") for piece in pieces))
    limits.CELLS.check(sum(_count(piece, kind) for piece in pieces for kind in cells))
    for piece in pieces:
        count = _count(piece, "Points")
        points.append(document.values(piece.find("Points/*"), 3 * count).reshape(-1, 3))
        weights.append(_weights(document, piece))
        for kind, before in cells.items():
            new = _cells(document, piece, kind)
            cells[kind] = Cells(
                np.append(before.sizes, new.sizes), np.append(before.indices, new.indices + first)
            )
        first += count
    polygons, strips, lines = cells.values()
    frame = _frame(document)
    mesh = Mesh(np.concatenate(points), frame, polygons, strips, lines, np.concatenate(weights))
    return mesh if any(cells.values()) else replace(mesh, point_arrays=_arrays(document, first))


def _arrays(document: "_Document", count: int) -> dict[str, Array]:
    arrays = {}
    for name, width in POINT_ARRAYS.items():
        pieces = document.root.findall(f"PolyData/Piece/PointData/*[@Name='{name}']")
        if pieces and all(int(part.get("NumberOfComponents", 1)) == width for part in pieces):
            arrays[name] = np.concatenate([document.decode(part, count * width) for part in pieces])
    return arrays


def _count(piece: Element, kind: str) -> int:
    if (count := piece.get(f"NumberOf{kind}")) is not None:
        return int(count)
    if piece.find(f"{kind}/*") is not None:
        raise damaged(f"it lacks NumberOf{kind}")
    return 0


def _cells(document: "_Document", piece: Element, kind: str) -> Cells:
    ends = whole_numbers(
        document.values(piece.find(f"{kind}/*[@Name='offsets']"), _count(piece, kind))
    )
    size = int(ends[-1]) if len(ends) else 0
    indices = document.values(piece.find(f"{kind}/*[@Name='connectivity']"), size)
    return Cells.of(np.diff(ends, prepend=0), indices)


def _weights(document: "_Document", piece: Element) -> Array:
    counts = [_count(piece, kind) for kind in ("Verts", "Lines", "Polys", "Strips")]
    array = piece.find(f"CellData/*[@Name='{WEIGHTS}']")
    if array is None:
        return np.ones(len(_cells(document, piece, "Lines")))
    return document.values(array, sum(counts))[counts[0] :][: counts[1]]


def _frame(document: "_Document") -> Frame | None:
    array = document.root.find("PolyData/FieldData/*[@Name='SPACE']")
    if array is None:
        return None
    return tagged_frame(b"SPACE=" + document.decode(array, _LONGEST_TAG).astype(np.uint8).tobytes())


class _Document:
    def __init__(self, data: bytes) -> None:
        if b"<VTKFile" not in data[:4096]:
            raise not_a("a VTK XML")
        if b"</VTKFile>" not in data[-4096:]:
            raise cut_short()
        self.appended, self.is_raw = b"", False
        if found := APPENDED.search(data):  # raw bytes are not XML, so they are set aside
            self.appended = data[found.end() : data.rfind(b"</AppendedData>")]
            self.is_raw = b"raw" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(data)
        if self.root.get("type") != "PolyData":
            raise not_a("a VTK PolyData")
        self.offsets = [int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@offset]")]

    def values(self, array: Element | None, count: int) -> Array:
        values = np.empty(0) if array is None else self.decode(array, count)
        if len(values) != count:
            raise damaged(f"an array has {len(values)} values where {count} were announced")
        return values

    def decode(self, array: Element, most: int) -> Array:
        """No more than ``most`` values are expanded."""
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if array.get("format") == "ascii":
            return numbers(text.split())
        if array.get("format") == "appended":
            start = int(array.attrib["offset"])
            end = min((offset for offset in self.offsets if offset > start), default=None)
            text = self.appended[start:end]
        is_raw = self.is_raw and array.get("format") == "appended"
        cursor = Cursor(text if is_raw else _from_base64(text))
        dtype = self._dtype(array.attrib["type"])
        return np.frombuffer(self._payload(cursor, most * dtype.itemsize), dtype)

    def _dtype(self, name: str) -> np.dtype:
        dtype = np.dtype("uint8" if name == "String" else name.lower())
        return dtype.newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _payload(self, cursor: Cursor, most: int) -> bytes:
        header = self._dtype(self.root.get("header_type", "UInt32"))
        if not (compressor := self.root.get("compressor")):
            return cursor.take(cursor.binary(header, 1).item())
        count, full_size, last_size = cursor.binary(header, 3).tolist()
        blocks = [cursor.take(size) for size in cursor.binary(header, count).tolist()]
        sizes = [full_size] * (count - 1) + [last_size or full_size]
        if count and limits.BYTES.check(sum(sizes)) > most:
            raise damaged("an array has more values than were announced")
        return b"".join(map(_expand, blocks, sizes, [compressor] * count))


def _from_base64(text: bytes) -> bytes:
    """The header and the data may be encoded apart, each with its own padding."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(base64.b64decode(part, validate=True) for part in parts)


def _expand(block: bytes, size: int, compressor: str) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return expanded_block(block, size, "zlib")
    if compressor == "vtkLZMADataCompressor":
        return expanded_block(block, size, "lzma")
    if compressor != "vtkLZ4DataCompressor":
        raise damaged(f'it names the unknown compressor "{compressor}"')
    return _expand_lz4(block, size)


def _expand_lz4(block: bytes, size: int) -> bytes:
    expander = vtkLZ4DataCompressor()
    expander.AddObserver("ErrorEvent", lambda *_: None)  # an observed error is not printed
    expanded = bytearray(min(size, 256 * len(block)))  # LZ4 cannot compress by more
    if expander.Uncompress(block, len(block), expanded, len(expanded)) != size:
        raise damaged("its compressed data cannot be expanded")
    return bytes(expanded)
