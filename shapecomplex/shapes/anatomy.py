"""What surrounds a template, and what its parts are called."""

from dataclasses import dataclass, field

import numpy as np

from shapecomplex.errors import Note
from shapecomplex.shapes.types import Array


@dataclass(frozen=True)
class MeanScan:
    """The subjects' scans, carried into template space and averaged."""

    values: Array  # (i, j, k), float32; NaN where too few scans reach
    affine: Array  # from indices to RAS
    subjects: tuple[str, ...]  # whose scans are in it


@dataclass(frozen=True)
class Anatomy:
    scan: MeanScan | None = None
    part_names: tuple[str, ...] = ()  # of a parcellation
    # By structure, each template point's index among those names, or -1.
    parts: dict[str, Array] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def parts_among(self, structure: str, points: Array, masses: Array) -> dict[str, float]:
        """The share of these points' ``masses`` that each part holds, the largest first."""
        if structure not in self.parts:
            return {}
        shares = np.bincount(self.parts[structure][points] + 1, masses)[1:] / masses.sum()
        order = np.argsort(-shares, kind="stable")
        return {self.part_names[i]: float(shares[i]) for i in order if shares[i]}
