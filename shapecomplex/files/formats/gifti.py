"""GIFTI surfaces, through nibabel. They are RAS by definition."""

import warnings
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiImage

from shapecomplex.errors import InputError
from shapecomplex.files.formats.tractograms import WARNINGS
from shapecomplex.files.meshes import Cells, Mesh
from shapecomplex.files.remarks import Note, damaged, not_a

_SCANNER = 1  # NIFTI_XFORM_SCANNER_ANAT
# Some programs add the centre and keep this record of it, so the file cannot tell.
_OFFSET = Note(
    "GIFTI surfaces were taken as stored, though they name a FreeSurfer centre that may not have "
    "been added. If they lie beside the images, give FreeSurfer's own files",
    loss=True,
)


def read_gifti(data: bytes, path: Path) -> Mesh:
    if b"<GIFTI" not in data[:4096]:
        raise not_a("a GIFTI")
    if b"ExternalFileBinary" in data:
        raise InputError("keeps its data in another file. Save it with its data inside.")
    with WARNINGS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a wrong count of arrays, which is checked here
        image = GiftiImage.from_bytes(data)
    points, faces = (image.get_arrays_from_intent(own) for own in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise InputError("holds no single surface, but perhaps values on one. Give a .surf.gii.")
    if any(own[0].data.shape[1:] != (3,) for own in (points, faces)):
        raise damaged("its points or triangles do not come in threes")
    centre = [float(points[0].meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"]
    in_doubt = any(centre) and points[0].coordsys.dataspace != _SCANNER
    polygons = Cells.of(np.full(len(faces[0].data), 3), faces[0].data)
    return Mesh(points[0].data.astype(float), "ras", polygons, notes=(_OFFSET,) * in_doubt)
