"""Sentences, tables and plots. The terminal, the page, a notebook and the panel all show these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from shapecomplex.errors import Note
from shapecomplex.report.colours import SERIES

DOTTED = {"color": "#999", "dash": "dot"}
STANDS_OUT = 2.0  # times the median
_RANKED = 8
_LONG_CELL, _HALF_PAGE = 26, 60  # characters


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remark: str = ""  # under it, in the page

    @property
    def wide(self) -> bool:
        """Whether it needs both columns of the page."""
        longest = max(sum(map(len, row)) for row in (self.header, *self.rows))
        return len(self.header) > 4 or longest > _HALF_PAGE

    @property
    def styles(self) -> list[str]:
        """For each column: "long" text that wraps, "words", or "number"."""

        def style(cells: list[str]) -> str:
            if any(len(cell) > _LONG_CELL for cell in cells):
                return "long"
            return "words" if 2 * sum(c[:1].isalpha() for c in cells) > len(cells) else "number"

        columns = range(max(map(len, (self.header, *self.rows))))
        return [style([row[n] for row in self.rows if n < len(row)]) for n in columns]


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: dict[str, Any]  # for Plotly
    wide: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    headline: str
    sentences: Sequence[str] = ()
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    methods: Sequence[str] = ()  # paragraphs for a paper
    references: Sequence[str] = ()
    notes: Sequence[Note] = ()  # that only the page's other content makes sense of


def ranked(values: Mapping[str, float], form: str) -> list[tuple[str, str]]:
    """The rows of the subjects with the highest values."""
    subjects = sorted(values, key=values.__getitem__, reverse=True)[:_RANKED]
    return [(subject, form.format(values[subject])) for subject in subjects]


def usual(values: Iterable[float], form: str, limit: float | None = None) -> str:
    """What is usual among the subjects' scores, and whether any is over the ``limit``.

    The limit is twice the median unless it is given.
    """
    scores = np.array([value for value in values if np.isfinite(value)])
    if len(scores) < 3:
        return "There are too few subjects to say what is usual."
    low, median, high = map(form.format, np.quantile(scores, (0.25, 0.5, 0.75)))
    bar = STANDS_OUT * float(np.median(scores)) if limit is None else limit
    over = "twice the median" if limit is None else f"{limit:g}"
    count = int((scores > bar).sum()) if bar > 0 else 0
    verdict = f"{count:,} of {len(scores):,} {'is' if count == 1 else 'are'} over {over}."
    return f"The median is {median}, and the middle half lie from {low} to {high}. " + (
        verdict if count else f"Nobody is an outlier by this score: none is over {over}."
    )


def as_text(text: str) -> str:
    """Escapes a label, in which Plotly would read tags and links."""
    return escape(text, quote=False)


def figure(traces: Sequence[dict[str, Any]], x: Any, y: Any, **layout: Any) -> dict[str, Any]:
    def axis(given: Any) -> dict[str, Any]:
        given = {"title": given} if isinstance(given, str) else given
        title = {"text": given["title"], "standoff": 8}
        return {"automargin": True, "zeroline": False, **given, "title": title}

    frame = {
        "xaxis": axis(x),
        "yaxis": axis(y),
        "colorway": SERIES,
        "height": 290,
        "margin": {"l": 10, "r": 10, "t": 28, "b": 10},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
    }
    return {"data": traces, "layout": frame | layout}


def curve(values: Iterable[float], name: str = "", **more: Any) -> dict[str, Any]:
    ys = [float(value) for value in values]
    return {"x": list(range(1, len(ys) + 1)), "y": ys, "name": name, "mode": "lines+markers"} | more
