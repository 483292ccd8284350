"""All that a panel shows of a result, worked out ahead so that a slider only interpolates."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.report.colourings import colourings
from shapecomplex.report.headlines import several_measures
from shapecomplex.report.scene import arrows_of, camera
from shapecomplex.report.sections import outlier_table, section_for
from shapecomplex.report.words import CLASSIFIERS, aspect_of
from shapecomplex.shapes.diracs import drawn
from shapecomplex.stats.findings import Analysis, Findings, Validation
from shapecomplex.workflow.jobs import EXHIBIT_VERSION
from shapecomplex.workflow.jobs.sliders import two_sliders
from shapecomplex.workflow.motions import motions, onto_subjects
from shapecomplex.workflow.population import Populations
from shapecomplex.workflow.result import Result, analyses_of, populations_of, stored_in

_MOST_MODES, _MOST_SCORES = 50, 10
_MOST_MODES_OF_A_DOUBLE = 10  # each has frames of a whole cortex


def shared_entries(result: Result, roster: dict[str, Any], notes: Sequence[str]) -> dict[str, Any]:
    """``roster`` is the panel's, as it stood when it was last used; empty if there was none."""
    analyses = analyses_of(result)
    remarks = [note for own in analyses for note in own.notes]
    remarks += several_measures(own.asked for own in analyses)
    return {
        "version": EXHIBIT_VERSION,
        "model": stored_in(result).settings.model,
        "roster": roster,
        "columns_used": [c for own in analyses for c in own.asked.columns],
        "subjects": result.subjects,
        "covariates": result.covariates,
        "settings": result.settings,
        "fit_errors": [np.mean(list(own.values())) for own in result.fit_errors.values()],
        "notes": list(dict.fromkeys([*notes, *result.notes, *remarks])),
        "general": (),  # colourings that go with any motion
        "sliding": None,
        "differences": (),  # of currents: arrows or None, for each contrast
        "outliers": None,
    }


def exhibit_of(result: Result, roster: dict[str, Any], notes: Sequence[str] = ()) -> dict[str, Any]:
    """Of an atlas, single or double. Currents come as the segments or triangles that are drawn."""
    populations, analyses, template = populations_of(result), analyses_of(result), result.template
    atlas = populations.record.fit.atlas
    test = next(iter(_latest(analyses, Findings, populations)), None)
    latest = _latest(analyses, type(analyses[0]), populations) if analyses else []
    sections = [section_for(own, template, result.settings["align"]) for own in latest]
    moves = motions(populations, analyses, _MOST_MODES_OF_A_DOUBLE if atlas.white else _MOST_MODES)
    moves += [own for population in populations.values() for own in onto_subjects(population)]
    maps = colourings(template, analyses)
    exhibit = shared_entries(result, roster, notes) | {
        "template": drawn(template),
        "control_points": result.control_points,
        "camera": camera(template, test.contrasts[0] if test else None),
        "motions": {GLOBAL: [vars(own) for own in moves]},  # by slider
        "colourings": maps,
        "scores": _scores(populations),
        "by": test.asked.by if test and test.asked.groups else None,
        "findings": [[own.headline, *own.sentences] for own in sections],
        "classifiers": _classifiers(_latest(analyses, Validation, populations)),
    }
    if atlas.of_currents:
        return exhibit | _of_currents(result, analyses)
    return exhibit | two_sliders(atlas, moves, maps) if atlas.white else exhibit


def _of_currents(result: Result, analyses: Sequence[Analysis]) -> dict[str, Any]:
    tests, outliers = [own for own in analyses if isinstance(own, Findings)], result.outliers
    return {
        "differences": [
            arrows_of(result.template, own, test) for test in tests for own in test.contrasts
        ],
        "outliers": {
            "scores": [outliers[subject].score for subject in result.subjects],
            "table": asdict(outlier_table(outliers)),
        },
    }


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
