"""The sizes that a mixture will have, and from them its time and memory."""

import numpy as np

from shapecomplex.io.mixture_record import voxels_of
from shapecomplex.methods.mixture import defaults
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.forecast.work import (
    IDLE_BYTES,
    Work,
    busy_threads,
    bytes_here,
    held_bytes,
)


class MixtureForecast:
    remedy = (
        "Give fewer components, a larger deformation width or smaller masks. Or fit some of the "
        "subjects, and register the rest in batches."
    )

    def __init__(self, study: Study, settings: MixtureSettings) -> None:
        self._study, self._settings, subjects = study, settings, voxels_of(study)
        self.threads, self.scheduler = busy_threads(study, settings.threads), settings.scheduler
        self.components = defaults.component_counts(subjects, settings)
        self._voxels = defaults.usual_counts(subjects)
        spacing = defaults.spacing_of(subjects)
        self.deformation_width = defaults.deformation_width(subjects, settings, spacing)
        fullest = max(subjects, key=lambda own: sum(len(region.points) for region in own.values()))
        points = np.concatenate([own.points for own in fullest.values()])
        boxes = np.unique((points // (0.9 * self.deformation_width)).astype(int), axis=0)
        self._anchors = min(len(boxes), 1000) * settings.nonrigid

    def bytes(self) -> float:
        components = sum(self.components.values())
        return (
            IDLE_BYTES
            + 1.5 * held_bytes(self._study)
            + len(self._study) * components * 700
            + components * self._anchors * (24 + 24 * self.threads)
            + bytes_here(self._study, self._settings, 0, 24 * components * self._anchors)
        )

    def work(self) -> Work:
        count, components = len(self._study), sum(self.components.values())
        iterations = min(self._settings.iterations, 27) * (1 + self._settings.nonrigid)
        pairs = sum(self._voxels[name] * own for name, own in self.components.items())
        step = 4e-10 * pairs + 2e-6 * components + 1e-10 * components * self._anchors**2
        calls = 3 * 6e-4 * len(self.components)  # on three levels
        return Work(
            count * 1.8 * iterations * step,
            count * (0.2 + iterations * calls),
            1 + 1e-3 * components + count * 1e-5 * components,
        )
