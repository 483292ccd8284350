"""Reads one number for each voxel of an image, or for each vertex of a mesh."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from nibabel.nifti1 import intent_codes

from shapecomplex.errors import InputError
from shapecomplex.io.compression import first_bytes
from shapecomplex.io.decoding import decoding
from shapecomplex.io.diffusion.images import FORMATS, open_volume
from shapecomplex.io.diffusion.tensors import tensor_field
from shapecomplex.io.diffusion.volume import USABLE, Volume
from shapecomplex.io.formats import extension_of
from shapecomplex.io.formats.cursor import Cursor
from shapecomplex.io.formats.gifti import gifti_image
from shapecomplex.io.formats.nifti import read_mgh
from shapecomplex.io.label_maps import check_affine
from shapecomplex.io.references import file_bytes
from shapecomplex.io.remarks import Remark, damaged
from shapecomplex.shapes.types import DIFFUSIVITIES, Array

FROM_TENSORS = ("fa", *DIFFUSIVITIES)
_CURV = b"\xff\xff\xff"
_MGH = (".mgh", ".mgz")
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_LEAST_WEIGHT = 0.25  # of the voxels around a point that must have a value
_NOT_VALUES = {  # GIFTI's intents
    "pointset": "a surface",
    "triangle": "a surface",
    "label": "labels",
    "node index": "values for only some vertices",
}


@dataclass(frozen=True)
class Image:
    affine: Array  # from voxel indices to RAS
    size: tuple[int, ...]
    voxels: Callable[[Array], Array]  # from indices (n, 3) to values, with NaN for none
    notes: tuple[Remark, ...] = ()

    def covers(self, points: Array) -> Array:
        """Which points (n, 3), in RAS, lie in the field of view."""
        at = apply_affine(np.linalg.inv(self.affine), points)
        return np.asarray(((at > -0.501) & (at < np.subtract(self.size, 0.499))).all(axis=1))

    def at(self, points: Array) -> Array:
        """Trilinear among the voxels that have a value. NaN with too few of them, and outside."""
        at = apply_affine(np.linalg.inv(self.affine), points).clip(0, np.subtract(self.size, 1))
        corners = np.floor(at).astype(int)[:, None] + _CORNERS
        weights = (1 - np.abs(corners - at[:, None])).prod(axis=2)
        flat = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), self.size, "clip")
        needed, which = np.unique(flat, return_inverse=True)
        values = self.voxels(np.column_stack(np.unravel_index(needed, self.size)))
        values = values[which].reshape(weights.shape)
        known = np.isfinite(values)
        totals = (weights * known).sum(axis=1)
        sums = (weights * np.where(known, values, 0)).sum(axis=1)
        enough = self.covers(points) & (totals >= _LEAST_WEIGHT)
        return np.divide(sums, totals, np.full(len(points), np.nan), where=enough)


@dataclass(frozen=True)
class Scan:
    values: Array  # (i, j, k)
    image: Image


def read_scan(path: Path) -> Scan:
    """A 3-D image. An error leaves out the file's name."""
    if (volume := _volume(path)) is None:
        with decoding():
            file_bytes(path)  # a missing file is not one of another format
        known = ", ".join([*FORMATS, *_MGH])
        raise InputError(f"is not an image that can be read. Convert it to one of {known}.")
    check_affine(volume.affine)
    if (values := volume.values).ndim > 3:
        raise InputError(
            f"holds {values[0, 0, 0].size} volumes, and a scan is one. Save the one that you mean "
            "as a file of its own."
        )
    if values.dtype.itemsize == 2 and values.dtype.kind == "f":  # which SciPy cannot interpolate
        values = values.astype(np.float32)
    notes = _notes(volume)
    image = Image(volume.affine, values.shape, lambda at: values[tuple(at.T)].astype(float), notes)
    return Scan(values, image)


def read_scalars(path: Path, name: str) -> Image | Array:
    """An image, or a value for each vertex. Tensors give the measure that ``name`` names."""
    extension, name = extension_of(path.name), name.casefold()
    if (volume := _volume(path)) is None:
        with decoding():
            data = file_bytes(path)
            return _gifti_values(data) if extension == ".gii" else _curv_values(data)
    values = volume.values
    if values.shape[1:] == (1, 1):  # as FreeSurfer keeps values on a surface in an image's format
        return values.ravel().astype(float)
    check_affine(volume.affine)
    notes = _notes(volume)
    if values.ndim > 3:
        return _of_tensors(volume, name, notes)

    def voxels(at: Array) -> Array:
        found = values[tuple(at.T)].astype(float)
        # Programs that fit tensors write 0 outside their mask.
        return np.where(found == 0, np.nan, found) if name in FROM_TENSORS else found

    return Image(volume.affine, values.shape, voxels, notes)


