"""Do the groups differ, and where?"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Problems, listed, suggestion
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.settings import finite
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats import compare as testing
from shapecomplex.stats.findings import Density, Difference, Findings, Maps, Volume
from shapecomplex.stats.question import Question, ask, asked_by, label_of
from shapecomplex.stats.settings import AnalysisSettings, CompareSettings
from shapecomplex.workflow import currents
from shapecomplex.workflow.mixture.comparison import MeasureComparison, find_measure
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.progress import ProgressOption, reporting
from shapecomplex.workflow.result import Result, population_of, remember

Kind = TypeVar("Kind", bound=AnalysisSettings)


class Comparison:
    """What ``compare`` found. ``maps`` and ``volumes`` are the second group minus the first."""

    def __init__(self, population: Population, findings: Findings) -> None:
        self._population, self._findings = population, findings
        own = deepcopy(findings)
        self.p_value: float = own.p_value
        self.hotelling_t2: float = own.hotelling_t2
        self.hotelling_p: float = own.hotelling_p
        self.groups: tuple[str, ...] = own.asked.groups
        self.subjects: list[str] = list(own.subjects)
        self.left_out: dict[str, str] = own.left_out
        self.notes: list[str] = list(own.notes)
        self.maps: dict[str, Maps] = own.contrasts[0].maps
        self.volumes: dict[str, Volume] = own.contrasts[0].volumes
        self.densities: dict[str, dict[str, Density]] = own.contrasts[0].densities
        self.differences: dict[str, Difference] = own.contrasts[0].differences
        self.p_fwe_templates: dict[str, float] = own.p_fwe_templates
        self.pairs = {contrast.groups: contrast for contrast in own.contrasts if contrast.groups}

    def mean(self, group: str | float) -> Complex:
        """A group's mean shape at everyone's mean covariates, or that at a value of a number."""
        findings = self._findings
        if not self.groups:
            low, high = findings.mean_values
            return self._population.between(
                findings, 0, 1, (finite(group) - low) / (high - low)
            ).shapes
        name = label_of(group)
        if name not in self.groups:
            raise InputError(f'There is no group "{name}". {suggestion(name, self.groups)}')
        return self._population.between(findings, 0, self.groups.index(name), 1).shapes

    def discriminant(self, sd: float) -> Complex:
        """The shape ``sd`` standard deviations along the axis that best tells the groups apart.

        Zero is midway between the first two groups, and the second lies on the positive side.
        """
        return self._population.discriminant(self._findings, finite(sd), in_sd=True).shapes

    def __repr__(self) -> str:
        what = " against ".join(self.groups[::-1]) or "as a number"
        return f"Comparison({self._findings.asked.by}: {what}, p = {self.p_value:.3g})"


def compare(
    result: Result,
    by: str,
    *,
    groups: Sequence[Any] | None = None,
    adjust: str | Sequence[str] | None = None,
    blocks: str | None = None,
    deformation: str = GLOBAL,
    progress: ProgressOption = False,
    **settings: Any,
) -> Comparison | MeasureComparison:
    """Test by permutation whether shape depends on the covariate ``by``, and map where.

    ``groups`` picks groups, the reference first; a list within it merges some. ``adjust`` names
    covariates to allow for, and ``blocks`` the one that ties repeat scans or pairs. The settings
    are permutations, ridge, modes, seed and threads. ``result.save`` then writes the test too.

    Of a double atlas, "global" tests the shape of the grey matter, and "white" the connectivity.
    A mixture takes ``measure``: "fa" (the default), "md", "ad", "rd" or "orientation".
    """
    if mixture := mixture_of(result):
        if deformation != GLOBAL:
            raise InputError("A mixture has no deformations to test. Give a measure instead.")
        measured = find_measure(mixture, (by, groups, adjust, blocks), settings, progress)
        remember(result, measured)
        return MeasureComparison(measured)
    population = population_of(result, deformation)
    findings = find(population, (by, groups, adjust, blocks), settings, progress)
    remember(result, findings)
    return Comparison(population, findings)


def find(
    population: Population, asked: Sequence[Any], given: dict[str, Any], progress: ProgressOption
) -> Findings:
    question, settings = checked(population.record.study, asked, CompareSettings, given)
    with Workers(settings.threads) as workers, reporting(progress) as report:
        structures = population.structures(question.subjects)
        if not structures:
            raise InputError(
                f"None of these subjects has {listed(population.names)}. Test another deformation."
            )
        if population.atlas.of_currents:
            groups = currents.group_templates(population.record, question.subjects, workers)
            structures = currents.with_features(structures, groups)
        found = testing.compare(question, structures, settings, workers, report)
        if population.atlas.of_currents:
            found = currents.with_differences(population.record, found, groups)
    if not population.label:
        return found
    return replace(
        found,
        asked=asked_by(question, population.label),
        axes=tuple(map(population.by_covariance, found.axes)),
        deformations=len(population.atlas.stages),
    )


def checked(
    study: Study, asked: Sequence[Any], kind: type[Kind], given: dict[str, Any]
) -> tuple[Question, Kind]:
    """``asked`` is by, groups, adjust and blocks."""
    problems = Problems()
    settings = kind.checked(given, None, problems)
    with problems.collect():
        question = ask(study.subjects, study.covariates, *asked)
    problems.raise_any()
    return question, settings
