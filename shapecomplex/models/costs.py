"""The costs of subjects that were fitted one by one, as one history."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from shapecomplex.shapes.types import Array


def side_by_side(histories: Sequence[ArrayLike]) -> Array:
    """(subjects, iterations). A subject that settled early keeps its last cost."""
    longest = max(map(np.size, histories))
    return np.array([np.pad(own, (0, longest - np.size(own)), "edge") for own in histories])
