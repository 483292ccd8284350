import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference
from support.shapes import arcs, ellipsoid, posed, random_pose

import shapecomplex as sc
from shapecomplex.metrics.distances import distance_to
from shapecomplex.metrics.orientation import oriented_like, self_oriented
from shapecomplex.metrics.surface_distance import mean_distance, nearest_distances

TOLERANCE = {"dense": 1e-4, "grid": 1e-3}
PAIRS = {
    "surface": (ellipsoid(), ellipsoid((11, 6, 6), (1, 0, 1), 250)),
    "bundle": (arcs(0), sc.Bundle(arcs(1, 4, lift=3).streamlines, [0.5, 1, 2, 1.5])),
}
each_method = pytest.mark.parametrize("method", TOLERANCE)
each_metric = pytest.mark.parametrize("metric", ["varifold", "current"])


@each_method
@each_metric
@pytest.mark.parametrize("kind", ["surface", "polyline"])
def test_distance_and_gradient_match_deformetrica(shared, kind, metric, method):
    values = np.load(shared / "reference" / f"{kind}_{metric}.npz")

    def shape(side):
        points, cells = values[f"{side}_points"], values[f"{side}_cells"]
        if kind == "surface":
            return sc.Surface(points, cells)
        return sc.Bundle(np.pad(points, ((0, 0), (0, 1)))[cells])

    source = shape("source")
    distance = distance_to(shape("target"), source, metric, float(values["width"]), method)
    value, gradient = distance(source.points)
    expected = values["grad_source"]
    if kind == "polyline":
        by_segment, gradient = gradient, np.zeros((len(expected), 3))
        np.add.at(gradient, values["source_cells"].ravel(), by_segment)
        expected = np.pad(expected, ((0, 0), (0, 1)))
    assert value == pytest.approx(values["distance2"], rel=TOLERANCE[method])
    assert np.abs(gradient - expected).max() < TOLERANCE[method] * np.abs(expected).max()


@each_method
@each_metric
@pytest.mark.parametrize("kind", PAIRS)
@pytest.mark.parametrize("order", [1, -1])
def test_distance_and_gradient_match_numpy(kind, metric, method, order):
    a, b = PAIRS[kind][::order]
    value, gradient = distance_to(b, a, metric, 4.0, method)(a.points)

    def plain(points):
        return reference.squared_distance(a, b, metric, 4.0, points)

    assert value == pytest.approx(plain(a.points), rel=TOLERANCE[method])
    size = np.linalg.norm(gradient)
    for direction in (gradient / size, np.random.default_rng(0).normal(size=gradient.shape)):
        expected = reference.slope(plain, a.points, direction)
        assert np.vdot(gradient, direction) == pytest.approx(
            expected, abs=3 * TOLERANCE[method] * size
        )


@each_metric
@pytest.mark.parametrize("shift", [15.0, 60.0, -400.0])
def test_the_grid_follows_a_source_that_leaves_the_target(metric, shift):
    a, b = PAIRS["surface"]
    value, _ = distance_to(b, a, metric, 4.0, "grid")(a.points + shift)
    expected = reference.squared_distance(a, b, metric, 4.0, a.points + shift)
    assert value == pytest.approx(expected, rel=1e-3)


def test_the_grid_adds_hundreds_of_cells_between_the_same_nodes():
    a, b = ellipsoid(count=600), ellipsoid((11, 6, 6), (9, 0, 1), 500)
    value, _ = distance_to(b, a, "varifold", 20.0, "grid")(a.points)
    expected = reference.squared_distance(a, b, "varifold", 20.0, a.points)
    assert value == pytest.approx(expected, rel=1e-3)


def test_the_grid_survives_a_wild_trial_step():
    a, b = PAIRS["surface"]
    distance = distance_to(b, a, "varifold", 4.0, "grid")
    assert distance(a.points * 1e4)[0] > distance(a.points)[0]
    assert not np.isfinite(distance(a.points * np.nan)[1]).any()


def test_two_parallel_segments_have_the_closed_form():
    a, b = (sc.Bundle([[(0, y, 0), (2, y, 0)]]) for y in (0, 3))
    expected = 2 * 4 * (1 - np.exp(-9 / 25))
    assert sc.squared_distance(a, b, metric="current", width=5) == pytest.approx(expected, rel=1e-5)


def test_a_varifold_ignores_orientation_and_a_current_does_not():
    a = ellipsoid()
    b = sc.Surface(a.points, a.triangles[:, ::-1])
    current = sc.squared_distance(a, b, metric="current", width=5)
    assert current == pytest.approx(reference.squared_distance(a, b, "current", 5), rel=1e-5)
    assert sc.squared_distance(a, b, width=5) < 1e-6 * current


@each_method
@each_metric
def test_cells_of_no_size_contribute_nothing(metric, method):
    a, b = PAIRS["surface"]
    padded = sc.Surface(a.points, [*a.triangles, (0, 0, 0), (1, 2, 2)])
    expected = distance_to(b, a, metric, 4.0, method)(a.points)
    value, gradient = distance_to(b, padded, metric, 4.0, method)(a.points)
    assert value == pytest.approx(expected[0], rel=1e-5)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-3)


@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_distances_ignore_pose_and_follow_scale(seed, scale):
    a, b = PAIRS["surface"]
    pose = random_pose(np.random.default_rng(seed))
    pose[:3] *= scale
    pose[:3, 3] *= 100
    moved = posed(pose, {"a": a, "b": b}).values()
    expected = sc.squared_distance(a, b, width=4) * scale**4
    assert sc.squared_distance(*moved, width=4 * scale) == pytest.approx(expected, rel=1e-4)


def test_landmarks_sum_their_squared_differences():
    a, b = sc.Landmarks([(0, 0, 0), (1, 1, 1)]), sc.Landmarks([(3, 4, 0), (1, 1, 2)])
    assert sc.squared_distance(a, b, metric="landmark") == 26


@pytest.mark.parametrize(
    ("b", "settings", "words"),
    [
        (arcs(), {"width": 5}, "two surfaces or two bundles"),
        (ellipsoid(count=50), {"metric": "landmark"}, "200 and 50 points"),
        (ellipsoid(), {"metric": "varyfold", "width": 5}, 'Did you mean "varifold"'),
        (ellipsoid(), {}, "width"),
    ],
)
def test_a_distance_that_makes_no_sense_is_refused(b, settings, words):
    with pytest.raises(sc.InputError, match=words):
        sc.squared_distance(ellipsoid(), b, **settings)


def test_nearest_distances_match_vtk_on_uneven_triangles():
    surface = ellipsoid((40, 6, 2), count=80)
    points = np.random.default_rng(0).normal(0, 12, (300, 3))
    expected = reference.vtk_distances(points, surface)
    np.testing.assert_allclose(nearest_distances(points, surface), expected, atol=1e-5)


def test_mean_distance_of_concentric_spheres_is_their_gap():
    inner, outer = ellipsoid(10, count=2000), ellipsoid(11.5, count=1500)
    assert mean_distance(inner, outer) == pytest.approx(1.5, abs=0.02)


def test_streamlines_are_turned_to_run_one_way():
    clean = arcs(count=30)
    flips = np.random.default_rng(0).random(30) < 0.5
    mixed = sc.Bundle([s[::-1] if f else s for s, f in zip(clean.streamlines, flips, strict=True)])
    np.testing.assert_array_equal(oriented_like(mixed, arcs(5)).points, clean.points)
    assert len({np.sign(s[-1, 2] - s[0, 2]) for s in self_oriented(mixed).streamlines}) == 1
