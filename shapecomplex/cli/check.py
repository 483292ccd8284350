"""The command that looks a study over without fitting it."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import settings_in, study_in
from shapecomplex.errors import Problems
from shapecomplex.models.atlas.settings import MODELS, AtlasSettings, DoubleSettings
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import check, notes
from shapecomplex.workflow.inputs import checked_inputs
from shapecomplex.workflow.mixture.fit import mixture_inputs
from shapecomplex.workflow.progress import load_kernels, reporting


def run_check(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    study = study_in(arguments, given, problems)
    settings: AtlasSettings | MixtureSettings
    if (model := arguments.model or suggested(study, given)) == "mixture":
        study, settings = mixture_inputs(study, given, problems)
    else:
        study, settings = checked_inputs(study, given, problems, MODELS[model])
    if settings.scheduler:
        check.check_cluster(settings)
    with reporting(not arguments.quiet) as report:
        load_kernels(report)
        remarks = notes.notes_ahead(study, settings, report)
    printing.study(study, settings)
    printing.notes(remarks)
    printing.say("No problems found." + " See the notes above." * bool(remarks))


def suggested(study: Study | None, given: Mapping[str, Any]) -> str:
    """The model, by the study or else by a setting that no single atlas has."""
    others = given.keys() - AtlasSettings.descriptions().keys()
    if check.has_voxels(study) if study else others & MixtureSettings.descriptions().keys():
        return "mixture"
    return "double" if others & DoubleSettings.descriptions().keys() else "atlas"
