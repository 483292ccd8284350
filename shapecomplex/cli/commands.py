"""What each command does. Each finds all the problems that it can before any long work."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from shapecomplex.cli import deformetrica, mixture, printing, table
from shapecomplex.cli.check import run_check, suggested
from shapecomplex.cli.fitting import run_fit
from shapecomplex.cli.inputs import asked_in, check_output, settings_in, split_settings, study_in
from shapecomplex.compute.devices import check_device, device_line
from shapecomplex.errors import InputError, Problems
from shapecomplex.files.staging import check_writable
from shapecomplex.models.atlas.settings import MODELS, AtlasSettings
from shapecomplex.models.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.stats.settings import CompareSettings
from shapecomplex.workflow import atlas, check, saving
from shapecomplex.workflow.comparison import checked, find
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.inputs import atlas_settings, checked_inputs, read_study
from shapecomplex.workflow.loading import load
from shapecomplex.workflow.mixture.check import check_registration
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.population import Populations
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import (
    Result,
    population_of,
    populations_of,
    record_of,
    remember,
)
from shapecomplex.workflow.sweep import sweep
from shapecomplex.workflow.validation import planned


def run_demo(arguments: Namespace, problems: Problems) -> None:
    check_output(arguments, problems)
    if arguments.model == "mixture":
        return mixture.run_demo(arguments, problems)
    demo, kind = DEMOS[arguments.model], MODELS[arguments.model]
    given = settings_in(arguments, problems)
    if isinstance(metric := given.get("metric", {}), Mapping) and demo.metric:
        given["metric"] = {**demo.metric, **metric}
    study, settings = checked_inputs(demo.study(), given, problems, kind)
    table = write_demo(study, arguments.output, arguments.overwrite)
    printing.say(f"Made up a study, in which {demo.planted}: {table}")
    result = _fitted(read_study(table), settings, arguments)
    shared = {"threads": settings.threads, "seed": settings.seed}
    tests = [
        find(own, ["group"], shared, not arguments.quiet) for own in populations_of(result).values()
    ]
    _finish(result, arguments, tests)


def run_compare(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    result = _loaded(arguments, problems)
    if record := mixture_of(result):
        return mixture.run_compare(record, given, arguments, problems)
    populations, names = _deformations(result, arguments, problems)
    with problems.collect():
        checked(populations.record.study, asked_in(arguments), CompareSettings, given)
    problems.raise_any()
    tests, failures = [], Problems()
    for name in names:  # a bundle that few subjects have must not cost the other tests
        with failures.collect(f'The deformation "{name}"' * (len(names) > 1)):
            tests.append(find(populations[name], asked_in(arguments), given, not arguments.quiet))
    if tests:
        _add(populations, tests, arguments)
    failures.raise_any()


def run_cross_validate(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    populations, names = _deformations(_loaded(arguments, problems), arguments, problems)
    with problems.collect():
        plans = [planned(populations, name, asked_in(arguments), given) for name in names]
    problems.raise_any()
    found = []
    for plan in plans:
        if arguments.quiet:  # the progress would have said it
            print(f"{plan.statement}.", file=sys.stderr, flush=True)
        with reporting(not arguments.quiet) as report:
            found.append(plan.run(report))
    _add(populations, found, arguments)


def run_sweep(arguments: Namespace, problems: Problems) -> None:
    check_output(arguments, problems)
    given = settings_in(arguments, problems)
    study = study_in(arguments, given, problems)
    if suggested(study, given) == "mixture":
        return mixture.run_sweep(study, given, arguments, problems)
    given, testing = split_settings(given, AtlasSettings, CompareSettings)
    if arguments.by is None:
        raise InputError(
            *problems.found, "The sweep of an atlas needs a question. Add --by COLUMN."
        )
    settings = atlas_settings(given, study, problems)
    if study:
        check.check_atlas(study, settings, problems)
        with problems.collect():
            question, test_settings = checked(study, asked_in(arguments), CompareSettings, testing)
            design_for(question)
    problems.raise_any()
    assert study
    result = _fitted(study, settings, arguments)
    population = population_of(result)
    _finish(
        result, arguments, [find(population, asked_in(arguments), testing, not arguments.quiet)]
    )
    with reporting(not arguments.quiet) as report:
        swept = sweep(population, question, test_settings, report, settings.scheduler)
    arguments.result = arguments.output
    _add(populations_of(result), [swept], arguments)


def _fitted(study: Study, settings: AtlasSettings, arguments: Namespace) -> Result:
    printing.say(device_line(settings.device))
    with reporting(not arguments.quiet) as report:
        return atlas.fit_checked(study, settings, report)


@contextmanager
def _stopping(problems: Problems) -> Iterator[None]:
    """What goes wrong here ends the checks, and is told with the problems so far."""
    try:
        yield
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None


def _loaded(arguments: Namespace, problems: Problems) -> Result:
    with _stopping(problems):
        result = load(arguments.result)
        check_writable(arguments.result)
    return result


def _deformations(
    result: Result, arguments: Namespace, problems: Problems
) -> tuple[Populations, list[str]]:
    """With those to analyse."""
    with _stopping(problems):
        populations = populations_of(result)
        names = list(populations)
        if (wanted := arguments.deformation) is not None:
            each = [name for name in names if name.partition(":")[0] == wanted]
            names = each or [populations.named(wanted).deformation]
    return populations, names


def _add(populations: Populations, analyses: Sequence[Analysis], arguments: Namespace) -> None:
    for analysis in analyses:  # first, so that a failed write loses nothing
        printing.analysis(analysis, populations.of(analysis))
    printing.added(saving.add(populations, analyses, arguments.result), arguments.result)


def run_register(arguments: Namespace, problems: Problems) -> None:
    result = None
    with problems.collect():
        result = load(arguments.result)
    if arguments.output.resolve() == arguments.result.resolve():
        problems.add(f"{arguments.output} holds the template itself. Choose another output folder.")
    else:
        check_output(arguments, problems)
    given = settings_in(arguments, problems)
    if result and not mixture_of(result):
        given.setdefault("untagged_frame", atlas.unaligned_frame(record_of(result)))
    study = study_in(arguments, given, problems)
    settings = FitSettings.checked(given, None, problems)
    with problems.collect():
        check_device(settings.device)
    if result and study and (record := mixture_of(result)):
        check_registration(study, record, problems)
    elif result and study:
        check.check_registration(study, record_of(result).fit.atlas, problems)
    problems.raise_any()
    assert result and study
    printing.say(device_line(settings.device))
    _finish(
        atlas.register(result, study, progress=not arguments.quiet, **vars(settings)), arguments
    )


def _finish(result: Result, arguments: Namespace, tests: Sequence[Findings] = ()) -> None:
    printing.result(result)
    for findings in tests:
        printing.analysis(findings, population_of(result))
    for findings in tests[::-1]:
        remember(result, findings)
    result.save(arguments.output, overwrite=arguments.overwrite, sd=arguments.sd)
    printing.saved(arguments.output)


COMMANDS: dict[str, Callable[[Namespace, Problems], None]] = {
    "demo": run_demo,
    "check": run_check,
    "atlas": run_fit,
    "currents": run_fit,
    "double": run_fit,
    "mixture": run_fit,
    "register": run_register,
    "compare": run_compare,
    "cross-validate": run_cross_validate,
    "sweep": run_sweep,
    "table": table.run,
    "deformetrica": deformetrica.run,
}
