"""Study tables and rosters of diffusion data."""

import weakref
from dataclasses import asdict

import nibabel as nib
import nrrd
import numpy as np
import pytest
from files.samples import ball
from files.tensor_samples import (
    SIZE,
    WATER,
    assert_rings,
    basis,
    centres,
    degrees,
    grid,
    rings,
    save,
    save_nrrd,
    save_pair,
    save_rings,
    save_tensors,
    speckle,
    tensors,
)

from shapecomplex import InputError, Surface, read, read_study, write
from shapecomplex.io.diffusion import scan
from shapecomplex.io.study import sources
from shapecomplex.io.study.roster import Roster

GRID = grid()


@pytest.fixture
def folder(tmp_path):
    save_tensors(tmp_path / "a.nii", "fsl", GRID)
    save_tensors(tmp_path / "b.nii", "fsl", GRID)
    save_rings(tmp_path / "m.nii", GRID)
    return tmp_path


def study(folder, *rows, **settings):
    (folder / "study.csv").write_text("\n".join(rows))
    return read_study(folder / "study.csv", **settings)


def problems(folder, *rows, **settings):
    with pytest.raises(InputError) as caught:
        study(folder, *rows, **settings)
    return caught.value.problems


def pair(folder, **settings):
    return study(folder, "subject,FA,V1", "s1,FA.nii,V1.nii", **settings)["s1"]["white matter"]


def test_each_other_column_of_files_is_a_region(folder):
    rows = "s1,0.4,m.nii#1,a.nii,m.nii#1+2", "s2,0.5,,b.nii,m.nii"
    found = study(folder, "subject,fa,big,Tensor,both", *rows)
    assert found.structures == ["big", "both"]
    assert found.covariates == {"fa": {"s1": 0.4, "s2": 0.5}}
    assert list(found["s2"]) == ["both"]
    assert_rings(found["s1"]["big"], GRID, [1])
    assert_rings(found["s1"]["both"], GRID)
    (note,) = found.provenance.notes
    assert note.endswith("the convention of FSL: a.nii, b.nii.")
    assert found.provenance.sources["s1", "big"].file == "m.nii#1 in a.nii"


def test_without_masks_the_region_is_the_white_matter(folder):
    found = study(folder, "subject,tensor", "s1,a.nii")
    assert_rings(found["s1"]["white matter"], GRID)
    assert "FA above 0.2" in found.provenance.notes[-1]
    assert "above 0.9" in problems(folder, "subject,tensor", "s1,a.nii", fa_threshold=0.9)[0]


def test_the_checksum_covers_tensors_and_mask(folder):
    def checksum():
        found = study(folder, "subject,tensor,r", "s1,a.nii,m.nii")
        return found.provenance.sources["s1", "r"].sha256

    first = checksum()
    save_tensors(folder / "a.nii", "mrtrix", GRID)
    second = checksum()
    save(folder / "m.nii", np.ones(SIZE), GRID)
    assert len({first, second, checksum()}) == 3


def test_a_volume_is_read_once_and_let_go(folder, monkeypatch):
    opened, real = [], scan.open_volume

    def watched(*given):
        assert not any(earlier() is not None for earlier in opened)
        volume, sha256 = real(*given)
        owner = volume.values
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        opened.append(weakref.ref(owner))
        return volume, sha256

    monkeypatch.setattr(scan, "open_volume", watched)
    rows = "s1,a.nii,m.nii#1,m.nii#2", "s2,b.nii,m.nii#1,m.nii#2"
    found = study(folder, "subject,tensor,big,small", *rows, threads=1)
    assert [volume() for volume in opened] == [None] * len(found)


@pytest.mark.parametrize("storage", ["las", "ras", "tilted right-handed", "permuted"])
@pytest.mark.parametrize("convention", ["fsl", "mrtrix", "dipy"])
def test_the_fibres_give_the_frame_of_v1(tmp_path, convention, storage):
    save_pair(tmp_path, convention, grid(storage))
    voxels = pair(tmp_path)
    assert_rings(voxels, grid(storage))
    assert voxels.diffusivities == {}


def test_v1_may_be_the_first_column_of_dipys_eigenvectors(tmp_path):
    save_pair(tmp_path, "dipy", GRID)
    vectors = basis("dipy", GRID).T @ np.linalg.eigh(tensors(GRID))[1][..., ::-1]
    save(tmp_path / "V1.nii", vectors, GRID)
    assert_rings(pair(tmp_path), GRID)


