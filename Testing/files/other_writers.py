"""Files of the formats that ShapeComplex only reads, by other libraries where there is one."""

import gzip
import json
import zipfile

import nibabel as nib
import numpy as np
from files.samples import ball, fibres
from scipy.spatial.transform import Rotation
from vtkmodules.vtkIOGeometry import vtkBYUWriter

from shapecomplex.shapes.polydata import to_polydata

_OBLIQUE = nib.affines.from_matvec(Rotation.from_rotvec([0.2, 1.0, 0.1]).as_matrix(), [9, -30, 14])
VOLUME = nib.MGHImage(np.zeros((8, 8, 8), "u1"), _OBLIQUE).header


def save_freesurfer(path):
    about = dict(zip(("xras", "yras", "zras"), VOLUME["Mdc"], strict=True))
    about |= {"head": [2, 0, 20], "valid": "1", "filename": "orig.mgz", "cras": VOLUME["Pxyz_c"]}
    about |= {"volume": VOLUME["dims"][:3], "voxelsize": VOLUME["delta"]}
    to_surface = VOLUME.get_vox2ras_tkr() @ np.linalg.inv(VOLUME.get_vox2ras())
    points = nib.affines.apply_affine(to_surface, ball().points)
    nib.freesurfer.write_geometry(path, points, ball().triangles, "made up", about)


def save_gifti(path, meta=None):
    points = nib.gifti.GiftiDataArray(ball().points.astype("f4"), "pointset", meta=meta)
    nib.save(
        nib.GiftiImage(darrays=[points, nib.gifti.GiftiDataArray(ball().triangles, "triangle")]),
        path,
    )


def save_byu(path):
    writer = vtkBYUWriter()
    writer.SetInputData(to_polydata(ball()))
    writer.SetGeometryFileName(str(path))
    writer.Write()


def save_off(path):
    lines = ["COFF", "# a comment", f"{len(ball().points)} {len(ball().triangles)} 0"]
    lines += [f"{x} {y} {z} 255 0 0 255" for x, y, z in ball().points.tolist()]
    path.write_text("\n".join(lines + [f"3 {a} {b} {c}" for a, b, c in ball().triangles]) + "\n")


def save_trx(path, last_offset=True):
    bundle = fibres()
    header = {"NB_VERTICES": len(bundle.points), "NB_STREAMLINES": len(bundle.weights)}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        archive.writestr("positions.3.float32", bundle.points.astype("<f4").tobytes())
        offsets = bundle.offsets[: None if last_offset else -1]
        archive.writestr("offsets.uint32", offsets.astype("<u4").tobytes())


def save_mif(path, values, affine, layout="+0,+1,+2", datatype="UInt8", more=""):
    """Each voxel goes where the strides put it, as MRtrix's manual derives them from the layout."""
    words, sizes = layout.split(","), values.shape
    ranks = [abs(int(word)) for word in words]
    place = 0
    for word, rank, size, index in zip(words, ranks, sizes, np.indices(sizes), strict=True):
        stride = np.prod([n for n, r in zip(sizes, ranks, strict=True) if r < rank], dtype=int)
        place = place + stride * (size - 1 - index if word[0] == "-" else index)
    flat = np.empty(values.size)
    flat[place] = values
    kinds = {"UInt8": "u1", "Int16BE": ">i2", "UInt32LE": "<u4", "Float32LE": "<f4"}
    stored = np.packbits(flat != 0) if datatype == "Bit" else flat.astype(kinds[datatype])
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    lines = ["mrtrix image", "dim: " + ",".join(map(str, sizes))]
    lines += ["vox: " + ",".join(map(str, steps)) + ",nan" * (len(sizes) - 3)]
    lines += ["transform: " + ", ".join(map(str, row)) for row in affine[:3] / [*steps, 1]]
    lines += [f"layout: {layout}", f"datatype: {datatype}", f"{more}file: . 600", "END\n"]
    data = "\n".join(lines).encode().ljust(600, b"\0") + stored.tobytes()
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    return path


def markup(kind, points, **more):
    return {"type": kind, "controlPoints": [{"position": own} for own in points.tolist()], **more}


WRITERS = {
    "lh.white": save_freesurfer,
    "a.gii": save_gifti,
    "a.byu": save_byu,
    "a.off": save_off,
    "a.trx": save_trx,
}
