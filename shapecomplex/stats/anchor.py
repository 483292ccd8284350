"""The part of a complex that stands still between groups, and each subject's pose on it.

Least squares share a local difference out over all points. Least trimmed squares do not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from shapecomplex.shapes.geometry import affine, farthest_points, moments
from shapecomplex.shapes.types import Array

_KEPT = 0.6  # of the mass, by the trimmed fit
_STARTS, _STEPS, _MOST_POINTS = 20, 8, 3000
_LEAST, _FEWEST = 0.5, 4  # of the mass, and points, that must stand still
_WITHIN, _BEYOND = 2.5, 3.5  # standard errors: of what is still, and of what has surely moved
_MOVED, _FRINGE = 0.3, 0.6  # of the largest residual; and in radii, around what has moved
_NEGLIGIBLE = 0.1  # of the largest residual, or a large study would have nothing that is still
_ALONG = 0.02  # what a slide along a shape counts for: it settles the turn of a ball
_MOST_LEVERAGE = 12.0
RIGID, SIMILARITY, AFFINE = 6, 7, 12  # how many of the motions below make each


@dataclass(frozen=True)
class Frame:
    """The stacked points of a template."""

    points: Array
    masses: Array
    measured: Array  # (points, 3, 3): takes from a displacement what a fit can see

    @cached_property
    def seen(self) -> Array:
        return (1 - _ALONG) * self.measured + _ALONG * np.eye(3)

    def motions(self, weights: Array) -> Array:
        """(points, 3, 12): shifts, turns, growth, and shears, about the centre of the weights."""
        centre, scatter = moments(self.points, weights)
        arms = (self.points - centre) / (np.sqrt(np.trace(scatter)) or 1.0)
        x, y, z = np.eye(3)
        turns = [np.cross(axis, np.eye(3)).T for axis in (x, y, z)]
        shears = [*map(np.abs, turns), np.diag(x - y), np.diag(y - z)]
        linear = np.einsum("kab,pb->pak", [*turns, np.eye(3), *shears], arms)
        return np.concatenate([np.broadcast_to(np.eye(3), (len(arms), 3, 3)), linear], axis=2)

    def as_seen(self, displacements: Array) -> Array:
        return np.einsum("pab,...pb->...pa", self.seen, displacements)


def _solved(motions: Array, weights: Array, moves: Array) -> Array:
    """The motions' amounts (..., k) that best explain (..., points, 3)."""
    flat = motions.reshape(-1, motions.shape[2])
    weighted = flat.T * np.repeat(weights, 3)
    inverse = np.linalg.pinv(weighted @ flat, rcond=1e-10, hermitian=True)
    return moves.reshape(*moves.shape[:-2], -1) @ weighted.T @ inverse


def _best_share(misfits: Array, masses: Array, share: float = _KEPT) -> Array:
    order = np.argsort(misfits, kind="stable")
    kept = np.zeros(len(order), bool)
    kept[order] = np.cumsum(masses[order]) - masses[order] < share * masses.sum()
    return kept


