"""Installs the toy plug-ins as another distribution would, and a study with a known answer."""

import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import shapecomplex as sc
from shapecomplex.plugins import registry
from support.shapes import ellipsoid

TOYS = Path(__file__).parents[1] / "plugins/toys"
RADII = dict(zip((f"s{i}" for i in range(8)), [10, 12, 10.1, 13, 9.9, 14, 10, 15], strict=True))


@contextmanager
def installed():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(TOYS)
        patch.setenv("PYTHONPATH", str(TOYS), prepend=os.pathsep)
        registry._found.cache_clear()
        try:
            yield
        finally:
            registry._found.cache_clear()


def balls():
    """Group b is larger, and varies more."""
    ball = ellipsoid((1, 1, 1), count=40)
    shapes = {s: {"ball": ball.with_points(radius * ball.points)} for s, radius in RADII.items()}
    return sc.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(RADII)}})


def spread_of(group):
    return np.std(list(RADII.values())["ab".index(group) :: 2], ddof=1)
