"""Sentences, tables and plots. The terminal, the page, a notebook and the panel all show these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from shapecomplex.errors import Note
from shapecomplex.report.colours import SERIES

DOTTED = {"color": "#999", "dash": "dot"}
STANDS_OUT = 2.0  # times the median
_RANKED = 8


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def wide(self) -> bool:
        """Whether it needs both columns of the page."""
        return len(self.header) > 4 or sum(map(len, self.header)) > 60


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
