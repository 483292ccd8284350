import numpy as np
import pytest
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.metrics.end_density import EndDensity
from shapecomplex.shapes.geometry import point_masses

SURFACES = {"outer": ellipsoid((60, 60, 60), count=12_000), "inner": ellipsoid((6, 6, 6))}


def totals(bundle):
    found = EndDensity(SURFACES)(bundle, 4.0)
    return [found[name] @ point_masses(shape) / 100 for name, shape in SURFACES.items()], found


def test_each_end_is_a_gaussian_that_holds_its_streamlines_share():
    lines = [[(0, 0, 6), (0, 0, 60)], [(60, 0, 0), (-60, 0, 0)]]
    sums, found = totals(sc.Bundle(lines, [3, 1]))
    assert sums == pytest.approx([125, 75])
    squared = ((SURFACES["outer"].points - (0, 0, 60)) ** 2).sum(axis=1)
    expected = 75 * 100 / (np.pi * 16) * np.exp(-squared / 16)
    np.testing.assert_allclose(found["outer"][squared < 64], expected[squared < 64], rtol=0.02)


def test_an_end_far_from_all_grey_matter_counts_nowhere():
    sums, _ = totals(sc.Bundle([[(0, 0, 30), (0, 0, 56)]]))
    assert sums == pytest.approx([100, 0], abs=1e-6)
