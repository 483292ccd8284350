"""What the user asks, resolved against the covariates: who is in, and with which values."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array
from shapecomplex.stats import people, terms
from shapecomplex.stats.terms import Factor, Term, column_named, label_of, matching

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrls?|ctl|con|ctr|cn|hc|nc|hv|td)|healthy|normal|nor"
    r"|wt|wild[ _-]?type|sham|placebo|baseline|pre|before"
)
_CURVE_STOPS = np.array([0.1, 0.5, 0.9])  # quantiles
Only = tuple[tuple[str, tuple[str, ...]], ...]  # columns, each with the values that are kept


@dataclass(frozen=True)
class Modifier:
    """The column of an interaction whose effect is compared: a number, or two groups as 0 and 1."""

    name: str
    values: Array
    groups: tuple[str, ...]
    within: bool  # it varies within blocks, so each gives a slope of its own


@dataclass(frozen=True)
class Question:
    """Arrays have one row per subject, and subjects are sorted, so row order never matters."""

    by: str
    groups: tuple[str, ...]  # the reference first; none for a number
    adjust: tuple[str, ...]
    blocks: str | None
    subjects: tuple[str, ...]
    values: Array  # the index of the group, or the number
    nuisance: Array  # (subjects, k), without the constant
    block: Array  # each subject is its own where there are no blocks
    level: Array  # of the finest category that is adjusted for, within which labels are exchanged
    codes: tuple[str, ...]  # adjusted for as numbers, though they look like categories
    left_out: dict[str, str]  # why, by subject
    encoded: tuple[str, ...]  # the covariate behind each column of ``nuisance``
    factor: str  # the column of ``values``
    site: Array  # of a category whose levels may differ in spread
    modifier: Modifier | None = None
    knots: tuple[float, ...] = ()  # of a curve that is tested, and where it is read
    exclude: tuple[str, ...] = ()
    only: Only = ()
    numbers: dict[str, Array] = field(default_factory=dict)  # in which the groups should overlap
    guessed_blocks: bool = False
    per_time: str = ""  # if the subjects' values are rates of change, the unit of time
    mean_change: bool = False  # their mean is tested against zero, and ``values`` say nothing
    precisions: Array | None = None  # (subjects, 2): the weights of values at points, and of totals
    times: tuple[str, ...] = ()  # columns that are numbers, however few values they have


@dataclass(frozen=True)
class Asked:
    """An analysis replaces an earlier one only if it asks the same."""

    by: str
    groups: tuple[str, ...]
    adjust: tuple[str, ...]
    blocks: str | None
    deformation: str | None = None  # where a model has several
    measure: str | None = None
    exclude: tuple[str, ...] = ()
    only: Only = ()

    @property
    def aspect(self) -> str | None:
        """What is tested, where a result has several things to test."""
        return self.deformation or self.measure

    @property
    def question(self) -> "Asked":
        """Whatever is tested."""
        return replace(self, deformation=None, measure=None)

    def grouping(self, covariates: Mapping[str, Covariate]) -> Covariate:
        """The column that has its groups, or an empty one."""
        names = {label for group in self.groups for label in (group, *group.split("+"))}
        columns = (covariates.get(name, {}) for name in terms.columns_in(self.by))
        return next((own for own in columns if names & set(map(label_of, own.values()))), {})

    @property
    def columns(self) -> list[str]:
        """All that it may rest on."""
        named = [column for term in (self.by, *self.adjust) for column in terms.columns_in(term)]
        return named + [name for name in (self.blocks, *dict(self.only)) if name]


def ask(
    subjects: Sequence[str],
    covariates: Mapping[str, Covariate],
    by: Any,
    groups: Any = None,
    adjust: Any = None,
    blocks: Any = None,
    exclude: Any = None,
    only: Any = None,
    times: tuple[str, ...] = (),
) -> Question:
    problems = Problems()
    if people.FROM_IDS not in covariates and (from_ids := people.people_in_ids(subjects)):
        covariates = {**covariates, people.FROM_IDS: from_ids}
    tested = terms.term_of(by, covariates, problems)
    others = list(dict.fromkeys(terms.term_of(a, covariates, problems) for a in as_list(adjust)))
    unblocked = blocks is False or (
        str(blocks).strip().lower() == people.NO_BLOCKS and not matching(str(blocks), covariates)
    )
    guess = blocks is None
    blocks = None if unblocked or guess else column_named(blocks, covariates, problems)
    exclude, only = (
        _excluded(exclude, subjects, covariates.get(people.FROM_IDS, {}), problems),
        _only(only, covariates, problems),
    )
    if len(tested) == 2:  # its lower terms are there anyway
        others = [term for term in others if not (len(term) == 1 and term[0] in tested)]
    adjusted = [factor.column for term in others for factor in term]
    if tested[0].column in (*(adjusted if len(tested) == 1 else ()), blocks):
        problems.add(
            f'"{tested[0].column}" is what is tested, so it cannot also adjust or block. Remove it '
            "there."
        )
    problems.raise_any()

    columns = list(dict.fromkeys([*(factor.column for factor in tested), *adjusted]))
    left_out = _left_out(subjects, covariates, [*columns, *filter(None, [blocks])], exclude, only)
    eligible = [s for s in subjects if s not in exclude and _is_kept(s, covariates, only)]
    if not eligible:
        raise InputError("--exclude and --only leave no subject. Leave out fewer.")
    members = _members_by_factor(tested, covariates, eligible, groups, times)
    for factor, own in members.items():
        picked = {label for labels in own.values() for label in labels}
        for subject in (s for s in subjects if own and s not in left_out):
            if (label := label_of(covariates[factor.column][subject])) not in picked:
                left_out[subject] = f"{factor.column} is {label}, which was not picked"
    used = tuple(sorted(subject for subject in subjects if subject not in left_out))
    if not used:
        raise InputError(f"No subject has a value for all of {', '.join(columns)}. Fill them in.")
    if guess:
        blocks = people.tying_column(covariates, used, columns)
    block = np.unique(
        people.ties_of(covariates[blocks], used) if blocks else used, return_inverse=True
    )[1]

    def values_of(factor: Factor) -> Array:
        given = [covariates[factor.column][subject] for subject in used]
        index = {label: i for i, labels in enumerate(members[factor].values()) for label in labels}
        return np.array([index[label_of(value)] for value in given] if index else given, float)

    factor, modifier, knots = tested[0], None, np.empty(0)
    if len(tested) == 2:
        factor, modifier = _roles(tested, members, {f: values_of(f) for f in tested}, block)
    elif factor.form == terms.SPLINE:
        knots = terms.knots_of(factor, [covariates[factor.column][s] for s in used], _CURVE_STOPS)
    nuisance, names = (
        [terms.encoded(t, covariates, used) for t in others],
        list(map(terms.written, others)),
    )
    single = [t[0] for t in others if len(t) == 1 and not _is_time(t[0], times)]
    level, site = _finest_category(single, covariates, used, block)
    plain = (len(term) == 1 and term[0] in single and not term[0].form for term in others)
    return Question(
        terms.written(tested),
        tuple(members[factor]),
        tuple(names),
        blocks,
        used,
        values_of(factor),
        np.column_stack([np.empty((len(used), 0)), *nuisance]),
        block,
        level,
        tuple(
            n for n, own, p in zip(names, nuisance, plain, strict=True) if p and _looks_coded(own)
        ),
        left_out,
        tuple(name for name, own in zip(names, nuisance, strict=True) for _ in own.T),
        factor.column,
        site,
        modifier,
        tuple(knots.tolist()),
        exclude,
        only,
        _numbers([f for term in (tested, *others) for f in term if f != factor], covariates, used),
        guess and blocks is not None,
        times=times,
    )


def _is_time(factor: Factor, times: Collection[str]) -> bool:
    return factor.column in times and factor.form != terms.CATEGORY


def picked(
    subjects: Sequence[str],
    covariates: Mapping[str, Covariate],
    columns: Sequence[str],
    exclude: Any,
    only: Any,
    problems: Problems,
) -> tuple[list[str], list[str], Only]:
    """Of those whom ``exclude`` and ``only`` leave, who has all the columns and who does not; and
    ``only`` as it was understood."""
    exclude = _excluded(exclude, subjects, covariates.get(people.FROM_IDS, {}), problems)
    only = _only(only, covariates, problems)
    problems.raise_any()
    left = [s for s in subjects if s not in exclude and _is_kept(s, covariates, only)]
    lacking = [s for s in left if any(s not in covariates[name] for name in columns)]
    return [subject for subject in left if subject not in lacking], lacking, only


def is_control(label: str) -> bool:
    return bool(_CONTROL.fullmatch(label.casefold()))


def as_list(given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several else [] if given is None else [given]


def _excluded(
    given: Any, subjects: Sequence[str], persons: Covariate, problems: Problems
) -> tuple[str, ...]:
    found = set()
    for name in map(label_of, as_list(given)):
        if subject := matching(name, subjects):
            found.add(subject)
        elif scans := [s for s in subjects if s in persons and label_of(persons[s]) == name]:
            found.update(scans)
        else:
            problems.add(f'There is no subject "{name}" to exclude. {suggestion(name, subjects)}')
    return tuple(sorted(found))


def _only(given: Any, covariates: Mapping[str, Covariate], problems: Problems) -> Only:
    found: dict[str, list[str]] = {}
    for name, wanted in only_pairs(given):
        if not as_list(wanted):
            problems.add(f'--only names no value of "{name}". Write it as in --only site=A,B.')
        elif (column := column_named(name, covariates, problems)) in covariates:
            known = sorted({label_of(value) for value in covariates[column].values()}, key=_order)
            for text in map(label_of, as_list(wanted)):
                for label in [text] if matching(text, known) else map(str.strip, text.split(",")):
                    as_number = label_of(float(label)) if terms.is_number(label) else label
                    if not (match := matching(label, known) or matching(as_number, known)):
                        problems.add(
                            f'No subject has "{label}" as {column}. {suggestion(label, known)}'
                        )
                    found.setdefault(column, []).append(match or label)
    return tuple((name, tuple(sorted(set(found[name]), key=_order))) for name in sorted(found))


def only_pairs(given: Any) -> list[tuple[str, Any]]:
    """From {column: values}, or from texts such as "site=A,B"."""
    return list(given.items() if isinstance(given, Mapping) else map(_pair, as_list(given)))


def _pair(given: Any) -> tuple[str, Any]:
    if isinstance(given, list | tuple) and len(given) == 2:
        return given[0], given[1]
    name, _, wanted = str(given).partition("=")
    return name, wanted.strip() or None


def _is_kept(subject: str, covariates: Mapping[str, Covariate], only: Only) -> bool:
    return all(label_of(covariates[name].get(subject, "")) in kept for name, kept in only)


def _left_out(
    subjects: Sequence[str],
    covariates: Mapping[str, Covariate],
    columns: Sequence[str],
    exclude: Sequence[str],
    only: Only,
) -> dict[str, str]:
    found = {}
    for subject in subjects:
        outside = [pair for pair in only if not _is_kept(subject, covariates, (pair,))]
        if subject in exclude:
            found[subject] = "excluded"
        elif outside:
            found[subject] = f"{outside[0][0]} is not {' or '.join(outside[0][1])}"
        elif lacking := [name for name in columns if subject not in covariates[name]]:
            found[subject] = f"no value for {', '.join(lacking)}"
    return found


def _members_by_factor(
    tested: Term,
    covariates: Mapping[str, Covariate],
    subjects: Sequence[str],
    groups: Any,
    times: Collection[str],
) -> dict[Factor, dict[str, list[str]]]:
    """``groups`` are of the first factor that has them."""
    values = {
        f: [covariates[f.column][s] for s in subjects if s in covariates[f.column]] for f in tested
    }
    if any(factor.form == terms.SPLINE for factor in tested):
        if len(tested) == 2 or groups is not None:
            raise InputError(
                f'"{terms.written(tested)}" cannot be estimated: a curve is tested alone, without '
                "groups. Use the plain number, or test one group's curve with --only."
            )
        return {tested[0]: {}}
    first = "".join(map(label_of, as_list(as_list(groups)[0])[:1])) if as_list(groups) else ""
    labels = {factor: set(map(label_of, own)) for factor, own in values.items()}
    named = [
        f for f in tested if matching(first, labels[f]) or matching(first.split("+")[0], labels[f])
    ]
    named = named or [f for f in tested if terms.is_category(f, values[f])] or list(tested)
    picked = {f: groups if f == named[0] else None for f in tested}
    return {
        f: {} if own is None and _is_time(f, times) else _members(f, values[f], own)
        for f, own in picked.items()
    }


def _roles(
    tested: Term, members: Mapping[Factor, Any], values: Mapping[Factor, Array], block: Array
) -> tuple[Factor, Modifier]:
    """The modifier is what varies within blocks; or else a number; or else the second."""
    within = {f: bool(varying_in(block, values[f]).any()) for f in tested}
    possible = [factor for factor in tested[::-1] if len(members[factor]) <= 2]
    chosen = max(possible, key=lambda f: (within[f], not members[f]), default=None)
    factor = tested[0] if chosen == tested[1] else tested[1]
    if (
        chosen is None
        or within[factor] > within[chosen]
        or (within[factor] and not members[factor])
    ):
        what = "varies within blocks" if any(within.values()) else "is compared"
        raise InputError(
            f'"{terms.written(tested)}" cannot be estimated: what {what} must be one number, or '
            "two groups. Pick two with --groups or --only."
        )
    return factor, Modifier(chosen.column, values[chosen], tuple(members[chosen]), within[chosen])


def varying_in(block: Array, values: Array) -> Array:
    """For each subject, whether the values vary within its block."""
    low, high = np.full((2, block.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(low, block, values)
    np.maximum.at(high, block, values)
    return (high > low)[block]


def _numbers(
    factors: Sequence[Factor], covariates: Mapping[str, Covariate], subjects: Sequence[str]
) -> dict[str, Array]:
    """Those in the model, and age whether it is there or not. A missing value is NaN."""
    found = {}
    for factor in (*factors, *(Factor(name) for name in covariates if name.casefold() == "age")):
        values = [covariates[factor.column].get(subject, np.nan) for subject in subjects]
        if not terms.is_category(factor, values) and len(np.unique(values)) > 3:
            found[factor.column] = np.array(values)
    return found


def groups_of(question: Question) -> dict[str, str]:
    pairs = zip(question.subjects, question.values, strict=True)
    return {subject: question.groups[int(value)] for subject, value in pairs}


def members_of(
    subjects: Sequence[str], covariates: Mapping[str, Covariate], by: Any, group: Any
) -> list[str]:
    """Those whose covariate ``by`` has the value ``group``."""
    problems = Problems()
    by = column_named(by, covariates, problems)
    problems.raise_any()
    labels = {s: label_of(covariates[by][s]) for s in subjects if s in covariates[by]}
    known = sorted(set(labels.values()))
    if (found := matching(label_of(group), known)) is None:
        raise InputError(f'No subject has "{group}" as {by}. {suggestion(label_of(group), known)}')
    return [subject for subject, label in labels.items() if label == found]


def _members(factor: Factor, values: Sequence[str | float], groups: Any) -> dict[str, list[str]]:
    """The labels in each group, or nothing where the column is tested as a number."""
    by, labels = factor.column, sorted({label_of(value) for value in values}, key=_order)
    if groups is None:
        if not terms.is_category(factor, values) and len(labels) > 2:
            return {}
        terms.refuse_numbers_as_text(factor, values)
        groups = [[label] for label in labels]
    elif isinstance(groups, str) or not isinstance(groups, Sequence) or len(groups) < 2:
        raise InputError(
            f"Name two groups or more, each on its own: --groups {' '.join(labels[:2])}"
        )
    if len(groups) < 2:
        raise InputError(
            f'A comparison needs two groups or more, and "{by}" has: '
            f"{listed(labels) or 'no values'}. Test another column."
        )
    members, problems = [], Problems()
    for group in groups:
        if not isinstance(group, list | tuple):
            whole = matching(label_of(group), labels)  # such as APOE4+
            group = [whole] if whole else label_of(group).split("+")
        found = [matching(label_of(name), labels) for name in group]
        for name in (name for name, match in zip(group, found, strict=True) if match is None):
            problems.add(f'No subject has "{name}" as {by}. {suggestion(label_of(name), labels)}')
        members.append([match for match in found if match is not None])
    for label, count in Counter(label for group in members for label in group).items():
        if count > 1:
            problems.add(f'"{label}" is in more than one group. Name it once.')
    problems.raise_any()
    return {"+".join(group): group for group in members}


def _order(label: str) -> tuple[bool, float, str, str]:
    """A usual name for controls first, then numbers, then the alphabet."""
    number = float(label) if terms.is_number(label) else np.inf
    return not is_control(label), number, label.casefold(), label


def _finest_category(
    factors: Sequence[Factor],
    covariates: Mapping[str, Covariate],
    subjects: Sequence[str],
    block: Array,
) -> tuple[Array, Array]:
    """Exchanging within its levels is exact. Across them, small levels pass for an effect.

    Returns its levels, and those again unless it is sex: a site may have a spread of its own.
    """
    finest = site = np.zeros(len(block), int)
    for factor in factors:
        values = [covariates[factor.column][subject] for subject in subjects]
        labels, level = np.unique([label_of(value) for value in values], return_inverse=True)
        is_category = len(labels) == 2 or terms.is_category(factor, values)
        nests = len(set(zip(block, level, strict=True))) == block.max() + 1
        if is_category and nests and level.max() > finest.max():
            finest = level
        if is_category and nests and level.max() > site.max():
            site = site if factor.column.casefold() in ("sex", "gender") else level
    return finest, site


def _looks_coded(encoded: Array) -> bool:
    levels = np.unique(encoded)
    return 2 < len(levels) <= len(encoded) / 2 and bool(np.isin(levels, range(13)).all())


def asked_by(question: Question) -> Asked:
    asked = question.by, question.groups, question.adjust, question.blocks
    return Asked(*asked, exclude=question.exclude, only=question.only)


def left_out_notes(question: Question) -> list[Note]:
    notes = []
    for reason in dict.fromkeys(question.left_out.values()):
        subjects = [subject for subject, why in question.left_out.items() if why == reason]
        is_subset = any(reason.startswith(f"{name} is not ") for name, _ in question.only)
        text = (
            "Left out ({reason}): {subjects}."
            if is_subset
            else "Left out ({reason}): {subjects:all}."
        )
        notes.append(Note("left-out", text, subjects, severity="info", reason=reason))
    if question.guessed_blocks:
        text = (
            'Rows with the same "{column}" are not independent, so they were taken as blocks. If '
            "they are independent after all, give --blocks {none}."
        )
        notes.append(
            Note("blocks", text, severity="info", column=question.blocks, none=people.NO_BLOCKS)
        )
    return notes
