"""The tasks that compare and cross-validate. They reply with the main numbers."""

from collections.abc import Callable

from shapecomplex.errors import InputError
from shapecomplex.progress import Report
from shapecomplex.report.words import aspect_of
from shapecomplex.stats.findings import Findings, MeasureFindings, Validation
from shapecomplex.workflow.comparison import find
from shapecomplex.workflow.jobs.job import Job, Reply
from shapecomplex.workflow.jobs.parcels import parcelled, unpacked
from shapecomplex.workflow.mixture.comparison import find_usual
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.population import Populations
from shapecomplex.workflow.progress import ProgressOption
from shapecomplex.workflow.result import populations_of, remember
from shapecomplex.workflow.validation import planned


def compare(job: Job) -> Reply:
    asked, given = job.request["asked"], job.request["settings"]
    return _analysed(
        job, lambda populations, name: find(populations[name], asked, given, _steps_to(job.report))
    )


def compare_measures(job: Job) -> Reply:
    """Of a mixture. The main numbers, by measure."""
    result, roster = unpacked(job)
    record = mixture_of(result)
    assert record
    tests = find_usual(record, job.request["asked"], job.request["settings"], _steps_to(job.report))
    for test in reversed(tests):
        remember(result, test)
    parcelled(job, result, roster)
    return {str(test.asked.measure): _numbers(test) for test in tests}


def cross_validate(job: Job) -> Reply:
    asked, given = job.request["asked"], job.request["settings"]
    return _analysed(
        job, lambda populations, name: planned(populations, name, asked, given).run(job.report)
    )


def _steps_to(report: Report) -> ProgressOption:
    return lambda step: report(*step[:3])


def _analysed(job: Job, analyse: Callable[[Populations, str], Findings | Validation]) -> Reply:
    """The main numbers, by deformation."""
    result, roster = unpacked(job)
    populations, found, failures = populations_of(result), {}, {}
    for name in populations:  # a bundle that few subjects have must not cost the other tests
        try:
            found[name] = analyse(populations, name)
        except InputError as error:
            failures[name] = error.problems
    if not found:
        raise InputError(*dict.fromkeys(p for own in failures.values() for p in own))
    for analysis in reversed(found.values()):
        remember(result, analysis)
    notes = [f"{aspect_of(n, True)} was not tested. {' '.join(own)}" for n, own in failures.items()]
    parcelled(job, result, roster, notes)
    return {name: _numbers(analysis) for name, analysis in found.items()}


def _numbers(analysis: Findings | MeasureFindings | Validation) -> Reply:
    if not isinstance(analysis, Validation):
        papers = ("hotelling_t2", "hotelling_p") * isinstance(analysis, Findings)
        names = ("p_value", *papers, "left_out", "notes")
        return {"groups": analysis.asked.groups} | {name: getattr(analysis, name) for name in names}
    rates = ("sensitivity", "specificity", "balanced_accuracy", "auc", "intervals")
    return {"groups": analysis.asked.groups, "notes": analysis.notes} | {
        n: getattr(analysis.lda, n) for n in rates
    }
