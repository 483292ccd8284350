"""All that a panel shows of a result, worked out ahead so that a slider only interpolates."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.models.atlas import GLOBAL
from shapecomplex.report.colourings import colourings
from shapecomplex.report.scene import camera
from shapecomplex.report.sections import section_for
from shapecomplex.report.words import CLASSIFIERS, aspect_of
from shapecomplex.shapes.geometry import stacked
from shapecomplex.stats.findings import Analysis, Findings, Validation
from shapecomplex.workflow.jobs import EXHIBIT_VERSION
from shapecomplex.workflow.jobs.sliders import two_sliders
from shapecomplex.workflow.motions import motions, onto_subjects
from shapecomplex.workflow.population import Population, Populations
from shapecomplex.workflow.result import Result, analyses_of, populations_of

_MOST_MODES, _MOST_SCORES = 50, 10
_MOST_MODES_OF_A_DOUBLE = 10  # each has frames of a whole cortex
_NODES_PER_WIDTH, _MARGIN, _MOST_NODES = 4, 2.5, 4e6


def exhibit_of(result: Result, roster: dict[str, Any], notes: Sequence[str] = ()) -> dict[str, Any]:
    """``roster`` is the panel's, as it stood when it was last used; empty if there was none."""
    populations, analyses, template = populations_of(result), analyses_of(result), result.template
    atlas = populations.record.fit.atlas
    test = next(iter(_latest(analyses, Findings, populations)), None)
    latest = _latest(analyses, type(analyses[0]), populations) if analyses else []
    sections = [section_for(own, template, result.settings["align"]) for own in latest]
    moves = motions(populations, analyses, _MOST_MODES_OF_A_DOUBLE if atlas.white else _MOST_MODES)
    moves += [own for population in populations.values() for own in onto_subjects(population)]
    maps, remarks = colourings(template, analyses), [n for own in analyses for n in own.notes]
    exhibit = {
        "version": EXHIBIT_VERSION,
        "roster": roster,
        "columns_used": [c for own in analyses for c in own.asked.columns],
        "subjects": result.subjects,
        "covariates": result.covariates,
        "settings": result.settings,
        "fit_errors": [np.mean(list(own.values())) for own in result.fit_errors.values()],
        "notes": list(dict.fromkeys([*notes, *result.notes, *remarks])),
        "template": template,
        "control_points": result.control_points,
        "camera": camera(template, test.contrasts[0] if test else None),
        "motions": {GLOBAL: [vars(own) for own in moves]},  # by slider
        "colourings": maps,
        "sliding": None,
        "scores": _scores(populations),
        "by": test.asked.by if test and test.asked.groups else None,
        "findings": [[own.headline, *own.sentences] for own in sections],
        "classifiers": _classifiers(_latest(analyses, Validation, populations)),
    }
    return exhibit | two_sliders(atlas, moves, maps) if atlas.white else exhibit


def _latest(analyses: Sequence[Analysis], kind: type, populations: Populations) -> list[Any]:
    """The answers to the last question of this kind: one for each deformation, in their order."""
    own = [analysis for analysis in analyses if isinstance(analysis, kind)]
    questions = [replace(analysis.asked, deformation=None) for analysis in own]
    answers = {
        analysis.asked.deformation or GLOBAL: analysis
        for analysis, question in zip(own, questions, strict=True)
        if question == questions[0]
    }
    return [answers[name] for name in populations if name in answers]


def _scores(populations: Populations) -> dict[str, Any]:
    """(subjects, modes) of each deformation, by what its modes are called. NaN for who lacks it."""
    found = {}
    for name, population in populations.items():
        own = population.modes.standard_scores[:, :_MOST_SCORES]
        scores = np.full((len(populations.record.study), own.shape[1]), np.nan)
        scores[population.rows(population.subjects)] = own
        found[f"{aspect_of(name)} mode" if population.label else "mode"] = scores
    return found


def _classifiers(validations: Sequence[Validation]) -> dict[str, Any]:
    """The single deformations that stand beside each are the same, so they come once, and last."""
    found, beside = {}, {}
    for validation in validations:
        deformation = validation.asked.deformation
        # It is not shape alone: the global deformation moves the bundles too.
        aspect = "global deformation" if deformation == GLOBAL else aspect_of(deformation)
        for name, own in validation.classifiers.items():
            if name in validation.beside:
                beside[CLASSIFIERS[name]] = asdict(own)
            else:
                found[f"{aspect}: " * bool(deformation) + CLASSIFIERS[name]] = asdict(own)
    return found | beside


def displacement_grid(population: Population, subject: str) -> dict[str, Any]:
    """A subject's global deformation on a grid that reaches to where it has died away."""
    atlas, row = population.atlas, population.rows([subject])[0]
    deformation, fit = atlas.stages[GLOBAL].deformation, population.record.fit
    points = np.vstack([stacked(atlas.template), atlas.control_points[GLOBAL]])
    low, high = points.min(axis=0), points.max(axis=0)
    low, high = low - _MARGIN * deformation.width, high + _MARGIN * deformation.width
    step = max(deformation.width / _NODES_PER_WIDTH, (np.prod(high - low) / _MOST_NODES) ** (1 / 3))
    size = np.ceil((high - low) / step).astype(int)[::-1] + 1
    nodes = np.indices(size).reshape(3, -1).T[:, ::-1] * step + low  # x runs fastest, as in VTK
    parameters = Parameters(atlas.control_points[GLOBAL], fit.momenta[GLOBAL][row])
    moved = [
        deformation.apply(part, parameters)
        for part in np.array_split(nodes, len(nodes) // 50_000 + 1)
    ]
    return {
        "origin": low,
        "step": step,
        "displacements": (np.concatenate(moved) - nodes).reshape(*size, 3),
        "alignment": fit.alignments[row],
    }
