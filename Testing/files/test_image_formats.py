"""The rarer image formats, against independent readers and on an oblique, left-handed grid."""

import gzip
import sys
import zlib

import h5py
import nibabel as nib
import numpy as np
import pytest
from files import image_samples as images
from files.image_samples import OBLIQUE, TO_LPS
from files.samples import assert_same, refusal, save_nifti, two_blocks, volume
from nibabel.affines import apply_affine

from shapecomplex.io import limits
from shapecomplex.io.decoding import decode
from shapecomplex.io.diffusion.images import MaskFile
from shapecomplex.io.formats import stands_alone
from shapecomplex.io.parcellations import read_parcellation
from shapecomplex.io.reading import ShapeFile, read
from shapecomplex.io.scalars import read_scalars, read_scan

pytestmark = pytest.mark.filterwarnings("ignore:(With no orientation|Analyze files|Fractional)")


def assert_block(path, selector, voxels, affine):
    """The surface has the volume and the centre of the voxels, whose matrix maps to RAS."""
    surface, size = read(f"{path}#{selector}"), abs(np.linalg.det(affine))
    assert volume(surface) == pytest.approx(voxels.sum() * size, rel=0.01)
    centre = apply_affine(affine, np.argwhere(voxels)).mean(axis=0)
    np.testing.assert_allclose(surface.points.mean(axis=0), centre, atol=0.05)


