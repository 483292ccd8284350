"""What a reader should know before trusting a test."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.errors import listed
from shapecomplex.shapes.types import Array
from shapecomplex.stats.design import Design
from shapecomplex.stats.question import Question, left_out_notes
from shapecomplex.stats.rows import varying_blocks

_UNEQUAL_SIZES, _UNEQUAL_SPREADS = 1.5, 1.25
_MOSTLY_EXPLAINED = 0.75


def cautions(
    question: Question, present: Mapping[str, Array], design: Design, features: Array
) -> list[str]:
    notes = left_out_notes(question)
    subjects = np.array(question.subjects)
    for name, has in present.items():
        if not has.all():
            lacking = [
                f"{', '.join(subjects[mask])} ({group})"
                for index, group in enumerate(question.groups)
                if (mask := ~has & (question.values == index)).any()
            ] or list(subjects[~has])
            notes.append(f'"{name}" is tested without those who lack it: {"; ".join(lacking)}.')
    if design.paired and not (varying := varying_blocks(question)).all():
        notes.append(
            f"The test compares within each {question.blocks}. Left out, since {question.by} does "
            f"not vary within theirs: {', '.join(subjects[~varying])}."
        )
    has_all = np.all(list(present.values()), axis=0)
    if not design.paired and (alone := has_all & ~design.pooling.any(axis=0)).any():
        notes.append(
            "Left out, since nobody shares their category of a covariate to compare them with: "
            f"{', '.join(subjects[alone])}."
        )
    for name in question.codes:
        notes.append(
            f'"{name}" is adjusted for as a number. If it codes categories, write it in words.'
        )
    if not question.groups and len(values := np.unique(question.values)) <= 5:
        notes.append(
            f'"{question.by}" is tested as a number. If {listed([f"{v:g}" for v in values])} are '
            "names of groups, give them as --groups."
        )
    return notes + _spreads(question, design, features) + _overlap(question, design)


def _spreads(question: Question, design: Design, features: Array) -> list[str]:
    if design.paired:
        return []
    rows, basis = design.residuals(features), design.model.basis
    squares = ((rows - basis.T @ (basis @ rows)) ** 2).sum(axis=1)
    sizes = np.bincount(design.values.astype(int)) if question.groups else np.empty(0)
    notes = []
    for pair in design.pairs:
        small, large = sorted(pair, key=lambda group: sizes[group])
        own, other = (squares[design.values == g].sum() / (sizes[g] - 1) for g in (small, large))
        ratio = np.sqrt(own / other) if other > 0 else 1.0
        if (
            sizes[large] >= _UNEQUAL_SIZES * sizes[small]
            and not 1 / _UNEQUAL_SPREADS < ratio < _UNEQUAL_SPREADS
        ):
            notes.append(
                f'The groups differ in both size and spread: "{question.groups[small]}" has '
                f"{sizes[small]} against {sizes[large]}, and {ratio:.2f} times the spread of "
                f'"{question.groups[large]}". The headline test allows for that only '
                "approximately, and the paper's T² not at all, so distrust a p-value near 0.05."
            )
    return notes


def _overlap(question: Question, design: Design) -> list[str]:
    if not question.adjust or len(design.pairs) > 1:
        return []
    sets = design.strata if design.paired else np.zeros_like(design.strata)
    plain = sum(np.var(own := design.values[sets == s]) * len(own) for s in np.unique(sets))
    explained = 1 - 1 / (design.model.contrasts**2).sum() / plain
    if explained < _MOSTLY_EXPLAINED:
        return []
    return [
        f'{" and ".join(question.adjust)} already explain {explained:.0%} of "{question.by}", so '
        "little is left to test, and a real difference is easily missed."
    ]
