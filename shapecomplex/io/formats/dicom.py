"""DICOM segmentations (PS3.3 A.51), through pydicom: binary, fractional or label maps, in LPS."""

import logging
import threading
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.compression import check_deflated, first_bytes
from shapecomplex.io.label_maps import LabelMap, Segment
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

Dataset = Any  # pydicom's, which may not be installed
Pixels = Callable[[int], Array]  # from a frame's number to its (rows, columns)

_PREAMBLE = 132
_SEGMENTATIONS = "1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7"
_IMPLICIT, _EXPLICIT = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1"
_DEFLATED, _RLE = "1.2.840.10008.1.2.1.99", "1.2.840.10008.1.2.5"
_BITS = {"BINARY": (1,), "FRACTIONAL": (8,), "LABELMAP": (8, 16)}
_RLE_RATIO = 64  # the most by which it can shrink anything
_SLACK = 0.1  # of a voxel, by which a frame may miss its place: positions are rounded text
_QUIET = threading.Lock()
_FRACTIONS = Remark("fractional-segments", "Fractional segments were cut at one half", loss=True)
_SPACING_GUESSED = Remark(
    "slice-spacing",
    "The header does not confirm the spacing of the slices, which was taken to be the shortest "
    "distance between two frames. Check the volumes",
    loss=True,
)
_STRIPES = Remark(
    "slices-apart",
    "No two frames are neighbours at the header's spacing, so the slices between them were left "
    "empty. Check the volumes",
    loss=True,
)


