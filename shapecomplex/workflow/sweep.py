"""The robustness experiments of Durrleman 2014: does the finding depend on the settings?"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError
from shapecomplex.metrics.distances import distance_to
from shapecomplex.models.atlas.cost import as_compared, times
from shapecomplex.models.atlas.fit import fit_atlas
from shapecomplex.models.atlas.model import Fit, fit_errors, settings_used
from shapecomplex.models.atlas.prepare import oriented
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.progress import Report, silent
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats.compare import asked_by, compare
from shapecomplex.stats.findings import Sweep, Trial
from shapecomplex.stats.measures import Structure
from shapecomplex.stats.question import Question
from shapecomplex.stats.settings import CompareSettings, ValidationSettings
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.validation import flattened, plan_for

_COUNTS = (8, 24, 105)
_FACTORS = (0.5, 1.5)
_RIDGE_FACTORS = (0.1, 10.0)
_MODES = (2, 4, 8, 16)


def sweep(
    base: Population,
    question: Question,
    settings: CompareSettings,
    report: Report,
    scheduler: str | None = None,
) -> Sweep:
    """Each trial changes one thing. All share the base's alignment, and its other settings."""
    record, refits = base.record, list(_refits(base))
    with Workers(settings.threads, scheduler, record.settings.device) as workers:
        trials = _Trials(base, question, settings, workers)
        outer, inner = workers.split(len(refits), on_threads=False)
        used = settings_used(base.atlas, record.settings)
        fixed = {name: used[name] for name in ("deformation_width", "metric_width", "noise")}
        plans = [
            (
                replace(record.settings, **{"align": "none", **fixed, **changes}),
                None if changes else name,
            )
            for _, name, changes in refits
        ]
        fits = outer.each(partial(_refit, trials.aligned, inner), plans)
        rows, alone, notes = [trials.row("as fitted", "", [base])], [], []
        for done, (experiment, variant, changes) in enumerate(refits):
            report(f"Building {len(refits)} more atlases", done, len(refits))
            try:
                population = trials.population(*plans[done], next(fits))
                alone += [population] * (not changes)
                rows.append(trials.row(experiment, variant, [population]))
            except ClusterError:
                raise
            except InputError as error:
                notes.append(f"Skipped {experiment}, {variant}: {error}")
        report(f"Building {len(refits)} more atlases", len(refits), len(refits))
        if len(alone) > 1:
            rows.append(trials.row("structures", "each alone, then joined", alone))
        for ridge in (factor * settings.ridge for factor in _RIDGE_FACTORS):
            rows.append(trials.row("ridge", f"{ridge:g}", [base], ridge=ridge))
        for modes in (count for count in _MODES if count < len(question.subjects) - 2):
            rows.append(trials.row("modes in the paper's T²", str(modes), [base], modes=modes))
    return Sweep(asked_by(question), tuple(rows), tuple(notes))


def _refits(base: Population) -> Iterator[tuple[str, str, dict[str, Any]]]:
    used = settings_used(base.atlas, base.record.settings)
    for count in (*_COUNTS, 2 * used["control_points"]):
        yield "control points", str(count), {"control_points": count}
    for factor in _FACTORS:
        width = factor * used["deformation_width"]
        yield "deformation width", f"× {factor:g}", {"deformation_width": width}
    for factor in _FACTORS if used["metric_width"] else ():
        widths = {name: times(factor, width) for name, width in used["metric_width"].items()}
        yield "metric width", f"× {factor:g}", {"metric_width": widths}
    for name in base.atlas.template if len(base.atlas.template) > 1 else ():
        yield "structures", name, {}


_Refit: TypeAlias = tuple[Fit, dict[str, dict[str, float]]]  # with its errors, by subject


def _having(aligned: Mapping[str, Complex], only: str | None) -> Study:
    shapes = {s: {n: own[n] for n in own if only in (None, n)} for s, own in aligned.items()}
    return Study({subject: own for subject, own in shapes.items() if own})


