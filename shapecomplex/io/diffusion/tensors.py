"""FA, axes and diffusivities from tensors in any order and unit, or from FA with V1."""

import itertools
import math

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

from shapecomplex.errors import InputError
from shapecomplex.io.diffusion.options import CONVENTIONS
from shapecomplex.io.diffusion.volume import EMPTY, IMPOSSIBLE, NOT_A_NUMBER, USABLE, Field, Volume
from shapecomplex.io.remarks import Remark
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import Array

UPPER, LOWER, DIAGONAL = "xx xy xz yy yz zz", "xx xy yy xz yz zz", "xx yy zz xy xz yz"
FULL = "xx xy xz yx yy yz zx zy zz"
# The usual order comes first. DIPY writes FSL's when its nifti_tensor is off.
ORDERS = {
    "fsl": [UPPER],
    "mrtrix": [DIAGONAL],
    "ants": [LOWER],
    "dipy": [LOWER, UPPER],
    "tortoise": [DIAGONAL],
}
NRRD_KINDS = {  # the order, and whether a confidence comes first
    "3d-symmetric-matrix": (UPPER, False),
    "3d-masked-symmetric-matrix": (UPPER, True),
    "3d-matrix": (FULL, False),
    "3d-masked-matrix": (FULL, True),
}
UNITS = {"mm²/s": 1.0, "µm²/ms": 1e-3, "µm²/s": 1e-6, "m²/s": 1e6, "mm²/ms": 1e3}
TISSUE_MD = (7e-5, 1e-2)  # mm²/s: from fixed tissue to well above free water
FEWEST_DEFINITE = 0.25  # around a brain that was not masked, most tensors may be noise
SAMPLE = 50_000
_VOXELS_AT_ONCE = 20_000
ROUNDING = 1e-5  # of a tensor's largest component
HIGHEST_FA = 1.23  # √(3/2), which a fit with negative eigenvalues can reach
_FA_ROUNDING = 1e-6
FIT_THEM = (
    "Fit tensors to it first, with dtifit, dwi2tensor, dipy_fit_dti or SlicerDMRI, and give those."
)


