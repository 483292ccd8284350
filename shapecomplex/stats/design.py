"""The linear model behind a test, and the rows that may be exchanged under it.

The same weights make the velocities and the momenta, so no kernel matrix is ever inverted.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import factorial, prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_array

from shapecomplex.compute.backend import LinearModel
from shapecomplex.errors import InputError, listed
from shapecomplex.shapes.types import Array
from shapecomplex.stats import LEVEL
from shapecomplex.stats.modes import ridge_of, solve_ridged
from shapecomplex.stats.question import Question, varying_in
from shapecomplex.stats.terms import curve_basis

_FEWEST_SPARE = 3  # degrees of freedom, to estimate a spread from
UNEQUAL_SIZES, UNEQUAL_SPREADS = 1.5, 1.25  # ratios between groups
_UNEVEN = 1.2  # a slope's variance, over what it would be with one spread
_FEWEST_IN_A_CELL = 5  # of each group at each site, to give each a variance of its own
_FEWEST_SIGNS = 6  # for a mean change: the smallest p-value of n signs is 2 / 2ⁿ
_FEWEST_POINTS = 10  # to tell the subjects' spreads from


class Rows(NamedTuple):
    """Sorted by stratum and value, so that designs that lack a few subjects stay in step."""

    pooling: csr_array  # (rows, the question's subjects): makes rows of subjects
    averaging: csr_array  # the same, but a block's mean where its row is a slope
    units: Array  # names each row, alike in every design of one question
    strata: Array  # rows are only exchanged within one
    values: Array  # the group's index, or the number


Row = tuple[Array, Array, int, int, float]  # whose weights are those of its block's members


def varying_blocks(question: Question) -> Array:
    """For each subject, whether the tested value varies within its block."""
    return varying_in(question.block, question.values) | question.mean_change


def rows_of(question: Question, present: Array, paired: bool) -> Rows:
    found: list[tuple[Row, Array]] = []
    modifier, level = question.modifier, question.level
    if modifier and not modifier.within and question.groups and not level.any():
        level = question.values.astype(int)  # each group's slope against its own residuals
    order = np.flatnonzero(present)[np.argsort(question.block[present], kind="stable")]
    blocks, firsts = np.unique(question.block[order], return_index=True)
    for block, members in zip(blocks, np.split(order, firsts[1:]), strict=False):
        values, rows = question.values[members], list[Row]()
        if question.mean_change:  # exchanging the two rows turns the sign of the block's rate
            mean = np.full(len(members), 1 / len(members))
            rows = [((end - 0.5) * mean, mean, 2 * block + end, block, end) for end in (0, 1)]
        elif paired and np.ptp(values) > 0:
            rows = _within(question, members, block)
        elif not paired and (weights := _pooled(question, members, np.ones(len(members), bool))):
            rows = [(*weights, block, level[members[0]], values[0])]
        found += [(row, members) for row in rows]
    found.sort(key=lambda pair: pair[0][3:])
    if not found:
        return Rows(*[csr_array((0, len(present)))] * 2, *np.empty((3, 0), int))
    pooling, averaging, *rest = zip(*(row for row, _ in found), strict=True)
    columns = [members for _, members in found]
    layout = np.concatenate(columns), np.cumsum([0, *map(len, columns)])

    def matrix(weights: Sequence[Array]) -> csr_array:
        sparse = csr_array(
            (np.concatenate(weights), *layout), (len(found), len(present)), copy=True
        )
        sparse.eliminate_zeros()
        return sparse

    return Rows(matrix(pooling), matrix(averaging), *map(np.array, rest))


def subjects_in(weights: csr_array, rows: Array | slice = slice(None)) -> Array:
    """A mask of those who count in any of these rows."""
    return np.bincount(weights[rows].indices, minlength=weights.shape[1]) > 0


def _pooled(question: Question, members: Array, chosen: Array) -> tuple[Array, Array] | None:
    """A row's weights, and the mean's. Along a modifier it is the slope, if there is one."""
    mean, modifier = chosen / chosen.sum(), question.modifier
    if not (modifier and modifier.within):
        return mean, mean
    values = modifier.values[members]
    offsets = (values - mean @ values) * chosen
    return (offsets / (offsets @ offsets), mean) if np.ptp(values[chosen]) else None


def _within(question: Question, members: Array, block: int) -> list[Row]:
    """Scans of one block share more than its mean: a rescan its visit, and visits their trend.

    So a block gives one row per group, or the two ends of its own line along a number.
    """
    values, groups = question.values[members], len(question.groups)
    if groups:
        sides = {int(v): _pooled(question, members, values == v) for v in np.unique(values)}
        rows = [(*own, block * groups + g, block, float(g)) for g, own in sides.items() if own]
        return rows if len(rows) > 1 else []
    centre = values.mean()
    offsets = values - centre
    reach = np.sqrt(offsets @ offsets / 2)
    mean, along = 1 / len(members), offsets / (2 * reach)
    return [
        (mean - along, mean - along, 2 * block, block, centre - reach),
        (mean + along, mean + along, 2 * block + 1, block, centre + reach),
    ]


@dataclass(frozen=True)
class Design:
    """The first five fields are those of ``Rows``. ``pooling`` also applies each row's scale."""

    pooling: csr_array
    averaging: csr_array
    units: Array
    strata: Array
    values: Array
    labels: Array  # rows with one label are alike to the model
    nuisance: Array  # (k, rows), orthonormal
    model: LinearModel  # without the strata's own means, which no permutation changes
    pairs: tuple[tuple[int, int], ...]  # the groups of each contrast; none for a number
    spare: int  # degrees of freedom
    paired: bool
    step: float  # what effects are shown per: the standard deviations of the numbers in the term
    per: float  # that of the modifier alone
    groups: Array | None  # each row's
    cells: Array | None  # rows of one have one variance. None: each has its own
    coding: Array  # the mean of the columns that code the groups, the curve or the number
    slope: Array | None  # (rows,): of an interaction, the modifier's mean effect
    scale: Array  # (rows,): the root of each one's weight, which brings all to one variance
    mean_change: bool = False

    @property
    def weights(self) -> Array:
        """(rows,), summing to one."""
        return self.scale**2 / len(self.scale)

    @property
    def is_weighted(self) -> bool:
        return not self.paired and bool(np.ptp(self.scale))

    def turned(
        self, model: LinearModel, residuals: Array, spreads: Array | float = 1.0
    ) -> tuple[LinearModel, Array]:
        """The model and the rows, by the least turn that makes each weighted mean a plain one.

        Permutations keep only a plain mean. Without the turn, they would move part of what is
        fixed at zero into the effect, and make the observed one look large.
        """
        if not self.is_weighted:
            return model, residuals
        weighted, plain = (_means_in(self.strata, s) for s in (self.scale / spreads, self.scale**0))
        both = (weighted + plain) / np.sqrt(1 + (weighted * plain).sum(axis=1, keepdims=True))

        def turn(rows: Array) -> Array:
            return _less(rows, both) + 2 * np.tensordot(plain.T, np.tensordot(weighted, rows, 1), 1)

        basis, contrasts, weights = model
        return LinearModel(turn(basis.T).T, turn(contrasts.T).T, weights), turn(residuals)

    @cached_property
    def used(self) -> Array:
        """A mask of the question's subjects."""
        return subjects_in(self.averaging)

    def steps_to(self, stop: float | Array) -> Array:
        """(rows,): what a stop adds to the mean.

        It is the index of a group or a knot, a number's value, or a row of a curve's basis.
        """
        is_index = self.pairs and np.ndim(stop) == 0
        there = np.arange(1, len(self.coding) + 1) == stop if is_index else stop
        return (there - self.coding) @ self.model.contrasts[: len(self.coding)]

    def at_stops(self, stops: Sequence[float | Array]) -> "Design":
        """With the mean at each stop, or the modifier's effect there, in place of the contrasts."""
        base = self.weights / self.scale if self.slope is None else self.slope
        each = np.array([base + self.steps_to(stop) for stop in stops])
        design, shared = self, 1.0
        if self.paired:  # the blocks' own levels drop out of a difference, but not out of a mean
            level = _means_in(0 * self.strata, self.scale)
            design = replace(self, nuisance=level, spare=len(np.unique(self.strata)) - 1)
            sizes, squares = (sums_within(self.strata, own) for own in (np.abs(each), each**2))
            shared = sizes**2 / np.maximum(squares, 1e-300)
        weights = _variance_weights(each * np.sqrt(shared), design.freedom, self.cells)
        return replace(design, model=LinearModel(self.model.basis, each, weights))

    @cached_property
    def explained(self) -> Array:
        """Orthonormal rows that span the whole model."""
        return np.vstack([self.nuisance, _basis(_less(self.model.basis.T, self.nuisance))])

    def unexplained(self, rows: Array) -> Array:
        """What the whole model leaves of (rows, ...)."""
        return _less(rows, self.explained)

    @cached_property
    def freedom(self) -> Array:
        """(rows,): one less each row's leverage."""
        return 1 - (self.explained**2).sum(axis=0)

    def rows(self, data: Array) -> Array:
        """From (the question's subjects, ...). Those who are not in this design may hold NaN."""
        return (self.pooling @ data.reshape(len(data), -1)).reshape(
            self.pooling.shape[0], *data.shape[1:]
        )

    def residuals(self, data: Array) -> Array:
        """The rows less what the covariates explain: what Freedman and Lane permute."""
        return _less(self.rows(data), self.nuisance)

    def uneven_spreads(self, data: Array) -> Array | None:
        """Each row's spread over (subjects, points, ...), if those that weigh most vary more.

        That is a small group, or the subjects at the far end of a number.
        """
        if self.paired or data[0].size < _FEWEST_POINTS:
            return None
        squares = self.unexplained(self.rows(data).reshape(len(self.values), -1))
        squares *= squares
        squares = squares @ (1 / np.maximum(squares.mean(axis=0), 1e-300)) / squares.shape[1]
        freedom = np.maximum(self.freedom, 0.05)
        if (groups := self.cells) is None:
            centred = (self.values - self.values.mean()) / self.values.std()
            trend = np.column_stack([np.ones(len(centred)), centred, np.abs(centred)])
            logs = np.log(np.maximum(squares / freedom, 1e-6))
            variances = np.exp(trend @ np.linalg.lstsq(trend, logs)[0])
            weighed = np.average(variances, weights=self.model.contrasts[0] ** 2)
            return np.sqrt(variances) if weighed > _UNEVEN * variances.mean() else None
        sizes, spreads = (
            np.bincount(groups),
            np.sqrt(np.bincount(groups, squares) / np.bincount(groups, freedom)),
        )
        uneven = (UNEQUAL_SIZES * sizes[:, None] <= sizes) & (
            spreads[:, None] > UNEQUAL_SPREADS * spreads
        )
        return spreads[groups] if uneven.any() and spreads.min() > 1e-6 else None

    def exchangeable(self, data: Array) -> tuple[LinearModel, Array]:
        """What is permuted of (subjects, points, ...), and the model for it.

        With uneven spreads, the effect and its variance rest on fewer subjects than they do in a
        permutation. All rows are then brought to one spread, which the model gives back.
        """
        each, residuals, model = self.uneven_spreads(data), self.residuals(data), self.model
        if each is None:
            return self.turned(model, residuals)
        nuisance, whole = (
            orth((rows / each).T, rcond=1e-6).T
            for rows in (self.nuisance, np.vstack([self.nuisance, model.basis]))
        )
        model = LinearModel(whole, model.contrasts * each, model.weights * each**2)
        return self.turned(model, _less((residuals.T / each).T, nuisance), each)

    def effects(self, data: Array) -> Array:
        """(contrasts, ...): adjusted differences of means, or the slope."""
        return np.tensordot(self.model.contrasts, self.rows(data), 1)


