"""The commands that fit into a folder: a model, which can be resumed, or new subjects to one."""

from argparse import Namespace
from pathlib import Path

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import check_output, model_inputs, settings_in, study_in
from shapecomplex.compute.devices import device_line
from shapecomplex.errors import ClusterError, InputError, Problems
from shapecomplex.io.atomic import CHECKPOINT
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import atlas
from shapecomplex.workflow.keeper import NotKept
from shapecomplex.workflow.loading import load, result_of
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.notes import STILL_FALLING, input_notes
from shapecomplex.workflow.progress import reporting
from shapecomplex.workflow.result import record_of, stored_in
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
    return model_inputs(arguments.model, study, given, problems)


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
    if STILL_FALLING in result.notes and not stored_in(result).registered:
        how = "" if arguments.resume else f"{_with_resume(arguments)}, and "
        printing.say(
            f"To extend this fit, run the same command {how}with more than {settings.iterations} "
            "--iterations."
        )
    printing.saved(folder)


def _how_to_go_on(arguments: Namespace) -> str:
    if not (path := arguments.output / CHECKPOINT).exists():
        return "There is no checkpoint to go on from."
    return (
        f"The last good state is in {path}. To go on from it, run the same command "
        f"{'again' if arguments.resume else _with_resume(arguments)}."
    )


def _with_resume(arguments: Namespace) -> str:
    return "with --resume" + " in place of --overwrite" * arguments.overwrite


def run_register(arguments: Namespace, problems: Problems) -> None:
    fixed = None
    with problems.collect():
        fixed = load(arguments.result)
    if arguments.output.resolve() == arguments.result.resolve():
        problems.add(f"{arguments.output} holds the template itself. Choose another output folder.")
    else:
        check_output(arguments, problems)
    given = settings_in(arguments, problems)
    if fixed and not mixture_of(fixed):
        given.setdefault("untagged_frame", atlas.unaligned_frame(record_of(fixed)))
    study = study_in(arguments, given, problems)
    settings = atlas.registration_settings(fixed, study, given, problems)
    assert fixed and study
    printing.say(device_line(settings.device))
    with reporting(not arguments.quiet) as report:
        result = atlas.register_checked(fixed, study, settings, report)
    printing.result(result)
    result.save(arguments.output, overwrite=arguments.overwrite, sd=arguments.sd)
    printing.saved(arguments.output)
