import nibabel as nib
import nrrd
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiLabelTable
from scipy.ndimage import binary_erosion
from support.scanned import CENTRE

import shapecomplex as sc
from shapecomplex.io.lookup_tables import lookup_table_for, read_lookup_table
from shapecomplex.pipeline.result import model_of


def assert_parts(scanned, result, front, back):
    """Away from their border, each point of the nucleus has its own half's name."""
    anatomy, points = model_of(result).anatomy, result.template["nucleus"].points
    to_anatomy = np.linalg.solve(scanned.poses["s0"], result.alignment("s0"))
    forward = (apply_affine(to_anatomy, points) - CENTRE)[:, 1]
    names = np.array([*anatomy.part_names, ""])[anatomy.parts["nucleus"]]
    assert (set(names[forward > 2.5]), set(names[forward < -2.5])) == ({front}, {back})


def only(scanned, column="parcellation", **files):
    return {column: dict.fromkeys(scanned.poses) | files}


def test_points_take_the_label_just_inside_and_both_sides_share_a_name(scanned):
    assert_parts(scanned, sc.load(scanned.folder), "front", "back")


def test_a_mirrored_row_is_read_where_its_file_lies(scanned):
    result = scanned.result.with_anatomy(only(scanned, s9=scanned.files / "s9_dseg.nii"))
    assert_parts(scanned, result, "Left-front", "Left-back")


def test_background_does_not_win_over_a_label_nearby(scanned, tmp_path):
    image = nib.load(scanned.files / "s0_dseg.nii")
    labels = np.asarray(image.dataobj)
    shrunk = labels * binary_erosion(np.isin(labels, (1, 2)))
    nib.save(nib.Nifti1Image(shrunk, image.affine), tmp_path / "parts.nii.gz")
    files = only(scanned, s0=tmp_path / "parts.nii.gz")
    assert_parts(scanned, result := scanned.result.with_anatomy(files), "label 1", "label 2")
    assert "--lookup-table" in result.notes[-1]
    (table := tmp_path / "LUT.txt").write_text("# FreeSurfer\n1 A$<b> 1 2 3 0\n2 B 1 2 3 0\n")
    assert_parts(scanned, result.with_anatomy(files, lookup_table=table), "A$<b>", "B")


def test_a_segmentation_names_its_own_segments(scanned, tmp_path):
    image = nib.load(scanned.files / "s0_dseg.nii")
    lps = np.diag([-1, -1, 1, 1]) @ image.affine
    header = {"space": "LPS", "space directions": lps[:3, :3].T, "space origin": lps[:3, 3]}
    for index, name in enumerate(["head", "tail"]):
        own = {"ID": name, "Name": name, "Layer": "0", "LabelValue": str(index + 1)}
        header |= {f"Segment{index}_{key}": value for key, value in own.items()}
    nrrd.write(str(path := tmp_path / "parts.seg.nrrd"), np.asarray(image.dataobj), header)
    assert_parts(scanned, scanned.result.with_anatomy(only(scanned, s0=path)), "head", "tail")


@pytest.mark.parametrize("name", ["lh.aparc.annot", "parts.label.gii"])
def test_labels_of_the_subjects_own_vertices(scanned, tmp_path, name):
    points = sc.read(scanned.files / "s0_labels.nii#1").points
    back = apply_affine(np.linalg.inv(scanned.poses["s0"]), points)[:, 1] < 0
    if name.endswith(".annot"):
        colours = np.array([[25, 5, 25, 0], [9, 0, 0, 0], [0, 9, 0, 0]])
        nib.freesurfer.write_annot(tmp_path / name, back + 1, colours, ["unknown", "head", "tail"])
    else:
        table = GiftiLabelTable()
        for key, text in enumerate(["head", "tail"]):
            table.labels.append(GiftiLabel(key))
            table.labels[-1].label = text
        arrays = [GiftiDataArray(back.astype("i4"), "label")]
        nib.save(GiftiImage(labeltable=table, darrays=arrays), tmp_path / name)
    result = scanned.result.with_anatomy(only(scanned, s0=tmp_path / name))
    assert_parts(scanned, result, "head", "tail")
    with pytest.raises(sc.InputError, match=r"s0 is left out.*vertices, but \"satellite\" has"):
        result.with_anatomy(only(scanned, "parcellation:satellite", s0=tmp_path / name))


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n17\tLeft hippocampus\t#781286\n",
        "\ufeffName;Index\r\n\r\nLeft hippocampus;17,0\r\n",
        "color\tindex\tname\n#781286\t17\tLeft hippocampus\n",
        "# Color table file\n17 Left_hippocampus 120 18 134 255\n",
        '"LabelValue","Name","Color_R"\n17,"Left hippocampus",120\n',
    ],
)
def test_lookup_tables(tmp_path, text):
    (path := tmp_path / "names.txt").write_bytes(text.encode())
    assert read_lookup_table(path) == {17: "Left hippocampus"}


def test_a_label_with_two_names_is_refused(tmp_path):
    (path := tmp_path / "names.tsv").write_text("index\tname\n1\tA\n1\tB\n")
    with pytest.raises(sc.InputError, match='label 1 both "A" and "B"'):
        read_lookup_table(path)


def test_a_table_higher_up_names_only_the_images_that_it_is_for(tmp_path):
    for name in ("dseg.tsv", "desc-aseg_dseg.tsv"):
        (tmp_path / name).touch()
    wanted = {"desc-aseg_dseg": "desc-aseg_dseg.tsv", "desc-other_dseg": "dseg.tsv", "mask": None}
    for ending, table in wanted.items():
        found = lookup_table_for(tmp_path / f"sub-1/anat/sub-1_{ending}.nii.gz")
        assert (found and found.name) == table
