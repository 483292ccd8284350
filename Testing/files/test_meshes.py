import nibabel as nib
import numpy as np
import pytest
from files.samples import (
    FLIP,
    assert_same,
    ball,
    fibres,
    is_closed_and_oriented,
    refusal,
    save_untagged,
    save_with,
    volume,
)
from nibabel.affines import from_matvec
from nibabel.streamlines import Tractogram
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkBitArray, vtkStringArray
from vtkmodules.vtkFiltersCore import vtkStripper
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOGeometry import vtkSTLWriter
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOPLY import vtkPLYWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from shapecomplex.io.reading import read
from shapecomplex.shapes.polydata import to_polydata, to_surface
from shapecomplex.shapes.types import Landmarks

LEGACY = "# vtk DataFile Version 3.0\nSPACE=RAS\nASCII\nDATASET POLYDATA\n"
FOUR_POINTS = "POINTS 4 float\n0 0 0 1 0 0 1 1 0 0 1 0\n"


def text_file(path, text):
    path.write_bytes(text.encode())
    return path


def with_every_kind_of_array(shape):
    polydata = to_polydata(shape)
    data = polydata.GetPointData()
    setters = {data.SetScalars: 1, data.SetVectors: 3, data.SetTCoords: 2, data.SetTensors: 9}
    for setter, components in [*setters.items(), (data.AddArray, 5)]:
        array = numpy_to_vtk(np.ones((len(shape.points), components), np.float32), deep=True)
        array.SetName(f"an array of {components}")
        array.SetComponentName(components - 1, "last")
        array.GetRange(-1)  # leaves METADATA in the file
        setter(array)
    colours = numpy_to_vtk(np.full((polydata.GetNumberOfCells(), 3), 10, np.uint8), deep=True)
    polydata.GetCellData().SetScalars(colours)
    for array, values in (vtkStringArray(), ["two words", "", "x" * 99]), (vtkBitArray(), [1] * 9):
        array.SetName(array.GetClassName())
        for value in values:
            array.InsertNextValue(value)
        polydata.GetFieldData().AddArray(array)
    return polydata


@pytest.mark.parametrize("shape", [ball(), fibres(), Landmarks(ball().points)], ids=repr)
@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("encoding", ["ASCII", "Binary"])
def test_legacy_files_from_vtk_are_read_whatever_else_they_hold(tmp_path, shape, version, encoding):
    writer = vtkPolyDataWriter()
    writer.SetFileVersion(version)
    getattr(writer, f"SetFileTypeTo{encoding}")()
    path = save_with(writer, with_every_kind_of_array(shape), tmp_path / "a.vtk")
    assert_same(read(path, untagged_frame="ras"), shape, 1e-4)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("unusual", [False, True])
def test_xml_files_from_vtk_are_read_in_every_encoding(tmp_path, mode, compressor, unusual):
    writer = vtkXMLPolyDataWriter()
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    if unusual:
        writer.SetByteOrderToBigEndian()
        writer.SetHeaderTypeToUInt64()
        writer.SetBlockSize(256)
    for shape in ball(), fibres():
        path = save_with(writer, with_every_kind_of_array(shape), tmp_path / "a.vtp")
        assert_same(read(path, untagged_frame="ras"), shape, 1e-12)


def test_the_pieces_of_an_xml_file_are_put_together(tmp_path):
    sphere, writer = vtkSphereSource(), vtkXMLPolyDataWriter()
    writer.SetInputConnection(sphere.GetOutputPort())
    writer.SetNumberOfPieces(2)
    writer.SetFileName(str(tmp_path / "a.vtp"))
    writer.Write()
    whole = vtkSphereSource()
    whole.Update()
    assert volume(read(tmp_path / "a.vtp")) == pytest.approx(volume(to_surface(whole.GetOutput())))


@pytest.mark.parametrize("encoding", ["ASCII", "LittleEndian", "BigEndian"])
def test_ply_files_from_vtk_keep_their_order(tmp_path, encoding):
    writer = vtkPLYWriter()
    getattr(
        writer, "SetFileTypeToASCII" if encoding == "ASCII" else f"SetDataByteOrderTo{encoding}"
    )()
    writer.SetColorModeToUniformCellColor()
    path = save_with(writer, to_polydata(ball()), tmp_path / "a.ply")
    assert_same(read(path, untagged_frame="ras"), ball(), 1e-4)


@pytest.mark.parametrize("encoding", ["ASCII", "Binary"])
def test_the_corners_of_an_stl_file_are_merged(tmp_path, encoding):
    writer = vtkSTLWriter()
    getattr(writer, f"SetFileTypeTo{encoding}")()
    path = save_with(writer, to_polydata(ball()), tmp_path / "a.stl")
    if encoding == "Binary":
        path.write_bytes(b"solid" + path.read_bytes()[5:])
    found = read(path, untagged_frame="ras")
    assert len(found.points) == 60
    np.testing.assert_allclose(found.points[found.cells], ball().points[ball().cells], atol=1e-4)


