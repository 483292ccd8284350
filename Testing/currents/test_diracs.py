"""Compression, the push-forward and its adjoint."""

import numpy as np
import pytest
from support.diracs import diracs, field, mean_current, product, relative_error
from support.shapes import two_nuclei

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Diffeomorphism, Parameters
from shapecomplex.methods.currents import alternation
from shapecomplex.methods.currents.demo import sulci
from shapecomplex.metrics.currents import field_of, squared_norm
from shapecomplex.shapes.diracs import as_cells, current_of, drawn
from shapecomplex.shapes.geometry import affine, transformed
from shapecomplex.shapes.remeshing import subdivided

DEFORMATION = Deformation(15.0)
SHAPES = {
    "tangent": subdivided(sulci()["frontal"], 0.5),
    "normal": subdivided(next(iter(two_nuclei(1)["s0"].values())), 1.5),
}
each_kind = pytest.mark.parametrize("kind", SHAPES)


def warp(shape, seed=0):
    random = np.random.default_rng(seed)
    places = shape.points[random.choice(len(shape.points), 6)] + random.normal(0, 4, (6, 3))
    return Parameters(places, random.normal(0, 2, (6, 3)))


def pushed(current, parameters):
    found = Diffeomorphism(DEFORMATION, parameters)
    return found.transport(current), found.moved(current)


@each_kind
@pytest.mark.parametrize("tolerance", [0.3, 0.05, 0.003])
def test_compression_keeps_its_tolerance_with_few_diracs(kind, tolerance):
    shape = SHAPES[kind]
    few = sc.compress(shape, width=5, tolerance=tolerance)
    assert few.kind == kind
    assert tolerance / 3 < relative_error(few, shape, 5) <= tolerance
    assert len(few.points) < len(shape.cells) / 2
    expected = relative_error(few, shape, 5) ** 2 * product(shape, shape, 5)
    found = sc.squared_distance(few, shape, metric="current", width=5)
    assert found == pytest.approx(expected, rel=0.05)


def test_compression_finds_planted_diracs_and_leaves_what_it_cannot_shorten():
    planted = sc.Current([(0, 0, 0), (30, 0, 0), (0, 30, 5)], np.diag([3.0, -2, 1]), "normal")
    few = sc.compress(mean_current([planted] * 5), width=4)
    np.testing.assert_allclose(few.points, planted.points, atol=1e-9)
    np.testing.assert_allclose(few.vectors, planted.vectors, atol=1e-5)
    shape = SHAPES["tangent"]
    assert relative_error(sc.compress(shape, width=5, tolerance=1e-7), shape, 5) < 1e-6


def test_fields_and_norms_on_the_grid_equal_the_dense_sums():
    current = current_of(subdivided(SHAPES["normal"], 0.8))
    places = current.points[::2] + 1.0
    expected = field(current, places[:300], 5)
    np.testing.assert_allclose(
        field_of(current, places, 5)[:300], expected, atol=5e-4 * expected.max()
    )
    assert squared_norm(current, 5) == pytest.approx(squared_norm(current, 5, exact=True), rel=5e-4)


@each_kind
def test_the_push_forward_agrees_with_deforming_the_fine_mesh(kind):
    shape = SHAPES[kind]
    parameters, current = warp(shape), current_of(shape)
    moved = shape.with_points(DEFORMATION.apply(shape.points, parameters))
    assert relative_error(shape, moved, 3) > 0.3
    assert relative_error(pushed(current, parameters)[1], moved, 3) < 2e-3
    cells = as_cells(current, 0.3)
    cells = cells.with_points(DEFORMATION.apply(cells.points, parameters))
    assert relative_error(current_of(cells), moved, 3) < 3e-3
    stretch = affine(np.array([[1.5, 0.2, 0], [0, 0.7, 0.3], [0.1, 0, 1.2]]), np.ones(3))
    expected = diracs(transformed(stretch, shape))[1]
    np.testing.assert_allclose(transformed(stretch, current).vectors, expected, atol=1e-12)


