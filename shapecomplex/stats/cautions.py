"""Notes on what deserves a look in a test: its design, and subjects who decide it alone."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from shapecomplex.errors import InputError, Note, listed
from shapecomplex.shapes.types import Array
from shapecomplex.stats import is_significant
from shapecomplex.stats.design import (
    UNEQUAL_SIZES,
    UNEQUAL_SPREADS,
    Design,
    design_for,
    subjects_in,
    sums_within,
    varying_blocks,
)
from shapecomplex.stats.intervals import estimate
from shapecomplex.stats.question import Question, left_out_notes, varying_in
from shapecomplex.stats.statistics import has_spread

RETESTS = 999  # permutations, for a test without one subject
_FRAGILE, _LOST = 0.001, 0.1  # p-values: one subject cannot make less; without it, no finding
_OUTSIDE, _FEWEST_OUTSIDE = 0.6, 9  # of a group, beyond the range of most of another
_CLOSER, _MOST_SCANS, _FEWEST_MODES = 1.7, 8, 2.5  # than all other pairs; of one person; effective
_COINCIDES = 0.6  # a difference between groups in the share of mirror images, or a correlation
_DECIDES = 1 / 3  # of an effect
_NO_SPREAD = Note(
    "no-spread",
    "Nothing varies within the groups, so Durrleman's T² and the standardised effects cannot be "
    "computed, and the intervals have no width. Check that no file is given twice.",
)
_MOSTLY_EXPLAINED = 0.75
_ROWS_AT_ONCE = 256


def cautions(
    question: Question, present: Mapping[str, Array], design: Design, features: Array
) -> list[Note]:
    notes = left_out_notes(question)
    subjects = np.array(question.subjects)
    for name, has in present.items():
        if not has.all():
            lacking = [
                f"{', '.join(subjects[mask])} ({group})"
                for index, group in enumerate(question.groups)
                if (mask := ~has & (question.values == index)).any()
            ] or list(subjects[~has])
            text = '"{structure}" is tested without those who lack it: {who}.'
            who = "; ".join(lacking)
            notes.append(Note("lacking-structure", text, subjects[~has], structure=name, who=who))
    if design.paired and not (varying := varying_blocks(question)).all():
        text = (
            "The test compares within each {blocks}. Left out, since {by} does not vary within "
            "theirs: {subjects:all}."
        )
        constant, blocks = subjects[~varying], question.blocks
        notes.append(Note("constant-block", text, constant, blocks=blocks, by=question.by))
    sloped = np.ones(len(subjects), bool)
    if (modifier := question.modifier) and modifier.within:
        sloped = varying_in(question.block, modifier.values)
        text = "Left out, since {by} does not vary within their {blocks}: {subjects:all}."
        names: dict[str, Any] = {"blocks": question.blocks, "by": modifier.name}
        notes += [Note("constant-block", text, subjects[~sloped], **names)] * (not sloped.all())
    has_all = sloped & np.all(list(present.values()), axis=0)
    if not design.paired and (alone := has_all & ~design.used).any():
        text = (
            "Left out, since nobody shares their category of a covariate to compare them with: "
            "{subjects:all}."
        )
        if any(name in question.times for name in question.adjust):
            text = (
                "Left out, since adjusting fits them exactly, as it does one who alone has another "
                "time or category than the rest: {subjects:all}."
            )
        notes.append(Note("lone-category", text, subjects[alone]))
    for name in question.codes:
        text = '"{column}" is adjusted for as a number. If it codes categories, write it in words.'
        notes.append(Note("coded-covariate", text, column=name))
    if (
        not (question.groups or question.modifier or question.mean_change)
        and question.factor not in question.times
        and len(values := np.unique(question.values)) <= 5
    ):
        text = (
            '"{by}" is tested as a number. If {labels} are names of groups, give them as --groups.'
        )
        notes.append(Note("coded-groups", text, by=question.by, labels=[f"{v:g}" for v in values]))
    notes += _idle(question, design) + [_NO_SPREAD] * (not has_spread(design, features))
    notes += _apart(question, design) + _lookalikes(question, design, features)
    return notes + _spreads(question, design, features) + _overlap(question, design)


def check_handedness(question: Question, notes: Iterable[Note]) -> None:
    """Raises if what is tested goes with being a mirror image, by these notes of the fit."""
    tested = {} if question.mean_change else {question.factor: (question.values, question.groups)}
    if modifier := question.modifier:
        tested[modifier.name] = modifier.values, modifier.groups
    for note in (note for note in notes if note.code == "two-handednesses"):
        odd = np.isin(question.subjects, note.subjects)
        for name, (values, groups) in tested.items() if 0 < odd.mean() < 1 else ():
            shares = [odd[values == group].mean() for group in np.unique(values)]
            together = np.ptp(shares) if groups else abs(np.corrcoef(odd, values)[0, 1])
            if together >= _COINCIDES:
                side = groups[int(np.argmax(shares))] if groups else "VALUE"
                raise InputError(
                    f'"{name}" goes with handedness: {listed(note.subjects)} are mirror images of '
                    "the rest, so any test would find just that. Fit again with one side mirrored, "
                    f"as in --mirror {name}={side}."
                )


def _spreads(question: Question, design: Design, features: Array) -> list[Note]:
    if design.paired:
        return []
    if design.groups is None and design.uneven_spreads(features) is not None:
        text = (
            'The subjects at the far end of "{by}" vary more than the rest. The headline test '
            "allows for that only approximately, and Durrleman's T² not at all, so distrust a "
            "p-value near 0.05."
        )
        return [Note("unequal-spreads", text, by=question.factor)]
    if design.groups is None:
        return []
    rows, basis = design.residuals(features), design.model.basis
    squares = ((rows - basis.T @ (basis @ rows)) ** 2).sum(axis=1)
    sizes = np.bincount(design.groups)
    notes, groups = [], question.groups
    for pair in design.pairs:
        small, large = sorted(pair, key=lambda group: sizes[group])
        first, second = (squares[design.values == g].sum() / (sizes[g] - 1) for g in (small, large))
        ratio = np.sqrt(first / second) if second > 0 else 1.0
        few, many = sizes[small], sizes[large]
        if many >= UNEQUAL_SIZES * few and not 1 / UNEQUAL_SPREADS < ratio < UNEQUAL_SPREADS:
            names: dict[str, Any] = {"smaller": groups[small], "larger": groups[large]}
            text = (
                'The groups differ in both size and spread: "{smaller}" has {few} against {many}, '
                'and {ratio:.2f} times the spread of "{larger}". The headline test allows for that '
                "only approximately, and Durrleman's T² not at all, so distrust a p-value near "
                "0.05."
            )
            notes.append(Note("unequal-spreads", text, few=few, many=many, ratio=ratio, **names))
    return notes


def _overlap(question: Question, design: Design) -> list[Note]:
    if not question.adjust or len(design.pairs) > 1 or question.modifier:
        return []
    sets = design.strata if design.paired else np.zeros_like(design.strata)
    sums, weights = sums_within(sets, design.scale**2 * [design.values, design.values**0])
    plain = design.scale**2 @ (design.values - sums / weights) ** 2
    explained = 1 - 1 / (design.model.contrasts**2).sum() / plain
    if explained < _MOSTLY_EXPLAINED:
        return []
    text = (
        '{columns} already explain {share:.0%} of "{by}", so little is left to test, and a real '
        "difference is easily missed."
    )
    columns = " and ".join(question.adjust)
    return [Note("confounded", text, columns=columns, share=explained, by=question.by)]


def _apart(question: Question, design: Design) -> list[Note]:
    """Groups that hardly share any values of a number."""
    notes = []
    for (name, values), pair in product(question.numbers.items(), design.pairs):
        known = design.used & np.isfinite(values)
        first, second = (values[known & (question.values == group)] for group in pair)
        if design.groups is None or design.paired or min(len(first), len(second)) < 5:
            continue
        if _lie_outside(first, second) or _lie_outside(second, first):
            text = (
                'The groups hardly overlap in "{column}": {ranges}. Its effect cannot be told from '
                "theirs, and adjusting for it extrapolates."
            )
            ranges = [
                "{} mostly has {:.3g} to {:.3g}".format(
                    question.groups[group], *np.quantile(own, [0.05, 0.95])
                )
                for group, own in zip(pair, (first, second), strict=True)
            ]
            notes.append(Note("no-overlap", text, column=name, ranges=ranges))
    return notes


def _lie_outside(values: Array, others: Array) -> bool:
    """Whether most are beyond the others' usual range, and too many for that to be chance."""
    low, high = np.quantile(others, [0.05, 0.95])
    outside = (values < low) | (values > high)
    is_apart = values.min() > others.max() or values.max() < others.min()
    return bool(is_apart or (outside.mean() > _OUTSIDE and outside.sum() >= _FEWEST_OUTSIDE))


