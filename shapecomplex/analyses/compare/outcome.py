"""What every test has, and what is said of it, whatever it compares."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from shapecomplex.analyses.compare.patches import Patch
from shapecomplex.io.names import unique_file_names
from shapecomplex.io.store.folder import Rows
from shapecomplex.plugins.interface import Finding, added_fields
from shapecomplex.report.content import Table
from shapecomplex.report.directions import ANATOMICAL, Directions
from shapecomplex.report.words import NONE, capital, joined, number, p_text
from shapecomplex.shapes.types import Array
from shapecomplex.stats import is_significant
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import Slopes, Volume
from shapecomplex.stats.people import is_person
from shapecomplex.stats.scatter import Predictor, Scatter

_NO_PROOF = "That does not show that there is none: a small study can miss a real one."
_SPREAD_OUT = "The difference is spread out: no single place stands out from chance."
_NO_POINT = "No single point passes the map's correction."
_ONLY_LOCAL = "Some points pass the map's own correction, but the test as a whole does not."
_ADJUSTING = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business & Economic Statistics 1."
)
_DISCOVERIES = (
    "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate in multiple testing "
    "under dependency. Annals of Statistics 29."
)
_ENHANCING = (
    "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of "
    "smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44."
)
SIZES = ("95% interval", "g")
PICKED = "Sizes allow for having been picked from the map, so they are less than its extreme."
_INTERVALS = (
    "Maps were also corrected by threshold-free cluster enhancement (Smith and Nichols 2009). "
    "Intervals are 95% and uncorrected, and standardised effects are Hedges' g. Effects that were "
    "picked from a map were corrected for that by a bootstrap. "
)
_REGIONS = (
    "A region is a connected patch of significant points, with the smallest corrected p among them "
    "and their mean effect and mean g. "
)


@dataclass(frozen=True, kw_only=True)
class Outcome(Finding):
    """What any test found. A field's default is what the stored formats that lack it meant."""

    p_value: float  # the headline, which combines the tests below
    p_overall: float  # T² with a ridge
    p_pointwise: float  # the largest point-wise statistic
    mean_names: tuple[str, ...]  # the groups, or the two values of a number
    mean_values: tuple[float, ...]
    subjects: tuple[str, ...]
    sizes: dict[str, int]  # by group
    left_out: dict[str, str]
    paired: bool
    blocks_used: int
    permutations: int
    exact: bool
    ridge: float
    added_ridge: float  # in the overall test, for unequal sizes
    seed: int
    contrasts: tuple[Any, ...]  # each with its ``groups`` and ``maps``
    members: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each group
    with_intervals: bool = False  # and with TFCE

    given_step: float | None = None  # see ``step``
    factor: str | None = None  # the tested column, without its term
    modifier: tuple[str, ...] = ()  # of an interaction: the other column, and any two groups of it
    per: float = 1.0  # that column's standard deviation, if it is a number
    blocks_in: dict[str, int] = field(default_factory=dict)  # each group
    by_change: bool = False  # each block gave its change with the modifier
    per_time: str = ""  # of a test of rates, the unit of time
    mean_change: bool = False  # the mean rate was tested against zero
    along_time: bool = False  # ``slopes`` are along a time, whose unit is ``per_time``
    slopes: tuple[Slopes, ...] = ()
    null: Array | None = None  # the headline under each permutation, until ``together`` has used it
    among: int = 1  # tests that were run together
    p_corrected: float | None = None  # the headline, allowing for those
    joint: tuple[str, ...] = ()  # what was tested with this question, if several things
    p_joint: float | None = None  # whether any of those differs
    regions: tuple[Patch, ...] | None = None  # the strongest first; None before format 9
    predictor: Predictor | None = None
    totals: dict[str, Scatter] = field(default_factory=dict)  # the subjects' volumes, or means
    axis_words: tuple[str, ...] = ANATOMICAL.words

    is_test: ClassVar[bool] = True

    @property
    def directions(self) -> Directions:
        return Directions(self.axis_words)

    @property
    def step(self) -> float:
        """What effects are shown per: a number's standard deviation, since its unit may be tiny."""
        if self.given_step is not None:
            return self.given_step
        return 1.0 if self.asked.groups else (self.mean_values[1] - self.mean_values[0]) / 2

    @property
    def steps_apart(self) -> float:
        """The standard deviations of a number between its two means."""
        return (self.mean_values[1] - self.mean_values[0]) * self.per / self.step

    @classmethod
    def together(cls, findings: Sequence[Any], titles: Sequence[str]) -> list[Any]:
        """Tests of one question share their permutations. Questions are corrected by Bonferroni."""
        tests, questions = (
            [replace(t, null=None) for t in findings],
            {t.asked.question for t in findings},
        )
        if len(tests) == 1 or (len(questions) == 1 and all(t.asked.deformation for t in tests)):
            return tests  # a deformation's headline allows for the others by itself
        for question in questions:
            own = [i for i, test in enumerate(findings) if test.asked.question == question]
            if (
                len({(findings[i].subjects, findings[i].exact, len(findings[i].null)) for i in own})
                == 1
            ):
                least = np.min([findings[i].null for i in own], axis=0)
                corrected = [float(np.mean(least <= tests[i].p_value)) for i in own]
            else:
                corrected = [min(len(own) * tests[i].p_value, 1.0) for i in own]
            joint = tuple(titles[i] for i in own) * (len(own) > 1)
            for index, p in zip(own, corrected, strict=True):
                p = min(len(questions) * p, 1.0)
                found: dict[str, Any] = {
                    "joint": joint,
                    "p_joint": min(corrected) if joint else None,
                }
                tests[index] = replace(tests[index], among=len(tests), p_corrected=p, **found)
        return tests

    def alone(self) -> Self:
        return replace(self, among=1, p_corrected=None, joint=(), p_joint=None)

    @property
    def column(self) -> str:
        return self.factor or self.asked.by

    @property
    def numbers_per(self) -> list[str]:
        """The columns whose standard deviations make ``step``."""
        is_line = not (self.asked.groups or self.mean_change) and len(self.mean_values) == 2
        return [self.column] * is_line + list(self.modifier) * (len(self.modifier) == 1)

    @property
    def of_changes(self) -> bool:
        """Whether an effect is a difference between changes, and not between states."""
        return bool(self.modifier or self.per_time) and not self.mean_change

    @property
    def has_mean_rates(self) -> bool:
        """Whether ``slopes`` are everyone's or each group's rates, and not effects on them."""
        return self.mean_change or bool(self.per_time and self.asked.groups and not self.modifier)

    @property
    def each_time(self) -> str:
        """As in " per year"."""
        return f" per {self.per_time}" * bool(self.per_time)

    @property
    def references(self) -> list[str]:
        return (
            [_ADJUSTING] * bool(self.asked.adjust)
            + [_DISCOVERIES]
            + [_ENHANCING] * self.with_intervals
        )

    @property
    def on_intervals(self) -> str:
        """Sentences for the methods."""
        return _INTERVALS * self.with_intervals + _REGIONS * bool(self.regions)

    def numbers(self) -> dict[str, Any]:
        return {"p_value": self.p_value, "left_out": self.left_out}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        bulky = (
            "contrasts",
            "axes",
            "weighed",
            "weights",
            "mean_names",
            "mean_values",
            "anchor",
            "slopes",
            "null",
            "regions",
            "predictor",
            "totals",
        )
        numbers = {n: getattr(self, n) for n in added_fields(type(self), Finding) if n not in bulky}
        return numbers | {
            name: rows for name, rows in tables.items() if name not in ("points", "values")
        }

    def headline(self, aspect: str) -> str:
        """The main sentence on ``aspect``, without its full stop."""
        asked, found = self.asked, is_significant(self.p_value)
        if self.per_time and not self.mean_change:
            aspect = f"the rate of change in {aspect}"
        subject, effect = capital(aspect), self._effect_of_modifier
        change = f"The change in {aspect} {effect}"
        if self.per_time and self.modifier:
            column, *groups = self.modifier
            which = f" ({contrast_title(groups)})" * bool(groups)
            change = f"The effect of {column}{which} on {aspect}"
        if asked.groups:
            counts = (self._counted(size, self.blocks_in.get(n)) for n, size in self.sizes.items())
            who = joined(
                [f"{name} ({count})" for name, count in zip(self.sizes, counts, strict=True)]
            )
            yes, no = f"{subject} differs between", f"No difference in {aspect} was found between"
            if effect:
                yes, no = f"{change} differs between", f"{change} was not found to differ between"
        else:
            blocks = self.blocks_used if self.factor else None
            who = f"{self.column} ({self._counted(len(self.subjects), blocks)})"
            yes, no = f"{subject} changes with", f"No change of {aspect} was found with"
            if self.per_time and not self.mean_change:
                yes, no = f"{subject} depends on", f"{subject} was not found to depend on"
            if effect:
                yes, no = f"{change} depends on", f"{change} was not found to depend on"
        sentence = f"{yes if found else no} {who}: p = {p_text(self.p_value)}"
        if found and (p := self.p_corrected) is not None:
            how = "" if is_significant(p) else "but only "
            sentence += f" ({how}{p_text(p)} after allowing for the {self.among} tests of this run)"
        return sentence

    @property
    def _effect_of_modifier(self) -> str:
        if len(self.modifier) == 3:
            return f"from {self.modifier[1]} to {self.modifier[2]}"
        return f"with {self.modifier[0]}" if self.modifier else ""

    def _counted(self, rows: int, blocks: int | None) -> str:
        if not self.asked.blocks or blocks in (None, rows):
            return f"n = {rows}"
        if is_person(self.asked.blocks):
            return f"{blocks} people, {rows} scans"
        return f"n = {rows}, in {blocks} blocks"

    def slope_sentences(self) -> list[str]:
        """In the column's own unit."""
        unit = self.per_time.partition(" of ")[0] if self.along_time else "unit"
        lead = f"Per {unit} of {self.modifier[0] if self.modifier else self.column}"
        lead = capital(self._effect_of_modifier) if len(self.modifier) == 3 else lead
        lead = capital(self.each_time.strip()) if self.has_mean_rates else lead
        of = f"the change{self.each_time} in " * bool(self.per_time and not self.has_mean_rates)
        sentences = []
        for slopes in self.slopes:
            changes = [
                f"{number(slope, '+')}{slopes.unit} ({number(low, '+')} to {number(high, '+')})"
                + f" {'in' if self.asked.groups else 'at'} {name}" * bool(name)
                for name, (slope, low, high) in slopes.by_group.items()
            ]
            sentences.append(f"{lead}, {of}{slopes.what} changes by {joined(changes)}.")
        return sentences

    def slope_rows(self) -> Rows:
        return [
            {"quantity": slopes.what, "unit": slopes.unit.strip(), "group": name}
            | dict(zip(("slope", "low", "high"), ends, strict=True))
            for slopes in self.slopes
            for name, ends in slopes.by_group.items()
        ]

    def design_sentences(
        self, scope: Sequence[str], local: bool, ruled_out: Sequence[str]
    ) -> list[str]:
        """How to read the headline. ``local``: a map has findings."""
        asked, found, sentences = self.asked, is_significant(self.p_value), []
        if not found:
            sentences += [_NO_PROOF, *ruled_out]
        if found and not local:
            sentences.append(_NO_POINT if self.with_intervals else _SPREAD_OUT)
        if not found and local:
            sentences.append(_ONLY_LOCAL)
        if self._is_at_its_floor():
            count = f"{self.permutations:,} permutations"
            sentences.append(f"The headline's p is the smallest that {count} can give.")
        if asked.blocks:
            how = "within each of" if self._within_blocks else f"the {self._of_each_block}s of"
            blocks = f"{self.blocks_used} blocks of {asked.blocks}"
            sentences.append(f"The test compares {how} {blocks}.")
        reference = [f"The reference group is {name}." for name in asked.groups[:1]]
        if self.p_joint is not None:
            either = " or ".join(self.joint)
            own = ", for this question alone" * (self.among > len(self.joint))
            sentences.append(f"The joint test of {either} has p = {p_text(self.p_joint)}{own}.")
        slopes = self.slope_sentences()
        return [*(slopes + sentences if found else sentences + slopes), *scope, *reference]

    @property
    def _within_blocks(self) -> bool:
        return self.paired and not self.mean_change

    @property
    def _of_each_block(self) -> str:
        return "change" if self.by_change else "mean"

    def _is_at_its_floor(self) -> bool:
        if not self.exact:
            return self.p_value * (self.permutations + 1) < 1.5
        # Two groups of one size can swap names, which gives the same statistic.
        sizes, plain = (
            list(self.sizes.values()),
            not (self.asked.adjust or self.asked.blocks or self.modifier),
        )
        ties = 2 if self.mean_change or (plain and len(sizes) == 2 and sizes[0] == sizes[1]) else 1
        return self.p_value * self.permutations < ties + 0.5

    def tests_table(self, whole: str, *more: tuple[str, str]) -> Table:
        rows = [
            ("Headline, which combines those indented", p_text(self.p_value)),
            (f"  {whole} (T² with a ridge)", p_text(self.p_overall)),
            ("  The strongest point", p_text(self.p_pointwise)),
            *more,
        ]
        count = f"{'all ' * self.exact}{self.permutations:,} permutations"
        return Table(f"Tests, by {count}", ("test", "p"), rows)

    def lead(self, groups: Sequence[str]) -> str:
        """How a sentence on one contrast begins."""
        if self.mean_change:
            return "Over time"
        lead = self._lead_between(groups)
        if not self.per_time:
            return lead
        plain = groups and not self.modifier
        return f"In the rates, {contrast_title(groups) if plain else lead[0].lower() + lead[1:]}"

    def _lead_between(self, groups: Sequence[str]) -> str:
        if self.modifier:
            per = f", per standard deviation ({number(self.per)})" * (len(self.modifier) == 1)
            spread = number(self.step / self.per)
            higher = f"with {self.column} higher by one standard deviation ({spread})"
            between = contrast_title(groups) if groups else higher
            return f"In the change {self._effect_of_modifier}{per}, {between}"
        if groups:
            return f"{'In' if self.asked.groups else 'At'} {groups[1]}, against {groups[0]}"
        return f"With {self.column} higher by one standard deviation ({number(self.step)})"

    @property
    def per_step(self) -> str:
        per = f" per standard deviation of {joined(self.numbers_per)}" * bool(self.numbers_per)
        return self.each_time + per

    def bounded(self, quantity: str) -> str:
        """What an interval is of, as in "a change in volume per standard deviation of age"."""
        if self.of_changes:
            effect = (self._effect_of_modifier + self.per_step).strip()
            return f"a difference in the change of {quantity} {effect}"
        return f"a change in {quantity}{self.per_step}"

    def sized(self, effect: Picked | Volume, amount: Callable[[float], str], sign: int = 1) -> str:
        """As in "95% interval 1.2 to 2.3 mm, g = 1.4". Both are turned by ``sign``."""
        low, high = sorted(sign * self.step * end for end in effect.interval)
        g = f", g = {g_text(sign * effect.standardised)}" * math.isfinite(effect.standardised)
        return f"95% interval {span(low, high, amount)}{g}"

    def cells(self, effect: Picked | Volume, amount: Callable[[float], str]) -> list[str]:
        """Those under ``SIZES`` in a table."""
        low, high = (self.step * end for end in effect.interval)
        return [span(low, high, amount), g_text(effect.standardised)]

    def margin_sentences(
        self, margins: Sequence[Array | None], amount: Callable[[float], str]
    ) -> list[str]:
        known = [float(np.nanmax(own, initial=0)) for own in margins if own is not None]
        if not any(known):
            return []
        return [
            "A difference in shape can pass for this, so only what exceeds the difference in shape "
            f"nearby counts. That margin is up to {amount(self.step * max(known))}."
        ]

    def table_topic(self, groups: Sequence[str]) -> str:
        """What a table of one contrast holds."""
        if self.per_time:
            which = self.lead(groups).removeprefix("In the rates") * (not self.mean_change)
            return f"change{self.each_time}{which}"
        if self.modifier:
            return self.lead(groups).removeprefix("In ")
        per_step = f"per standard deviation of {self.column} ({number(self.step)})"
        return contrast_title(groups) if groups else per_step

    def permuting(self) -> str:
        """How the labels were permuted, in words."""
        asked = self.asked
        how = f"{'all ' * self.exact}{self.permutations:,} permutations"
        how += " of the rates' signs" * self.mean_change
        if asked.blocks:
            which = (
                "within each" if self._within_blocks else f"of the {self._of_each_block}s of each"
            )
            how += f" {which} {asked.blocks}"
        if asked.adjust:
            how += " (Freedman and Lane 1983)"
        return how + f", with seed {self.seed}" * (not self.exact)


