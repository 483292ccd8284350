"""Finds structures that would lie with the rest of their subject only in the other frame."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.files.frames import turn
from shapecomplex.shapes.types import Array, Bundle, Complex

POINTS_A_SUBJECT = 6000
SUBJECTS_COMPARED = 20


@dataclass(frozen=True)
class Stray:
    subject: str
    structures: tuple[str, ...]
    gap_mm: float  # to the subject's other structures, as read


def find_strays(
    shapes: Mapping[str, Complex],
    suspects: Collection[tuple[str, str]],
    untagged: Collection[tuple[str, str]],
) -> list[Stray]:
    """The ``suspects`` that seem to be in the wrong frame. Keys are (subject, structure)."""
    clouds = {subject: _clouds(own) for subject, own in shapes.items()}
    strays = []
    for subject, own in shapes.items():
        guessed = [name for name in own if (subject, name) in untagged]
        for group in _groups(own, [name for name in own if (subject, name) in suspects]):
            if gap := _stray_gap(clouds[subject], group, guessed):
                strays.append(Stray(subject, group, gap))
                break
    groups = {stray.structures for stray in strays}
    usual = {group: _usual_gaps(list(clouds.values()), group) for group in groups}
    return [stray for stray in strays if not _is_chance(stray, *usual[stray.structures])]


def _clouds(shapes: Complex) -> dict[str, Array]:
    count = max(200, POINTS_A_SUBJECT // max(len(shapes), 1))
    return {name: s.points[:: len(s.points) // count + 1] for name, s in shapes.items()}


def _groups(shapes: Complex, suspects: list[str]) -> Iterator[tuple[str, ...]]:
    """What may share a wrong frame: all of them, the bundles, or any one, the smallest first."""
    bundles = tuple(name for name in suspects if isinstance(shapes[name], Bundle))
    singles = [(name,) for name in sorted(suspects, key=lambda n: _radius(shapes[n].points))]
    groups = dict.fromkeys([tuple(suspects), bundles, *singles])
    return (group for group in groups if 0 < len(group) < len(shapes))


def _stray_gap(clouds: dict[str, Array], group: tuple[str, ...], guessed: list[str]) -> float:
    """The gap between the group and the rest if the other frame closes it, or else 0."""
    own, rest = _divided(clouds, group)
    # Lengths are judged by the structures' own size, so that the unit does not matter.
    reach = min(_radius(own), _radius(rest))
    others = [name for name in guessed if name not in group]
    # Files that are all untagged mostly share their frame, so it takes more to doubt one.
    least = reach if others else reach / 2
    gap = _gap(own, rest)
    if gap <= least or _gap(turn(own, "lps"), rest) >= min(reach, gap / 4):
        return 0.0
    if any(_are_twins(clouds[a], clouds[b]) for a in group for b in others):
        return 0.0
    return gap


def _divided(clouds: dict[str, Array], group: tuple[str, ...]) -> tuple[Array, Array]:
    rest = [points for name, points in clouds.items() if name not in group]
    return np.concatenate([clouds[name] for name in group]), np.concatenate(rest)


def _are_twins(a: Array, b: Array) -> bool:
    """A left and a right structure lie apart, and half a turn may well put one on the other."""
    small, large = sorted([_radius(a), _radius(b)])
    return bool(small > 0.75 * large and np.linalg.norm((a.mean(0) - b.mean(0))[1:]) < large)


def _usual_gaps(clouds: list[dict[str, Array]], group: tuple[str, ...]) -> tuple[float, float]:
    """The median gap between the group and the rest: as read, and in the other frame."""
    divided = [_divided(own, group) for own in clouds if own.keys() > set(group)]
    gaps = [(_gap(a, b), _gap(turn(a, "lps"), b)) for a, b in divided[:SUBJECTS_COMPARED]]
    as_read, turned = np.median(gaps, axis=0)
    return as_read, turned


def _is_chance(stray: Stray, usual_gap: float, usual_turned_gap: float) -> bool:
    """Where the same gap is normal, some head will lie so that the other frame closes it."""
    return stray.gap_mm < 1.5 * usual_gap and usual_turned_gap > usual_gap / 2


def _gap(a: Array, b: Array) -> float:
    return float(KDTree(b).query(a)[0].min())


def _radius(points: Array) -> float:
    return float(np.sqrt(points.var(axis=0).sum()))
