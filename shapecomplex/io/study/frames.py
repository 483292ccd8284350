"""Chooses RAS or LPS for each file of a study, and finds files that seem to be in the other."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.errors import Note, Problems
from shapecomplex.io import remarks
from shapecomplex.io.frames import Frame, default_frame, other, turn
from shapecomplex.io.reading import Stored
from shapecomplex.io.remarks import Remark, summarise
from shapecomplex.io.study.entries import Entry
from shapecomplex.shapes.types import Array, Bundle, Complex

POINTS_A_SUBJECT = 6000
SUBJECTS_COMPARED = 20


@dataclass(frozen=True)
class Misplaced:
    subject: str
    structures: tuple[str, ...]
    gap_mm: float  # to the subject's other structures, as read


def choose_frames(
    stored: dict[Entry, Stored], told: dict[str, Frame], notes: list[Note]
) -> dict[Entry, Frame]:
    default = default_frame(found.shape for found in stored.values() if not found.frame)
    frames = {e: found.frame or told.get(e.structure, default) for e, found in stored.items()}
    notes += summarise(
        (e.subject, e.reference.file, remarks.untagged(frames[e]))
        for e, found in stored.items()
        if not found.frame
    )
    return frames


def check_frames(
    shapes: dict[str, Complex],
    untagged: dict[Entry, Frame],
    told: dict[str, Frame],
    problems: Problems,
    notes: list[Note],
) -> None:
    """Reports misplaced files: as problems if their frame was assumed, as a note if given."""
    entries = {(entry.subject, entry.structure): entry for entry in untagged}
    assumed = {key for key, entry in entries.items() if entry.structure not in told}
    for case in find_misplaced(shapes, assumed, entries):
        partial = sum(subject == case.subject for subject, _ in entries) > len(case.structures)
        for structure in case.structures:
            entry = entries[case.subject, structure]
            problems.add(_frame_problem(entry, untagged[entry], case.gap_mm, by_structure=partial))
    text = "Check untagged_frame: in the other frame these would lie with their subject"
    doubt = Remark("doubtful-frame", text, loss=True)
    notes += summarise(
        (case.subject, entries[case.subject, structure].reference.file, doubt)
        for case in find_misplaced(shapes, entries.keys() - assumed, entries)
        for structure in case.structures
    )


def _frame_problem(entry: Entry, frame: Frame, gap_mm: float, *, by_structure: bool) -> Note:
    flag = f"--untagged-frame {entry.structure}=" if by_structure else "--untagged-frame "
    gap = f"{gap_mm:.0f}" if gap_mm >= 10 else f"{gap_mm:.2g}"
    return entry.place.problem(
        f"{entry.text} lies {gap} mm from this subject's other structures, and "
        f"would lie among them if it were {other(frame).upper()}. The file does not state its "
        f"frame, so it was read as {frame.upper()}. Pass {flag}{other(frame)}, or save it again "
        f"from Slicer. If it does belong there, pass {flag}{frame}."
    )


def find_misplaced(
    shapes: Mapping[str, Complex],
    suspects: Collection[tuple[str, str]],
    untagged: Collection[tuple[str, str]],
) -> list[Misplaced]:
    """The ``suspects`` that seem to be in the wrong frame. Keys are (subject, structure)."""
    clouds = {subject: _clouds(structures) for subject, structures in shapes.items()}
    misplaced = []
    for subject, structures in shapes.items():
        guessed = [name for name in structures if (subject, name) in untagged]
        for group in _groups(
            structures, [name for name in structures if (subject, name) in suspects]
        ):
            if gap := _misplaced_gap(clouds[subject], group, guessed):
                misplaced.append(Misplaced(subject, group, gap))
                break
    groups = {case.structures for case in misplaced}
    usual = {group: _usual_gaps(list(clouds.values()), group) for group in groups}
    return [case for case in misplaced if not _is_chance(case, *usual[case.structures])]


def _clouds(shapes: Complex) -> dict[str, Array]:
    count = max(200, POINTS_A_SUBJECT // max(len(shapes), 1))
    return {name: s.points[:: len(s.points) // count + 1] for name, s in shapes.items()}


def _groups(shapes: Complex, suspects: list[str]) -> Iterator[tuple[str, ...]]:
    """What may share a wrong frame: all of them, the bundles, or any one, the smallest first."""
    bundles = tuple(name for name in suspects if isinstance(shapes[name], Bundle))
    singles = [(name,) for name in sorted(suspects, key=lambda n: _radius(shapes[n].points))]
    groups = dict.fromkeys([tuple(suspects), bundles, *singles])
    return (group for group in groups if 0 < len(group) < len(shapes))


def _misplaced_gap(clouds: dict[str, Array], group: tuple[str, ...], guessed: list[str]) -> float:
    """The gap between the group and the rest if the other frame closes it, or else 0."""
    points, rest = _divided(clouds, group)
    # Lengths are judged by the structures' own size, so that the unit does not matter.
    reach = min(_radius(points), _radius(rest))
    others = [name for name in guessed if name not in group]
    # Files that are all untagged mostly share their frame, so it takes more to doubt one.
    least = reach if others else reach / 2
    gap = _gap(points, rest)
    if gap <= least or _gap(turn(points, "lps"), rest) >= min(reach, gap / 4):
        return 0.0
    if any(_are_twins(clouds[a], clouds[b]) for a in group for b in others):
        return 0.0
    return gap


def _divided(clouds: dict[str, Array], group: tuple[str, ...]) -> tuple[Array, Array]:
    rest = [points for name, points in clouds.items() if name not in group]
    return np.concatenate([clouds[name] for name in group]), np.concatenate(rest)


def _are_twins(a: Array, b: Array) -> bool:
    """Whether two sets of points (n, 3) look like the left and right of one structure."""
    small, large = sorted([_radius(a), _radius(b)])
    return bool(small > 0.75 * large and np.linalg.norm((a.mean(0) - b.mean(0))[1:]) < large)


def _usual_gaps(clouds: list[dict[str, Array]], group: tuple[str, ...]) -> tuple[float, float]:
    """The median gap between the group and the rest: as read, and in the other frame."""
    divided = [_divided(subject, group) for subject in clouds if subject.keys() > set(group)]
    # Evenly from the nearest to the farthest, so that the table's order does not matter.
    divided.sort(key=lambda pair: float(np.linalg.norm(pair[0].mean(0) - pair[1].mean(0))))
    ranks = np.linspace(0, len(divided) - 1, min(len(divided), SUBJECTS_COMPARED))
    compared = [divided[round(rank)] for rank in ranks]
    gaps = [(_gap(a, b), _gap(turn(a, "lps"), b)) for a, b in compared]
    as_read, turned = np.median(gaps, axis=0)
    return as_read, turned


def _is_chance(case: Misplaced, usual_gap: float, usual_turned_gap: float) -> bool:
    """Whether the gap is normal in this study, so that the other frame closes it by chance."""
    return case.gap_mm < 1.5 * usual_gap and usual_turned_gap > usual_gap / 2


def _gap(a: Array, b: Array) -> float:
    return float(KDTree(b).query(a)[0].min())


def _radius(points: Array) -> float:
    return float(np.sqrt(points.var(axis=0).sum()))
