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
from shapecomplex.stats.design import Design, design_for, varying_blocks
from shapecomplex.stats.question import Question, left_out_notes
from shapecomplex.stats.statistics import Family, draw

_UNEQUAL_SIZES, _UNEQUAL_SPREADS = 1.5, 1.25
_MOSTLY_EXPLAINED = 0.75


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
    has_all = np.all(list(present.values()), axis=0)
    if not design.paired and (alone := has_all & ~design.pooling.any(axis=0)).any():
        text = (
            "Left out, since nobody shares their category of a covariate to compare them with: "
            "{subjects:all}."
        )
        notes.append(Note("lone-category", text, subjects[alone]))
    for name in question.codes:
        text = '"{column}" is adjusted for as a number. If it codes categories, write it in words.'
        notes.append(Note("coded-covariate", text, column=name))
    if not question.groups and len(values := np.unique(question.values)) <= 5:
        text = (
            '"{by}" is tested as a number. If {labels} are names of groups, give them as --groups.'
        )
        notes.append(Note("coded-groups", text, by=question.by, labels=[f"{v:g}" for v in values]))
    return notes + _spreads(question, design, features) + _overlap(question, design)


def _spreads(question: Question, design: Design, features: Array) -> list[Note]:
    if design.paired:
        return []
    rows, basis = design.residuals(features), design.model.basis
    squares = ((rows - basis.T @ (basis @ rows)) ** 2).sum(axis=1)
    sizes = np.bincount(design.values.astype(int)) if question.groups else np.empty(0)
    notes, groups = [], question.groups
    for pair in design.pairs:
        small, large = sorted(pair, key=lambda group: sizes[group])
        first, second = (squares[design.values == g].sum() / (sizes[g] - 1) for g in (small, large))
        ratio = np.sqrt(first / second) if second > 0 else 1.0
        few, many = sizes[small], sizes[large]
        if many >= _UNEQUAL_SIZES * few and not 1 / _UNEQUAL_SPREADS < ratio < _UNEQUAL_SPREADS:
            names: dict[str, Any] = {"smaller": groups[small], "larger": groups[large]}
            text = (
                'The groups differ in both size and spread: "{smaller}" has {few} against {many}, '
                'and {ratio:.2f} times the spread of "{larger}". The headline test allows for that '
                "only approximately, and the paper's T² not at all, so distrust a p-value near "
                "0.05."
            )
            notes.append(Note("unequal-spreads", text, few=few, many=many, ratio=ratio, **names))
    return notes


def _overlap(question: Question, design: Design) -> list[Note]:
    if not question.adjust or len(design.pairs) > 1:
        return []
    sets = design.strata if design.paired else np.zeros_like(design.strata)
    plain = sum(np.var(values := design.values[sets == s]) * len(values) for s in np.unique(sets))
    explained = 1 - 1 / (design.model.contrasts**2).sum() / plain
    if explained < _MOSTLY_EXPLAINED:
        return []
    text = (
        '{columns} already explain {share:.0%} of "{by}", so little is left to test, and a real '
        "difference is easily missed."
    )
    columns = " and ".join(question.adjust)
    return [Note("confounded", text, columns=columns, share=explained, by=question.by)]


@dataclass(frozen=True)
class Volume:
    """In mm³, in the subjects' own spaces, whatever the alignment. Or a region's mean."""

    reference: float  # the mean of the first group, or of everyone along a number
    difference: float  # adjusted; or the change per unit
    p: float
    p_fwe: float  # over the structures, and pairs of groups


@dataclass(frozen=True)
class Part:
    """Structures that the same subjects have, and so share a design."""

    names: list[str]
    design: Design
    orders: Array  # (permutations, rows)


class Parts:
    """``present`` says by structure who has it. One that too few have is in no part."""

    def __init__(
        self, question: Question, present: Mapping[str, Array], settings: PermutationSettings
    ) -> None:
        self.question, self._present, self._settings = question, present, settings
        designs, self.untested = _designs(question, present)
        orders, self._exact = draw([d for _, d in designs], settings.permutations, settings.seed)
        self.all = [Part(*pair, order) for pair, order in zip(designs, orders, strict=True)]
        self.of = {name: part for name in present for part in self.all if name in part.names}
        self._used = np.any([part.design.pooling.any(axis=0) for part in self.all], axis=0)

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The groups of each contrast. A number has one contrast, without groups."""
        return list(self.all[0].design.pairs or [()])

    @property
    def stops(self) -> list[float]:
        """Where means are taken: in each group, or a standard deviation to each side of a mean."""
        values = self.question.values[self._used]
        return list(range(len(self.question.groups))) or [
            values.mean() + side * values.std(ddof=1) for side in (-1, 1)
        ]

    def family(self, fields_of: Callable[[str], Array | None], workers: Workers) -> Family:
        """The point-wise tests of (subjects, points, ...), for each structure that has any."""
        return Family(
            {
                name: statistics.pointwise(part.design, part.orders, fields, workers)
                for name, part in self.of.items()
                if (fields := fields_of(name)) is not None and fields.size
            }
        )

    def totals(
        self, values_of: Callable[[str], Array | None], workers: Workers
    ) -> list[dict[str, Volume]]:
        """By contrast and structure, the test of one number per subject."""
        values = {n: found[:, None] for n in self.of if (found := values_of(n)) is not None}
        family = self.family(values.get, workers)

        def total(name: str, index: int, pair: tuple[int, ...]) -> Volume:
            design = self.of[name].design
            rows = design.rows(values[name])
            return Volume(
                float((rows[design.values == pair[0]] if pair else rows).mean()),
                float(design.effects(values[name])[index, 0]),
                float(family.tests[name].p[index, 0]),
                float(family.p_fwe[name][index, 0]),
            )

        return [{n: total(n, *contrast) for n in values} for contrast in enumerate(self.pairs)]

    def cautions(self, part: Part, features: Array) -> list[Note]:
        """The groups' spreads are judged on these features of one part."""
        present = {name: self._present[name] for name in self.of}
        return cautions(self.question, present, part.design, features)

    def outcome_fields(self) -> dict[str, Any]:
        """Those of an ``Outcome`` that say who was tested, and how."""
        question, used, largest = self.question, self._used, self.all[0]
        subjects = np.array(question.subjects)
        members = {
            name: tuple(subjects[used & (question.values == index)].tolist())
            for index, name in enumerate(question.groups)
        }
        return {
            "mean_values": tuple(map(float, self.stops)),
            "mean_names": question.groups
            or tuple(f"{question.by} {float(f'{stop:.4g}'):.12g}" for stop in self.stops),
            "subjects": tuple(subjects[used].tolist()),
            "sizes": {name: len(group) for name, group in members.items()},
            "members": members,
            "left_out": question.left_out,
            "paired": largest.design.paired,
            "blocks_used": len(np.unique(question.block[used])),
            "permutations": len(largest.orders) - (not self._exact),
            "exact": self._exact,
            "ridge": self._settings.ridge,
            "added_ridge": statistics.added_ridge(largest.design),
            "seed": self._settings.seed,
        }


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
