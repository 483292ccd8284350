"""TrackVis trk, MRtrix tck and TRX. All are RAS by definition.

It is read here because trx-python refuses the older layout, which lacks the last offset.
"""

import json
import re
import threading
import warnings
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile, is_zipfile

import numpy as np
from nibabel.affines import from_matvec
from nibabel.streamlines import Field, TckFile, Tractogram, TrkFile
from nibabel.streamlines.tractogram_file import DataError, HeaderWarning
from nibabel.streamlines.trk import header_2_dtype

from shapecomplex.io import limits
from shapecomplex.io.compression import opened_zip, zip_entry
from shapecomplex.io.meshes import WEIGHTS, Cells, Mesh
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array, Bundle

WARNINGS = threading.Lock()  # catch_warnings changes the state of the whole process
_GROUPS = Remark("trx-groups-joined", "The groups of a TRX file were read as one bundle", loss=True)


def read_trk(data: bytes, path: Path) -> Mesh:
    if not data.startswith(b"TRACK"):
        raise not_a("a TrackVis")
    if len(data) < TrkFile.HEADER_SIZE:
        raise cut_short()
    # The header ends with the count, the version and its own size, which shows the byte order.
    last = np.frombuffer(data, "<i4", 3, TrkFile.HEADER_SIZE - 12)
    count = int((last if last[2] == TrkFile.HEADER_SIZE else last.byteswap())[0])
    if TrkFile.HEADER_SIZE + 4 * limits.CELLS.check(count) > len(data):
        raise cut_short()
    file, streamlines, notes = _load(TrkFile, data)
    _check_length(data, file.header, streamlines)
    weights = None
    if WEIGHTS in (properties := file.tractogram.data_per_streamline):
        weights = np.concatenate(list(properties[WEIGHTS]))
    return _mesh(streamlines, weights, notes)


def read_tck(data: bytes, path: Path) -> Mesh:
    if not data.startswith(TckFile.MAGIC_NUMBER):
        raise not_a("an MRtrix tracks")
    stated = re.search(rb"\ncount: *(\d+)", data[: data.find(b"\nEND")])
    count = int(stated[1]) if stated else 0
    _, streamlines, notes = _load(TckFile, data)
    if (lacking := count - len(streamlines)) > 0:  # a stale count: the data do end properly
        text = "Streamlines that a header counts are empty or absent"
        notes += (Remark("streamlines-absent", text, lacking, loss=True),)
    return _mesh(streamlines, None, notes)


def _load(
    file_type: type[TrkFile | TckFile], data: bytes
) -> tuple[TrkFile | TckFile, list[Array], tuple[Remark, ...]]:
    with WARNINGS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HeaderWarning)
        try:
            file = file_type.load(BytesIO(data))
        except (DataError, TypeError) as error:  # how nibabel meets the end of the data
            raise cut_short() from error
    gaps = [str(w.message).rstrip(".") for w in caught if w.category is HeaderWarning]
    texts = (f"A header was read on an assumption ({gap})" for gap in gaps)
    notes = tuple(Remark("header-assumed", text, loss=True) for text in texts)
    return file, list(file.streamlines), notes


def _check_length(data: bytes, header: dict, streamlines: list[Array]) -> None:
    """nibabel stops quietly at the end of the file or of the count, whichever comes first."""
    stored = np.frombuffer(data, header_2_dtype.newbyteorder(header[Field.ENDIANNESS]), count=1)
    count = int(header[Field.NB_STREAMLINES])
    if count < stored[Field.NB_STREAMLINES][0]:
        raise cut_short()
    values = count * (1 + int(header[Field.NB_PROPERTIES_PER_STREAMLINE]))
    values += sum(map(len, streamlines)) * (3 + int(header[Field.NB_SCALARS_PER_POINT]))
    if data[TrkFile.HEADER_SIZE + 4 * values :].strip(b"\0"):
        raise damaged("it holds more streamlines than its header says")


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
