"""A label map, and the surface of the part that ``#53``, ``#1+2`` or ``#Segment name`` picks.

The surface is made in voxel indices and the affine comes last. So the staircase is smoothed by
the size of its steps along each axis, and a turned or scaled image gives the same mesh.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkWindowedSincPolyDataFilter

from shapecomplex.errors import InputError, listed, suggestion
from shapecomplex.io import limits
from shapecomplex.io.frames import Frame
from shapecomplex.io.remarks import Remark, damaged
from shapecomplex.shapes.geometry import cell_vectors, to_points
from shapecomplex.shapes.polydata import contoured, to_surface
from shapecomplex.shapes.topology import volume
from shapecomplex.shapes.types import Array, Surface

PASS_BAND = 0.05
ITERATIONS = 30
LONGEST_MOVE = 0.45  # voxels; at 0.5, a part that is one voxel thick would collapse
ROUNDING = 1e-3  # labels that passed through floating-point arithmetic come back slightly off
FARTHEST, FINEST = 1e6, 1e-7  # mm: no image lies a kilometre away, or has voxels within an atom
UNSIZED = Remark(
    "no-voxel-size", "With no voxel size in the header, it was taken to be 1 mm", loss=True
)
UNORIENTED_LPS = Remark(
    "no-orientation",
    "With no orientation in the header, the axes were taken to run L, P, S, as in ITK. Check left "
    "and right",
    loss=True,
)


@dataclass(frozen=True)
class Segment:
    name: str
    layer: int
    label: int | None  # None: all of the layer that is not zero


@dataclass(frozen=True)
class LabelMap:
    """What a reader of images returns."""

    voxels: Array  # (i, j, k, layers); only a segmentation has more than one layer
    affine: Array  # from voxel indices to mm in the file's own frame
    frame: Frame | None  # None if the file does not state it
    segments: tuple[Segment, ...] = ()
    notes: tuple[Remark, ...] = ()
    data_file: Path | None = None  # where a detached header keeps its voxels


def single_layer(image: Array) -> Array:
    """A 3-D image as the voxels of a label map."""
    if image.ndim < 3 or np.prod(image.shape[3:]) != 1:
        size = " × ".join(map(str, image.shape))
        raise InputError(
            f"is a {image.ndim}-D image ({size}), and a label map is 3-D. "
            "Save the one volume that holds the labels as a file of its own. If it is "
            'diffusion data, a study table takes tensors in a column "tensor"; to a '
            "diffusion-weighted series, fit tensors first."
        )
    return image.reshape(*image.shape[:3], 1)


def whole_labels(values: Array, step: Array | float) -> Array:
    """The labels that were stored as integers ``step`` apart, or else ``values`` as they are."""
    if values.dtype.kind != "f" or not 0 < np.max(step) < 1:  # a wider step merges labels
        return values
    whole = np.rint(values)
    # The scale itself is rounded, to float32.
    misses = np.abs(values - whole) - ROUNDING - 2e-7 * max(whole.max(), -whole.min())
    if (misses <= step / 2).all():
        return whole if whole.any() else values
    # A writer that truncates misses by a whole step, but still gives each label one value.
    truncated = np.max(step) < 0.25 and (misses <= step).all()
    return whole if truncated and len(np.unique(values)) == len(np.unique(whole)) else values


def prepared(labels: LabelMap) -> LabelMap:
    """Checked, and cropped to its labels, which makes every later pass over it short."""
    if labels.voxels.dtype.kind not in "iuf":
        raise InputError("holds colours or complex numbers, not labels. Give a label map.")
    check_affine(labels.affine)
    if not (box := _around_labels(labels.voxels)):
        raise InputError("has no labels: every voxel is 0. Check that the segmentation was saved.")
    voxels = _as_labels(labels.voxels[box])
    _refuse_scan(voxels)
    shift = np.eye(4)
    shift[:3, 3] = [axis.start for axis in box]
    return replace(labels, voxels=voxels, affine=labels.affine @ shift)


def check_affine(affine: Array) -> None:
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise damaged("its header gives the voxels no valid size or direction")
    if (largest := np.abs(affine).max()) > FARTHEST:
        raise damaged(f"its header gives the voxels a size or position of {largest:.3g} mm")
    if (smallest := np.linalg.norm(affine[:3, :3], axis=0).min()) < FINEST:
        raise damaged(f"its header gives the voxels a size of {smallest:.3g} mm")


def _around_labels(voxels: Array) -> tuple[slice, ...]:
    """``bounding_box`` of what is not zero, if anything is, without a mask of the whole image."""
    box, is_whole = [slice(None)] * 3, voxels.dtype.kind in "iu"
    sizes = voxels.view(f"u{voxels.itemsize}") if is_whole else voxels != 0
    for axis in np.argsort(np.abs(voxels.strides[:3]))[::-1]:
        others = tuple(other for other in range(4) if other != axis)
        if not (used := np.flatnonzero(sizes[tuple(box)].max(others))).size:
            return ()
        box[axis] = slice(used[0], used[-1] + 1)
    return tuple(box)


def _labelled(labels: LabelMap) -> Array:
    return np.asarray(labels.voxels.any(axis=3))


def _as_labels(voxels: Array) -> Array:
    if voxels.dtype.kind != "f":
        return voxels.astype(voxels.dtype.newbyteorder("="))  # a copy, which frees the full image
    if bad := int((~np.isfinite(voxels)).sum()):
        raise InputError(f"has NaN or infinite values in {bad} of its voxels. Set them to 0.")
    whole = np.rint(voxels)
    if np.abs(voxels - whole).max() > ROUNDING or not whole.any():
        raise InputError(
            f"holds values that are not whole numbers (from {voxels.min():.3g} to "
            f"{voxels.max():.3g}), so it is a probability map, a scan, or labels that were "
            "interpolated or scaled too coarsely. Threshold or segment it, resample labels by "
            "nearest neighbour, and save them without a scale factor."
        )
    return whole


def _refuse_scan(voxels: Array) -> None:
    """Labels come in patches. In a scan stored as integers, few voxels equal their neighbour."""
    some = voxels[:, :, :: voxels.shape[2] // 20 + 1]
    filled = some[1:] != 0
    alike = np.count_nonzero(filled & (some[1:] == some[:-1]))
    if alike < 0.3 * np.count_nonzero(filled) and (count := len(np.unique(voxels))) > 50:
        raise InputError(
            f"has {count} different values that change from voxel to voxel, so it is a scan and "
            "not a label map. Segment it, and give the segmentation."
        )


def label_names(labels: LabelMap) -> list[str]:
    """The label numbers or segment names that ``#`` can pick, without empty segments."""
    layers = [np.unique(layer) for layer in np.moveaxis(labels.voxels, 3, 0)]
    if not labels.segments:
        return [str(int(value)) for value in layers[0] if value]
    return [
        s.name
        for s in labels.segments
        if (layers[s.layer].any() if s.label is None else s.label in layers[s.layer])
    ]


