"""What each command does. Each finds all the problems that it can before any long work."""

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.arguments import given_settings
from shapecomplex.errors import InputError, Problems
from shapecomplex.files.result_folder import REPORT, check_target
from shapecomplex.files.settings_file import read_settings
from shapecomplex.files.staging import check_writable
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.stats.settings import CompareSettings, ValidationSettings
from shapecomplex.workflow import atlas, check, saving
from shapecomplex.workflow.comparison import checked, find
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_anatomy import demo_study
from shapecomplex.workflow.inputs import atlas_settings, checked_inputs, read_study
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import (
    Result,
    load,
    population_of,
    record_of,
    remember,
    standard_deviations,
)
from shapecomplex.workflow.sweep import sweep
from shapecomplex.workflow.validation import plan_for


def run_check(arguments: Namespace, problems: Problems) -> None:
    study, _ = _atlas_inputs(arguments, problems)
    printing.study(study, check.study_notes(study, study.structures))


def run_atlas(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    study, settings = _atlas_inputs(arguments, problems)
    _finish(atlas.fit_atlas(study, progress=not arguments.quiet, **vars(settings)), arguments)


def run_demo(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    study, settings = checked_inputs(demo_study(), _settings(arguments, problems), problems)
    table = write_demo(study, arguments.output, arguments.overwrite)
    printing.say(f"Made up a study, in which patients have a dent in the hippocampus: {table}")
    result = atlas.fit_atlas(read_study(table), progress=not arguments.quiet, **vars(settings))
    shared = {"threads": settings.threads, "seed": settings.seed}
    findings = find(population_of(result), ["group"], shared, not arguments.quiet)
    _finish(result, arguments, findings)


def run_compare(arguments: Namespace, problems: Problems) -> None:
    population, given = _analysis_inputs(arguments, problems)
    with problems.collect():
        checked(population.record.study, _asked(arguments), CompareSettings, given)
    problems.raise_any()
    _add(population, find(population, _asked(arguments), given, not arguments.quiet), arguments)


def run_cross_validate(arguments: Namespace, problems: Problems) -> None:
    population, given = _analysis_inputs(arguments, problems)
    with problems.collect():
        plan = plan_for(
            population,
            *checked(population.record.study, _asked(arguments), ValidationSettings, given),
        )
    problems.raise_any()
    if arguments.quiet:  # the progress would have said it
        print(f"{plan.statement}.", file=sys.stderr, flush=True)
    with reporting(not arguments.quiet) as report:
        validation = plan.run(report)
    _add(population, validation, arguments)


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
    result = atlas.fit_atlas(study, progress=not arguments.quiet, **vars(settings))
    population = population_of(result)
    _finish(result, arguments, find(population, _asked(arguments), testing, not arguments.quiet))
    with reporting(not arguments.quiet) as report:
        swept = sweep(population, question, test_settings, report)
    arguments.result = arguments.output
    _add(population, swept, arguments)


def _asked(arguments: Namespace) -> list[Any]:
    return [arguments.by, arguments.groups, arguments.adjust, arguments.blocks]


def _analysis_inputs(arguments: Namespace, problems: Problems) -> tuple[Population, dict[str, Any]]:
    given = _settings(arguments, problems)
    try:
        population = population_of(load(arguments.result))
        check_writable(arguments.result)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    return population, given


def _add(population: Population, analysis: Analysis, arguments: Namespace) -> None:
    printing.analysis(analysis, population)  # first, so that a failed write loses nothing
    folder = saving.add(population, analysis, arguments.result)
    printing.say(f"The numbers are in {folder}, and the report is {arguments.result / REPORT}")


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
    return checked_inputs(study, given, problems)


def _check_output(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        check_target(arguments.output, arguments.overwrite)
    with problems.collect("--sd"):
        standard_deviations(arguments.sd)


def _finish(result: Result, arguments: Namespace, findings: Findings | None = None) -> None:
    printing.result(result)
    if findings:
        remember(result, findings)
        printing.analysis(findings, population_of(result))
    result.save(arguments.output, overwrite=arguments.overwrite, sd=arguments.sd)
    printing.say(f"The result is in {arguments.output}. Open {arguments.output / REPORT}")


COMMANDS: dict[str, Callable[[Namespace, Problems], None]] = {
    "demo": run_demo,
    "check": run_check,
    "atlas": run_atlas,
    "register": run_register,
    "compare": run_compare,
    "cross-validate": run_cross_validate,
    "sweep": run_sweep,
}
