"""What any method can say of a study before it fits, and whether two shapes are the same."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from statistics import median_high
from typing import Any

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from shapecomplex.alignment.handedness import other_handed
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Note, Problems
from shapecomplex.io.store.arrays import SHAPE_ARRAYS
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import bounds, has_mass, radius
from shapecomplex.shapes.sides import label, mirrored_rows
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import Array, Complex, HybridPoints, Shape

_OTHER_UNITS = 5.0  # times the usual radius, or its inverse
ODD_SIZE = 2.0  # times the usual radius, or its inverse
_SMALLEST, _LARGEST = 0.15, 500  # mm of radius; a human brain in metres has 0.07
_APART_MM, _APART = 80.0, 5.0  # and in radii of the largest structure: both make a gap implausible
_FEWEST_POINTS = 4  # fewer landmarks may well coincide
_MOST_NAMED = 8  # subjects in a remedy
SAME_NUMBER = 1e-6  # relative; a file may hold float32

TWO_HANDEDNESSES = "two-handednesses"  # the code of the note
STILL_FALLING = Note(
    "still-falling",
    "The fit stopped at its limit with the cost still falling. Allow more iterations.",
)


def has_voxels(study: Study) -> bool:
    return any(isinstance(s, HybridPoints) for shapes in study.values() for s in shapes.values())


def usual_sizes(study: Study) -> dict[str, float]:
    return {
        name: median_high(size_of(shapes[name]) for shapes in study.values() if name in shapes)
        for name in study.structures
    }


def size_of(shape: Shape) -> float:
    return radius(shape) if has_mass(shape) else 0.0


def relative_sizes(shapes: Complex, usual: Mapping[str, float]) -> dict[str, float]:
    radii = {name: size_of(shape) for name, shape in shapes.items() if usual.get(name)}
    return {name: radius / usual[name] for name, radius in radii.items() if radius}


def in_other_units(study: Study, usual: Mapping[str, float]) -> dict[str, float]:
    """The subjects whose size no anatomy explains, each with its ratio to the usual."""
    ratios = {s: list(relative_sizes(shapes, usual).values()) for s, shapes in study.items()}
    return {
        subject: float(np.median(own))
        for subject, own in ratios.items()
        if own and (min(own) > _OTHER_UNITS or max(own) < 1 / _OTHER_UNITS)
    }


def check_units(study: Study, usual: Mapping[str, float], problems: Problems) -> None:
    for subject, ratio in in_other_units(study, usual).items():
        cause = (
            f"this subject is {ratio:.3g} times the usual size, so it is probably in other units. "
            "Save it in mm, or leave it out."
        )
        problems.add(place_of(study, subject, next(iter(study[subject]))).problem(cause))


def study_notes(study: Study, structures: Sequence[str]) -> list[Note]:
    notes, usual = list(study.provenance.notes), usual_sizes(study)
    ratios = {subject: relative_sizes(shapes, usual) for subject, shapes in study.items()}
    for name in structures:
        if odd := [s for s, by in ratios.items() if not 1 / ODD_SIZE < by.get(name, 1) < ODD_SIZE]:
            text = '"{structure}" is over twice or under half the usual size in {subjects}.'
            notes.append(Note("odd-size", text, odd, structure=name))
        if lacking := [subject for subject, shapes in study.items() if name not in shapes]:
            text = '"{structure}" is missing in {subjects}. The fit goes on without it there.'
            notes.append(Note("missing-structure", text, lacking, severity="info", structure=name))
    if (size := max(usual.values())) and not _SMALLEST < size < _LARGEST:
        text = (
            "The largest structure has a radius of {radius:.2g} mm, so the files may be in other "
            "units. The tests would hold, but every length, area and volume would be wrong."
        )
        notes.append(Note("other-units", text, radius=size))
    return notes + _repeats(study) + _far_apart(study)


def _far_apart(study: Study) -> list[Note]:
    """Structures of one body lie near each other. Two programs' coordinates seldom do."""
    gaps = {subject: _widest_gap(list(shapes.values())) for subject, shapes in study.items()}
    text = (
        "The structures of {subjects} lie up to {gap:.0f} mm apart, which is far for their size. "
        "Check that all files of a subject are in one space: open them together in Slicer."
    )
    far = [subject for subject, gap in gaps.items() if gap]
    return [Note("structures-apart", text, far, gap=max(gaps.values()))] if far else []


