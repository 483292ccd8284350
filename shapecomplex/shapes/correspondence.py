"""Whether points correspond from subject to subject, and named landmarks brought into one order."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.spatial.distance import pdist, squareform

from shapecomplex.errors import Note, Problems, listed
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.study import Study, changed_study, place_of
from shapecomplex.shapes.types import Array, Shape, Surface

_MOST_POINTS, _MOST_SUBJECTS, _FEWEST_POINTS = 120, 15, 4
# Of the distances between points, in units of their root mean square.
_UNLIKE = 0.2  # from the usual ones
_SAME_SHAPE = 0.06  # the same, when both are sorted; and less for few points, which agree by chance
_STANDS_OUT = 3.0  # times the misfit of the sorted ones, and times the other subjects' misfit
_UNRELATED = 0.25  # a correlation with another subject's
_SWAPPED = 5.0  # times a point's usual misfit
_STRETCHED = 1.8  # another subject's edges, between the same indices


def out_of_order(shapes: Sequence[Shape], usual: Sequence[Shape]) -> list[bool]:
    """Which shapes have their points in another order than most of the ``usual`` ones.

    All have as many points. Pose, size and handedness do not count, nor does the subjects' order.
    """
    if (count := len(usual[0].points)) < _FEWEST_POINTS:
        return [False] * len(shapes)
    usual = sorted(usual, key=lambda shape: float(shape.points.var(axis=0).sum()))
    usual = usual[:: len(usual) // _MOST_SUBJECTS + 1]
    some = np.random.default_rng(0).permutation(count)[:_MOST_POINTS]

    def distances(shape: Shape) -> Array:
        found = pdist(shape.points[some])
        return found / (_root_mean_square(found) or 1.0)

    each = np.array(list(map(distances, usual)))
    paired, ranked = np.median(each, axis=0), np.median(np.sort(each), axis=0)

    every = list(map(distances, shapes))
    misfits = [_root_mean_square(own - paired) for own in every]
    typical = float(np.median(misfits or [0]))
    each = each - each.mean(axis=1, keepdims=True)

    def is_odd(shape: Shape, own: Array, misfit: float) -> bool:
        """Points that scatter widely still correspond, so a misfit alone is not enough."""
        others = np.array([other is not shape for other in usual])
        in_shape = _root_mean_square(np.sort(own) - ranked)
        if misfit > max(_UNLIKE, _STANDS_OUT * in_shape, _STANDS_OUT * typical):
            return True
        alike = unit(each[others]) @ unit(own - own.mean())
        if (
            others.any()
            and own.std() > _UNLIKE
            and in_shape < _SAME_SHAPE * min(1, count / 16)
            and np.median(alike) < _UNRELATED
        ):
            return True
        meshes = [mesh for mesh in compress(usual, others) if isinstance(mesh, Surface)]
        stretches = [_edge(shape, mesh) / (_edge(mesh, mesh) or np.inf) for mesh in meshes]
        is_torn = 2 * sum(stretch > _STRETCHED for stretch in stretches) > len(stretches)
        return bool(is_torn or (typical < _UNLIKE and _has_a_swap(own, paired)))

    return list(map(is_odd, shapes, every, misfits))


def _has_a_swap(own: Array, usual: Array) -> bool:
    """Whether two points are each far from its usual place, and at the other's."""
    own, usual = squareform(own), squareform(usual)
    misfits = np.median(np.abs(own - usual), axis=1)
    odd = np.flatnonzero(misfits > max(_SWAPPED * np.median(misfits), _UNLIKE / 4))
    as_another = np.median(np.abs(own[odd, None] - usual[odd]), axis=2)
    fits = as_another < misfits[odd, None] / _SWAPPED
    return bool((fits & fits.T).any())


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _edge(shape: Shape, mesh: Surface) -> float:
    """The usual length of the mesh's edges on the shape's points, over the shape's size."""
    a, b = mesh.triangles[:: len(mesh.triangles) // 2000 + 1, :2].T
    size = np.sqrt(shape.points[a].var(axis=0).sum())
    return _root_mean_square(shape.points[a] - shape.points[b]) / (size or 1.0)


def names_in(study: Study, structure: str) -> dict[str, tuple[str, ...]]:
    """By subject, the names of the landmarks, where a file gave each its own."""
    sources = study.provenance.sources.items()
    return {s: own.landmarks for (s, name), own in sources if name == structure and own.landmarks}


def usual_names(study: Study, structure: str) -> tuple[str, ...]:
    """The commonest names, in their commonest order."""
    counts = Counter(map(_keys, names_in(study, structure).values()))
    sets = Counter(frozenset(names) for names in counts.elements())
    return min(counts, key=lambda own: (-sets[frozenset(own)], -counts[own], own), default=())


def matched_by_name(study: Study, like: Study, problems: Problems) -> Study:
    """With named landmarks in the order that they have in ``like``, which may be the study."""
    shapes, sources, moved = dict(study), dict(study.provenance.sources), []
    for structure in study.structures:
        wanted = usual_names(like, structure)
        for subject, names in names_in(study, structure).items() if wanted else ():
            if (own := _keys(names)) == wanted:
                continue
            mine, theirs = _by_turn(own, wanted), _by_turn(wanted, own)
            if mine == theirs:
                continue
            if set(mine) == set(theirs):
                order, shape = list(map(mine.index, theirs)), shapes[subject][structure]
                shapes[subject][structure] = shape.with_points(shape.points[order])
                source = sources[subject, structure]
                sources[subject, structure] = replace(
                    source, landmarks=tuple(names[i] for i in order)
                )
                moved.append(subject)
            elif _are_meant(own) and _are_meant(wanted) and set(own) & set(wanted):
                lacking, more = (
                    [n for n in wanted if n not in own],
                    [n for n in own if n not in wanted],
                )
                said = [f"lacks {listed(lacking)}"] * bool(lacking) + [
                    f"has {listed(more)}"
                ] * bool(more)
                cause = f"unlike the others, it {' and '.join(said)}. Name the landmarks alike."
                problems.add(place_of(study, subject, structure).problem(cause))
    if not moved:
        return study
    text = "Landmarks stand in another order in {subjects}, and were matched by their names."
    notes = (*study.provenance.notes, Note("landmarks-matched", text, dict.fromkeys(moved)))
    return changed_study(study, shapes.values(), sources=sources, notes=notes)


def _keys(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(" ".join(name.casefold().split()) for name in names)


def _by_turn(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """With a list's own automatic names, such as s01-3 among AC and PC, replaced by their turns."""
    stems = [found[1] if (found := re.fullmatch(r"(.*)-\d+", name)) else None for name in names]
    unshared = {stem for stem, name in zip(stems, names, strict=True) if name not in others}
    if len(unshared) != 1 or None in unshared:
        return list(names)
    turns = itertools.count()
    return [f"\n{next(turns)}" if s in unshared else n for s, n in zip(stems, names, strict=True)]


def _are_meant(names: Sequence[str]) -> bool:
    """Slicer's own names, such as F-1 and F-3, only tell in which order points were placed."""
    return len({re.sub(r"\d+$", "", name) for name in names}) > 1
