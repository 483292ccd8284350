"""TRX: a zip of raw little-endian arrays, in RAS by definition.

It is read here because trx-python refuses the older layout, which lacks the last offset.
"""

import json
import re
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile, is_zipfile

import numpy as np

from shapecomplex.io import limits
from shapecomplex.io.compression import opened_zip, zip_entry
from shapecomplex.io.meshes import WEIGHTS, Cells, Mesh
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

_GROUPS = Remark("trx-groups-joined", "The groups of a TRX file were read as one bundle", loss=True)


def read_trx(data: bytes, path: Path) -> Mesh:
    if not data.startswith(b"PK"):
        raise not_a("a TRX")
    if not is_zipfile(BytesIO(data)):  # the list of its arrays comes last
        raise cut_short()
    with opened_zip(data, limits.BYTES) as archive:
        if "header.json" not in archive.namelist():
            raise not_a("a TRX")
        header = json.loads(zip_entry(archive, "header.json"))
        count = limits.POINTS.check(int(header["NB_VERTICES"]))
        lines = limits.CELLS.check(int(header["NB_STREAMLINES"]))
        if count == 0:
            return Mesh(np.empty((0, 3)), "ras")
        points = _array(archive, r"positions\.3", 3 * count)
        offsets = _array(archive, r"offsets(?:\.1)?", lines + 1)
        weights = _array(archive, rf"dps/{WEIGHTS}(?:\.1)?", lines)
        groups = sum(bool(re.match("groups/.", name)) for name in archive.namelist())
    if points is None or offsets is None or len(points) < 3 * count or len(offsets) < lines:
        raise cut_short()
    if offsets[lines:].tolist() not in ([], [count]) or offsets[0]:
        raise damaged("its arrays do not match its header")
    sizes = np.diff(offsets[:lines].astype(np.int64), append=count)
    streamlines = Cells.of(sizes, np.arange(count))
    points, notes = points.reshape(-1, 3).astype(float), (_GROUPS,) * (groups > 1)
    return Mesh(points, "ras", lines=streamlines, weights=weights, notes=notes)


def _array(archive: ZipFile, stem: str, most: int) -> Array | None:
    """The flat array "stem.dtype", of at most ``most`` values, or None if there is none."""
    for entry in archive.infolist():
        if found := re.fullmatch(rf"{stem}\.((?:float|u?int)\d+)", entry.filename):
            dtype = np.dtype(found[1]).newbyteorder("<")
            if entry.file_size > most * dtype.itemsize:
                raise damaged("its arrays do not match its header")
            return np.frombuffer(zip_entry(archive, entry.filename), dtype)
    return None