def _trimmed(frame: Frame, motions: Array, effects: Array) -> Array:
    """The points to which a motion fits best. Each start leaves out one neighbourhood."""
    some = np.arange(len(frame.points))[:: len(frame.points) // _MOST_POINTS + 1]
    points, masses, best = frame.points[some], frame.masses[some], (np.inf, np.empty(0))
    for start in farthest_points(points, _STARTS):
        kept = _best_share(-np.linalg.norm(points - start, axis=1), masses)
        for _ in range(_STEPS):
            amounts = _solved(motions[some], masses * kept, effects[:, some])
            misfits = _misfits(motions[some], amounts, effects[:, some])
            kept = _best_share(misfits, masses)
        best = min(best, (float(misfits @ (masses * kept)), amounts), key=lambda pair: pair[0])
    return _best_share(_misfits(motions, best[1], effects), frame.masses)


def _misfits(motions: Array, amounts: Array, effects: Array) -> Array:
    gaps = np.tensordot(amounts, motions, (-1, -1))
    gaps -= effects
    return np.einsum("spa,spa->p", gaps, gaps)


def still_part(
    frame: Frame, effects: Array, noise: Array, size: int, keeps_size: bool = False
) -> Array | None:
    """A mask of the points that keep their shape, or None if too few do, or if all may.

    ``effects`` are (contrasts, points, 3). ``noise`` is (rows, points, 3), and its squares add up
    to theirs where nothing differs. ``size`` is that of the motion which is allowed for. With
    ``keeps_size``, a part that grows or shrinks is not still, though it keeps its shape.
    """
    motions = frame.seen @ frame.motions(frame.masses)[..., :size]
    effects, noise = frame.as_seen(effects), frame.as_seen(noise)
    masses, still = frame.masses, _trimmed(frame, motions, effects)
    for _ in range(2):
        misfits, variances = (
            _misfits(motions, _solved(motions, masses * still, e), e) for e in (effects, noise)
        )
        still = misfits <= np.maximum(_WITHIN**2 * variances, _NEGLIGIBLE**2 * misfits.max())
        moved = misfits > np.maximum(_BEYOND**2 * variances, _MOVED**2 * misfits.max())
        if masses @ still < _LEAST * masses.sum() or not moved.any():
            return None
        # A difference fades out, and its fringe would pull the pose along.
        gaps = KDTree(frame.points[moved]).query(frame.points)[0]
        fringe = _FRINGE * np.sqrt(np.trace(moments(frame.points, masses)[1]))
        still &= (gaps > fringe) | _best_share(-gaps * still, masses, _LEAST)
    if keeps_size and _changes_size(motions, effects, masses * still, masses * moved):
        return None
    return still if still.sum() >= _FEWEST and fixes_a_pose(frame, still, size) else None


def _changes_size(motions: Array, effects: Array, still: Array, moved: Array) -> bool:
    """Whether the still part's growth is much of what the moved part does. Both are weights.

    Beside a structure that shrinks evenly, an unchanged one seems to move, but only by that growth.
    """
    if not (still.any() and moved.any()):
        return False
    amounts = _solved(motions, still, effects)
    shifts, turns = amounts[:, :3], amounts[:, 3:RIGID]
    growth = np.tensordot(amounts[:, RIGID:], motions[..., RIGID:], (-1, -1))
    # ``motions`` grow about the centre of the whole. The rest of a growth is a shift.
    offset = _solved(motions[..., :3], still, growth)
    own = _misfits(motions[..., :3], offset, growth)
    rest = _misfits(motions[..., :RIGID], np.hstack([shifts + offset, turns]), effects)
    return bool(np.average(own, weights=still) > _MOVED**2 * np.average(rest, weights=moved))


def fixes_a_pose(frame: Frame, anchor: Array, size: int) -> bool:
    """Whether no motion moves the whole far more than it does the anchor."""
    if not frame.masses @ anchor:
        return False
    motions = frame.motions(frame.masses * anchor)[..., :size]
    whole, own = (
        np.einsum("p,pak,pal->kl", weights / weights.sum(), motions, motions, optimize=True)
        for weights in (frame.masses, frame.masses * anchor)
    )
    floor = 1e-9 * np.trace(whole) * np.eye(size)
    return bool(np.linalg.eigvalsh(_MOST_LEVERAGE**2 * own - whole + floor)[0] >= 0)


def poses_on(frame: Frame, anchor: Array, displacements: Array, size: int) -> Array:
    """(subjects, 4, 4): what brings each subject's anchor back to the template's.

    A rigid pose is fitted with a change of size, which stays. Or that would pass for a shift.
    """
    weights = frame.masses * anchor
    centre, scatter = moments(frame.points, weights)
    radius = np.sqrt(np.trace(scatter)) or 1.0
    motions = frame.motions(weights)[..., : max(size, SIMILARITY)]
    amounts = _solved(frame.seen @ motions, weights, frame.as_seen(displacements))
    poses, strains = [], np.tensordot(np.linalg.pinv(frame.points - centre), motions, 1)
    for own in amounts:
        strain = strains[..., RIGID:size] @ own[RIGID:size]
        linear = Rotation.from_rotvec(own[3:RIGID] / radius).as_matrix() @ (np.eye(3) + strain.T)
        poses.append(np.linalg.inv(affine(linear, centre + own[:3] - linear @ centre)))
    return np.array(poses)
