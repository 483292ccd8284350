"""What each command does. Each finds all the problems that it can before any long work."""

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.arguments import given_settings
from shapecomplex.errors import InputError, Problems
from shapecomplex.files.result_folder import REPORT, check_target
from shapecomplex.files.settings_file import read_settings
from shapecomplex.files.staging import check_writable
from shapecomplex.models.atlas.settings import MODELS, AtlasSettings, DoubleSettings
from shapecomplex.models.settings import FitSettings
from shapecomplex.report.words import joined
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.stats.settings import CompareSettings
from shapecomplex.workflow import atlas, check, notes, saving
from shapecomplex.workflow.comparison import checked, find
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.inputs import atlas_settings, checked_inputs, read_study
from shapecomplex.workflow.population import Populations
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import (
    Result,
    load,
    population_of,
    populations_of,
    record_of,
    remember,
    standard_deviations,
)
from shapecomplex.workflow.sweep import sweep
from shapecomplex.workflow.validation import planned


def run_check(arguments: Namespace, problems: Problems) -> None:
    study, settings = _atlas_inputs(arguments, problems)
    printing.study(study, notes.input_notes(study, settings))


def run_atlas(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    study, settings = _atlas_inputs(arguments, problems)
    _finish(_fitted(study, settings, arguments), arguments)


def run_demo(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    demo, kind = DEMOS[arguments.model], MODELS[arguments.model]
    given = _settings(arguments, problems)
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
    populations, names, given = _analysis_inputs(arguments, problems)
    with problems.collect():
        checked(populations.record.study, _asked(arguments), CompareSettings, given)
    problems.raise_any()
    tests, failures = [], Problems()
    for name in names:  # a bundle that few subjects have must not cost the other tests
        with failures.collect(f'The deformation "{name}"' * (len(names) > 1)):
            tests.append(find(populations[name], _asked(arguments), given, not arguments.quiet))
    if tests:
        _add(populations, tests, arguments)
    failures.raise_any()


def run_cross_validate(arguments: Namespace, problems: Problems) -> None:
    populations, names, given = _analysis_inputs(arguments, problems)
    with problems.collect():
        plans = [planned(populations, name, _asked(arguments), given) for name in names]
    problems.raise_any()
    found = []
    for plan in plans:
        if arguments.quiet:  # the progress would have said it
            print(f"{plan.statement}.", file=sys.stderr, flush=True)
        with reporting(not arguments.quiet) as report:
            found.append(plan.run(report))
    _add(populations, found, arguments)


def run_sweep(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    given = _settings(arguments, problems)
    testing = {name: given[name] for name in CompareSettings.descriptions() if name in given}
    given = {
        n: v for n, v in given.items() if n not in testing or n in AtlasSettings.descriptions()
    }
    study = _study(arguments, given, problems)
    settings = atlas_settings(given, study, problems)
    if study:
        check.check_atlas(study, settings, problems)
        with problems.collect():
            question, test_settings = checked(study, _asked(arguments), CompareSettings, testing)
            design_for(question)
    problems.raise_any()
    assert study
    result = _fitted(study, settings, arguments)
    population = population_of(result)
    _finish(result, arguments, [find(population, _asked(arguments), testing, not arguments.quiet)])
    with reporting(not arguments.quiet) as report:
        swept = sweep(population, question, test_settings, report)
    arguments.result = arguments.output
    _add(populations_of(result), [swept], arguments)


def _asked(arguments: Namespace) -> list[Any]:
    return [arguments.by, arguments.groups, arguments.adjust, arguments.blocks]


def _fitted(study: Study, settings: AtlasSettings, arguments: Namespace) -> Result:
    with reporting(not arguments.quiet) as report:
        return atlas.fit_checked(study, settings, report)


def _analysis_inputs(
    arguments: Namespace, problems: Problems
) -> tuple[Populations, list[str], dict[str, Any]]:
    """With the deformations to analyse, and the settings."""
    given = _settings(arguments, problems)
    try:
        populations = populations_of(load(arguments.result))
        check_writable(arguments.result)
        names = list(populations)
        if (wanted := arguments.deformation) is not None:
            each = [name for name in names if name.partition(":")[0] == wanted]
            names = each or [populations.named(wanted).deformation]
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    return populations, names, given


def _add(populations: Populations, analyses: Sequence[Analysis], arguments: Namespace) -> None:
    for analysis in analyses:  # first, so that a failed write loses nothing
        printing.analysis(analysis, populations.of(analysis))
    folders = joined([str(own) for own in saving.add(populations, analyses, arguments.result)])
    printing.say(f"The numbers are in {folders}, and the report is {arguments.result / REPORT}")


def run_register(arguments: Namespace, problems: Problems) -> None:
    result = None
    with problems.collect():
        result = load(arguments.result)
    if arguments.output.resolve() == arguments.result.resolve():
        problems.add(f"{arguments.output} holds the atlas itself. Choose another output folder.")
    else:
        _check_output(arguments, problems)
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    settings = FitSettings.checked(given, None, problems)
    if result and study:
        check.check_registration(study, record_of(result).fit.atlas, problems)
    problems.raise_any()
    assert result and study
    _finish(
        atlas.register(result, study, progress=not arguments.quiet, **vars(settings)), arguments
    )


def _settings(arguments: Namespace, problems: Problems) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if arguments.settings:
        with problems.collect():
            settings = read_settings(arguments.settings)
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
    """Takes ``untagged_frame`` out of the settings."""
    frame = given.pop("untagged_frame", None)
    threads = FitSettings.checked({"threads": given.get("threads")}, None, problems).threads
    with problems.collect():
        return read_study(
            arguments.study, untagged_frame=frame, threads=threads, progress=not arguments.quiet
        )
    return None


def _atlas_inputs(arguments: Namespace, problems: Problems) -> tuple[Study, AtlasSettings]:
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    only_double = DoubleSettings.descriptions().keys() - AtlasSettings.descriptions().keys()
    model = arguments.model or ("double" if only_double & given.keys() else "atlas")
    return checked_inputs(study, given, problems, MODELS[model])


def _check_output(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        check_target(arguments.output, arguments.overwrite)
    with problems.collect("--sd"):
        standard_deviations(arguments.sd)


def _finish(result: Result, arguments: Namespace, tests: Sequence[Findings] = ()) -> None:
    printing.result(result)
    for findings in tests:
        printing.analysis(findings, population_of(result))
    for findings in tests[::-1]:
        remember(result, findings)
    result.save(arguments.output, overwrite=arguments.overwrite, sd=arguments.sd)
    printing.say(f"The result is in {arguments.output}. Open {arguments.output / REPORT}")


COMMANDS: dict[str, Callable[[Namespace, Problems], None]] = {
    "demo": run_demo,
    "check": run_check,
    "atlas": run_atlas,
    "double": run_atlas,
    "register": run_register,
    "compare": run_compare,
    "cross-validate": run_cross_validate,
    "sweep": run_sweep,
}
