"""The robustness experiments of Durrleman 2014: does the finding depend on the settings?"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError
from shapecomplex.methods.atlas.atlas import Fit, fit_errors, settings_used
from shapecomplex.methods.atlas.cost import as_compared, times
from shapecomplex.methods.atlas.fit import fit_atlas
from shapecomplex.methods.atlas.prepare import oriented
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.distances import distance_to
from shapecomplex.progress import Report, silent
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats.compare import ShapeTests
from shapecomplex.stats.findings import MODES_TRIAL, Sweep, Trial
from shapecomplex.stats.measures import Structure
from shapecomplex.stats.permutations import smallest_p
from shapecomplex.stats.question import Question, asked_by
from shapecomplex.stats.settings import CompareSettings, ValidationSettings
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.validation import plan_for

_COUNTS = (8, 24, 105)
_FACTORS = (0.5, 1.5)
_RIDGE_FACTORS = (0.1, 10.0)
_MODES = (2, 4, 8, 16)


_Errors: TypeAlias = dict[str, dict[str, float]]  # by subject and structure


class _Variant(NamedTuple):
    """One more atlas to build."""

    experiment: str
    name: str
    settings: AtlasSettings
    only: str | None = None  # the structure that is fitted alone


class _Measured(NamedTuple):
    """What a row needs of one atlas."""

    structures: dict[str, Structure]
    control_points: int
    errors: list[float]
    data_terms: tuple[float, float]  # without the subjects' deformations, and with them


def sweep(
    base: Population,
    question: Question,
    settings: CompareSettings,
    report: Report,
    scheduler: str | None = None,
) -> Sweep:
    """Each trial changes one thing. All share the base's alignment, and its other settings."""
    record, variants = base.record, list(_variants(base))
    poses = zip(record.study.items(), np.linalg.inv(record.fit.alignments), strict=True)
    aligned = {subject: transformed_complex(pose, own) for (subject, own), pose in poses}
    stage = f"Building {len(variants)} more atlases"
    with Workers(settings.threads, scheduler, record.settings.device) as workers:
        trials = partial(_Trials, base, question, settings, workers)
        outer, inner = workers.split(len(variants), on_threads=False)
        fits = outer.each(partial(_refit, aligned, inner), variants)
        as_fitted = trials([_measured(base, aligned, question)])
        rows, alone, notes = [as_fitted.row("as fitted", "")], [], []
        for done, variant in enumerate(variants):
            report(stage, done, len(variants))
            try:
                own = _measured(_population(base, aligned, variant, next(fits)), aligned, question)
                if variant.only:
                    alone.append(own)
                rows.append(trials([own]).row(variant.experiment, variant.name))
            except ClusterError:
                raise
            except InputError as error:
                notes.append(f"Skipped {variant.experiment}, {variant.name}: {error}")
        report(stage, len(variants), len(variants))
        if len(alone) > 1:
            rows.append(trials(alone).row("structures", "each alone, then joined"))
        for ridge in (factor * settings.ridge for factor in _RIDGE_FACTORS):
            changed = as_fitted.with_ridge(ridge)
            rows.append(replace(rows[0], experiment="ridge", variant=f"{ridge:g}", **changed))
        for modes in (count for count in _MODES if count < len(question.subjects) - 2):
            changed = as_fitted.with_modes(modes)
            rows.append(replace(rows[0], experiment=MODES_TRIAL, variant=str(modes), **changed))
    return Sweep(asked_by(question), tuple(rows), tuple(notes))


def _variants(base: Population) -> Iterator[_Variant]:
    used = settings_used(base.atlas, base.record.settings)
    fixed = {name: used[name] for name in ("deformation_width", "metric_width", "noise")}
    same = replace(base.record.settings, align="none", **fixed)
    for count in sorted({*_COUNTS, 2 * used["control_points"]}):
        yield _Variant("control points", str(count), replace(same, control_points=count))
    for factor in _FACTORS:
        width = factor * used["deformation_width"]
        yield _Variant("deformation width", f"× {factor:g}", replace(same, deformation_width=width))
    for factor in _FACTORS if used["metric_width"] else ():
        widths = {name: times(factor, width) for name, width in used["metric_width"].items()}
        yield _Variant("metric width", f"× {factor:g}", replace(same, metric_width=widths))
    for name in base.atlas.template if len(base.atlas.template) > 1 else ():
        yield _Variant("structures", name, same, name)