@each_kind
def test_the_adjoint_identity_holds_to_rounding(kind):
    random, shape = np.random.default_rng(1), SHAPES[kind]
    first, second = (
        sc.Current(
            shape.points[random.choice(len(shape.points), 40)], random.normal(size=(40, 3)), kind
        )
        for _ in range(2)
    )
    way, moved = pushed(first, warp(shape))
    back = way.pull(field(second, way.points, 5))
    assert np.vdot(back, first.vectors) == pytest.approx(product(moved, second, 5), rel=1e-12)


@each_kind
def test_the_template_step_solves_the_forward_models_least_squares(kind):
    shape, random = SHAPES[kind], np.random.default_rng(2)
    start, seen, rows, goals = sc.compress(shape, width=5, tolerance=0.4), [], 0, 0
    for seed in range(3):
        moved = DEFORMATION.apply(shape.points, parameters := warp(shape, seed))
        seen.append(
            alternation.Observed(
                shape.with_points(moved + random.normal(0, 1, 3)),
                Diffeomorphism(DEFORMATION, parameters),
            )
        )
        way = pushed(start, parameters)[0]
        kernel = Deformation(5).matrix(way.points, way.points)
        rows += np.einsum("ab,arp,brq->apbq", kernel, way.matrices, way.matrices)
        goals += way.pull(field(seen[-1].shape, way.points, 5))
    best = np.linalg.solve(rows.reshape(goals.size, -1), goals.ravel()).reshape(-1, 3)
    found, cost = alternation.least_squares(start, seen, 5, Workers(1))
    np.testing.assert_allclose(found.vectors, best, atol=2e-3 * np.abs(best).max())
    assert cost == pytest.approx(-np.vdot(best, goals), rel=1e-4)


@each_kind
def test_diracs_are_drawn_at_their_places_along_their_vectors_and_survive_a_file(kind, tmp_path):
    few = sc.compress(SHAPES[kind], width=5)
    points, vectors = diracs(drawn({"a": few})["a"])
    np.testing.assert_allclose(points, few.points, atol=1e-9)
    np.testing.assert_allclose(np.cross(vectors, few.vectors), 0, atol=1e-6)
    assert ((vectors * few.vectors).sum(axis=1) > 0).all()
    for name in ("a.vtk", "a.vtp"):
        sc.write(few, tmp_path / name, frame="lps")
        again = sc.read(tmp_path / name)
        assert again.kind == kind
        np.testing.assert_array_equal([again.points, again.vectors], [few.points, few.vectors])


def test_bad_input_is_explained():
    line, one = SHAPES["tangent"], sc.Current([(0, 0, 0)], [(0, 0, 1)], "normal")
    cases = {
        "one vector for each": lambda: sc.Current([(0, 0, 0)], np.eye(3), "normal"),
        'Give "tangent"': lambda: sc.Current([(0, 0, 0)], [(0, 0, 1)], "surface"),
        "not a Landmarks": lambda: sc.compress(sc.Landmarks(line.points), width=5),
        "give 0.05": lambda: sc.compress(line, width=5, tolerance=5),
        "both of surfaces": lambda: sc.squared_distance(one, line, metric="current", width=5),
        'metric="current"': lambda: sc.squared_distance(one, one, width=5),
        "holds Diracs, but": lambda: sc.fit_atlas(sc.Study({"a": {"x": line}}), template=one),
        "holds Diracs": lambda: sc.fit_currents(sc.Study({"a": {"x": one}, "b": {"x": one}})),
    }
    for message, call in cases.items():
        with pytest.raises(sc.InputError, match=message):
            call()


def test_real_sulcal_lines_compress_to_under_five_percent(shared):
    lines = sc.read(shared / "data/sulcal-curves/pialL1_sulcal_lines.vtk")
    few = sc.compress(lines, width=12)
    assert relative_error(few, lines, 12) < 0.05
    assert len(few.points) < len(lines.cells) / 4
