"""NRRD, with its header attached or apart, and Slicer's segmentations, through pynrrd."""

import re
from collections import Counter
from dataclasses import replace
from io import BytesIO
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

import nrrd
import numpy as np
from nibabel.affines import from_matvec

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import expanded_stream
from shapecomplex.io.diffusion.volume import Volume, squeezed
from shapecomplex.io.frames import Frame
from shapecomplex.io.label_maps import UNSIZED, LabelMap, Segment, single_layer
from shapecomplex.io.remarks import CONVERTED_UNITS, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

Header = dict[str, Any]

SPACES: dict[str, tuple[Frame, int]] = {  # the frame, and the sign that x takes in it
    "right-anterior-superior": ("ras", 1),
    "ras": ("ras", 1),
    "left-anterior-superior": ("ras", -1),
    "las": ("ras", -1),
    "left-posterior-superior": ("lps", 1),
    "lps": ("lps", 1),
}
COMPRESSED: dict[str, Literal["gzip", "bzip2"]] = {
    "gzip": "gzip",
    "gz": "gzip",
    "bzip2": "bzip2",
    "bz2": "bzip2",
}
SPATIAL = ("domain", "space")  # kinds of axis
MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3, "μm": 1e-3, "nm": 1e-6}
UNIT_WORDS = {"milli": "m", "centi": "c", "micro": "u", "nano": "n", "": ""}


def read_nrrd(data: bytes, path: Path) -> LabelMap:
    header, volume = _read(data, path)
    layered = volume.values.ndim == 4 and len(_spatial_axes(header)) == 3 and _is_segments(header)
    voxels = volume.values if layered else single_layer(volume.values)
    segments = _segments(header, voxels.shape[3])
    return LabelMap(voxels, volume.affine, volume.frame, segments, volume.notes, volume.data_file)


def read_nrrd_volume(data: bytes, path: Path) -> Volume:
    header, volume = _read(data, path)
    values, measured = volume.values, header.get("measurement frame")
    kinds = [kind.lower() for kind in header.get("kinds", []) if kind.lower() not in SPATIAL]
    kind = kinds[0] if kinds else ""
    # Tensors may keep the keys of the series that they were fitted to.
    if "matrix" not in kind and values.ndim > 3 and "DWMRI_gradient_0000" in header:
        kind = "dwi"
    return replace(
        volume,
        values=squeezed(values),
        kind=kind,
        space=np.diag([_space(header)[1], 1.0, 1.0]),
        measurement_frame=None if measured is None else measured.T,  # it lists the columns
    )


def values_per_voxel(path: Path) -> int:
    with path.open("rb") as file:
        header = _header(b"".join(takewhile(lambda line: line not in (b"\n", b"\r\n"), file)))
    sizes = np.delete(header["sizes"], _spatial_axes(header)[:3])
    return 1 if _is_segments(header) else int(sizes.prod())


def _read(data: bytes, path: Path) -> tuple[Header, Volume]:
    text, *body = re.split(rb"\r?\n\r?\n", data, maxsplit=1)
    header = _header(text)
    data_file = _data_file(header, path)
    if not data_file and not any(body):
        raise cut_short()
    image = _image(header, data_file.read_bytes() if data_file else b"".join(body))
    axes = _spatial_axes(header)
    values = np.moveaxis(image, axes, range(len(axes)))
    if values.ndim < 3:
        size = " × ".join(map(str, values.shape))
        raise InputError(
            f"is a {values.ndim}-D image ({size}), not a 3-D one. Give the whole volume."
        )
    frame, sign = _space(header)
    scales = _millimetres_per_unit(header, axes[:3])
    affine = np.diag([*scales * [sign, 1, 1], 1]) @ _affine(header, axes[:3])
    notes = [CONVERTED_UNITS] if any(scales != 1) else []
    if "space directions" not in header and np.isnan(_spacings(header, axes[:3])).any():
        notes.append(UNSIZED)
    return header, Volume(values, affine, frame, tuple(notes), data_file)


def _header(text: bytes) -> Header:
    if not text.startswith(b"NRRD"):
        raise not_a("an NRRD")
    # Given bytes, pynrrd would drop the accents from the names of segments and data files.
    return nrrd.read_header(text.decode(errors="replace").split("\n"))


def _space(header: Header) -> tuple[Frame | None, int]:
    return SPACES.get(header.get("space", "").lower(), (None, 1))


def _is_segments(header: Header) -> bool:
    return "Segment0_ID" in header


def _data_file(header: Header, path: Path) -> Path | None:
    name = header.get("data file") or header.get("datafile")
    if name and not (path.parent / name).is_file():
        raise InputError(f'keeps its voxels in "{name}", which does not exist. Put that beside it.')
    if name:
        limits.BYTES.check((path.parent / name).stat().st_size)
    return path.parent / name if name else None