def read_dicom(data: bytes, path: Path) -> LabelMap:
    if data[_PREAMBLE - 4 : _PREAMBLE] != b"DICM":
        raise not_a("a DICOM")
    with _quietly():
        dataset, stored_size = _dataset(data)
        kind = dataset.get("SegmentationType")
        if dataset.get("BitsAllocated") not in _BITS.get(kind, ()):
            raise damaged("its type of segmentation is unknown, or does not fit its pixels")
        pixels = _pixels(dataset)
        frames = list(dataset.get("PerFrameFunctionalGroupsSequence", []))
        if len(frames) != int(dataset.get("NumberOfFrames", 1)):
            raise damaged("it does not give the place of each of its frames")
        affine, slices, notes = _geometry(dataset, frames)
        shape = int(slices.max()) + 1, dataset.Rows, dataset.Columns

        def new_layer(others: int) -> Array:
            # Empty slices take no room in the file, but two frames cannot span any distance.
            check_deflated(stored_size, limits.image_values([*shape, others + 1]) // 8)
            return np.zeros(shape, np.uint8 if small else np.uint16)

        names = _names(dataset)
        small = max(names) < 256 and dataset.BitsAllocated < 16
        if kind == "LABELMAP":
            layers = [_label_map(dataset, pixels, slices, new_layer(0))]
            background = 0, dataset.get("PixelPaddingValue")
            homes = {number: 0 for number in names if number not in background}
        else:
            layers, homes, cut = _segment_layers(dataset, frames, pixels, slices, new_layer)
            notes += (_FRACTIONS,) * cut
    segments = tuple(Segment(names[number], layer, number) for number, layer in homes.items())
    voxels = layers[0][None] if len(layers) == 1 else np.stack(layers)
    return LabelMap(voxels.T, affine, "lps", segments, notes)


def is_segmentation(path: Path) -> bool:
    """Whether the start of a DICOM file names it one. It needs no pydicom."""
    try:
        start = first_bytes(path, 1024) if path.is_file() else b""  # a pipe would never end
    except (OSError, InputError, zlib.error):
        return True  # reading it will say what is wrong
    return any(uid.encode() in start for uid in _SEGMENTATIONS)


@contextmanager
def _quietly() -> Iterator[None]:
    """pydicom logs and warns of each breach of the standard, most of them in fields not used."""
    logger = logging.getLogger("pydicom")
    with _QUIET, warnings.catch_warnings():
        try:
            import pydicom  # noqa: F401  (it sets the logger's level)
        except ImportError as error:
            raise InputError(
                "is a DICOM file, and reading one needs pydicom. Install that with: pip install "
                '"pydicom>=2.4"'
            ) from error
        warnings.filterwarnings("ignore", module="pydicom")
        level = logger.level
        logger.setLevel(logging.CRITICAL + 1)
        try:
            yield
        finally:
            logger.setLevel(level)


def _dataset(data: bytes) -> tuple[Dataset, int]:
    """The dataset, and its size in bytes. ``dcmread`` would inflate one without any bound."""
    from pydicom.dataset import FileMetaDataset
    from pydicom.filereader import read_dataset

    (file := BytesIO(data)).seek(_PREAMBLE)
    meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
    if not (syntax := meta.get("TransferSyntaxUID")):
        raise cut_short()
    if meta.get("MediaStorageSOPClassUID") not in _SEGMENTATIONS:
        raise InputError(
            "is a DICOM file, but not a segmentation (SEG). Convert a scan to NIfTI with dcm2niix, "
            "and export an RT structure set from Slicer as a label map."
        )
    if syntax not in (_IMPLICIT, _EXPLICIT, _DEFLATED, _RLE):
        raise InputError(
            f'is stored as "{getattr(syntax, "name", "?")[:80]}", which cannot be read. Save it '
            "uncompressed, as gdcmconv --raw does."
        )
    body = _inflated(file.read()) if syntax == _DEFLATED else file.read()
    dataset = read_dataset(BytesIO(body), syntax == _IMPLICIT, True)
    dataset.file_meta = FileMetaDataset(meta)
    if not dataset.get("PixelData"):
        raise cut_short()
    return dataset, len(body) * (8 if syntax == _RLE else 1)


def _inflated(data: bytes) -> bytes:
    """Measured before it is kept, since nothing announces its size."""
    expander, size, step = zlib.decompressobj(-zlib.MAX_WBITS), 0, 1 << 14
    for start in range(0, len(data), step):
        size = limits.BYTES.check(size + len(expander.decompress(data[start : start + step])))
        if expander.eof:
            return zlib.decompress(data, -zlib.MAX_WBITS)
    raise cut_short()


def _pixels(dataset: Dataset) -> Pixels:
    shape = int(dataset.get("NumberOfFrames", 1)), dataset.Rows, dataset.Columns
    bits, area, stored = dataset.BitsAllocated, shape[1] * shape[2], dataset.PixelData
    size = -(-limits.image_values(shape) * bits // 8)
    if dataset.get("SamplesPerPixel", 1) != 1:
        raise damaged("it has several values a pixel")
    if dataset.file_meta.TransferSyntaxUID == _RLE:
        if bits == 1:  # writers disagree on whether it runs over bits or bytes
            raise InputError("has single bits in run-length encoding. Save it uncompressed.")
        if size > _RLE_RATIO * len(stored):
            raise cut_short()
        return dataset.pixel_array.reshape(shape).__getitem__
    if len(stored) < size:
        raise cut_short()
    if len(stored) > size + 1:  # its length is made even
        raise damaged("it holds more data than its header says")
    if bits > 1:
        return np.frombuffer(stored, f"<u{bits // 8}", shape[0] * area).reshape(shape).__getitem__

    def unpacked(frame: int) -> Array:
        start, skip = divmod(frame * area, 8)  # a frame may begin within a byte
        packed = np.frombuffer(stored, "u1", -(-(skip + area) // 8), start)
        return np.unpackbits(packed, bitorder="little")[skip : skip + area].reshape(shape[1:])

    return unpacked


def _of_frames(dataset: Dataset, frames: list[Dataset], group: str, name: str) -> list[Any]:
    """An attribute for each frame, from its own functional group or the shared one, or None."""
    shared = (dataset.get("SharedFunctionalGroupsSequence") or [{}])[0].get(group) or [{}]
    return [(frame.get(group) or shared)[0].get(name) for frame in frames]


def _geometry(dataset: Dataset, frames: list[Dataset]) -> tuple[Array, Array, tuple[Remark, ...]]:
    """The matrix from (column, row, slice) to LPS, each frame's slice, and any doubts."""

    def numbers(group: str, name: str, count: int) -> Array:
        values = _of_frames(dataset, frames, group, name)
        if any(value is None for value in values):
            raise InputError(
                f"lacks {name}, so its frames have no place in the patient. Export it again from "
                "the segmentation of a 3-D scan."
            )
        if not np.isfinite(found := np.array(values, float).reshape(len(frames), count)).all():
            raise damaged(f"its {name} is not a number")
        return found

    cosines = numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)
    spacings = numbers("PixelMeasuresSequence", "PixelSpacing", 2)
    positions = numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    if not (
        np.allclose(cosines, cosines[0], atol=1e-3) and np.allclose(spacings, spacings[0], 1e-3)
    ):
        raise _no_grid("differ in direction or in the size of their pixels")
    plane = cosines[0].reshape(2, 3)
    if not np.allclose(plane @ plane.T, np.eye(2), atol=0.01) or spacings.min() <= 0:
        raise damaged("its header gives the voxels no valid size or direction")
    normal = np.cross(*plane)
    spacing, thickness = (
        abs(float(_of_frames(dataset, frames[:1], "PixelMeasuresSequence", name)[0] or 0))
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    slices, notes = _slices(positions @ normal, spacing, thickness, _SLACK * spacings.min())
    first, last = positions[slices.argmin()], positions[slices.argmax()]
    # From the positions, since a tilted gantry shears the stack.
    step = (last - first) / slices.max() if slices.any() else normal * (spacing or thickness)
    # PixelSpacing gives the distance between rows first.
    steps = np.column_stack([plane[0] * spacings[0, 1], plane[1] * spacings[0, 0], step])
    misses = np.linalg.solve(steps, (positions - first - np.outer(slices, step)).T)
    if not np.abs(misses).max() <= _SLACK:
        raise _no_grid("are not evenly spaced along one line")
    return from_matvec(steps, first), slices, notes


def _slices(
    heights: Array, spacing: float, thickness: float, same: float
) -> tuple[Array, tuple[Remark, ...]]:
    """Each frame's slice. Empty frames may be left out, so a gap may span several slices."""
    order = np.argsort(heights)
    gaps = np.diff(heights[order], prepend=heights.min())
    if not (apart := gaps > same).any():
        if not (spacing or thickness):
            raise InputError("has one slice, of no stated thickness. Give the whole volume.")
        return np.zeros(len(heights), int), ()
    shortest, notes = gaps[apart].min(), []
    ratios = gaps[apart] / (spacing or np.nan)
    if (np.abs(ratios - np.rint(ratios)) <= _SLACK).all() and ratios.min() > 0.5:
        notes += [_STRIPES] * bool(ratios.min() > 1.5)
    else:
        notes += [_SPACING_GUESSED] * bool(abs((spacing or thickness) / shortest - 1) > _SLACK)
        spacing = float(np.median(gaps[apart & (gaps < 1.5 * shortest)]))
    counts = np.cumsum(np.rint(gaps / spacing) * apart)
    limits.VOXELS.check(int(counts[-1]))
    return counts.astype(int)[np.argsort(order)], tuple(notes)


def _no_grid(fault: str) -> InputError:
    return InputError(
        f"has frames that {fault}, so they form no grid. Load it in Slicer, and export it as a "
        "label map."
    )


def _names(dataset: Dataset) -> dict[int, str]:
    """The segments' labels by number. A label that several share gets the number after it."""
    items = dataset.get("SegmentSequence", [])
    names = {int(s.SegmentNumber): str(s.get("SegmentLabel") or "").strip() for s in items}
    if not names or len(names) < len(items) or not 0 <= min(names) <= max(names) < 1 << 16:
        raise damaged("it does not give each segment a number of its own")
    uses = Counter(names.values())
    return {
        number: name if name and uses[name] == 1 else f"{name} {number}".strip()
        for number, name in names.items()
    }


def _label_map(dataset: Dataset, pixels: Pixels, slices: Array, layer: Array) -> Array:
    if len(set(slices.tolist())) < len(slices):
        raise _repeated()
    padding = dataset.get("PixelPaddingValue")
    for frame, index in enumerate(slices):
        layer[index] = labels = pixels(frame)
        if padding:
            if not labels.all():
                raise InputError(
                    f"has {padding} as its background, and 0 as a segment. Number the segments "
                    "from 1, and export it again."
                )
            layer[index][labels == padding] = 0
    return layer


def _repeated() -> InputError:
    return InputError(
        "has several frames of a segment in one place, as a series in time does. Save one time "
        "point as a file of its own."
    )


def _segment_layers(
    dataset: Dataset,
    frames: list[Dataset],
    pixels: Pixels,
    slices: Array,
    new_layer: Callable[[int], Array],
) -> tuple[list[Array], dict[int, int], bool]:
    """Layers of segment numbers, each segment's layer, and whether any fraction was cut.

    Segments share a layer unless they overlap, so a hundred organs take the memory of one.
    """
    full = int(dataset.MaximumFractionalValue) if dataset.BitsAllocated > 1 else 1
    numbers = _of_frames(
        dataset, frames, "SegmentIdentificationSequence", "ReferencedSegmentNumber"
    )
    frames_of: dict[int, dict[int, int]] = {number: {} for number in _names(dataset)}
    if full < 1 or 0 in frames_of or not frames_of.keys() >= set(numbers):
        raise damaged("its frames do not match its segments")
    for frame, (number, index) in enumerate(zip(numbers, slices.tolist(), strict=True)):
        if frames_of[number].setdefault(index, frame) != frame:
            raise _repeated()
    layers, homes, cut = [new_layer(0)], {}, False
    for number, by_slice in frames_of.items():
        inside = {}
        for index, frame in by_slice.items():
            values = pixels(frame)
            inside[index] = values >= (full + 1) // 2
            cut = cut or (full > 1 and bool(((values > 0) & (values < full)).any()))
        free = (
            place
            for place, layer in enumerate(layers)
            if not any(layer[index][mask].any() for index, mask in inside.items())
        )
        homes[number] = next(free, len(layers))
        if homes[number] == len(layers):
            layers.append(new_layer(len(layers)))
        for index, mask in inside.items():
            layers[homes[number]][index][mask] = number
    return layers, homes, cut
