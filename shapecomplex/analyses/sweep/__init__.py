"""Does the finding depend on the settings? Each method knows which of its own to vary."""

from dataclasses import dataclass
from typing import Any

from shapecomplex.analyses.compare import MeasureSettings, ShapeTestSettings
from shapecomplex.errors import InputError
from shapecomplex.plugins.registry import MOMENTA, VALUES, Analysis
from shapecomplex.settings import SCHEDULER, Settings, setting


@dataclass(frozen=True, kw_only=True)
class ShapeSweepSettings(ShapeTestSettings):
    scheduler: str | None = setting(None, *SCHEDULER)


@dataclass(frozen=True, kw_only=True)
class MeasureSweepSettings(MeasureSettings):
    scheduler: str | None = setting(None, *SCHEDULER)


def sweep(measure: Any, question: Any, settings: Settings, job: Any) -> Any:
    if measure.model.registered:
        raise InputError(
            "A sweep fits anew, and these subjects were only registered. Sweep their study."
        )
    return measure.model.swept(measure, question, settings, job)


ANALYSIS = Analysis(
    name="sweep",
    purpose="fit and test again with other settings, to show how much they matter",
    functions={MOMENTA: (ShapeSweepSettings, sweep), VALUES: (MeasureSweepSettings, sweep)},
    varies_the_fit=True,
    rank=2,
)
