"""The robustness experiments of Durrleman 2014: does the finding depend on the settings?"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from shapecomplex.analyses.compare import ShapeTestSettings
from shapecomplex.analyses.compare.shapes import ShapeStatistics
from shapecomplex.analyses.cross_validate import ValidationSettings
from shapecomplex.analyses.cross_validate.folds import Plan
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Note
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.methods.atlas.atlas import Fit, fit_errors
from shapecomplex.methods.atlas.cost import as_compared, times
from shapecomplex.methods.atlas.fit import fit_atlas
from shapecomplex.methods.atlas.population import Population
from shapecomplex.methods.atlas.prepare import oriented
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.distances import distance_to
from shapecomplex.plugins.interface import Finding, Structure
from shapecomplex.progress import Job
from shapecomplex.report.content import DOTTED, Plot, Section, Table, as_text, figure
from shapecomplex.report.words import number, p_text, percent, title_of
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats import LEVEL, is_significant
from shapecomplex.stats.question import Question
from shapecomplex.stats.statistics import smallest_p

_COUNTS = (8, 24, 105)
_FACTORS = (0.5, 1.5)
_RIDGE_FACTORS = (0.1, 10.0)
_MODES = (2, 4, 8, 16)
_Errors: TypeAlias = dict[str, dict[str, float]]  # by subject and structure
MODES_TRIAL = "modes in the paper's T²"  # the experiment of a sweep that leaves the headline alone
_TRIAL_COLUMNS = (
    "experiment variant control_points fit_error_mm data_term_removed p_value p_overall "
    "hotelling_p lda_balanced_accuracy ml_balanced_accuracy"
)


@dataclass(frozen=True)
class Trial:
    """One row of a sweep. What does not apply is NaN."""

    experiment: str
    variant: str
    control_points: int
    fit_error: float  # mm
    explained: float  # the share of the data term that the deformations remove
    p_value: float
    p_overall: float
    hotelling_p: float
    lda_accuracy: float  # balanced, with the classifier cross-validated on this one atlas
    ml_accuracy: float

    @property
    def title(self) -> str:
        return f"{self.experiment}: {self.variant}" if self.variant else self.experiment


@dataclass(frozen=True, kw_only=True)
class Sweep(Finding):
    trials: tuple[Trial, ...]

    def section(self, measure: Population) -> Section:
        varied = [trial for trial in self.trials if trial.experiment != MODES_TRIAL]
        count = sum(is_significant(trial.p_value) for trial in varied)
        fit_titles = ("control points", "fit error", "misfit removed")
        header = (
            "change",
            *fit_titles,
            "headline p",
            "whole complex p",
            "paper's T² p",
            "LDA",
            "ML",
        )
        rows = [
            (
                trial.title,
                str(trial.control_points),
                f"{number(trial.fit_error, digits=2)} mm",
                percent(trial.explained),
                *map(p_text, (trial.p_value, trial.p_overall, trial.hotelling_p)),
                *map(percent, (trial.lda_accuracy, trial.ml_accuracy)),
            )
            for trial in self.trials
        ]
        sentences = [
            "These p-values are exploratory: report the one as fitted, and not the smallest.",
            "LDA and ML are balanced accuracies of held-out subjects on each row's one atlas, "
            "which has seen their shapes but no labels. For figures to publish, use "
            "cross-validate.",
        ]
        return Section(
            f"Robustness of {title_of(self.asked, measure.title)}",
            f"The headline p-value is at most 0.05 in {count} of {len(varied)} variants of the "
            "analysis.",
            sentences,
            [Table("One change at a time", header, rows)],
            [_plot(self)],
        )

    def tables(self, measure: Population) -> dict[str, Rows]:
        return {"sweep": rows_from(_TRIAL_COLUMNS.split(), map(astuple, self.trials))}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        return {"trials": tables["sweep"]}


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


pin_tags({"Sweep": Sweep, "Trial": Trial, "measured": _Measured, "structure": Structure})


def sweep_atlas(
    base: Population, question: Question, settings: ShapeTestSettings, job: Job
) -> Sweep:
    """Each trial changes one thing. All share the base's alignment, and its other settings."""
    variants, workers = list(_variants(base)), job.workers
    poses = zip(base.model.study.items(), np.linalg.inv(base.fit.alignments), strict=True)
    aligned = {subject: transformed_complex(pose, shapes) for (subject, shapes), pose in poses}
    trials = partial(_Trials, base, question, settings, workers)
    as_fitted = trials([_measured(base, aligned, question)])
    first = as_fitted.row("as fitted", "")
    done, alone = job.journal.get("trials", ()), job.journal.get("alone", ())  # a note if skipped
    outer, inner = workers.split(len(variants), on_threads=False)
    stage, left = f"Building {len(variants)} more atlases", variants[len(done) :]
    job.report(stage, len(done), len(variants))
    for variant, refit in zip(left, outer.each(partial(_refit, aligned, inner), left), strict=True):
        try:
            if isinstance(refit, InputError):
                raise refit
            study, (fit, errors) = _having(aligned, variant.only), refit
            model = replace(
                base.model, study=study, settings=variant.settings, fit=fit, errors=errors
            )
            measured = _measured(Population(model), aligned, question)
            alone += (measured,) * bool(variant.only)
            done += (trials([measured]).row(variant.experiment, variant.name),)
        except ClusterError:
            raise
        except InputError as error:
            text, name = "Skipped {variant}: {cause}", f"{variant.experiment}, {variant.name}"
            done += (Note("skipped-trial", text, variant=name, cause=str(error)),)
        job.journal.keep(trials=done, alone=alone)
        job.report(stage, len(done), len(variants))
    rows = [first, *(row for row in done if isinstance(row, Trial))]
    if len(alone) > 1:
        rows.append(trials(alone).row("structures", "each alone, then joined"))
    for ridge in (factor * settings.ridge for factor in _RIDGE_FACTORS):
        changed = as_fitted.with_ridge(ridge)
        rows.append(replace(first, experiment="ridge", variant=f"{ridge:g}", **changed))
    for modes in (count for count in _MODES if count < len(question.subjects) - 2):
        changed = as_fitted.with_modes(modes)
        rows.append(replace(first, experiment=MODES_TRIAL, variant=str(modes), **changed))
    notes = tuple(note for note in done if isinstance(note, Note))
    return Sweep(asked=base.asked(question), trials=tuple(rows), notes=notes)


