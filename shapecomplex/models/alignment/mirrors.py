"""Finds subjects whose left and right are swapped."""

from collections.abc import Sequence

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.alignment.groupwise import Aligner
from shapecomplex.models.alignment.pose import moved, search
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex

_MIRROR = np.diag([-1.0, 1, 1, 1])
_SUSPECT = 2.0  # times the median misfit; the others are not worth a search
_CLEAR_GAIN = 2.0
_ROUNDING = 1e-3


def better_mirrored(
    subjects: Sequence[Complex], aligner: Aligner, poses: Sequence[Array], workers: Workers
) -> list[int]:
    """Those who fit the group clearly better in a mirror, in any pose and at any size."""
    reference = aligner.reference
    clouds = workers.map(
        lambda i: reference.clouds_of(transformed_complex(poses[i], aligner.known(subjects[i]))),
        range(len(subjects)),
    )
    misfits = [np.mean([reference.misfit(n, c)[0] for n, c in own.items()]) for own in clouds]

    def gains(index: int) -> bool:
        given, mirrored = (
            min(candidate.misfit for candidate in search(own, reference, "similarity"))
            for own in (clouds[index], moved(_MIRROR, clouds[index]))
        )
        return given > _CLEAR_GAIN * mirrored + _ROUNDING

    suspects = np.flatnonzero(np.greater(misfits, _SUSPECT * np.median(misfits))).tolist()
    return [i for i, found in zip(suspects, workers.map(gains, suspects), strict=True) if found]