def label_surface(labels: LabelMap, selector: str | None) -> Surface:
    return mask_surface(label_mask(labels, selector), labels.affine)


def label_mask(labels: LabelMap, selector: str | None) -> Array:
    """What the text after ``#`` picks; with None, all that is not zero."""
    if selector is None:
        return _labelled(labels)
    # A segment's own name may hold a plus sign.
    parts = [selector] if _named(labels, selector) else selector.split("+")
    mask = _mask(labels, parts[0].strip())
    for part in parts[1:]:
        mask |= _mask(labels, part.strip())
    return mask


def _mask(labels: LabelMap, part: str) -> Array:
    if segments := _named(labels, part):
        return _segment_mask(labels, segments, part)
    if re.fullmatch(r"-?[0-9]{1,15}", part):
        return _label_mask(labels, int(part))
    if labels.segments:
        names = [segment.name for segment in labels.segments]
        raise InputError(f'has no segment "{part}". {suggestion(part, names)}')
    raise InputError(
        f'does not name its labels, so "{part}" picks nothing. Give a number, as in #53 or #1+2. '
        + _labels_present(labels)
    )


def _named(labels: LabelMap, name: str) -> list[Segment]:
    def plain(text: str) -> str:
        return unicodedata.normalize("NFKC", text).strip().casefold()

    alike = [segment for segment in labels.segments if plain(segment.name) == plain(name)]
    return [segment for segment in alike if segment.name == name] or alike


