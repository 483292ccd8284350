"""All that a panel shows of a result, worked out ahead so that a slider only interpolates."""

from dataclasses import asdict
from typing import Any

import numpy as np

from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.models.atlas import GLOBAL
from shapecomplex.report.colourings import colourings
from shapecomplex.report.scene import camera
from shapecomplex.report.sections import section_for
from shapecomplex.report.words import CLASSIFIERS
from shapecomplex.shapes.geometry import stacked
from shapecomplex.stats.findings import Findings, Validation
from shapecomplex.workflow.jobs import EXHIBIT_VERSION
from shapecomplex.workflow.motions import motions, onto_subjects
from shapecomplex.workflow.population import Population
from shapecomplex.workflow.result import Result, analyses_of, population_of, populations_of

_MOST_MODES = 50
_NODES_PER_WIDTH, _MARGIN, _MOST_NODES = 4, 2.5, 4e6


def exhibit_of(result: Result, roster: dict[str, Any]) -> dict[str, Any]:
    """``roster`` is the panel's, as it stood when it was last used; empty if there was none."""
    population, analyses, template = population_of(result), analyses_of(result), result.template
    modes = population.modes
    test = next((own for own in analyses if isinstance(own, Findings)), None)
    validation = next((own for own in analyses if isinstance(own, Validation)), None)
    sections = [section_for(own, template, result.settings["align"]) for own in analyses]
    return {
        "version": EXHIBIT_VERSION,
        "roster": roster,
        "columns_used": [c for own in analyses for c in own.asked.columns],
        "subjects": result.subjects,
        "covariates": result.covariates,
        "settings": result.settings,
        "fit_errors": [np.mean(list(own.values())) for own in result.fit_errors.values()],
        "notes": list(dict.fromkeys([*result.notes, *(n for own in analyses for n in own.notes)])),
        "template": template,
        "control_points": result.control_points[GLOBAL],
        "camera": camera(template, test.contrasts[0] if test else None),
        "motions": [
            vars(own)
            for own in motions(populations_of(result), analyses, _MOST_MODES)
            + onto_subjects(population)
        ],
        "colourings": colourings(template, analyses),
        "scores": modes.standard_scores[:, :10],
        "by": test.asked.by if test and test.asked.groups else None,
        "findings": [[own.headline, *own.sentences] for own in sections],
        "classifiers": {CLASSIFIERS[n]: asdict(own) for n, own in validation.classifiers.items()}
        if validation
        else {},
    }


def displacement_grid(population: Population, subject: str) -> dict[str, Any]:
    """A subject's deformation on a grid that reaches to where it has died away."""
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
