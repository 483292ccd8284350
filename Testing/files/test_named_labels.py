"""Labels by their names, and fMRIPrep's derivatives."""

import nibabel as nib
import numpy as np
import pytest
from files.samples import ball, refusal, save_nifti, volume

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.diffusion.images import MaskFile
from shapecomplex.io.study.sources import roster_of_folder, roster_of_table, study_of_roster


def blocks(path, *labels):
    """The first label has 32 voxels, the second 48, and each further one 16 more."""
    path.parent.mkdir(parents=True, exist_ok=True)
    voxels = np.zeros((5 * len(labels) + 1, 6, len(labels) + 3), np.int16)
    for index, label in enumerate(labels):
        voxels[5 * index + 1 : 5 * index + 5, 1:5, 1 : index + 3] = label
    if path.suffix == ".mgz":
        nib.save(nib.MGHImage(voxels, np.eye(4)), path)
        return path
    return save_nifti(path, voxels)


def lookup(path, names):
    path.write_text("index\tname\n" + "".join(f"{n}\t{name}\n" for n, name in names.items()))


def size(cell):
    return round(volume(sc.read(cell)))


@pytest.mark.parametrize(
    "name",
    ["aseg.mgz", "aparc+aseg.mgz", "s1_aparc.a2009s+aseg.nii.gz", "sub-1_desc-aseg_dseg.nii.gz"],
)
def test_freesurfers_files_need_no_lookup_table(tmp_path, name):
    file = blocks(tmp_path / name, 17, 53, 10, 2035)
    lookup(tmp_path / "dseg.tsv", {1: "GM", 2: "WM", 53: "Left-Hippocampus"})  # of other images
    sizes = {
        "Left-Hippocampus": 32,
        "right hippocampus": 48,
        "53": 48,
        "Left-Thalamus": 64,
        "Left-Thalamus-Proper": 64,
        "ctx-rh-insula": 80,
        "Left_Hippocampus + 10": 96,
    }
    assert {picked: size(f"{file}#{picked}") for picked in sizes} == sizes
    assert 'Did you mean "Left-Hippocampus"' in refusal(f"{file}#Left-Hipocampus")
    assert 'no voxel of "Left-Amygdala", which is the label 18' in refusal(f"{file}#Left-Amygdala")


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("labels.nii.gz", (17, 53)),
        ("sub-1_dseg.nii.gz", (17, 53)),
        ("thalamusaseg.nii.gz", (17, 53)),
        ("aparc+aseg_nodes.nii.gz", (17, 53)),
        ("aseg.nii.gz", range(1, 19)),
        ("aseg.nii.gz", (17, 19, 21, 23)),
    ],
)
def test_freesurfers_numbering_is_not_guessed(tmp_path, monkeypatch, name, labels):
    (tmp_path / "FreeSurferColorLUT.txt").write_text("17 Left-Hippocampus 220 216 20 0\n")
    monkeypatch.setenv("FREESURFER_HOME", str(tmp_path))
    file = blocks(tmp_path / "s1" / name, *labels)
    assert "does not name its labels" in refusal(f"{file}#Left-Hippocampus")


def test_an_old_table_whose_thalamus_is_an_unused_label_still_gives_the_thalamus(tmp_path):
    lookup(tmp_path / "desc-aseg_dseg.tsv", {9: "Left-Thalamus", 10: "Left-Thalamus-Proper"})
    file = blocks(tmp_path / "sub-1/anat/sub-1_desc-aseg_dseg.nii.gz", 10)
    assert size(f"{file}#Left-Thalamus") == 32


def test_the_nearest_lookup_table_names_labels_and_numbers_stay_numbers(tmp_path):
    file = blocks(tmp_path / "sub-1/anat/sub-1_dseg.nii.gz", 1, 2, 3, 4)
    lookup(tmp_path / "dseg.tsv", {1: "CA2+3", 2: "1", 3: "twice", 4: "twice"})
    assert (size(f"{file}#CA2+3"), size(f"{file}#1")) == (32, 32)
    assert 'labels 3, 4, which are all "twice" in dseg.tsv' in refusal(f"{file}#twice")
    lookup(file.with_name("sub-1_dseg.tsv"), {2: "CA2+3"})
    assert size(f"{file}#CA2+3") == 48
    assert MaskFile(file, None).covered("CA2+3", np.eye(4), (21, 6, 7))[0].sum() == 48
    file.with_name("sub-1_dseg.tsv").write_text("index\tname\nx\ty\n")
    assert 'sub-1_dseg.tsv, which has "x" in row 2' in refusal(f"{file}#CA2+3")
    assert size(f"{file}#2") == 48


def test_columns_go_by_name_where_subjects_number_their_labels_differently(tmp_path):
    for subject, names in {"sub-1": ("head", "tail"), "sub-2": ("tail", "head")}.items():
        blocks(tmp_path / subject / f"{subject}_dseg.nii.gz", 1, 2, 3)
        lookup(tmp_path / subject / f"{subject}_dseg.tsv", dict(enumerate(names, 1)))
    roster = roster_of_folder(tmp_path)
    assert roster.structures == ["head", "tail", "dseg 3"]
    assert [size(cell) for cell in roster.column("head", roster.cells)] == [32, 48]


