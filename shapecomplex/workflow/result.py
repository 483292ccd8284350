"""What a fit returns."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.record import Record
from shapecomplex.io.result_folder import AnyRecord
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.currents.residuals import Outlier
from shapecomplex.settings import finite
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex, Shape
from shapecomplex.stats.findings import Analysis, MixtureAnalysis
from shapecomplex.stats.question import members_of
from shapecomplex.workflow import saving
from shapecomplex.workflow.currents import departures_of, outliers_of
from shapecomplex.workflow.densities import Densities, densities_on
from shapecomplex.workflow.population import Population, Populations

SD = (2.0,)


class Result:
    """A template, and each subject's deformation of it. Made by a fit, or by ``load``.

    What it hands out are copies, so changing them changes nothing here.
    """

    def __init__(self, record: AnyRecord) -> None:
        self._stored = record
        self._analyses: list[Any] = []  # the latest first

    @property
    def _record(self) -> Record:
        if not isinstance(self._stored, Record):
            raise InputError(
                "This result is a mixture, which has no momenta, modes or classifier. Use compare, "
                "or build an atlas of the regions' shapes."
            )
        return self._stored

    @cached_property
    def _populations(self) -> Populations:
        return Populations(self._record)

    @property
    def subjects(self) -> list[str]:
        """The ids, in the table's order."""
        return self._stored.study.subjects

    @property
    def covariates(self) -> dict[str, Covariate]:
        """By column, then by subject."""
        return deepcopy(self._stored.study.covariates)

    @property
    def template(self) -> Complex:
        """By structure, in template space."""
        return self._stored.template

    @property
    def control_points(self) -> dict[str, Array]:
        """(n, 3), by deformation."""
        return deepcopy(self._record.fit.atlas.control_points)

    @property
    def momenta(self) -> dict[str, Array]:
        """(subjects, n, 3), by deformation."""
        return deepcopy(self._record.fit.momenta)

    @property
    def costs(self) -> Array:
        """The cost after each iteration."""
        return self._stored.fit.costs.copy()

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        """The mean surface distance of the fit in mm, by subject, then by structure."""
        return deepcopy(self._stored.fit_errors)

    @property
    def settings(self) -> dict[str, Any]:
        """The values that were used, defaults included."""
        return self._stored.used

    @property
    def notes(self) -> list[str]:
        """What was assumed, and what deserves a look."""
        return list(self._stored.notes)

    def fitted(self, subject: str) -> Complex:
        """The deformed template, in that subject's own space."""
        return dict(self._stored.fit.fitted(self._index(subject)))

    def alignment(self, subject: str) -> Array:
        """The 4×4 from template space to that subject's space."""
        return self._stored.fit.alignments[self._index(subject)].copy()

    def after_white(self, subject: str) -> Complex:
        """A double atlas's template between the two deformations, in template space."""
        fit, index = self._record.fit, self._index(subject)
        self._need_white("after_white")
        return fit.atlas.deformed({n: own[index] for n, own in fit.momenta.items() if n != GLOBAL})

    def end_density(self, shapes: Mapping[str, Shape]) -> Densities:
        """Where the bundles end: by bundle and grey surface, in % of the streamlines per cm².

        ``shapes`` are the template, a mode, a group's mean, or what ``after_white`` gives.
        """
        self._need_white("end_density")
        atlas, own = self._record.fit.atlas, dict(shapes) if isinstance(shapes, Mapping) else {}
        found = densities_on(atlas, own, atlas.white)(own)
        if not found:
            raise InputError(
                "A density needs a bundle and a grey surface, under the atlas's names. Give all "
                "structures, as in result.end_density(result.template)."
            )
        return found

    @property
    def outliers(self) -> dict[str, Outlier]:
        """Of an atlas of currents, by subject: score, deformation, residual and structure."""
        self._need_currents("outliers")
        return outliers_of(self._record)

    def departure(self, subject: str) -> dict[str, Array]:
        """Of an atlas of currents: how much is left unexplained at each of a subject's points.

        1 is as much as a missing or an extra part would leave.
        """
        self._need_currents("departure")
        self._index(subject)
        return departures_of(self._record, subject)

    def mode(
        self,
        index: int,
        sd: float = 2.0,
        *,
        deformation: str = GLOBAL,
        by: str | None = None,
        group: str | float | None = None,
    ) -> Complex:
        """The subjects' mean, moved ``sd`` standard deviations along a principal mode (from 0).

        With ``by`` and ``group``, mean and modes are those of one group. The subject who is
        farthest along a mode is on its positive side.
        """
        population = self._populations.named(deformation)
        if (by is None) != (group is None):
            raise InputError(
                'Give both the column and the group, as in by="group", group="control".'
            )
        if by is not None:
            population = population.among(
                members_of(self.subjects, self._record.study.covariates, by, group)
            )
        count = len(population.modes.variances)
        if not isinstance(index, Integral) or not 0 <= index < count:
            raise InputError(f"There is no mode {index!r}. The {count} modes count from 0.")
        return population.mode(index, finite(sd)).shapes

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, sd: Sequence[float] = SD
    ) -> None:
        """Write the result folder, with the report and the analyses that were run on this result.

        Another run's result is replaced only with ``overwrite``. ``sd`` says at which standard
        deviations, to either side, the meshes of the modes are written.
        """
        saving.save(
            self._populations, self._analyses, Path(folder), overwrite, standard_deviations(sd)
        )

    def _need_white(self, what: str) -> None:
        if not self._record.fit.atlas.white:
            raise InputError(f"{what} needs a double atlas. Fit one with fit_double.")

    def _need_currents(self, what: str) -> None:
        if not self._record.fit.atlas.of_currents:
            raise InputError(f"{what} needs an atlas of currents. Fit one with fit_currents.")

    def _index(self, subject: str) -> int:
        if subject not in self._stored.study:
            raise InputError(
                f"There is no subject {subject!r}. {suggestion(str(subject), self.subjects)}"
            )
        return self.subjects.index(subject)

    def __repr__(self) -> str:
        return f"Result({len(self.subjects)} subjects; {', '.join(self.template)})"


def stored_in(result: object) -> AnyRecord:
    if not isinstance(result, Result):
        raise InputError(
            f"The result is a {type(result).__name__}. Give what a fit returned, or load(folder)."
        )
    return result._stored


def record_of(result: Result) -> Record:
    stored_in(result)
    return result._record


def populations_of(result: Result) -> Populations:
    record_of(result)
    return result._populations


def population_of(result: Result, deformation: str = GLOBAL) -> Population:
    return populations_of(result).named(deformation)


def analyses_of(result: Result) -> list[Any]:
    return list(result._analyses)


def remember(result: Result, analysis: Analysis | MixtureAnalysis) -> None:
    result._analyses = saving.merged([analysis], result._analyses)


def standard_deviations(sd: Any) -> list[float]:
    values = sd if isinstance(sd, Sequence) and not isinstance(sd, str) else [sd]
    return sorted({abs(finite(value)) for value in values} - {0})
