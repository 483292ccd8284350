"""All that the fit of a mixture leaves behind. A change here is a new format version."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shapecomplex.io.record import on_any_machine, study_from_plain, study_to_plain
from shapecomplex.methods.mixture.mixture import (
    Field,
    Mixture,
    MixtureFit,
    Reading,
    Region,
    Voxels,
    settings_used,
)
from shapecomplex.methods.mixture.read_out import QUALITIES, Residuals, residuals_of
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex, HybridPoints

_LEVELS = ("rigid_levels", "nonrigid_levels")


@dataclass(frozen=True)
class MixtureRecord:
    """The fields mean what those of ``Record`` do."""

    run: str
    registered: bool
    study: Study
    settings: MixtureSettings
    fit: MixtureFit
    notes: tuple[str, ...]
    seconds: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.settings.unscheduled())

    @property
    def template(self) -> Complex:
        return dict(self.fit.template)

    @property
    def used(self) -> dict[str, Any]:
        return settings_used(self.fit.mixture, self.settings)

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        return residuals_of(self.fit, voxels_of(self.study))

    @cached_property
    def quality(self) -> dict[str, dict[str, dict[str, float]]]:
        """By subject, region and measure."""
        each = {name: own.of_subjects() for name, own in self.residuals.items()}
        return {
            subject: {
                name: {measure: float(own[measure][row]) for measure in QUALITIES}
                for name, own in each.items()
                if name in shapes
            }
            for row, (subject, shapes) in enumerate(self.study.items())
        }

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        return {
            subject: {name: own["distance_mm"] for name, own in regions.items()}
            for subject, regions in self.quality.items()
        }

    def mean_quality(self, subjects: Any = None) -> dict[str, dict[str, float]]:
        """By region and measure, over these subjects or all."""
        chosen = [self.quality[subject] for subject in subjects or self.study]
        return {
            name: {measure: float(np.nanmean([q[measure] for q in own])) for measure in QUALITIES}
            for name in self.fit.readings
            if (own := [regions[name] for regions in chosen if name in regions])
        }


def voxels_of(study: Study) -> list[Voxels]:
    return [
        {name: own for name, own in shapes.items() if isinstance(own, HybridPoints)}
        for shapes in study.values()
    ]


def mixture_to_plain(record: MixtureRecord) -> dict[str, Any]:
    fit, mixture = record.fit, record.fit.mixture
    levels = {
        stage: [{name: vars(own) for name, own in at.items()} for at in getattr(mixture, stage)]
        for stage in _LEVELS
    }
    return {
        **study_to_plain(record.study),
        **{name: getattr(record, name) for name in ("run", "registered", "notes", "seconds")},
        "model": record.settings.model,
        "settings": record.settings.stored(),
        "mixture": vars(mixture) | levels | {"field": mixture.field and asdict(mixture.field)},
        "fit": {
            name: own for name, own in vars(fit).items() if name not in ("mixture", "readings")
        },
        "readings": {name: vars(own) for name, own in fit.readings.items()},
    }


def mixture_from_plain(plain: dict[str, Any]) -> MixtureRecord:
    stored = plain["mixture"]
    parts: dict[str, Any] = {
        stage: tuple({name: Region(**own) for name, own in at.items()} for at in stored[stage])
        for stage in _LEVELS
    }
    parts["field"] = stored["field"] and Field(**stored["field"])
    readings = {name: Reading(**own) for name, own in plain["readings"].items()}
    return MixtureRecord(
        plain["run"],
        plain["registered"],
        study_from_plain(plain),
        MixtureSettings(**on_any_machine(plain["settings"])),
        MixtureFit(mixture=Mixture(**stored | parts), readings=readings, **plain["fit"]),
        tuple(plain["notes"]),
        plain["seconds"],
    )
