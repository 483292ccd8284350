"""Finds out whether a study falls into two sets that are mirror images of each other.

The group's mean cannot tell: that of as many left as right shapes is symmetric. So each subject is
first given the handedness in which it fits one subject better. They then have a mean of one
handedness, and each is judged again by the mean of the others.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapecomplex.alignment.groupwise import empty_reference, mean_of
from shapecomplex.alignment.pose import Candidate, Clouds, Reference, moved, refine, search
from shapecomplex.compute.workers import Workers
from shapecomplex.shapes.geometry import radius
from shapecomplex.shapes.sides import MIRROR
from shapecomplex.shapes.types import Array, Complex

_FEWEST = 2  # subjects of each handedness
_COARSER = 2.0  # times the alignment's bins, which leaves about a quarter of the points
_SYMMETRIC = 0.01  # a misfit that a mirror changes by less says nothing; unrelated shapes have 1
_NEAR = 0.25  # of a shape's misfit to its mirror image: within half that distance, it is the nearer
# Factors by which the right handedness lowers the misfit: in half of each set, which among fewer
# than _MANY subjects happens by chance more easily, and in nine subjects of ten.
_CLEAR_GAIN, _CLEAR_GAIN_OF_FEW, _MANY, _BEYOND_DOUBT = 1.5, 2.0, 10, 4.0
_MOST_SPREAD = 0.5  # of the margins, over their mean; for a normal variable's size it is 0.76
_TRIED, _SETTLED = 4, 1e-4  # a rougher search than that of the alignment
_FOLDS, _MOST_ROUNDS = 4, 3
_SCREENED = 12  # subjects


class _Fits(NamedTuple):
    """A subject's best poses."""

    as_given: Candidate
    mirrored: Candidate  # its pose includes the mirror

    @property
    def prefers_mirror(self) -> bool:
        return self.mirrored.misfit < self.as_given.misfit

    @property
    def best(self) -> Candidate:
        return self.mirrored if self.prefers_mirror else self.as_given