def test_v1_in_an_open_frame_needs_a_hint(tmp_path):
    save_pair(tmp_path, "mrtrix", GRID, speckle())
    with pytest.raises(InputError, match=r"V1\.nii may give its directions in .* --tensor-conv"):
        pair(tmp_path)
    stated = pair(tmp_path, tensor_convention="mrtrix")
    save_pair(tmp_path, "mrtrix", GRID, speckle(), description="MRtrix version: 3.0.4")
    assert degrees(pair(tmp_path).axes, stated.axes).max() < 0.01
    save_pair(tmp_path, "fsl", GRID, speckle(), intent=2003)
    assert degrees(pair(tmp_path).axes, stated.axes).max() < 0.01


def test_fa_may_be_stored_another_way_than_v1(tmp_path):
    path, _ = save_pair(tmp_path, "fsl", GRID)
    turned = nib.load(path, mmap=False).as_reoriented(np.array([[1, -1], [0, 1], [2, 1]]))
    nib.save(turned, path)
    assert_rings(pair(tmp_path), GRID)


def test_fa_above_one_is_left_out_and_counted(tmp_path):
    fa = nib.load(save_pair(tmp_path, "fsl", GRID)[0], mmap=False).get_fdata()
    fa[0, 0, :4] = 1.2
    save(tmp_path / "FA.nii", fa, GRID)
    found = study(tmp_path, "subject,fa,v1", "s1,FA.nii,V1.nii")
    assert_rings(found["s1"]["white matter"], GRID)
    assert "FA outside 0 to 1 were left out: 4 in" in found.provenance.notes[-1]


@pytest.mark.parametrize(
    ("name", "change", "affine", "words"),
    [
        ("FA", lambda fa: fa * 1000, GRID, "is not an FA map"),
        ("FA", lambda fa: fa / 1000, GRID, "is not an FA map"),
        ("FA", lambda fa: fa > 0.5, GRID, "is not an FA map"),
        ("FA", lambda fa: fa[1:], GRID, "is on another grid than the subject's V1 (29 × 32"),
        ("FA", lambda fa: fa, grid("ras"), "is on another grid"),
        ("FA", lambda fa: np.stack([fa] * 3, -1), GRID, "has 3 values a voxel"),
        ("V1", lambda v1: np.abs(v1), GRID, "has no negative component"),
        ("V1", lambda v1: np.tile(v1, 2), GRID, "has 6 values a voxel"),
    ],
)
def test_wrong_fa_or_v1_is_explained(tmp_path, name, change, affine, words):
    save_pair(tmp_path, "mrtrix", GRID)
    path = tmp_path / f"{name}.nii"
    save(path, change(nib.load(path, mmap=False).get_fdata()), affine)
    (problem,) = problems(tmp_path, "subject,FA,V1", "s1,FA.nii,V1.nii")
    assert f'(subject s1), column "{name}": {name}.nii {words}' in problem


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("fa,r", "FA.nii,m.nii", 'needs a column "v1"'),
        ("v1,r", "V1.nii,m.nii", 'needs a column "fa"'),
        ("tensor,FA", "a.nii,FA.nii", 'Remove "FA"'),
        ("tensor,r", "FA.nii,m.nii", "like an FA map"),
        ("tensor,r", "a.nii#1,m.nii", '"#1" picks nothing'),
        ("tensor,r", "lost.nii,m.nii", "lost.nii does not exist"),
        ("dti,r", "a.nii,m.nii", 'in a column "tensor"'),
    ],
)
def test_wrong_columns_are_explained(folder, header, row, words):
    save_pair(folder, "fsl", GRID)
    (problem,) = problems(folder, f"subject,{header}", f"s1,{row}")
    assert words in problem


def test_all_problems_come_at_once(folder):
    rows = "s1,,m.nii", "s2,a.nii,", "s3,m.nii,lost.nii", "s4,b.nii,m.nii#7"
    found = problems(folder, "subject,tensor,r", *rows)
    expected = [
        's1), column "tensor": the cell is empty',
        "s2): the subject has no region",
        's3), column "tensor": m.nii has one value a voxel',
        's3), column "r": lost.nii does not exist',
        's4), column "r": m.nii has no label 7',
    ]
    assert all(words in problem for words, problem in zip(expected, found, strict=True))


