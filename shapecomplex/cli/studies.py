"""The commands that fit and test in one go: the demo, and the sweep."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.analysing import add
from shapecomplex.cli.check import suggested
from shapecomplex.cli.inputs import (
    asked_in,
    check_output,
    model_inputs,
    settings_in,
    split_settings,
    study_in,
)
from shapecomplex.compute.devices import device_line
from shapecomplex.errors import Problems
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.findings import Findings, MeasureFindings
from shapecomplex.stats.settings import CompareSettings, MeasureSettings
from shapecomplex.workflow.atlas import fit_checked
from shapecomplex.workflow.comparison import checked, find
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.inputs import read_study
from shapecomplex.workflow.mixture.comparison import checked_test, find_measure, find_usual
from shapecomplex.workflow.mixture.fit import fit_checked_mixture
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.mixture.sweep import sweep_components
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import Result, population_of, populations_of, remember
from shapecomplex.workflow.resuming import AnySettings
from shapecomplex.workflow.sweep import sweep


def run_demo(arguments: Namespace, problems: Problems) -> None:
    check_output(arguments, problems)
    demo, given = DEMOS[arguments.model], settings_in(arguments, problems)
    if isinstance(metric := given.get("metric", {}), Mapping) and demo.metric:
        given["metric"] = {**demo.metric, **metric}
    study, settings = model_inputs(arguments.model, demo.study(), given, problems)
    table = write_demo(study, arguments.output, arguments.overwrite)
    printing.say(f"Made up a study, in which {demo.planted}: {table}")
    result = _fitted(read_study(table), settings, arguments)
    testing = ["group"], {"threads": settings.threads, "seed": settings.seed}, not arguments.quiet
    if record := mixture_of(result):
        _save(result, find_usual(record, *testing), arguments)
    else:
        _save(result, [find(own, *testing) for own in populations_of(result).values()], arguments)


def run_sweep(arguments: Namespace, problems: Problems) -> None:
    check_output(arguments, problems)
    given = settings_in(arguments, problems)
    study = study_in(arguments, given, problems)
    if suggested(study, given) == MixtureSettings.model:
        _sweep_mixture(study, given, arguments, problems)
    else:
        _sweep_atlas(study, given, arguments, problems)


def _sweep_atlas(
    study: Study | None, given: dict[str, Any], arguments: Namespace, problems: Problems
) -> None:
    given, testing = split_settings(given, AtlasSettings, CompareSettings)
    if arguments.by is None:
        problems.add("The sweep of an atlas needs a question. Add --by COLUMN.")
    elif study:
        with problems.collect():
            question, test_settings = checked(study, asked_in(arguments), CompareSettings, testing)
            design_for(question)
    study, settings = model_inputs(AtlasSettings.model, study, given, problems)
    result = _fitted(study, settings, arguments)
    population = population_of(result)
    _save(result, [find(population, asked_in(arguments), testing, not arguments.quiet)], arguments)
    with reporting(not arguments.quiet) as report:
        swept = sweep(population, question, test_settings, report, settings.scheduler)
    add(result, [swept], arguments.output)


def _sweep_mixture(
    study: Study | None, given: dict[str, Any], arguments: Namespace, problems: Problems
) -> None:
    given, testing = split_settings(given, MixtureSettings, MeasureSettings)
    asked = None if arguments.by is None else asked_in(arguments)
    if study and asked:
        with problems.collect():
            design_for(checked_test(study, asked, testing)[0])
    study, settings = model_inputs(MixtureSettings.model, study, given, problems)
    result = _fitted(study, settings, arguments)
    record = mixture_of(result)
    assert record
    tests = [find_measure(record, asked, testing, not arguments.quiet)] if asked else []
    _save(result, tests, arguments)
    with reporting(not arguments.quiet) as report:
        swept = sweep_components(record, asked, testing, report, settings.scheduler)
    add(result, [swept], arguments.output)


def _fitted(study: Study, settings: AnySettings, arguments: Namespace) -> Result:
    printing.say(device_line(settings.device))
    result: Result
    with reporting(not arguments.quiet) as report:
        if isinstance(settings, MixtureSettings):
            result = fit_checked_mixture(study, settings, report)
        else:
            result = fit_checked(study, settings, report)
    printing.result(result)
    return result


def _save(
    result: Result, tests: Sequence[Findings | MeasureFindings], arguments: Namespace
) -> None:
    printing.analyses(result, tests)
    for findings in tests[::-1]:
        remember(result, findings)
    result.save(arguments.output, overwrite=arguments.overwrite, sd=arguments.sd)
    printing.saved(arguments.output)
