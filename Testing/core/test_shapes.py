import subprocess
import sys

import numpy as np
import pytest
from support import reference
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.shapes import geometry, topology
from shapecomplex.shapes.crossings import crossing_triangles, crossings
from shapecomplex.shapes.fields import Lattice, even_mesh, signed_distance
from shapecomplex.shapes.remeshing import remeshed, smoothed


def joined(a, b):
    return sc.Surface([*a.points, *b.points], [*a.triangles, *(b.triangles + len(a.points))])


def test_importing_the_package_and_its_help_is_light():
    code = (
        "import sys, shapecomplex, shapecomplex.cli.main;"
        "print([m for m in ('numba', 'scipy', 'vtkmodules') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sc.Surface([(0, 0, np.nan)] * 3, [(0, 1, 2)]), "NaN"),
        (lambda: sc.Surface(np.eye(3), [(0, 1, 3)]), "does not exist"),
        (lambda: sc.Surface(np.eye(3), []), "needs triangles"),
        (lambda: sc.Bundle([[(0, 0, 0)]]), "two or more rows"),
        (lambda: sc.Bundle([np.eye(3)], [-1]), "positive weight"),
        (lambda: sc.Landmarks(np.zeros((4, 2))), r"\(4, 2\)"),
        (lambda: sc.Study({"a": {"x": "file.vtk"}}), "Subject a.*str"),
        (lambda: sc.Study({"a": {"x": ellipsoid()}}, {"age": {"b": 3}}), "no subject 'b'"),
    ],
)
def test_a_malformed_shape_or_study_is_refused(make, words):
    with pytest.raises(sc.InputError, match=words):
        make()


def test_a_sphere_has_its_area_volume_and_radius():
    sphere = ellipsoid(10, (5, -40, 3), 4000)
    assert geometry.cell_masses(sphere).sum() == pytest.approx(400 * np.pi, rel=2e-3)
    assert topology.volume(sphere) == pytest.approx(4000 * np.pi / 3, rel=3e-3)
    assert geometry.radius(sphere) == pytest.approx(10, rel=1e-3)


def test_triangles_flipped_at_random_are_turned_outward():
    clean = ellipsoid()
    mixed = topology.flipped(clean, np.random.default_rng(0).random(len(clean.triangles)) < 0.6)
    np.testing.assert_allclose(
        geometry.cell_vectors(topology.outward(mixed)), geometry.cell_vectors(clean), atol=1e-12
    )


def test_a_hollow_is_taken_from_the_volume_and_an_island_is_added():
    outer, inner, island = ellipsoid(10), ellipsoid(4), ellipsoid(3, (30, 0, 0))
    whole = topology.outward(joined(joined(outer, inner), island))
    expected = topology.volume(outer) - topology.volume(inner) + topology.volume(island)
    assert topology.volume(whole) == pytest.approx(expected)


def test_crossings_are_those_that_vtk_finds():
    a, b = ellipsoid(count=400), ellipsoid((20, 3, 4), (2, 5, 1), 30)
    both = joined(a, b)
    found = {tuple(sorted(pair)) for pair in crossing_triangles(both.points, both.triangles)}
    assert found
    assert found == reference.vtk_crossings([a, b])
    assert list(crossings({"a": a, "b": b})) == [("a", "b")]
    assert not crossings({"a": a})


def test_triangles_that_share_a_point_can_cross():
    points = np.array([(0, 0, 0), (4, 0, 0), (0, 4, 0), (1, 1, -1), (1, 1, 1)], float)
    assert len(crossing_triangles(points, np.array([(0, 1, 2), (0, 3, 4)]))) == 1


def test_a_distance_map_gives_back_its_surface_evenly_meshed():
    surface = ellipsoid(count=1500)
    grid = Lattice.around(surface.points.min(0), surface.points.max(0), 0.4, 4)
    mesh = even_mesh(signed_distance(surface, grid), grid, 1.2)
    areas = geometry.cell_masses(mesh)
    assert topology.is_closed(mesh)
    assert reference.vtk_mean_distance(mesh, surface) < 0.12
    assert areas.max() < 8 * areas.min()


def test_remeshing_evens_out_a_stretched_surface_and_keeps_it_a_sphere():
    stretched = ellipsoid((30, 5, 5), count=500)
    mesh = remeshed(stretched, 1.5)
    edges = np.linalg.norm(np.diff(mesh.points[mesh.triangles], axis=1), axis=2)
    assert np.mean((edges > 0.75) & (edges < 2.4)) > 0.98
    assert topology.is_closed(mesh)
    assert len(mesh.triangles) == 2 * len(mesh.points) - 4
    assert reference.vtk_mean_distance(mesh, stretched) < 0.1


def test_smoothing_takes_out_a_zigzag_and_keeps_the_size():
    angle = np.linspace(0, np.pi, 301)
    radii = 50 + 0.5 * (np.arange(301) % 2 - 0.5)
    arc = sc.Bundle([np.column_stack([radii * np.cos(angle), radii * np.sin(angle), 0 * angle])])
    assert geometry.cell_masses(arc).sum() > 1.3 * 50 * np.pi
    assert geometry.cell_masses(smoothed(arc, 20)).sum() == pytest.approx(50 * np.pi, rel=5e-3)
