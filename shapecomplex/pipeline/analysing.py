"""Checks a question, and puts it to a result's measures. In a folder it keeps checkpoints."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Note, Problems
from shapecomplex.io.atomic import reading
from shapecomplex.io.store.checkpoint import Checkpoint, CheckpointWriter, NotKept, read_checkpoint
from shapecomplex.pipeline.amending import LATER
from shapecomplex.pipeline.fitting import refuse_others
from shapecomplex.pipeline.result import Result, model_of, remember
from shapecomplex.pipeline.saving import read_findings, task_checkpoint
from shapecomplex.plugins.added import SHAPE, measure_of
from shapecomplex.plugins.interface import Finding, Measure, Model, Momenta
from shapecomplex.plugins.registry import MOMENTA, VALUES, Analysis, Method, loaded, methods
from shapecomplex.progress import UNKEPT, Job, Journal
from shapecomplex.report.words import capital, joined
from shapecomplex.settings import Settings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.cautions import check_handedness
from shapecomplex.stats.design import design_for
from shapecomplex.stats.question import Question, ask

_ASKED = ("by", "groups", "adjust", "blocks", "subjects", "values", "nuisance", "block")


@dataclass(frozen=True)
class Request:
    """A question and its settings, as the user gave them."""

    by: Any  # one term, or a list of them
    groups: Any = None
    adjust: Any = None
    blocks: Any = None
    deformation: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # with any "exclude" and "only"
    every: bool = False  # each usual measure in turn, unless one is named


class Analysed(NamedTuple):
    findings: list[Finding]
    failures: dict[str, tuple[str, ...]]  # by measure: what kept it from being analysed
    stored: bool  # the folder held all of these findings already


def checked_request(
    analysis: Analysis,
    method: Method,
    study: Study,
    request: Request,
    problems: Problems,
    model: Model | None = None,
) -> tuple[list[Question | None], dict[str, Any]]:
    """The questions, and the settings by kind of measure. ``model`` is the fit, once it is done."""
    if not analysis.takes(method):
        takers = [other.title for other in methods().values() if analysis.takes(other)]
        raise InputError(
            *problems.found,
            f"This result is {method.title}, and {analysis.name} takes only {joined(takers)}. Use "
            "another analysis, or fit one of those.",
        )
    given = dict(request.settings)
    subset = given.pop("exclude", None), given.pop("only", None)
    kinds = _kinds(analysis, method, given)
    classes = {kind: analysis.functions[kind][0] for kind in kinds}
    known = {name for each in classes.values() for name in each.descriptions()}
    unknown = {name: value for name, value in given.items() if name not in known}
    what = f"the test of {method.title}" if kinds == [method.measures] else "the test of a measure"
    refuse_others(unknown, classes[kinds[0]], what, problems)
    settings = {}
    for kind, each in classes.items():
        own = {name: value for name, value in given.items() if name in each.descriptions()}
        settings[kind] = each.checked(own | unknown, None, problems)
        settings[kind].check_against(study.subjects, problems)
    for name in _names_in(getattr(settings.get(VALUES), "measure", None)):
        if not (model and name in model.added):
            loaded(method.model).check_measure(study, name, problems)
    if request.deformation is not None and method.measures != MOMENTA:
        problems.add(
            f"{capital(method.title)} has no deformations to test. Give --measure instead."
        )
    questions: list[Question | None] = []
    if request.by is not None or not analysis.varies_the_fit:
        several = isinstance(request.by, list | tuple) and request.by
        for by in several or [request.by]:
            with problems.collect():
                asked = by, request.groups, request.adjust, request.blocks, *subset
                questions.append(
                    model.ask(*asked) if model else ask(study.subjects, study.covariates, *asked)
                )
    elif method.measures == MOMENTA:
        problems.add(f"The {analysis.name} of {method.title} needs a question. Add --by COLUMN.")
    return questions or [None], settings


def _names_in(measure: Any) -> list[str]:
    words = measure if isinstance(measure, list | tuple) else [measure] * (measure is not None)
    names = (name.strip().lower() for word in words for name in re.split("[+,]", str(word)))
    return list(dict.fromkeys(names))


def _kinds(analysis: Analysis, method: Method, given: dict[str, Any]) -> list[str]:
    """The kinds of measure that are asked for. Shape is the deformations, where there are any."""
    takes_values = VALUES in analysis.functions and not analysis.varies_the_fit
    names = _names_in(given.get("measure"))
    if method.measures != MOMENTA or not (takes_values and names):
        return [method.measures]
    if names == [SHAPE]:
        del given["measure"]
    return [MOMENTA] * (SHAPE in names) + [VALUES] * (names != [SHAPE])


def check_ahead(
    analysis: Analysis, method: Method, study: Study, request: Request, problems: Problems
) -> None:
    """Adds what would stop the analysis, before a fit that is run only for its sake."""
    for question in filter(None, checked_request(analysis, method, study, request, problems)[0]):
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
    questions, settings = checked_request(
        analysis, model.method, model.study, request, problems, model
    )
    for asked in filter(None, questions):
        with problems.collect():
            check_handedness(asked, model.notes)
    problems.raise_any()
    known: dict[str, Finding] = {}
    if resume and folder:
        with reading(folder):
            known = {finding.task: finding for finding in read_findings(model, folder)}
    findings, titles, failures, first = [], [], {}, next(iter(settings.values()))
    # What takes a scheduler fits again, and does that on the device of the first fit.
    device = model.settings.device if hasattr(first, "scheduler") else None
    measures = [(kind, m) for kind in settings for m in _measures(model, request, kind, settings)]
    with Workers(first.threads, getattr(first, "scheduler", None), device, job.report) as workers:
        for question, (kind, measure) in product(questions, measures):
            task = _digest(analysis, measure, question, settings[kind])
            try:
                if (finding := known.get(task)) is None:
                    with _journal(folder, model, analysis, task) as journal:
                        function = loaded(analysis.functions[kind][1])
                        step = replace(job, workers=workers, journal=journal)
                        finding = function(measure, question, settings[kind], step)
                    finding = replace(
                        finding, notes=(*finding.notes, *_inherited(model, finding, question))
                    )
            except (NotKept, ClusterError):
                raise
            except InputError as error:  # a bundle that few subjects have must not cost the rest
                if len(questions) > 1:
                    raise
                failures[measure.name] = error.problems
            else:
                findings.append(replace(finding, analysis=analysis.name, task=task))
                titles.append(measure.title)
    if not findings:
        if len(set(failures.values())) == 1:
            raise InputError(*failures.popitem()[1])
        raise InputError(*named_failures(model, failures))
    remember(result, findings := findings[0].together(findings, titles))
    return Analysed(findings, failures, all(finding.task in known for finding in findings))


def _inherited(model: Model, finding: Finding, question: Question | None) -> list[Note]:
    """The fit's doubts, and that a column of the question came later."""
    later = (note for note in model.notes if note.code == LATER)
    later = (note for note in later if set(note.values["columns"]) & set(finding.asked.columns))
    return [*model.doubts((question or model.study).subjects), *later]