def _image(header: Header, body: bytes) -> Array:
    """The voxels. They are expanded here first, since pynrrd would do so without any bound."""
    count = limits.image_values(header["sizes"])
    layout: Header = {key: header[key] for key in ("type", "endian") if key in header}
    one_voxel = layout | {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
    one_voxel["endian"] = "little"  # text needs none, and only the size is wanted
    size = count * nrrd.read_data(one_voxel, BytesIO(bytes(8))).itemsize
    lines, skip = (header.get(f"{n} skip") or header.get(f"{n}skip", 0) for n in ("line", "byte"))
    if lines < 0 or skip < -1:
        raise damaged("its header skips a negative amount")
    body, encoding = body.split(b"\n", lines)[-1], header["encoding"].lower()
    if encoding in COMPRESSED:
        body, encoding = expanded_stream(body, size + max(skip, 0), COMPRESSED[encoding]), "raw"
    body = body[-size:] if skip == -1 else body[skip:]
    if len(body) < (size if encoding == "raw" else count):
        raise cut_short()
    if encoding == "raw" and body[size:].strip():
        raise damaged("it holds more data than its header says")
    layout |= {"dimension": header["dimension"], "sizes": header["sizes"], "encoding": encoding}
    try:
        return nrrd.read_data(layout, BytesIO(body))
    except nrrd.NRRDError as error:
        if "Size of the data" not in str(error):
            raise
        raise damaged("its voxels do not fill its size, so it was probably cut short") from error


def _spatial_axes(header: Header) -> list[int]:
    if "space directions" not in header:
        kinds = enumerate(header.get("kinds", []))
        named = [axis for axis, kind in kinds if kind.lower() in SPATIAL]
        return named if len(named) == 3 else list(range(header["dimension"]))
    directions = enumerate(header["space directions"])
    return [axis for axis, step in directions if step is not None and not np.isnan(step).all()]


def _affine(header: Header, axes: list[int]) -> Array:
    if "space directions" in header:
        steps = np.array([header["space directions"][axis] for axis in axes]).T
        origin = np.zeros(3)
    else:
        spacings = np.nan_to_num(_spacings(header, axes), nan=1.0)
        steps = np.diag(spacings)
        origin = np.nan_to_num(
            _by_axis(header, "axis mins", axes) + spacings * _halves(header, axes)
        )
    if steps.shape != (3, 3):
        raise damaged("its header does not give three directions in space")
    return from_matvec(steps, header.get("space origin", origin))


def _spacings(header: Header, axes: list[int]) -> Array:
    """As stated, or else from the two ends of each axis, or else NaN."""
    stated, low, high = (_by_axis(header, n, axes) for n in ("spacings", "axis mins", "axis maxs"))
    steps = header["sizes"][axes] - 1 + 2 * _halves(header, axes)
    return np.where(np.isnan(stated), (high - low) / steps, stated)


def _halves(header: Header, axes: list[int]) -> Array:
    """In voxels, from the end of each axis to its first sample. Samples are cells unless told."""
    told = dict(enumerate(header.get("centerings") or header.get("centers", "").split()))
    return np.array([0.0 if told.get(axis) == "node" else 0.5 for axis in axes])


def _by_axis(header: Header, field: str, axes: list[int]) -> Array:
    values = header.get(field, header.get(field.replace(" ", "")))
    return np.full(len(axes), np.nan) if values is None else values[axes]


def _millimetres_per_unit(header: Header, axes: list[int]) -> Array:
    by_axis, scales = dict(enumerate(header.get("units", []))), []
    for unit in header.get("space units") or [by_axis.get(axis, "") for axis in axes]:
        short = re.sub(
            r"^(milli|centi|micro|nano|)(meter|metre|n)s?$",
            lambda word: UNIT_WORDS[word[1]] + "m",
            unit.casefold().strip("?"),
        )
        if short not in MILLIMETRES:
            raise InputError(f'gives its lengths in "{unit}", an unknown unit. Save it in mm.')
        scales.append(MILLIMETRES[short])
    return np.array(scales)


def _segments(header: Header, layers: int) -> tuple[Segment, ...]:
    segments: list[Segment] = []
    while f"Segment{len(segments)}_ID" in header:
        key = f"Segment{len(segments)}"
        # In older files each segment has a layer to itself, and no label value.
        layer = int(header.get(f"{key}_Layer", len(segments) if layers > 1 else 0))
        if not 0 <= layer < layers:
            raise damaged(f"a segment lies in layer {layer}, which it lacks")
        label = header.get(f"{key}_LabelValue")
        name = header.get(f"{key}_Name") or header[f"{key}_ID"]
        segments.append(Segment(name, layer, None if label is None else int(label)))
    shared = Counter(s.layer for s in segments)
    if whole := [s.name for s in segments if s.label is None and shared[s.layer] > 1]:
        raise damaged(f'its segment "{whole[0]}" shares a layer, but has no label value')
    return tuple(segments)
