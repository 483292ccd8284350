"""One subject's part of an iteration, in a form that is small to send to a worker."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from shapecomplex.models.mixture.expectation import Evidence, Place, Prepared, evidence_of
from shapecomplex.models.mixture.field import Field
from shapecomplex.models.mixture.maximisation import next_coefficients
from shapecomplex.models.mixture.model import Regions, Voxels
from shapecomplex.shapes.types import Array


class SubjectStep:
    """The E-step. With a ``flexibility``, also the subject's next coefficients."""

    def __init__(self, regions: Regions, field: Field | None, flexibility: float | None) -> None:
        self._regions, self._field, self._flexibility = regions, field, flexibility
        self.prepared = {name: Prepared.of(own, field) for name, own in regions.items()}

    def __call__(self, subject: Voxels, place: Place) -> tuple[dict[str, Evidence], Array | None]:
        evidence = {n: _lean(own) for n, own in evidence_of(subject, place, self.prepared).items()}
        if self._flexibility is None:
            return evidence, None
        return evidence, next_coefficients(
            evidence, place.coefficients, self.prepared, self._flexibility
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes the basis again, which is far larger than the regions and the anchors."""
        field = self._field and (self._field.anchors.tobytes(), self._field.width)
        return _received, (self._regions, field, self._flexibility)


def _lean(seen: Evidence) -> Evidence:
    """Without the sums that its other fields were made of, which are nearly half of its bytes."""
    spent = np.empty(0)
    return replace(seen, sums=seen.sums._replace(gaps=spent, squares=spent, scatters=spent))


def _received(
    regions: Regions, field: tuple[bytes, float] | None, flexibility: float | None
) -> SubjectStep:
    return SubjectStep(regions, _known_field(*field) if field else None, flexibility)


@lru_cache(maxsize=2)
def _known_field(anchors: bytes, width: float) -> Field:
    """The same object in each iteration, since it keeps its whitening."""
    return Field(np.frombuffer(anchors).reshape(-1, 3), width)
