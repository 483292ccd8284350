"""What Deformetrica calls the files of its output."""

import re
from dataclasses import dataclass
from pathlib import Path

PREFIXES = ("DeterministicAtlas", "BayesianAtlas")
SUBJECTS = "ShapeComplex__Subjects.txt"  # the order of the momenta
CHECKSUMS = "ShapeComplex__Checksums.txt"  # they tell our files from those of Deformetrica


def as_file_name(name: str) -> str:
    """Scripts expect the id itself, so only what no file name can hold is replaced."""
    return re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name)


@dataclass(frozen=True)
class Names:
    """A registration has those of a deterministic atlas. Those of shapes lack the extension."""

    bayesian: bool

    def parameter(self, what: str) -> str:
        return f"{PREFIXES[self.bayesian]}__EstimatedParameters__{what}.txt"

    def template(self, name: str) -> str:
        return f"{PREFIXES[self.bayesian]}__EstimatedParameters__Template_{as_file_name(name)}"

    def reconstruction(self, name: str, subject: str) -> str:
        return self._of("Reconstruction", name, subject)

    def flow(self, name: str, subject: str, time: int) -> str:
        return f"{self._of('flow', name, subject)}__tp_{time}"

    def _of(self, what: str, name: str, subject: str) -> str:
        return as_file_name(f"{PREFIXES[self.bayesian]}__{what}__{name}__subject_{subject}")


def output_in(folder: Path) -> list[str]:
    """The files there that have such names."""
    return sorted(path.name for prefix in PREFIXES for path in folder.glob(f"{prefix}__*"))
