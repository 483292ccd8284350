import numpy as np
import pytest
from support import reference

import shapecomplex as sc
from shapecomplex.errors import InputError
from shapecomplex.metrics.distances import distance_to, exact_distance
from shapecomplex.metrics.weighted_currents import squared_norm
from shapecomplex.settings import metric_width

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


@pytest.mark.parametrize("sizes", [(12, 40, 4.0), (600, 4, 12.0)], ids=["long", "many"])
@pytest.mark.parametrize("moved", ["all", "starts", "ends"])
def test_the_gradient_matches_finite_differences(moved, sizes):
    a, b = ragged(0, *sizes), ragged(1)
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


@pytest.mark.parametrize(("width", "meant"), [(WIDTHS, WIDTHS), ("7,10,5", WIDTHS), (6, (6, 6, 6))])
def test_the_public_distance_takes_one_width_or_three(width, meant):
    a, b = ragged(0), ragged(1)
    expected = reference.weighted_current_distance(a, b, meant)[0]
    found = sc.squared_distance(a, b, metric=METRIC, width=width)
    assert found == pytest.approx(expected, rel=1e-5)


def test_each_end_has_its_own_width():
    line = np.outer([0, 1], [10.0, 0, 0])
    a, b = sc.Bundle([line]), sc.Bundle([line + [[0, 3, 0], [0, 0, 0]]])
    cross = 100 * np.exp(-((1.5 / 7) ** 2) - (3 / 10) ** 2)
    found = sc.squared_distance(a, b, metric=METRIC, width=WIDTHS)
    assert found == pytest.approx(100 + 109 - 2 * cross, rel=1e-5)


def test_the_public_distance_explains_bad_input():
    a = ragged(0)
    with pytest.raises(InputError, match="needs two bundles"):
        sc.squared_distance(a, sc.Landmarks(a.points), metric=METRIC, width=5)
    with pytest.raises(InputError, match='Setting "width"'):
        sc.squared_distance(a, a, metric=METRIC)
    with pytest.raises(InputError, match="Three widths are for"):
        sc.squared_distance(a, a, metric="varifold", width=WIDTHS)


@pytest.mark.parametrize(
    "given",
    ["7,10,5", "7 10 5", " 7, 10, 5", "7;10;5", "[7.0, 10, 5]", [7, 10, 5], np.array(WIDTHS)],
)
def test_three_widths_are_read(given):
    assert metric_width(given) == WIDTHS


@pytest.mark.parametrize("given", [7.5, "7.5", [7.5], np.float32(7.5)])
def test_one_width_is_read(given):
    assert metric_width(given) == 7.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("7,5", "decimal comma"),
        ("7,5 10", "decimal comma"),
        ("7 10", "holds 2 numbers"),
        ([], "holds 0 numbers"),
        ("7,0,5", "not a positive"),
        ("", "not a positive"),
        (True, "not a positive"),
    ],
)
def test_a_bad_width_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        metric_width(given)
