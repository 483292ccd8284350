"""Writes a mixture's result folder, and adds analyses to it."""

from collections.abc import Sequence
from pathlib import Path

from shapecomplex.io import result_folder
from shapecomplex.io.analyses import folders_of
from shapecomplex.io.mixture_analyses import (
    write_mixture_analysis,
    write_quality,
    write_template_image,
)
from shapecomplex.io.mixture_record import MixtureRecord
from shapecomplex.io.result_folder import REPORT
from shapecomplex.report.mixture.content import MixtureContent
from shapecomplex.report.mixture.page import render_mixture
from shapecomplex.stats.findings import MixtureAnalysis
from shapecomplex.workflow.mixture.motions import view_of
from shapecomplex.workflow.saving import adding, replacing

_SUBJECTS_SHOWN = 3  # those that fit worst


def save(
    record: MixtureRecord, analyses: Sequence[MixtureAnalysis], folder: Path, overwrite: bool
) -> None:
    with replacing(record, analyses, folder, overwrite) as (draft, every):
        columns = {
            f"{measure}_{name}": [own.get(name, {}).get(measure) for own in record.quality.values()]
            for name in record.template
            for measure in ("axis_error_rad", "fa_rmse")
        }
        result_folder.write_subjects(record, draft, columns)
        write_template_image(record, draft / "template" / "fa.nii.gz")
        write_quality(record, record.study.subjects, draft / "template" / "quality")
        _write_analyses(record, every, draft)


def add(record: MixtureRecord, later: Sequence[MixtureAnalysis], folder: Path) -> list[Path]:
    """Into the folder that the result was loaded from. Returns where these analyses are."""
    with adding(record.run, later, folder) as (draft, every):
        _write_analyses(record, every, draft)
    return [folder / own for own in folders_of(every)[: len(later)]]


def _write_analyses(
    record: MixtureRecord, analyses: Sequence[MixtureAnalysis], draft: Path
) -> None:
    folders, errors = folders_of(analyses), record.fit_errors
    for rank, (analysis, folder) in enumerate(zip(analyses, folders, strict=True)):
        write_mixture_analysis(record, analysis, rank, draft / folder)
    worst = sorted(errors, key=lambda subject: -max(errors[subject].values()))[:_SUBJECTS_SHOWN]
    content = MixtureContent(
        fit=record.fit,
        registered=record.registered,
        settings=record.used,
        quality=record.quality,
        fit_errors=errors,
        residuals=record.residuals,
        notes=record.notes,
        analyses=list(zip(analyses, (folder.as_posix() for folder in folders), strict=True)),
        view=view_of(record, analyses, worst),
    )
    (draft / REPORT).write_text(render_mixture(content), "utf-8")
