"""Writes the result folder, and adds analyses to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.io import result_folder
from shapecomplex.io.analyses import folders_of, read_analyses, write_analysis
from shapecomplex.io.atomic import finish_swaps, staged
from shapecomplex.io.names import file_names, write_csv
from shapecomplex.io.result_folder import ANALYSES, REPORT, AnyRecord, write_shapes
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.report.content import Content, Variation
from shapecomplex.report.page import render
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.workflow.currents import outliers_of, write_departures
from shapecomplex.workflow.motions import MODES_SHOWN, motions, onto_outliers
from shapecomplex.workflow.population import Population, Populations

_MODES_SCORED = 10
_QUALITY_COLUMNS = ("mode", "variance_mm2", "compactness", "generalisation_mm", "specificity_mm")


def merged(later: Sequence[Any], earlier: Sequence[Any]) -> list[Any]:
    """An analysis replaces one of its kind that asks the same, and no other."""
    asked = {(type(analysis), analysis.asked) for analysis in later}
    return [*later, *(own for own in earlier if (type(own), own.asked) not in asked)]


@contextmanager
def replacing(
    record: AnyRecord, analyses: Sequence[Any], folder: Path, overwrite: bool
) -> Iterator[tuple[Path, Sequence[Any]]]:
    """A draft of the folder with the record in it, and the analyses that belong there."""
    result_folder.check_target(folder, overwrite, record.run)
    if again := result_folder.run_in(folder) == record.run:
        analyses = merged(analyses, read_analyses(folder))
    with staged(folder, result_folder.ENTRIES) as draft:
        result_folder.write_record(record, draft)
        yield draft, analyses
    if not again:  # a checkpoint beside the same result is that of its extension
        result_folder.drop_checkpoint(folder)


@contextmanager
def adding(run: str, later: Sequence[Any], folder: Path) -> Iterator[tuple[Path, Sequence[Any]]]:
    """A draft of the folder's report and analyses, and all that belong there."""
    finish_swaps(folder)
    if result_folder.run_in(folder) != run:
        raise InputError(f"{folder} was replaced by another run meanwhile. Run this again.")
    analyses = merged(later, read_analyses(folder))
    with staged(folder, (REPORT, *ANALYSES)) as draft:
        yield draft, analyses


def save(
    populations: Populations,
    analyses: Sequence[Analysis],
    folder: Path,
    overwrite: bool,
    sd: Sequence[float],
) -> None:
    record = populations.record
    with replacing(record, analyses, folder, overwrite) as (draft, analyses):
        columns: dict[str, list[Any]] = {}
        names = file_names(populations)
        for name, population in populations.items():
            columns |= _subject_columns(population)
            _write_modes(
                population, sd, draft / "modes" / (names[name] if population.label else "")
            )
        if outliers := list(outliers_of(record).values()):
            headers = (
                "outlier_score",
                "cost_of_deformation",
                "cost_of_residual",
                "outlier_structure",
            )
            columns |= {name: [own[i] for own in outliers] for i, name in enumerate(headers)}
            write_departures(record, draft / "departures")
        result_folder.write_subjects(record, draft, columns)
        _write_analyses(populations, analyses, draft)


def add(populations: Populations, later: Sequence[Analysis], folder: Path) -> list[Path]:
    """Into the folder that the result was loaded from. Returns where these analyses are."""
    with adding(populations.record.run, later, folder) as (draft, analyses):
        _write_analyses(populations, analyses, draft)
    return [folder / own for own in folders_of(analyses)[: len(later)]]


def _subject_columns(population: Population) -> dict[str, list[float | None]]:
    scores = population.modes.standard_scores[:, :_MODES_SCORED].T
    named = {"unusualness": population.quality.unusualness}
    named |= {f"mode_{index + 1}": own for index, own in enumerate(scores)}
    prefix, columns = f"{population.label}_" if population.label else "", {}
    for name, values in named.items():
        by_subject = dict(zip(population.subjects, values.tolist(), strict=True))
        columns[prefix + name] = [by_subject.get(subject) for subject in population.record.study]
    return columns


def _write_modes(population: Population, sd: Sequence[float], folder: Path) -> None:
    modes, quality = population.modes, population.quality
    scores = modes.standard_scores[:, :_MODES_SCORED]
    folder.mkdir(parents=True)
    curves = (quality.variances, quality.compactness, quality.generalisation, quality.specificity)
    write_csv(
        folder / "modes.csv", _QUALITY_COLUMNS, zip_longest(range(1, len(curves[0]) + 1), *curves)
    )
    result_folder.write_json(
        folder / "modes.json",
        {"subjects": population.subjects, "scores": scores, **asdict(quality)},
    )
    for index in range(min(len(modes.variances), MODES_SHOWN)):
        for value in (side * own for own in sd for side in (-1, 1)):
            place = folder / f"mode_{index + 1}" / f"{value:+g}sd"
            _write_posture(population, population.mode(index, value).shapes, place)


def _write_posture(population: Population, shapes: Complex, folder: Path) -> None:
    """Where bundles slide, the grey surfaces carry the density of their ends."""
    data: dict[str, dict[str, Array]] = {}
    densities = population.densities(shapes)
    for bundle, name in file_names(densities).items():
        for surface, values in densities[bundle].items():
            data.setdefault(surface, {})[f"density_{name}"] = values
    write_shapes(population.record, shapes, folder, point_data=data)


def _write_analyses(populations: Populations, analyses: Sequence[Analysis], draft: Path) -> None:
    record, folders = populations.record, folders_of(analyses)
    for rank, (analysis, folder) in enumerate(zip(analyses, folders, strict=True)):
        write_analysis(record, analysis, rank, draft / folder)
        if isinstance(analysis, Findings):
            population = populations.of(analysis)
            for index, name in enumerate(file_names(analysis.mean_names).values()):
                shapes = population.between(analysis, index, index, 0).shapes
                _write_posture(population, shapes, draft / folder / "means" / name)
            for side in (-1, 1):
                shapes = population.discriminant(analysis, side).shapes
                _write_posture(population, shapes, draft / folder / "discriminant" / f"{side:+}")
    content = Content(
        template=record.fit.atlas.template,
        registered=record.registered,
        settings=record.used,
        covariates=record.study.covariates,
        fit_errors=record.fit_errors,
        costs=record.fit.costs,
        notes=record.notes,
        variations=[
            Variation(own.label, own.subjects, own.modes, own.quality)
            for own in populations.values()
        ],
        analyses=list(zip(analyses, (folder.as_posix() for folder in folders), strict=True)),
        motions=motions(populations, analyses) + onto_outliers(populations[GLOBAL]),
        outliers=outliers_of(record),
    )
    (draft / REPORT).write_text(render(content), "utf-8")
