"""GIPL, as ITK reads it: a big-endian header with no directions, so the axes run L, P, S."""

import struct
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from shapecomplex.io import limits
from shapecomplex.io.compression import first_bytes, whole_image
from shapecomplex.io.diffusion.volume import Volume, one_value_a_voxel
from shapecomplex.io.label_maps import UNORIENTED_LPS
from shapecomplex.io.remarks import cut_short, damaged, not_a

_HEADER, _ORIGIN = 256, 204  # in bytes
_MAGIC = b"\xef\xff\xe9\xb0", b"\x2a\xe3\x89\xb8"
_TYPES = {1: "u1", 7: "i1", 8: "u1", 15: "i2", 16: "u2", 31: "u4", 32: "i4", 64: "f4", 65: "f8"}


def read_gipl(data: bytes, path: Path) -> Volume:
    if len(header := first_bytes(data, _HEADER)) < _HEADER:
        raise cut_short()
    if not header.endswith(_MAGIC):
        raise not_a("a GIPL")
    *sizes, volumes, kind = struct.unpack_from(">5H", header)
    count = limits.image_values([*sizes, volumes or 1])
    shape = one_value_a_voxel([*sizes, volumes or 1])
    if kind not in _TYPES:
        raise damaged(f"its header names the type {kind}, which is not one of real numbers")
    dtype = np.dtype(">" + _TYPES[kind])
    size = _HEADER + count * dtype.itemsize
    if len(whole := whole_image(data, size)) > size:
        raise damaged("it holds more data than its header says")
    values = np.frombuffer(whole, dtype, count, _HEADER).reshape(shape, order="F")
    spacing = struct.unpack_from(">3f", header, 10)
    affine = from_matvec(np.diag(spacing), struct.unpack_from(">3d", header, _ORIGIN))
    return Volume(values, affine, "lps", (UNORIENTED_LPS,))
