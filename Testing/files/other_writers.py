"""Files of the formats that ShapeComplex only reads, by other libraries where there is one."""

import gzip
import json
import zipfile
from io import BytesIO

import nibabel as nib
import numpy as np
from files.samples import ball, fibres, save_with
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from vtkmodules.vtkIOGeometry import vtkBYUWriter
from vtkmodules.vtkIOMINC import vtkMNIObjectWriter

from shapecomplex.io.writing import write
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
        archive.writestr("groups/Left side.uint32", np.array([2, 0], "<u4").tobytes())


def save_mni(path, shape=None, binary=False):
    writer, data = vtkMNIObjectWriter(), to_polydata(shape or ball())
    writer.SetFileType(2 if binary else 1)
    save_with(writer, data, path)


def save_tck(path, kind="Float64LE"):
    """As MRtrix's manual lays it out."""
    rows = [row for line in fibres().streamlines for row in (*line, [np.nan] * 3)] + [[np.inf] * 3]
    dtype = {"LE": "<", "BE": ">"}[kind[-2:]] + {"32": "f4", "64": "f8"}[kind[5:7]]
    head = f"mrtrix tracks\ndatatype: {kind}\ncount: 3\nfile: . 80\nEND\n".encode()
    path.write_bytes(head.ljust(80, b"\0") + np.array(rows, dtype).tobytes())


def gzipped(save):
    def save_gzipped(path):
        save(plain := path.with_name(f"plain-{path.stem}"))
        path.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))

    return save_gzipped


def save_tt(path, lines=None, to_ras=None, cluster=(0, 0, 0)):
    """``lines`` are in 32nds of a voxel. SciPy writes the container."""
    if lines is None:
        lines = [np.rint(line).astype(int) for line in fibres((900, 800, 700)).streamlines]
    track = b"".join(
        np.array([line.size, *line[0]], "<i4").tobytes()
        + np.diff(line, axis=0).astype("i1").tobytes()
        for line in lines
    )
    to_ras = np.diag([-2.0, -2, 2, 1]) if to_ras is None else to_ras
    matrices = {"dimension": np.full(3, 60, "i4"), "trans_to_mni": to_ras.astype("f4").ravel()}
    matrices |= {"report": "made up", "cluster": np.array(cluster, "u2")}
    savemat(file := BytesIO(), matrices | {"track": np.frombuffer(track, "u1")}, format="4")
    path.write_bytes(gzip.compress(file.getvalue(), mtime=0))


def save_fcsv(path, points=None, names=None, frame="LPS"):
    points = ball().points[:6] if points is None else points
    lines = ["# Markups fiducial file version = 5.2", f"# CoordinateSystem = {frame}"]
    lines += ["# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"]
    for index, (x, y, z) in enumerate(points.tolist()):
        lines += [f'{index},{x},{y},{z},0,0,0,1,1,1,0,"{names[index] if names else index}",,,2,0']
    path.write_text("\n".join(lines) + "\n")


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
    "mni.obj": save_mni,
    "binary-mni.obj": lambda path: save_mni(path, binary=True),
}
OF_BUNDLES = {
    "double.tck": save_tck,
    "a.tck.gz": gzipped(save_tck),
    "a.trk.gz": gzipped(lambda path: write(fibres(), path)),
    "a.tt.gz": save_tt,
}
