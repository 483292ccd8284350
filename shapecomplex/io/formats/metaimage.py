"""ITK's MetaImage: lines of "Key = value", then the voxels or the name of their file. It is LPS."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np
from nibabel.affines import from_matvec

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import GZIP, expanded_block, expanded_stream
from shapecomplex.io.diffusion.volume import Volume, one_value_a_voxel
from shapecomplex.io.label_maps import UNORIENTED_LPS, UNSIZED
from shapecomplex.io.remarks import CONVERTED_UNITS, Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

Header = dict[str, str]

_LONGEST_HEADER = 1 << 24
_LAST_LINE = re.compile(rb"^[ \t]*ElementDataFile[ \t]*[=:].*\n?", re.MULTILINE)
_TYPES = {  # MetaIO's long has four bytes on every system
    **{"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"},
    **{"UCHAR": "u1", "USHORT": "u2", "UINT": "u4", "ULONG": "u4", "ULONG_LONG": "u8"},
    **{"FLOAT": "f4", "DOUBLE": "f8"},
}
_MILLIMETRES = {"um": 1e-3, "cm": 10.0}
# Synonyms, in the order in which MetaIO prefers them.
_DIRECTIONS = "TransformMatrix", "Rotation", "Orientation"
_ORIGIN = "Origin", "Offset", "Position"
_SPACING = "ElementSpacing", "ElementSize"
_BIG_ENDIAN = "BinaryDataByteOrderMSB", "ElementByteOrderMSB"
_LETTERS_DIFFER = Remark(
    "orientation-differs",
    "The header's AnatomicalOrientation disagrees with its matrix, and the matrix was used, as in "
    "ITK. Check left and right",
    loss=True,
)


def read_metaimage(data: bytes, path: Path) -> Volume:
    header, length = _header(data)
    sizes = [int(word) for word in header["DimSize"].split()]
    if len(sizes) != int(header["NDims"]):
        raise damaged("its header does not give a size for each axis")
    channels = int(header.get("ElementNumberOfChannels", 1))
    count = limits.image_values([*sizes, channels])
    shape = one_value_a_voxel(sizes + [channels] * (channels > 1))
    affine, notes = _geometry(header, len(sizes))
    data_file = _data_file(header["ElementDataFile"], path)
    stored = data_file.read_bytes() if data_file else data
    values = _values(header, stored, 0 if data_file else length, count)
    return Volume(values.reshape(shape, order="F"), affine, "lps", notes, data_file)


def _header(data: bytes) -> tuple[Header, int]:
    """The header's values by key, and its length in bytes."""
    if not (last := _LAST_LINE.search(data, 0, _LONGEST_HEADER)):
        raise cut_short() if b"NDims" in data[:1000] else not_a("a MetaImage")
    header = {}
    for line in data[: last.end()].decode("utf-8-sig", "replace").split("\n"):
        key, *value = re.split("[=:]", line, maxsplit=1)
        header[key.strip()] = "".join(value).strip()
    if header.get("ObjectType", "Image").lower() != "image":
        raise not_a("a MetaImage")
    for key in ("NDims", "DimSize", "ElementType", "ElementDataFile"):
        if not header.get(key):
            raise damaged(f'its header lacks "{key}"')
    return header, last.end()


def _first(header: Header, keys: tuple[str, ...]) -> str:
    return next((header[key] for key in keys if key in header), "")


def _is_true(text: str) -> bool:
    return text.startswith(("T", "t", "1"))


def _numbers(header: Header, keys: tuple[str, ...], default: Array) -> Array:
    if not (words := _first(header, keys).split()):
        return default
    if len(words) != default.size:
        raise damaged(f"its header has {len(words)} numbers in {keys[0]}, not {default.size}")
    return np.array(words, float).reshape(default.shape)


def _geometry(header: Header, axes: int) -> tuple[Array, tuple[Remark, ...]]:
    directions = _numbers(header, _DIRECTIONS, np.eye(axes)).T[:3, :3]  # it lists the columns
    spacing = _numbers(header, _SPACING, np.ones(axes))[:3]
    origin = _numbers(header, _ORIGIN, np.zeros(axes))[:3]
    scale = _MILLIMETRES.get(header.get("DistanceUnits", ""), 1.0)
    notes = [CONVERTED_UNITS] * (scale != 1) + [UNSIZED] * (not _first(header, _SPACING))
    # The letters name where each axis comes from, so RAI is the identity.
    letters = header.get("AnatomicalOrientation", "").upper()[:3]
    if letters != "RAI" and re.fullmatch("[RLAPIS]{3}", letters):
        notes += [_LETTERS_DIFFER] * np.array_equal(directions, np.eye(3))
    elif letters != "RAI" and not _first(header, _DIRECTIONS):
        notes.append(UNORIENTED_LPS)
    return from_matvec(scale * directions * spacing, scale * origin), tuple(notes)


def _data_file(name: str, path: Path) -> Path | None:
    if name.upper() == "LOCAL":
        return None
    parts = PureWindowsPath(name)  # which knows the separators and roots of every system
    if parts.anchor or ".." in parts.parts:
        raise InputError(
            f'keeps its voxels in "{name}", outside its own folder. Put that file beside it, and '
            "give ElementDataFile only its name."
        )
    if not (file := path.parent.joinpath(*parts.parts)).is_file():
        if name.split()[0] == "LIST" or "%" in name:
            raise InputError("keeps its voxels in a file for each slice. Save it as one .mha.")
        raise InputError(f'keeps its voxels in "{name}", which does not exist. Put that beside it.')
    limits.BYTES.check(file.stat().st_size)
    return file


def _values(header: Header, stored: bytes, start: int, count: int) -> Array:
    """The voxels in the file's order. They begin at ``start``, unless the header has a skip."""
    kind = header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise damaged(f'its header names the unknown type "{kind[:20]}"')
    dtype = np.dtype((">" if _is_true(_first(header, _BIG_ENDIAN)) else "<") + _TYPES[kind])
    size = limits.BYTES.check(count * dtype.itemsize)
    if (skip := int(header.get("HeaderSize", 0))) < -1:
        raise damaged("its header skips a negative amount")
    body = stored[skip if skip > 0 else start :]
    if not _is_true(header.get("BinaryData", "True")):
        if len(body) < count or len(words := body.split(maxsplit=count)) != count:
            raise damaged("its voxels do not fill its size, so it was probably cut short")
        return np.fromiter(map(float, words), float, count)
    if _is_true(header.get("CompressedData", "")):
        if body.startswith(GZIP):
            body = expanded_stream(body, size, "gzip")
        else:
            body = expanded_block(body, size, "zlib")
    elif skip == -1:
        body = body[-size:]
    if len(body) < size:
        raise cut_short()
    if body[size:].strip():
        raise damaged("it holds more data than its header says")
    return np.frombuffer(body, dtype, count)
