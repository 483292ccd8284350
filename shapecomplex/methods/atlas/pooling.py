"""Fewer points for a descent: corresponding points that lie far closer than the width move as one.

A pool's centroid is compared with the centroid of the same points in the subject. What differs
within a pool is beyond the reach of a smooth deformation, so it hardly changes the fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from shapecomplex.methods.atlas.atlas import restaged
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.objective import State
from shapecomplex.metrics.distances import LandmarkDistance
from shapecomplex.shapes.geometry import boxes_of, rows_of, stacked, sums_by
from shapecomplex.shapes.types import Array, Complex, Landmarks

_SIZE = 0.25  # of the deformation's width
_FEWEST, _WORTHWHILE = 3000, 0.5  # points, and the share of them that is left


@dataclass(frozen=True)
class Pooling:
    owners: dict[str, Array]  # each point's pool, in the structures that are pooled
    template: Complex  # with the pools' centroids
    owner: Array  # the same for all points, stacked

    @classmethod
    def of(cls, template: Complex, terms: Mapping[str, Term], width: float) -> "Pooling | None":
        """None if there is nothing to gain."""
        owners, pooled = {}, dict(template)
        for name, shape in template.items():
            if terms[name].metric == "landmark" and len(shape.points) > _FEWEST:
                owner = boxes_of(shape.points, _SIZE * width)
                if owner.max() < _WORTHWHILE * len(owner):
                    owners[name] = owner
                    pooled[name] = Landmarks(
                        sums_by(owner, shape.points) / np.bincount(owner)[:, None]
                    )
        rows = rows_of(pooled)
        each = [
            rows[n].start + owners.get(n, np.arange(len(s.points))) for n, s in template.items()
        ]
        return cls(owners, pooled, np.concatenate(each)) if owners else None

    def state(self, whole: State, template: Complex) -> State:
        stages = restaged(whole.stages, template, self.template)
        return replace(whole, points=stacked(self.template), stages=stages)

    def cost(self, whole: SubjectCost) -> SubjectCost:
        rows, parts = rows_of(self.template), []
        for name, _, distance, weight in whole.parts:
            if name in self.owners:
                assert isinstance(distance, LandmarkDistance)
                distance = distance.pooled(self.owners[name])
            parts.append((name, rows[name], distance, weight))
        pooled = SubjectCost({}, {}, {})
        pooled.parts = parts
        return pooled
