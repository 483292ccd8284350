"""Writes the result folder, and adds analyses to it."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files import result_folder
from shapecomplex.files.analyses import folders_of, read_analyses, write_analysis
from shapecomplex.files.names import file_names, write_csv
from shapecomplex.files.result_folder import ANALYSES, REPORT, write_shapes
from shapecomplex.files.staging import staged
from shapecomplex.models.atlas.model import settings_used
from shapecomplex.report.content import Content
from shapecomplex.report.page import render
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.workflow.motions import MODES_SHOWN, motions
from shapecomplex.workflow.population import Population

_MODES_SCORED = 10
_QUALITY_COLUMNS = ("mode", "variance_mm2", "compactness", "generalisation_mm", "specificity_mm")


def merged(later: Sequence[Analysis], earlier: Sequence[Analysis]) -> list[Analysis]:
    """An analysis replaces one of its kind that asks the same, and no other."""
    asked = {(type(analysis), analysis.asked) for analysis in later}
    return [*later, *(own for own in earlier if (type(own), own.asked) not in asked)]


def save(
    population: Population,
    analyses: Sequence[Analysis],
    folder: Path,
    overwrite: bool,
    sd: Sequence[float],
) -> None:
    record = population.record
    result_folder.check_target(folder, overwrite, record.run)
    if result_folder.run_in(folder) == record.run:
        analyses = merged(analyses, read_analyses(folder))
    with staged(folder, result_folder.ENTRIES) as draft:
        result_folder.write_record(record, draft)
        _write_modes(population, sd, draft)
        _write_analyses(population, analyses, draft)


def add(population: Population, analysis: Analysis, folder: Path) -> Path:
    """Into the folder that the population was loaded from. Returns where the analysis is."""
    if result_folder.run_in(folder) != population.record.run:
        raise InputError(f"{folder} was replaced by another run meanwhile. Run this again.")
    analyses = merged([analysis], read_analyses(folder))
    with staged(folder, (REPORT, *ANALYSES)) as draft:
        _write_analyses(population, analyses, draft)
    return folder / folders_of(analyses)[0]


def _write_modes(population: Population, sd: Sequence[float], draft: Path) -> None:
    record, modes, quality = population.record, population.modes, population.quality
    scores = modes.standard_scores[:, :_MODES_SCORED]
    columns = {f"mode_{index + 1}": own.tolist() for index, own in enumerate(scores.T)}
    result_folder.write_subjects(
        record, draft, {"unusualness": quality.unusualness.tolist(), **columns}
    )
    folder = draft / "modes"
    folder.mkdir()
    curves = (quality.variances, quality.compactness, quality.generalisation, quality.specificity)
    write_csv(
        folder / "modes.csv", _QUALITY_COLUMNS, zip_longest(range(1, len(curves[0]) + 1), *curves)
    )
    result_folder.write_json(
        folder / "modes.json",
        {"subjects": record.study.subjects, "scores": scores, **asdict(quality)},
    )
    for index in range(min(len(modes.variances), MODES_SHOWN)):
        for value in (side * own for own in sd for side in (-1, 1)):
            write_shapes(
                record,
                population.mode(index, value).shapes,
                folder / f"mode_{index + 1}" / f"{value:+g}sd",
            )


def _write_analyses(population: Population, analyses: Sequence[Analysis], draft: Path) -> None:
    record, folders = population.record, folders_of(analyses)
    for rank, (analysis, folder) in enumerate(zip(analyses, folders, strict=True)):
        write_analysis(record, analysis, rank, draft / folder)
        if isinstance(analysis, Findings):
            for index, name in enumerate(file_names(analysis.mean_names).values()):
                write_shapes(
                    record,
                    population.between(analysis, index, index, 0).shapes,
                    draft / folder / "means" / name,
                )
            for side in (-1, 1):
                write_shapes(
                    record,
                    population.discriminant(analysis, side).shapes,
                    draft / folder / "discriminant" / f"{side:+}",
                )
    content = Content(
        template=population.atlas.template,
        registered=record.registered,
        settings=settings_used(population.atlas, record.settings),
        covariates=record.study.covariates,
        fit_errors=record.fit_errors,
        costs=record.fit.costs,
        notes=record.notes,
        modes=population.modes,
        quality=population.quality,
        analyses=list(zip(analyses, (folder.as_posix() for folder in folders), strict=True)),
        motions=motions(population, analyses),
    )
    (draft / REPORT).write_text(render(content), "utf-8")
