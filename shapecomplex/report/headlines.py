"""What is said of a test whatever the model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from shapecomplex.report.words import aspect_of, joined, number, p_text
from shapecomplex.stats.findings import Asked, Outcome, Volume
from shapecomplex.stats.permutations import is_significant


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
class Section:
    title: str
    headline: str
    sentences: Sequence[str]
    tables: Sequence[Table]


def over_deformations(p: float, deformations: int) -> str:
    """Bonferroni's correction."""
    if deformations == 1:
        return ""
    p = min(1.0, deformations * p)
    how = "" if is_significant(p) else "but only "
    return f" ({how}{p_text(p)} after allowing for the {deformations} deformations)"


def headline_of(test: Outcome) -> str:
    """Without its full stop."""
    asked, found = test.asked, is_significant(test.p_value)
    aspect, subject = aspect_of(asked.aspect), aspect_of(asked.aspect, True)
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


def several_measures(questions: Iterable[Asked]) -> list[str]:
    count = len({own.measure for own in questions} - {None})
    return [f"{count} measures were tested. No p-value is corrected for that."] * (count > 1)


def lead_of(groups: Sequence[str], test: Outcome) -> str:
    """How a sentence on one contrast begins."""
    if groups:
        return f"In {groups[1]}, against {groups[0]}"
    return f"With {test.asked.by} higher by one standard deviation ({number(test.step)})"


def what_of(groups: Sequence[str], test: Outcome) -> str:
    """What a table of one contrast holds."""
    per_step = f"per standard deviation of {test.asked.by} ({number(test.step)})"
    return " minus ".join(groups[::-1]) or per_step