def tensor_field(volume: Volume, stated: str | None) -> Field:
    """FA, axes and diffusivities (mm²/s) of tensors. ``stated`` is ``tensor_convention``."""
    values, order = _components(volume)
    filled = np.isfinite(values).all(axis=3) & values.any(axis=3)
    if not filled.any():
        raise InputError("holds no tensor: every voxel is 0 or NaN. Fit the tensors again.")
    indices = np.argwhere(filled)
    sample = values[tuple(indices[:: len(indices) // SAMPLE + 1].T)].astype(np.float64)
    if values.shape[3] == 9:
        order = _full(sample, declared=order is not None)
    order = _declared(sample, order) if order else _order(sample, stated, volume.writer)
    stored_in = _unit(_upper(sample, order))

    def measure(at: Array) -> tuple[Array, dict[str, Array]]:
        tensors = _upper(values[tuple(at.T)], order)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        lengths, vectors = np.linalg.eigh(tensors * UNITS[stored_in])
        more = {"md": lengths.mean(axis=1), "ad": lengths[:, 2], "rd": lengths[:, :2].mean(axis=1)}
        return vectors[:, :, 2], more

    converted = Remark("diffusivity-units", f"Diffusivities in {stored_in} were converted to mm²/s")
    notes = () if UNITS[stored_in] == 1 else (converted,)
    return Field(volume.affine, *_survey(values, order), measure, order, notes, stored_in)


def _components(volume: Volume) -> tuple[Array, str | None]:
    """The values (i, j, k, n), and their order if the header declares it."""
    values = volume.values.reshape(*volume.values.shape[:3], -1)
    count = values.shape[3]
    if volume.kind == "dwi":
        raise InputError(
            f"is a diffusion-weighted series of {count} volumes, not tensors. {FIT_THEM}"
        )
    if volume.kind in NRRD_KINDS:
        order, masked = NRRD_KINDS[volume.kind]
        if count != len(order.split()) + masked:
            raise InputError(
                f'has {count} values a voxel, which does not fit its kind "{volume.kind}". '
                "Export it again."
            )
        return (np.where(values[..., :1] >= 0.5, values[..., 1:], 0) if masked else values), order
    if count < 6:
        what = {
            1: "one value a voxel, like an FA map or a mask",
            3: "three values a voxel, like V1",
        }
        raise InputError(
            f"has {what.get(count, f'{count} values a voxel')}, and a tensor has six. Give the "
            "tensors (dtifit writes them with --save_tensor), or give FA and V1 in a study table's "
            'columns "fa" and "v1".'
        )
    if count not in (6, 9):
        raise _series(count)
    return values, None


def _series(count: int) -> InputError:
    return InputError(
        f"is a 4-D image of {count} volumes that are not tensors, and is probably a "
        f"diffusion-weighted series. {FIT_THEM}"
    )


def _full(sample: Array, *, declared: bool) -> str:
    matrices = sample.reshape(-1, 3, 3)
    skew = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
    if np.mean(skew > 1e-3 * np.abs(sample).max(axis=1)) < 0.01:
        return FULL
    if not declared:
        raise _series(9)
    raise InputError("holds matrices that are not symmetric, so not tensors. Give the tensors.")


def _declared(sample: Array, order: str) -> str:
    if (share := _definite(_upper(sample, order)).mean()) < FEWEST_DEFINITE:
        raise InputError(
            f"has only {share:.0%} of its tensors positive definite in the order that its header "
            f"gives ({order}). It may have been converted from another order: give the original."
        )
    return order


def _order(sample: Array, stated: str | None, writer: str | None) -> str:
    """The order of the six components in which most tensors of ``sample`` are positive definite."""
    # Without the margin, rounding would decide for isotropic tensors in a wrong order.
    margin = ROUNDING * np.abs(sample).max(axis=1, keepdims=True) * [1, 0, 0, 1, 0, 1]
    orders = UPPER, DIAGONAL, LOWER
    shares = {order: _definite(_upper(sample, order) - margin).mean() for order in orders}
    best = max(shares.values())
    if sample.min() >= 0 and (best < 0.9 or np.median(sample.min(axis=1)) > 10):
        raise _series(6)  # signal is positive, and half of what lies off a diagonal is not
    if best < FEWEST_DEFINITE:
        raise InputError(
            f"has six volumes, but at most {best:.0%} of its voxels are positive definite in the "
            "orders of FSL, MRtrix, ANTs and DIPY. Give tensors as one of those writes them, not "
            "their logarithms or harmonics, and fit them within a brain mask."
        )
    fitting = [order for order, share in shares.items() if share > 0.8 * best]
    names = " or ".join(name for name, written in ORDERS.items() if written[0] in fitting)
    if hinted := [order for order in ORDERS.get(stated or writer or "", []) if order in fitting]:
        return hinted[0]
    if stated:
        raise InputError(
            f"is not in {CONVENTIONS[stated]}'s order, which tensor_convention states: "
            f"{shares[ORDERS[stated][0]]:.0%} of its tensors are positive definite in that, and "
            f"{best:.0%} in the order of {names}. Correct the setting, or leave it out to have "
            "each file's convention worked out."
        )
    if len(fitting) > 1:
        raise InputError(
            f"holds tensors that are positive definite as {' and as '.join(fitting)}, and its "
            f"header does not say which is meant. Pass --tensor-convention with {names}."
        )
    return fitting[0]


def _unit(tensors: Array) -> str:
    """The key of UNITS in which the mean diffusivity of the tensors (n, 6) is that of tissue."""
    diagonal = tensors[_definite(tensors)][:, [0, 3, 5]]
    # Where there is no signal DIPY leaves tiny isotropic tensors, which would pass for m²/s.
    measured = np.ptp(diagonal, axis=1) > ROUNDING * diagonal.max(axis=1)
    md = np.percentile((diagonal[measured] if measured.any() else diagonal).mean(axis=1), 90)
    for name, factor in UNITS.items():
        if TISSUE_MD[0] <= md * factor <= TISSUE_MD[1]:
            return name
    raise InputError(
        f"has mean diffusivities around {md:.2g}, which fit tissue in none of the units "
        f"{', '.join(UNITS)}. Check the b-values of the fit, or scale the tensors to mm²/s."
    )


def _upper(values: Array, order: str) -> Array:
    """Each component is contiguous."""
    components = [values[..., order.split().index(name)] for name in UPPER.split()]
    return np.moveaxis(np.array(components, np.float64), 0, -1)


def _definite(tensors: Array) -> Array:
    """Sylvester's criterion: the three leading minors are positive."""
    xx, xy, xz, yy, yz, zz = np.moveaxis(tensors, -1, 0)
    with np.errstate(all="ignore"):
        minor = xx * yy - xy**2
        determinant = zz * minor - xx * yz**2 - yy * xz**2 + 2 * xy * xz * yz
    return np.asarray((xx > 0) & (minor > 0) & (determinant > 0))


def _survey(values: Array, order: str) -> tuple[Array, Array]:
    """Each voxel's state and FA, some slices at a time to spare memory."""
    state, fa = np.empty(values.shape[:3], np.uint8), np.zeros(values.shape[:3])
    slices = _VOXELS_AT_ONCE // math.prod(values.shape[:2]) + 1
    for first in range(0, values.shape[2], slices):
        part = np.s_[:, :, first : first + slices]
        parts = [values[(*part, order.split().index(name))] for name in UPPER.split()]
        tensors = np.array([component.T for component in parts], np.float64)
        xx, xy, xz, yy, yz, zz = tensors
        definite = _definite(np.moveaxis(tensors, 0, -1))
        faults = [~np.isfinite(tensors).all(axis=0), ~tensors.any(axis=0), ~definite]
        found = np.select(faults, [NOT_A_NUMBER, EMPTY, IMPOSSIBLE], USABLE)
        with np.errstate(all="ignore"):
            # FA = √(3/2) |D − MD·I| / |D|, which needs no eigenvalues.
            shear = 2 * (xy**2 + xz**2 + yz**2)
            unequal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 3
            ratio = 1.5 * (unequal + shear) / (xx**2 + yy**2 + zz**2 + shear)
        state[part], fa[part] = found.T, np.sqrt(np.where(found == USABLE, ratio, 0)).T
    return state, fa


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
        sizes = [" × ".join(map(str, image.values.shape[:3])) for image in (fa, v1)]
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
    """How far unit axes (n, 3) leave one plane; 0 if they do not. Repeated axes count once."""
    distinct = np.unique(np.round(axes, 1), axis=0)
    return float(np.linalg.eigvalsh(distinct.T @ distinct / len(distinct))[0])


def vector_field(fa: Array, vectors: Array, affine: Array) -> Field:
    faults = [
        ~np.isfinite(fa) | ~np.isfinite(vectors).all(axis=3),
        ~vectors.any(axis=3),
        (fa < 0) | (fa > 1 + _FA_ROUNDING),
    ]
    state = np.select(faults, [NOT_A_NUMBER, EMPTY, IMPOSSIBLE], USABLE).astype(np.uint8)
    state[fa == 0] = EMPTY  # outside the brain, some programs leave a vector and others NaN

    def measure(at: Array) -> tuple[Array, dict[str, Array]]:
        return unit(vectors[tuple(at.T)].astype(np.float64)), {}

    return Field(affine, state, np.where(state == USABLE, np.minimum(fa, 1), 0), measure, None)