def outside_the_headline(
    what: str, totals: Iterable[Mapping[str, Volume]], apart: bool = True
) -> list[str]:
    """A sentence on the totals that are significant though the test as a whole is not."""
    passed = [name for by in totals for name in by if is_significant(by[name].p_fwe)]
    if not passed:
        return []
    but = "is not part of the headline test" if apart else "the test as a whole does not"
    return [
        f"The {what} of {joined(list(dict.fromkeys(passed)))} passes its own correction, but {but}."
    ]


def span(low: float, high: float, amount: Callable[[float], str]) -> str:
    """As in "1.2 to 2.3 mm"."""
    return f"{amount(low).partition(' ')[0]} to {amount(high)}"


def g_text(standardised: float) -> str:
    return f"{standardised:.2f}" if math.isfinite(standardised) else NONE


def named_ends(maps: Mapping[str, Any]) -> dict[str, Array]:
    """The arrays among these, with each interval as its two ends."""
    found: dict[str, Array] = {}
    for name, values in maps.items():
        if isinstance(values, np.ndarray) and name.endswith("interval"):
            stem = name.removesuffix("interval")
            found |= {f"{stem}low": values[..., 0], f"{stem}high": values[..., 1]}
        elif isinstance(values, np.ndarray):
            found[name] = values
    return found


def picked_row(name: str, effect: Picked | None) -> dict[str, float]:
    """For a CSV file."""
    cells = (effect.effect, *effect.interval, effect.standardised) if effect else (math.nan,) * 4
    titles = (f"{name}_{title}" for title in ("corrected", "low", "high", "standardised"))
    return dict(zip(titles, cells, strict=True))


def contrast_title(groups: Sequence[str]) -> str:
    return " minus ".join(groups[::-1]) or "per unit"


def contrast_folders(test: Any) -> list[str]:
    """A subfolder's name for each contrast, or "" if there is only one."""
    titles = [contrast_title(contrast.groups) for contrast in test.contrasts]
    return unique_file_names(titles) if len(titles) > 1 else [""]