def _refit(
    aligned: Mapping[str, Complex], workers: Workers, plan: tuple[AtlasSettings, str | None]
) -> _Refit | InputError:
    """A refusal is returned, since raising it would end the other trials too."""
    settings, only = plan
    try:
        study = _having(aligned, only)
        if len(study) < 2:
            raise InputError("Only one subject has it.")
        subjects = list(study.values())
        fit = fit_atlas(subjects, settings, workers, silent)
    except InputError as error:
        return error
    errors = workers.map(lambda i: fit_errors(fit, i, subjects[i]), range(len(study)))
    return fit, dict(zip(study, errors, strict=True))


class _Trials:
    def __init__(
        self, base: Population, question: Question, settings: CompareSettings, workers: Workers
    ) -> None:
        self._base, self._question, self._settings, self._workers = (
            base,
            question,
            settings,
            workers,
        )
        record = base.record
        poses = zip(record.study.items(), np.linalg.inv(record.fit.alignments), strict=True)
        self.aligned = {subject: transformed_complex(pose, own) for (subject, own), pose in poses}

    def population(
        self, settings: AtlasSettings, only: str | None, found: _Refit | InputError
    ) -> Population:
        if isinstance(found, InputError):
            raise found
        record, study = self._base.record, _having(self.aligned, only)
        return Population(
            replace(record, study=study, settings=settings, fit=found[0], fit_errors=found[1])
        )

    def row(
        self, experiment: str, variant: str, fits: Sequence[Population], **changes: Any
    ) -> Trial:
        settings = replace(self._settings, **changes)
        structures = {name: own for fit in fits for name, own in self._structures(fit).items()}
        found = compare(self._question, structures, settings, self._workers, silent)
        errors = [e for fit in fits for own in fit.record.fit_errors.values() for e in own.values()]
        before, after = np.sum([self._data_terms(fit) for fit in fits], axis=0)
        return Trial(
            experiment,
            variant,
            sum(len(points) for fit in fits for points in fit.atlas.control_points.values()),
            float(np.mean(errors)),
            float(1 - after / before) if before else np.nan,
            found.p_value,
            found.p_overall,
            found.hotelling_p,
            *self._accuracies(structures, settings),
        )

    def _structures(self, fit: Population) -> dict[str, Structure]:
        """A subject that is not in this fit borrows another's row, and is marked as lacking it."""
        subjects, anyone = self._question.subjects, fit.record.study.subjects[0]
        inside = np.array([subject in fit.record.study for subject in subjects])
        rows = [
            subject if there else anyone for subject, there in zip(subjects, inside, strict=True)
        ]
        return {
            name: Structure(own.present & inside, own.velocities, own.displacements)
            for name, own in fit.structures(rows).items()
        }

    def _data_terms(self, fit: Population) -> tuple[float, float]:
        """Without the subjects' deformations, and with them."""
        atlas, total = fit.atlas, np.zeros(2)
        metrics = {name: term.metric for name, term in atlas.terms.items()}
        for subject, deformed in zip(fit.record.study, fit.deformed, strict=True):
            shapes = {
                name: shape for name, shape in self.aligned[subject].items() if name in metrics
            }
            for name, shape in oriented(shapes, atlas.template, metrics).items():
                term, start = atlas.terms[name], atlas.template[name]
                target = as_compared(shape, term.width, term.smoothing)
                distance = distance_to(target, start, term.metric, term.width)
                total += [
                    distance(own.points)[0] / term.noise**2 for own in (start, deformed[name])
                ]
        return total[0], total[1]

    def _accuracies(
        self, structures: Mapping[str, Structure], settings: CompareSettings
    ) -> tuple[float, float]:
        question = self._question
        names = [name for name, own in structures.items() if own.present.all()]
        if len(question.groups) != 2 or not names:
            return np.nan, np.nan
        try:
            plan = plan_for(
                self._base, question, ValidationSettings(ridge=settings.ridge, seed=settings.seed)
            )
            features = flattened({name: structures[name].velocities for name in names}, names)
        except InputError:  # too few to hold any out
            return np.nan, np.nan
        found = plan.summary([plan.classify(features[~m], features[m], m)[1] for m in plan.held])
        assert found.ml
        return found.lda.balanced_accuracy, found.ml.balanced_accuracy
