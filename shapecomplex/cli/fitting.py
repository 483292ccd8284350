"""The commands that fit a model into a folder, and can be resumed."""

from argparse import Namespace
from pathlib import Path

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import check_output, settings_in, study_in
from shapecomplex.compute.devices import device_line
from shapecomplex.errors import ClusterError, InputError, Problems
from shapecomplex.files.staging import CHECKPOINT
from shapecomplex.models.atlas.settings import MODELS
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.inputs import checked_inputs
from shapecomplex.workflow.keeper import NotKept
from shapecomplex.workflow.loading import result_of
from shapecomplex.workflow.mixture.fit import mixture_inputs
from shapecomplex.workflow.notes import input_notes
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.resuming import AnySettings, FolderFit

_AFRESH = "pass --overwrite in place of --resume, or choose another folder"


def run_fit(arguments: Namespace, problems: Problems) -> None:
    try:
        _run(*_inputs(arguments, problems), arguments)
    except KeyboardInterrupt as stop:
        stop.add_note(_how_to_go_on(arguments))
        raise
    except (NotKept, ClusterError) as error:
        raise InputError(f"{error} {_how_to_go_on(arguments)}") from None


def _inputs(arguments: Namespace, problems: Problems) -> tuple[Study, AnySettings]:
    check_output(arguments, problems, arguments.resume)
    given = settings_in(arguments, problems)
    study = study_in(arguments, given, problems)
    if arguments.model in MODELS:
        return checked_inputs(study, given, problems, MODELS[arguments.model])
    return mixture_inputs(study, given, problems)


def _run(study: Study, settings: AnySettings, arguments: Namespace) -> None:
    folder: Path = arguments.output
    fit = FolderFit(folder, study, settings, arguments.resume, _AFRESH)
    if fit.finished:
        printing.result(result_of(fit.finished))
        printing.say(
            "This fit is finished, and nothing was changed. To extend it, give more than "
            f"{fit.finished.settings.iterations} --iterations."
        )
        return printing.saved(folder)
    if fit.resumed:
        printing.say(f"Going on from {folder / CHECKPOINT}.", device_line(settings.device))
    elif fit.extended:
        before = fit.extended.settings.iterations
        printing.say(f"Extending the fit from {before} to {settings.iterations} iterations.")
        printing.say(device_line(settings.device))
    else:
        printing.study(study, settings)
    if warn := None if arguments.quiet else printing.warn:
        warn(input_notes(study, settings))
    with reporting(not arguments.quiet) as report:
        result = fit.fit(report, warn=warn)
    printing.result(result)
    try:
        aside = fit.save(result, arguments.sd)
    except InputError as error:
        raise NotKept(*error.problems) from None
    if aside:
        printing.say(
            f"The shorter fit is now in {aside}, with any analyses. Run them again for this one."
        )
    printing.saved(folder)


def _how_to_go_on(arguments: Namespace) -> str:
    if not (path := arguments.output / CHECKPOINT).exists():
        return "There is no checkpoint to go on from."
    flag = "with --resume" + " in place of --overwrite" * arguments.overwrite
    return (
        f"The last good state is in {path}. To go on from it, run the same command "
        f"{'again' if arguments.resume else flag}."
    )