def design_for(question: Question, present: Array | None = None, total: bool = False) -> Design:
    """For the subjects of a mask. An InputError says why they allow no test.

    ``total``: for a number such as a volume, which has other precisions than points have.
    """
    present = np.ones(len(question.subjects), bool) if present is None else present
    varying = varying_blocks(question)
    try:
        return _design(question, present, bool(varying.any()), total)
    except InputError as error:
        cause = str(error)
    if varying.any() and not varying.all():
        cause = (
            f"{question.factor} varies within a {question.blocks} only for "
            f"{listed(list(np.array(question.subjects)[varying]))}, so only they can be compared. "
            f"To compare whole blocks instead, leave those subjects out. {cause}"
        )
    if question.guessed_blocks:
        cause += (
            f' Rows with the same "{question.blocks}" count as one. If they are independent, give '
            "--blocks none."
        )
    raise InputError(cause)


def _design(question: Question, present: Array, paired: bool, total: bool) -> Design:
    pooling, averaging, _, strata, values = rows = rows_of(question, present, paired)
    _check_sizes(question, values, averaging, paired)
    modifier, groups = question.modifier, values.astype(int) if question.groups else None
    tested = coding = _coding(question, values, paired)
    covariates, dealt, product = averaging @ question.nuisance, values, None
    if modifier and modifier.within:  # a covariate may change the slope, or have one of its own
        own = pooling @ question.nuisance
        covariates = np.hstack([covariates, own * (np.abs(own) > 1e-9 * np.abs(covariates).max(0))])
    elif modifier:
        product = averaging @ modifier.values
        tested = (coding - coding.mean(axis=0)) * (product - product.mean())[:, None]
        covariates, dealt = np.column_stack([covariates, coding, product]), product
    scales = _scales(question, rows, paired)
    scale = scales[:, int(total)]
    means = _means_in(strata, scale)

    def scaled(columns: Array) -> Array:
        return _standardised(columns) * scale[:, None]

    adjusted = _basis(_less(scaled(covariates), means))
    nuisance = np.vstack([means, adjusted])
    # A row that the covariates fit exactly has a residual of zero, which must not pass for data.
    alone = (nuisance**2).sum(axis=0) > 1 - 1e-9
    if alone.any() and not alone.all() and not paired:
        return _design(question, present & ~subjects_in(averaging, alone), paired, total)
    free = _less(tested * scale[:, None], nuisance)
    if len(_basis(_less(scaled(tested), nuisance))) < tested.shape[1]:
        raise InputError(_confounded(question))
    basis = np.vstack([adjusted, _basis(free / np.linalg.norm(free, axis=0))])
    leverage = (means**2).sum(axis=0) + (basis**2).sum(axis=0)
    spare = len(values) - len(means) - len(basis)
    if spare < _FEWEST_SPARE:
        raise InputError(
            f"{_counted(question, strata, paired)} are too few to estimate the spread, after "
            f"{', '.join([question.by, *question.adjust])}. "
            + ("Adjust for less, or add subjects." if question.adjust else "Add subjects.")
        )
    _check_reach(question, dealt, strata, paired, groups if product is None else None)
    pairs = tuple(combinations(range(len(question.groups or question.knots)), 2))
    contrasts = np.linalg.pinv(free)
    if pairs:
        from_reference = np.vstack([np.zeros(len(values)), contrasts])
        contrasts = np.array([from_reference[b] - from_reference[a] for a, b in pairs])
    cells = _cells(question, rows, product)
    model = LinearModel(basis, contrasts, _variance_weights(contrasts, 1 - leverage, cells))
    known = np.column_stack([values, covariates, scales])
    labels = np.unique(known, axis=0, return_inverse=True)[1].ravel()
    used, slope = subjects_in(averaging), scale / len(values) if modifier else None
    if product is not None:
        rest = _basis(_less(scaled(np.hstack([covariates[:, :-1], tested])), means))
        slope = np.linalg.pinv(_less((product * scale)[:, None], np.vstack([means, rest])), 1e-9)[0]
    per = float(modifier.values[used].std(ddof=1)) if modifier and not modifier.groups else 1.0
    is_unit = pairs or question.mean_change
    step = per * (1.0 if is_unit else float(question.values[used].std(ddof=1)))
    fitted = labels, nuisance, model, pairs, spare, paired, step, per, groups, cells
    middle = np.average(coding, axis=0, weights=scale**2)
    pooling, weighing = (
        csr_array(pooling * scale[:, None]),
        (middle, slope, scale, question.mean_change),
    )
    return Design(pooling, averaging, rows.units, strata, values, *fitted, *weighing)


