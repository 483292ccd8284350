"""What each command does. Each finds all the problems that it can before any long work."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.arguments import given_settings
from shapecomplex.errors import Problems
from shapecomplex.files.result_folder import check_target
from shapecomplex.files.settings_file import read_settings
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import Settings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import atlas, check
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_anatomy import demo_study
from shapecomplex.workflow.inputs import atlas_settings, read_study
from shapecomplex.workflow.result import Result, load, record_of


def run_check(arguments: Namespace, problems: Problems) -> None:
    study, _ = _atlas_inputs(arguments, problems)
    printing.study(study, check.study_notes(study, study.structures))


def run_atlas(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    study, settings = _atlas_inputs(arguments, problems)
    _finish(atlas.fit_atlas(study, progress=not arguments.quiet, **vars(settings)), arguments)


def run_demo(arguments: Namespace, problems: Problems) -> None:
    _check_output(arguments, problems)
    study = demo_study()
    settings = atlas_settings(_settings(arguments, problems), study, problems)
    check.check_atlas(study, settings, problems)
    problems.raise_any()
    table = write_demo(study, arguments.output, arguments.overwrite)
    print(f"Made up a study, in which patients have a dent in the hippocampus: {table}")
    result = atlas.fit_atlas(read_study(table), progress=not arguments.quiet, **vars(settings))
    _finish(result, arguments)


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
    settings = Settings.checked(given, None, problems)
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
    threads = Settings.checked({"threads": given.get("threads")}, None, problems).threads
    with problems.collect():
        return read_study(
            arguments.study, untagged_frame=frame, threads=threads, progress=not arguments.quiet
        )
    return None


def _atlas_inputs(arguments: Namespace, problems: Problems) -> tuple[Study, AtlasSettings]:
    given = _settings(arguments, problems)
    study = _study(arguments, given, problems)
    settings = atlas_settings(given, study, problems)
    if study:
        check.check_atlas(study, settings, problems)
    problems.raise_any()
    assert study
    return study, settings


def _check_output(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        check_target(arguments.output, arguments.overwrite)


def _finish(result: Result, arguments: Namespace) -> None:
    result.save(arguments.output, overwrite=arguments.overwrite)
    printing.result(result, arguments.output)


COMMANDS: dict[str, Callable[[Namespace, Problems], None]] = {
    "demo": run_demo,
    "check": run_check,
    "atlas": run_atlas,
    "register": run_register,
}
