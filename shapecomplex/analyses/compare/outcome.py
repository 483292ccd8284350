"""What every test has, and what is said of it, whatever it compares."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar

from shapecomplex.io.names import unique_file_names
from shapecomplex.io.store.folder import Rows
from shapecomplex.plugins.interface import Answer, Finding, Measure, added_fields
from shapecomplex.report.content import Table
from shapecomplex.report.words import capital, joined, number, p_text
from shapecomplex.stats import is_significant
from shapecomplex.stats.parts import Volume

_ADJUSTING = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business & Economic Statistics 1."
)
_DISCOVERIES = (
    "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate in multiple testing "
    "under dependency. Annals of Statistics 29."
)


@dataclass(frozen=True, kw_only=True)
class Outcome(Finding):
    """A field's default is what the stored formats that lack it meant."""

    p_value: float  # the headline: the two tests below as one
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
    members: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each group

    is_test: ClassVar[bool] = True

    @property
    def step(self) -> float:
        """What effects are shown per: a number's standard deviation, since its unit may be tiny."""
        return 1.0 if self.asked.groups else (self.mean_values[1] - self.mean_values[0]) / 2

    @property
    def references(self) -> list[str]:
        return [_ADJUSTING] * bool(self.asked.adjust) + [_DISCOVERIES]

    def numbers(self) -> dict[str, Any]:
        return {"p_value": self.p_value, "left_out": self.left_out}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        bulky = ("contrasts", "axes", "weighed", "weights", "mean_names", "mean_values")
        numbers = {n: getattr(self, n) for n in added_fields(type(self), Finding) if n not in bulky}
        return numbers | {name: rows for name, rows in tables.items() if name != "points"}


class Comparison(Answer):
    """What ``compare`` found. Maps are the second group minus the first.

    Attributes
    ----------
    p_value : float
        The headline.
    groups, subjects, left_out, notes
        Who was compared, who was not and why, and what deserves a look.
    maps : dict
        By structure, arrays with a value for each template point.
    pairs : dict
        Of several groups, each pair's ``maps``. Those above are the first pair's.
    tables : dict
        DataFrames, by the names of the CSV files.
    """

    def __init__(self, test: Any, measure: Measure) -> None:
        super().__init__(test, measure)
        self._copy = test = deepcopy(test)
        self.p_value: float = test.p_value
        self.subjects: list[str] = list(test.subjects)
        self.left_out: dict[str, str] = test.left_out
        self.maps: dict[str, Any] = test.contrasts[0].maps
        self.pairs: dict[tuple[str, ...], Any] = {c.groups: c for c in test.contrasts if c.groups}

    def __repr__(self) -> str:
        asked, what = self._finding.asked, " against ".join(self.groups[::-1]) or "as a number"
        tested = f"{asked.measure} by {asked.by}" if asked.measure else asked.by
        return f"Comparison({tested}: {what}, p = {self.p_value:.3g})"


def headline_of(test: Outcome, aspect: str) -> str:
    """Without its full stop."""
    asked, found = test.asked, is_significant(test.p_value)
    subject = capital(aspect)
    if asked.groups:
        who = joined([f"{name} (n = {size})" for name, size in test.sizes.items()])
        yes, no = f"{subject} differs between", f"No difference in {aspect} was found between"
    else:
        who = f"{asked.by} (n = {len(test.subjects)})"
        yes, no = f"{subject} changes with", f"No change of {aspect} was found with"
    return f"{yes if found else no} {who}: p = {p_text(test.p_value)}"


def design_sentences(test: Outcome, scope: Sequence[str] = (), marked: bool = False) -> list[str]:
    """How to read the headline. ``marked`` says that a map has findings by another correction."""
    asked, found, sentences = test.asked, is_significant(test.p_value), []
    local = marked or is_significant(test.p_pointwise)
    if not found:
        sentences.append(
            "That does not show that there is none: a small study can miss a real one."
        )
    if found and not local:
        sentences.append("The difference is spread out: no single place stands out from chance.")
    if not found and local:
        sentences.append(
            "Some points pass the map's own correction, but the test as a whole does not."
        )
    if _is_at_its_floor(test):
        sentences.append(
            f"The headline's p is the smallest that {test.permutations:,} permutations can give."
        )
    if asked.blocks:
        how = "within each of" if test.paired else "the means of"
        sentences.append(f"The test compares {how} {test.blocks_used} blocks of {asked.blocks}.")
    return [*sentences, *scope, *(f"The reference group is {name}." for name in asked.groups[:1])]


def _is_at_its_floor(test: Outcome) -> bool:
    if not test.exact:
        return test.p_value * (test.permutations + 1) < 1.5
    # Two groups of one size can swap names, which gives the same statistic.
    sizes, plain = list(test.sizes.values()), not (test.asked.adjust or test.asked.blocks)
    ties = 2 if plain and len(sizes) == 2 and sizes[0] == sizes[1] else 1
    return test.p_value * test.permutations < ties + 0.5


def outside_the_headline(what: str, totals: Iterable[Mapping[str, Volume]]) -> list[str]:
    """For a test that found nothing, beside a table that seems to contradict it."""
    passed = [name for own in totals for name in own if is_significant(own[name].p_fwe)]
    if not passed:
        return []
    return [
        f"The {what} of {joined(list(dict.fromkeys(passed)))} passes its own correction, but is "
        "not part of the headline test."
    ]


def tests_table(test: Outcome, whole: str, *more: tuple[str, str]) -> Table:
    rows = [
        ("Headline, which combines those indented", p_text(test.p_value)),
        (f"  {whole} (T² with a ridge)", p_text(test.p_overall)),
        ("  The strongest point", p_text(test.p_pointwise)),
        *more,
    ]
    count = f"{'all ' * test.exact}{test.permutations:,} permutations"
    return Table(f"Tests, by {count}", ("test", "p"), rows)


def lead_of(groups: Sequence[str], test: Outcome) -> str:
    """How a sentence on one contrast begins."""
    if groups:
        return f"In {groups[1]}, against {groups[0]}"
    return f"With {test.asked.by} higher by one standard deviation ({number(test.step)})"


def what_of(groups: Sequence[str], test: Outcome) -> str:
    """What a table of one contrast holds."""
    per_step = f"per standard deviation of {test.asked.by} ({number(test.step)})"
    return contrast_title(groups) if groups else per_step


def contrast_title(groups: Sequence[str]) -> str:
    return " minus ".join(groups[::-1]) or "per unit"


def permutations_of(test: Outcome) -> str:
    asked = test.asked
    how = f"{'all ' * test.exact}{test.permutations:,} permutations"
    if asked.blocks:
        how += f" {'within each' if test.paired else 'of the means of each'} {asked.blocks}"
    if asked.adjust:
        how += " (Freedman and Lane 1983)"
    return how + f", with seed {test.seed}" * (not test.exact)


def contrast_folders(test: Any) -> list[str]:
    """One for each contrast, or no folder for the only one."""
    titles = [contrast_title(contrast.groups) for contrast in test.contrasts]
    return unique_file_names(titles) if len(titles) > 1 else [""]
