"""Finds the subjects who do not fit the aligned group, and why."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from shapecomplex.alignment.groupwise import Aligner, mean_of
from shapecomplex.alignment.pose import Clouds, Reference, moved, search
from shapecomplex.compute.workers import Workers
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex

_MIRROR = np.diag([-1.0, 1, 1, 1])
_SUSPECT = 3.0  # times the median misfit; the others are not worth a search
_CLEAR_GAIN = 2.0
_ROUNDING = 1e-3
_FEWEST_FOR_A_MAJORITY = 5
_WORST = 3  # structures, among which swaps are tried
_WILD = 0.25  # beyond what is suspect; unrelated shapes have a misfit of about 1


class Suspect(NamedTuple):
    """Mirrored, or else with two structures swapped, or else just unlike the rest."""

    mirrored: bool = False
    swapped: tuple[str, ...] = ()
    wild: tuple[str, ...] = ()


def suspects(
    subjects: Sequence[Complex], aligner: Aligner, poses: Sequence[Array], workers: Workers
) -> dict[int, Suspect]:
    def aligned(index: int) -> Complex:
        return transformed_complex(poses[index], aligner.known(subjects[index]))

    clouds = workers.map(lambda i: aligner.reference.clouds_of(aligned(i)), range(len(subjects)))
    reference = _of_the_majority(clouds, aligner.reference, workers)
    misfits = _misfits(clouds, reference, workers)
    names = {name for own in misfits for name in own}
    usual = {n: float(np.median([own[n] for own in misfits if n in own])) for n in names}

    def judged(index: int) -> Suspect:
        own = misfits[index]
        wild = tuple(n for n in own if own[n] > _SUSPECT * usual[n] + _WILD)
        if wild or sum(own.values()) > _SUSPECT * sum(usual[name] for name in own):
            worst = sorted(own, key=lambda n: usual[n] - own[n])[:_WORST] if wild else []
            if cause := _cause(aligned(index), worst, reference):
                return cause
        return Suspect(wild=wild)

    found = workers.map(judged, range(len(subjects)))
    return {index: own for index, own in enumerate(found) if any(own)}


def _misfits(
    clouds: Sequence[Clouds], reference: Reference, workers: Workers
) -> list[dict[str, float]]:
    return workers.map(lambda own: {n: reference.misfit(n, c)[0] for n, c in own.items()}, clouds)


def _of_the_majority(clouds: Sequence[Clouds], mean: Reference, workers: Workers) -> Reference:
    """A few subjects with one mistake draw the mean towards them, and would hide each other."""
    if len(clouds) < _FEWEST_FOR_A_MAJORITY:
        return mean
    totals = [np.mean(list(own.values())) for own in _misfits(clouds, mean, workers)]
    best = [clouds[index] for index in np.argsort(totals)[: len(clouds) // 2 + 1]]
    return replace(mean, clouds=mean.clouds | mean_of(best, mean).clouds)


def _cause(shapes: Complex, worst: Sequence[str], reference: Reference) -> Suspect | None:
    """The mistake whose undoing fits clearly better, in any pose and at any size."""

    def misfit(clouds: Clouds) -> float:
        return min(own.misfit for own in search(clouds, reference, "similarity"))

    clouds = reference.clouds_of(shapes)
    trials = {Suspect(mirrored=True): misfit(moved(_MIRROR, clouds))}
    for a, b in combinations([name for name in shapes if name in worst], 2):
        if _may_swap(shapes, a, b, reference):
            swapped = reference.clouds_of({a: shapes[b], b: shapes[a]})
            trials[Suspect(swapped=(a, b))] = misfit(clouds | swapped)
    best = min(trials, key=trials.__getitem__)
    return best if misfit(clouds) > _CLEAR_GAIN * trials[best] + _ROUNDING else None


def _may_swap(shapes: Complex, a: str, b: str, reference: Reference) -> bool:
    free = a in reference.widths and b in reference.widths
    return shapes[a].kind == shapes[b].kind and (
        free or len(shapes[a].points) == len(shapes[b].points)
    )
