"""Checks a question, and puts it to a result's measures. In a folder it keeps checkpoints."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Problems
from shapecomplex.io.atomic import reading
from shapecomplex.io.store.checkpoint import Checkpoint, CheckpointWriter, NotKept, read_checkpoint
from shapecomplex.pipeline.fitting import refuse_others
from shapecomplex.pipeline.result import Result, model_of, remember
from shapecomplex.pipeline.saving import read_findings, task_checkpoint
from shapecomplex.plugins.interface import Finding, Measure, Model
from shapecomplex.plugins.registry import MOMENTA, Analysis, Method, loaded, methods
from shapecomplex.progress import UNKEPT, Job, Journal
from shapecomplex.report.words import capital, joined
from shapecomplex.settings import Settings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.question import Question, ask

_ASKED = ("by", "groups", "adjust", "blocks", "subjects", "values", "nuisance", "block")


@dataclass(frozen=True)
class Request:
    """A question and its settings, as the user gave them."""

    by: Any
    groups: Any = None
    adjust: Any = None
    blocks: Any = None
    deformation: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    every: bool = False  # each usual measure in turn, unless one is named


class Analysed(NamedTuple):
    findings: list[Finding]
    failures: dict[str, tuple[str, ...]]  # by measure: what kept it from being analysed
    stored: bool  # the folder held all of these findings already


def checked_request(
    analysis: Analysis, method: Method, study: Study, request: Request, problems: Problems
) -> tuple[Question | None, Any]:
    """The question and the settings, as far as they can be checked without a fit."""
    if not analysis.takes(method):
        takers = [other.title for other in methods().values() if analysis.takes(other)]
        raise InputError(
            *problems.found,
            f"This result is {method.title}, and {analysis.name} takes only {joined(takers)}. Use "
            "another analysis, or fit one of those.",
        )
    kind, given, question = analysis.functions[method.measures][0], dict(request.settings), None
    refuse_others(given, kind, f"the test of {method.title}", problems)
    settings = kind.checked(given, None, problems)
    settings.check_against(study.subjects, problems)
    if name := getattr(settings, "measure", None):
        loaded(method.model).check_measure(study, name, problems)
    if request.deformation is not None and method.measures != MOMENTA:
        problems.add(
            f"{capital(method.title)} has no deformations to test. Give --measure instead."
        )
    if request.by is not None or not analysis.varies_the_fit:
        with problems.collect():
            asked = request.by, request.groups, request.adjust, request.blocks
            question = ask(study.subjects, study.covariates, *asked)
    elif method.measures == MOMENTA:
        problems.add(f"The {analysis.name} of {method.title} needs a question. Add --by COLUMN.")
    return question, settings


def check_ahead(
    analysis: Analysis, method: Method, study: Study, request: Request, problems: Problems
) -> None:
    """Adds what would stop the analysis, before a fit that is run only for its sake."""
    if question := checked_request(analysis, method, study, request, problems)[0]:
        with problems.collect():
            design_for(question)


def analyse(
    result: Result,
    analysis: Analysis,
    request: Request,
    job: Job,
    problems: Problems,
    folder: Path | None = None,
    resume: bool = False,
) -> Analysed:
    """Runs the analysis, and adds the findings to the result. Raises all problems, old and new.

    Work goes on from its checkpoint in ``folder``. With ``resume``, a finding that the folder has
    for this very question and these settings is not worked out again.
    """
    model = model_of(result)
    question, settings = checked_request(analysis, model.method, model.study, request, problems)
    problems.raise_any()
    function = loaded(analysis.functions[model.method.measures][1])
    known: dict[str, Finding] = {}
    if resume and folder:
        with reading(folder):
            known = {finding.task: finding for finding in read_findings(model, folder)}
    findings, failures = [], {}
    # What takes a scheduler fits again, and does that on the device of the first fit.
    device = model.settings.device if hasattr(settings, "scheduler") else None
    measures = _measures(model, request, settings)
    with Workers(settings.threads, getattr(settings, "scheduler", None), device) as workers:
        for measure in measures:
            task = _digest(analysis, measure, question, settings)
            try:
                if (finding := known.get(task)) is None:
                    with _journal(folder, model, analysis, task) as journal:
                        step = replace(job, workers=workers, journal=journal)
                        finding = function(measure, question, settings, step)
                    doubts = model.doubts((question or model.study).subjects)
                    finding = replace(finding, notes=(*finding.notes, *doubts))
            except (NotKept, ClusterError):
                raise
            except InputError as error:  # a bundle that few subjects have must not cost the rest
                failures[measure.name] = error.problems
            else:
                findings.append(replace(finding, analysis=analysis.name, task=task))
    if not findings:
        if len(set(failures.values())) == 1:
            raise InputError(*failures.popitem()[1])
        raise InputError(*named_failures(model, failures))
    remember(result, findings)
    return Analysed(findings, failures, all(finding.task in known for finding in findings))


def named_failures(model: Model, failures: Mapping[str, tuple[str, ...]]) -> list[str]:
    what = "deformation" if model.method.measures == MOMENTA else "measure"
    return [f'The {what} "{name}": {cause}' for name, own in failures.items() for cause in own]


def _measures(model: Model, request: Request, settings: Settings) -> list[Measure]:
    name, every = request.deformation or getattr(settings, "measure", None), model.measures.values()
    if request.every and name is None:
        return [measure for measure in every if measure.is_usual]
    family = [m for m in every if request.every and m.name.partition(":")[0] == name]
    return family or [model.measure_named(name)]


def _digest(
    analysis: Analysis, measure: Measure, question: Question | None, settings: Settings
) -> str:
    """A short hash of all that a finding depends on. It names checkpoints, so it must last.

    Defaults are left out, or a release that adds a setting would not find them.
    """
    usual, unfelt = vars(type(settings)()), ("threads", "scheduler", "measure")
    used = {n: v for n, v in vars(settings).items() if n not in unfelt and v != usual[n]}
    asked = question and [getattr(question, name) for name in _ASKED]
    parts = [analysis.name, measure.model.run, measure.name, used, asked]
    text = json.dumps(parts, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@contextmanager
def _journal(folder: Path | None, model: Model, analysis: Analysis, task: str) -> Iterator[Journal]:
    if folder is None:
        yield UNKEPT
        return
    path = folder / task_checkpoint(analysis.name, task)
    kept = read_checkpoint(path, "Delete it, and run this again.")
    with CheckpointWriter(path, kept or Checkpoint(model.run, analysis.name)).keeping() as journal:
        yield journal
