"""One head, scanned straight and tilted, in the conventions of several programs."""

import nibabel as nib
import numpy as np
import pytest
from files.samples import refusal
from files.tensor_samples import degrees, save
from scipy.spatial import KDTree
from support import slow

from shapecomplex import read, read_study

pytestmark = pytest.mark.filterwarnings("ignore:Voxels")
FILES = {"fsl": "fsl/{}_tensor", "ants": "ants/{}_DT", "mrtrix": "mrtrix/{}_dt", "v1": "fsl/{}_V1"}
REVERSED_X = np.array([[0, -1], [1, 1], [2, 1]])


@pytest.fixture
def data(shared):
    return shared / "data/dti-tilted"


def disagreement(a, b, within_mm=0.01):
    """The median angle where FA is above 0.4."""
    strong = a.values > 0.4
    distances, nearest = KDTree(b.points).query(a.points[strong])
    near = distances < within_mm
    assert near.mean() > 0.8
    return np.median(degrees(a.axes[strong][near], b.axes[nearest[near]]))


@pytest.mark.parametrize("scan", ["ortho", "axis"])
@pytest.mark.parametrize("convention", FILES)
@pytest.mark.parametrize("reverse", [False, slow(True)])
def test_conventions_of_one_scan_agree(data, tmp_path, scan, convention, reverse):
    path = data / f"{FILES[convention].format(scan)}.nii.gz"
    if reverse:
        image = nib.load(path).as_reoriented(REVERSED_X)
        # Only the axes of ANTs turn with the storage, which changes the sign of xy and xz.
        values = image.get_fdata() * ([1, -1, 1, -1, 1, 1] if convention == "ants" else 1)
        path = save(tmp_path / "a.nii", values, image.affine, int(image.header["intent_code"]))
    cells = f"fa,v1\ns,{data}/fsl/{scan}_FA.nii.gz," if convention == "v1" else "tensor\ns,"
    (tmp_path / "study.csv").write_text(f"subject,{cells}{path}")
    found = read_study(tmp_path / "study.csv")
    assert "rules out" not in found.provenance.notes[0]
    reference = read(data / f"fsl/{scan}_tensor.nii.gz")
    assert disagreement(reference, found["s"]["white matter"]) < 2


def test_nrrd_agrees(data):
    found = read(data / "nrrd/axis_tensor.nrrd")
    assert disagreement(read(data / "fsl/axis_tensor.nii.gz"), found) < 2


def test_fa_is_that_of_dtifit(data):
    voxels, fa = read(data / "fsl/axis_tensor.nii.gz"), nib.load(data / "fsl/axis_FA.nii.gz")
    at = np.rint(nib.affines.apply_affine(np.linalg.inv(fa.affine), voxels.points)).astype(int)
    np.testing.assert_allclose(voxels.values, fa.get_fdata()[tuple(at.T)], atol=1e-4)


def test_the_table_reads_with_defaults_and_its_scans_agree(data):
    study = read_study(data / "tensors.csv")
    ortho, *tilted = (study[scan]["callosum"] for scan in study)
    assert len(tilted) == 2
    assert all(disagreement(ortho, other, within_mm=3) < 10 for other in tilted)
    assert np.median(np.abs(ortho.axes[:, 0])) > 0.8  # the callosum runs from left to right
    assert "the convention of FSL" in study.provenance.notes[0]


@pytest.mark.parametrize(
    ("axis", "signs"),
    [("x", [1, -1, -1, 1, 1, 1]), ("y", [1, -1, 1, 1, -1, 1]), ("z", [1, 1, -1, 1, -1, 1])],
)
def test_a_reversed_b_vector_is_found(data, tmp_path, axis, signs):
    image = nib.load(data / "fsl/axis_tensor.nii.gz")
    path = save(tmp_path / "a.nii", image.get_fdata() * signs, image.affine)
    assert f"with {axis} reversed" in refusal(path)
