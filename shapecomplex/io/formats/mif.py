"""MRtrix's images: lines of "key: value", then the voxels. They are RAS by definition."""

import re
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import first_bytes, whole_image
from shapecomplex.io.diffusion.volume import Volume, squeezed
from shapecomplex.io.label_maps import LabelMap
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

Header = dict[str, list[str]]  # a key may come on several lines

_HEADER_SIZES = (1 << 14, 1 << 24)  # a history of commands can make it long
_END = re.compile(rb"\n[ \t]*END[ \t\r]*\n")
_TYPE = re.compile(r"(u?int(?:8|16|32|64)|c?float(?:32|64))(le|be)?")
_COMPLEX = {"cfloat32": "complex64", "cfloat64": "complex128"}
_UNPLACED = Remark(
    "no-transform", "With no transform in the header, the image was centred with axes R, A, S"
)


def read_mif(data: bytes, path: Path) -> LabelMap:
    return read_mif_volume(data, path).as_labels()


def read_mif_volume(data: bytes, path: Path) -> Volume:
    header, length = _header(data)
    sizes = _sizes(header)
    if len(sizes) < 3:
        raise InputError(f"is a {len(sizes)}-D image, not a 3-D one. Give the whole volume.")
    affine = _affine(header, sizes)
    values = _laid_out(_stored(header, length, data, limits.image_values(sizes)), header, sizes)
    step = 0.0
    if "scaling" in header and (scaling := _numbers(header, "scaling", 2).tolist()) != [0, 1]:
        step = abs(scaling[1]) * (values.dtype.kind in "iu")
        values = scaling[0] + scaling[1] * values
    values = squeezed(values)
    notes = () if "transform" in header else (_UNPLACED,)
    # A fit may keep the gradients of its series, but then their number is not that of its volumes.
    is_series = values.ndim == 4 and len(header.get("dw_scheme", [])) == values.shape[3] > 6
    kind = "dwi" if is_series else ""
    return Volume(values, affine, "ras", notes, writer="mrtrix", kind=kind, step=step)


def values_per_voxel(path: Path) -> int:
    return limits.image_values([1, *_sizes(_header(path)[0])[3:]])


def _header(source: bytes | Path) -> tuple[Header, int]:
    """The header's values by key, and its length in bytes."""
    for size in _HEADER_SIZES:
        if not (text := first_bytes(source, size)).startswith(b"mrtrix image"):
            raise not_a("an MRtrix image")
        if end := _END.search(text):
            break
    else:
        raise cut_short()
    header: Header = {}
    for line in text[: end.start()].decode(errors="replace").split("\n"):
        key, _, value = line.partition("#")[0].partition(":")
        if value.strip():
            header.setdefault(key.strip().lower(), []).append(value.strip())
    for key in ("dim", "vox", "layout", "datatype", "file"):
        if key not in header:
            raise damaged(f'its header lacks "{key}"')
    return header, end.end()


def _sizes(header: Header) -> list[int]:
    return [int(size) for size in header["dim"][-1].split(",")]


def _numbers(header: Header, key: str, count: int) -> Array:
    text = ",".join(header[key]) if key == "transform" else header[key][-1]
    if len(words := text.split(",")) < count:
        raise damaged(f'its header\'s "{key}" has fewer than {count} numbers')
    return np.array([float(word) for word in words[:count]])


def _affine(header: Header, sizes: list[int]) -> Array:
    """The transform starts from millimetres along the image's axes, not from voxels."""
    steps = _numbers(header, "vox", 3)
    if not (steps > 0).all():
        raise damaged("its header gives the voxels no valid size")
    if "transform" not in header:
        return from_matvec(np.diag(steps), -steps * (np.array(sizes[:3], float) - 1) / 2)
    rows = _numbers(header, "transform", 12).reshape(3, 4)
    return from_matvec(rows[:, :3] * steps, rows[:, 3])


def _stored(header: Header, length: int, data: bytes, count: int) -> Array:
    """The values in the file's order."""
    name, *rest = header["file"][-1].split()
    if name != ".":
        raise InputError("keeps its voxels in another file. Make one .mif of them with mrconvert.")
    if (offset := int(rest[0]) if rest else 0) < length:
        raise damaged("its voxels are said to begin inside its header")
    if (kind := header["datatype"][-1].lower()) == "bit":  # as masks are: the highest bit first
        packed = np.frombuffer(whole_image(data, offset + (count + 7) // 8), "u1", offset=offset)
        return np.unpackbits(packed, count=count)
    if not (found := _TYPE.fullmatch(kind)):
        raise damaged(f'its header names the unknown type "{kind[:20]}"')
    dtype = np.dtype(_COMPLEX.get(found[1], found[1]))
    dtype = dtype.newbyteorder(">" if found[2] == "be" else "<")
    return np.frombuffer(whole_image(data, offset + count * dtype.itemsize), dtype, count, offset)


def _laid_out(stored: Array, header: Header, sizes: list[int]) -> Array:
    """For each axis the layout ranks its stride, 0 the shortest. A minus, also in -0, reverses."""
    layout = [word.strip() for word in header["layout"][-1].split(",")]
    ranks = [abs(int(word)) for word in layout]
    if sorted(ranks) != list(range(len(sizes))):
        raise damaged("the layout in its header does not rank each axis once")
    values = stored.reshape([sizes[axis] for axis in np.argsort(ranks)], order="F").transpose(ranks)
    return np.flip(values, tuple(axis for axis, word in enumerate(layout) if word[0] == "-"))