def _segment_mask(labels: LabelMap, segments: list[Segment], name: str) -> Array:
    if len(segments) > 1:
        raise InputError(f'has {len(segments)} segments named "{name}". Rename them in Slicer.')
    layer, label = labels.voxels[..., segments[0].layer], segments[0].label
    mask = layer != 0 if label is None else layer == label
    if not mask.any():
        raise InputError(f'has no voxel in its segment "{name}". Draw it, or pick another.')
    return mask


def _label_mask(labels: LabelMap, label: int) -> Array:
    if label == 0:
        raise InputError(f"has 0 as its background. Pick a label. {_labels_present(labels)}")
    found = labels.voxels == label
    layers = [layer for layer in range(found.shape[3]) if found[..., layer].any()]
    if not layers:
        raise InputError(f"has no label {label}. {_labels_present(labels)} Pick among those.")
    if len(layers) > 1:
        names = ", ".join(f'"{s.name}"' for s in labels.segments if s.label in (label, None))
        raise InputError(
            f"has the label {label} in {len(layers)} layers. Pick a segment by its name: {names}."
        )
    return found[..., layers[0]]


def _labels_present(labels: LabelMap) -> str:
    present = [str(int(value)) for value in np.unique(labels.voxels) if value != 0]
    return f"Its labels are {listed(present, 200)}."


def mask_surface(mask: Array, affine: Array) -> Surface:
    """The outward surface of a mask that is not empty, enclosing the volume of its voxels."""
    box = bounding_box(mask)
    cropped = mask[box]
    padded = np.pad(cropped, 1)
    if 6 * np.count_nonzero(cropped) > limits.CELLS.most // 2:  # VTK would end the process
        faces = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(3))
        limits.CELLS.check(2 * int(faces))
    staircase = contoured(padded.astype(np.uint8), 0.5)
    rough = to_surface(staircase)
    triangles = rough.triangles
    if volume(rough) < 0:
        triangles = triangles[:, ::-1]
    points = rough.points + _limited(_smoothed(staircase) - rough.points)
    points = _with_volume(Surface(points, triangles), int(cropped.sum()))
    corner = np.array([axis.start - 1 for axis in box])
    mirrored = np.linalg.det(affine[:3, :3]) < 0
    return Surface(apply_affine(affine, points + corner), triangles[:, :: -1 if mirrored else 1])


def bounding_box(mask: Array) -> tuple[slice, ...]:
    """The smallest box around what is true in a 3-D mask that is not empty."""
    plane = np.asarray(mask.any(axis=2))
    used = map(np.flatnonzero, (plane.any(axis=1), plane.any(axis=0), mask.any(axis=(0, 1))))
    return tuple(slice(indices[0], indices[-1] + 1) for indices in used)


def _smoothed(staircase: vtkPolyData) -> Array:
    smoother = vtkWindowedSincPolyDataFilter()
    smoother.SetInputData(staircase)
    smoother.SetPassBand(PASS_BAND)
    smoother.SetNumberOfIterations(ITERATIONS)
    smoother.NormalizeCoordinatesOn()
    smoother.Update()
    return to_surface(smoother.GetOutput()).points


def _limited(moves: Array) -> Array:
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return moves * (LONGEST_MOVE / np.maximum(lengths, LONGEST_MOVE))


def _with_volume(surface: Surface, wanted: float) -> Array:
    """The points, moved outward to enclose ``wanted`` voxels, since contouring cuts corners."""
    points, gradient = surface.points, to_points(surface, cell_vectors(surface))  # of the volume
    areas = np.sqrt(np.einsum("ij,ij->i", gradient, gradient))[:, None]
    normals = gradient / np.maximum(areas, 1e-12)
    offset = 0.0
    for _ in range(3):
        lacking = wanted - volume(surface.with_points(points + offset * normals))
        offset = np.clip(offset + lacking / areas.sum(), 0, LONGEST_MOVE)
    return points + offset * normals
