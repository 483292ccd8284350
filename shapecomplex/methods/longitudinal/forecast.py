"""The time and memory of a fit: an atlas of one scan of each person, and then all the scans."""

from typing import Any

import numpy as np

from shapecomplex.methods.atlas.forecast import AtlasForecast
from shapecomplex.methods.longitudinal.report import schedule
from shapecomplex.methods.longitudinal.visits import visits_of
from shapecomplex.plugins.forecast import Work
from shapecomplex.shapes.study import Study

_PER_SCAN = 0.7  # what a scan costs in its person's fit, against a subject of an atlas


class LongitudinalForecast(AtlasForecast):
    def __init__(self, study: Study, settings: Any) -> None:
        super().__init__(study, settings)
        self._visits = visits_of(study, settings)

    def lines(self) -> list[str]:
        return [schedule(self._visits), *super().lines()]

    def work(self) -> Work:
        work, people = super().work(), len(self._visits.rows)
        share = _PER_SCAN + people / len(self._study) if people else 1
        return Work(*np.multiply(work, [share, share, 1]))