def _widest_gap(shapes: Sequence[Shape]) -> float:
    """Between two sets of the shapes' boxes, if it is implausible. Else 0."""
    if len(shapes) < 2 or not (sizes := [size_of(s) for s in shapes if s.kind != "landmarks"]):
        return 0.0
    low, high = np.stack([bounds(shape.points) for shape in shapes], axis=1)
    apart = np.maximum(low[:, None] - high, low - high[:, None]).clip(0)
    gap = minimum_spanning_tree(np.linalg.norm(apart, axis=2) + 1e-6).max()
    return float(gap) if gap > max(_APART_MM, _APART * max(sizes)) else 0.0


def handedness_notes(study: Study, metric: Any, workers: Workers) -> list[Note]:
    """A note on the smaller set, if two are mirror images. ``metric`` is the setting, or None."""
    corresponding = []
    for name in study.structures:
        shapes = [shapes[name] for shapes in study.values() if name in shapes]
        kinds = {shape.kind for shape in shapes}
        marks = kinds == {"landmarks"} or for_structure(metric, name) == "landmark"
        corresponding += [name] * (marks and len({len(shape.points) for shape in shapes}) == 1)
    subjects = [
        {name: shape for name, shape in shapes.items() if name in corresponding or size_of(shape)}
        for shapes in study.values()
    ]
    if not (odd := [study.subjects[i] for i in other_handed(subjects, corresponding, workers)]):
        return []
    text = (
        "The study falls into two handednesses: {subjects} are like mirror images of the other "
        "{others} subjects, and a test would take that for a difference in shape. "
    )
    if mirrored_rows(study.provenance.notes) in (set(odd), study.keys() - odd):
        text += "One set is just the rows that --mirror or --by-side mirrored. Check that setting."
    else:
        text += "Mirror one set, as with --mirror {choice} (in Python, study.mirrored)."
    choice = _choosing(study, odd)
    return [Note(TWO_HANDEDNESSES, text, odd, others=len(study) - len(odd), choice=choice)]


def _choosing(study: Study, subjects: Sequence[str]) -> str:
    """The "column=value" that these subjects alone have, or the others alone; or an example."""
    sets = (set(subjects), study.keys() - subjects)
    choices = [
        f"{column}={label(value)}"
        for column, values in study.covariates.items()
        for value in sorted(set(values.values()), key=str)
        if {subject for subject in values if values[subject] == value} in sets
    ]
    if not choices and len(subjects) <= _MOST_NAMED:
        return shlex.quote(f"subject={','.join(subjects)}")
    return shlex.quote(choices[0]) if choices else "side=left and a column side"


def _repeats(study: Study) -> list[Note]:
    """A note on identical shapes. It also finds a file that was copied under another name."""
    holders: dict[bytes, list[tuple[str, str]]] = {}
    for subject, shapes in study.items():
        for name, shape in shapes.items():
            if len(shape.points) >= _FEWEST_POINTS:
                digest = hashlib.blake2b(shape.points.tobytes())
                digest.update(shape.values.tobytes() if isinstance(shape, HybridPoints) else b"")
                holders.setdefault(digest.digest(), []).append((subject, name))
    if not (repeats := [cells for cells in holders.values() if len(cells) > 1]):
        return []
    text = "Some shapes are identical: {shapes}. Check that no file is given twice."
    alike = [" = ".join(f'"{name}" of {s}' for s, name in cells[:3]) for cells in repeats]
    subjects = dict.fromkeys(subject for cells in repeats for subject, _ in cells)
    return [Note("identical-shapes", text, subjects, shapes=alike)]


def numbers_of(shape: Shape) -> list[Array]:
    if isinstance(shape, HybridPoints):
        outer = shape.axes[:, :, None] * shape.axes[:, None, :]  # an axis has no sign
        more = [values for _, values in sorted(shape.diffusivities.items())]
        return [shape.points, outer, shape.values, *more]
    return [getattr(shape, name) for name in SHAPE_ARRAYS if hasattr(shape, name)]


def same_shape(first: Shape, second: Shape) -> bool:
    ours, theirs = numbers_of(first), numbers_of(second)
    alike = first.kind == second.kind and len(ours) == len(theirs)
    return alike and all(map(same_array, ours, theirs))


def same_array(first: Array, second: Array) -> bool:
    if first.shape != second.shape or first.dtype.kind == "i":
        return np.array_equal(first, second)
    return np.allclose(first, second, 0, SAME_NUMBER * np.abs(second).max())


def checksum_of(study: Study, subject: str, name: str) -> str:
    source = study.provenance.sources.get((subject, name))
    return source.sha256 if source else ""
