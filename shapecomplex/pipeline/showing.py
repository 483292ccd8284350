"""A model and its findings as the page shows them, and as a panel does."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note, count_warnings
from shapecomplex.plugins.added import further_measures, measure_of
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.report.content import Section
from shapecomplex.report.directions import ANATOMICAL
from shapecomplex.report.page import Answered, Page
from shapecomplex.report.view import View
from shapecomplex.report.words import capital, qualifications
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex


def section_of(model: Model, finding: Finding) -> Section:
    return finding.section(measure_of(model, finding.asked.aspect))


def view_of(model: Model, findings: Sequence[Finding], in_panel: bool) -> View:
    """The findings' motions, the latest first, and then the model's own."""
    return sum(_views(model, findings, in_panel), View())


def _views(model: Model, findings: Sequence[Finding], in_panel: bool) -> list[View]:
    kinds = Counter((f.analysis, f.asked.aspect) for f in findings)
    own = (
        f.view(measure_of(model, f.asked.aspect), kinds[f.analysis, f.asked.aspect] > 1)
        for f in findings
    )
    return [*own, model.view(findings, in_panel)]


def notes_on(findings: Sequence[Finding]) -> list[Note]:
    """The findings' notes, and a warning if several measures were tested."""
    return [note for finding in findings for note in finding.notes] + several_measures(findings)


def several_measures(findings: Sequence[Finding]) -> list[Note]:
    tests = [finding for finding in findings if finding.is_test]
    count = len({test.asked.measure for test in tests})
    text = "{count} measures were tested. " + _uncorrected(tests)
    return [Note("several-measures", text, count=count)] * (count > 1 and not _corrected(tests))


def _uncorrected(tests: Sequence[Finding]) -> str:
    if any(getattr(test, "among", 1) > 1 for test in tests):
        return "Only the tests of one run are corrected for each other."
    return "No p-value is corrected for that."


def _corrected(tests: Sequence[Finding]) -> bool:
    """Whether each allows for all the others."""
    return all(getattr(test, "among", 1) >= len(tests) for test in tests)


def render(
    model: Model,
    findings: Sequence[Finding],
    folders: Sequence[Path],
    figures: Sequence[tuple[str, str] | None],
) -> bytes:
    """The report's HTML. Each finding has a folder, and its figure's data URL and caption."""
    tests = [finding for finding in findings if finding.is_test]
    leads, notes = {test.asked.aspect: test for test in tests[::-1]}, notes_on(findings)
    if (count := len({test.asked.question for test in tests})) > 1 and not _corrected(tests):
        text = "This page has {count} comparisons. " + _uncorrected(tests)
        notes.append(Note("several-comparisons", text, count=count))
    answers = [
        Answered(
            section_of(model, f),
            place.as_posix(),
            f.is_test,
            f is leads.get(f.asked.aspect),
            figure,
        )
        for f, place, figure in zip(findings, folders, figures, strict=True)
    ]
    return Page(
        quality=model.quality_section(findings),
        overview=model.overview(findings),
        who=model.who,
        fixed_template=model.fixed_template,
        fit_errors=model.fit_errors,
        notes=model.notes,
        answers=answers,
        later_notes=notes,
        shapes=model.drawn,
        view=view_of(model, findings, in_panel=False),
        camera=model.camera,
        caption=model.caption,
        see_through=model.see_through,
        directions=tests[0].directions if tests else ANATOMICAL,
        template=model.template,
        shapes_of=partial(_own_and_fit, model, np.linalg.inv(model.alignments)),
        people=model.scans_by_person,
    ).html()


def _own_and_fit(model: Model, poses: Array, subject: str) -> tuple[Complex, Complex]:
    """In template space, to which ``poses`` take each subject."""
    row = model.row_of(subject)
    own, fit = model.study[subject], model.fitted(row)
    return transformed_complex(poses[row], own), transformed_complex(poses[row], fit)


def presentation_of(
    model: Model, findings: Sequence[Finding], notes: Sequence[str]
) -> dict[str, Any]:
    """All that a panel shows, worked out ahead so that a slider only interpolates."""
    views, latest = _views(model, findings, in_panel=True), _latest(findings)
    view, last = sum(views, View()), next(iter(latest.values()), [])
    notes = list(dict.fromkeys([*notes, *model.notes, *notes_on(findings)]))
    found = {
        "model": model.method.name,
        "module": model.method.module,
        "glyphs": model.glyphs,
        "columns_used": [column for finding in findings for column in finding.asked.columns],
        "subjects": model.study.subjects,
        "covariates": model.study.covariates,
        "settings": model.used,
        "measures": {name: measure.title for name, measure in further_measures(model).items()},
        "fit_errors": [np.mean(list(errors.values())) for errors in model.fit_errors.values()],
        "notes": list(map(str, notes)),
        "warnings": [str(note) for note in notes if count_warnings([note])],
        "qualified": _qualified(last),
        "regions": _listed_regions(model, findings, views),
        "template": model.drawn,
        "camera": model.camera,
        "motions": {GLOBAL: [vars(motion) for motion in view.motions]},  # by slider
        "colourings": [layer.colourings for layer in view.layers],
        "differences": [layer.arrows for layer in view.layers],
        "general": view.general,
        "overview": [section.headline] if (section := model.overview(findings)) else [],
        "findings": [f.in_brief(measure_of(model, f.asked.aspect), len(last) > 1) for f in last],
        **dict.fromkeys(("sliding", "outliers", "scores", "by", "classifiers")),
    }
    for answers in latest.values():
        found |= answers[0].for_panel(model, answers)
    return found | model.for_panel(findings, view)


def _qualified(last: Sequence[Finding]) -> list[str]:
    """What the headlines leave unsaid, if anything, as in "Adjusted for age, without s03."."""
    words = qualifications(last[0].asked).removeprefix(", ") if last else ""
    return [f"{capital(words)}."] if words else []


def _listed_regions(
    model: Model, findings: Sequence[Finding], views: Sequence[View]
) -> list[dict[str, Any]]:
    """Of the last question, whatever analysis it was put to. Layers count through all ``views``."""
    tests = [f for f in findings if f.is_test and f.asked.question == findings[0].asked.question]
    starts = accumulate((len(view.layers) for view in views), initial=0)
    return [
        vars(region) | {"layer": start + region.layer}
        for finding, start in zip(findings, starts, strict=False)
        if any(finding is test for test in tests)
        for region in finding.listed_regions(
            measure_of(model, finding.asked.aspect), len(tests) > 1
        )
    ]


def _latest(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """By analysis, the answers to its last question: one for each measure."""
    found: dict[str, list[Finding]] = {}
    for finding in findings:
        answers = found.setdefault(finding.analysis, [])
        if not answers or answers[0].asked.question == finding.asked.question:
            answers.append(finding)
    return found
