"""MINC 1, which is NetCDF, and MINC 2, which is HDF5. Both are RAS by definition, but for ITK.

nibabel's reader would follow links to other files, believe any size, and hide the step of the
scale. So the two containers are opened here, and the tests hold the result to nibabel's.
"""

import math
import re
import struct
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from nibabel.externals.netcdf import netcdf_file

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import GZIP, check_deflated, expanded_block, expanded_stream
from shapecomplex.io.diffusion.volume import Volume, one_value_a_voxel
from shapecomplex.io.remarks import CONVERTED_UNITS, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

_SPACE = "xspace", "yspace", "zspace"
_IMAGE = "image", "image-min", "image-max"
_ATTRIBUTES = (
    "complete dimorder direction_cosines signtype spacing start step units valid_max valid_min "
    "valid_range"
).split()
_MILLIMETRES = {"um": 1e-3, "micron": 1e-3, "microns": 1e-3, "cm": 10.0, "m": 1000.0}
_DEFLATE, _SHUFFLE, _CHECKSUM = 1, 2, 3  # HDF5's filters


class Variable(NamedTuple):
    values: Array
    axes: tuple[str, ...]
    attributes: dict[str, Any]

    def text(self, name: str) -> str:
        """An attribute, without the underscores with which MINC pads its words."""
        value = self.attributes.get(name)
        return value.decode("latin-1").rstrip("_\0") if isinstance(value, bytes) else ""

    def number(self, name: str, default: float) -> float:
        return float(np.asarray(self.attributes.get(name, default)).item())


def read_minc(data: bytes, path: Path) -> Volume:
    if data.startswith(GZIP):  # whose last four bytes announce its size
        data = expanded_stream(data, int.from_bytes(data[-4:], "little"), "gzip")
    if not data.startswith((b"CDF\1", b"CDF\2", b"\x89HDF")):
        raise not_a("a MINC")
    variables, is_ras = (_netcdf(data), True) if data.startswith(b"CDF") else _hdf5(data)
    if (image := variables.get("image")) is None:
        raise not_a("a MINC")
    if image.text("complete") == "false":
        raise damaged("the program that wrote it did not finish")
    if len(set(image.axes)) != image.values.ndim:
        raise damaged("its header does not name each of its axes")
    limits.image_values(image.values.shape)
    names = [name for name in image.axes if name in _SPACE]
    if len(names) != 3:
        raise InputError(f"has {len(names)} axes in space, not three. Give the whole volume.")
    spatial = [image.axes.index(name) for name in names]
    shape = one_value_a_voxel(np.moveaxis(image.values, spatial, range(3)).shape)
    values, step = _real_values(image, variables)
    if np.ndim(step):
        step = np.broadcast_to(step, values.shape).reshape(shape)
    affine, converted = _affine(names, variables)
    notes = (CONVERTED_UNITS,) * converted
    return Volume(values.reshape(shape), affine, "ras" if is_ras else None, notes, step=step)


def _affine(names: list[str], variables: dict[str, Variable]) -> tuple[Array, bool]:
    """The matrix, and whether units were converted. Each start lies along its own axis."""
    steps, origin, converted = [], np.zeros(3), False
    for name in names:
        axis = variables.get(name, Variable(np.zeros(()), (), {}))
        if axis.text("spacing") == "irregular":
            raise InputError(f"has unevenly spaced slices along {name}. Run mincresample on it.")
        cosines = axis.attributes.get("direction_cosines", np.eye(3)[_SPACE.index(name)])
        scale = _MILLIMETRES.get(axis.text("units"), 1.0)
        direction = scale * np.asarray(cosines, float).reshape(3) / np.linalg.norm(cosines)
        steps.append(direction * axis.number("step", 1))
        origin += direction * axis.number("start", 0)
        converted |= scale != 1
    return from_matvec(np.transpose(steps), origin), converted


def _real_values(image: Variable, variables: dict[str, Variable]) -> tuple[Array, Array | float]:
    """The values, and the step between them. Integers span a range, which each slice may have."""
    stored = image.values
    if stored.dtype.kind == "f" or not {"image-min", "image-max"} & variables.keys():
        return stored, 0.0
    full = np.iinfo(stored.dtype)
    ends = image.number("valid_min", full.min), image.number("valid_max", full.max)
    lowest, highest = np.sort(np.asarray(image.attributes.get("valid_range", ends), float))
    low, high = (_by_slice(variables[name], image) for name in ("image-min", "image-max"))
    step = (high - low) / (highest - lowest) if highest > lowest else np.zeros(())
    if not np.isfinite(step).all() or not np.isfinite(low).all():
        raise damaged("the range of its values is not a number")
    if (step == 1).all() and (low == lowest).all():
        return stored, 0.0
    limits.BYTES.check(8 * stored.size)
    values = stored.clip(lowest, highest, dtype=float)
    values -= lowest
    values *= step
    values += low
    return values, np.abs(step)


def _by_slice(end: Variable, image: Variable) -> Array:
    """One end of the range of values, shaped to broadcast against the image."""
    count = end.values.ndim
    if end.values.size == 1:
        return end.values.astype(float).reshape(())
    if end.values.shape != image.values.shape[:count] or end.axes not in ((), image.axes[:count]):
        raise damaged("the ranges of its values do not match its slices")
    return end.values.astype(float).reshape(end.values.shape + (1,) * (image.values.ndim - count))


