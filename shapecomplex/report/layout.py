"""The page that all models share, and what it says of any of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from shapecomplex.report.headlines import Section, Table, several_measures
from shapecomplex.report.plots import Plot, analysis_plots
from shapecomplex.report.words import counted, joined, number
from shapecomplex.stats.findings import Outcome
from shapecomplex.version import __version__

STANDS_OUT = 2.0  # times the median
_RANKED = 8


class _Answer(NamedTuple):
    section: Section
    plots: Sequence[Plot]
    folder: str
    is_lead: bool  # the latest test of its deformation or measure, which is told in full on top


@dataclass(frozen=True, kw_only=True)
class Page:
    """``notes``, ``tables`` and ``plots`` are of the fit. Its worst subjects are added here."""

    model: str
    topic: str
    structures: Sequence[str]
    registered: bool
    fit_errors: Mapping[str, Mapping[str, float]]  # mm, by subject and structure
    analyses: Sequence[tuple[Any, str]]  # the latest first, each with its folder
    section_of: Callable[[Any], Section]
    notes: Sequence[str]
    tables: Sequence[Table]
    plots: Sequence[Plot]
    methods: Sequence[str]
    references: Sequence[str]
    scene: Mapping[str, Any]

    def html(self) -> str:
        errors = {s: float(np.mean(list(own.values()))) for s, own in self.fit_errors.items()}
        worst = Table("Worst fits", ("subject", "fit error"), ranked(errors, "{:#.3g} mm"))
        every = [error for own in self.fit_errors.values() for error in own.values()]
        return _template().render(
            page=self,
            subjects=counted(len(errors), "subject"),
            structures=joined(self.structures),
            mean_error=number(float(np.mean(every)), digits=2),
            answers=self._answers(),
            notes=self._notes(errors),
            tables=[worst, *self.tables],
        )

    @property
    def _tests(self) -> list[Outcome]:
        return [own for own, _ in self.analyses if isinstance(own, Outcome)]

    def _answers(self) -> list[_Answer]:
        """The tests first."""
        leads = {own.asked.aspect: own for own in self._tests[::-1]}
        return [
            _Answer(
                self.section_of(own),
                analysis_plots(own),
                folder,
                own is leads.get(own.asked.aspect),
            )
            for own, folder in sorted(self.analyses, key=lambda p: not isinstance(p[0], Outcome))
        ]

    def _notes(self, errors: Mapping[str, float]) -> list[str]:
        notes, usual = list(self.notes), float(np.median(list(errors.values())))
        if poor := [s for s, error in errors.items() if error > STANDS_OUT * usual > 0]:
            notes.append(
                f"The fit error is over twice the median in {joined(poor)}. Check the segmentation."
            )
        notes += [note for own, _ in self.analyses for note in own.notes]
        questions = {replace(own.asked, deformation=None, measure=None) for own in self._tests}
        if (count := len(questions)) > 1:
            notes.append(f"This page has {count} comparisons. No p-value is corrected for that.")
        notes += several_measures(own.asked for own in self._tests)
        return list(dict.fromkeys(notes))


def ranked(values: Mapping[str, float], form: str) -> list[tuple[str, str]]:
    """The rows of the subjects with the highest values."""
    subjects = sorted(values, key=values.__getitem__, reverse=True)[:_RANKED]
    return [(subject, form.format(values[subject])) for subject in subjects]


@cache
def _template() -> Template:
    from plotly.offline import get_plotlyjs  # slow to import

    fixed = {
        "version": __version__,
        "style": Markup(_asset("page.css")),
        "plotly": Markup(get_plotlyjs()),
        "script": Markup(_asset("viewer.js")),
    }
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    return environment.from_string(_asset("page.html"), globals=fixed)


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")
