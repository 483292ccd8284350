"""MRtrix's images."""

import nibabel as nib
import pytest
from files import tensor_samples as phantom
from files.other_writers import save_mif
from files.samples import assert_same, refusal, save_nifti, two_blocks

from shapecomplex.io.formats.mif import read_mif_volume
from shapecomplex.io.reading import read
from shapecomplex.io.study.table import read_study

GRID = phantom.grid()


@pytest.mark.parametrize(
    ("name", "layout", "datatype"),
    [
        ("a.mif", "+0,+1,+2", "UInt8"),
        ("a.mif", "+2,-0,-1", "Int16BE"),
        ("a.mif.gz", "-1,+2,-0", "UInt32LE"),
        ("a.mif.gz", "-0,-1,+2", "Bit"),
    ],
)
def test_a_label_map_gives_the_surface_of_its_nifti(tmp_path, name, layout, datatype):
    voxels = two_blocks()[:19, :9]
    voxels[3:5, 1, 2:7] = 1  # so that no axis can be reversed unseen
    save_nifti(tmp_path / "a.nii", voxels, GRID)
    save_mif(tmp_path / name, voxels, GRID, layout, datatype)
    label = "" if datatype == "Bit" else "#1"
    assert_same(read(tmp_path / f"{name}{label}"), read(tmp_path / f"a.nii{label}"), 1e-4)


def test_a_header_written_out_by_the_manual(tmp_path):
    text = (
        "mrtrix image\r\nDim: 2,3,1,1\r\nvox: 2,4,1,1 # mm\r\nlayout: +1,-0,+2,+3\r\n"
        "datatype: uint8\r\nscaling: -1,2\r\nfile: . 128\r\nEND\r\n"
    )
    volume = read_mif_volume(text.encode().ljust(128) + bytes(range(6)), tmp_path)
    assert volume.values[..., 0].tolist() == [[3, 1, -1], [9, 7, 5]]
    assert volume.affine[:3].tolist() == [[2, 0, 0, -1], [0, 4, 0, -4], [0, 0, 1, 0]]
    assert "no transform" in volume.notes[0].text


def test_tensors_and_fa_with_v1_are_read_in_ras_axes(tmp_path):
    tensors = phantom.tensors(GRID)[..., *phantom.COMPONENTS["mrtrix"]]
    save_mif(tmp_path / "dt.mif", tensors, GRID, "-1,-2,+3,+0", "Float32LE")
    save_mif(tmp_path / "mask.mif", phantom.rings(phantom.centres(GRID))[0], GRID, datatype="Bit")
    phantom.assert_rings(read(tmp_path / "dt.mif", mask=tmp_path / "mask.mif"), GRID)
    for path in phantom.save_pair(tmp_path, "mrtrix", GRID):
        values = nib.load(path).get_fdata()
        layout = "-0,+1,+2,+3"[: 3 * values.ndim - 1]
        save_mif(path.with_suffix(".mif.gz"), values, GRID, layout, "Float32LE")
    (tmp_path / "study.csv").write_text("subject,fa,v1\na,FA.mif.gz,V1.mif.gz\n")
    phantom.assert_rings(read_study(tmp_path / "study.csv")["a"]["white matter"], GRID)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"+0,+1,+2", b"+0,+1,+1", "does not rank each axis once"),
        (b"file: .", b"file: x", "another file"),
        (b". 600", b". 060", "inside its header"),
        (b"vox:", b"fox:", 'lacks "vox"'),
        (b"UInt8", b"UInt9", "unknown type"),
    ],
)
def test_a_faulty_header_is_explained(tmp_path, old, new, cause):
    path = save_mif(tmp_path / "a.mif", two_blocks(), GRID)
    path.write_bytes(path.read_bytes().replace(old, new))
    assert cause in refusal(path)
