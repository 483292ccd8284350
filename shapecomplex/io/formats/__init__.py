"""One module for each format. To add a format, write its reader and list it here.

A reader takes the file's bytes and its path, and returns a ``Mesh`` or a ``LabelMap``.

Meshes are parsed with NumPy. On a damaged file VTK's readers end the process (vtk, ply), return
part of the shape without a word (ply, stl, obj) or print to standard error (all of them).
"""

from collections.abc import Callable
from pathlib import Path

from shapecomplex.io.diffusion.volume import Volume
from shapecomplex.io.formats import freesurfer
from shapecomplex.io.formats.dicom import is_segmentation, read_dicom
from shapecomplex.io.formats.gifti import read_gifti
from shapecomplex.io.formats.gipl import read_gipl
from shapecomplex.io.formats.markups import read_fcsv, read_markups
from shapecomplex.io.formats.metaimage import read_metaimage
from shapecomplex.io.formats.mif import read_mif
from shapecomplex.io.formats.minc import read_minc
from shapecomplex.io.formats.nifti import partners, read_mgh, read_nifti, read_pair
from shapecomplex.io.formats.nrrd import read_nrrd
from shapecomplex.io.formats.obj import read_obj
from shapecomplex.io.formats.plain_text import read_byu, read_off, read_particles
from shapecomplex.io.formats.ply import read_ply
from shapecomplex.io.formats.stl import read_stl
from shapecomplex.io.formats.tiny_tracks import read_tt
from shapecomplex.io.formats.tractograms import read_tck, read_trk, read_trx
from shapecomplex.io.formats.vtk_legacy import read_vtk
from shapecomplex.io.formats.vtk_xml import read_vtp
from shapecomplex.io.label_maps import LabelMap
from shapecomplex.io.meshes import Mesh


def _of_labels(read: Callable[[bytes, Path], Volume]) -> Callable[[bytes, Path], LabelMap]:
    return lambda data, path: read(data, path).as_labels()


IMAGES: dict[str, Callable[[bytes, Path], LabelMap]] = {
    ".nii": read_nifti,
    ".nii.gz": read_nifti,
    ".mgz": read_mgh,
    ".mgh": read_mgh,
    ".mif": read_mif,
    ".mif.gz": read_mif,
    ".nrrd": read_nrrd,
    ".nhdr": read_nrrd,
    **dict.fromkeys((".hdr", ".hdr.gz", ".img", ".img.gz"), _of_labels(read_pair)),
    **dict.fromkeys((".mha", ".mhd"), _of_labels(read_metaimage)),
    **dict.fromkeys((".gipl", ".gipl.gz"), _of_labels(read_gipl)),
    **dict.fromkeys((".mnc", ".mnc.gz"), _of_labels(read_minc)),
    ".dcm": read_dicom,
}
READERS: dict[str, Callable[[bytes, Path], Mesh | LabelMap]] = {
    **IMAGES,
    ".vtk": read_vtk,
    ".vtp": read_vtp,
    ".stl": read_stl,
    ".ply": read_ply,
    ".obj": read_obj,
    ".wobj": read_obj,
    ".off": read_off,
    ".byu": read_byu,
    ".gii": read_gifti,
    **dict.fromkeys(freesurfer.EXTENSIONS, freesurfer.read_freesurfer),
    ".asc": freesurfer.read_freesurfer_text,
    ".mrk.json": read_markups,
    ".fcsv": read_fcsv,
    ".particles": read_particles,
    ".trx": read_trx,
    ".trk": read_trk,
    ".trk.gz": read_trk,
    ".tck": read_tck,
    ".tck.gz": read_tck,
    ".tt.gz": read_tt,
}


def stands_alone(path: Path) -> bool:
    """False for what a listing of shapes should pass over: a pair's .img, or a scan in DICOM."""
    extension = extension_of(path.name)
    if extension in (".img", ".img.gz"):
        return not partners(path)
    return extension != ".dcm" or is_segmentation(path)


def extension_of(name: str) -> str | None:
    """The extension by which a file is read, if it has one."""
    return next((extension for extension in READERS if name.lower().endswith(extension)), None)