def _lookalikes(question: Question, design: Design, features: Array) -> list[Note]:
    """Rows that are far closer than any other pair, as two scans of one person are."""
    if design.paired or question.per_time or len(design.values) < 6:
        return []
    rows = design.rows(features)
    rows -= rows.mean(axis=0)
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    if np.trace(gram) ** 2 <= _FEWEST_MODES * (gram**2).sum():
        return []  # along a line, some are near by chance
    nearest, pairs = _closest_pairs(rows, _MOST_SCANS * len(rows) // 2 + 1)
    nearest = nearest[: len(rows) * (len(rows) - 1) // 4 + 1]
    if not (jumps := np.flatnonzero(nearest[1:] > _CLOSER * nearest[:-1])).size:
        return []
    links = np.ones(jumps[-1] + 1), tuple(pairs[:, : jumps[-1] + 1])
    _, sets = connected_components(coo_array(links, shape=(len(rows),) * 2), directed=False)
    subjects, sizes = np.array(question.subjects), np.bincount(sets)
    alike = [subjects[subjects_in(design.averaging, sets == s)] for s in np.flatnonzero(sizes > 1)]
    text = (
        "Far more alike than any other subjects: {sets}. If each is one person, say so in a column "
        '"person", or p is too small.'
    )
    named = [" = ".join(each) for each in alike]
    return [Note("lookalikes", text, np.concatenate(alike), sets=named)] * bool(
        sizes.max() <= _MOST_SCANS
    )


def _closest_pairs(rows: Array, count: int) -> tuple[Array, Array]:
    """The smallest distances in order, and their pairs (2, count), without holding all at once."""
    squares, gaps, pairs = (rows**2).sum(axis=1), np.empty(0), np.empty((2, 0), int)
    for low in range(1, len(rows), _ROWS_AT_ONCE):
        high = min(low + _ROWS_AT_ONCE, len(rows))
        found = squares[low:high, None] + squares[:high] - 2 * rows[low:high] @ rows[:high].T
        limit = gaps[-1] if len(gaps) == count else np.inf
        later, earlier = np.nonzero(np.tril(found <= limit, low - 1))
        gaps, pairs = (
            np.append(gaps, found[later, earlier]),
            np.hstack([pairs, [later + low, earlier]]),
        )
        order = np.argsort(gaps, kind="stable")[:count]
        gaps, pairs = gaps[order], pairs[:, order]
    # Products lose the precision of the least, which decide.
    gaps = np.linalg.norm(rows[pairs[0]] - rows[pairs[1]], axis=1)
    return np.sort(gaps), pairs[:, np.argsort(gaps, kind="stable")]


def _idle(question: Question, design: Design) -> list[Note]:
    """Covariates that add nothing to the blocks, and to those that are named before them."""
    sets = design.strata if design.paired else np.zeros_like(design.strata)
    known, notes = (np.unique(sets) == sets[:, None]).astype(float), []
    for name in question.adjust:
        own = design.averaging @ question.nuisance[:, np.array(question.encoded, str) == name]
        centred = own - own.mean(axis=0)
        rest = centred - known @ np.linalg.lstsq(known, centred)[0]
        varies = np.linalg.norm(centred) > 1e-10 * np.linalg.norm(own)
        if varies and np.linalg.norm(rest) > 1e-6 * np.linalg.norm(centred):
            known = np.hstack([known, rest / np.linalg.norm(rest)])
            continue
        causes = [f"each {question.blocks}"] * design.paired + ["the other covariates"] * (
            known.shape[1] > len(np.unique(sets))
        )
        cause = f"follows from {' and '.join(causes)}" if varies else "is the same in everyone"
        text = 'Adjusting for "{column}" changes nothing, since it {cause}.'
        notes.append(Note("idle-covariate", text, column=name, cause=cause))
    return notes


def _pulls(design: Design, values: Array) -> Array:
    """(contrasts, rows, k), of (subjects, k): how far each effect would fall without that row."""
    residuals = design.unexplained(design.rows(values))
    left_out = residuals / np.maximum(design.freedom, 1e-9)[:, None]
    return design.model.contrasts[..., None] * left_out


def _behind(question: Question, design: Design, row: int) -> Array:
    """A mask of the subjects in that row's block."""
    return np.isin(
        question.block, question.block[subjects_in(design.averaging, slice(row, row + 1))]
    )


def deciding_an_effect(
    question: Question,
    design: Design,
    contrast: int,
    values: Array,
    what: str,
    in_words: Callable[[float, Design], str],
    found: bool,
    total: bool,
) -> list[Note]:
    """A note if one subject makes much of the effect in (subjects,). ``found``: significant."""
    row = int(np.abs(_pulls(design, values[:, None])[contrast]).argmax())
    who = _behind(question, design, row)
    try:
        others = design_for(question, design.used & ~who, total)
    except InputError:  # the others allow no test
        return []
    rest = estimate(others, values)
    effect, without = design.effects(values)[contrast], rest.effect[contrast]
    least = max((1 if found else 3) * rest.error[contrast], _DECIDES * abs(effect))
    if abs(effect - without) <= least:
        return []
    text = (
        "One subject decides {what}: it is {effect} with {subjects:all}, and {without} without. "
        "Look at that segmentation."
    )
    sizes: dict[str, Any] = {
        "effect": in_words(effect, design),
        "without": in_words(without, others),
    }
    return [Note("one-subject", text, np.array(question.subjects)[who], what=what, **sizes)]


def deciding_a_test(
    question: Question, design: Design, p: float, values: Array, retest: Callable[[Array], float]
) -> list[Note]:
    """A note if a finding is lost without the subject who adds most to the effects in ``values``.

    They are (subjects, k). ``retest`` gives the p-value without the subjects of a mask.
    """
    if p <= _FRAGILE or not is_significant(p):
        return []
    found = estimate(design, values)
    adds = (_pulls(design, values) * (found.effect / found.error**2)[:, None]).sum(axis=(0, 2))
    who = _behind(question, design, int(adds.argmax()))
    try:
        without = retest(who)
    except InputError:
        return []
    text = "The finding rests on one subject: without {subjects:all}, the headline has p = {p:.2g}."
    return [Note("one-subject", text, np.array(question.subjects)[who], p=without)] * (
        without > _LOST
    )
