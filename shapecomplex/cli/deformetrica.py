"""The command that takes over a Deformetrica project."""

from argparse import Namespace

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import check_output, settings_in
from shapecomplex.compute.devices import check_device
from shapecomplex.errors import Problems
from shapecomplex.io.frames import as_frame
from shapecomplex.methods.deformetrica.fit import Estimate
from shapecomplex.methods.deformetrica.inputs import Inputs, covariates_in, read_inputs
from shapecomplex.methods.deformetrica.output import check_free, remove_output, write_output
from shapecomplex.methods.deformetrica.project import read_project
from shapecomplex.methods.deformetrica.start import variances_of
from shapecomplex.progress import Report
from shapecomplex.settings import FitSettings
from shapecomplex.workflow.deformetrica.run import take_over
from shapecomplex.workflow.progress import reporting


def run_project(arguments: Namespace, problems: Problems) -> None:
    folder, source = arguments.output, arguments.from_output
    check_output(arguments, problems)
    given = settings_in(arguments, problems)
    settings = FitSettings.checked(given, None, problems)
    with problems.collect():
        check_device(settings.device)
    if source and "iterations" in given:
        problems.add("--from-output fits nothing, so it takes no iterations. Leave one out.")
    if not source:
        with problems.collect():
            check_free(folder, arguments.overwrite)
    iterations = settings.iterations if "iterations" in given else None
    with reporting(not arguments.quiet) as report:
        inputs = _inputs(arguments, problems, report)
        result, estimate = take_over(inputs, source, iterations, settings, report, printing.warn)
    if source:
        printing.say(f"Opened {source}. The fit below is the one that was saved there.")
    printing.result(result)
    printing.say(*_in_its_convention(estimate))
    result.save(folder, overwrite=arguments.overwrite, sd=arguments.sd)
    if not source:
        write_output(inputs, estimate, folder)
    elif arguments.overwrite and not source.samefile(folder):
        remove_output(folder)
    printing.saved(folder)


def _inputs(arguments: Namespace, problems: Problems, report: Report) -> Inputs:
    """Raises all problems, those so far included."""
    frame, covariates, inputs = None, {}, None
    with problems.collect():
        frame = arguments.untagged_frame and as_frame(arguments.untagged_frame, "--untagged-frame")
    with problems.collect():
        project = read_project(arguments.model_xml, arguments.data_set_xml, arguments.parameters)
        with problems.collect():
            if arguments.covariates:
                subjects = list(project.subjects)
                covariates = covariates_in(arguments.covariates, subjects, project.notes)
        inputs = read_inputs(project, covariates, frame, report)
    problems.raise_any()
    assert inputs
    return inputs


def _in_its_convention(estimate: Estimate) -> list[str]:
    attachment, regularity, atlas = estimate.attachment, estimate.regularity, estimate.fit.atlas
    noises = zip(atlas.terms, variances_of(atlas) ** 0.5, strict=True)
    cost = "" if estimate.posterior else f"cost {-attachment - regularity:.6g}, "
    return [
        f"In Deformetrica's convention: {cost}log-likelihood {attachment + regularity:.6g} "
        f"(attachment {attachment:.6g}, regularity {regularity:.6g}).",
        "Its noise-std is the noise above times 1.414: "
        + ", ".join(f"{own:.4g} for {name}" for name, own in noises)
        + ".",
    ]
