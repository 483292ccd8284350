"""What a finding's figure for print holds, and what the user may choose of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, NamedTuple, Self

import numpy as np

from shapecomplex.errors import InputError, suggestion
from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Plot
from shapecomplex.report.directions import ANATOMICAL, Directions
from shapecomplex.report.view import Colouring
from shapecomplex.shapes.anatomy import MeanScan
from shapecomplex.shapes.geometry import rows_of
from shapecomplex.shapes.types import Array, Complex, Surface

_MOST_ROWS = 4  # of views, on a journal's page


class Label(NamedTuple):
    """A region's number."""

    text: str
    structure: str
    map: str  # the title of the colouring that shows it
    points: Array  # indices into the structure as it is drawn: its core, the peak first


@dataclass(frozen=True, kw_only=True)
class Figure:
    """Each part is left out where it is empty."""

    headline: str
    remarks: Sequence[str] = ()  # that the caption has after the views
    shapes: Complex = field(default_factory=dict)  # as drawn
    colourings: Sequence[Colouring] = ()  # all that can be shown
    shown: Mapping[str, Colouring] = field(default_factory=dict)  # by structure, in their order
    viewed: Sequence[str] = ()  # the structures that the user wants a row of views of
    labels: Sequence[Label] = ()  # the strongest first
    is_null: bool = False  # it is of a test that marks no point
    sides: Mapping[str, int] = field(default_factory=dict)  # 1 on the right, -1 on the left
    means: Mapping[str, Complex] = field(default_factory=dict)  # as drawn, by group
    mean_colours: Sequence[str] = SERIES[:2]  # as the plots have those groups
    means_when: str = ""  # as in " after a usual follow-up"
    arrows: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)  # points and vectors
    scan: MeanScan | None = None
    plots: Sequence[Plot] = ()  # as many are drawn as there is room for
    plotted: Sequence[str] = ()  # the structure of each, if they have one
    directions: Directions = ANATOMICAL

    def values(self, structure: str, colouring: Colouring | None = None) -> tuple[Array, Array]:
        """At each of its points: the value or NaN, and whether the map covers it."""
        rows, colouring = rows_of(self.shapes)[structure], colouring or self.shown.get(structure)
        if colouring is None:
            return np.full(rows.stop - rows.start, np.nan), np.zeros(rows.stop - rows.start, bool)
        values, uncovered = colouring["values"][rows], colouring.get("uncovered")
        return values, np.ones(len(values), bool) if uncovered is None else ~uncovered[rows]

    def rows(self, is_narrow: bool) -> list[list[str]]:
        """The structures of each row of views. Those with one map follow each other.

        Lines and points hide little, and share a row. Of many surfaces, those with regions get one.
        """
        rows: dict[tuple[str, str], list[str]] = {}
        wanted = {label.structure for label in self.labels}
        if not wanted or len(self.shown) <= (1 if is_narrow else 3):
            wanted = set(self.shown)
        for name in self.viewed or self.shown:
            own = name if self.viewed or isinstance(self.shapes[name], Surface) else ""
            if self.viewed or not own or name in wanted:
                rows.setdefault((self.shown[name]["title"], own), []).append(name)
        keys = list(rows)[: len(self.viewed) or (1 if is_narrow else _MOST_ROWS)]
        titles = [title for title, _ in keys]
        order = list(self.shapes)
        return [
            sorted(rows[k], key=order.index) for k in sorted(keys, key=lambda k: titles.index(k[0]))
        ]

    def showing(self, colourings: Sequence[Colouring], order: Sequence[str] = ()) -> Self:
        """Each structure gets the first of these that covers it. Those in ``order`` lead."""
        shown = {}
        for name in dict.fromkeys([*order, *self.shapes]):
            if found := next((c for c in colourings if self.values(name, c)[1].any()), None):
                shown[name] = found
        return replace(self, shown=shown)

    def chosen(self, title: Any, structures: Any) -> Self:
        """With the map whose title starts so, and only these structures. None changes nothing."""
        figure, titles = self, [colouring["title"] for colouring in self.colourings]
        if (title is not None or structures is not None) and not titles:
            raise InputError("This finding has no maps. Leave out the map and the structures.")
        if title is not None:
            wanted = str(title).strip().casefold()
            fitting = [c for c in self.colourings if c["title"].casefold().startswith(wanted)]
            if not fitting:
                raise InputError(f"There is no map {title!r}. The maps are: {'; '.join(titles)}.")
            figure = replace(self, is_null=False).showing(
                [min(fitting, key=lambda c: len(c["title"]))], list(self.shown)
            )
        if structures is None:
            return figure
        names = [structures] if isinstance(structures, str) else list(map(str, structures))
        for name in names or [""]:
            if name not in figure.shown:
                known = suggestion(name, figure.shown)
                raise InputError(f"This map is not on a structure {name!r}. {known}")
        labels = [label for label in self.labels if label.structure in names]
        shown = {name: figure.shown[name] for name in names} | dict(figure.shown)
        plots = [p for p, name in zip_longest(self.plots, self.plotted) if name in (None, *names)]
        return replace(
            figure, shown=shown, viewed=list(dict.fromkeys(names)), labels=labels, plots=plots
        )
