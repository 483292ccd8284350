"""TrackVis trk, MRtrix tck and TRX. All are RAS by definition.

nibabel reads no tck of doubles, and trx-python refuses the older layout without the last offset.
"""

import json
import re
import struct
import threading
import warnings
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile, is_zipfile

import numpy as np
from nibabel.affines import from_matvec
from nibabel.streamlines import Field, TckFile, Tractogram, TrkFile
from nibabel.streamlines.tractogram_file import HeaderWarning
from nibabel.streamlines.trk import header_2_dtype

from shapecomplex.io import limits
from shapecomplex.io.compression import gunzipped, opened_zip, zip_entry
from shapecomplex.io.meshes import WEIGHTS, Cells, Mesh, whole_numbers
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a, zeroed
from shapecomplex.shapes.types import Array, Bundle

WARNINGS = threading.Lock()  # catch_warnings changes the state of the whole process
_FROM_CENTRES = Remark(
    "dsi-studio-trk", "Streamlines were moved by half a voxel, to where DSI Studio has them"
)


def read_trk(data: bytes, path: Path) -> Mesh:
    if not (data := gunzipped(data)).startswith(b"TRACK"):
        raise not_a("a TrackVis")
    if len(data) < TrkFile.HEADER_SIZE:
        raise cut_short()
    # The header ends with its own size, which shows the byte order.
    order = "<" if data[996:1000] == TrkFile.HEADER_SIZE.to_bytes(4, "little") else ">"
    header = np.frombuffer(data, header_2_dtype.newbyteorder(order), count=1)[0]
    empty = _check_records(data, header, order)
    with WARNINGS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HeaderWarning)
        file = TrkFile.load(BytesIO(data))
    gaps = [str(w.message).rstrip(".") for w in caught if w.category is HeaderWarning]
    notes = [*map(_assumed, gaps), *_absent(empty)]
    streamlines, weights = list(file.streamlines), None
    if WEIGHTS in (properties := file.tractogram.data_per_streamline):
        weights = np.concatenate(list(properties[WEIGHTS]))
    if _is_of_dsi_studio(header):
        half = file.header[Field.VOXEL_TO_RASMM][:3, :3].sum(axis=1) / 2
        streamlines, notes = [line + half for line in streamlines], [*notes, _FROM_CENTRES]
    return _mesh(streamlines, weights, tuple(notes))


def _is_of_dsi_studio(header: Array) -> bool:
    """It counts from a voxel's centre, and TrackVis from its corner. It fills the spare bytes."""
    is_placed = header[Field.VOXEL_TO_RASMM][3, 3] != 0
    return bool(
        header["pad2"] == header[Field.VOXEL_ORDER] == b"LPS" and header["reserved"] and is_placed
    )


def _check_records(data: bytes, header: Array, order: str) -> int:
    """Returns how many streamlines are empty. nibabel believes each size, and stops quietly."""
    stated = limits.CELLS.check(int(header[Field.NB_STREAMLINES]))
    width = 4 * (3 + int(header[Field.NB_SCALARS_PER_POINT]))
    more = 4 * int(header[Field.NB_PROPERTIES_PER_STREAMLINE])
    if width < 12 or more < 0 or stated < 0:
        raise damaged("its header has a negative count")
    written = len(data.rstrip(b"\0"))
    position, count, empty, points, size = TrkFile.HEADER_SIZE, 0, 0, 0, struct.Struct(f"{order}i")
    while count < stated if stated else position < len(data):
        if position + 4 > len(data) or (own := size.unpack_from(data, position)[0]) < 0:
            raise cut_short()
        start, position = position, position + 4 + own * width + more
        if position > len(data):
            raise cut_short()
        if written <= max(start, position - more - width):
            raise zeroed()
        count, empty, points = count + 1, empty + (own == 0), points + own
    limits.POINTS.check(points)
    limits.CELLS.check(count)
    if written > position:
        raise damaged("it holds more streamlines than its header says")
    return empty


