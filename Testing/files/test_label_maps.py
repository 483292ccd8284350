import nibabel as nib
import nrrd
import numpy as np
import pytest
from files.samples import (
    FLIP,
    assert_same,
    ellipsoid_mask,
    is_closed_and_oriented,
    refusal,
    save_nifti,
    two_blocks,
    volume,
)
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from shapecomplex.io.label_maps import mask_surface
from shapecomplex.io.reading import read

TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
OBLIQUE = from_matvec(TURN * [0.8, 1.0, 2.0], [10, -20, 30])


@pytest.mark.parametrize("voxel", [(1, 1, 1), (-1, 1, 1), (0.5, 0.5, 2), (0.7, -0.7, -1.5)])
def test_an_ellipsoid_comes_out_closed_outward_and_in_its_place(tmp_path, voxel):
    radii, size, corner = np.array([9.0, 7.0, 11.0]), 41, np.array([5, -40, 12])
    mask = ellipsoid_mask(radii / np.abs(voxel), size)
    surface = read(save_nifti(tmp_path / "a.nii.gz", mask, from_matvec(np.diag(voxel), corner)))
    assert is_closed_and_oriented(surface)
    assert volume(surface) == pytest.approx(mask.sum() * abs(np.prod(voxel)), rel=1e-3)
    offsets = surface.points - corner - np.multiply(voxel, (size - 1) / 2)
    off_surface = offsets * (1 - 1 / np.linalg.norm(offsets / radii, axis=1, keepdims=True))
    assert np.abs(off_surface / voxel).mean() < 0.06  # in voxels


def test_smoothing_gives_a_sphere_its_true_area():
    a, b, c = (s := mask_surface(ellipsoid_mask((10.3,) * 3), np.eye(4))).points[s.triangles.T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert area == pytest.approx((36 * np.pi * volume(s) ** 2) ** (1 / 3), rel=0.005)


def test_a_turned_and_scaled_image_gives_the_same_mesh(tmp_path):
    plain = read(save_nifti(tmp_path / "a.nii", ellipsoid_mask()))
    affine = from_matvec(10 * TURN, [100, -50, 3])
    moved = read(save_nifti(tmp_path / "b.nii", ellipsoid_mask(), affine))
    assert_same(moved, plain.with_points(apply_affine(affine, plain.points)), 1e-4)


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 1, 12), (1, 12, 12), (4, 4, 4)])
def test_thin_masks_that_fill_their_image_do_not_collapse(size):
    surface = mask_surface(np.ones(size, bool), np.eye(4))
    assert is_closed_and_oriented(surface)
    assert 0.15 * np.prod(size) < volume(surface) < 1.02 * np.prod(size)


def test_every_format_of_one_image_gives_the_same_surface(tmp_path):
    voxels = ellipsoid_mask()
    expected = read(save_nifti(tmp_path / "a.nii", voxels, OBLIQUE))
    nib.save(nib.Nifti2Image(voxels.astype(">f8"), OBLIQUE), tmp_path / "two.nii.gz")
    nib.save(nib.MGHImage(voxels, OBLIQUE), tmp_path / "a.mgz")
    save_nifti(tmp_path / "one volume.nii", voxels[..., None], OBLIQUE)
    spaces = {"lps.nrrd": FLIP, "ras.nhdr": (1, 1, 1), "las.nrrd": (-1, 1, 1)}
    for name, signs in spaces.items():
        own = np.diag(signs) @ OBLIQUE[:3]
        header = {"space": name[:3], "space directions": own[:, :3].T, "space origin": own[:, 3]}
        nrrd.write(str(tmp_path / name), voxels, header)
    for name in ["two.nii.gz", "a.mgz", "one volume.nii", *spaces]:
        assert_same(read(tmp_path / name), expected, 1e-4)


def test_units_in_the_header_are_converted_to_millimetres(tmp_path):
    image = nib.Nifti1Image(two_blocks(), np.diag([0.002, 0.002, 0.002, 1]))
    image.header.set_xyzt_units("meter", "sec")
    nib.save(image, tmp_path / "a.nii")
    header = {"space": "RAS", "space directions": 2000 * np.eye(3), "space units": ["microns"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), two_blocks(), header)
    for name in ("a.nii#1", "a.nrrd#1"):
        assert volume(read(tmp_path / name)) == pytest.approx(8 * 216, rel=1e-3)


