"""A start that several folds share, made of the subjects whom none of them holds out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.estimate import FreeParameters, Position, estimate
from shapecomplex.methods.atlas.fit import fit_atlas, register
from shapecomplex.methods.atlas.prepare import oriented
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex

_ITERATIONS = 8  # bring another subject as near as the warm-ups do


def can_share(atlas: Atlas, settings: AtlasSettings) -> bool:
    """Whether all that follows the warm-ups of such a fit is one descent of one deformation."""
    is_plain = not (settings.bayesian or settings.finer_width or settings.sample)
    return is_plain and len(atlas.stages) == 1 and WEIGHTED_CURRENT not in atlas.metrics.values()


@dataclass(frozen=True)
class SharedStart:
    atlas: Atlas
    subjects: dict[str, tuple[Array, Array]]  # each one's alignment and momenta

    @classmethod
    def of(
        cls,
        common: Mapping[str, Complex],
        others: Mapping[str, Complex],
        settings: AtlasSettings,
        job: Job,
    ) -> Self:
        """Each of the ``others`` is registered alone, and so changes nothing for anyone else."""
        first = fit_atlas(list(common.values()), replace(settings, iterations=1), job)
        brief = replace(settings, iterations=_ITERATIONS)
        rest = register(first.atlas, list(others.values()), brief, job)
        found = chain(*(zip(f.alignments, f.momenta[GLOBAL], strict=True) for f in (first, rest)))
        return cls(first.atlas, dict(zip([*common, *others], found, strict=True)))

    def fit(self, subjects: Mapping[str, Complex], settings: AtlasSettings, job: Job) -> Fit:
        """The atlas of the common subjects and some of the others."""
        alignments, momenta = map(np.array, zip(*map(self.subjects.get, subjects), strict=True))
        atlas, poses = self.atlas, np.linalg.inv(alignments)
        aligned = [
            oriented(transformed_complex(pose, shapes), atlas.template, atlas.metrics)
            for pose, shapes in zip(poses, subjects.values(), strict=True)
        ]
        start = Position.from_momenta(atlas, {GLOBAL: momenta - momenta.mean(axis=0)})
        return estimate(aligned, atlas, FreeParameters({}, (), ()), settings, poses, job, start)
