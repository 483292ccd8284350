"""Which rows belong together, where the user has not said."""

import re
from collections.abc import Collection, Mapping, Sequence

from shapecomplex.errors import InputError
from shapecomplex.shapes.study import Covariate
from shapecomplex.stats.terms import label_of

NO_BLOCKS, FROM_IDS = "none", "person"
_ONE = "person|participant|individual|patient|subject|subj|sub|animal|mouse|rat|donor|pt"
_SEVERAL = "family|fam|twin|twins|twinpair|pair|sibship|sibling|household|litter|mother"
_SUFFIX = r"([ _.-]?(pair|set))?([ _.-]?(id|no|nr|num|number|code|name))?"
_PERSON = re.compile(f"({_ONE}){_SUFFIX}|ptid|rid|mrn", re.I)
_KIN = re.compile(f"(matched[ _.-]?)?({_SEVERAL}){_SUFFIX}", re.I)
_SESSION = re.compile(
    r"(sub-[A-Za-z0-9]+)[_/ ].*\b(?:ses|run)-|(sub-[A-Za-z0-9]+)_(?:.*_)?(?:ses|run)-"
)
_ANSWERS = {"yes", "no", "y", "n", "true", "false", "mz", "dz", "0", "1"}


def is_person(column: str) -> bool:
    """Whether its blocks are people, and their rows scans."""
    return bool(_PERSON.fullmatch(column))


def people_in_ids(subjects: Collection[str]) -> Covariate:
    """By BIDS ids such as sub-01_ses-2."""
    found = {subject: _SESSION.match(subject) for subject in subjects}
    return {subject: match[1] or match[2] for subject, match in found.items() if match}


def ties_of(column: Covariate, subjects: Sequence[str]) -> list[str]:
    """A name for each subject's block. One without a value stands alone."""
    return [f"={label_of(column[s])}" if s in column else f"#{s}" for s in subjects]


def is_answer(name: str, column: Covariate) -> bool:
    """Whether it says yes or no, as "twin" or "patient" may, and so names nobody."""
    labels = {label_of(value).casefold() for value in column.values()}
    return labels <= _ANSWERS or (name.casefold() == "patient" and len(labels) < 3)


def tying_column(
    covariates: Mapping[str, Covariate], subjects: Sequence[str], used: Collection[str]
) -> str | None:
    """The column that ties some of these rows together, unless the model has ``used`` it."""
    found: dict[str, list[str]] = {}
    for name, column in covariates.items():
        ties = ties_of(column, subjects)
        named = _PERSON.fullmatch(name) or _KIN.fullmatch(name)
        if named and not is_answer(name, column) and len(set(ties)) < len(ties):
            found[name] = ties
    for own in [found[name] for name in used if name in found]:  # it stands for coarser ones too
        finer = (
            n for n, ties in found.items() if len({*zip(own, ties, strict=True)}) > len({*own})
        )
        found = {name: found[name] for name in finer}
    distinct = {tuple(map(ties.index, ties)): name for name, ties in reversed(found.items())}
    if len(distinct) > 1:
        raise InputError(
            f"Rows belong together by {' and by '.join(found)}, so they are not independent. Say "
            f"which to test by, as in --blocks {next(iter(found))}, or give --blocks {NO_BLOCKS}."
        )
    return next(iter(distinct.values()), None)