def _scales(question: Question, rows: Rows, paired: bool) -> Array:
    """(rows, 2), for points and for totals. Their mean square is one."""
    if question.precisions is None:
        return np.ones((len(rows.values), 2))
    variances = rows.pooling**2 @ (1 / question.precisions)
    if paired:  # only the differences within a block count
        sizes = sums_within(rows.strata, np.ones((1, len(variances))))
        variances = (sums_within(rows.strata, variances.T) / sizes).T
    return 1 / np.sqrt(variances * (1 / variances).mean(axis=0))


def sums_within(sets: Array, values: Array) -> Array:
    """Of (k, rows): for each row, the sum over those of its set."""
    index = np.unique(sets, return_inverse=True)[1]
    return np.array([np.bincount(index, row)[index] for row in values])


def _means_in(strata: Array, scale: Array) -> Array:
    """(strata, rows), orthonormal."""
    members = (np.unique(strata)[:, None] == strata) * scale
    return members / np.linalg.norm(members, axis=1, keepdims=True)


def _coding(question: Question, values: Array, paired: bool) -> Array:
    if question.groups:
        return np.eye(len(question.groups))[values.astype(int), 1:]
    if question.knots and paired:
        raise InputError(
            f'"{question.by}" cannot be estimated within a {question.blocks}, where each block '
            f"gives one slope. Test {question.factor}, or category({question.factor})."
        )
    return curve_basis(values, question.knots) if question.knots else values[:, None]


