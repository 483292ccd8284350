"""Gori's classification: on the momenta of one fixed atlas, beside those of single deformations."""

from dataclasses import dataclass, replace

import numpy as np

from shapecomplex.compute.devices import on_device
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Fit
from shapecomplex.methods.atlas.bayes import gram, products_under
from shapecomplex.progress import Report
from shapecomplex.stats.classify import folds_for, is_unbalanced, leave_one_out
from shapecomplex.stats.findings import Classifier, Validation
from shapecomplex.stats.question import Question, ask, asked_by, groups_of, left_out_notes
from shapecomplex.stats.settings import LEAVE_ONE_OUT, ValidationSettings
from shapecomplex.workflow.population import Population, Populations


@dataclass(frozen=True)
class FixedPlan:
    populations: Populations
    population: Population
    question: Question
    settings: ValidationSettings
    folds: int

    @property
    def statement(self) -> str:
        more = ", beside single deformations" * bool(self.population.atlas.white)
        return f"Classifying in {self.folds} folds{more}"

    def run(self, report: Report) -> Validation:
        population, question = self.population, self.question
        with (
            on_device(self.population.record.settings.device),
            Workers.of(self.settings) as workers,
        ):
            singles = self.populations.single_deformations(workers, report)
            report(self.statement, 0, 1)
            lda = self._classified(population.record.fit, population.deformation)
            beside = {name: self._classified(fit, GLOBAL) for name, fit in singles.items()}
            report(self.statement, 1, 1)
        return Validation(
            asked=asked_by(question, population.label),
            lda=lda,
            ml=None,
            group_of=groups_of(question),
            scheme=LEAVE_ONE_OUT,
            folds=self.folds,
            rebuilt=False,
            ridge=0.0,
            seed=self.settings.seed,
            notes=tuple(self._notes()),
            permutations=self.settings.permutations,
            beside=beside,
            deformations=len(self.populations),
        )

    def _notes(self) -> list[str]:
        notes = left_out_notes(self.question)
        if is_unbalanced(self.question):
            notes.append(
                "The groups differ in size, and this classifier favours the larger. Its p-value "
                "allows for that, but its sensitivity and specificity do not."
            )
        if ":" in self.population.deformation and len(self.population.atlas.white) > 1:
            notes.append("The single deformations beside it move all bundles, and not this alone.")
        return notes

    def _classified(self, fit: Fit, deformation: str) -> Classifier:
        """Γ is the atlas's if others gave it, and else that of each fold's training subjects."""
        atlas, settings = fit.atlas, self.settings
        momenta = fit.momenta[deformation][self.population.rows(self.question.subjects)]
        if self.population.record.registered and atlas.learnt:
            fixed = gram(momenta, atlas.covariances()[deformation].solve(momenta))
            return leave_one_out(
                self.question, lambda _: fixed, settings.permutations, settings.seed
            )
        plain = gram(momenta, atlas.kernel(deformation) @ momenta)
        prior = atlas.prior(deformation)
        return leave_one_out(
            self.question,
            lambda training: products_under(prior, plain, training),
            settings.permutations,
            settings.seed,
        )


def fixed_plan(
    populations: Populations,
    population: Population,
    question: Question,
    settings: ValidationSettings,
) -> FixedPlan:
    """The lack of a structure shows in the momenta, so those who lack any are left out."""
    study, names = population.record.study, population.atlas.template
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
        asked = (question.by, question.groups, question.adjust, question.blocks)
        question = replace(
            ask(kept, study.covariates, *asked), left_out=question.left_out | lacking
        )
    folds_for(question, LEAVE_ONE_OUT, settings.seed)
    return FixedPlan(populations, population, question, settings, len(np.unique(question.block)))