def named_failures(model: Model, failures: Mapping[str, tuple[str, ...]]) -> list[str]:
    def what(name: str) -> str:
        return "deformation" if isinstance(model.measures.get(name), Momenta) else "measure"

    return [f'The {what(n)} "{n}": {cause}' for n, own in failures.items() for cause in own]


def _measures(
    model: Model, request: Request, kind: str, settings: Mapping[str, Any]
) -> list[Measure]:
    if kind == VALUES and (names := _names_in(getattr(settings[kind], "measure", None))):
        of_values = [name for name in names if name != SHAPE or MOMENTA not in settings]
        if wrong := [n for n in of_values if isinstance(model.measures.get(n), Momenta)]:
            raise InputError(f'"{wrong[0]}" is a deformation. Give it as --deformation.')
        return [measure_of(model, name) for name in of_values]
    name, every = request.deformation, model.measures.values()
    if request.every and name is None:
        return [measure for measure in every if measure.is_usual]
    family = [m for m in every if request.every and m.name.partition(":")[0] == name]
    return family or [model.measure_named(name)]


def answers(model: Model, findings: Sequence[Finding]) -> Any:
    """The one answer; or several, by what tells them apart: the column, the measure, or both."""
    found = [finding.answer(measure_of(model, finding.asked.aspect)) for finding in findings]
    keys = [(f.asked.by, f.asked.aspect or SHAPE) for f in findings]
    varying = [side for side in (0, 1) if len({key[side] for key in keys}) > 1]
    if not varying:
        return found[0]
    return dict(zip(map(itemgetter(*varying), keys), found, strict=True))


def _digest(
    analysis: Analysis, measure: Measure, question: Question | None, settings: Settings
) -> str:
    """A short hash of all that a finding depends on. It names checkpoints, so it must last.

    Defaults are left out, or a release that adds a setting would not find them.
    """
    usual, unfelt = vars(type(settings)()), ("threads", "scheduler", "measure")
    used = {n: v for n, v in vars(settings).items() if n not in unfelt and v != usual[n]}
    asked = question and [getattr(question, name) for name in _ASKED]
    parts: list[Any] = [analysis.name, measure.model.run, measure.name, used, asked]
    if question and question.modifier:
        parts.append(question.modifier.values)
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
