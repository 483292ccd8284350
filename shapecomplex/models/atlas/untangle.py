"""Keeps the template from crossing itself."""

from collections.abc import Set

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.types import Array, Complex


def untangled(before: Complex, after: Array, width: float, allowed: Set[tuple[str, str]]) -> Array:
    """Take the move back, smoothly and only where triangles have come to cut each other.

    The move is a diffeomorphism, but flat triangles only follow it at their corners.
    ``allowed`` are the pairs of structures that crossed from the start.
    """
    start = stacked(before)
    kept = np.ones(len(start))
    for attempt in range(16):
        points = after if attempt == 0 else start + kept[:, None] * (after - start)
        found = [
            rows
            for pair, rows in crossings(unstacked(before, points)).items()
            if pair not in allowed
        ]
        if not found:
            return points
        gaps = KDTree(points[np.concatenate(found)]).query(points)[0]
        kept *= 1 - min(0.15 * (attempt + 1), 1.0) * np.exp(
            -((gaps / width / (1 + attempt / 4)) ** 2)
        )
    return start
