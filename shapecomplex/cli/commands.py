"""What runs each command. Each finds all the problems that it can before any long work."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.parsers import NORMS, given_settings
from shapecomplex.compute.cluster import is_slurm
from shapecomplex.compute.devices import device_line
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Note, Problems, count_warnings, listed
from shapecomplex.io.atomic import check_writable, claimed, staged
from shapecomplex.io.names import file_names
from shapecomplex.io.settings_file import read_settings
from shapecomplex.io.store.checkpoint import NotKept
from shapecomplex.io.store.folder import CHECKPOINT, REPORT
from shapecomplex.io.study.demo import write_demo
from shapecomplex.io.study.folders import roster_of_folder
from shapecomplex.io.study.sources import check_table_target, save_roster
from shapecomplex.pipeline import amending, figures, fitting, norms, saving
from shapecomplex.pipeline.analysing import Analysed, Request, analyse, check_ahead, named_failures
from shapecomplex.pipeline.fitting import Fitting, Output
from shapecomplex.pipeline.progress import load_kernels, reporting
from shapecomplex.pipeline.public import assess, read_study
from shapecomplex.pipeline.result import (
    Result,
    add_to_folder,
    changed,
    findings_of,
    load_result,
    model_of,
)
from shapecomplex.pipeline.showing import section_of
from shapecomplex.plugins import registry
from shapecomplex.plugins.checks import STILL_FALLING
from shapecomplex.plugins.forecast import may_run_out
from shapecomplex.plugins.interface import Model
from shapecomplex.plugins.registry import Analysis, Method, analyses, loaded, methods
from shapecomplex.progress import Job
from shapecomplex.report.words import counted, joined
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
    method = methods().get(arguments.model) or fitting.suggested(
        study, given, registry.table_methods()
    )
    study, settings = _checked(method, study, given, problems)
    # It tries the scheduler, but takes no place in a queue for that.
    tried = replace(settings, scheduler=None) if is_slurm(settings.scheduler) else settings
    with reporting(not arguments.quiet) as report, Workers.of(tried, report):
        load_kernels(report)
        notes = fitting.notes_ahead(study, settings, report)
    forecast = printing.study(study, settings)
    printing.notes(notes)
    advice = "" if arguments.model else loaded(method.model).advice(study)
    verdict = f"No problems found for {method.title}." + " See the notes above." * bool(notes)
    if doubts := count_warnings(notes) + may_run_out(forecast):
        verdict = (
            f"Nothing stops {method.title}, but look into {counted(doubts, 'warning')} above first."
        )
    printing.say(f"{verdict} {advice}" if advice else verdict)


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
        base = model_of(load_result(arguments.result))
    if in_place := arguments.output.resolve() == arguments.result.resolve():
        problems.add(f"{arguments.output} holds the template itself. Choose another output folder.")
    output = _output(arguments, Problems() if in_place else problems)
    given = _settings(arguments, problems)
    given.setdefault("untagged_frame", base.untagged_frame if base else None)
    study = _study(arguments, given, problems)
    settings = fitting.checked_registration(base, study, given, problems)
    assert study
    _fit(study, settings, output, arguments, base)
    printing.saved(output.folder)


def run_demo(arguments: Namespace, problems: Problems) -> None:
    if arguments.model == NORMS:
        return _demo_of_norms(arguments, problems)
    method, output = methods()[arguments.model], _output(arguments, problems)
    demo, given = method.demo, _settings(arguments, problems)
    assert demo
    given = {**demo.settings, **given}
    if isinstance(metric := given.get("metric", {}), Mapping) and demo.metric:
        given["metric"] = {**demo.metric, **metric}
    study, settings = _checked(method, loaded(demo.study)(), given, problems)
    testing = {"threads": settings.threads, "seed": getattr(settings, "seed", None)}
    test = Request("group", settings=testing, every=True)
    with claimed(output.folder, saving.ELSEWHERE):
        table = write_demo(study, output.folder, output.overwrite or output.resume, demo.with_scans)
        printing.say(f"Made up a study, in which {demo.planted}: {table}")
        _fit(read_study(table), settings, output, arguments, brief=True, test=test)
    printing.saved(output.folder)


def run_analyse(arguments: Namespace, problems: Problems) -> None:
    request = _request(arguments, _settings(arguments, problems), every=True)
    try:
        result = load_result(arguments.result)
        saving.check_addable(arguments.result, model_of(result).run)
        if arguments.covariates:
            result = result.with_covariates(arguments.covariates)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    _add(result, analyses()[arguments.command], request, arguments, arguments.result, problems)


def run_measure(arguments: Namespace, problems: Problems) -> None:
    problems.raise_any()
    model = model_of(result := load_result(folder := arguments.result))
    saving.check_addable(folder, model.run)
    with Workers(model.settings.threads) as workers, reporting(not arguments.quiet) as report:
        changes = amending.measures_from(model, arguments.table, Job(workers, report=report))
    add_to_folder(changed(result, changes), [], folder)
    for name, sampled in changes.measures.items():
        done = "Replaced {}, and removed the findings on it" if name in model.added else "Added {}"
        where = listed(list(sampled.values))
        printing.say(f"{done.format(name)}. It is on {where}. Test it with --measure {name}.")
        printing.notes(sampled.notes)


def run_anatomy(arguments: Namespace, problems: Problems) -> None:
    problems.raise_any()
    model = model_of(result := load_result(folder := arguments.result))
    saving.check_addable(folder, model.run)
    with reporting(not arguments.quiet) as report:
        changes = amending.anatomy_from(model, arguments.table, arguments.lookup_table, report)
    add_to_folder(changed(result, changes), [], folder)
    assert changes.anatomy
    printing.anatomy(changes.anatomy)
    printing.notes(changes.anatomy.notes)
    printing.saved(folder)


def run_figure(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        figures.check_target(arguments.output, arguments.overwrite)
    with problems.collect():
        model = model_of(result := load_result(folder := arguments.result))
    problems.raise_any()
    by, which = arguments.by, (arguments.measure, arguments.deformation, arguments.analysis)
    if not (found := figures.findings_on(findings_of(result), by, *which)):
        if arguments.analysis not in (None, "compare"):
            raise InputError(f'{folder} has no {which[2]} by "{by}". Run that command first.')
        saving.check_addable(folder, model.run)
        settings = {"measure": arguments.measure} if arguments.measure else {}
        request = Request(by, deformation=arguments.deformation, settings=settings, every=True)
        found = _answer(result, analyses()["compare"], request, arguments).findings
        add_to_folder(result, found, folder)
        printing.say("", f"{folder} had no such finding, so this comparison was added to it.")
    names = ("width", "dpi", "axes", "map", "structures", "contrast")
    options = {name: getattr(arguments, name) for name in names}
    titles = [f"  {n}: {section_of(model, finding).title}" for n, finding in enumerate(found, 1)]
    if not 0 < arguments.finding <= len(found):
        raise InputError("\n".join([f"There is no finding {arguments.finding}. Choose:", *titles]))
    caption = figures.draw(
        model, drawn := found[arguments.finding - 1], arguments.output, **options
    )
    printing.say(f'Drew "{section_of(model, drawn).title}" in {arguments.output}.')
    if len(found) > 1:
        printing.say("--finding chooses among these:", *titles)
    printing.say("", caption)


def run_values(arguments: Namespace, problems: Problems) -> None:
    if (path := arguments.output).suffix.lower() != ".csv":
        problems.add(f"{path} is no name for this table. Give a file ending in .csv.")
    else:
        with problems.collect():
            check_table_target(path, arguments.overwrite)
    problems.raise_any()
    count = amending.write_values(
        model := model_of(load_result(arguments.result)), arguments.measure, path
    )
    join = "Join subjects.csv to it by subject."
    if model.measure_named(None).model is not model:  # its rows are people's rates
        join = "Its subject is the person: join people.csv to it."
    printing.say(f"Wrote {counted(count, 'row')} to {path}. {join}")


def run_at(arguments: Namespace, problems: Problems) -> None:
    problems.raise_any()
    result, folder = load_result(arguments.result), arguments.output
    whose = {n: v for n in ("person", "by", "group") if (v := getattr(arguments, n)) is not None}
    with warnings.catch_warnings(record=True, action="always") as told:
        shapes = result.at(arguments.time, **whose)
    files = [f"{name}.vtk" for name in file_names(shapes).values()]
    if not arguments.overwrite and (taken := [f for f in files if (folder / f).exists()]):
        raise InputError(f"{folder} has {listed(taken)}. Choose another folder, or --overwrite.")
    check_writable(folder)
    with staged(folder, files) as draft:
        model_of(result).write_shapes(shapes, draft)
    printing.notes([str(warning.message) for warning in told])
    printing.say(f"Wrote {listed(files)} to {folder}")


def run_norms(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        norms.check_target(arguments.output, arguments.overwrite)
    threads = FitSettings.checked(given_settings(arguments, problems), None, problems).threads
    with problems.collect():
        model = model_of(load_result(arguments.result))
    problems.raise_any()
    with reporting(not arguments.quiet) as report:
        asked = arguments.adjust, arguments.only, arguments.exclude
        made = norms.norms_of(model, *asked, threads, Job(report=report))
    _save_norms(made, arguments.output, arguments.overwrite)


def _save_norms(made: norms.Norms, folder: Path, overwrite: bool) -> None:
    made.save(folder, overwrite=overwrite)
    printing.say(f"{made}. They map {joined(made.measures)}.")
    printing.notes(made.notes)
    printing.say(f"The norms are in {folder}. Apply them with shapecomplex assess.")


def _against_norms(arguments: Namespace, problems: Problems, work: Callable[..., Any]) -> Any:
    try:
        known = norms.read_norms(arguments.norms)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    given = _settings(arguments, problems)
    given.setdefault("untagged_frame", known._base.untagged_frame)
    if (study := _study(arguments, given, problems)) is None:
        problems.raise_any()
    with reporting(not arguments.quiet) as report:
        return work(known, study, arguments.measures, given, problems, Job(report=report))


def run_calibrate(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        norms.check_target(arguments.output, arguments.overwrite)
    made = _against_norms(arguments, problems, norms.calibrated)
    _save_norms(made, arguments.output, arguments.overwrite)


def run_assess(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        norms.check_assessments_target(arguments.output, arguments.overwrite)
    found = _against_norms(arguments, problems, norms.assessments_of)
    _save_assessments(found, arguments.output, arguments.overwrite, arguments.quiet)


def _save_assessments(found: norms.Assessments, folder: Path, overwrite: bool, quiet: bool) -> None:
    printing.assessments([*found.values()])
    printing.notes(found.notes)
    with reporting(not quiet) as report:
        page = norms.write_assessments(found, folder, overwrite, Job(report=report))
    printing.say(f"The numbers are in {folder}. Open {page}")


def _demo_of_norms(arguments: Namespace, problems: Problems) -> None:
    folder, again = arguments.output, arguments.overwrite or arguments.resume
    method, code = next(
        (m, m.demo.for_norms) for m in methods().values() if m.demo and m.demo.for_norms
    )
    output = Output(folder / method.name, arguments.resume, arguments.overwrite, arguments.sd)
    output.check(problems)
    controls, people = loaded(code)()
    controls, settings = _checked(method, controls, _settings(arguments, problems), problems)
    tables = [
        write_demo(s, folder / n, again) for n, s in (("controls", controls), ("people", people))
    ]
    printing.say(
        f"Made up {len(controls)} controls, and three people: one healthy, one with a dent in the "
        f"hippocampus, and one whose hippocampus was cut off: {joined([*map(str, tables)])}"
    )
    model = model_of(_fit(read_study(tables[0]), settings, output, arguments, brief=True))
    made = norms.norms_of(model, "age", None, None, settings.threads, Job())
    _save_norms(made, folder / "norms", again)
    found = assess(made, read_study(tables[1]), threads=settings.threads)
    _save_assessments(found, folder / "assessed", again, arguments.quiet)


def run_fit_and_analyse(arguments: Namespace, problems: Problems) -> None:
    """Fits and compares as the two commands would, and then runs the analysis."""
    analysis, output = analyses()[arguments.command], _output(arguments, problems)
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    method = fitting.suggested(
        study, given, [m for m in registry.table_methods() if analysis.takes(m)]
    )
    of_analysis, of_test = (
        each.functions[method.measures][0].descriptions()
        for each in (analysis, analyses()["compare"])
    )
    request = _request(arguments, {n: v for n, v in given.items() if n in of_analysis})
    test = _request(arguments, {n: v for n, v in given.items() if n in of_test})
    of_fit = method.settings.descriptions()
    fit = {n: v for n, v in given.items() if n in of_fit or n not in of_analysis}
    if study:
        check_ahead(analysis, method, study, request, problems)
    study, settings = _checked(method, study, fit, problems)
    result = _fit(study, settings, output, arguments, brief=True, test=test)
    printing.saved(output.folder)
    _add(result, analysis, request, arguments, output.folder, problems)


def _fit(
    study: Study,
    settings: FitSettings,
    output: Output,
    arguments: Namespace,
    base: Model | None = None,
    brief: bool = False,
    test: Request | None = None,
) -> Result:
    """Fits, prints and saves. A new result is first put to the ``test``, if that asks anything."""
    with _resumable(arguments, output.folder), Fitting(study, settings, output, base) as fit:
        if result := fit.finished:
            printing.result(model := model_of(result))
            longer = f" To extend it, give more than {model.settings.iterations} --iterations."
            longer *= model.can_go_on
            printing.say(f"This fit is finished, and nothing was changed.{longer}")
            return result
        if fit.resumed:
            printing.say(f"Going on from {output.folder / CHECKPOINT}.")
        elif earlier := fit.extended:
            limits = f"{earlier.settings.iterations} to {settings.iterations}"
            printing.say(f"Extending the fit from {limits} iterations.")
        if brief or base or fit.resumed or fit.extended:
            printing.say(device_line(settings.device))
        else:
            with reporting(not arguments.quiet) as report:  # the forecast times them
                load_kernels(report)
            printing.study(study, settings)
        if warn := None if arguments.quiet else printing.warn:
            warn([] if base else fitting.notes_ahead(study, settings))
        with reporting(not arguments.quiet) as report:
            result = fit.run(Job(report=report, warn=warn))
        printing.result(model := model_of(result))  # first, so that a failed write loses nothing
        try:
            if test and test.by is not None:
                _answer(result, analyses()["compare"], test, arguments)
        finally:
            try:
                aside = fit.save(result)
            except InputError as error:
                raise NotKept(*error.problems) from None
    if aside:
        printing.say(
            f"The shorter fit is now in {aside}, with any analyses. Run them again for this one."
        )
    if model.can_go_on and any(note.code == STILL_FALLING.code for note in model.notes):
        how = "" if output.resume else f"{_with_resume(arguments)}, and "
        printing.say(
            f"To extend this fit, run the same command {how}with more than {settings.iterations} "
            "--iterations."
        )
    return result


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
        # Unless quiet, the progress says what the work will cost.
        job = Job(announce=printing.announce) if arguments.quiet else Job(report=report)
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
    with _resumable(arguments, folder, saving.task_checkpoint(analysis.name, "*")):
        found = _answer(result, analysis, request, arguments, folder, problems)
    if found.stored:
        printing.say(f"This analysis is finished, and nothing was changed. See {folder / REPORT}")
    else:
        printing.added(add_to_folder(result, found.findings, folder), folder)
    problems.found += named_failures(model_of(result), found.failures)
    problems.raise_any()


@contextmanager
def _resumable(arguments: Namespace, folder: Path, pattern: str = CHECKPOINT) -> Iterator[None]:
    """Adds how to go on to Ctrl-C, and to a failure of the disk or the cluster."""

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
    fitting.refuse_others(given, method.settings, f"the fit of {method.title}", problems)
    return fitting.checked_inputs(method, study, given, problems)


def _output(arguments: Namespace, problems: Problems, guarded: bool = False) -> Output:
    output = Output(arguments.output, arguments.resume, arguments.overwrite, arguments.sd, guarded)
    output.check(problems)
    return output


def _request(arguments: Namespace, settings: dict[str, Any], every: bool = False) -> Request:
    asked = arguments.by, arguments.groups, arguments.adjust, arguments.blocks
    settings = settings | {n: v for n in ("exclude", "only") if (v := getattr(arguments, n))}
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
    """Reads the study, and takes the settings of reading out of ``given``. None on a problem."""
    reading = {name: given.pop(name, None) for name in registry.READING}
    threads = FitSettings.checked({"threads": given.get("threads")}, None, problems).threads
    with problems.collect():
        return read_study(arguments.study, **reading, threads=threads, progress=not arguments.quiet)
    return None
