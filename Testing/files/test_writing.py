from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from files.samples import FLIP, assert_same, ball, fibres
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOLegacy import vtkPolyDataReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

from shapecomplex.errors import InputError
from shapecomplex.io.reading import read
from shapecomplex.io.writing import write
from shapecomplex.shapes.polydata import to_surface
from shapecomplex.shapes.types import Landmarks

# The reader that Slicer uses for each format, and where it looks for the frame.
SLICER = {
    ".vtk": (vtkPolyDataReader, lambda r: r.GetHeader()),
    ".vtp": (
        vtkXMLPolyDataReader,
        lambda r: "SPACE=" + r.GetOutput().GetFieldData().GetAbstractArray("SPACE").GetValue(0),
    ),
    ".stl": (vtkSTLReader, lambda r: r.GetHeader()),
    ".ply": (vtkPLYReader, lambda r: r.GetComments().GetValue(0)),
    ".obj": (vtkOBJReader, lambda r: r.GetComment()),
}


def opened(path):
    reader = SLICER[path.suffix][0]()
    reader.SetFileName(str(path))
    reader.Update()
    return reader


@pytest.mark.parametrize("extension", SLICER)
@pytest.mark.parametrize(("frame", "signs"), [("ras", 1), ("lps", FLIP)])
def test_vtk_finds_the_surface_and_the_frame_where_slicer_looks(tmp_path, extension, frame, signs):
    path, corners = tmp_path / f"a{extension}", ball().points[ball().triangles]
    write(ball(), path, frame=frame)
    reader = opened(path)
    assert f"SPACE={frame.upper()}" in SLICER[extension][1](reader)
    stored, again = to_surface(reader.GetOutput()), read(path)
    np.testing.assert_allclose(stored.points[stored.triangles], corners * signs, atol=1e-5)
    np.testing.assert_allclose(again.points[again.triangles], corners, atol=1e-5)


@pytest.mark.parametrize("shape", [ball(), fibres(weights=[0.1, 2, 3]), Landmarks([[0, 0, 0]])])
@pytest.mark.parametrize("name", ["a.vtk", "a.VTP"])
@pytest.mark.parametrize("frame", ["ras", "lps"])
def test_vtk_formats_keep_every_digit_and_weight(tmp_path, shape, name, frame):
    write(shape, tmp_path / name, frame=frame)
    assert_same(found := read(tmp_path / name), shape)
    np.testing.assert_array_equal(found.cell_weights, shape.cell_weights)


def test_legacy_files_are_version_4_2(tmp_path):
    write(ball(), tmp_path / "a.vtk")
    assert (tmp_path / "a.vtk").read_bytes().startswith(b"# vtk DataFile Version 4.2\n")


@pytest.mark.parametrize("name", ["a.vtk", "a.vtp"])
def test_vectors_at_the_points_turn_with_the_frame(tmp_path, name):
    vectors, values = ball().points / 7, np.arange(60) / 3
    write(ball(), tmp_path / name, frame="lps", point_data={"move, mm": vectors, "écart": values})
    data = opened(tmp_path / name).GetOutput().GetPointData()
    np.testing.assert_array_equal(vtk_to_numpy(data.GetArray("move, mm")), vectors * FLIP)
    np.testing.assert_array_equal(vtk_to_numpy(data.GetArray("écart")), values)
    assert_same(read(tmp_path / name), ball())


@pytest.mark.parametrize("name", ["a.trk", "a.tck"])
def test_tractograms_are_ras_for_nibabel_in_either_frame(tmp_path, name):
    write(fibres((-40, 5, -9)), tmp_path / name, frame="lps")
    points = nib.streamlines.load(tmp_path / name).streamlines.get_data()
    np.testing.assert_allclose(points, fibres((-40, 5, -9)).points, atol=1e-5)


def test_trk_keeps_weights_and_tck_says_that_it_cannot(tmp_path):
    write(fibres(weights=[0.5, 2, 3]), tmp_path / "a.trk")
    assert read(tmp_path / "a.trk").weights.tolist() == [0.5, 2, 3]
    with pytest.warns(UserWarning, match="weights"):
        write(fibres(weights=[0.5, 2, 3]), tmp_path / "a.tck")


@pytest.mark.parametrize("extension", [*SLICER, ".trk", ".tck"])
def test_any_unicode_path_works(tmp_path, extension):
    shape = fibres() if extension in (".trk", ".tck") else ball()
    path = tmp_path / "données 脳 🧠" / f"Müller #1{extension}"
    write(shape, path)
    assert len(read(str(path)).points) == len(shape.points)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("shape", "name", "settings", "cause"),
    [
        (fibres(), "a.stl", {}, ".vtk, .vtp, .trk, .tck"),
        (ball(), "a.xyz", {}, ".vtk, .vtp, .stl, .ply, .obj"),
        (ball().points, "a.vtk", {}, "not a Surface"),
        (ball(), "a.vtk", {"frame": "las"}, '"ras" or "lps"'),
        (ball(), "a.vtk", {"point_data": {"p": [1, 2]}}, "each of the 60 points"),
        (ball(), "a.ply", {"point_data": {"p": np.ones(60)}}, ".vtk or .vtp"),
    ],
)
def test_what_does_not_fit_the_format_is_refused(tmp_path, shape, name, settings, cause):
    with pytest.raises(InputError, match=cause):
        write(shape, tmp_path / name, **settings)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write(ball(), path := tmp_path / "a.vtk")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write(fibres(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(read(path), ball())


def test_a_write_waits_for_a_file_that_is_briefly_held(tmp_path, monkeypatch):
    rename, held = Path.replace, [PermissionError(13, "In use")] * 2

    def once_free(draft, target):
        if held:
            raise held.pop()
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", once_free)
    monkeypatch.setattr("time.sleep", lambda _: None)
    write(ball(), path := tmp_path / "a.vtk")
    assert list(tmp_path.iterdir()) == [path]
    assert_same(read(path), ball())
