"""What the user asks, resolved against the covariates: who is in, and with which values."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrls?|ctl|con|ctr|cn|hc|nc|hv|td)|healthy|normal"
    r"|wt|wild[ _-]?type|sham|placebo|baseline|pre|before"
)
_ADD_A_COVARIATE = "It has none at all. Add a column of groups or ages to its table, and fit again."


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


@dataclass(frozen=True)
class Asked:
    """An analysis replaces an earlier one only if it asks the same."""

    by: str
    groups: tuple[str, ...]
    adjust: tuple[str, ...]
    blocks: str | None
    deformation: str | None = None  # where a model has several
    measure: str | None = None

    @property
    def aspect(self) -> str | None:
        """What is tested, where a result has several things to test."""
        return self.deformation or self.measure

    @property
    def question(self) -> "Asked":
        """Whatever is tested."""
        return replace(self, deformation=None, measure=None)

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.by, *self.adjust, self.blocks) if name]


def ask(
    subjects: Sequence[str],
    covariates: Mapping[str, Covariate],
    by: Any,
    groups: Any = None,
    adjust: Any = None,
    blocks: Any = None,
) -> Question:
    problems = Problems()
    adjust = [adjust] if isinstance(adjust, str) else list(adjust or ())
    by, *adjust = (_column(name, covariates, problems) for name in [by, *adjust])
    blocks = None if blocks is None else _column(blocks, covariates, problems)
    if by in (*adjust, blocks):
        problems.add(
            f'"{by}" is what is tested, so it cannot also adjust or block. Remove it there.'
        )
    problems.raise_any()
    adjust = list(dict.fromkeys(adjust))

    left_out = {}
    for subject in subjects:
        if lacking := [c for c in (by, *adjust, blocks) if c and subject not in covariates[c]]:
            left_out[subject] = f"no value for {', '.join(lacking)}"
    members = _members(by, covariates[by], groups)
    index = {label: i for i, labels in enumerate(members.values()) for label in labels}
    for subject in subjects:
        if members and subject not in left_out and label_of(covariates[by][subject]) not in index:
            left_out[subject] = f"{by} is {label_of(covariates[by][subject])}, which was not picked"
    used = tuple(sorted(subject for subject in subjects if subject not in left_out))
    if not used:
        raise InputError(
            f"No subject has a value for all of {', '.join([by, *adjust])}. Fill them in."
        )
    values = [index[label_of(covariates[by][s])] if members else covariates[by][s] for s in used]
    columns = [_encoded(name, [covariates[name][s] for s in used]) for name in adjust]
    ties = [label_of(covariates[blocks][s]) for s in used] if blocks else used
    block = np.unique(ties, return_inverse=True)[1]
    return Question(
        by,
        tuple(members),
        tuple(adjust),
        blocks,
        used,
        np.array(values, dtype=float),
        np.column_stack([np.empty((len(used), 0)), *columns]),
        block,
        _finest_category([[covariates[name][s] for s in used] for name in adjust], block),
        tuple(name for name, column in zip(adjust, columns, strict=True) if _looks_coded(column)),
        left_out,
        tuple(name for name, own in zip(adjust, columns, strict=True) for _ in own.T),
    )


def label_of(value: object) -> str:
    """A group coded 1 is "1", whether it came as text or as a number."""
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def groups_of(question: Question) -> dict[str, str]:
    pairs = zip(question.subjects, question.values, strict=True)
    return {subject: question.groups[int(value)] for subject, value in pairs}


def members_of(
    subjects: Sequence[str], covariates: Mapping[str, Covariate], by: Any, group: Any
) -> list[str]:
    """Those whose covariate ``by`` has the value ``group``."""
    problems = Problems()
    by = _column(by, covariates, problems)
    problems.raise_any()
    labels = {s: label_of(covariates[by][s]) for s in subjects if s in covariates[by]}
    known = sorted(set(labels.values()))
    if (found := _matching(label_of(group), known)) is None:
        raise InputError(f'No subject has "{group}" as {by}. {suggestion(label_of(group), known)}')
    return [subject for subject, label in labels.items() if label == found]


def _matching(name: str, known: Sequence[str]) -> str | None:
    folded = [other for other in known if other.casefold() == name.casefold()]
    return name if name in known else folded[0] if len(folded) == 1 else None


def _column(name: Any, covariates: Mapping[str, Covariate], problems: Problems) -> str:
    found = _matching(str(name).strip(), list(covariates))
    if found is None:
        remedy = suggestion(str(name), covariates) if covariates else _ADD_A_COVARIATE
        problems.add(f'The study has no covariate "{name}". {remedy}')
    return found or str(name)


def _members(by: str, column: Covariate, groups: Any) -> dict[str, list[str]]:
    """The labels in each group, or nothing where the column is tested as a number."""
    labels = sorted({label_of(value) for value in column.values()}, key=_order)
    if groups is None:
        if all(isinstance(value, float) for value in column.values()) and len(labels) > 2:
            return {}
        _refuse_numbers_as_text(by, list(column.values()))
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
            whole = _matching(label_of(group), labels)  # such as APOE4+
            group = [whole] if whole else label_of(group).split("+")
        found = [_matching(label_of(name), labels) for name in group]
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
    number = float(label) if _is_number(label) else np.inf
    return not _CONTROL.fullmatch(label.casefold()), number, label.casefold(), label


def _is_number(value: object) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", label_of(value)))


def _refuse_numbers_as_text(name: str, values: Sequence[object]) -> None:
    """One ">90" among ages would otherwise make every age a category of its own."""
    labels = {label_of(value) for value in values}
    words = sorted(label for label in labels if not _is_number(label))
    if words and len(labels) - len(words) > max(len(words), 3):
        raise InputError(
            f'"{name}" holds numbers, but also {listed(words)}. Make those numbers or leave them '
            "empty in the study table, and fit again."
        )


def _encoded(name: str, values: Sequence[str | float]) -> Array:
    """A number as it is, and text as one indicator per label but the first."""
    if all(isinstance(value, float) for value in values):
        return np.array(values, dtype=float)[:, None]
    _refuse_numbers_as_text(name, values)
    labels, index = np.unique([label_of(value) for value in values], return_inverse=True)
    return np.eye(len(labels))[index, 1:]


def _finest_category(columns: Sequence[Sequence[str | float]], block: Array) -> Array:
    """Exchanging within its levels is exact. Across them, small levels pass for an effect."""
    finest = np.zeros(len(block), int)
    for values in columns:
        labels, level = np.unique([label_of(value) for value in values], return_inverse=True)
        is_category = len(labels) == 2 or any(isinstance(value, str) for value in values)
        nests = len(set(zip(block, level, strict=True))) == block.max() + 1
        if is_category and nests and level.max() > finest.max():
            finest = level
    return finest


def _looks_coded(encoded: Array) -> bool:
    levels = np.unique(encoded)
    return 2 < len(levels) <= len(encoded) / 2 and bool(np.isin(levels, range(13)).all())


def asked_by(question: Question) -> Asked:
    return Asked(question.by, question.groups, question.adjust, question.blocks)


def left_out_notes(question: Question) -> list[Note]:
    notes, text = [], "Left out ({reason}): {subjects:all}."
    for reason in dict.fromkeys(question.left_out.values()):
        subjects = [subject for subject, why in question.left_out.items() if why == reason]
        notes.append(Note("left-out", text, subjects, severity="info", reason=reason))
    return notes
