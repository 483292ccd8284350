"""Who is tested on what, and in which permutations. The tests of all models start here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note
from shapecomplex.settings import PermutationSettings
from shapecomplex.shapes.types import Array
from shapecomplex.stats import statistics
from shapecomplex.stats.cautions import cautions, deciding_an_effect
from shapecomplex.stats.design import Design, design_for
from shapecomplex.stats.intervals import Interval, along_the_effect, estimate
from shapecomplex.stats.question import Question
from shapecomplex.stats.scatter import Scatter, predictor_of, scatter_of
from shapecomplex.stats.statistics import Family, Field, draw

MEAN_CHANGE = ("start", "end")  # the names of its two stops
LARGE_RATE = (
    0.05  # a change in a logarithm, beyond which it is not the share that is gained or lost
)
LOG_PERCENT = "Percentages of change are 100 times the change in the logarithm of the size."


@dataclass(frozen=True)
class Volume:
    """In mm³, in the subjects' own spaces, whatever the alignment. Or a region's mean.

    Of rates, ``reference`` is the mean volume, and the rest is per unit of time at that size.
    """

    reference: float  # the mean of the first group, or of everyone along a number
    difference: float  # adjusted; or the change per unit
    p: float
    p_fwe: float  # over the structures, and pairs of groups
    interval: Interval = (np.nan, np.nan)  # 95%, of the difference; NaN before format 7
    standardised: float = np.nan  # Hedges' g

    def row(self) -> dict[str, float]:
        """For a table."""
        row = vars(self).copy()
        return row | dict(zip(("low", "high"), row.pop("interval"), strict=True))


@dataclass(frozen=True)
class Slopes:
    """How one quantity changes per unit of a column, as that column was typed."""

    what: str
    unit: str
    by_group: dict[str, tuple[float, ...]]  # the slope, and its interval; under "" for everyone


@dataclass(frozen=True)
class Part:
    """Structures that the same subjects have, and so share a design."""

    names: list[str]
    design: Design
    orders: Array  # (permutations, rows)
    of_totals: Design  # with the precisions of totals


class Parts:
    """``present`` says by structure who has it. One that too few have is in no part."""

    def __init__(
        self, question: Question, present: Mapping[str, Array], settings: PermutationSettings
    ) -> None:
        self.question, self._present, self._settings = question, present, settings
        designs, self.untested = _designs(question, present)
        orders, self._exact = draw([d for _, d in designs], settings.permutations, settings.seed)
        self.all = [
            Part(names, design, order, self._of_totals(design))
            for (names, design), order in zip(designs, orders, strict=True)
        ]
        self.of = {name: part for name in present for part in self.all if name in part.names}
        self.used = np.any([part.design.used for part in self.all], axis=0)

    def _of_totals(self, design: Design) -> Design:
        is_weighted = self.question.precisions is not None
        return design_for(self.question, design.used, True) if is_weighted else design

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The stops of each contrast. A number has one contrast, without any."""
        return list(self.all[0].design.pairs or [()])

    @property
    def stops(self) -> list[float]:
        """Where means are taken: in each group, at each knot, or one SD to each side.

        A skewed number ends sooner on one side, and nothing is shown beyond the data.
        """
        if self.question.mean_change:
            return [0, 1]
        values = self.question.values[self.used]
        return list(range(len(self.question.groups or self.question.knots))) or [
            float(np.clip(values.mean() + side * values.std(ddof=1), values.min(), values.max()))
            for side in (-1, 1)
        ]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the stops."""
        question = self.question
        if question.mean_change:
            return MEAN_CHANGE
        numbers = (float(f"{stop:.4g}") for stop in question.knots or self.stops)
        return question.groups or tuple(f"{question.factor} {stop:.12g}" for stop in numbers)

    def names_of(self, contrast: int) -> tuple[str, ...]:
        return tuple(self.names[stop] for stop in self.pairs[contrast])

    def slopes(
        self, what: str, unit: str, values: Any, factor: float = 1.0, total: bool = True
    ) -> list[Slopes]:
        """Per unit of the tested number; or at each stop, per unit of the modifier or of time.

        ``values`` may be NaN.
        """
        question = self.question
        at_stops = bool(question.modifier or (question.per_time and question.groups))
        if self.pairs != [()] and not at_stops:
            return []
        design = design_for(question, np.isfinite(values), total)
        found = estimate(design.at_stops(self.stops) if at_stops else design, values)
        ends = (factor * np.column_stack([found.effect, found.interval])).tolist()
        names = self.names if at_stops else ("",)
        return [Slopes(what, unit, dict(zip(names, map(tuple, ends), strict=True)))]

    def fields(
        self, values_of: Callable[[str], Array | None], margins: Mapping[str, Array] | None = None
    ) -> dict[str, Field]:
        """Of (subjects, points, ...), for each structure that has any."""
        return {
            name: Field(part.design, part.orders, values, (margins or {}).get(name))
            for name, part in self.of.items()
            if (values := values_of(name)) is not None and values.size
        }

    def totals(
        self, values_of: Callable[[str], Array | None], workers: Workers
    ) -> list[dict[str, Volume]]:
        """By contrast and structure, the test of one number per subject, of those who have one."""
        values = {n: found for n in self.of if (found := values_of(n)) is not None}
        if any(np.isnan(own[self._present[name]]).any() for name, own in values.items()):
            known = {n: self._present[n] & np.isfinite(own) for n, own in values.items()}
            try:
                return Parts(self.question, known, self._settings).totals(values.get, workers)
            except InputError:  # too few are left
                values = {}
        fields = {
            name: Field(self.of[name].of_totals, self.of[name].orders, own[:, None])
            for name, own in values.items()
        }
        family = family_of(fields, workers)

        def total(name: str, index: int, pair: tuple[int, ...]) -> Volume:
            design = self.of[name].of_totals
            found = estimate(design, values[name])
            return Volume(
                _reference(design, values[name], pair),
                float(found.effect[index]),
                float(family.tests[name].p[index, 0]),
                float(family.p_fwe[name][index, 0]),
                tuple(found.interval[index].tolist()),
                float(found.standardised[index]),
            )

        return [{n: total(n, *contrast) for n in values} for contrast in enumerate(self.pairs)]

    def scatters(self, values_of: Callable[[str], Array | None]) -> dict[str, Scatter]:
        """Of the same numbers as ``totals``."""
        return {
            name: scatter_of(self.question, part.of_totals, values, total=True)
            for name, part in self.of.items()
            if (values := values_of(name)) is not None
        }

    def strongest(
        self, points: Family, values: Mapping[str, Array], features: Array, part: Part
    ) -> Array:
        """(subjects, 2): along the effect in a part's features, and at its strongest point."""
        observed = {n: points.tests[n].observed for n in part.names if n in points.tests}
        name = max(observed, key=lambda n: observed[n].max())
        contrast, point = np.unravel_index(observed[name].argmax(), observed[name].shape)
        both = features[:, None], values[name][:, point].reshape(len(features), 1, -1)
        return np.hstack([along_the_effect(part.design, int(contrast), own) for own in both])

    def deciding(
        self,
        contrast: int,
        values: Any,
        what: str,
        in_words: Callable[[float], str] | None,
        found: bool,
        total: bool = True,
    ) -> list[Note]:
        """A note if one subject makes much of an effect, which is in % without ``in_words``.

        ``values`` are NaN in those who have none.
        """
        question, pair = self.question, self.pairs[contrast]
        design = design_for(question, np.isfinite(values), total)
        if groups := self.names_of(contrast):
            what += f" between {' and '.join(groups)}" * (len(self.pairs) > 1)
        what += " per standard deviation" * (design.step != 1)

        def worded(effect: float, among: Design) -> str:
            if in_words:
                return in_words(design.step * effect)
            return f"{design.step * effect / _reference(among, values, pair):+.0%}"

        return deciding_an_effect(question, design, contrast, values, what, worded, found, total)

    def cautions(self, part: Part, features: Array) -> list[Note]:
        """The groups' spreads are judged on these features of one part."""
        present = {name: self._present[name] for name in self.of}
        return cautions(self.question, present, part.design, features)

    def outcome_fields(self) -> dict[str, Any]:
        """Those of an ``Outcome`` that say who was tested, and how."""
        question, used, largest = self.question, self.used, self.all[0]
        subjects, modifier = np.array(question.subjects), question.modifier
        members = {
            name: tuple(subjects[used & (question.values == index)].tolist())
            for index, name in enumerate(question.groups)
        }
        return {
            "mean_values": question.knots or tuple(map(float, self.stops)),
            "mean_names": self.names,
            "subjects": tuple(subjects[used].tolist()),
            "sizes": {name: len(group) for name, group in members.items()},
            "members": members,
            "left_out": question.left_out,
            "predictor": predictor_of(question, largest.design),
            "paired": largest.design.paired,
            "blocks_used": len(np.unique(question.block[used])),
            "permutations": len(largest.orders) - (not self._exact),
            "exact": self._exact,
            "ridge": self._settings.ridge,
            "added_ridge": statistics.added_ridge(largest.design),
            "seed": self._settings.seed,
            "with_intervals": True,
            "given_step": largest.design.step,
            "per": largest.design.per,
            "factor": question.factor,
            "modifier": (modifier.name, *modifier.groups) if modifier else (),
            "by_change": bool(modifier and modifier.within),
            "per_time": question.per_time,
            "mean_change": question.mean_change,
            "along_time": (modifier.name if modifier else question.factor) in question.times,
            "blocks_in": {
                name: len(np.unique(question.block[used & (question.values == index)]))
                for index, name in enumerate(question.groups)
            },
        }


