"""What the commands do with a mixture."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import asked_in, settings_in, split_settings
from shapecomplex.compute.devices import device_line
from shapecomplex.errors import Problems
from shapecomplex.files.mixture_record import MixtureRecord
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.report.mixture.sections import mixture_section
from shapecomplex.shapes.study import Study
from shapecomplex.stats.design import design_for
from shapecomplex.stats.findings import MixtureAnalysis
from shapecomplex.stats.settings import MeasureSettings
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.inputs import read_study
from shapecomplex.workflow.mixture import saving
from shapecomplex.workflow.mixture.comparison import checked_test, find_measure, find_usual
from shapecomplex.workflow.mixture.fit import fit_checked_mixture, mixture_inputs
from shapecomplex.workflow.mixture.sweep import sweep_components
from shapecomplex.workflow.progress import reporting


def run_demo(arguments: Namespace, problems: Problems) -> None:
    demo = DEMOS[MixtureSettings.model]
    study, settings = mixture_inputs(demo.study(), settings_in(arguments, problems), problems)
    table = write_demo(study, arguments.output, arguments.overwrite)
    printing.say(f"Made up a study, in which {demo.planted}: {table}")
    record = _fitted(read_study(table), settings, arguments)
    shared = {"threads": settings.threads, "seed": settings.seed}
    _save(record, find_usual(record, ["group"], shared, not arguments.quiet), arguments)


def run_compare(
    record: MixtureRecord, given: Mapping[str, Any], arguments: Namespace, problems: Problems
) -> None:
    if arguments.deformation is not None:
        problems.add("A mixture has no deformations to test. Give --measure instead.")
    with problems.collect():
        checked_test(record.study, asked_in(arguments), given)
    problems.raise_any()
    tests = find_usual(record, asked_in(arguments), given, not arguments.quiet)
    _tell(tests)
    printing.added(saving.add(record, tests, arguments.result), arguments.result)


def run_sweep(
    study: Study | None, given: Mapping[str, Any], arguments: Namespace, problems: Problems
) -> None:
    given, testing = split_settings(given, MixtureSettings, MeasureSettings)
    asked = None if arguments.by is None else asked_in(arguments)
    if study and asked:
        with problems.collect():
            design_for(checked_test(study, asked, testing)[0])
    study, settings = mixture_inputs(study, given, problems)
    record = _fitted(study, settings, arguments)
    tests = [find_measure(record, asked, testing, not arguments.quiet)] if asked else []
    _save(record, tests, arguments)
    with reporting(not arguments.quiet) as report:
        swept = sweep_components(record, asked, testing, report, settings.scheduler)
    _tell([swept])
    printing.added(saving.add(record, [swept], arguments.output), arguments.output)


def _fitted(study: Study, settings: MixtureSettings, arguments: Namespace) -> MixtureRecord:
    printing.say(device_line(settings.device))
    with reporting(not arguments.quiet) as report:
        result = fit_checked_mixture(study, settings, report)
    printing.result(result)
    return result._stored


def _tell(analyses: Sequence[MixtureAnalysis]) -> None:
    for own in analyses:
        printing.section(mixture_section(own))
        printing.notes(own.notes)


def _save(record: MixtureRecord, tests: Sequence[MixtureAnalysis], arguments: Namespace) -> None:
    _tell(tests)
    saving.save(record, tests, arguments.output, arguments.overwrite)
    printing.saved(arguments.output)
