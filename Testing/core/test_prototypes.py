import numpy as np
import pytest
from support import reference

import shapecomplex as sc
from shapecomplex.compute.devices import backend
from shapecomplex.errors import InputError
from shapecomplex.metrics import prototypes
from shapecomplex.metrics.orientation import running_alike
from shapecomplex.metrics.weighted_currents import Space, default_widths
from shapecomplex.pipeline import tools

WIDTHS = (7.0, 10.0, 5.0)


def tract(count=150, points=6, spread=1.0, strays=0):
    """From a wide end to a narrow one. The strays come last, each far from all others."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, points)[:, None]
    lines = []
    for _ in range(count):
        start, bend, end = rng.normal(0, spread, (3, 3)) * [[3], [1], [1]]
        lines.append(start * (1 - t) + (end + (40, 0, 0)) * t + (bend + 5) * np.sin(np.pi * t))
    return lines + [lines[i] + (0, 60 * (i + 1), 0) for i in range(strays)]


def dense_error(few, bundle):
    missing, norm = reference.weighted_current_distance(few, bundle, WIDTHS)
    return np.sqrt(max(missing, 0) / norm)


def as_set(lines):
    return {line.tobytes() for line in lines}


@pytest.mark.parametrize(("tolerance", "most"), [(0.2, 10), (0.05, 40), (0.01, 110), (1e-5, 150)])
def test_few_real_streamlines_come_within_the_tolerance(tolerance, most):
    bundle = sc.Bundle(tract(), np.random.default_rng(1).uniform(0.5, 3, 150))
    few = sc.prototypes(bundle, tolerance=tolerance, width=WIDTHS)
    assert dense_error(few, bundle) <= tolerance
    assert len(few.weights) <= most and (few.weights > 0).all()
    assert as_set(few.streamlines) <= as_set(bundle.streamlines)
    assert few.weights.sum() == pytest.approx(bundle.weights.sum(), rel=2 * tolerance)


def test_tight_clusters_give_one_prototype_each_weighing_their_count():
    lines = tract(100, spread=0.01)
    shifts = np.repeat([0, 30, 60], [20, 30, 50])
    few = sc.prototypes(sc.Bundle(map(np.add, lines, shifts)), width=WIDTHS)
    assert sorted(few.weights) == pytest.approx([20, 30, 50], rel=1e-3)


def test_outliers_are_set_aside_as_far_as_the_tolerance_allows():
    lines = tract(strays=3)
    bundle = sc.Bundle(lines)
    few, error, outliers = prototypes.reduce(bundle, WIDTHS, 0.05)
    assert outliers == pytest.approx(3 / 153) and not as_set(few.streamlines) & as_set(lines[150:])
    assert error == pytest.approx(dense_error(few, sc.Bundle(lines[:150])), rel=1e-2)
    assert dense_error(few, bundle) <= 0.05
    assert prototypes.reduce(bundle, WIDTHS, 0.05, drop_outliers=False).outliers == 0
    assert as_set(lines[150:]) <= as_set(prototypes.reduce(bundle, WIDTHS, 0.005)[0].streamlines)


def test_a_limit_on_the_count_wins_and_the_error_says_so():
    bundle = sc.Bundle(tract())
    few, error, _ = prototypes.reduce(bundle, WIDTHS, 0.01, most=5)
    assert len(few.weights) == 5 and error == pytest.approx(dense_error(few, bundle), rel=1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"_MOST_CANDIDATES": 200},
        {"_MOST_CANDIDATES": 300, "_MOST_EXACT": 400, "_MOST_PROBES": 300},
        {"_MOST_CANDIDATES": 100, "_MOST_EXACT": 400, "_MOST_PROBES": 300},
        {"_MOST_AT_ONCE": 20},
    ],
    ids=["sampled candidates", "estimated error", "second set of candidates", "halves"],
)
def test_the_ways_of_a_large_bundle_keep_the_tolerance(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(prototypes, name, value)
    bundle = sc.Bundle(tract(600, points=4))
    few, error, _ = prototypes.reduce(bundle, WIDTHS, 0.05)
    exact = dense_error(few, bundle)
    assert exact <= 0.05 and error == pytest.approx(exact, rel=0.15)
    assert len(few.weights) < 200


def test_a_bundle_reduced_on_a_coarse_copy_keeps_its_own_points(monkeypatch):
    monkeypatch.setattr(tools, "_MOST_POINTS", 1000)
    bundle = sc.Bundle(tract(60, points=40))
    few = sc.prototypes(bundle, width=WIDTHS)
    assert as_set(few.streamlines) < as_set(bundle.streamlines)
    assert dense_error(few, bundle) <= 0.05


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("ways", [[1], [1, -1]], ids=["one way", "either way"])
def test_order_reversal_and_doubling_change_nothing(copies, ways):
    lines, rng = tract(strays=8), np.random.default_rng(3)
    expected = sc.prototypes(sc.Bundle(lines))
    order = rng.permutation(len(lines) * copies) % len(lines)
    few = sc.prototypes(sc.Bundle([lines[i][:: rng.choice(ways)] for i in order]))
    np.testing.assert_array_equal(few.points, expected.points)
    np.testing.assert_array_equal(few.weights, copies * expected.weights)


def test_a_bundle_that_runs_one_way_keeps_its_direction():
    lines = [line[::-1] for line in tract()]
    assert as_set(sc.prototypes(sc.Bundle(lines)).streamlines) < as_set(lines)


def test_loose_segments_are_joined_first():
    bundle = sc.Bundle(tract())
    few = sc.prototypes(sc.Bundle(bundle.points[bundle.cells]))
    np.testing.assert_array_equal(few.points, sc.prototypes(bundle).points)


@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 1, 0]], ids=["open", "there and back"])
def test_one_streamline_is_its_own_prototype(rows):
    line = tract()[0][rows]
    few = sc.prototypes(sc.Bundle([line, line[[0, 0]]], [3, 1]))
    assert (few.points == line).all() and few.weights == pytest.approx([3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bundle": tract(2)}, "need a Bundle, not a list"),
        ({"bundle": sc.Bundle([np.ones((2, 3))])}, "any length"),
        ({"tolerance": 5}, '"tolerance".*give 0.05'),
        ({"tolerance": 0}, '"tolerance".*not between 0 and 1'),
        ({"width": (7, 10)}, '"width".*path, start, end'),
        ({"width": (7, np.nan, 5)}, '"width".*not a positive number'),
    ],
)
def test_bad_input_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        sc.prototypes(**{"bundle": sc.Bundle(tract(2))} | given)


@pytest.mark.full_size
def test_a_real_arcuate_fasciculus_comes_within_five_percent(shared):
    bundle = running_alike(sc.read(shared / "data/formats/riot/AF_left.tck"))
    widths, few = default_widths([bundle]), sc.prototypes(bundle)
    # Term by term, for the bundle's norm is slow and is needed twice.
    p, b = (Space(bundle, widths).packed(own.points, own.offsets) for own in (few, bundle))
    norm = backend().streamline_norm(b, bundle.weights)
    cross = few.weights @ backend().streamline_sums(p, b, bundle.weights)
    assert norm - 2 * cross + backend().streamline_norm(p, few.weights) <= 0.05**2 * norm
    assert len(few.weights) < 0.15 * len(bundle.weights)
