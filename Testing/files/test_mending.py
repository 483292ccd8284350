"""Meshes as they come."""

import numpy as np
import pytest
from files.samples import assert_same, is_closed_and_oriented, save_nifti, two_blocks, volume
from vtkmodules.vtkFiltersSources import vtkSphereSource

from shapecomplex.io.reading import read
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write
from shapecomplex.methods.atlas.prepare import prepared
from shapecomplex.shapes.polydata import to_surface
from shapecomplex.shapes.types import Surface


def bean():
    """It is not convex, so that no triangle can tell its outside alone."""
    sphere = vtkSphereSource(theta_resolution=24, phi_resolution=20, radius=10)
    sphere.Update()
    surface = to_surface(sphere.GetOutput())
    x, y, z = surface.points.T
    return surface.with_points(np.column_stack([x + z**2 / 4, y, 2 * z]))


CLEAN = bean()
POINTS, TRIANGLES = CLEAN.points, CLEAN.triangles
COUNT = len(POINTS)
EVERY_FIFTH = (np.arange(len(TRIANGLES)) % 5 == 0)[:, None]
CORNERS = POINTS[TRIANGLES].reshape(-1, 3)
SOUP = np.arange(len(CORNERS)).reshape(-1, 3)
ROUNDING = np.random.default_rng(0).uniform(-1e-5, 1e-5, CORNERS.shape)
DAMAGE = {
    "soup": (CORNERS, SOUP, f"were joined: {len(CORNERS) - COUNT} "),
    "rounded soup": (CORNERS + ROUNDING, SOUP, f"were joined: {len(CORNERS) - COUNT} "),
    "flipped": (POINTS, np.where(EVERY_FIFTH, TRIANGLES[:, ::-1], TRIANGLES), "a fit: 173 "),
    "inside out": (POINTS, TRIANGLES[:, ::-1], "inside out"),
    "empty": (POINTS, [*TRIANGLES, [3, 3, 90], [7, 7, 7]], "triangles were dropped: 2 "),
    "flat": ([*POINTS, POINTS[[0, 9]].mean(0)], [*TRIANGLES, [0, COUNT, 9]], "were dropped: 1 "),
    "repeated": (POINTS, [*TRIANGLES, *TRIANGLES[:9], TRIANGLES[99, ::-1]], "were dropped: 10 "),
    "two-sided": (POINTS, [*TRIANGLES, *TRIANGLES[:, ::-1]], "were dropped: 864 "),
    "holes": (POINTS, np.delete(TRIANGLES, [100, 500], axis=0), "holes were closed: 2 "),
    "stray point": ([*POINTS, [900, 0, 0]], TRIANGLES, "landmark metric: 1 "),
}


def read_with_notes(path):
    (path.parent / "study.csv").write_text(f"subject,a\ns,{path.name}\n")
    study = read_study(path.parent / "study.csv")
    return study["s"]["a"], " ".join(study.provenance.notes)


def saved(tmp_path, points, triangles):
    write(Surface(points, triangles), tmp_path / "a.vtk")
    return read_with_notes(tmp_path / "a.vtk")


def for_fit(surface, metric):
    return prepared({"a": surface}, {"a": metric})["a"]


def test_a_clean_mesh_is_left_as_it_is_without_a_note(tmp_path):
    found, notes = saved(tmp_path, POINTS, TRIANGLES)
    assert_same(found, CLEAN)
    assert_same(for_fit(found, "varifold"), CLEAN)
    assert notes == ""


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_mesh_is_fitted_as_the_clean_one_and_says_so(tmp_path, damage):
    points, triangles, note = DAMAGE[damage]
    found, notes = saved(tmp_path, points, triangles)
    assert note in notes
    for surface in found, Surface(points, triangles):
        np.testing.assert_array_equal(for_fit(surface, "landmark").points, points)
        ready = for_fit(surface, "varifold")
        assert repr(ready) == repr(CLEAN) and is_closed_and_oriented(ready)
        assert volume(ready) == pytest.approx(volume(CLEAN), rel=1e-5)


def test_the_hole_of_a_lost_point_is_closed_and_a_wide_opening_is_left(tmp_path):
    found, notes = saved(tmp_path, POINTS, TRIANGLES[(TRIANGLES != 200).all(axis=1)])
    assert "holes were closed: 1 " in notes and is_closed_and_oriented(found)
    assert volume(found) == pytest.approx(volume(CLEAN), rel=2e-3)
    cup = TRIANGLES[(POINTS[TRIANGLES, 2] < 12).all(axis=1)]
    found, notes = saved(tmp_path, POINTS, cup)
    assert_same(found, Surface(POINTS, cup))
    assert "enclose no volume: 1 " in notes


def test_closed_parts_that_touch_stay_apart(tmp_path):
    points = np.vstack([POINTS, 2 * POINTS[0] - POINTS])
    triangles = np.vstack([TRIANGLES, COUNT + TRIANGLES[:, ::-1]])
    found, notes = saved(tmp_path, points, np.delete(triangles, 100, axis=0))
    assert len(np.unique(found.triangles)) == 2 * COUNT
    assert "joined" not in notes and "Islands" not in notes


def test_an_island_is_kept_and_named(tmp_path):
    points = np.vstack([POINTS, POINTS / 50 + (60, 0, 0)])
    found, notes = saved(tmp_path, points, [*TRIANGLES, *TRIANGLES + COUNT])
    assert len(for_fit(found, "varifold").points) == 2 * COUNT
    assert "Islands or cavities were kept" in notes
    voxels = np.pad(two_blocks() == 1, (0, 20)).astype("u1")
    voxels[30, 20, 20] = 1
    assert "Islands" in read_with_notes(save_nifti(tmp_path / "a.nii", voxels))[1]


def test_a_one_sided_or_branching_surface_is_named(tmp_path):
    band = [[i, (i + 1) % 5, (i + 2) % 5] for i in range(5)]
    assert "no consistent outside" in saved(tmp_path, POINTS[:50:10], band)[1]
    fin = [*TRIANGLES, [*TRIANGLES[100, :2], COUNT]]
    assert "inner walls: 1 " in saved(tmp_path, [*POINTS, [0, 0, 0]], fin)[1]


def test_no_cut_of_an_obj_file_without_counts_goes_without_a_word(tmp_path):
    write(CLEAN, path := tmp_path / "a.obj")
    lines = [line for line in path.read_text().splitlines(True) if not line.startswith("#")]
    for kept, words in {
        COUNT - 9: "they were cut short",
        COUNT + 500: "may have been cut short",
        len(lines) - 20: "enclose no volume",
        len(lines) - 1: "holes were closed",
    }.items():
        path.write_text("".join(lines[:kept]))
        assert words in read_with_notes(path)[1]


def test_a_vtk_file_that_ends_after_its_points_is_doubted(tmp_path):
    write(CLEAN, path := tmp_path / "a.vtk")
    path.write_bytes(path.read_bytes().partition(b"POLYGONS")[0])
    with pytest.warns(UserWarning, match="they were cut short"):
        read(path)
