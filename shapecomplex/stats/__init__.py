"""Modes, tests and classifiers, on arrays of subjects by features from any model."""

from typing import Any

LEAVE_ONE_OUT, LEAVE_TWO_OUT = "leave-one-out", "leave-two-out"


LEVEL = 0.05


def is_significant(p: Any) -> Any:
    return p <= LEVEL