def read_tck(data: bytes, path: Path) -> Mesh:
    """Points of NaN part the streamlines, and an infinite one ends them."""
    if not (data := gunzipped(data)).startswith(TckFile.MAGIC_NUMBER):
        raise not_a("an MRtrix tracks")
    if not (end := re.search(rb"\nEND[ \r]*\n", data)):
        raise cut_short()
    pairs = (line.partition(":") for line in data[: end.start()].decode("latin-1").splitlines())
    header = {key.strip().lower(): value.strip() for key, _, value in pairs}
    usual = {"datatype": "Float32LE", "file": f". {end.end()}"}
    notes = [_assumed(f"it has no {key}") for key in usual if key not in header]
    header = usual | header
    kind = re.fullmatch("float(32|64)([lb]e)?", header["datatype"].lower())
    if not kind or not (start := re.fullmatch(r"\. +(\d+)", header["file"])):
        raise damaged("its header names no type of number, or no place in this file")
    dtype = np.dtype(f"{'>' if kind[2] == 'be' else '<'}f{int(kind[1]) // 8}")
    if not end.end() <= int(start[1]) <= len(data):
        raise cut_short()
    count = (len(data) - int(start[1])) // (3 * dtype.itemsize)
    rows = np.frombuffer(data, dtype, 3 * count, int(start[1])).reshape(-1, 3)
    if not len(last := np.flatnonzero(np.isinf(rows).all(axis=1))):
        raise zeroed() if data.endswith(bytes(12)) else cut_short()
    if rows[last[0] + 1 :].any():
        raise damaged("it holds data after its end")
    parting = np.isnan(rows := rows[: last[0]]).all(axis=1)
    sizes = np.diff(np.flatnonzero(np.r_[True, parting, True])) - 1
    sizes, points = sizes[sizes > 0], limits.POINTS.check(int(sizes.sum()))
    stated = int(header["count"]) if header.get("count", "").isdecimal() else 0
    notes += _absent(stated - len(sizes))  # a stale count: the data do end properly
    lines = Cells.of(sizes, np.arange(points))
    return Mesh(rows[~parting].astype(float), "ras", lines=lines, notes=tuple(notes))


def _assumed(gap: str) -> Remark:
    return Remark("header-assumed", f"A header was read on an assumption ({gap})", loss=True)


def _absent(count: int) -> list[Remark]:
    text = "Streamlines that a header counts are empty or absent"
    return [Remark("streamlines-absent", text, count, loss=True)] * (count > 0)


def _mesh(streamlines: list[Array], weights: Array | None, notes: tuple[Remark, ...]) -> Mesh:
    points = np.concatenate([np.empty((0, 3)), *streamlines])
    lines = Cells.of([len(line) for line in streamlines], np.arange(len(points)))
    return Mesh(points, "ras", lines=lines, weights=weights, notes=notes)


def write_trk(bundle: Bundle) -> bytes:
    # The format wants a grid of voxels, and DIPY refuses streamlines that leave it.
    extent = np.ptp(bundle.points, axis=0)
    voxel = max(1.0, np.ceil(extent.max() / 1000))
    corner = np.floor(bundle.points.min(axis=0))
    header = {
        Field.VOXEL_TO_RASMM: from_matvec(voxel * np.eye(3), corner),
        Field.VOXEL_SIZES: np.full(3, voxel),
        Field.DIMENSIONS: np.ceil(extent / voxel) + 2,
        Field.VOXEL_ORDER: "RAS",
    }
    weights = {WEIGHTS: bundle.weights[:, None]} if (bundle.weights != 1).any() else {}
    tractogram = Tractogram(bundle.streamlines, weights, affine_to_rasmm=np.eye(4))
    return _saved(TrkFile(tractogram, header))


def write_tck(bundle: Bundle) -> bytes:
    return _saved(TckFile(Tractogram(bundle.streamlines, affine_to_rasmm=np.eye(4))))


def _saved(file: TrkFile | TckFile) -> bytes:
    buffer = BytesIO()
    file.save(buffer)
    return buffer.getvalue()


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
        named = (re.fullmatch(r"groups/([^/]+?)(?:\.1)?\.\w+", name) for name in archive.namelist())
        stems = {found[1]: rf"groups/{re.escape(found[1])}(?:\.1)?" for found in named if found}
        groups = {name: _array(archive, stem, lines) for name, stem in stems.items()}
    if points is None or offsets is None or len(points) < 3 * count or len(offsets) < lines:
        raise cut_short()
    if offsets[lines:].tolist() not in ([], [count]) or offsets[0]:
        raise damaged("its arrays do not match its header")
    sizes = np.diff(offsets[:lines].astype(np.int64), append=count)
    streamlines = Cells.of(sizes, np.arange(count))
    members = {name: whole_numbers(own) for name, own in groups.items() if own is not None}
    is_outside = (((own < 0) | (own >= lines)).any() for own in members.values())
    if any(is_outside) or (weights is not None and len(weights) != lines):
        raise damaged("its arrays do not match its header")
    points = points.reshape(-1, 3).astype(float)
    return Mesh(points, "ras", lines=streamlines, weights=weights, groups=members)


def _array(archive: ZipFile, stem: str, most: int) -> Array | None:
    """The flat array "stem.dtype", of at most ``most`` values, or None if there is none."""
    for entry in archive.infolist():
        if found := re.fullmatch(rf"{stem}\.((?:float|u?int)\d+)", entry.filename):
            dtype = np.dtype(found[1]).newbyteorder("<")
            if entry.file_size > most * dtype.itemsize:
                raise damaged("its arrays do not match its header")
            return np.frombuffer(zip_entry(archive, entry.filename), dtype)
    return None
