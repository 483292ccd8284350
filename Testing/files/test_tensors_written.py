"""Voxels of white matter and maps, as other programs read them."""

import nibabel as nib
import numpy as np
import pytest
from files.samples import FLIP, refusal
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkPolyDataReader

from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.reading import read
from shapecomplex.io.writing import write
from shapecomplex.shapes.types import HybridPoints, Landmarks, hybrid_points


def voxels(names=("md", "ad", "rd")):
    random = np.random.default_rng(0)
    more = {name: random.uniform(0, 1e-3, 7) for name in names}
    return HybridPoints(*random.normal(size=(2, 7, 3)), random.random(7), diffusivities=more)


@pytest.mark.parametrize("extension", [".vtk", ".vtp"])
@pytest.mark.parametrize("frame", ["ras", "lps"])
@pytest.mark.parametrize("names", [(), ("md", "ad", "rd")])
def test_voxels_come_back_as_written(tmp_path, extension, frame, names):
    given, path = voxels(names), tmp_path / f"voxels{extension}"
    write(given, path, frame=frame, point_data={"p": np.ones(7)})
    found = read(path)
    np.testing.assert_array_equal(found.points, given.points)
    np.testing.assert_allclose(found.axes, given.axes, atol=1e-15)
    np.testing.assert_array_equal(found.values, given.values)
    np.testing.assert_equal(found.diffusivities, given.diffusivities)


def test_axes_are_stored_in_the_frame_of_the_points(tmp_path):
    write(voxels(), tmp_path / "a.vtk", frame="lps")
    reader = vtkPolyDataReader()
    reader.SetFileName(str(tmp_path / "a.vtk"))
    reader.Update()
    stored = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("axis"))
    np.testing.assert_array_equal(stored, voxels().axes * FLIP)


def test_points_that_lack_a_value_are_dropped_and_counted(tmp_path):
    given = voxels()
    write(hybrid_points(given.points, given.axes, [np.nan] * 2 + [0.5] * 5), tmp_path / "a.vtk")
    with pytest.warns(UserWarning, match="were dropped: 2 in"):
        np.testing.assert_array_equal(read(tmp_path / "a.vtk").points, given.points[2:])
    write(hybrid_points(given.points, given.axes, [np.nan] * 7), tmp_path / "a.vtk")
    assert "no point with both" in refusal(tmp_path / "a.vtk")


def test_points_with_fa_alone_stay_landmarks(tmp_path):
    write(Landmarks(voxels().points), tmp_path / "a.vtk", point_data={"FA": np.ones(7)})
    assert isinstance(read(tmp_path / "a.vtk"), Landmarks)


@pytest.mark.parametrize(("size", "shear"), [((3, 4, 5), 0), ((3, 4, 5, 3), 0), ((3, 4, 5), 0.5)])
def test_a_map_opens_in_nibabel(tmp_path, size, shear):
    volume = np.random.default_rng(0).normal(size=size)
    volume[0, 1] = np.nan
    steps = Rotation.from_rotvec([0.2, 0.1, 0.4]).as_matrix() @ [
        [-2, shear, 0],
        [0, 2, 0],
        [0, 0, 3],
    ]
    affine = nib.affines.from_matvec(steps, [5, -7, 9])
    data = nifti_bytes(volume, affine, "é" * 60)
    assert data[4:8] == bytes(4)  # gzip's time stamp
    (tmp_path / "a.nii.gz").write_bytes(data)
    image = nib.load(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(np.asarray(image.dataobj), volume.astype(np.float32), strict=True)
    np.testing.assert_allclose(image.affine, affine, atol=1e-6)
    assert image.header.get_xyzt_units()[0] == "mm"
    assert image.header["descrip"].item().decode() == "é" * 39
    assert bool(image.header["qform_code"]) == (not shear)
    if not shear:
        np.testing.assert_allclose(image.get_qform(), affine, atol=1e-5)
