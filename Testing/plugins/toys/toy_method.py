"""A method: each subject is the mean shape, moved outward from its centre point by point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shapecomplex.plugins.interface import Measure, Model
from shapecomplex.plugins.registry import Method
from shapecomplex.settings import FitSettings, positive, setting


@dataclass(frozen=True, kw_only=True)
class BloatSettings(FitSettings):
    gain: float = setting(1.0, "Gain", "Scales each move.", positive, "FACTOR")


def outward(shape):
    rays = shape.points - shape.points.mean(axis=0)
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Bloat(Model):
    mean: dict  # by structure
    moves: dict  # (subjects, points), by structure

    @classmethod
    def check(cls, study, settings, problems):
        for name in study.structures:
            if len({len(shapes[name].points) for shapes in study.values()}) > 1:
                problems.add(f'"{name}" needs corresponding points. Resample it.')

    @classmethod
    def fitted_to(cls, study, settings, job):
        subjects = list(study.values())
        mean = {
            name: shape.with_points(np.mean([each[name].points for each in subjects], axis=0))
            for name, shape in subjects[0].items()
        }

        def fit_one(shapes):
            return {
                name: settings.gain * ((shapes[name].points - shape.points) * outward(shape)).sum(1)
                for name, shape in mean.items()
            }

        each = job.map(fit_one, subjects, "Bloating", "subjects")
        moves = {name: np.array([found[name] for found in each]) for name in mean}
        return cls(study=study, settings=settings, mean=mean, moves=moves)

    @property
    def template(self):
        return self.mean

    def fitted(self, row):
        return {
            name: shape.with_points(shape.points + self.moves[name][row, :, None] * outward(shape))
            for name, shape in self.mean.items()
        }

    @cached_property
    def fit_errors(self):
        return {
            subject: {
                name: float(np.linalg.norm(fit.points - shapes[name].points, axis=1).mean())
                for name, fit in self.fitted(row).items()
            }
            for row, (subject, shapes) in enumerate(self.study.items())
        }

    @cached_property
    def measures(self):
        return {"bulge": Measure(self, "bulge", "bulge", "mm", self.moves)}


METHOD = Method(
    name="bloat",
    title="a bloat",
    purpose="move the mean shape outward to fit each subject",
    settings=BloatSettings,
    model=Bloat,
    node="Bloat",
)
