"""Classifies held-out subjects: with an atlas for each fold, or as Gori does on one fixed atlas."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.analyses.cross_validate import ValidationSettings
from shapecomplex.analyses.cross_validate.finding import Validation
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, listed
from shapecomplex.plugins.interface import Momenta
from shapecomplex.progress import Job
from shapecomplex.report.words import duration
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import LEAVE_ONE_OUT, LEAVE_TWO_OUT, classify
from shapecomplex.stats.classify import Predictions, Trained, folds_for
from shapecomplex.stats.question import Question, ask, groups_of, left_out_notes

_FEWEST_COMMON = 8  # subjects, for a start that folds share


def cross_validate(
    measure: Momenta, question: Question, settings: ValidationSettings, job: Job
) -> Validation:
    if (settings.folds or measure.usual_folds) == LEAVE_ONE_OUT:
        question = _with_every_structure(measure, question)
        return _left_out_one_by_one(measure, question, settings, job)
    plan = Plan(measure, question, settings)
    job.announce(plan.statement)
    outer, inner = job.workers.split(len(plan.held))
    folds = list(zip(plan.held, plan.starts(job), strict=True))

    def scores_of(fold: tuple[Array, Any]) -> Array:
        return plan.fold(fold[0], inner, fold[1]).scores

    scores = job.map(scores_of, folds, plan.statement, "folds", outer)
    return plan.summary(scores)


class Fold(NamedTuple):
    atlas: Any  # none if it stays fixed
    classifier: Trained
    scores: Array  # (held-out subjects, 2)


class Plan:
    """The folds of a cross-validation. ``held`` has each one's mask of held-out subjects."""

    def __init__(self, measure: Momenta, question: Question, settings: ValidationSettings) -> None:
        self.measure, self.question, self.settings = measure, question, settings
        model = measure.model
        self.scheme, self.held = folds_for(question, settings.folds, settings.seed)
        self.rebuilds = not model.registered  # registered subjects had no part in their atlas
        # The lack of a structure shows in the momenta, and would be learnt in place of shape.
        subjects = [model.study[subject] for subject in question.subjects]
        self.structures = [name for name in model.template if all(name in s for s in subjects)]
        if not measure.suffice(self.structures):
            raise InputError(
                f"No structure {'that this needs ' * bool(self.structures)}is present in every "
                "subject, so a classifier would learn who lacks what. Fit a study of the subjects "
                "who share some structures."
            )

    @property
    def statement(self) -> str:
        if not self.rebuilds:
            return f"Classifying in {len(self.held)} folds"
        model = self.measure.model
        seconds = len(self.held) * model.seconds * len(self.question.subjects) / len(model.study)
        size = np.mean([(~mask).sum() for mask in self.held])
        return (
            f"Building {len(self.held)} atlases of {size:.0f} subjects (about {duration(seconds)})"
        )

    def starts(self, job: Job) -> list[Any]:
        """For each fold, the start that it shares with its neighbours, or None."""
        if not (self.rebuilds and self.scheme == LEAVE_TWO_OUT):
            return [None] * len(self.held)
        keys, sharing = classify.neighbourhoods(self.question, self.held), defaultdict(list)
        for key, mask in zip(keys, self.held, strict=True):
            sharing[key].append(mask)
        kept_out = {key: np.any(masks, axis=0) for key, masks in sharing.items() if masks[1:]}
        kept_out = {key: mask for key, mask in kept_out.items() if (~mask).sum() >= _FEWEST_COMMON}
        if not kept_out:
            return [None] * len(self.held)
        outer, inner = job.workers.split(len(kept_out))

        def start_without(mask: Array) -> Any:
            return self.measure.start_for(self._shapes(~mask), self._shapes(mask), inner)

        found = job.map(start_without, list(kept_out.values()), "Starting the atlases", None, outer)
        return list(map(dict(zip(kept_out, found, strict=True)).get, keys))

    def _shapes(self, mask: Array) -> dict[str, Complex]:
        study, subjects = self.measure.model.study, np.array(self.question.subjects)[mask].tolist()
        return {s: {name: study[s][name] for name in self.structures} for s in subjects}

    def fold(self, held: Array, workers: Workers, start: Any = None) -> Fold:
        if not self.rebuilds:
            features = self._fixed_features
            return Fold(None, *self._classify(features[~held], features[held], held))
        refit = partial(self.measure.refitted_from, start) if start else self.measure.refitted
        atlas, learnt, others = refit(self._shapes(~held), self._shapes(held), workers)
        return Fold(atlas, *self._classify(self._features(learnt), self._features(others), held))

    def accuracies(self, velocities: Mapping[str, Array]) -> tuple[float, float]:
        """The balanced accuracies of LDA and maximum likelihood, on one atlas's velocities."""
        features = _features_of(velocities)
        scores = [self._classify(features[~mask], features[mask], mask)[1] for mask in self.held]
        lda, ml = (Predictions(self.question, self._who, rule) for rule in np.concatenate(scores).T)
        return lda.balanced_accuracy, ml.balanced_accuracy

    @property
    def _who(self) -> Array:
        """The subject of each prediction, fold by fold."""
        return np.concatenate([np.flatnonzero(mask) for mask in self.held])

    @cached_property
    def _fixed_features(self) -> Array:
        return self._features(self.measure.velocities())[self.measure.rows(self.question.subjects)]

    def _features(self, found: Mapping[str, Array]) -> Array:
        return _features_of({name: found[name] for name in self.structures if name in found})

    def _classify(self, training: Array, unseen: Array, held: Array) -> tuple[Trained, Array]:
        labels, nuisance = self.question.values.astype(int), self.question.nuisance
        how = self.settings.ridge, self.settings.likelihood == "balanced"
        classifier = classify.train(training, labels[~held], nuisance[~held], *how)
        return classifier, classifier.scores(unseen, nuisance[held])

    def summary(self, scores: Sequence[Array]) -> Validation:
        question, seed = self.question, self.settings.seed
        lda, ml = (
            classify.summarise(question, self._who, rule) for rule in np.concatenate(scores).T
        )
        notes = left_out_notes(question)
        if unused := [n for n in self.measure.names if n not in self.structures]:
            text = "The classifiers do not use what some subjects lack: {structures}."
            notes.append(Note("unused-structures", text, structures=unused))
        if classify.is_unbalanced(question) and self.settings.likelihood == "durrleman":
            text = "The groups differ in size, and Durrleman's rule favours the larger. Use LDA."
            notes.append(Note("unequal-groups", text))
        return Validation(
            asked=self.measure.asked(question),
            lda=lda,
            ml=ml,
            group_of=groups_of(question),
            scheme=self.scheme,
            folds=len(self.held),
            rebuilt=self.rebuilds,
            ridge=self.settings.ridge,
            seed=seed,
            notes=tuple(notes),
            likelihood=self.settings.likelihood,
            calibrated=True,
        )