def _cells(question: Question, rows: Rows, product: Array | None) -> Array | None:
    """Each group has its own variance, as in Welch's test; and at each site, if all are large."""
    if not question.groups:
        return None
    keys, modifier = [rows.values], question.modifier
    if product is not None and modifier and modifier.groups:
        keys.append(product)
    finer = [*keys, question.site[abs(rows.averaging).argmax(axis=1)]]
    for each, fewest in ((finer, _FEWEST_IN_A_CELL), (keys, 2)):
        _, cells, sizes = np.unique(each, axis=1, return_inverse=True, return_counts=True)
        if sizes.min() >= fewest:
            return cells.ravel()
    raise InputError(
        f'"{question.by}" cannot be estimated: some combination of the two has only one subject. '
        "Pick or merge groups, or add subjects."
    )


def labellings(labels: Array, strata: Array) -> int:
    """In how many ways the labels can be dealt to the rows."""
    return prod(
        factorial(int((strata == stratum).sum()))
        // prod(map(factorial, Counter(labels[strata == stratum]).values()))
        for stratum in np.unique(strata)
    )


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-10 * np.abs(columns).max(axis=0, initial=0)
    return centred[:, varies] / lengths[varies]


def _less(columns: Array, basis: Array) -> Array:
    part = np.tensordot(basis.T, np.tensordot(basis, columns, 1), 1)
    return np.subtract(columns, part, out=part)


