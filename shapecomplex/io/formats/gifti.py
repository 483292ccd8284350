"""GIFTI surfaces, through nibabel. They are RAS by definition."""

import base64
import math
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage
from nibabel.gifti.util import gifti_encoding_codes
from nibabel.nifti1 import data_type_codes, intent_codes

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import expanded_block
from shapecomplex.io.formats.tractograms import WARNINGS
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array, Surface

_SCANNER = 1  # NIFTI_XFORM_SCANNER_ANAT
# Some programs add the centre and keep this record of it, so the file cannot tell.
_OFFSET = Remark(
    "gifti-centre",
    "GIFTI surfaces were taken as stored, though they name a FreeSurfer centre that may not have "
    "been added. If they lie beside the images, give FreeSurfer's own files",
    loss=True,
)
_TRANSFORM = Remark(
    "gifti-transform",
    "GIFTI surfaces were taken as stored, without the transform to another space that they name",
    loss=True,
)
# Freeview places a surface by the volume that it names. In this one, FreeSurfer's surface
# coordinates are the scanner's, so versions that do and do not heed the data's space agree.
_VOLUME = {"Width": 256, "Height": 256, "Depth": 256, "Xsize": 1, "Ysize": 1, "Zsize": 1}
_VOLUME |= {
    f"{axis}_{letter}": value
    for axis, own in {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}.items()
    for letter, value in zip("RAS", own, strict=True)
}


def gifti_surface_bytes(surface: Surface) -> bytes:
    """A .surf.gii file, in scanner RAS."""
    meta = {f"VolGeom{name}": str(value) for name, value in _VOLUME.items()}
    meta |= {"VolGeomFname": "none", "GeometricType": "Anatomical"}
    space = GiftiCoordSystem(_SCANNER, _SCANNER, np.eye(4))
    points = GiftiDataArray(surface.points.astype("f4"), "pointset", coordsys=space, meta=meta)
    return _as_bytes(points, GiftiDataArray(surface.triangles.astype("i4"), "triangle"))


def gifti_values_bytes(values: Array, name: str) -> bytes:
    """A .func.gii file."""
    return _as_bytes(GiftiDataArray(values.astype("f4"), "none", meta={"Name": name}))


def _as_bytes(*arrays: GiftiDataArray) -> bytes:
    for array in arrays:  # nibabel gives each a transform, which the standard allows only points
        array.coordsys = array.coordsys if array.intent == intent_codes["pointset"] else None
    return bytes(GiftiImage(darrays=list(arrays)).to_bytes())


def gifti_image(data: bytes) -> GiftiImage:
    """Of a whole file whose arrays are sound."""
    if b"<GIFTI" not in data[:4096]:
        raise not_a("a GIFTI")
    if b"</GIFTI" not in data[-4096:]:
        raise cut_short()
    _check_arrays(data)
    with WARNINGS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a wrong count of arrays, which is checked here
        return GiftiImage.from_bytes(data)


def read_gifti(data: bytes, path: Path) -> Mesh:
    image = gifti_image(data)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise InputError("holds no single surface, but perhaps values on one. Give a .surf.gii.")
    if any(arrays[0].data.shape[1:] != (3,) for arrays in (points, faces)):
        raise damaged("its points or triangles do not come in threes")
    centre = [float(points[0].meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"]
    in_doubt = any(centre) and points[0].coordsys.dataspace != _SCANNER
    matrix = np.ravel(points[0].coordsys.xform)
    moved = len(matrix) == 16 and not np.allclose(matrix, np.eye(4).ravel())
    moved &= points[0].coordsys.dataspace != _SCANNER
    notes = (_OFFSET,) if in_doubt else (_TRANSFORM,) * moved
    polygons = Cells.of_size(3, faces[0].data)
    return Mesh(points[0].data.astype(float), "ras", polygons, notes=notes)


def _check_arrays(data: bytes) -> None:
    """nibabel trusts every count, and expands an array in full before it looks at its size."""
    total = 0
    for array in ElementTree.fromstring(data).iter("DataArray"):
        if not 1 <= (rank := int(array.get("Dimensionality", 0))) <= 6:
            raise damaged(f"an array has {rank} dimensions")
        sizes = [int(array.attrib[f"Dim{axis}"]) for axis in range(rank)]
        if min(sizes) < 0:
            raise damaged("an array has a negative size")
        (limits.CELLS if "TRIANGLE" in array.get("Intent", "") else limits.POINTS).check(sizes[0])
        size = math.prod(sizes) * data_type_codes.dtype[array.attrib["DataType"]].itemsize
        limits.BYTES.check(total := total + size)
        encoding = gifti_encoding_codes.label[array.attrib["Encoding"]]
        if encoding == "External":
            raise InputError("keeps its data in another file. Save it with its data inside.")
        for text in (element.text or "" for element in array.iter("Data")):
            if encoding == "B64GZ":
                expanded_block(base64.b64decode(text), size, "zlib")
            elif encoding == "ASCII" and array.get("ArrayIndexingOrder") == "ColumnMajorOrder":
                _check_columns(text, sizes)


def _check_columns(text: str, sizes: list[int]) -> None:
    """Writers disagree on what a table of text means in this order. A plain list is safe."""
    rows = text.strip().splitlines()
    if min(sizes) > 1 and len(sizes) > 1 and len(rows) > 1 and len(rows[0].split()) > 1:
        raise InputError(
            "holds rows of text in column-major order, which programs read differently. "
            "Save it with a binary encoding."
        )
