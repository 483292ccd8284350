"""Tensor volumes and their masks, from the scene to the voxels that the worker reads."""

import nibabel as nib
import numpy as np
import pytest
from files.tensor_samples import degrees, save
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from slicer_tests.tensor_nodes import load, put_under, write_tensors

import shapecomplex as sc
from shapecomplex.io.study.roster import Roster
from shapecomplex.io.study.sources import study_of_roster
from shapecomplex.shapes.geometry import affine, apply

pytestmark = pytest.mark.filterwarnings("ignore:Voxels")
TURN = Rotation.from_euler("xyz", [35, 20, -50], degrees=True).as_matrix()
MOVE = affine(TURN, np.array([30.0, -20, 10]))
AXIS = np.array([2, 3, 6]) / 7


@pytest.fixture
def logic(host):
    return host.mixture.HybridMixtureRegistrationLogic()


@pytest.fixture
def read(logic, tmp_path_factory):
    """The regions of one subject, as the worker gets them."""
    from shapecomplex.panels import inputs

    def regions(**nodes):
        logic.setSubjects({"s": nodes})
        folder = tmp_path_factory.mktemp("job")
        files, _ = inputs.exported(
            logic.state, logic.state.roster, folder, logic.method.takes_tensors
        )
        return study_of_roster(Roster.of(files), None, lambda *_: None, [])["s"]

    return regions


def uniform(slicer, folder, grid):
    tensor = 4e-4 * np.eye(3) + 1e-3 * np.outer(AXIS, AXIS)
    path = write_tensors(folder / "uniform.nrrd", np.tile(tensor, (12, 12, 12, 1, 1)), grid)
    return load(slicer, path, "uniform")


@pytest.mark.parametrize("file", ["nrrd/axis_tensor.nrrd", "ants/axis_DT.nii.gz", "reversed"])
def test_a_real_scan_has_the_same_axes_from_a_node(slicer, read, shared, tmp_path, file):
    data = shared / "data/dti-tilted"
    path = data / file
    if file == "reversed":  # along x, which makes it right-handed
        image = nib.load(data / "ants/axis_DT.nii.gz").as_reoriented([[0, -1], [1, 1], [2, 1]])
        values = image.get_fdata() * [1, -1, 1, -1, 1, 1]
        path = save(tmp_path / "a.nii", values, image.affine, int(image.header["intent_code"]))
    mask = data / "labels/axis_callosum.nii.gz"
    wanted = sc.read(data / "fsl/axis_tensor.nii.gz", mask=mask)
    nodes = {"tensor": load(slicer, path, "dti"), "callosum": load(slicer, mask, "mask", True)}
    for matrix in (np.eye(4), MOVE):
        put_under(slicer, matrix, *nodes.values())
        found = read(**nodes)["callosum"]
        gaps, nearest = KDTree(found.points).query(apply(matrix, wanted.points))
        assert (len(found.points), gaps.max() < 0.01) == (len(wanted.points), True)
        assert np.median(degrees(found.axes[nearest], wanted.axes @ matrix[:3, :3].T)) < 0.01
        np.testing.assert_allclose(found.values[nearest], wanted.values, atol=1e-4)


def test_oblique_thick_slices_keep_their_tensors_under_a_stretch(slicer, read, tmp_path):
    node = uniform(slicer, tmp_path, affine(TURN.T * [1, 1, 3], np.zeros(3)))
    mirror = TURN * [-1, 1, 1]
    put_under(slicer, affine(mirror * [1.2, 0.9, 1], np.ones(3)), node)
    found = read(tensor=node)["white matter"]
    assert degrees(found.axes, np.tile(mirror @ AXIS, (len(found.axes), 1))).max() < 0.01
    np.testing.assert_allclose(found.diffusivities["ad"], 1.4e-3, rtol=1e-4)


def test_a_segment_that_is_a_surface_is_filled_in_a_copy(slicer, read, tmp_path):
    from vtkmodules.vtkFiltersSources import vtkCubeSource

    cube, node = vtkCubeSource(), uniform(slicer, tmp_path, np.diag([2.0, 2, 2, 1]))
    cube.SetBounds(3, 11, 5, 15, 7, 19)
    cube.Update()
    segments = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    segments.SetSourceRepresentationToClosedSurface()
    segments.AddSegmentFromClosedSurfaceRepresentation(cube.GetOutput(), "box")
    points = read(tensor=node, box=(segments, "box"))["box"].points
    assert len(points) == 4 * 5 * 6
    np.testing.assert_allclose([points.min(0), points.max(0)], [[4, 6, 8], [10, 14, 18]], atol=1e-4)
    assert not segments.GetSegmentation().ContainsRepresentation("Binary labelmap")


def test_what_cannot_be_tensors_is_refused_with_a_remedy(slicer, logic, read, tmp_path):
    from vtkmodules.vtkCommonTransforms import vtkThinPlateSplineTransform

    with pytest.raises(sc.InputError, match="no tensor volumes"):
        logic.useScene()
    series = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLDiffusionWeightedVolumeNode")
    for attempt in (logic.useScene, lambda: read(tensor=series)):
        with pytest.raises(sc.InputError, match="series holds no tensors yet"):
            attempt()
    with pytest.raises(sc.InputError, match="is empty"):
        read(tensor=slicer.mrmlScene.AddNewNodeByClass("vtkMRMLDiffusionTensorVolumeNode"))
    node = uniform(slicer, tmp_path, np.eye(4))
    warp = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode")
    warp.SetAndObserveTransformToParent(vtkThinPlateSplineTransform())
    node.SetAndObserveTransformNodeID(warp.GetID())
    with pytest.raises(sc.InputError, match="uniform: is under a warping transform"):
        read(tensor=node)