def _volume(path: Path) -> Volume | None:
    """None if the file's name is not that of an image."""
    if (extension := extension_of(path.name)) in FORMATS:
        return open_volume(path, None)[0]
    with decoding():
        return _mgh_volume(file_bytes(path), path) if extension in _MGH else None


def _notes(volume: Volume) -> tuple[Remark, ...]:
    # A wrong frame would put each value in another place, and nothing else might show it.
    return tuple(n._replace(loss=n.loss or n.code == "untagged-frame") for n in volume.notes)


def _of_tensors(volume: Volume, name: str, notes: tuple[Remark, ...]) -> Image:
    """The eigenvalues need the order of the components, but not their axes."""
    count = volume.values[0, 0, 0].size
    if count not in (6, 7, 9, 10) or volume.kind == "dwi" or volume.values.shape[1:3] == (1, 1):
        raise _several(count)
    if name not in FROM_TENSORS:
        raise InputError(
            f'has {count} values a voxel, and "{name}" needs one. Give a 3-D image or, if these '
            f"are tensors, name the measure one of {', '.join(FROM_TENSORS)}."
        )
    try:
        field = tensor_field(volume, None)
    except InputError as error:  # a measure has no setting for the convention
        cause, flag, _ = str(error).partition("Pass --tensor-convention")
        remedy = f"Give the map of {name.upper()} from the program that fitted them."
        raise InputError(cause + remedy * bool(flag)) from error

    def voxels(at: Array) -> Array:
        found, usable = np.full(len(at), np.nan), field.state[tuple(at.T)] == USABLE
        at = at[usable]
        found[usable] = field.fa[tuple(at.T)] if name == "fa" else field.measure(at)[1][name]
        return found

    return Image(field.affine, field.fa.shape, voxels, notes + field.notes * (name != "fa"))


def _several(count: int) -> InputError:
    return InputError(
        f"holds {count} volumes or maps that cannot be read as tensors, and a measure needs one. "
        "Save the one that you mean as a file of its own."
    )


def _mgh_volume(data: bytes, path: Path) -> Volume:
    start = first_bytes(data, 20)  # the version, three sizes, and the number of frames
    if start[:4:3] == b"\0\1" and (frames := int.from_bytes(start[16:], "big")) > 1:
        raise _several(frames)
    image = read_mgh(data, path)
    return Volume(image.voxels[..., 0], image.affine, "ras", image.notes)


def _curv_values(data: bytes) -> Array:
    """FreeSurfer's format for .thickness, .curv, .sulc and the like, which may have any name."""
    if data.startswith(_CURV):
        cursor = Cursor(data, len(_CURV))
        count, _faces, width = cursor.binary(">i4", 3).tolist()
        if width == 1 and count > 0:  # a surface of quadrangles begins alike
            values = cursor.binary(">f4", count).astype(float)
            if cursor.position < len(data):
                raise damaged("it holds more values than its header says")
            return values
    elif len(data) > 6 and len(data) == 6 + 2 * int.from_bytes(data[:3], "big"):
        return np.frombuffer(data, ">i2", offset=6) / 100  # the old format, with no magic number
    raise InputError(
        f"is neither an image ({', '.join([*FORMATS, *_MGH])}) nor a value for each vertex "
        "(FreeSurfer's .thickness and the like, .shape.gii, .func.gii). Convert it to one of those."
    )


def _gifti_values(data: bytes) -> Array:
    arrays = gifti_image(data).darrays
    for array in arrays:
        if held := _NOT_VALUES.get(intent_codes.label[array.intent]):
            raise InputError(
                f"holds {held}. Give a .shape.gii or .func.gii with a number for every vertex."
            )
    if not arrays:
        raise InputError("holds no values. Export it again.")
    if (maps := sum(array.data[0].size for array in arrays)) > 1:
        raise _several(maps)
    return np.asarray(arrays[0].data, float).ravel()
