"""The Student's t and Watson distributions, and the E-step of one subject."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import dawsn, digamma, gammaln

from shapecomplex.compute.backend import ComponentArrays, PosteriorSums
from shapecomplex.compute.devices import backend
from shapecomplex.methods.mixture.mixture import Field, Region, Voxels
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import Array, HybridPoints

# Below 3 a far voxel would have no bound on its term. Above the limits little changes, and a
# component that holds a single voxel would run away.
LEAST_DOF, MOST_DOF, MOST_KAPPA = 3.0, 100.0, 500.0
_LEAST_KAPPA = 1e-3
# Both likelihood equations are monotonic, so a fine table inverts them.
_KAPPAS = np.geomspace(_LEAST_KAPPA, MOST_KAPPA, 8000)
_MEAN_SQUARES = (1 / (np.sqrt(_KAPPAS) * dawsn(np.sqrt(_KAPPAS))) - 1 / _KAPPAS) / 2
_DOFS = np.geomspace(MOST_DOF, LEAST_DOF, 4000)
TOLERANCE = 1e-3  # the bound on the share of a voxel's density that is skipped
_TINY = 1e-30


def student_log_peak(dof: Array) -> Array:
    """In three dimensions, with σ = 1."""
    return gammaln((dof + 3) / 2) - gammaln(dof / 2) - 1.5 * np.log(np.pi * dof)


def watson_log_peak(kappas: Array) -> Array:
    """Kummer's M(½, 3/2, κ) is exp(κ) D(√κ)/√κ, with Dawson's D."""
    roots = np.sqrt(np.maximum(kappas, 1e-12))
    return np.log(roots / dawsn(roots) / (4 * np.pi))


def _log_less_digamma(x: Array) -> Array:
    return np.log(x) - digamma(x)


_DEFICITS = _log_less_digamma(_DOFS / 2)


def kappas_for(mean_squares: Array) -> Array:
    """The κ at which the mean squared cosine to the axis is this."""
    return np.interp(mean_squares, _MEAN_SQUARES, _KAPPAS)


def next_dof(dof: Array, mean_weights: Array, mean_logs: Array) -> Array:
    """EM's update of ν, from the posterior means of (ν + 3)/(ν + d²) and of log(1 + d²/ν)."""
    log_weights = np.log1p(3 / dof) - mean_logs
    deficits = mean_weights - log_weights - 1 + _log_less_digamma((dof + 3) / 2)
    return np.interp(deficits, _DEFICITS, _DOFS)


class Place(NamedTuple):
    """How one subject meets the template."""

    pose: Array
    turn: Array  # of its axes
    coefficients: Array  # of the field that displaces the components
    held: Array  # of the field that turns their axes


class Basis(NamedTuple):
    """For a region's components, and one column per coefficient of the field."""

    at_centres: Array
    along_axes: Array  # the derivatives


@dataclass(frozen=True)
class Prepared:
    """A region with all that the subjects' E-steps share."""

    region: Region
    log_peaks: Array
    basis: Basis | None = None

    @classmethod
    def of(cls, region: Region, field: Field | None = None) -> "Prepared":
        log_peaks = (
            np.log(region.shares)
            + student_log_peak(region.dof)
            + watson_log_peak(region.kappas)
            - np.log(region.sigma**3 * region.value_sigma * np.sqrt(2 * np.pi))
        )
        if field is None:
            return cls(region, log_peaks)
        gaussians = field.gaussians(region.centres)
        parts = gaussians, field.slopes(region.centres, region.axes, gaussians)
        whitening = _flushed(field.whitening)
        return cls(region, log_peaks, Basis(*(_flushed(_flushed(p) @ whitening) for p in parts)))


def _flushed(array: Array) -> Array:
    """As float32, without entries whose products would be denormal, which is slow."""
    array = array.astype(np.float32)
    array[np.abs(array) < 1e-10] = 0
    return array


@dataclass(frozen=True)
class Evidence:
    """The sufficient statistics of one subject and region, in template space."""

    sums: PosteriorSums
    targets: Array  # where its voxels pull each component
    within: float  # the weighted squared distances of the voxels to their targets
    scatters: Array  # of its axes, turned back with the deformation
    voxels: int

    def moved(self, step: Array, turn: Array) -> "Evidence":
        """As a further similarity of the points, and a turn of the axes, would leave it."""
        scale = np.cbrt(np.linalg.det(step[:3, :3]))
        return replace(
            self,
            targets=self.targets @ step[:3, :3].T + step[:3, 3],
            within=self.within * scale**2,
            scatters=(self.scatters.reshape(-1, 9) @ np.kron(turn, turn).T).reshape(-1, 3, 3),
        )


def posterior_sums(
    voxels: HybridPoints,
    pose: Array,
    turn: Array,
    prepared: Prepared,
    centres: Array,
    axes: Array,
    measured: Array | None = None,
    tolerance: float = TOLERANCE,
) -> PosteriorSums:
    """For the components at ``centres`` and along ``axes``. Lengths in the sums are in σ."""
    region, scale = prepared.region, np.cbrt(np.linalg.det(pose[:3, :3]))
    origin, middle = region.centres[0], region.values[0]  # for float32's sake
    rows = np.empty((8, len(voxels.points)), np.float32)
    rows[:3] = (pose[:3, :3] @ voxels.points.T + (pose[:3, 3] - origin)[:, None]) / region.sigma
    rows[3:6] = turn @ voxels.axes.T
    rows[6] = voxels.values - middle
    rows[7] = rows[6] if measured is None else measured - middle
    components = ComponentArrays(
        (centres - origin) / region.sigma,
        axes,
        region.values - middle,
        prepared.log_peaks + 3 * np.log(scale),
        region.dof,
        region.kappas,
        0.5 / region.value_sigma**2,
    )
    return backend().posterior_sums(rows.T, components, tolerance)


def moves_of(prepared: Prepared, coefficients: Array) -> Array:
    """A subject's displacement of the centres."""
    if prepared.basis is None:
        return np.zeros(3)
    return prepared.basis.at_centres @ coefficients.astype(np.float32)


def evidence_of(subject: Voxels, place: Place, regions: dict[str, Prepared]) -> dict[str, Evidence]:
    found = {}
    for name, voxels in subject.items():
        prepared, sigma = regions[name], regions[name].region.sigma
        centres = prepared.region.centres + moves_of(prepared, place.coefficients)
        axes = prepared.region.axes
        if prepared.basis is not None:
            axes = unit(axes + prepared.basis.along_axes @ place.held.astype(np.float32))
        sums = posterior_sums(voxels, place.pose, place.turn, prepared, centres, axes)
        gaps = sums.gaps / (sums.pulls[:, None] + _TINY)
        within = max(float(sums.squares.sum() - np.vdot(gaps, sums.gaps)), 0.0) * sigma**2
        scatters = sums.scatters
        if prepared.basis is not None:
            scatters = _turned(scatters, axes, prepared.region.axes)
        found[name] = Evidence(sums, centres + sigma * gaps, within, scatters, len(voxels.points))
    return found


def _turned(scatters: Array, start: Array, end: Array) -> Array:
    """By the least rotation from each start to its end, which is two reflections."""
    for normal in (start, unit(start + end)):
        image = np.einsum("jab,jb->ja", scatters, normal)
        image -= normal * np.einsum("ja,ja->j", image, normal)[:, None]
        change = 2 * image[:, :, None] * normal[:, None]
        scatters = scatters - change - change.transpose(0, 2, 1)
    return scatters