def _features_of(velocities: Mapping[str, Array]) -> Array:
    """A test without velocities still has its maps, but a classifier would have nothing."""
    if not any(array.size for array in velocities.values()):
        raise InputError(
            f"No control point is nearest to {listed(list(velocities))}. Fit with more of them."
        )
    return classify.features_of(list(velocities.values()))


def _with_every_structure(measure: Momenta, question: Question) -> Question:
    """The lack of a structure shows in the momenta, so those who lack any are left out."""
    study, names = measure.model.study, measure.model.template
    lacking = {
        subject: f"lacks {', '.join(missing)}"
        for subject in question.subjects
        if (missing := [name for name in names if name not in study[subject]])
    }
    if len(lacking) == len(question.subjects):
        raise InputError(
            "No subject has every structure, so a classifier would learn who lacks what. Fit a "
            "study of the structures that most subjects have."
        )
    if lacking and question.groups:
        kept = [subject for subject in question.subjects if subject not in lacking]
        asked = (question.by, question.groups, question.adjust, question.blocks or False)
        fewer = ask(kept, study.covariates, *asked)
        as_asked = {n: getattr(question, n) for n in ("exclude", "only", "guessed_blocks")}
        question = replace(fewer, left_out=question.left_out | lacking, **as_asked)
    return question


def _left_out_one_by_one(
    measure: Momenta, question: Question, settings: ValidationSettings, job: Job
) -> Validation:
    folds = len(folds_for(question, LEAVE_ONE_OUT, settings.seed)[1])
    job.announce(stage := f"Classifying in {folds} folds")
    products = measure.inner_products(question.subjects, job)
    job.report(stage, 0, 1)
    found = {
        name: classify.leave_one_out(question, inner, settings.permutations, settings.seed)
        for name, inner in products.items()
    }
    job.report(stage, 1, 1)
    notes = left_out_notes(question)
    if classify.is_unbalanced(question):
        text = (
            "The groups differ in size, and this classifier favours the larger. Its p-value "
            "allows for that, but its sensitivity and specificity do not."
        )
        notes.append(Note("unequal-groups", text))
    return Validation(
        asked=measure.asked(question),
        lda=found.pop("lda"),
        ml=None,
        group_of=groups_of(question),
        scheme=LEAVE_ONE_OUT,
        folds=folds,
        rebuilt=False,
        ridge=0.0,
        seed=settings.seed,
        notes=(*notes, *measure.classifier_wording()[2]),
        permutations=settings.permutations,
        beside=found,
        calibrated=True,
        deformations=len(measure.model.measures),
    )