def _basis(columns: Array) -> Array:
    """Orthonormal rows, from columns of length one at most, less those that are only rounding."""
    largest = np.linalg.norm(columns, 2) if columns.size else 0.0
    return orth(columns, rcond=1e-6 / largest).T if largest > 1e-6 else np.empty((0, len(columns)))


def _variance_weights(contrasts: Array, freedom: Array, cells: Array | None) -> Array:
    if cells is None:
        return contrasts**2 / np.maximum(freedom, 0.05)
    return sums_within(cells, contrasts**2) / np.maximum(sums_within(cells, freedom[None]), 0.05)


def _unit(question: Question, paired: bool) -> str:
    if question.blocks and not paired:
        return f"blocks of {question.blocks}"
    return "people" if question.per_time else "subjects"


def _counted(question: Question, strata: Array, paired: bool) -> str:
    """Within blocks, rows are the means of groups or the ends of lines, and no subjects."""
    if paired:
        return f"{len(np.unique(strata))} blocks of {question.blocks}"
    return f"{len(strata)} {_unit(question, paired)}"


def _check_sizes(question: Question, values: Array, pooling: csr_array, paired: bool) -> None:
    if question.mean_change and (count := len(values) // 2) < _FEWEST_SIGNS:
        raise InputError(
            f"A test of the mean change takes at least {_FEWEST_SIGNS} {_unit(question, False)} to "
            f"reach p = {LEVEL}, and this one has {count}."
        )
    if not question.groups and len(np.unique(values)) < 2:
        raise InputError(f'"{question.factor}" does not vary among the subjects that are left.')
    small = []
    for index, name in enumerate(question.groups):
        if (values == index).sum() < 2:
            members = np.array(question.subjects)[subjects_in(pooling, values == index)]
            who = f"only {listed(list(members))}" if len(members) else "nobody"
            small.append(f'"{name}" ({who})')
    if small:
        raise InputError(
            f"A group needs two {_unit(question, paired)} or more to have a spread, unlike "
            f"{listed(small)} of {question.factor}. Pick or merge groups, with --groups."
        )


def _confounded(question: Question) -> str:
    if question.modifier:
        return (
            f'"{question.by}" cannot be estimated: "{question.modifier.name}" must vary for each '
            f'"{question.factor}", in a way that no covariate repeats. Test another term.'
        )
    if not question.adjust:
        return f'Some groups of "{question.by}" share no block with the rest. Pick others.'
    return (
        f'"{question.by}" follows entirely from {" and ".join(question.adjust)}, so nothing of it '
        "is left to test after adjusting. Leave out the covariate that repeats it."
    )


def _check_reach(
    question: Question, values: Array, strata: Array, paired: bool, groups: Array | None
) -> None:
    """Groups of equal size can swap names, which gives the same statistic."""
    profiles = Counter(
        tuple(np.bincount(strata[values == group], minlength=strata.max() + 1))
        for group in np.unique([] if groups is None else groups)
    )
    ties = prod(map(factorial, profiles.values())) if profiles else 2
    ways = labellings(values, strata)
    if ties > LEVEL * min(ways, 10**30):
        remedy = "It takes at least 4 + 3 subjects, or 6 pairs."
        if groups is None:
            remedy = "It takes at least 6." if paired else "Too few of them differ in it."
        raise InputError(
            f"With {_counted(question, strata, paired)}, {question.by} can be dealt in only "
            f"{ways} ways, so no p-value can be under {min(ties / ways, 1):.2g}, and none can "
            f"reach {LEVEL}. {remedy}"
        )


def mean_weights(design: Design, value: float) -> Array:
    """The expected shape of a group or knot (by index), or at a number, at the mean covariates.

    Of an interaction: everyone's mean shape, with what one step of the modifier does there beyond
    its mean effect.
    """
    if design.mean_change:
        return value * design.model.contrasts[0] @ design.pooling
    return design.weights @ design.averaging + design.per * design.steps_to(value) @ design.pooling


def discriminant_weights(design: Design, features: Array, ridge: float) -> Array:
    """(Σ + εI)⁻¹ times the first contrast's effect, up to its length."""
    rows, contrast = design.rows(features), design.model.contrasts[0]
    residuals = design.unexplained(rows)
    solved = solve_ridged(residuals, ridge_of(residuals, ridge), (contrast @ rows)[None])[0]
    return (contrast - residuals @ solved) @ design.pooling
