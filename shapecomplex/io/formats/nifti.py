"""NIfTI, its forerunner Analyze, and FreeSurfer's MGZ, through nibabel. All are read as RAS."""

import gzip
import logging
import math
from io import BytesIO
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header, Nifti1Image, Nifti1PairHeader
from nibabel.nifti2 import Nifti2Header, Nifti2PairHeader
from nibabel.spm2analyze import Spm2AnalyzeHeader
from nibabel.volumeutils import apply_read_scaling

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import first_bytes, whole_array, whole_image
from shapecomplex.io.diffusion.volume import Volume, squeezed
from shapecomplex.io.label_maps import LabelMap, single_layer
from shapecomplex.io.remarks import CONVERTED_UNITS, Remark, cut_short, damaged, not_a
from shapecomplex.io.sparse_gzip import sparse_gzip
from shapecomplex.shapes.types import Array, Grid

MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and microns
SYMMETRIC_MATRIX, FSL_VECTOR = 1005, 2003  # intent codes
_MGH_FIELDS, _MGH_IS_PLACED = 90, slice(28, 30)  # in bytes
_CORONAL = [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]  # rows: the voxel axes, which run L, I, A
_UNPLACED_MGH = Remark(
    "no-geometry",
    "With no geometry in the header, voxels were taken to be 1 mm, and the axes to run L, I, A",
    loss=True,
)
_UNORIENTED = Remark(
    "no-orientation",
    "With no orientation in the header, the axes were taken to run L, A, S. Check left and right",
    loss=True,
)
_ANALYZE = Remark(
    "analyze-side",
    "Analyze files do not state which side is left. The axes were taken to run L, A, S, as in SPM "
    "and FSL. Check left and right",
    loss=True,
)
_TWO_FORMS = Remark(
    "qform-differs", "The header's qform and sform disagree, and the sform was used", loss=True
)
_UNHEARD = logging.Logger("nibabel's header checks", logging.CRITICAL + 1)


def read_nifti(data: bytes, path: Path) -> LabelMap:
    return read_nifti_volume(data, path).as_labels()


def read_nifti_volume(data: bytes, path: Path) -> Volume:
    header = _nifti_header(data)
    affine, notes = _geometry(header)
    values = squeezed(_voxels(header, data))
    return Volume(values, affine, "ras", notes, writer=_writer(header), step=_step(header))


def read_pair(data: bytes, path: Path) -> Volume:
    """A .hdr with its .img, as NIfTI or as Analyze. ``path`` may be either."""
    named_header = _is_header(path)
    header = _pair_header(data if named_header else _partner(path))
    other = _partner(path)
    limits.BYTES.check(other.stat().st_size)
    stored = other.read_bytes() if named_header else data
    count = limits.image_values(header.get_data_shape())
    size = header.get_data_offset() + count * header.get_data_dtype().itemsize
    # Bare voxels may begin as gzip does, so here the name decides.
    if (other if named_header else path).suffix.lower() == ".gz":
        stored = whole_image(stored, size)
    if len(stored) != size:
        raise damaged(
            f"its header describes {size:,} bytes, and its .img holds {len(stored):,}, so that was "
            "cut short or belongs to another header"
        )
    values = squeezed(np.asarray(header.data_from_fileobj(BytesIO(stored))))
    if isinstance(header, Nifti1Header):
        (affine, notes), writer = _geometry(header), _writer(header)
    else:
        _refuse_spm_matrix(path)
        affine, notes, writer = header.get_best_affine(), (_ANALYZE,), None
    return Volume(values, affine, "ras", notes, other, writer, step=_step(header))


def values_per_voxel_of_pair(path: Path) -> int:
    return math.prod(
        _pair_header(path if _is_header(path) else _partner(path)).get_data_shape()[3:]
    )


def partners(path: Path) -> list[Path]:
    """The files that exist and may be the .img of a .hdr, or the .hdr of an .img."""
    bare, wanted = _without_gz(path), ".img" if _is_header(path) else ".hdr"
    wanted = wanted.upper() if bare.suffix.isupper() else wanted
    # Where there are two pairs, one of them gzipped, each keeps to itself.
    endings = (".gz", "") if bare != path else ("", ".gz")
    return [file for end in endings if (file := bare.with_name(bare.stem + wanted + end)).is_file()]


def _without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _is_header(path: Path) -> bool:
    return _without_gz(path).suffix.lower() == ".hdr"


def _partner(path: Path) -> Path:
    if found := partners(path):
        return found[0]
    part, ending = ("voxels", ".img") if _is_header(path) else ("header", ".hdr")
    raise InputError(
        f'is not a whole image: it keeps its {part} in "{_without_gz(path).stem}{ending}", which '
        "does not exist. Put that beside it."
    )


def _pair_header(source: bytes | Path) -> Nifti1Header | Spm2AnalyzeHeader:
    data = first_bytes(source, Nifti2Header.sizeof_hdr)
    if len(data) < Nifti1Header.sizeof_hdr:
        raise cut_short()
    if data[4:7] in (b"ni2", b"n+2"):
        header = Nifti2PairHeader(data, check=False)
    elif data[344:347] in (b"ni1", b"n+1"):
        header = Nifti1PairHeader(data[:348], check=False)
    elif Spm2AnalyzeHeader.may_contain_header(data):
        header = Spm2AnalyzeHeader(data[:348], check=False)
        header["cal_max"] = header["cal_min"] = 0  # a window for display, to all but SPM2
    else:
        raise not_a("an Analyze or NIfTI")
    header.check_fix(logger=_UNHEARD)
    return header


