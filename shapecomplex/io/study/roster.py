"""A study table that is still being put together: text only, and nothing read yet."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass
class Roster:
    """A cell of a structure names a file, with its #label. A missing cell is absent or empty."""

    cells: dict[str, dict[str, str]] = field(default_factory=dict)  # by subject, then by column
    structures: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    metric: dict[str, str] = field(default_factory=dict)  # what an example needs, by structure

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of ``asdict``."""
        columns = list(plain["structures"]), list(plain["covariates"])
        return cls(plain["cells"], *columns, dict(plain.get("metric", {})))

    def shared_subjects(self, other: "Roster") -> list[str]:
        """The subjects with a file in common. An id is not enough: every study has an s01."""
        return [
            subject
            for subject, row in self.cells.items()
            if {row.get(name) for name in self.structures}
            & ({other.cells.get(subject, {}).get(name) for name in other.structures} - {None, ""})
        ]

    def continues(self, earlier: "Roster") -> bool:
        """Whether it lists the same study, perhaps with subjects added or removed."""
        shared = self.shared_subjects(earlier)
        return bool(shared) and len(shared) == len(self.cells.keys() & earlier.cells.keys())

    def column(self, name: str, subjects: Iterable[str]) -> list[str]:
        return [self.cells.get(subject, {}).get(name, "") for subject in subjects]

    def add(self, subject: str, structure: str, cell: str) -> None:
        """A subject's second shape of one name gets a column of its own, and replaces nothing."""
        row = self.cells.setdefault(subject, {})
        structure = unused(structure, [*row, *self.covariates])
        row[structure] = cell
        if structure not in self.structures:
            self.structures.append(structure)


def unused(name: str, taken: Iterable[str]) -> str:
    known = set(taken)
    names = (name if count == 1 else f"{name} {count}" for count in range(1, len(known) + 2))
    return next(candidate for candidate in names if candidate not in known)


def without_subject(name: str, subject: str) -> str:
    """The structure in "s01_amygdala"."""
    rest = re.sub(rf"(?<![^\W_]){re.escape(subject)}(?![^\W_])", "", name, count=1)
    return rest.strip(" _-.") or "shape"


def subjects_and_structures(names: Sequence[str]) -> list[tuple[str, str]]:
    """Splits names such as "s01_left_amygdala", "amygdala_s01" or "hippo1".

    The subject runs up to the end of the first number. If that tells nobody apart, each name is
    a subject with one structure.
    """
    found = [re.search(r"^(.*?\d+[a-zA-Z]?)[ _.-]+(\D.*)$", name) for name in names]
    if all(found):
        pairs = [(match[1], match[2]) for match in found if match]
    else:
        ends = [
            re.search(r"^(\D+?)[ _.-]*((?:(?<=[ _.-])[a-zA-Z]+-?)?\d+)$", name) for name in names
        ]
        pairs = [(match[2], match[1]) for match in ends if match] if all(ends) else []
    if pairs and len(set(pairs)) == len(pairs) and max(Counter(s for _, s in pairs).values()) > 1:
        return pairs
    structure, subjects = re.split(r"\d", names[0])[0].strip(" _-."), list[str]()
    for name in names:
        subjects.append(unused(name, subjects))
    shared = len(structure) > 2 and all(name.startswith(structure) for name in names)
    return [(subject, structure if shared else "shape") for subject in subjects]