def test_normals_and_textures_in_an_obj_file_duplicate_no_point(tmp_path):
    text = (
        "# SPACE=RAS\r\nv 0 0 0\r\nv 1 0 0 1.0\r\nv 1 1 0\r\nv 0 1 \\\r\n0\r\nv 9 9 9\r\nvt 0 0\r\n"
        "vt 1 1\r\nvn 0 0 1\r\ng a\r\nf 3/1/1 2/2/1 1//1 # first\r\ng b\r\nf -5/2 -3/2 -2/1\r\n"
    )
    with pytest.warns(UserWarning, match="points that no face uses"):
        found = read(text_file(tmp_path / "a.obj", text))
    assert found.points.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [9, 9, 9]]
    assert found.triangles.tolist() == [[2, 1, 0], [0, 2, 3]]


def test_a_unit_in_an_obj_comment_is_honoured(tmp_path):
    text = "# 1 unit = 1000.0 mm\nv 0 0 0\nv 0 0 0.002\nl 1 2\n"
    assert read(text_file(tmp_path / "a.obj", text)).points[1].tolist() == [0, 0, 2]


def test_a_concave_polygon_is_divided_inside_its_outline(tmp_path):
    header = "ply\nformat ascii 1.0\nelement vertex 5\n{}element face 2\n{}end_header\n".format(
        "".join(f"property float {axis}\n" for axis in "xyz"),
        "property list uchar int vertex_index\n",
    )
    body = "0 0 0\n2 1 0\n4 0 0\n2 3 0\n0 3 0\n4 0 1 2 3\n3 0 3 4\n"
    found = read(text_file(tmp_path / "a.ply", header + body))
    a, b, c = found.points[found.triangles.T]
    assert np.abs(np.cross(b - a, c - a)[:, 2]).sum() / 2 == pytest.approx(4 + 3)


def test_strips_become_triangles_that_face_the_same_way(tmp_path):
    sphere, stripper = vtkSphereSource(), vtkStripper()
    stripper.SetInputConnection(sphere.GetOutputPort())
    stripper.Update()
    found = read(save_with(vtkPolyDataWriter(), stripper.GetOutput(), tmp_path / "a.vtk"))
    assert is_closed_and_oriented(found)
    assert volume(found) == pytest.approx(volume(to_surface(sphere.GetOutput())), rel=1e-4)


def test_points_without_cells_are_landmarks(tmp_path):
    with pytest.warns(UserWarning, match="cut short"):  # its last number may have lost digits
        read(text_file(tmp_path / "a.vtk", LEGACY + FOUR_POINTS.strip()))
    found = read(text_file(tmp_path / "a.vtk", LEGACY + FOUR_POINTS))
    assert isinstance(found, Landmarks) and len(found.points) == 4


def test_segments_that_follow_each_other_are_one_curve(tmp_path):
    found = read(
        text_file(tmp_path / "a.vtk", f"{LEGACY}{FOUR_POINTS}LINES 3 9\n2 0 1 2 1 2 2 2 3")
    )
    assert [len(line) for line in found.streamlines] == [4]


def test_streamlines_of_one_point_are_dropped_and_counted(tmp_path):
    path = text_file(tmp_path / "a.vtk", f"{LEGACY}{FOUR_POINTS}LINES 3 7\n1 0\n2 1 2\n1 3\n")
    with pytest.warns(UserWarning, match="single point were dropped: 2"):
        assert read(path).points.tolist() == [[1, 0, 0], [1, 1, 0]]


@pytest.mark.parametrize("name", ["a.trk", "a.tck"])
def test_tractograms_from_nibabel_are_in_ras_whatever_their_grid(tmp_path, name):
    grid = {
        "voxel_to_rasmm": from_matvec(np.diag([-2.0, -2, 3]), [90, 80, -70]),
        "voxel_sizes": (2, 2, 3),
        "dimensions": (90, 90, 50),
        "voxel_order": "LPS",
    }
    tractogram = Tractogram(fibres().streamlines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, tmp_path / name, header=grid if name == "a.trk" else None)
    assert_same(read(tmp_path / name, untagged_frame="lps"), fibres(), 1e-4)


def test_an_untagged_surface_is_lps_and_an_untagged_bundle_ras(tmp_path):
    surface, bundle = tmp_path / "surface.vtk", tmp_path / "bundle.vtk"
    assert_same(read(save_untagged(ball(), surface, "lps")), ball(), 1e-4)
    assert_same(read(save_untagged(fibres(), bundle, "ras")), fibres(), 1e-4)
    np.testing.assert_allclose(
        read(bundle, untagged_frame="LPS").points, read(bundle).points * FLIP
    )
    assert '"ras" or "lps"' in refusal(surface, untagged_frame="rsa")
