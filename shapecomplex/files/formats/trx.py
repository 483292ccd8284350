"""TRX: a zip of raw little-endian arrays, in RAS by definition.

It is read here because trx-python refuses the older layout, which lacks the last offset.
"""

import json
import re
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.meshes import WEIGHTS, Cells, Mesh
from shapecomplex.files.remarks import cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

_MOST_BYTES = 8e9  # of one array: ten million streamlines of 60 points have less


def read_trx(data: bytes, path: Path) -> Mesh:
    if not data.startswith(b"PK"):
        raise not_a("a TRX")
    with ZipFile(BytesIO(data)) as archive:
        header = json.loads(archive.read("header.json"))
        count, lines = int(header["NB_VERTICES"]), int(header["NB_STREAMLINES"])
        if count == 0:
            return Mesh(np.empty((0, 3)), "ras")
        points, offsets, weights = (
            _array(archive, name) for name in (r"positions\.3", "offsets", f"dps/{WEIGHTS}")
        )
    if points is None or offsets is None or len(points) < 3 * count or len(offsets) < lines:
        raise cut_short()
    if len(points) > 3 * count or offsets[lines:].tolist() not in ([], [count]) or offsets[0]:
        raise damaged("its arrays do not match its header")
    sizes = np.diff(offsets[:lines].astype(np.int64), append=count)
    streamlines = Cells.of(sizes, np.arange(count))
    return Mesh(points.reshape(-1, 3).astype(float), "ras", lines=streamlines, weights=weights)


def _array(archive: ZipFile, stem: str) -> Array | None:
    """Its extension is its type."""
    for entry in archive.infolist():
        if found := re.fullmatch(rf"{stem}\.((?:float|u?int)\d+)", entry.filename):
            if entry.file_size > _MOST_BYTES:
                raise InputError("holds over 8 GB of streamlines. Save one bundle per file.")
            return np.frombuffer(archive.read(entry), np.dtype(found[1]).newbyteorder("<"))
    return None
