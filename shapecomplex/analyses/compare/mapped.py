"""What a test makes of its maps: regions, the subjects' own values, and the figure."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shapecomplex.analyses.compare import regions, subjects
from shapecomplex.analyses.compare.outcome import Outcome, contrast_title
from shapecomplex.analyses.compare.patches import MarkedMap, patches_in
from shapecomplex.analyses.compare.regions import Described, Quantity, Region
from shapecomplex.analyses.compare.subjects import OwnValues
from shapecomplex.errors import InputError
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.interface import Answer, Measure
from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Plot, Table
from shapecomplex.report.directions import Directions
from shapecomplex.report.figure import Figure, Label
from shapecomplex.report.places import side_of
from shapecomplex.report.view import Colouring, ListedRegion
from shapecomplex.report.words import capital, joined, qualifications
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import is_significant
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import Volume
from shapecomplex.stats.terms import label_of

_PLOTTED = 6  # regions, on the page. The table of values has all.
_ARROWS = "Arrows are the largest parts of the difference between the groups' templates."


@dataclass(frozen=True, kw_only=True)
class MappedTest(Outcome):
    """A total is one number for a whole structure: its volume, or a measure's mean."""

    @abstractmethod
    def marked_maps(self, template: Complex) -> Iterator[MarkedMap]: ...

    @abstractmethod
    def quantity(self, measure: Any, bundle: str) -> Quantity:
        """What the maps hold, or those of a ``bundle``'s ends."""

    @abstractmethod
    def total(self, measure: Any, structure: str) -> Quantity: ...

    @abstractmethod
    def totals_of(self, contrast: Any) -> Mapping[str, Volume]: ...

    @abstractmethod
    def colourings(self, measure: Any, contrast: int) -> list[Colouring]:
        """The view opens on the first. Those of marked points have "patches": kind and bundle."""

    def mean_shapes(self, measure: Any, contrast: int) -> dict[str, Complex]:
        """As drawn, by group, if shape is what was compared."""
        return {}

    def arrows(self, measure: Any, contrast: int) -> dict[str, tuple[Array, Array]]:
        """Points and vectors, by structure, of a difference between templates."""
        return {}

    def profile_plots(self, measure: Any) -> dict[str, Plot]:
        """By bundle."""
        return {}

    def described(self, measure: Measure, directions: Directions | None = None) -> list[Described]:
        patches = self.regions
        if patches is None:  # an earlier format, which has the maps alone
            patches = patches_in(self.marked_maps(measure.model.template), None)
        quantities = {p.bundle: self.quantity(measure, p.bundle) for p in patches}
        return regions.described(patches, self, measure, quantities, directions or self.directions)

    def contrast_label(self, contrast: int) -> str:
        """What a legend says of the direction, as in "patient minus control"."""
        groups = self.contrasts[contrast].groups
        if self.modifier:
            return ", ".join(
                filter(
                    None, [f"change {self._effect_of_modifier}", groups and contrast_title(groups)]
                )
            )
        return contrast_title(groups) if groups else ""

    def opening(
        self, every: Sequence[Described], measure: Measure, contrast: int, others: Sequence[str]
    ) -> list[str]:
        """A contrast's sentences: on its regions, and then of these ``others`` clauses.

        In an earlier format, those say all.
        """
        own, groups = _of(every, contrast), self.contrasts[contrast].groups
        if self.regions is None:
            return regions.opening(self.lead(groups), [], others, plain=False)
        clauses = regions.clauses(own, self, measure, list(self.contrasts[contrast].maps))
        plain = len(self.contrasts) == 1 and bool(groups) and not self.of_changes
        return regions.opening(self.lead(groups), clauses, others, plain)

    def listed_regions(self, measure: Any, among_others: bool) -> list[ListedRegion]:
        if not is_significant(self.p_value):  # the sentences then tell of none either
            return []
        every, found = self.described(measure), []
        for index, contrast in enumerate(self.contrasts):
            if not (own := _of(every, index)[: regions.LISTED]):
                continue
            colourings = self.colourings(measure, index)
            which = [capital(measure.title)] * among_others
            which += [contrast_title(contrast.groups)] * (len(self.contrasts) > 1)
            for each in own:
                label = _label(each, measure.model, colourings)
                title = " · ".join([*which, regions.in_a_line(each, self)])
                sentence = f"{self.lead(contrast.groups)}: {regions.clause(each, self, measure)}"
                shown = [colouring["title"] for colouring in colourings].index(label.map)
                found.append(
                    ListedRegion(title, sentence, index, shown, label.structure, label.points)
                )
        return found

    def region_tables(self, every: Sequence[Described], contrast: int) -> list[Table]:
        topic, own = self.table_topic(self.contrasts[contrast].groups), _of(every, contrast)
        return [regions.table(own, self, topic)] if own else []

    def own_values(self, every: Sequence[Described], measure: Measure) -> list[OwnValues]:
        """Of the regions, and then of the totals, the most significant first."""

        def axis(quantity: Quantity, title: str) -> str:
            unit = (quantity.unit + self.each_time).strip()
            change = "change in " * bool(self.per_time and "shift" not in title)
            return change + title.removeprefix("the ") + f", {unit}" * bool(unit)

        found = []
        for each in (each for each in every if each.patch.scatter):
            quantity, patch = each.quantity, each.patch
            titles = {"across": "outward shift", "moved": f"shift {each.region.direction}"}
            title = (
                "turn from the mean axis"
                if quantity.is_angle
                else titles.get(patch.kind, quantity.title)
            )
            assert patch.scatter
            found.append(
                OwnValues(
                    patch.structure,
                    each.title,
                    axis(quantity, title),
                    quantity.factor,
                    patch.scatter,
                    True,
                )
            )
        for name in sorted(self.totals, key=self._p_of_total):
            total = self.total(measure, name)
            title = f"{capital(total.title)} of {name}"
            found.append(
                OwnValues(
                    name, title, axis(total, total.title), total.factor, self.totals[name], False
                )
            )
        return found

    def _p_of_total(self, name: str) -> float:
        return min(self.totals_of(contrast)[name].p_fwe for contrast in self.contrasts)

    def value_plots(self, every: Sequence[Described], measure: Measure) -> list[Plot]:
        return [subjects.plot(own, self) for own in self.own_values(every[:_PLOTTED], measure)]

    def tables(self, measure: Any) -> dict[str, Rows]:
        every, effects = self.described(measure), []
        per = self.each_time + "".join(f" per unit of {column}" for column in self.numbers_per)
        for index, contrast in enumerate(self.contrasts):
            about = {"contrast": self.contrast_label(index) or "none"}
            effects += [about | regions.row(each, per) for each in _of(every, index)]
            for name, total in self.totals_of(contrast).items():
                sizes = Picked(total.difference, total.interval, total.standardised)
                cells = self.total(measure, name).cells(sizes, per)
                effects.append(about | {"structure": name} | cells | {"p_corrected": total.p_fwe})
        sample = subjects.sample_table(self, measure.model)
        return {
            "effects": effects,
            "values": subjects.value_rows(self.own_values(every, measure), self),
            "sample": rows_from(sample.header, sample.rows),
        }

    def figure(self, measure: Measure, directions: Directions, groups: Any = None) -> Figure:
        every, model = self.described(measure, directions), measure.model
        contrast = self._contrast_of(groups, every)
        own, colourings = _of(every, contrast), self.colourings(measure, contrast)
        section = self.section(measure)
        asked, pair = self.asked, self.contrasts[contrast].groups
        is_qualified = bool(qualifications(asked))
        colours = [asked.groups.index(name) for name in pair] if asked.groups else [0, 1]
        # Three regions and a total, or a profile, say more than four regions.
        keep = any(is_significant(self._p_of_total(name)) for name in self.totals)
        told = regions.worth_telling(own, 4 - keep)
        values = self.own_values(told, measure)
        plots = [*self.profile_plots(measure).items()]
        plots.sort(key=lambda pair: not (own and pair[0] == own[0].region.structure))
        plots = plots[:1] + [(each.structure, subjects.plot(each, self)) for each in values]
        figure = Figure(
            headline=section.headline + f" {section.title}." * is_qualified,
            remarks=_remarks(own) + [_ARROWS] * bool(self.arrows(measure, contrast)),
            shapes=model.drawn,
            colourings=colourings,
            labels=[_label(each, model, colourings) for each in own],
            sides={
                n: side_of(n, model.study, model.notes).sign for n in self.contrasts[contrast].maps
            },
            means=self.mean_shapes(measure, contrast),
            mean_colours=[SERIES[index % len(SERIES)] for index in colours],
            arrows=self.arrows(measure, contrast),
            means_when=" after a usual follow-up" * bool(self.per_time),
            is_null=not own,
            scan=model.anatomy.scan,
            plots=[plot for _, plot in plots],
            plotted=[name for name, _ in plots],
            directions=directions,
        )
        return _with_maps(figure, own)

    def _contrast_of(self, groups: Any, every: Sequence[Described]) -> int:
        """By default, that of the strongest region."""
        if groups is None:
            return every[0].patch.contrast if every else 0
        given = groups if isinstance(groups, list | tuple) else [groups]
        pairs = [contrast.groups for contrast in self.contrasts]
        for index, pair in enumerate(pairs):
            if sorted(pair) == sorted(map(label_of, given)):
                return index
        known = "; ".join(map(joined, pairs)) or "none, since it is of a number"
        raise InputError(f"This test has no contrast of {groups!r}. Its pairs are: {known}.")


