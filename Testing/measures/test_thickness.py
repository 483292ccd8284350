"""Thickness against closed forms, and carried to a template."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.io.label_maps import mask_surface
from shapecomplex.plugins.sampling import thickness_of
from shapecomplex.shapes import topology
from shapecomplex.shapes.diracs import current_of
from shapecomplex.shapes.polydata import contoured, to_surface
from shapecomplex.shapes.remeshing import remeshed, subdivided
from shapecomplex.shapes.thickness import thickness

WALL = 7.0  # mm, and voxels
TURN = Rotation.from_euler("xyz", [17, 31, 9], degrees=True).as_matrix()
# From the distance to the z axis and z: what is negative inside, and the distance from any edge.
SOLIDS = {
    "slab": lambda r, z: (np.maximum(abs(z) - WALL / 2, r - 17), 17 - r),
    "solid tube": lambda r, z: (np.maximum(r - WALL / 2, abs(z) - 17), 17 - abs(z)),
    "hollow tube": lambda r, z: (np.maximum(abs(r - 10) - WALL / 2, abs(z) - 13), 13 - abs(z)),
    "shell": lambda r, z: (abs(np.hypot(r, z) - 13) - WALL / 2, r + np.inf),
}


def at(solid, points):
    x, y, z = np.moveaxis(points @ TURN, -1, 0)
    return SOLIDS[solid](np.hypot(x, y), z)


def meshed(solid, how):
    corner = np.full(3, -20.87)
    field = at(solid, np.moveaxis(np.indices((43, 43, 43)), 0, -1) + corner)[0]
    if how == "label map":
        surface = mask_surface(field < 0, np.eye(4))
    else:
        surface = topology.outward(to_surface(contoured(-field, 0.0)))
    surface = surface.with_points(surface.points + corner)
    return remeshed(surface, 1.6) if how == "remeshed" else surface


def shell(inner, outer, count=600):
    outside, inside = ellipsoid([outer] * 3, count=count), ellipsoid([inner] * 3, count=count)
    triangles = np.vstack([outside.triangles, inside.triangles[:, ::-1] + count])
    return sc.Surface(np.vstack([outside.points, inside.points]), triangles)


def box(*sides):
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * sides
    return sc.Surface(corners, ConvexHull(corners).simplices)  # facing any way


def fitted_as(template, subjects, fits):
    study = sc.Study({f"s{i}": shapes for i, shapes in enumerate(subjects)})
    return SimpleNamespace(study=study, template=template, fitted=fits.__getitem__)


@pytest.mark.parametrize("solid", SOLIDS)
@pytest.mark.parametrize(
    "how", ["smooth", "label map", pytest.param("remeshed", marks=pytest.mark.full_size)]
)
def test_thickness_is_within_five_percent_away_from_edges(solid, how):
    surface = meshed(solid, how)
    points = surface.points[at(solid, surface.points)[1] > 0.75 * WALL]
    errors = thickness(surface, points) / WALL - 1
    assert abs(errors.mean()) < 0.025
    assert np.quantile(abs(errors), 0.99) < 0.05


def test_remeshing_changes_little():
    surface = shell(16, 20, 400)
    for other in (surface, remeshed(surface, 4.0), subdivided(surface, 1.0)):
        assert thickness(other, surface.points) == pytest.approx(4, rel=0.05)


def test_twelve_triangles_make_a_slab_whose_thickness_falls_towards_its_edge():
    inward = np.array([20, 10, 4, 2, 0.5])
    points = np.column_stack([20 - inward, np.zeros(5), np.full(5, 2)])
    found = thickness(box(40, 40, 4), points)
    assert found[:4] == pytest.approx(4, rel=0.05)
    assert found[4] < 3


def test_a_wall_that_thickens_is_followed():
    surface = shell(14, 20, 2000)
    points = surface.points + np.repeat([[0, 0, 0], [4, 0, 0]], 2000, axis=0)
    outer = points[:2000]
    # The ball on a radius that touches the hollow: |(20 − r) u − (4, 0, 0)| = 14 + r.
    cosines = outer[:, 0] / 20
    exact = 2 * (400 + 16 - 196 - 160 * cosines) / (68 - 8 * cosines)
    assert thickness(surface.with_points(points), outer) == pytest.approx(exact, rel=0.05)


def test_pose_and_size_carry_over():
    surface = ellipsoid((12, 8, 4), count=500)
    moved = surface.with_points(0.01 * surface.points @ TURN + 50)
    expected = 0.01 * thickness(surface, surface.points)
    assert thickness(moved, moved.points) == pytest.approx(expected, rel=0.01)


def test_holes_are_closed_and_a_sheet_has_no_thickness():
    ball = ellipsoid((10, 10, 10), count=600)
    holed = topology.kept(ball, ball.points[ball.triangles, 0].min(axis=1) < 9.2)
    assert not topology.is_closed(holed)
    assert np.median(thickness(holed, ball.points)) == pytest.approx(20, rel=0.05)
    sheet = sc.Surface([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(0, 1, 2)])
    assert np.isnan(thickness(sheet, sheet.points)).all()


def test_a_fit_that_strays_across_a_gap_finds_its_own_wall():
    thin, thick = box(40, 40, 2), box(40, 40, 6)
    points = np.vstack([thin.points, thick.points + (0, 0, 4.5)])
    both = sc.Surface(points, np.vstack([thin.triangles, thick.triangles + 8]))
    strayed = np.array([[0.0, 0, 1.5], [0, 0, 1.0]])  # each lies on the other's face
    found = thickness(both, strayed, np.array([[0.0, 0, 1], [0, 0, -1]]))
    assert found == pytest.approx([2, 6], rel=0.05)


def test_each_subject_is_measured_on_its_own_surface_and_not_on_its_fit():
    marks = sc.Landmarks([(0, 0, 0)])
    template = {"wall": shell(16, 20, 200), "marks": marks}
    subjects = [{"wall": shell(17, 20)}, {"marks": marks}, {"wall": shell(15, 21)}]
    found = thickness_of(fitted_as(template, subjects, [template] * 3), Workers(1))
    assert list(found) == ["wall"]
    assert found["wall"].shape == (3, 400)
    assert found["wall"][0] == pytest.approx(3, rel=0.05)
    assert np.isnan(found["wall"][1]).all()
    assert found["wall"][2] == pytest.approx(6, rel=0.05)


def test_a_template_of_diracs_has_a_thickness_too():
    template = {"wall": current_of(shell(16, 20, 50))}
    found = thickness_of(fitted_as(template, [{"wall": shell(17, 20)}], [template]), Workers(1))
    assert found["wall"] == pytest.approx(3, rel=0.05)


@pytest.mark.full_size
def test_hypertrophic_hearts_have_thicker_walls(shared):
    study = sc.read_study(shared / "data/acdc-hearts/thick-walls.csv")
    walls = thickness_of(sc.fit_atlas(study)._model, Workers(1))["myocardium"].mean(axis=1)
    is_ill = np.array([study.covariates["group"][subject] == "HCM" for subject in study])
    assert 6 < walls[~is_ill].mean() < 8
    assert 3 < walls[is_ill].mean() - walls[~is_ill].mean() < 4.5
