"""The commands that add an analysis to a result folder."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import asked_in, refuse_others, settings_in
from shapecomplex.errors import InputError, Problems
from shapecomplex.io.atomic import check_writable
from shapecomplex.io.mixture_record import MixtureRecord
from shapecomplex.stats.findings import Findings, MeasureFindings
from shapecomplex.stats.settings import CompareSettings, MeasureSettings
from shapecomplex.workflow import saving
from shapecomplex.workflow.comparison import checked, find
from shapecomplex.workflow.loading import load
from shapecomplex.workflow.mixture import saving as mixture_saving
from shapecomplex.workflow.mixture.comparison import checked_test, find_usual
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import Result, populations_of, stored_in
from shapecomplex.workflow.resuming import MODEL_NAMES
from shapecomplex.workflow.validation import planned


def run_compare(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    result, failures = _loaded(arguments, problems), Problems()
    what = f"the test of {MODEL_NAMES[stored_in(result).settings.model]}"
    tests: Sequence[Findings | MeasureFindings]
    if record := mixture_of(result):
        refuse_others(given, MeasureSettings, what, problems)
        tests = _test_measures(record, given, arguments, problems)
    else:
        refuse_others(given, CompareSettings, what, problems)
        tests = _test_deformations(result, given, arguments, problems, failures)
    if tests:
        add(result, tests, arguments.result)
    failures.raise_any()


def _test_measures(
    record: MixtureRecord, given: dict[str, Any], arguments: Namespace, problems: Problems
) -> list[MeasureFindings]:
    if arguments.deformation is not None:
        problems.add("A mixture has no deformations to test. Give --measure instead.")
    with problems.collect():
        checked_test(record.study, asked_in(arguments), given)
    problems.raise_any()
    return find_usual(record, asked_in(arguments), given, not arguments.quiet)


def _test_deformations(
    result: Result,
    given: dict[str, Any],
    arguments: Namespace,
    problems: Problems,
    failures: Problems,
) -> list[Findings]:
    """A bundle that few subjects have goes to ``failures``, and must not cost the other tests."""
    names, populations = _deformations(result, arguments, problems), populations_of(result)
    with problems.collect():
        checked(populations.record.study, asked_in(arguments), CompareSettings, given)
    problems.raise_any()
    tests = []
    for name in names:
        with failures.collect(f'The deformation "{name}"' * (len(names) > 1)):
            tests.append(find(populations[name], asked_in(arguments), given, not arguments.quiet))
    return tests


def run_cross_validate(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    result = _loaded(arguments, problems)
    names, populations = _deformations(result, arguments, problems), populations_of(result)
    with problems.collect():
        plans = [planned(populations, name, asked_in(arguments), given) for name in names]
    problems.raise_any()
    found = []
    for plan in plans:
        if arguments.quiet:  # the progress would have said it
            print(f"{plan.statement}.", file=sys.stderr, flush=True)
        with reporting(not arguments.quiet) as report:
            found.append(plan.run(report))
    add(result, found, arguments.result)


def add(result: Result, analyses: Sequence[Any], folder: Path) -> None:
    printing.analyses(result, analyses)  # first, so that a failed write loses nothing
    if record := mixture_of(result):
        places = mixture_saving.add(record, analyses, folder)
    else:
        places = saving.add(populations_of(result), analyses, folder)
    printing.added(places, folder)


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


def _deformations(result: Result, arguments: Namespace, problems: Problems) -> list[str]:
    """Those to analyse."""
    with _stopping(problems):
        populations = populations_of(result)
        if (wanted := arguments.deformation) is None:
            return list(populations)
        each = [name for name in populations if name.partition(":")[0] == wanted]
        return each or [populations.named(wanted).deformation]
