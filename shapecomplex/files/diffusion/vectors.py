"""An FA map with its principal eigenvectors, V1. An error is a predicate."""

import itertools

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

from shapecomplex.errors import InputError
from shapecomplex.files.diffusion.field import EMPTY, IMPOSSIBLE, NOT_A_NUMBER, USABLE, Field
from shapecomplex.files.diffusion.volume import Volume
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import Array

HIGHEST_FA = 1.23  # √(3/2), which a fit with negative eigenvalues can reach
ROUNDING = 1e-6


def fa_on_grid(fa: Volume, v1: Volume) -> Array:
    """FA, checked, and stored as V1 is: the axes' convention depends on V1's own storage."""
    if fa.values.ndim != 3:
        raise InputError(
            f"has {fa.values[0, 0, 0].size} values a voxel, and an FA map has one. "
            'Give FA under "fa" and the eigenvectors under "v1".'
        )
    _check_range(fa.values)
    change = ornt_transform(io_orientation(fa.affine), io_orientation(v1.affine))
    values = apply_orientation(fa.values, change)
    to_v1 = np.linalg.inv(v1.affine) @ fa.affine @ inv_ornt_aff(change, fa.values.shape)
    corners = np.array(list(itertools.product(*((0, size) for size in values.shape))))
    apart = np.abs(apply_affine(to_v1, corners) - corners).max()
    if values.shape != v1.values.shape[:3] or apart > 0.05:
        sizes = [" × ".join(map(str, own.values.shape[:3])) for own in (fa, v1)]
        how = f"its voxels lie up to {apart:.2g} voxels from V1's"
        how = how if values.shape == v1.values.shape[:3] else " voxels against ".join(sizes)
        raise InputError(
            f"is on another grid than the subject's V1 ({how}). Give both from the same fit, "
            "before any resampling."
        )
    return np.asarray(values, np.float64)


def _check_range(fa: Array) -> None:
    values = fa[np.isfinite(fa) & (fa != 0)]
    if not values.size:
        raise InputError("holds no FA: every voxel is 0 or NaN. Fit the tensors again.")
    outside = np.mean((values < -0.05) | (values > HIGHEST_FA))
    if outside > 0.01 or np.percentile(values, 99) < 0.02 or (values == 1).all():
        raise InputError(
            f"is not an FA map: its values run from {values.min():.3g} to {values.max():.3g}, and "
            "FA varies between 0 and 1. Give the FA map or, if this one was scaled, divide it."
        )


def principal_vectors(v1: Volume) -> Array:
    """(i, j, k, 3), of any length: MRtrix scales them by FA."""
    shape = v1.values.shape[3:]
    if shape not in ((3,), (3, 3)):
        count = f"{v1.values[0, 0, 0].size} values" if shape else "one value"
        raise InputError(
            f"has {count} a voxel, and V1 has three. Give the principal eigenvectors under "
            '"v1", or tensors in a column "tensor".'
        )
    vectors = v1.values if shape == (3,) else v1.values[..., 0]  # DIPY's are a matrix's columns
    filled = vectors[np.isfinite(vectors).all(axis=3) & vectors.any(axis=3)].astype(np.float64)
    if not len(filled):
        raise InputError("holds no direction: every voxel is 0 or NaN. Fit the tensors again.")
    if filled.min() >= 0 and _spread(unit(filled)) > 0.05:
        raise InputError(
            "has no negative component, so it is a colour map of directions, which has lost their "
            "signs. Give the principal eigenvectors."
        )
    return vectors


def _spread(axes: Array) -> float:
    """It is 0 for axes in one plane, as a phantom's may be. A uniform background counts once."""
    distinct = np.unique(np.round(axes, 1), axis=0)
    return float(np.linalg.eigvalsh(distinct.T @ distinct / len(distinct))[0])


def vector_field(fa: Array, vectors: Array, affine: Array) -> Field:
    faults = [
        ~np.isfinite(fa) | ~np.isfinite(vectors).all(axis=3),
        ~vectors.any(axis=3),
        (fa < 0) | (fa > 1 + ROUNDING),
    ]
    state = np.select(faults, [NOT_A_NUMBER, EMPTY, IMPOSSIBLE], USABLE).astype(np.uint8)
    state[fa == 0] = EMPTY  # outside the brain, some programs leave a vector and others NaN

    def measure(at: Array) -> tuple[Array, dict[str, Array]]:
        return unit(vectors[tuple(at.T)].astype(np.float64)), {}

    return Field(affine, state, np.where(state == USABLE, np.minimum(fa, 1), 0), measure, None)
