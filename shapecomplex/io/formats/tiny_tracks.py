"""DSI Studio's .tt.gz: a gzipped MATLAB file of version 4, with steps in 32nds of a voxel."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import GZIP, gunzipped
from shapecomplex.io.formats.cursor import Cursor
from shapecomplex.io.label_maps import check_affine
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

_TYPES = ("<f8", "<f4", "<i4", "<i2", "<u2", "u1")  # by the tens of a matrix's type
_PARTS_OF_A_VOXEL = 32


def read_tt(data: bytes, path: Path) -> Mesh:
    if not data.startswith(GZIP):
        raise not_a("a DSI Studio tracts")
    matrices = _matrices(gunzipped(data))
    if "dimension" not in matrices:
        raise not_a("a DSI Studio tracts")
    to_ras = matrices.get("trans_to_mni", np.zeros(16)).reshape(4, 4).astype(float)
    if not to_ras.any():
        raise InputError(
            "does not say where its voxels lie, as older versions of DSI Studio left it. Open it "
            "in a current one with its FIB file, and save it again."
        )
    if to_ras[3, :3].any():
        raise damaged("its matrix from voxels to space is no affine one")
    check_affine(to_ras)
    blocks = (own.tobytes() for name, own in matrices.items() if re.fullmatch(r"track\d*", name))
    lines = [line for block in blocks for line in _streamlines(block)]
    points = np.concatenate([np.empty((0, 3)), *lines]) / _PARTS_OF_A_VOXEL
    cells = Cells.of(list(map(len, lines)), np.arange(len(points)))
    cluster = matrices.get("cluster", np.empty(0))
    named = np.unique(cluster) if len(cluster) == len(lines) else ()
    order = np.argsort(cluster, kind="stable")
    members = np.split(order, np.searchsorted(cluster[order], named[1:]))
    groups = {f"{name:g}": own for name, own in zip(named, members, strict=False)}
    return Mesh(apply_affine(to_ras, points), "ras", lines=cells, groups=groups)


def _matrices(data: bytes) -> dict[str, Array]:
    """Each flat, as it is stored."""
    cursor, found = Cursor(data), {}
    while cursor.position < len(data):
        kind, rows, columns, imaginary, length = cursor.binary("<u4", 5).tolist()
        if kind // 10 >= len(_TYPES) or imaginary or not length:
            raise damaged("it has a matrix of an unknown type")
        name = cursor.take(length).partition(b"\0")[0].decode("latin-1")
        found[name] = cursor.binary(_TYPES[kind // 10], rows * columns)
    return found


def _streamlines(block: bytes) -> Iterator[Array]:
    """Each is its number of coordinates, its first point, and a byte for each further one."""
    limits.POINTS.check(len(block) // 3)
    cursor = Cursor(block)
    while cursor.position < len(block):
        count, *start = cursor.binary("<i4", 4).tolist()
        if count < 3 or count % 3:
            raise cut_short() if count == 0 else damaged("a streamline has no whole points")
        yield np.vstack([start, cursor.binary("i1", count - 3).reshape(-1, 3)]).cumsum(axis=0)
