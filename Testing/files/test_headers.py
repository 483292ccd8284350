"""Headers that place their data in an unusual way, or fail to place them."""

import nibabel as nib
import nrrd
import numpy as np
import pytest
from files.samples import FLIP, assert_same, fibres, refusal, save_nifti, two_blocks, volume

from shapecomplex.io.reading import read
from shapecomplex.io.writing import write

CENTRE = np.full(3, 4.5)  # of the label 1, in voxels
SHIFTED = nib.affines.from_matvec(2 * np.eye(3), [10, 20, 30])


def centre(path):
    points = read(f"{path}#1").points
    return (points.min(axis=0) + points.max(axis=0)) / 2


def patched(path, start, replacement):
    data = path.read_bytes()
    path.write_bytes(data[:start] + replacement + data[start + len(replacement) :])
    return path


@pytest.fixture
def mgh(tmp_path):
    nib.save(nib.MGHImage(two_blocks(), SHIFTED), tmp_path / "a.mgh")
    return tmp_path / "a.mgh"


@pytest.mark.parametrize("intent", [1, -1], ids=["labels", "unknown"])
def test_an_mgh_version_may_carry_an_intent(mgh, intent):
    plain = read(mgh)
    assert_same(read(patched(mgh, 1, intent.to_bytes(2, "big", signed=True))), plain)
    assert "is not a FreeSurfer" in refusal(patched(mgh, 3, b"\2"))


@pytest.mark.parametrize("flag", [0, -1])
def test_an_mgh_without_geometry_is_coronal_as_in_freesurfer(mgh, flag):
    left, down, forward = CENTRE - np.divide(two_blocks().shape, 2)
    with pytest.warns(UserWarning, match="no geometry"):
        found = centre(patched(mgh, 28, flag.to_bytes(2, "big", signed=True)))
    assert found == pytest.approx([-left, forward, -down], abs=0.02)


@pytest.mark.parametrize(
    ("codes", "doubt"), [((0, 0), "left and right"), ((1, 1), "qform and sform disagree")]
)
def test_a_nifti_whose_sides_are_in_doubt_warns(tmp_path, codes, doubt):
    image = nib.Nifti1Image(two_blocks(), None)
    image.header.set_qform(np.diag([-1, 1, 1, 1]), codes[0])
    image.header.set_sform(np.eye(4), codes[1])
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(UserWarning, match=doubt):
        read(tmp_path / "a.nii")


def test_a_trk_without_a_matrix_warns(tmp_path):
    write(fibres(), path := tmp_path / "a.trk")
    with pytest.warns(UserWarning, match="vox_to_ras"):
        read(patched(path, 440, bytes(64)))


@pytest.mark.parametrize(
    ("fields", "origin"),  # the origins are those that ITK reads
    [
        ({"spacings": [2, 3, 4]}, [11, 21.5, 32]),
        ({"spacings": [2, 3, 4], "centerings": ["node"] * 3}, [10, 20, 30]),
        ({"axis maxs": [50, 50, 70]}, [11, 21.5, 32]),
        ({"axis maxs": [48, 47, 66], "centerings": ["node"] * 3}, [10, 20, 30]),
    ],
)
def test_an_nrrd_without_a_space_is_placed_by_the_ends_of_its_axes(tmp_path, fields, origin):
    nrrd.write(str(path := tmp_path / "a.nrrd"), two_blocks(), {"axis mins": [10, 20, 30]} | fields)
    assert centre(path) == pytest.approx(FLIP * (origin + CENTRE * [2, 3, 4]), abs=0.05)


def test_an_nrrd_without_a_voxel_size_warns(tmp_path):
    nrrd.write(str(path := tmp_path / "a.nrrd"), two_blocks())
    with pytest.warns(UserWarning, match="no voxel size"):
        read(path)


def test_nrrd_units_belong_to_their_axes(tmp_path):
    header = {
        "kinds": ["domain"] * 3 + ["list"],
        "spacings": [0.2, 0.2, 0.2, np.nan],
        "units": ["cm", "cm", "cm", "mm"],
    }
    nrrd.write(str(path := tmp_path / "a.nrrd"), two_blocks()[..., None], header)
    assert_same(
        read(path, untagged_frame="ras"),
        read(save_nifti(tmp_path / "a.nii", two_blocks(), np.diag([2, 2, 2, 1]))),
        1e-9,
    )


def test_segments_that_cannot_be_told_apart_are_refused(tmp_path):
    header = {"space": "RAS", "space directions": np.eye(3), "Segment0_ID": "a"}
    nrrd.write(str(path := tmp_path / "a.seg.nrrd"), two_blocks(), dict(header))
    assert volume(read(f"{path}#a")) == pytest.approx(504, rel=1e-3)
    nrrd.write(str(path), two_blocks(), header | {"Segment1_ID": "b"})
    assert "no label value" in refusal(f"{path}#b")


def test_an_obj_unit_is_applied_in_millimetres_and_otherwise_warns(tmp_path):
    path, text = tmp_path / "a.obj", "# 1 unit = {}\nv 0 0 0\nv 0 0 2\nv 0 2 0\nf 1 2 3\n"
    path.write_text(text.format("1e+03 mm"))
    assert read(path).points[1].tolist() == [0, 0, 2000]
    path.write_text(text.format("1.000000 inch"))
    with pytest.warns(UserWarning, match="not applied"):
        assert read(path).points[1].tolist() == [0, 0, 2]
