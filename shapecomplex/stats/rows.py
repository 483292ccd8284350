"""What a permutation exchanges: subjects, or means over those who are not independent."""

from typing import NamedTuple

import numpy as np

from shapecomplex.shapes.types import Array
from shapecomplex.stats.question import Question


class Rows(NamedTuple):
    """Sorted by stratum and value, so that designs that lack a few subjects stay in step."""

    pooling: Array  # (rows, the question's subjects): makes rows of subjects
    units: Array  # names each row, alike in every design of one question
    strata: Array  # rows are only exchanged within one
    values: Array  # the group's index, or the number


def varying_blocks(question: Question) -> Array:
    """For each subject, whether the tested value varies within its block."""
    block, values = question.block, question.values
    return np.array([np.ptp(values[block == own]) > 0 for own in block])


def rows_of(question: Question, present: Array, paired: bool) -> Rows:
    found = []
    for block in np.unique(question.block[present]):
        members = present & (question.block == block)
        values = question.values[members]
        if not paired:
            found.append((members / members.sum(), block, question.level[members][0], values[0]))
        elif np.ptp(values) > 0:
            found += _within(question, members, block)
    found.sort(key=lambda row: row[2:])
    if not found:
        return Rows(np.empty((0, len(present))), *np.empty((3, 0), int))
    return Rows(*(np.array(column) for column in zip(*found, strict=True)))


def _within(question: Question, members: Array, block: int) -> list[tuple[Array, int, int, float]]:
    """Scans of one block share more than its mean: a rescan its visit, and visits their trend.

    So a block gives one row per group, or the two ends of its own line along a number.
    """
    values, groups = question.values, len(question.groups)
    if groups:
        sides = {int(value): members & (values == value) for value in np.unique(values[members])}
        return [(own / own.sum(), block * groups + g, block, g) for g, own in sides.items()]
    centre = values[members].mean()
    offsets = (values - centre) * members
    reach = np.sqrt(offsets @ offsets / 2)
    return [
        (
            members / members.sum() + side * offsets / (2 * reach),
            2 * block + (side > 0),
            block,
            centre + side * reach,
        )
        for side in (-1, 1)
    ]