def _reference(design: Design, values: Array, pair: tuple[int, ...]) -> float:
    rows = design.averaging @ values
    if design.groups is not None:
        return float(np.average(rows, weights=design.weights * (design.groups == pair[0])))
    step = design.steps_to(pair[0]) @ (design.scale * rows) if pair else 0
    return float(design.weights @ rows + step)


def family_of(fields: Mapping[str, Field], workers: Workers) -> Family:
    return Family({name: field.pointwise(workers) for name, field in fields.items()})


def _designs(
    question: Question, present: Mapping[str, Array]
) -> tuple[list[tuple[list[str], Design]], list[Note]]:
    """Those that allow a test, the largest first, and why the others do not."""
    design_for(question)  # if everyone together allows no test, that is the message
    sharing: dict[bytes, list[str]] = {}
    for name, mask in present.items():
        sharing.setdefault(mask.tobytes(), []).append(name)
    designs, reasons = [], []
    for names in sharing.values():
        try:
            designs.append((names, design_for(question, present[names[0]])))
        except InputError as error:
            text = "Not tested, since too few subjects have it: {structures:all}. {cause}"
            reasons.append(Note("untested", text, structures=names, cause=str(error)))
    if not designs:
        raise InputError(*reasons)
    return sorted(designs, key=lambda pair: (-len(pair[1].values), -len(pair[0]))), reasons