def other_handed(
    subjects: Sequence[Complex], corresponding: Collection[str], workers: Workers
) -> list[int]:
    """The indices of the smaller of two sets of opposite handedness, or none.

    The structures in ``corresponding`` have the same points in every subject. Poses and sizes do
    not matter. Of two equal sets, it is the one without the first subject.
    """
    sizes = np.array([radius(*shapes.values()) if shapes else 0.0 for shapes in subjects])
    usable = [index for index, size in enumerate(sizes) if size > 0]
    if len(usable) < 2 * _FEWEST:
        return []
    empty = empty_reference(subjects, float(np.median(sizes[usable])), corresponding)
    most = max(len(subjects[index]) for index in usable)
    fullest = sorted((i for i in usable if len(subjects[i]) == most), key=sizes.__getitem__)

    def clouds_of(index: int, names: Collection[str]) -> Clouds:
        shared = {name: shape for name, shape in subjects[index].items() if name in names}
        return empty.clouds_of(shared, _COARSER * sizes[index] / empty.size)

    def as_reference(index: int) -> tuple[float, Reference]:
        """Its asymmetry, and its clouds at the usual size, for which the widths are meant."""
        scale = np.diag([*[empty.size / sizes[index]] * 3, 1.0])
        reference = replace(empty, clouds=moved(scale, clouds_of(index, subjects[index])))
        return _mirrored_fit(reference.clouds, reference).misfit, reference

    # Of three of middling size, that of middling asymmetry: one odd subject must not decide.
    middling = fullest[max(len(fullest) // 2 - 1, 0) :][:3]
    pivots = sorted(workers.map(as_reference, middling), key=lambda pivot: pivot[0])
    asymmetry, reference = pivots[len(pivots) // 2]
    names = reference.clouds.keys()
    # By size, so that the folds do not follow the table's order.
    usable = sorted((i for i in usable if subjects[i].keys() & names), key=sizes.__getitem__)
    if asymmetry < _SYMMETRIC / 2 or len(usable) < 2 * _FEWEST:
        return []
    clouds = workers.map(lambda index: clouds_of(index, names), usable)
    if not _has_mirror_images(clouds, reference, asymmetry, workers):
        return []
    fits = workers.map(lambda subject: _fits(subject, reference), clouds)
    for _ in range(_MOST_ROUNDS):
        before = [fit.prefers_mirror for fit in fits]
        fits = _against_the_others(clouds, fits, reference, workers)
        if before == [fit.prefers_mirror for fit in fits]:
            break
    rows = np.argsort(usable)
    return [usable[rows[index]] for index in _smaller_set([fits[row] for row in rows])]


def is_mirror_image(shapes: Complex, reference: Reference) -> bool:
    """Whether one subject fits the reference clearly better in a mirror."""
    if not shapes or not radius(*shapes.values()):
        return False
    as_given, mirrored = _fits(reference.clouds_of(shapes, _COARSER), reference)
    return as_given.misfit > max(_CLEAR_GAIN * mirrored.misfit, mirrored.misfit + _SYMMETRIC)


def _best_fit(clouds: Clouds, reference: Reference, tried: int = _TRIED) -> Candidate:
    found = search(clouds, reference, "similarity", tried, _SETTLED)
    return min(found, key=lambda candidate: candidate.misfit)


def _mirrored_fit(clouds: Clouds, reference: Reference) -> Candidate:
    misfit, pose = _best_fit(moved(MIRROR, clouds), reference)
    return Candidate(misfit, pose @ MIRROR)


def _fits(clouds: Clouds, reference: Reference) -> _Fits:
    return _Fits(_best_fit(clouds, reference), _mirrored_fit(clouds, reference))


def _has_mirror_images(
    clouds: Sequence[Clouds], reference: Reference, asymmetry: float, workers: Workers
) -> bool:
    """A quick look, which spares most studies the search for each subject's two poses."""
    misfits = np.array(workers.map(lambda each: _best_fit(each, reference, 0).misfit, clouds))
    far = np.argsort(-misfits)[: np.count_nonzero(misfits > _NEAR * asymmetry)]
    # From all ranks, but most from the worst, where a few mirror images would be.
    ranks = np.linspace(0, 1, _SCREENED, endpoint=False) ** 2 * len(far)
    sample = far if len(far) <= _SCREENED else far[np.unique(ranks.astype(int))]
    margin = max(_NEAR * asymmetry, _SYMMETRIC / 2)

    def fits_better_mirrored(index: int) -> bool:
        mirrored = _mirrored_fit(clouds[index], reference).misfit + margin
        return mirrored < misfits[index] and mirrored < _best_fit(clouds[index], reference).misfit

    return len(far) >= _FEWEST and any(workers.map(fits_better_mirrored, list(sample)))


def _against_the_others(
    clouds: Sequence[Clouds], fits: Sequence[_Fits], first: Reference, workers: Workers
) -> list[_Fits]:
    """Both poses of each subject, refined against a mean that the subject has no part in."""
    aligned = [moved(fit.best.pose, subject) for fit, subject in zip(fits, clouds, strict=True)]
    coarse = replace(first, widths={n: _COARSER * width for n, width in first.widths.items()})
    means = []
    for fold in range(_FOLDS):
        others = [subject for index, subject in enumerate(aligned) if index % _FOLDS != fold]
        means.append(replace(first, clouds=first.clouds | mean_of(others, coarse).clouds))

    def refined(index: int) -> _Fits:
        subject, mean = clouds[index], means[index % _FOLDS]
        return _Fits(*(refine(subject, mean, f.pose, "similarity", _SETTLED) for f in fits[index]))

    return workers.map(refined, range(len(fits)))


def _smaller_set(fits: Sequence[_Fits]) -> Array:
    """Chance asymmetries have either sign too, but come in all sizes, and small ones most often."""
    other = np.array([fit.prefers_mirror != fits[0].prefers_mirror for fit in fits])
    better, worse = np.sort([[found.misfit for found in fit] for fit in fits], axis=1).T
    margins = worse - better
    gain = _CLEAR_GAIN if len(fits) >= _MANY else _CLEAR_GAIN_OF_FEW
    clear = (margins > _SYMMETRIC) & (worse > gain * better)
    alike = margins.std() < _MOST_SPREAD * margins.mean()
    distinct = (alike or np.quantile(worse - _BEYOND_DOUBT * better, 0.1) > 0) and all(
        clear[members].sum() >= max(_FEWEST, members.sum() / 2) for members in (other, ~other)
    )
    return np.flatnonzero(distinct & (~other if other.mean() > 0.5 else other))