def test_shapes_keep_columns_named_like_diffusion_data(folder):
    write(ball(), folder / "a.vtk")
    rows = "subject,tensor,V1,fa", "s1,a.vtk,m.nii#1,m.nii"
    assert [type(shape) for shape in study(folder, *rows)["s1"].values()] == [Surface] * 3
    assert "fa_threshold is given, but" in problems(folder, *rows, fa_threshold=0.2)[0]
    assert_rings(study(folder, "subject,tensor,V1", "s1,a.nii,m.nii#2")["s1"]["V1"], GRID, [2])


def test_a_table_may_name_written_voxels(folder):
    write(read(folder / "a.nii"), folder / "a.vtp", frame="lps")
    assert_rings(study(folder, "subject,r", "s1,a.vtp")["s1"]["r"], GRID)


def test_subjects_may_differ_in_convention_and_unit(folder):
    save_tensors(folder / "b.nii", "mrtrix", GRID, 1000 * tensors(GRID))
    rows = "subject,tensor", "s1,a.nii", "s2,b.nii"
    found = study(folder, *rows)
    assert_rings(found["s2"]["white matter"], GRID)
    notes = " ".join(found.provenance.notes)
    assert "in 2 conventions" in notes
    assert "µm²/ms were converted to mm²/s: b.nii" in notes
    (problem,) = problems(folder, *rows, tensor_convention="fsl")
    assert "b.nii is not in FSL's order" in problem


def test_a_subject_ten_times_off_stops_the_study(folder):
    save_tensors(folder / "c.nii", "fsl", GRID, tensors(GRID) / 10)
    (problem,) = problems(folder, "subject,tensor", "s1,a.nii", "s2,b.nii", "s3,c.nii")
    assert "c.nii has a mean diffusivity of 7.7e-05" in problem


def test_one_subjects_fibres_put_anothers_frame_in_doubt(folder):
    save_tensors(folder / "a.nii", "dipy", GRID, axes=basis("fsl", GRID))
    save_tensors(folder / "b.nii", "dipy", GRID, speckle())
    (problem,) = problems(folder, "subject,tensor", "s1,a.nii", "s2,b.nii")
    assert "b.nii should give its directions in voxel axes, but the fibres of subject s1" in problem


def of_roster(roster, **settings):
    return sources.study_of_roster(Roster.of(asdict(roster)), None, lambda *_: None, [], **settings)


def test_a_roster_carries_slicers_tensors_and_segments(tmp_path):
    labels = rings(centres(GRID))[0]
    header = {"space": "LPS", "space origin": GRID[:3, 3] * [-1, -1, 1]}
    header["space directions"] = np.vstack([np.full(3, np.nan), GRID[:3, :3].T * [-1, -1, 1]])
    for layer, name in enumerate(["All", "Small ring"]):
        own = {"ID": name, "Name": name, "Layer": str(layer), "LabelValue": "1"}
        header |= {f"Segment{layer}_{key}": value for key, value in own.items()}
    layers = np.array([np.ones(SIZE), labels == 2], np.uint8)
    nrrd.write(str(tmp_path / "s.seg.nrrd"), layers, header)
    roster = Roster()
    roster.add("s1", "tensor", str(save_nrrd(tmp_path / "dt.nrrd", GRID, 9, "RAS")))
    roster.add("s1", "small", f"{tmp_path}/s.seg.nrrd#small ring")
    roster.add("s1", "all", f"{tmp_path}/s.seg.nrrd#All")
    found = of_roster(roster, fa_threshold=0.3)["s1"]
    assert_rings(found["small"], GRID, [2])
    assert_rings(found["all"], GRID)


@pytest.mark.parametrize("columns", [["tensor"], ["fa", "v1"]])
def test_a_folder_of_fits_becomes_a_roster(tmp_path, columns):
    for own in tmp_path / "s1", tmp_path / "s2":
        save_pair(own, "fsl", GRID)
        save(own / "dti_MD.nii", np.full(SIZE, WATER), GRID)
        save(own / "dwi.nii", np.ones((*SIZE, 7)), GRID)
        save_rings(own / "ring.nii", GRID)
        if "tensor" in columns:
            save_tensors(own / "dti_tensor.nii.gz", "fsl", GRID)
    roster = sources.roster_of_folder(tmp_path)
    assert sorted(roster.structures) == sorted([*columns, "ring 1", "ring 2"])
    assert_rings(of_roster(roster)["s2"]["ring 2"], GRID, [2])
