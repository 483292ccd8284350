"""Can a subject's group be told from its shape? Nothing about a held-out subject is learnt from."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shapecomplex.compute.devices import on_device
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, listed
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlases import fit_any, register_any
from shapecomplex.progress import Report, duration, map_reporting, silent
from shapecomplex.shapes.types import Array
from shapecomplex.stats.classify import (
    Predictions,
    Trained,
    folds_for,
    is_unbalanced,
    summarise,
    train,
)
from shapecomplex.stats.findings import Classifier, Validation
from shapecomplex.stats.measures import features_of
from shapecomplex.stats.question import Question, asked_by, groups_of, left_out_notes
from shapecomplex.stats.settings import LEAVE_ONE_OUT, ValidationSettings
from shapecomplex.workflow.comparison import checked
from shapecomplex.workflow.features import velocities_by_structure
from shapecomplex.workflow.fixed_atlas import FixedPlan, fixed_plan
from shapecomplex.workflow.population import Population, Populations
from shapecomplex.workflow.progress import ProgressOption, reporting
from shapecomplex.workflow.result import Result, populations_of, remember


class Scores:
    """The rates of LDA, as shares. The second of ``groups`` is the positive one."""

    def __init__(self, validation: Validation) -> None:
        own = deepcopy(validation)
        self.lda: Classifier = own.lda
        self.ml: Classifier | None = own.ml
        self.beside: dict[str, Classifier] = own.beside
        self.p_value: float | None = own.lda.p_value
        self.sensitivity: float = own.lda.sensitivity
        self.specificity: float = own.lda.specificity
        self.balanced_accuracy: float = own.lda.balanced_accuracy
        self.groups: tuple[str, ...] = own.asked.groups
        self.notes: list[str] = list(own.notes)

    def __repr__(self) -> str:
        return f"Scores(sensitivity {self.sensitivity:.0%}, specificity {self.specificity:.0%})"


def cross_validate(
    result: Result,
    by: str,
    *,
    groups: Sequence[Any] | None = None,
    adjust: str | Sequence[str] | None = None,
    blocks: str | None = None,
    deformation: str = GLOBAL,
    progress: ProgressOption = True,
    **settings: Any,
) -> Scores:
    """Classify held-out subjects, with an atlas built anew for each fold. That takes minutes.

    A double atlas is by default left as it is, and its subjects are left out one by one.
    ``groups``, ``adjust`` and ``blocks`` are as in ``compare``. The settings are folds,
    permutations, ridge, seed, threads and scheduler. ``result.save`` then writes the scores too.
    """
    plan = planned(populations_of(result), deformation, (by, groups, adjust, blocks), settings)
    with reporting(progress) as report:
        validation = plan.run(report)
    remember(result, validation)
    return Scores(validation)


def planned(
    populations: Populations, deformation: str, asked: Sequence[Any], given: dict[str, Any]
) -> "Plan | FixedPlan":
    """``asked`` is by, groups, adjust and blocks."""
    population = populations.named(deformation)
    question, settings = checked(populations.record.study, asked, ValidationSettings, given)
    if settings.folds == LEAVE_ONE_OUT or (settings.folds is None and population.atlas.white):
        return fixed_plan(populations, population, question, settings)
    return plan_for(population, question, settings)


@dataclass(frozen=True)
class Fold:
    atlas: Atlas
    classifier: Trained
    scores: Array  # (held-out subjects, 2)


@dataclass(frozen=True)
class Plan:
    population: Population
    question: Question
    settings: ValidationSettings
    scheme: str
    held: list[Array]
    structures: list[str]  # those that everyone has

    @property
    def rebuilds(self) -> bool:
        """Registered subjects had no part in their atlas, so it can stay."""
        return not self.population.record.registered

    @property
    def statement(self) -> str:
        if not self.rebuilds:
            return f"Classifying in {len(self.held)} folds"
        record = self.population.record
        seconds = len(self.held) * record.seconds * len(self.question.subjects) / len(record.study)
        size = np.mean([(~mask).sum() for mask in self.held])
        return (
            f"Building {len(self.held)} atlases of {size:.0f} subjects (about {duration(seconds)})"
        )

    def run(self, report: Report) -> Validation:
        with (
            on_device(self.population.record.settings.device),
            Workers.of(self.settings) as workers,
        ):
            outer, inner = workers.split(len(self.held))
            scores = map_reporting(
                lambda mask: self.fold(mask, inner).scores, self.held, self.statement, outer, report
            )
        return self.summary(scores)

    def fold(self, held: Array, workers: Workers) -> Fold:
        record, subjects = self.population.record, np.array(self.question.subjects)
        if not self.rebuilds:
            features = self._fixed_features
            return Fold(record.fit.atlas, *self._classify(features[~held], features[held], held))
        training, unseen = (
            [{name: record.study[s][name] for name in self.structures} for s in subjects[mask]]
            for mask in (~held, held)
        )
        fit = fit_any(training, record.settings, workers, silent)
        others = register_any(fit.atlas, unseen, record.settings, workers, silent)
        return Fold(fit.atlas, *self._classify(self._features(fit), self._features(others), held))

    def accuracies(self, velocities: Mapping[str, Array]) -> tuple[float, float]:
        """Balanced, of LDA and of maximum likelihood, on one atlas's velocities by structure."""
        features = _features_of(velocities)
        scores = [self._classify(features[~mask], features[mask], mask)[1] for mask in self.held]
        lda, ml = (Predictions(self.question, self._who, own) for own in np.concatenate(scores).T)
        return lda.balanced_accuracy, ml.balanced_accuracy

    @property
    def _who(self) -> Array:
        """The subject of each prediction, fold by fold."""
        return np.concatenate([np.flatnonzero(mask) for mask in self.held])

    @cached_property
    def _fixed_features(self) -> Array:
        population = self.population
        return self._features(population.record.fit)[population.rows(self.question.subjects)]

    def _features(self, fit: Fit) -> Array:
        found = velocities_by_structure(fit, self.population.deformation)
        return _features_of({name: found[name] for name in self.structures if name in found})

    def _classify(self, training: Array, unseen: Array, held: Array) -> tuple[Trained, Array]:
        labels, nuisance = self.question.values.astype(int), self.question.nuisance
        classifier = train(training, labels[~held], nuisance[~held], self.settings.ridge)
        return classifier, classifier.scores(unseen, nuisance[held])

    def summary(self, scores: Sequence[Array]) -> Validation:
        question, seed = self.question, self.settings.seed
        lda, ml = (summarise(question, self._who, own, seed) for own in np.concatenate(scores).T)
        notes = left_out_notes(question)
        if unused := [n for n in self.population.names if n not in self.structures]:
            notes.append(f"The classifiers do not use what some subjects lack: {listed(unused)}.")
        if is_unbalanced(question):
            notes.append(
                "The groups differ in size, and maximum likelihood favours the larger. Use LDA."
            )
        return Validation(
            asked=asked_by(question, self.population.label),
            lda=lda,
            ml=ml,
            group_of=groups_of(question),
            scheme=self.scheme,
            folds=len(self.held),
            rebuilt=self.rebuilds,
            ridge=self.settings.ridge,
            seed=seed,
            notes=tuple(notes),
        )


def _features_of(velocities: Mapping[str, Array]) -> Array:
    """A test without velocities still has its maps, but a classifier would have nothing."""
    if not any(own.size for own in velocities.values()):
        raise InputError(
            f"No control point is nearest to {listed(list(velocities))}. Fit with more of them."
        )
    return features_of(list(velocities.values()))


def plan_for(population: Population, question: Question, settings: ValidationSettings) -> Plan:
    study = population.record.study
    scheme, held = folds_for(question, settings.folds, settings.seed)
    # The lack of a structure shows in the momenta, and would be learnt in place of shape.
    common = [n for n in population.atlas.template if all(n in study[s] for s in question.subjects)]
    if not set(common) & set(population.names) or set(common) <= set(population.atlas.white):
        raise InputError(
            f"No structure {'that this needs ' * bool(common)}is present in every subject, so a "
            "classifier would learn who lacks what. Fit a study of the subjects who share some "
            "structures."
        )
    return Plan(population, question, settings, scheme, held, common)
