"""One subject's diffusion data, read once, and the voxels of each of its regions."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from shapecomplex.errors import InputError, Place, Problems
from shapecomplex.io.diffusion.axes import Convention, settle_axes
from shapecomplex.io.diffusion.images import MaskFile, open_volume
from shapecomplex.io.diffusion.options import WHITE_MATTER_FA, DiffusionOptions
from shapecomplex.io.diffusion.tensors import (
    fa_on_grid,
    principal_vectors,
    tensor_field,
    vector_field,
)
from shapecomplex.io.diffusion.volume import (
    EMPTY,
    IMPOSSIBLE,
    NOT_A_NUMBER,
    USABLE,
    Field,
    Volume,
    voxels_in_order,
)
from shapecomplex.io.frames import Frame
from shapecomplex.io.references import Reference
from shapecomplex.io.remarks import Remark, about
from shapecomplex.shapes.types import Array, Grid, HybridPoints, hybrid_points

WHITE_MATTER = "white matter"
UNMASKED = Remark(
    "unmasked-white-matter",
    "White matter reaches the image's corners, so it may include noise. Give a mask",
    loss=True,
)


class Input(NamedTuple):
    """A file that a scan needs."""

    reference: Reference
    told: Frame | None = None  # for a file that states no frame
    place: Place = Place("")  # empty if no table names the file


@dataclass
class Scan:
    """One subject's regions, with how and from which files they were read."""

    convention: Convention
    frame: Frame  # in which the diffusion data were stored
    regions: dict[str, HybridPoints] = field(default_factory=dict)
    sha256: dict[str, str] = field(default_factory=dict)  # by region, of all that went into it
    notes: list[tuple[str, Remark]] = field(default_factory=list)  # with their files


def read_scan(data: Sequence[Input], masks: Mapping[str, Input], options: DiffusionOptions) -> Scan:
    """``data`` is the tensors, or FA and V1. Without masks, the region is the white matter."""
    problems, files = Problems(), dict[tuple[Path, Frame | None], MaskFile]()
    for mask in masks.values():
        with problems.collect(), _about(mask):
            if (key := (mask.reference.path, mask.told)) not in files:
                files[key] = MaskFile(*key)
    try:
        voxels, scan, digests = _open(data, options.tensor_convention)
    except InputError as error:
        raise InputError(*error.problems, *problems.found) from None
    used = np.full(voxels.fa.shape, not masks)
    if not masks:
        with _about(data[0]):
            scan.regions[WHITE_MATTER] = _white_matter(voxels, scan, data[0], options.fa_threshold)
        scan.sha256[WHITE_MATTER] = _joint(digests)
    for name, mask in masks.items():
        if file := files.get((mask.reference.path, mask.told)):
            with problems.collect(), _about(mask):
                covered, notes = file.covered(mask.reference.selector, voxels.affine, used.shape)
                scan.regions[name] = _region(voxels, scan, covered, options.fa_threshold)
                scan.sha256[name] = _joint([*digests, file.sha256])
                scan.notes += [(mask.reference.file, note) for note in (*file.notes, *notes)]
                used |= covered
    problems.raise_any()
    scan.notes += [(data[0].reference.file, note) for note in _left_out(voxels, used, bool(masks))]
    return scan


def _about(given: Input) -> AbstractContextManager[None]:
    return about(given.reference.file, given.place)


def _open(data: Sequence[Input], stated: str | None) -> tuple[Field, Scan, list[str]]:
    volumes, digests = zip(*_volumes(data), strict=True)
    directed = volumes[-1]
    with _about(data[-1]):
        if len(data) == 1:
            voxels = tensor_field(directed, stated)
        else:
            vectors = principal_vectors(directed)
    if len(data) == 2:
        with _about(data[0]):
            voxels = vector_field(fa_on_grid(*volumes), vectors, directed.affine)
    with _about(data[-1]):
        convention = settle_axes(voxels, directed, stated)
    notes = [(data[-1].reference.file, note) for note in convention.notes + voxels.notes]
    for given, volume in zip(data, volumes, strict=True):
        notes += [(given.reference.file, note) for note in volume.notes]
    return voxels, Scan(convention, directed.frame, notes=notes), list(digests)


def _volumes(data: Sequence[Input]) -> list[tuple[Volume, str]]:
    problems, opened = Problems(), []
    for given in data:
        with problems.collect(), _about(given):
            if (selector := given.reference.selector) is not None:
                raise InputError(
                    f'is not a label map, so "#{selector}" picks nothing. Remove that.'
                )
            opened.append(open_volume(given.reference.path, given.told))
    problems.raise_any()
    return opened


def _white_matter(voxels: Field, scan: Scan, given: Input, threshold: float | None) -> HybridPoints:
    threshold = WHITE_MATTER_FA if threshold is None else threshold
    white = voxels.fa > threshold
    if not white.any():
        raise InputError(
            f"has no voxel with FA above {threshold:g}: the highest is {voxels.fa.max():.2f}. "
            "Lower --fa-threshold, or give a mask."
        )
    text = f"With no mask, the region is all voxels with FA above {threshold:g}"
    notes = [Remark("no-mask", text)]
    upright_edges = white[np.ix_([0, -1], [0, -1])]
    notes += [UNMASKED] if upright_edges.mean() > 0.1 else []
    scan.notes += [(given.reference.file, note) for note in notes]
    return _points(voxels, scan.convention.to_ras, white)


def _region(voxels: Field, scan: Scan, covered: Array, threshold: float | None) -> HybridPoints:
    chosen = covered & (voxels.state == USABLE)
    if not chosen.any():
        raise InputError(
            f"has an empty region: none of its {covered.sum()} voxels has usable diffusion data. "
            "Register the mask to this subject's scan, and check the brain mask of the fit."
        )
    if threshold is not None:
        if (highest := voxels.fa[chosen].max()) <= threshold:
            raise InputError(
                f"has an empty region: none of its {chosen.sum()} voxels has FA above "
                f"{threshold:g}, and the highest is {highest:.2f}. Lower --fa-threshold, or check "
                "that the mask lies on white matter."
            )
        chosen &= voxels.fa > threshold
    return _points(voxels, scan.convention.to_ras, chosen)


def _points(voxels: Field, to_ras: Array, chosen: Array) -> HybridPoints:
    indices = voxels_in_order(chosen, voxels.affine)
    stored, diffusivities = voxels.measure(indices)
    axes = stored @ to_ras.T
    # The sign means nothing. Fixing it makes equal data give equal arrays.
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    axes *= np.sign(largest) / np.linalg.norm(axes, axis=1, keepdims=True)
    points, fa = apply_affine(voxels.affine, indices), voxels.fa[tuple(indices.T)]
    i, j, k = chosen.shape
    return hybrid_points(points, axes, fa, diffusivities, Grid(voxels.affine, (i, j, k)))


def _left_out(voxels: Field, used: Array, masked: bool) -> list[Remark]:
    impossible = "that are not positive definite" if voxels.order else "with FA outside 0 to 1"
    reasons = {
        NOT_A_NUMBER: ("non-finite-voxels", "that are NaN or infinite"),
        IMPOSSIBLE: ("impossible-voxels", impossible),
    }
    if masked:
        reasons[EMPTY] = "empty-voxels", "of a region that hold no diffusion data"
    counts = np.bincount(voxels.state[used], minlength=4)
    return [
        Remark(code, f"Voxels {reason} were left out", int(counts[state]), loss=True)
        for state, (code, reason) in reasons.items()
        if counts[state]
    ]


def _joint(digests: list[str]) -> str:
    return (
        digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    )