def _variants(base: Population) -> Iterator[_Variant]:
    used = base.model.used
    fixed = {name: used[name] for name in ("deformation_width", "metric_width", "noise")}
    same = replace(base.model.settings, align="none", **fixed)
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
    kept = {s: {n: aligned[s][n] for n in aligned[s] if only in (None, n)} for s in aligned}
    return Study({subject: shapes for subject, shapes in kept.items() if shapes})


def _refit(
    aligned: Mapping[str, Complex], workers: Workers, variant: _Variant
) -> tuple[Fit, _Errors] | InputError:
    """A refusal is returned, since raising it would end the other trials too."""
    try:
        study = _having(aligned, variant.only)
        if len(study) < 2:
            raise InputError("Only one subject has it.")
        subjects = list(study.values())
        fit = fit_atlas(subjects, variant.settings, Job(workers))
    except InputError as error:
        return error
    errors = workers.map(lambda i: fit_errors(fit, i, subjects[i]), range(len(study)))
    return fit, dict(zip(study, errors, strict=True))


def _measured(fit: Population, aligned: Mapping[str, Complex], question: Question) -> _Measured:
    """A subject that is not in this fit borrows another's row, and is marked as lacking it."""
    study = fit.model.study
    inside = np.array([subject in study for subject in question.subjects])
    rows = [subject if subject in study else study.subjects[0] for subject in question.subjects]
    structures = fit.movements(rows).items()
    return _Measured(
        {name: replace(part, present=part.present & inside) for name, part in structures},
        sum(map(len, fit.atlas.control_points.values())),
        [error for errors in fit.model.fit_errors.values() for error in errors.values()],
        _data_terms(fit, aligned),
    )


def _data_terms(fit: Population, aligned: Mapping[str, Complex]) -> tuple[float, float]:
    atlas, total = fit.atlas, np.zeros(2)
    for subject, deformed in zip(fit.model.study, fit.deformed, strict=True):
        shapes = {name: shape for name, shape in aligned[subject].items() if name in atlas.terms}
        for name, shape in oriented(shapes, atlas.template, atlas.metrics).items():
            term, start = atlas.terms[name], atlas.template[name]
            target = as_compared(shape, term.width, term.smoothing)
            distance = distance_to(target, start, term.metric, term.width)
            total += [distance(mesh.points)[0] / term.noise**2 for mesh in (start, deformed[name])]
    return total[0], total[1]


class _Trials:
    """Of one atlas, or of several that are joined. A setting of the test needs no new fit."""

    def __init__(
        self,
        base: Population,
        question: Question,
        settings: ShapeTestSettings,
        workers: Workers,
        fits: Sequence[_Measured],
    ) -> None:
        self._base, self._question, self._settings, self._fits = base, question, settings, fits
        self._structures = {name: part for fit in fits for name, part in fit.structures.items()}
        self._tests = ShapeStatistics(question, self._structures, settings, workers)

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
        p_values = {"p_value": self._tests.headline(overall), "p_overall": smallest_p(overall)}
        return p_values | {"lda_accuracy": lda, "ml_accuracy": ml}

    def with_modes(self, modes: int | None) -> dict[str, Any]:
        return {"hotelling_p": self._tests.papers(modes)[1]}

    def _accuracies(self, ridge: float) -> tuple[float, float]:
        common = {n: part.velocities for n, part in self._structures.items() if part.present.all()}
        settings = ValidationSettings(ridge=ridge, seed=self._settings.seed)
        try:
            return Plan(self._base, self._question, settings).accuracies(common)
        except InputError:  # not two groups, too few to hold any out, or nothing that all have
            return np.nan, np.nan


def _plot(sweep: Sweep) -> Plot:
    names = [as_text(trial.title) for trial in sweep.trials]
    traces = []
    kinds = ("headline", "p_value", "circle"), ("paper's T²", "hotelling_p", "diamond-open")
    for name, field, symbol in kinds:
        dots = {"x": [getattr(trial, field) for trial in sweep.trials], "y": names, "name": name}
        traces.append(dots | {"mode": "markers", "marker": {"size": 9, "symbol": symbol}})
    level = {"type": "line", "x0": LEVEL, "x1": LEVEL, "y0": 0, "y1": 1, "yref": "paper"}
    x = {"title": "p (exploratory)", "type": "log", "dtick": 1, "exponentformat": "none"}
    y = {"title": "", "autorange": "reversed"}
    chart = figure(traces, x, y, height=110 + 22 * len(names), shapes=[level | {"line": DOTTED}])
    return Plot("p-values across the sweep", "The dotted line is 0.05.", chart, wide=True)