class _Metered(BytesIO):
    """Stops a header whose variables would have the same bytes copied over and over."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._left = 2 * len(data)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0 or len(part := super().read(size)) < size:
            raise cut_short()
        self._left -= size
        if self._left < 0:
            raise damaged("its variables overlap")
        return part


class _NetCDF(netcdf_file):
    def __del__(self) -> None:
        """Nothing to close. A file's attributes may have replaced those that closing uses."""


def _netcdf(data: bytes) -> dict[str, Variable]:
    found = {}
    for name, stored in _NetCDF(_Metered(data), mmap=False).variables.items():
        attributes = {key: getattr(stored, key) for key in _ATTRIBUTES if hasattr(stored, key)}
        found[name] = Variable(stored.data, stored.dimensions, attributes)
    if (image := found.get("image")) and (dtype := image.values.dtype).kind != "f":
        # NetCDF has no unsigned types. Bytes are unsigned unless told, and the others signed.
        sign = image.text("signtype") or ("unsigned" if dtype.itemsize == 1 else "signed")
        values = image.values.view(f">{'u' if sign == 'unsigned' else 'i'}{dtype.itemsize}")
        found["image"] = image._replace(values=values)
    return found


def _hdf5(data: bytes) -> tuple[dict[str, Variable], bool]:
    """Also whether it is surely RAS. ITK 5 writes LPS, and unlike MINC's tools, no history."""
    import h5py

    _check_heaps(data)
    found = {}
    with h5py.File(BytesIO(data), "r") as file:
        for name in _IMAGE:
            if (stored := _member(file, "minc-2.0", "image", "0", name)) is not None:
                variable = Variable(_dataset(stored, data), (), _attributes(stored))
                axes = tuple(filter(None, variable.text("dimorder").split(",")))
                found[name] = variable._replace(axes=axes[: variable.values.ndim])
        for name in found["image"].axes if "image" in found else ():
            if name in _SPACE:
                if (stored := _member(file, "minc-2.0", "dimensions", name)) is None:
                    raise damaged(f"its header lacks the axis {name}")
                found[name] = Variable(np.zeros(()), (), _attributes(stored))
        about = () if (root := _member(file, "minc-2.0")) is None else root.attrs
        return found, "history" in about or "minc_version" not in about


def _check_heaps(data: bytes) -> None:
    """HDF5 allocates whatever a heap of names announces, and follows its free list in circles."""
    left = len(data) // 16  # free blocks that the file has room for
    for heap in re.finditer(b"HEAP\0\0\0\0", data):
        size, free, start = struct.unpack_from("<3Q", data, heap.end())
        if start + size > len(data):
            raise cut_short()
        while free != 1 and free < size:  # 1 ends the list
            if (left := left - 1) < 0:
                raise damaged("its table of names runs in a circle")
            (free,) = struct.unpack_from("<Q", data, start + free)


def _member(group: Any, *names: str) -> Any:
    """What lies at a path of plain names, or None. A link might lead to another file."""
    import h5py

    for name in names:
        if (link := group.get(name, getlink=True)) is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise _elsewhere()
        group = group[name]
    return group


def _elsewhere() -> InputError:
    return InputError("refers to data in another place. Make one file of it with mincconvert.")


def _attributes(stored: Any) -> dict[str, Any]:
    found = {}
    for name in _ATTRIBUTES:
        if name in stored.attrs:
            # HDF5 can loop for ever in a damaged heap of strings of varying length. MINC has none.
            if stored.attrs.get_id(name).dtype.kind not in "iufS":
                raise damaged(f'its attribute "{name}" is neither numbers nor plain text')
            found[name] = stored.attrs[name]
    return found


def _dataset(stored: Any, data: bytes) -> Array:
    """A dataset's values, once it is sure that the file can hold them."""
    layout = stored.id.get_create_plist()
    if stored.is_virtual or layout.get_external_count():
        raise _elsewhere()
    if stored.dtype.kind not in "iuf":
        raise damaged("its voxels are not real numbers")
    for shape in (stored.shape, stored.chunks or ()):
        size = limits.image_values([1, *shape]) * stored.dtype.itemsize
        check_deflated(len(data), limits.BYTES.check(size))
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if filters != [known for known in (_SHUFFLE, _DEFLATE, _CHECKSUM) if known in filters]:
        raise damaged("it is compressed in a way that its format does not allow")
    if stored.chunks:
        _check_chunks(stored, data, filters)
    return np.asarray(stored[()])


def _check_chunks(stored: Any, data: bytes, filters: list[int]) -> None:
    """HDF5 would expand a chunk without any bound, and read past the end of a short one."""
    size = math.prod(stored.chunks) * stored.dtype.itemsize
    most = math.prod(-(-n // edge) for n, edge in zip(stored.shape, stored.chunks, strict=True))
    chunks: list[Any] = []

    def collect(chunk: Any) -> bool | None:
        chunks.append(chunk)
        return True if len(chunks) > most else None  # anything but None stops the walk

    stored.id.chunk_iter(collect)
    if len(chunks) != most or sum(chunk.size for chunk in chunks) > len(data):
        raise damaged("its blocks of voxels do not add up to its size")
    limits.BYTES.check(most * size)
    for chunk in chunks:
        block = data[chunk.byte_offset : chunk.byte_offset + chunk.size]
        used = [kind for bit, kind in enumerate(filters) if not chunk.filter_mask >> bit & 1]
        if _DEFLATE in used:
            expanded_block(block, size, "zlib")
        elif len(block) != size + 4 * (_CHECKSUM in used):
            raise cut_short()
