import numpy as np
import pytest
from support import reference

import shapecomplex as sc
from shapecomplex.metrics.distances import distance_to, exact_distance
from shapecomplex.metrics.weighted_currents import squared_norm

METRIC, WIDTHS = "weighted-current", (7.0, 10.0, 5.0)


def ragged(seed, count=12, most_points=40, spread=4.0):
    rng = np.random.default_rng(seed)
    lines = []
    for size in rng.integers(2, most_points, count):
        t = np.linspace(0, 1, size)[:, None]
        start, bend, end = rng.normal(0, spread, (3, 3))
        lines.append(500 + start * (1 - t) + (end + (40, 0, 0)) * t + 2 * bend * np.sin(np.pi * t))
    return sc.Bundle(lines, rng.uniform(0.2, 3, count))


@pytest.mark.parametrize("sizes", [(12, 40, 4.0), (600, 4, 12.0)], ids=["long", "many"])
def test_distance_and_norm_match_numpy(sizes):
    a, b = ragged(0), ragged(1, *sizes)
    expected, norm = reference.weighted_current_distance(a, b, WIDTHS)
    assert distance_to(b, a, METRIC, WIDTHS)(a.points)[0] == pytest.approx(expected, rel=1e-5)
    assert distance_to(a, b, METRIC, WIDTHS)(b.points)[0] == pytest.approx(expected, rel=1e-5)
    assert exact_distance(a, b, METRIC, WIDTHS) == pytest.approx(expected, rel=1e-5)
    assert squared_norm(b, WIDTHS) == pytest.approx(norm, rel=1e-5)


@pytest.mark.parametrize("moved", ["all", "starts", "ends"])
def test_the_gradient_matches_finite_differences(moved):
    a, b = ragged(0), ragged(1)
    gradient = distance_to(b, a, METRIC, WIDTHS)(a.points)[1]
    rows = {"all": slice(None), "starts": a.offsets[:-1], "ends": a.offsets[1:] - 1}[moved]
    direction = np.zeros_like(gradient)
    direction[rows] = np.random.default_rng(0).normal(size=direction[rows].shape)

    def plain(points):
        return reference.weighted_current_distance(a, b, WIDTHS, points)[0]

    expected = reference.slope(plain, a.points, direction)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-4)


def test_segments_of_no_length_are_harmless():
    a, b = ragged(0), ragged(1)
    lines = [np.repeat(line, 2, axis=0) for line in a.streamlines] + [a.points[[0, 0]]]
    padded = sc.Bundle(lines, [*a.weights, 1])
    value, gradient = distance_to(b, padded, METRIC, WIDTHS)(padded.points)
    assert value == pytest.approx(exact_distance(a, b, METRIC, WIDTHS), rel=1e-5)
    assert np.isfinite(gradient).all()


def test_a_wild_trial_step_never_looks_like_a_good_one():
    a = ragged(0)
    distance = distance_to(a, a, METRIC, WIDTHS)
    assert distance(a.points)[0] < 1e-6 * squared_norm(a, WIDTHS) < distance(a.points * 1e4)[0]
    assert np.isnan(distance(a.points * np.nan)[0])