def save_with_itk(path, compressed=False):
    """Returns the voxels and the matrix to RAS, as ITK reads them back."""
    import SimpleITK

    image, lps = SimpleITK.GetImageFromArray(two_blocks().T.astype("i2")), TO_LPS @ OBLIQUE
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((lps[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(lps[:3, 3].tolist())
    SimpleITK.WriteImage(image, path, compressed)
    image = SimpleITK.ReadImage(path)
    steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine = TO_LPS @ nib.affines.from_matvec(steps, image.GetOrigin())
    return SimpleITK.GetArrayFromImage(image).T, affine


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("extension", ["mha", "mhd", "gipl", "gipl.gz", "hdr", "img", "img.gz"])
def test_itks_files_are_read_as_itk_reads_them(tmp_path, extension, compressed):
    voxels, affine = save_with_itk(path := tmp_path / f"a.{extension}", compressed)
    assert_block(path, 53, voxels == 53, affine)
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.values, voxels)
    np.testing.assert_allclose(scan.image.affine, affine, atol=1e-4)
    inside = apply_affine(affine, [[13, 4, 4]])
    assert read_scalars(path, "t1").at(inside) == pytest.approx(53)
    assert set(np.unique(read_parcellation(path).labels)) == {0, 1, 53}
    assert MaskFile(path, None).labels() == ["1", "53"]


@pytest.mark.parametrize("name", ["one.mnc", "one.mnc.gz", "two.mnc"])
def test_minc_is_read_as_nibabel_reads_it(tmp_path, name):
    labels = two_blocks()
    labels[10:18, 8] = 21  # which comes back as 20.99 from a slice that reaches 53
    path = (images.save_minc2 if name == "two.mnc" else images.save_minc1)(tmp_path / name, labels)
    other, scan = nib.load(path), read_scan(path)
    np.testing.assert_allclose(scan.values, other.get_fdata())
    np.testing.assert_allclose(scan.image.affine, other.affine, atol=1e-9)
    assert ShapeFile(path).labels() == ["1", "21", "53"]
    assert_block(path, 53, labels == 53, OBLIQUE)


def test_minc_without_a_history_is_in_itks_frame_unless_told(tmp_path):
    ras = read(f"{images.save_minc2(path := tmp_path / 'a.mnc')}#53").points
    with h5py.File(path, "r+") as file:
        file["minc-2.0"].attrs["minc_version"] = np.bytes_("2.4.06")
    np.testing.assert_allclose(read(f"{path}#53").points, ras * [-1, -1, 1])
    np.testing.assert_allclose(read(f"{path}#53", untagged_frame="ras").points, ras)
    with h5py.File(path, "r+") as file:
        file["minc-2.0"].attrs["history"] = np.bytes_("mincresample")
    np.testing.assert_allclose(read(f"{path}#53").points, ras)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_a_segmentation_is_read_as_highdicom_reads_it(tmp_path, kind):
    import highdicom
    from pydicom import examples
    from pydicom.sr.coding import Code

    labels = ((two_blocks() == 1) + 2 * (two_blocks() == 53)).astype("u1")[:, 1:, 1:]
    labels[:, :, 3:5] = 0  # empty frames, which are left out; the others end within a byte
    code, affine = Code("85756007", "SCT", "Tissue"), OBLIQUE
    source = highdicom.Volume(labels.T, (TO_LPS @ affine)[:, [2, 1, 0, 3]], "PATIENT")
    segments = [
        highdicom.seg.SegmentDescription(number, name, code, code, "MANUAL")
        for number, name in enumerate(["left", "right"], 1)
    ]
    identity = "1.2.3", 1, "1.2.4", 1, "maker", "model", "1", "1"
    written = highdicom.seg.Segmentation([examples.ct], source, kind, segments, *identity)
    written.save_as(path := tmp_path / "a.dcm")
    other = highdicom.seg.segread(path).get_volume(combine_segments=True)
    for selector in ("right", 2):
        assert_block(path, selector, other.array == 2, TO_LPS @ other.affine)
    assert_block(path, "left", labels == 1, affine)
    assert sorted(read_parcellation(path).names.values()) == ["left", "right"]


@pytest.mark.parametrize("name", ["rle.dcm", "deflated.dcm"])
def test_a_compressed_segmentation_equals_the_plain_one(tmp_path, name):
    images.IMAGE_MAKERS[name](tmp_path / name)
    plain = images.save_dicom(tmp_path / "a.dcm", syntax="ImplicitVRLittleEndian")
    assert_same(read(tmp_path / f"{name}#right"), read(f"{plain}#right"))


def test_segments_may_overlap_and_fractions_are_cut_at_a_half(tmp_path):
    dataset = images.segmentation("FRACTIONAL")
    pixels = np.zeros((6, 10, 20), "u1")
    pixels[:, 2:8, 2:8], pixels[3:, 2:8, 8:12], pixels[3:, 2:8, 12:16] = 255, 128, 127
    dataset.PixelData = pixels.tobytes()
    path = images.save_dicom(tmp_path / "a.dcm", dataset)
    with pytest.warns(UserWarning, match="cut at one half"):
        found = [volume(read(f"{path}#{name}")) for name in ("left", "right")]
    assert found == pytest.approx([216, 360], rel=0.01)


def test_doubtful_slices_of_a_segmentation_are_noted_or_refused(tmp_path):
    def saved(**settings):
        return images.save_dicom(tmp_path / "a.dcm", images.segmentation(**settings))

    with pytest.warns(UserWarning, match="does not confirm the spacing"):
        assert volume(read(f"{saved(spacing=None)}#left")) == pytest.approx(216, rel=0.01)
    with pytest.warns(UserWarning, match="No two frames are neighbours"):
        read(saved(spacing=1))
    assert "not evenly spaced" in refusal(saved(slices=[2, 4, 7], spacing=None))
    assert "in one place" in refusal(saved(slices=[2, 3, 3]))


def test_dicom_that_cannot_be_read_gets_a_remedy(tmp_path, monkeypatch):
    scan = images.segmentation()
    scan.SOPClassUID = "1.2.840.10008.5.1.4.1.1.4"
    assert "dcm2niix" in refusal(path := images.save_dicom(tmp_path / "mr.dcm", scan))
    assert not stands_alone(path)
    assert stands_alone(path := images.save_dicom(tmp_path / "a.dcm"))
    monkeypatch.setitem(sys.modules, "pydicom", None)
    assert 'pip install "pydicom' in refusal(path)


def test_formats_that_state_no_side_warn(tmp_path):
    with pytest.warns(UserWarning, match="L, P, S.*Check left and right"):
        read(images.save_gipl(tmp_path / "a.gipl"))
    path = images.save_pair(tmp_path / "a.hdr", nib.AnalyzeImage)
    with pytest.warns(UserWarning, match="do not state which side"):
        assert_block(path, 53, two_blocks() == 53, nib.load(path).affine)
    nib.save(nib.Spm2AnalyzeImage(two_blocks(), OBLIQUE), path)
    assert 'SPM keeps in "a.mat"' in refusal(path)


@pytest.mark.parametrize("names", [("a.hdr", "a.img"), ("a.mhd", "a.raw")])
def test_the_checksum_covers_the_voxels_which_must_be_whole(tmp_path, names):
    header, voxels = (tmp_path / name for name in names)
    images.IMAGE_MAKERS[header.name](header)
    before, data = decode(header)[1], voxels.read_bytes()
    voxels.write_bytes(b"\1" + data[1:])
    assert decode(header)[1] != before
    voxels.write_bytes(data[:-1])
    assert "cut short" in refusal(header)
    voxels.unlink()
    assert f'"{voxels.name}", which does not exist' in refusal(header)


@pytest.mark.parametrize("start", [b"\x1f\x8b\x08", b"\xff\xff\xfe"])
def test_either_file_of_a_pair_may_be_named_whatever_its_first_voxels(tmp_path, start):
    header, voxels = images.save_pair(tmp_path / "a.hdr"), tmp_path / "a.img"
    voxels.write_bytes(start + voxels.read_bytes()[3:])
    assert_same(read(f"{voxels}#53"), read(f"{header}#53"))
    assert stands_alone(header) and not stands_alone(voxels)


def test_a_header_does_not_lead_out_of_its_folder(tmp_path):
    (tmp_path / "in").mkdir()
    (outside := tmp_path / "a.raw").write_bytes(two_blocks().tobytes("F"))
    for name in ("../a.raw", "..\\a.raw", outside):
        path = images.save_metaimage(tmp_path / "in/a.mhd", ElementDataFile=name)
        assert "outside its own folder" in refusal(path)
    other = images.save_minc2(tmp_path / "other.mnc")
    with h5py.File(path := tmp_path / "in/a.mnc", "w") as file:
        file["minc-2.0"] = h5py.ExternalLink(other, "minc-2.0")
    assert "another place" in refusal(path)
    with h5py.File(path, "w") as file:
        file.create_dataset("minc-2.0/image/0/image", (10, 10, 20), "u1", external=str(outside))
    assert "another place" in refusal(path)


@pytest.mark.parametrize("name", images.IMAGE_MAKERS)
def test_the_limit_of_voxels_holds(tmp_path, monkeypatch, name):
    images.IMAGE_MAKERS[name](path := tmp_path / name)
    monkeypatch.setattr(limits, "VOXELS", limits.VOXELS._replace(most=500))
    assert "the limit is 500" in refusal(path)


@pytest.mark.parametrize(
    "name", ["zlib.mha", "a.gipl.gz", "b.img.gz", "one.mnc.gz", "deflated.dcm"]
)
def test_the_limit_of_bytes_holds_once_expanded(tmp_path, monkeypatch, name):
    images.IMAGE_MAKERS[name](path := tmp_path / name)
    assert path.stat().st_size < 1500
    monkeypatch.setattr(limits, "BYTES", limits.BYTES._replace(most=1500))
    assert "the limit is 1,500" in refusal(path)


def test_data_that_expand_beyond_their_header_are_refused(tmp_path):
    bomb = zlib.compress(bytes(20_000_000))
    path = images.save_metaimage(tmp_path / "a.mha", bomb, CompressedData=True)
    assert "bytes announced" in refusal(path)
    with h5py.File(path := images.save_minc2(tmp_path / "a.mnc"), "r+") as file:
        file["minc-2.0/image/0/image"].id.write_direct_chunk((0, 0, 0), bomb)
    assert "bytes announced" in refusal(path)
    path = images.save_pair(tmp_path / "a.hdr.gz")
    (tmp_path / "a.img.gz").write_bytes(gzip.compress(bytes(20_000_000), 1))
    assert "more data than its header" in refusal(path)


def test_a_damaged_heap_of_minc_2_is_refused_before_hdf5_allocates_it(tmp_path):
    data = (path := images.save_minc2(tmp_path / "a.mnc")).read_bytes()
    at = data.index(b"HEAP") + 8
    _, free, start = np.frombuffer(data, "<u8", 3, at).tolist()
    for place, value, cause in (at, 1 << 40, "cut short"), (start + free, free, "in a circle"):
        path.write_bytes(data[:place] + value.to_bytes(8, "little") + data[place + 8 :])
        assert cause in refusal(path)


def save_scaled(path, values, dtype):
    nib.save(nib.Nifti1Image(values.astype("f4"), OBLIQUE, dtype=dtype), path)
    return path


@pytest.mark.parametrize(("dtype", "highest"), [("i2", 2035), ("u1", 200)])
def test_labels_with_a_scale_factor_are_rounded_within_its_step(tmp_path, dtype, highest):
    labels = np.where(two_blocks() == 1, np.int16(highest), two_blocks())
    path = save_scaled(tmp_path / "a.nii", labels, dtype)
    assert abs(nib.load(path).get_fdata() - labels).max() > 0.002
    assert ShapeFile(path).labels() == ["53", str(highest)]
    assert_block(path, 53, labels == 53, OBLIQUE)


@pytest.mark.parametrize("values", [(1, 0.5), (1, 254 / 255), (2035, 53)])
def test_probabilities_and_labels_that_a_scale_has_merged_are_refused(tmp_path, values):
    voxels = np.select([two_blocks() == 1, two_blocks() == 53], values)
    voxels[0, 0, 0] = values[0] / 255
    assert "not whole numbers" in refusal(save_scaled(tmp_path / "a.nii", voxels, "u1"))


@pytest.mark.parametrize("entries", [np.s_[0, 3], np.s_[1, 1], np.s_[[0, 1, 2], [0, 1, 2]]])
def test_a_matrix_with_an_absurd_entry_is_refused(tmp_path, entries):
    affine = np.eye(4)
    affine[entries] = 1e38
    assert "is damaged" in refusal(save_nifti(tmp_path / "a.nii", two_blocks(), affine))


@pytest.mark.parametrize("name", ["scaled.nii.gz", "itk.mha", "itk.mhd", "pair.hdr", "pair.img"])
def test_real_label_maps_equal_their_nifti(shared, name):
    folder = shared / "data/misread/labels"
    found = read(folder / f"{name}#21")
    assert_same(found, read(folder / "clean.nii.gz#21"), 1e-4)
    assert volume(found) == pytest.approx(4081, abs=4)


def test_a_real_minc_atlas_has_its_volume_and_centre(shared):
    found = read(shared / "data/misread/labels/striatum.mnc#101")
    corners = found.points[found.triangles]
    centre = np.average(corners.sum(axis=1) / 4, axis=0, weights=np.linalg.det(corners))
    assert volume(found) == pytest.approx(1662, abs=2)
    np.testing.assert_allclose(centre, [-22.4, 12.0, -0.8], atol=0.15)