def _of(every: Sequence[Described], contrast: int) -> list[Described]:
    return [each for each in every if each.patch.contrast == contrast]


def _label(each: Described, model: Any, colourings: Sequence[Colouring]) -> Label:
    """A Dirac or a component is drawn with several points."""
    name, patch = each.region.structure, each.patch
    corners = len(model.drawn[name].points) // len(model.template[name].points)
    points = patch.core[:, None] * corners + np.arange(corners)
    title = next(c["title"] for c in colourings if c.get("patches") == (patch.kind, patch.bundle))
    return Label(str(each.number), name, title, points.ravel())


def _remarks(own: Sequence[Described]) -> list[str]:
    if not own:
        return ["No region stands out from chance."]
    how = joined(sorted({each.patch.correction for each in own}))
    return [f"Numbers mark the regions with p ≤ 0.05 by {how}, the strongest first."]


def _with_maps(figure: Figure, own: Sequence[Described]) -> Figure:
    """Each structure shows the map that its regions are of."""
    marked = {tuple(c["patches"]): c for c in figure.colourings if "patches" in c}
    if not own:
        return figure.showing([c for c in figure.colourings if c["scale"] != "p"])
    shown: dict[str, Colouring] = {}
    for each in own:
        shown.setdefault(each.region.structure, marked[each.patch.kind, each.patch.bundle])
    rest = figure.showing([*shown.values(), *marked.values()]).shown
    return replace(figure, shown=shown | {n: c for n, c in rest.items() if n not in shown})


