"""How many Heun steps a fit will choose. Its most deformed subject decides that for all."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from shapecomplex.deformation.geodesic import MOST_STEPS
from shapecomplex.shapes.geometry import moments, point_masses
from shapecomplex.shapes.types import Complex

_FEWEST = 2.3
_FOR_ONE_WIDTH = 3.2  # further steps, if a subject must move that far
_Length = tuple[str, str | int]  # a structure, with another or with one of its axes


def expected_steps(subjects: Sequence[Complex], width: float, keeps_size: bool) -> float:
    lengths, pooled = [_lengths(own) for own in subjects], defaultdict(list)
    for own in lengths:
        for key, length in own.items():
            pooled[key].append(length)
    usual, farthest = {key: np.median(found) for key, found in pooled.items()}, 0.0
    for own in lengths:
        found, wanted = np.array([(length, usual[key]) for key, length in own.items()]).T
        scale = 1 if keeps_size or not found.any() else wanted.sum() / found.sum()
        farthest = max(farthest, float(np.abs(scale * found - wanted).max()))
    # Heun's error grows with the cube of the speed, and falls with the square of the steps.
    return float(min(_FEWEST + _FOR_ONE_WIDTH * (farthest / width) ** 1.5, MOST_STEPS))


def _lengths(shapes: Complex) -> dict[_Length, float]:
    """Half of each structure's extents and of their distances, which need no alignment."""
    parts = {name: moments(own.points, point_masses(own)) for name, own in shapes.items()}
    lengths: dict[_Length, float] = {
        (a, b): float(np.linalg.norm(parts[a][0] - parts[b][0])) / 2
        for a, b in combinations(sorted(parts), 2)
    }
    for name, (_, covariance) in parts.items():
        for axis, variance in enumerate(np.linalg.eigvalsh(covariance)):
            lengths[name, axis] = np.sqrt(3 * abs(variance))
    return lengths