def _refuse_spm_matrix(path: Path) -> None:
    """SPM keeps an Analyze image's matrix in a MATLAB file. FLIRT's .mat is text, and no such."""
    matrix = _without_gz(path).with_suffix(".mat")
    if matrix.is_file() and b"\0" in first_bytes(matrix, 256):
        raise InputError(
            f'is an Analyze image whose position SPM keeps in "{matrix.name}", which is not read. '
            "Convert it to NIfTI, with SPM or nib-convert."
        )


def _step(header: Nifti1Header | Spm2AnalyzeHeader) -> float:
    slope = header.get_slope_inter()[0]
    return abs(slope) if slope and header.get_data_dtype().kind in "iu" else 0.0


def values_per_voxel(path: Path) -> int:
    return math.prod(_nifti_header(path).get_data_shape()[3:])


def read_mgh(data: bytes, path: Path) -> LabelMap:
    size = MGHHeader().get_data_offset()
    start = first_bytes(data, size)
    # The version is 1. Newer FreeSurfer says in its two middle bytes what the volume is for.
    if start[:4:3] != b"\0\1":
        raise not_a("a FreeSurfer MGH")
    if len(start) < size:
        raise cut_short()
    header = MGHHeader(start[:_MGH_FIELDS], check=False)
    notes: tuple[Remark, ...] = ()
    if int.from_bytes(start[_MGH_IS_PLACED], "big", signed=True) <= 0:
        # FreeSurfer's default. nibabel's is half a turn from it, and only for a flag of 0.
        header["delta"], header["Mdc"], header["Pxyz_c"] = 1, _CORONAL, 0
        notes = (_UNPLACED_MGH,)
    affine = header.get_affine().astype(np.float64)
    return LabelMap(single_layer(_voxels(header, data)), affine, "ras", notes=notes)


def nifti_bytes(volume: Array, affine: Array, description: str, level: int = 6) -> bytes:
    """A .nii.gz file of a 3-D or 4-D volume. The same arguments give the same bytes."""
    image = Nifti1Image(volume.astype(np.float32), None, _header(volume.shape, affine, description))
    return gzip.compress(image.to_bytes(), compresslevel=level, mtime=0)


def sparse_nifti_bytes(
    grid: Grid, voxels: Array, values: Array, outside: float, description: str
) -> bytes:
    """As ``nifti_bytes``, from the values at a few ``voxels``: rising indices, in Fortran's order.

    It takes time for those alone, however large the grid.
    """
    header = _header(grid.size, grid.affine, description).as_byteswapped("<")
    header.set_data_offset(Nifti1Header.single_vox_offset)
    header.set_slope_inter(1, 0)
    start = header.binaryblock.ljust(Nifti1Header.single_vox_offset, b"\0")
    return sparse_gzip(start, math.prod(grid.size), voxels, values, outside)


def _header(size: tuple[int, ...], affine: Array, description: str) -> Nifti1Header:
    header = Nifti1Header()
    header.set_xyzt_units("mm")
    header["descrip"] = description.encode()[:79].decode(errors="ignore").encode()
    header.set_data_shape(size)
    header.set_sform(affine, "aligned")
    header.set_qform(affine, "aligned")
    if not _forms_agree(header):  # a qform cannot hold a shear
        header["qform_code"] = 0
    return header


def _nifti_header(source: bytes | Path) -> Nifti1Header:
    data = first_bytes(source, Nifti2Header.sizeof_hdr)
    for header_type, magic in (Nifti1Header, data[344:347]), (Nifti2Header, data[4:7]):
        if magic == header_type.single_magic:
            header = header_type(data[: header_type.sizeof_hdr], check=False)
            header.check_fix(logger=_UNHEARD)  # mends small faults, and raises on the others
            if header.get_data_offset() == 0:
                header.set_data_offset(header_type.single_vox_offset)
            return header
    raise cut_short() if len(data) < Nifti1Header.sizeof_hdr else not_a("a NIfTI")


def _geometry(header: Nifti1Header) -> tuple[Array, tuple[Remark, ...]]:
    affine, notes = header.get_best_affine(), _orientation_notes(header)
    if scale := MILLIMETRES.get(int(header["xyzt_units"]) % 8):
        affine[:3] *= scale
        notes.append(CONVERTED_UNITS)
    return affine, tuple(notes)


def _writer(header: Nifti1Header) -> str | None:
    """The convention that the header hints at. Another program may have fitted the tensors."""
    description, intent = header["descrip"].item().lower(), int(header["intent_code"])
    if intent == SYMMETRIC_MATRIX:
        return "ants"
    if b"mrtrix" in description:
        return "mrtrix"
    return "fsl" if intent == FSL_VECTOR or description.startswith(b"fsl") else None


def _orientation_notes(header: Nifti1Header) -> list[Remark]:
    if not header["sform_code"] and not header["qform_code"]:
        return [_UNORIENTED]
    if header["sform_code"] and header["qform_code"] and not _forms_agree(header):
        return [_TWO_FORMS]
    return []


def _forms_agree(header: Nifti1Header) -> bool:
    try:
        return np.allclose(header.get_qform(), header.get_sform(), rtol=1e-3, atol=0.01)
    except ValueError:  # the quaternion is not a rotation
        return False


def _voxels(header: Nifti1Header | MGHHeader, data: bytes) -> Array:
    size = limits.image_values(header.get_data_shape()) * header.get_data_dtype().itemsize
    start, layout = header.get_data_offset(), (header.get_data_shape(), header.get_data_dtype())
    stored: Array = np.ndarray(*layout, whole_array(data, start + size), start, order="F")
    return np.asarray(apply_read_scaling(stored, *header.get_slope_inter()))