@pytest.mark.parametrize(
    ("selector", "voxels"),
    [("#1", 216), ("#53", 288), ("#1+53", 504), (" # 1 + 53", 504), ("", 504)],
)
def test_a_selector_picks_and_joins_labels(tmp_path, selector, voxels):
    path = save_nifti(tmp_path / "a.nii", two_blocks())
    assert volume(read(f"{path}{selector}")) == pytest.approx(voxels, rel=1e-3)


def test_names_of_files_and_folders_may_hold_a_hash(tmp_path):
    (tmp_path / "run #2").mkdir()
    path = save_nifti(tmp_path / "run #2" / "scan#1.nii", two_blocks())
    assert volume(read(path)) == pytest.approx(504, rel=1e-3)
    assert volume(read(f"{path}#53")) == pytest.approx(288, rel=1e-3)


@pytest.mark.parametrize("selector", ["7", "1+7", "0", "hippocampus", ""])
def test_an_absent_label_lists_those_present(tmp_path, selector):
    path = save_nifti(tmp_path / "a.nii", two_blocks())
    assert "Its labels are 1, 53." in refusal(f"{path}#{selector}")


@pytest.fixture
def segmentation(tmp_path):
    layers = np.stack([two_blocks(), np.zeros_like(two_blocks())])
    layers[1, 4:14, 3:7, 3:7] = 1
    header = {"space": "LPS", "space directions": np.vstack([np.full(3, np.nan), np.eye(3)])}
    segments = [("Left hippocampus", 0, 1), ("CA2+3 #b", 0, 53), ("Xsion", 1, 1), ("Empty", 1, 2)]
    for i, (name, layer, label) in enumerate(segments):
        fields = {"ID": f"S{i}", "Name": name, "Layer": layer, "LabelValue": label}
        header |= {f"Segment{i}_{key}": str(value) for key, value in fields.items()}
    path = tmp_path / "a.seg.nrrd"
    nrrd.write(str(path), layers, header)
    path.write_bytes(path.read_bytes().replace(b"Xsion", "Lésion".encode()))
    return path


@pytest.mark.parametrize(
    ("selector", "voxels"),
    [("left HIPPOCAMPUS", 216), ("CA2+3 #b", 288), ("Lésion", 160), ("Lésion+53", 384)],
)
def test_segments_are_picked_by_name_from_their_layer(segmentation, selector, voxels):
    assert volume(read(f"{segmentation}#{selector}")) == pytest.approx(voxels, rel=1e-3)


def test_a_segment_that_is_misspelt_empty_or_ambiguous_is_refused(segmentation):
    assert 'Did you mean "Left hippocampus"?' in refusal(f"{segmentation}#Left hipocampus")
    assert "no voxel" in refusal(f"{segmentation}#Empty")
    assert '"Left hippocampus", "Lésion"' in refusal(f"{segmentation}#1")


@pytest.mark.parametrize(
    ("voxels", "cause"),
    [
        (0.7 * ellipsoid_mask(), "probability map"),
        (np.where(ellipsoid_mask(), 1, np.nan), "NaN"),
        (np.ones((4, 4, 4, 6), np.uint8), "4-D"),
        (np.ones((4, 4), np.uint8), "2-D"),
        (np.zeros((4, 4, 4), np.uint8), "every voxel is 0"),
        (np.ones((4, 4, 4), np.complex64), "not labels"),
        (np.random.default_rng(0).integers(0, 900, (12, 12, 12), np.int16), "is a scan"),
    ],
)
def test_an_image_that_is_no_label_map_is_refused(tmp_path, voxels, cause):
    assert cause in refusal(save_nifti(tmp_path / "a.nii", voxels))


def test_a_detached_header_names_its_missing_data(tmp_path):
    nrrd.write(str(tmp_path / "a.nhdr"), two_blocks())
    (tmp_path / "a.raw.gz").unlink()
    assert '"a.raw.gz", which does not exist' in refusal(tmp_path / "a.nhdr")


@pytest.mark.parametrize("encoding", ["raw", "ascii", "gzip", "bzip2"])
def test_nrrd_voxels_are_found_in_each_encoding_and_after_skipped_lines(tmp_path, encoding):
    header = {"encoding": encoding, "space": "RAS", "space directions": np.eye(3)}
    nrrd.write(str(path := tmp_path / "a.nhdr"), two_blocks().astype(">i2"), header)
    (data,) = set(tmp_path.iterdir()) - {path}
    data.write_bytes(b"two\nlines\n" + data.read_bytes())
    path.write_text(path.read_text().rstrip() + "\nline skip: 2\n")
    assert_same(read(f"{path}#53"), read(f"{save_nifti(tmp_path / 'a.nii', two_blocks())}#53"))