class Comparison(Answer):
    """What ``compare`` found. Maps are the second group minus the first.

    Attributes
    ----------
    p_value : float
        The headline.
    p_corrected, p_joint : float
        The headline after allowing for all tests of one call; and, of several measures, the test
        of whether any differs.
    groups, subjects, left_out, notes
        Who was compared, who was not and why, and what deserves a look.
    maps : dict
        By structure, arrays with a value for each template point.
    regions : list
        The connected patches that the corrected maps mark, the strongest first. Each has a
        ``structure``, a ``place`` and a ``direction`` in words, its ``peak`` in RAS, its mean
        ``effect`` and that one's ``interval``, its corrected ``p``, and any named ``parts``.
    pairs : dict
        Of several groups, each pair's ``maps``. Those above are the first pair's.
    tables : dict
        DataFrames, by the names of the CSV files.
    """

    def __init__(self, test: Any, measure: Measure) -> None:
        super().__init__(test, measure)
        self._copy = test = deepcopy(test)
        self.p_value: float = test.p_value
        self.p_corrected: float = test.p_value if test.p_corrected is None else test.p_corrected
        self.p_joint: float | None = test.p_joint
        self.subjects: list[str] = list(test.subjects)
        self.left_out: dict[str, str] = test.left_out
        self.maps: dict[str, Any] = test.contrasts[0].maps
        self.pairs: dict[tuple[str, ...], Any] = {c.groups: c for c in test.contrasts if c.groups}

    @cached_property
    def regions(self) -> list[Region]:
        return [each.region for each in self._copy.described(self._measure)]

    def __repr__(self) -> str:
        asked, what = self._finding.asked, " against ".join(self.groups[::-1]) or "as a number"
        tested = f"{asked.measure} by {asked.by}" if asked.measure else asked.by
        return f"Comparison({tested}: {what}, p = {self.p_value:.3g})"
