"""What runs each command. Each finds all the problems that it can before any long work."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.parsers import given_settings
from shapecomplex.compute.devices import device_line
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Note, Problems, listed
from shapecomplex.io.atomic import claimed
from shapecomplex.io.settings_file import read_settings
from shapecomplex.io.store.checkpoint import NotKept
from shapecomplex.io.store.folder import CHECKPOINT, REPORT
from shapecomplex.io.study.demo import write_demo
from shapecomplex.io.study.folders import roster_of_folder
from shapecomplex.io.study.sources import check_table_target, save_roster
from shapecomplex.pipeline import saving
from shapecomplex.pipeline.analysing import Analysed, Request, analyse, check_ahead
from shapecomplex.pipeline.fitting import (
    Fitting,
    Output,
    checked_inputs,
    checked_registration,
    notes_ahead,
    refuse_others,
    suggested,
)
from shapecomplex.pipeline.progress import load_kernels, reporting
from shapecomplex.pipeline.public import load, read_study
from shapecomplex.pipeline.result import Result, model_of
from shapecomplex.pipeline.saving import task_checkpoint
from shapecomplex.plugins.checks import STILL_FALLING
from shapecomplex.plugins.interface import Model
from shapecomplex.plugins.registry import (
    MOMENTA,
    READING,
    Analysis,
    Method,
    analyses,
    loaded,
    methods,
    table_methods,
)
from shapecomplex.progress import Job
from shapecomplex.report.words import counted
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study


def run_table(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        check_table_target(arguments.output, arguments.overwrite)
    problems.raise_any()
    notes: list[Note] = []
    with reporting(not arguments.quiet) as report:
        roster = roster_of_folder(
            arguments.folder.resolve(), notes, lambda done, total: report("Reading", done, total)
        )
    save_roster(roster, arguments.output, arguments.overwrite)
    padded = [subject for subject in roster.cells if re.fullmatch(r"0\d+", subject)]
    if padded and arguments.output.suffix.lower() != ".xlsx":
        text = (
            "A spreadsheet would drop the zeros of ids such as {first}. To edit the table in one, "
            "write it as .xlsx."
        )
        notes.append(Note("padded-ids", text, padded, first=padded[0]))
    printing.say(f"{counted(len(roster.cells), 'subject')}, with {listed(roster.structures, 20)}.")
    printing.notes(notes)
    printing.say(
        f"The table is {arguments.output}. Remove the columns that you do not need, add groups "
        "and covariates, and then run shapecomplex check on it."
    )


def run_check(arguments: Namespace, problems: Problems) -> None:
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    method = methods().get(arguments.model) or suggested(study, given, table_methods())
    study, settings = _checked(method, study, given, problems)
    with Workers.of(settings), reporting(not arguments.quiet) as report:  # tries its scheduler
        load_kernels(report)
        notes = notes_ahead(study, settings, report)
    printing.study(study, settings)
    printing.notes(notes)
    advice = "" if arguments.model else loaded(method.model).advice(study)
    sentences = (
        f"No problems found for {method.title}.",
        "See the notes above." * bool(notes),
        advice,
    )
    printing.say(" ".join(filter(None, sentences)))


def run_fit(arguments: Namespace, problems: Problems) -> None:
    method = methods()[arguments.command]
    output = _output(arguments, problems, guarded=not method.arguments)
    given = _settings(arguments, problems)
    if method.arguments:
        with reporting(not arguments.quiet) as report:
            study, settings = loaded(method.model).read(arguments, given, problems, report)
    else:
        study, settings = _checked(method, _study(arguments, given, problems), given, problems)
    _fit(study, settings, output, arguments)
    printing.saved(output.folder)


def run_register(arguments: Namespace, problems: Problems) -> None:
    base = None
    with problems.collect():
        base = model_of(load(arguments.result))
    if is_own := arguments.output.resolve() == arguments.result.resolve():
        problems.add(f"{arguments.output} holds the template itself. Choose another output folder.")
    output = _output(arguments, Problems() if is_own else problems)
    given = _settings(arguments, problems)
    given.setdefault("untagged_frame", base.untagged_frame if base else None)
    study = _study(arguments, given, problems)
    settings = checked_registration(base, study, given, problems)
    assert study
    _fit(study, settings, output, arguments, base)
    printing.saved(output.folder)


def run_demo(arguments: Namespace, problems: Problems) -> None:
    method, output = methods()[arguments.model], _output(arguments, problems)
    demo, given = method.demo, _settings(arguments, problems)
    assert demo
    if isinstance(metric := given.get("metric", {}), Mapping) and demo.metric:
        given["metric"] = {**demo.metric, **metric}
    study, settings = _checked(method, loaded(demo.study)(), given, problems)
    testing = {"threads": settings.threads, "seed": getattr(settings, "seed", None)}

    def compare(result: Result) -> None:
        _answer(
            result, analyses()["compare"], Request("group", settings=testing, every=True), arguments
        )

    with claimed(output.folder, saving.ELSEWHERE):
        table = write_demo(study, output.folder, output.overwrite or output.resume)
        printing.say(f"Made up a study, in which {demo.planted}: {table}")
        _fit(read_study(table), settings, output, arguments, brief=True, then=compare)
    printing.saved(output.folder)


def run_analyse(arguments: Namespace, problems: Problems) -> None:
    request = _request(arguments, _settings(arguments, problems), every=True)
    try:
        result = load(arguments.result)
        saving.check_addable(arguments.result, model_of(result).run)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    _add(result, analyses()[arguments.command], request, arguments, arguments.result, problems)


def run_fit_and_analyse(arguments: Namespace, problems: Problems) -> None:
    """Fits and compares as the two commands would, and then runs the analysis."""
    analysis, output = analyses()[arguments.command], _output(arguments, problems)
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    method = suggested(study, given, [m for m in table_methods() if analysis.takes(m)])
    of_analysis, of_test = (
        each.functions[method.measures][0].descriptions()
        for each in (analysis, analyses()["compare"])
    )
    request = _request(arguments, {n: v for n, v in given.items() if n in of_analysis})
    test = replace(request, settings={n: v for n, v in given.items() if n in of_test})
    fit = {
        n: v
        for n, v in given.items()
        if n not in of_analysis or n in method.settings.descriptions()
    }
    if study:
        check_ahead(analysis, method, study, request, problems)

    def compare(result: Result) -> None:
        if request.by is not None:
            _answer(result, analyses()["compare"], test, arguments)

    study, settings = _checked(method, study, fit, problems)
    result = _fit(study, settings, output, arguments, brief=True, then=compare)
    printing.saved(output.folder)
    _add(result, analysis, request, arguments, output.folder, problems)


def _fit(
    study: Study,
    settings: FitSettings,
    output: Output,
    arguments: Namespace,
    base: Model | None = None,
    brief: bool = False,
    then: Callable[[Result], None] = lambda _: None,
) -> Result:
    """``then`` gets a new result before it is saved."""
    with _resumable(arguments, output.folder), Fitting(study, settings, output, base) as fitting:
        if result := fitting.finished:
            printing.result(model := model_of(result))
            longer = f" To extend it, give more than {model.settings.iterations} --iterations."
            printing.say(
                "This fit is finished, and nothing was changed." + longer * _extends(model)
            )
            return result
        if fitting.resumed:
            printing.say(f"Going on from {output.folder / CHECKPOINT}.")
        elif earlier := fitting.extended:
            limits = f"{earlier.settings.iterations} to {settings.iterations}"
            printing.say(f"Extending the fit from {limits} iterations.")
        if brief or base or fitting.resumed or fitting.extended:
            printing.say(device_line(settings.device))
        else:
            printing.study(study, settings)
        if warn := None if arguments.quiet else printing.warn:
            warn([] if base else notes_ahead(study, settings))
        with reporting(not arguments.quiet) as report:
            result = fitting.run(Job(report=report, warn=warn))
        printing.result(model := model_of(result))  # first, so that a failed write loses nothing
        try:
            then(result)
        finally:
            try:
                aside = fitting.save(result)
            except InputError as error:
                raise NotKept(*error.problems) from None
    if aside:
        printing.say(
            f"The shorter fit is now in {aside}, with any analyses. Run them again for this one."
        )
    if _extends(model) and any(note.code == STILL_FALLING.code for note in model.notes):
        how = "" if output.resume else f"{_with_resume(arguments)}, and "
        printing.say(
            f"To extend this fit, run the same command {how}with more than {settings.iterations} "
            "--iterations."
        )
    return result


def _extends(model: Model) -> bool:
    return model.extends and not model.registered


def _answer(
    result: Result,
    analysis: Analysis,
    request: Request,
    arguments: Namespace,
    folder: Path | None = None,
    problems: Problems | None = None,
) -> Analysed:
    resume = getattr(arguments, "resume", False)
    with reporting(not arguments.quiet) as report:
        job = Job(report=report)
        if arguments.quiet:  # the progress would have said it
            job = replace(job, announce=printing.announce)
        found = analyse(result, analysis, request, job, problems or Problems(), folder, resume)
    printing.findings(model_of(result), found.findings)
    return found


def _add(
    result: Result,
    analysis: Analysis,
    request: Request,
    arguments: Namespace,
    folder: Path,
    problems: Problems,
) -> None:
    with _resumable(arguments, folder, task_checkpoint(analysis.name, "*")):
        found = _answer(result, analysis, request, arguments, folder, problems)
    if found.stored:
        printing.say(f"This analysis is finished, and nothing was changed. See {folder / REPORT}")
    else:
        printing.added(saving.add(model_of(result), found.findings, folder), folder)
    what = "deformation" if model_of(result).method.measures == MOMENTA else "measure"
    if failed := [
        f'The {what} "{n}": {cause}' for n, causes in found.failures.items() for cause in causes
    ]:
        raise InputError(*failed)


@contextmanager
def _resumable(arguments: Namespace, folder: Path, pattern: str = CHECKPOINT) -> Iterator[None]:
    """What stops the work, and is no fault of its input, also says how to go on."""

    def how() -> str:
        if not (paths := list(folder.glob(pattern))):
            return "There is no checkpoint to go on from."
        again = "again" if getattr(arguments, "resume", True) else _with_resume(arguments)
        path = paths[0] if len(paths) == 1 else folder
        return f"The last good state is in {path}. To go on from it, run the same command {again}."

    try:
        yield
    except KeyboardInterrupt as stop:
        stop.add_note(how())
        raise
    except (NotKept, ClusterError) as error:
        raise InputError(f"{error} {how()}") from None


def _with_resume(arguments: Namespace) -> str:
    return "with --resume" + " in place of --overwrite" * getattr(arguments, "overwrite", False)


def _checked(
    method: Method, study: Study | None, given: dict[str, Any], problems: Problems
) -> tuple[Study, FitSettings]:
    refuse_others(given, method.settings, f"the fit of {method.title}", problems)
    return checked_inputs(method, study, given, problems)


def _output(arguments: Namespace, problems: Problems, guarded: bool = False) -> Output:
    output = Output(arguments.output, arguments.resume, arguments.overwrite, arguments.sd, guarded)
    output.check(problems)
    return output


def _request(arguments: Namespace, settings: dict[str, Any], every: bool = False) -> Request:
    asked = arguments.by, arguments.groups, arguments.adjust, arguments.blocks
    return Request(*asked, getattr(arguments, "deformation", None), settings, every)


def _settings(arguments: Namespace, problems: Problems) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if arguments.settings:
        with problems.collect():
            files = [n for method in methods().values() for n in method.settings.naming_files()]
            settings = read_settings(arguments.settings, files)
    for name, value in given_settings(arguments, problems).items():
        under = settings.get(name)
        if isinstance(value, Mapping) and under is not None and not isinstance(under, Mapping):
            problems.add(
                f'{arguments.settings} sets "{name}" for all structures, and a flag for only some. '
                "Give it by structure in the file too."
            )
        both = isinstance(value, Mapping) and isinstance(under, Mapping)
        settings[name] = {**settings[name], **value} if both else value
    return settings


def _study(arguments: Namespace, given: dict[str, Any], problems: Problems) -> Study | None:
    """Takes those of reading out of the settings."""
    reading = {name: given.pop(name, None) for name in READING}
    threads = FitSettings.checked({"threads": given.get("threads")}, None, problems).threads
    with problems.collect():
        return read_study(arguments.study, **reading, threads=threads, progress=not arguments.quiet)
    return None
