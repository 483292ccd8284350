"""What the commands take from their arguments."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from shapecomplex.cli.arguments import given_settings
from shapecomplex.cli.parsers import ALL_MODELS
from shapecomplex.errors import Problems
from shapecomplex.io.result_folder import check_target
from shapecomplex.io.settings_file import read_settings
from shapecomplex.methods.atlas.settings import MODELS
from shapecomplex.settings import FitSettings, Settings
from shapecomplex.shapes.study import Study
from shapecomplex.stats.settings import CompareSettings, MeasureSettings
from shapecomplex.workflow.inputs import READING, checked_inputs, read_study
from shapecomplex.workflow.mixture.fit import mixture_inputs
from shapecomplex.workflow.result import standard_deviations
from shapecomplex.workflow.resuming import MODEL_NAMES, AnySettings


def asked_in(arguments: Namespace) -> list[Any]:
    return [arguments.by, arguments.groups, arguments.adjust, arguments.blocks]


def settings_in(arguments: Namespace, problems: Problems) -> dict[str, Any]:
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


def study_in(arguments: Namespace, given: dict[str, Any], problems: Problems) -> Study | None:
    """Takes those of reading out of the settings."""
    reading = {name: given.pop(name, None) for name in READING}
    threads = FitSettings.checked({"threads": given.get("threads")}, None, problems).threads
    with problems.collect():
        return read_study(arguments.study, **reading, threads=threads, progress=not arguments.quiet)
    return None


def model_inputs(
    model: str, study: Study | None, given: dict[str, Any], problems: Problems
) -> tuple[Study, AnySettings]:
    """Raises all problems, those so far included."""
    refuse_others(given, ALL_MODELS[model], f"the fit of {MODEL_NAMES[model]}", problems)
    if model in MODELS:
        return checked_inputs(study, given, problems, MODELS[model])
    return mixture_inputs(study, given, problems)


def refuse_others(
    given: dict[str, Any], kind: type[Settings], what: str, problems: Problems
) -> None:
    """Takes out the settings of other models. --help lists them, so they are not unknown."""
    kinds: list[type[Settings]] = [*ALL_MODELS.values(), CompareSettings, MeasureSettings]
    others = {name for own in kinds for name in own.descriptions()} - kind.descriptions().keys()
    for name in [name for name in given if name in others]:
        problems.add(f'Setting "{name}" is not for {what}. Leave it out.')
        del given[name]


def check_output(arguments: Namespace, problems: Problems, resume: bool = False) -> None:
    if resume and arguments.overwrite:
        problems.add(
            "--resume goes on from what is there, and --overwrite gives it up. Choose one."
        )
    with problems.collect():
        check_target(arguments.output, arguments.overwrite or resume)
    with problems.collect("--sd"):
        standard_deviations(arguments.sd)


def split_settings(
    given: Mapping[str, Any], fit: type[Settings], test: type[Settings]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the fit, with any unknown ones, and those of the test. Some are both."""
    testing = {name: value for name, value in given.items() if name in test.descriptions()}
    return {n: v for n, v in given.items() if n not in testing or n in fit.descriptions()}, testing
