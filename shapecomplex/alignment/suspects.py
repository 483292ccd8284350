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
from shapecomplex.shapes.sides import MIRROR
from shapecomplex.shapes.types import Array, Complex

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
    names = {name for by_structure in misfits for name in by_structure}
    usual = {
        n: float(np.median([by_structure[n] for by_structure in misfits if n in by_structure]))
        for n in names
    }

    def judged(index: int) -> Suspect:
        misfit = misfits[index]
        wild = tuple(n for n in misfit if misfit[n] > _SUSPECT * usual[n] + _WILD)
        if wild or sum(misfit.values()) > _SUSPECT * sum(usual[name] for name in misfit):
            worst = sorted(misfit, key=lambda n: usual[n] - misfit[n])[:_WORST] if wild else []
            if cause := _cause(aligned(index), worst, reference):
                return cause
        return Suspect(wild=wild)

    found = workers.map(judged, range(len(subjects)))
    return {index: suspect for index, suspect in enumerate(found) if any(suspect)}


def _misfits(
    clouds: Sequence[Clouds], reference: Reference, workers: Workers
) -> list[dict[str, float]]:
    return workers.map(
        lambda subject: {n: reference.misfit(n, c) for n, c in subject.items()}, clouds
    )


def _of_the_majority(clouds: Sequence[Clouds], mean: Reference, workers: Workers) -> Reference:
    """The mean of the best-fitting half, so that subjects with one mistake cannot hide in it."""
    if len(clouds) < _FEWEST_FOR_A_MAJORITY:
        return mean
    totals = [
        np.mean(list(by_structure.values())) for by_structure in _misfits(clouds, mean, workers)
    ]
    best = [clouds[index] for index in np.argsort(totals)[: len(clouds) // 2 + 1]]
    return replace(mean, clouds=mean.clouds | mean_of(best, mean).clouds)


def _cause(shapes: Complex, worst: Sequence[str], reference: Reference) -> Suspect | None:
    """The mistake whose undoing fits clearly better, in any pose and at any size."""

    def misfit(clouds: Clouds) -> float:
        return min(candidate.misfit for candidate in search(clouds, reference, "similarity"))

    clouds = reference.clouds_of(shapes)
    trials = {Suspect(mirrored=True): misfit(moved(MIRROR, clouds))}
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
