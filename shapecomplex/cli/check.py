"""The command that looks a study over without fitting it."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from shapecomplex.cli import printing
from shapecomplex.cli.inputs import model_inputs, settings_in, study_in
from shapecomplex.errors import Problems
from shapecomplex.methods.atlas.settings import AtlasSettings, DoubleSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import check, notes
from shapecomplex.workflow.progress import load_kernels, reporting
from shapecomplex.workflow.resuming import MODEL_NAMES


def run_check(arguments: Namespace, problems: Problems) -> None:
    given = settings_in(arguments, problems)
    study = study_in(arguments, given, problems)
    model = arguments.model or suggested(study, given)
    study, settings = model_inputs(model, study, given, problems)
    if settings.scheduler:
        check.check_cluster(settings)
    with reporting(not arguments.quiet) as report:
        load_kernels(report)
        remarks = notes.notes_ahead(study, settings, report)
    printing.study(study, settings)
    printing.notes(remarks)
    advice = " See the notes above." * bool(remarks)
    kinds = {shape.kind for shapes in study.values() for shape in shapes.values()}
    if not arguments.model and model == "atlas" and kinds > {"bundle"}:
        advice += " To check for a double atlas, add --model double."
    printing.say(f"No problems found for {MODEL_NAMES[model]}.{advice}")


def suggested(study: Study | None, given: Mapping[str, Any]) -> str:
    """The model, by the study or else by a setting that no single atlas has."""
    others = given.keys() - AtlasSettings.descriptions().keys()
    if check.has_voxels(study) if study else others & MixtureSettings.descriptions().keys():
        return "mixture"
    return "double" if others & DoubleSettings.descriptions().keys() else "atlas"