def _having(aligned: Mapping[str, Complex], only: str | None) -> Study:
    shapes = {s: {n: own[n] for n in own if only in (None, n)} for s, own in aligned.items()}
    return Study({subject: own for subject, own in shapes.items() if own})


def _refit(
    aligned: Mapping[str, Complex], workers: Workers, variant: _Variant
) -> tuple[Fit, _Errors] | InputError:
    """A refusal is returned, since raising it would end the other trials too."""
    try:
        study = _having(aligned, variant.only)
        if len(study) < 2:
            raise InputError("Only one subject has it.")
        subjects = list(study.values())
        fit = fit_atlas(subjects, variant.settings, workers, silent)
    except InputError as error:
        return error
    errors = workers.map(lambda i: fit_errors(fit, i, subjects[i]), range(len(study)))
    return fit, dict(zip(study, errors, strict=True))


def _population(
    base: Population,
    aligned: Mapping[str, Complex],
    variant: _Variant,
    refit: tuple[Fit, _Errors] | InputError,
) -> Population:
    if isinstance(refit, InputError):
        raise refit
    study, (fit, errors) = _having(aligned, variant.only), refit
    return Population(
        replace(base.record, study=study, settings=variant.settings, fit=fit, fit_errors=errors)
    )


def _measured(fit: Population, aligned: Mapping[str, Complex], question: Question) -> _Measured:
    """A subject that is not in this fit borrows another's row, and is marked as lacking it."""
    study = fit.record.study
    inside = np.array([subject in study for subject in question.subjects])
    rows = [subject if subject in study else study.subjects[0] for subject in question.subjects]
    return _Measured(
        {n: replace(own, present=own.present & inside) for n, own in fit.movements(rows).items()},
        sum(map(len, fit.atlas.control_points.values())),
        [error for own in fit.record.fit_errors.values() for error in own.values()],
        _data_terms(fit, aligned),
    )


def _data_terms(fit: Population, aligned: Mapping[str, Complex]) -> tuple[float, float]:
    atlas, total = fit.atlas, np.zeros(2)
    for subject, deformed in zip(fit.record.study, fit.deformed, strict=True):
        shapes = {name: shape for name, shape in aligned[subject].items() if name in atlas.terms}
        for name, shape in oriented(shapes, atlas.template, atlas.metrics).items():
            term, start = atlas.terms[name], atlas.template[name]
            target = as_compared(shape, term.width, term.smoothing)
            distance = distance_to(target, start, term.metric, term.width)
            total += [distance(own.points)[0] / term.noise**2 for own in (start, deformed[name])]
    return total[0], total[1]


class _Trials:
    """Of one atlas, or of several that are joined. A setting of the test needs no new fit."""

    def __init__(
        self,
        base: Population,
        question: Question,
        settings: CompareSettings,
        workers: Workers,
        fits: Sequence[_Measured],
    ) -> None:
        self._base, self._question, self._settings, self._fits = base, question, settings, fits
        self._structures = {name: own for fit in fits for name, own in fit.structures.items()}
        self._tests = ShapeTests(question, self._structures, settings, workers)

    def row(self, experiment: str, variant: str) -> Trial:
        before, after = np.sum([fit.data_terms for fit in self._fits], axis=0)
        return Trial(
            experiment,
            variant,
            control_points=sum(fit.control_points for fit in self._fits),
            fit_error=float(np.mean([error for fit in self._fits for error in fit.errors])),
            explained=float(1 - after / before) if before else np.nan,
            **self.with_ridge(self._settings.ridge),
            **self.with_modes(self._settings.modes),
        )

    def with_ridge(self, ridge: float) -> dict[str, Any]:
        """The fields of a row that depend on it."""
        overall, (lda, ml) = self._tests.overall(ridge), self._accuracies(ridge)
        return {
            "p_value": self._tests.headline(overall),
            "p_overall": smallest_p(overall),
            "lda_accuracy": lda,
            "ml_accuracy": ml,
        }

    def with_modes(self, modes: int | None) -> dict[str, Any]:
        return {"hotelling_p": smallest_p(self._tests.papers(modes))}

    def _accuracies(self, ridge: float) -> tuple[float, float]:
        common = {n: own.velocities for n, own in self._structures.items() if own.present.all()}
        settings = ValidationSettings(ridge=ridge, seed=self._settings.seed)
        try:
            return plan_for(self._base, self._question, settings).accuracies(common)
        except InputError:  # not two groups, too few to hold any out, or nothing that all have
            return np.nan, np.nan
