"""Pulling subjects back, and what the test of templates permutes, against plain NumPy."""

import numpy as np
import pytest
from support import diracs, reference
from support.shapes import arcs

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Diffeomorphism, Parameters, Stage
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.methods.currents.residuals import GroupTemplates

DEFORMATION, WIDTH = Deformation(15.0), 6.0
SPACING = 0.55  # of the probes, in widths: close enough for their sum to be the integral
LINE = arcs(count=1)
CONTROL_POINTS = LINE.points[::4]
MOMENTA = np.random.default_rng(0).normal(size=CONTROL_POINTS.shape)


def shot(momenta):
    return LINE.with_points(reference.shoot(LINE.points, CONTROL_POINTS, momenta, 15.0, 10)[0])


def test_the_inverse_brings_a_deformed_curve_back():
    warp = Diffeomorphism(DEFORMATION, Parameters(CONTROL_POINTS, 3 * MOMENTA))
    back, (points, vectors) = warp.inverse.moved(shot(3 * MOMENTA)), diracs.diracs(LINE)
    np.testing.assert_allclose(back.points, points, atol=0.01)
    np.testing.assert_allclose(back.vectors, vectors, atol=0.01)


def test_a_shape_counts_the_same_in_the_momenta_and_in_the_residual(monkeypatch):
    monkeypatch.setattr("shapecomplex.methods.currents.residuals._PROBE_SPACING", SPACING)
    atlas = Atlas(
        {"line": sc.Current(*diracs.diracs(LINE), "tangent")},
        {"line": Term("current", WIDTH, 1.0)},
        {GLOBAL: Stage(DEFORMATION)},
        {GLOBAL: CONTROL_POINTS},
        aligner=None,
    )
    bent, momenta = shot(0.3 * MOMENTA), np.multiply.outer([0.3, 0, 0], MOMENTA)
    fit = Fit(atlas, np.tile(np.eye(4), (3, 1, 1)), {GLOBAL: momenta}, np.zeros(1), True)
    groups = GroupTemplates(fit, [0, 1, 2], [{"line": s} for s in (bent, bent, LINE)], Workers(1))
    by_momenta, by_residual, plain = groups.features("line")
    assert np.linalg.norm(by_momenta - by_residual) < 0.15 * np.linalg.norm(by_residual - plain)
    # Two Gaussians of half the variance convolve to the kernel, times this many probes.
    probes = (np.pi / 4) ** 1.5 / SPACING**3
    expected = reference.squared_distance(bent, LINE, "current", WIDTH)
    assert ((by_residual - plain) ** 2).sum() / probes == pytest.approx(expected, rel=0.03)
    for weights in np.eye(3)[:2]:
        assert diracs.relative_error(groups.template("line", weights), bent, WIDTH) < 0.005
