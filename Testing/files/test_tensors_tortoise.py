"""TORTOISE's tensors: MRtrix's order, but in voxel axes and in µm²/s."""

import numpy as np
import pytest
from files import tensor_samples as phantom
from files.samples import refusal
from scipy.spatial import KDTree

from shapecomplex.io.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:Voxels")


def save_tortoise(path, affine, field):
    return phantom.save_tensors(path, "mrtrix", affine, 1e6 * field, phantom.basis("ants", affine))


@pytest.mark.parametrize("storage", phantom.STEPS)
def test_they_give_the_true_axes_whether_stated_or_not(tmp_path, storage):
    affine = phantom.grid(storage)
    path = save_tortoise(tmp_path / "dt.nii", affine, phantom.tensors(affine))
    phantom.assert_rings(read(path), affine)
    phantom.assert_rings(read(path, tensor_convention="tortoise"), affine)


def test_mrtrixs_tensors_in_that_unit_stay_in_ras(tmp_path):
    affine = phantom.grid()
    path = phantom.save_tensors(
        tmp_path / "dt.nii", "mrtrix", affine, 1e6 * phantom.tensors(affine)
    )
    phantom.assert_rings(read(path), affine)


def test_the_convention_is_asked_for_where_the_fibres_cannot_tell(tmp_path):
    path = save_tortoise(tmp_path / "dt.nii", phantom.grid(), phantom.speckle())
    assert "Pass --tensor-convention" in refusal(path)


@pytest.mark.parametrize("stated", [None, "tortoise"])
def test_a_real_scan_equals_its_copy_from_ants(shared, stated):
    found = read(shared / "data/misread/tensors/tortoise_DT.nii.gz", tensor_convention=stated)
    whole = read(shared / "data/dti-tilted/ants/axis_DT.nii.gz")
    distances, nearest = KDTree(whole.points).query(found.points)
    assert distances.max() < 0.01
    assert np.percentile(phantom.degrees(found.axes, whole.axes[nearest]), 99) < 0.01
    np.testing.assert_allclose(found.values, whole.values[nearest], atol=1e-5)