@pytest.mark.parametrize("home", ["fmriprep", "derivatives/fmriprep"])
@pytest.mark.parametrize("with_tables", [True, False])
def test_fmripreps_derivatives_give_named_structures_once(tmp_path, capsys, home, with_tables):
    folder = tmp_path / home
    for s in "sub-01", "sub-02":
        blocks(folder / s / f"anat/{s}_desc-aseg_dseg.nii.gz", 17, 53)
        blocks(folder / s / f"anat/{s}_desc-aparcaseg_dseg.nii.gz", 17, 53, 1006)
        blocks(folder / s / f"anat/{s}_space-MNI152NLin6Asym_res-2_desc-aseg_dseg.nii.gz", 53, 17)
        blocks(folder / s / f"ses-{s[-1]}/func/{s}_task-a_space-T1w_desc-aseg_dseg.nii.gz", 53, 17)
        blocks(folder / f"sourcedata/freesurfer/{s}/mri/aseg.mgz", 17, 53)
        blocks(folder / s / f"anat/{s}_label-GM_probseg.nii.gz", 1)
    left = "Left hippocampus proper" if with_tables else "Left-Hippocampus"
    if with_tables:
        lookup(folder / "desc-aseg_dseg.tsv", {17: left, 53: "Right-Hippocampus"})
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t71.5\nsub-02\t89+\n")
    assert main(["table", str(folder), "-o", str(tmp_path / "study.csv"), "--quiet"]) == 0
    assert "../participants.tsv" in capsys.readouterr().out
    study = sc.read_study(tmp_path / "study.csv")
    sizes = {name: round(volume(shape)) for name, shape in study["sub-02"].items()}
    assert sizes == {left: 32, "Right-Hippocampus": 48, "ctx-lh-entorhinal": 64}
    assert study.covariates == {"age": {"sub-01": 71.5, "sub-02": 89}}
    assert [n.subjects for n in study.provenance.notes if n.code == "capped-ages"] == [("sub-02",)]


def test_stray_labels_in_one_aseg_leave_its_columns_named(tmp_path):
    for s, stray in ("sub-01", ()), ("sub-02", (9, 48, 250)):
        blocks(tmp_path / f"in/{s}/anat/{s}_desc-aseg_dseg.nii.gz", 17, 53, *stray)
    assert main(["table", str(tmp_path / "in"), "-o", str(tmp_path / "a.csv"), "--quiet"]) == 0
    study = sc.read_study(tmp_path / "a.csv")
    assert [round(volume(study[s]["Left-Hippocampus"])) for s in study] == [32, 32]


def test_a_renumbered_aseg_borrows_no_names_from_the_others(tmp_path):
    for s, labels in ("sub-01", (2, 17)), ("sub-02", (2, 17)), ("sub-03", (1, 2, 3)):
        blocks(tmp_path / f"in/{s}/anat/{s}_desc-aseg_dseg.nii.gz", *labels)
    assert main(["table", str(tmp_path / "in"), "-o", str(tmp_path / "a.csv"), "--quiet"]) == 0
    study = sc.read_study(tmp_path / "a.csv")
    assert [s for s in study if "Left-Cerebral-White-Matter" in study[s]] == ["sub-01", "sub-02"]


def test_derivatives_take_the_ages_of_the_raw_sessions(tmp_path):
    for session in "ab":
        sc.write(ball(), tmp_path / f"derivatives/x/sub-1/ses-{session}/sub-1_ses-{session}_a.vtk")
    (tmp_path / "participants.tsv").write_text("participant_id\tsex\nsub-1\tF\n")
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\nses-a\t70\nses-b\t72\n")
    roster = roster_of_folder(tmp_path / "derivatives/x")
    assert roster.column("age", roster.cells) == ["70", "72"]


def test_a_folder_that_is_not_bids_takes_no_participants_from_above(tmp_path):
    for subject in "01", "02":
        sc.write(ball(), tmp_path / "other" / subject / "a.vtk")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t7\nsub-02\t8\n")
    assert roster_of_folder(tmp_path / "other").covariates == []


def test_capped_ages_are_numbers_even_in_most_rows_but_bands_are_not(tmp_path):
    sc.write(ball(), tmp_path / "a.vtk")
    (table := tmp_path / "study.csv").write_text(
        "subject;age;band;a\ns1;89+;65+;a.vtk\ns2;89+;89+;a.vtk\ns3;70,5;65+;a.vtk\n"
    )
    notes = []
    in_panel = study_of_roster(roster_of_table(table, notes), None, lambda *_: None, notes)
    for study in sc.read_study(table), in_panel:
        assert [*study.covariates["age"].values()] == [89, 89, 70.5]
        assert [*study.covariates["band"].values()] == ["65+", "89+", "65+"]
        (note,) = (note for note in study.provenance.notes if note.code == "capped-ages")
        assert (note.severity, note.subjects) == ("warning", ("s1", "s2"))
