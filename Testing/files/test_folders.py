"""shapecomplex table."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import openpyxl
import pytest
from files.other_writers import save_freesurfer
from files.samples import ball, save_nifti, two_blocks, volume

from shapecomplex.cli.main import main
from shapecomplex.io.study.folders import roster_of_folder
from shapecomplex.io.study.layouts import layout_of
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write

LAYOUTS = {  # each path is followed by its subject and structure
    "folders": "007/a=007:a 007/b=007:b 012/a=012:a 012/012_b=012:b",
    "folders without numbers": "anna/a=anna:a anna/b=anna:b ben/a=ben:a ben/b=ben:b",
    "one file each": "anna/a=anna:a ben/a=ben:a",
    "subfolders": "s1/anat/a=s1:a s1/dwi/b=s1:b s2/anat/a=s2:a s2/dwi/b=s2:b",
    "sides inside": "s1/l/a=s1:l_a s1/r/a=s1:r_a s2/l/a=s2:l_a s2/r/a=s2:r_a",
    "names": "s1_left_a=s1:left_a s1_b=s1:b s2_left_a=s2:left_a s2_b=s2:b",
    "names and a stray": "a_s1=s1:a b_s1=s1:b a_s2=s2:a b_s2=s2:b template=",
    "names without numbers": "anna_FA=anna:FA anna_V1=anna:V1 ben_FA=ben:FA ben_V1=ben:V1",
    "long ids": "002_S_0295_a=002_S_0295:a 002_S_0295_b=002_S_0295:b "
    "011_S_0413_a=011_S_0413:a 011_S_0413_b=011_S_0413:b",
    "long ids, one structure": "002_S_0295_a=002_S_0295:a 002_S_0413_a=002_S_0413:a",
    "numbered structures": "s1_17=s1:17 s1_53=s1:53 s2_17=s2:17 s2_53=s2:53",
    "a folder a structure": "a/s1=s1:a a/s2=s2:a b/s1=s1:b b/s2=s2:b",
    "sides above": "left/s1_a=s1:left_a left/s2_a=s2:left_a right/s1_a=s1:right_a "
    "right/s2_a=s2:right_a",
    "groups": "hc/s1/a=s1:a hc/s2/a=s2:a ad/s3/a=s3:a ad/s4/a=s4:a",
    "groups of files": "hc/s1=s1:shape hc/s2=s2:shape ad/s3=s3:shape ad/s4=s4:shape",
    "groups that reuse ids": "hc/1/a=hc_1:a hc/2/a=hc_2:a ad/1/a=ad_1:a ad/2/a=ad_2:a",
    "groups of files that reuse ids": "controls/1=controls_1:shape controls/2=controls_2:shape "
    "patients/1=patients_1:shape patients/2=patients_2:shape",
    "groups in the ids": "control_1=control_1:shape control_2=control_2:shape "
    "patient_1=patient_1:shape patient_2=patient_2:shape",
    "letters in the ids": "C1=C1:shape C2=C2:shape P1=P1:shape P2=P2:shape",
    "visits above": "visit1/s1/a=visit1_s1:a visit1/s2/a=visit1_s2:a visit2/s1/a=visit2_s1:a "
    "visit2/s2/a=visit2_s2:a",
    "bids": "sub-01/ses-a/anat/sub-01_ses-a_hemi-L_pial=sub-01:hemi-L_pial "
    "sub-02/ses-b/anat/sub-02_ses-b_hemi-L_pial=sub-02:hemi-L_pial",
    "runs": "sub-1/sub-1_run-2_a=sub-1:a sub-2/sub-2_a=sub-2:a "
    "sub-1/sub-1_run-1_b=sub-1:run-1_b sub-1/sub-1_run-2_b=sub-1:run-2_b",
    "sessions": "sub-1/ses-a/x=sub-1_ses-a:x sub-1/ses-b/x=sub-1_ses-b:x",
    "groups of structures": "hc/a/1=1:a hc/b/1=1:b ad/a/2=2:a ad/b/2=2:b",
    "groups of structures that reuse ids": "tem/a/1=tem_1:a tem/b/1=tem_1:b "
    "tem/a/2=tem_2:a tem/b/2=tem_2:b AD_patients/a/2=AD_patients_2:a "
    "AD_patients/b/2=AD_patients_2:b "
    "AD_patients/a/1=AD_patients_1:a AD_patients/b/1=AD_patients_1:b",
    "subfields": "lee_CA1=lee:CA1 lee_CA2=lee:CA2 kay_CA1=kay:CA1 kay_CA2=kay:CA2",
    "double names": "ana_b_x=ana_b:x ana_b_y=ana_b:y eva_x=eva:x eva_y=eva:y",
    "no pattern": "anna=anna:shape ben=ben:shape",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_paths_tell_subject_and_structure(layout):
    pairs = [word.split("=") for word in LAYOUTS[layout].split()]
    expected = {Path(f"{file}.vtk"): place for file, place in pairs}
    found = layout_of(list(expected)).places
    assert {file: ":".join(found.get(file, "")) for file in expected} == expected


def test_names_that_can_be_read_two_ways_are_named():
    files = [Path(f"s{subject}_{label}.vtk") for subject in (1, 2) for label in (17, 53)]
    assert '"s1" of the subject 17' in layout_of(files).notes[0]


def made(folder, table, capsys):
    assert main(["table", str(folder), "-o", str(table), "--quiet"]) == 0
    return read_study(table), capsys.readouterr().out


@pytest.mark.parametrize("name", ["study.csv", "study.tsv", "study.xlsx"])
def test_the_table_gives_each_subject_its_own_files(tmp_path, capsys, name):
    radii = {"007": 3, "=1+1": 4, "Zoë, 2 #b": 5, "-3": 6}
    for subject, radius in radii.items():
        write(ball(radius=radius), tmp_path / "données brutes" / subject / "@noyau gris.vtk")
    for table in tmp_path / "données brutes" / name, tmp_path / "other place" / name:
        study, said = made(tmp_path / "données brutes", table, capsys)
        found = {s: np.linalg.norm(study[s]["@noyau gris"].points[0] - (20, 30, 10)) for s in study}
        assert found == pytest.approx(radii)
        assert ("drop the zeros" in said) == (name != "study.xlsx")
        if name == "study.xlsx":
            rows = openpyxl.load_workbook(table).active.iter_rows()
            assert {(c.data_type, c.number_format) for row in rows for c in row} == {("s", "@")}
        else:
            lines = table.read_text("utf-8-sig").splitlines()
            rows = csv.reader(lines, delimiter="\t" if "tsv" in name else ",")
            assert not any(cell.startswith(tuple("=+-@/")) for row in rows for cell in row)


def test_a_table_is_not_replaced_unasked(tmp_path, capsys):
    write(ball(), tmp_path / "s1_a.vtk")
    (table := tmp_path / "study.csv").write_text("mine")
    words = ["table", str(tmp_path), "--quiet", "-o"]
    assert main([*words, str(table)]) == 2 and table.read_text() == "mine"
    assert "--overwrite" in capsys.readouterr().err
    assert main([*words, str(tmp_path / "s1_a.vtk"), "--overwrite"]) == 2
    assert main([*words, str(table), "--overwrite"]) == 0 and len(read_study(table)) == 1


def test_all_that_is_left_out_or_lacking_is_named(tmp_path, capsys):
    scan = np.random.default_rng(0).integers(999, size=(9, 9, 9), dtype="i2")
    for subject in "sub-01", "sub-02", "sub-03":
        write(ball(), tmp_path / subject / f"{subject}_a.vtk")
        save_nifti(tmp_path / subject / f"{subject}_T1w.nii", scan)
        voxels = two_blocks()
        voxels[voxels == (53 if subject == "sub-01" else 0)] = 0
        save_nifti(tmp_path / subject / f"{subject}_dseg.nii", voxels)
    for name in "sub-02/sub-02_a.stl", "template.vtk":
        write(ball(radius=9), tmp_path / name)
    (tmp_path / "sub-03/x.mha").write_text("x")
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tscore\tsex\nsub-02\t-1.234\tF\nsub-01\tn/a\tM\nsub-09\t3\tM\n"
    )
    study, said = made(tmp_path, tmp_path / "study.csv", capsys)
    assert study.structures == ["a", "dseg 1", "dseg 53"] and "dseg 53" not in study["sub-01"]
    assert study.provenance.sources["sub-02", "a"].file == "sub-02/sub-02_a.vtk"
    assert study.covariates == {"score": {"sub-02": -1.234}, "sex": {"sub-01": "M", "sub-02": "F"}}
    for words in (
        "is a scan",
        "a.stl",
        "template.vtk",
        "x.mha",
        "for sub-01",
        "sub-09",
        "list sub-03",
    ):
        assert words in said


def test_freesurfers_subjects_give_their_nuclei_and_surfaces(tmp_path, capsys):
    for subject in "bert", "ernie", "fsaverage":
        for name in "mri", "surf":
            (tmp_path / subject / name).mkdir(parents=True)
        for name in "aseg", "wmparc":
            nib.save(nib.MGHImage(two_blocks(), np.eye(4)), tmp_path / subject / f"mri/{name}.mgz")
        for name in "lh.white", "lh.pial", "lh.inflated":
            save_freesurfer(tmp_path / subject / "surf" / name)
    study, said = made(tmp_path, tmp_path / "study.csv", capsys)
    assert study.subjects == ["bert", "ernie"] and "wmparc" in said
    assert study.structures == ["right_hippocampus", "lh_pial", "lh_white"]
    assert volume(study["bert"]["right_hippocampus"]) == pytest.approx(288, rel=0.01)


def test_freesurfers_longitudinal_runs_are_visits_with_the_times_of_its_table(tmp_path, capsys):
    scans = {"bo_y0": "bo", "bo_y2": "bo", "al_y0": "al", "al_y1": "al"}
    runs = [f"{scan}.long.{base}" for scan, base in scans.items()]
    for home in (*scans, *runs, "bo", "al", "cy_y0"):
        (tmp_path / "fs" / home / "mri").mkdir(parents=True)
        labels = 17 * (two_blocks() > 0).astype(np.int16)
        nib.save(nib.MGHImage(labels, np.eye(4)), tmp_path / "fs" / home / "mri/aseg.mgz")
    (tmp_path / "fs/qdec").mkdir()
    (tmp_path / "fs/qdec/long.qdec.table.dat").write_text(
        "# made up\nfsid fsid-base years\nbo_y2  bo 2.1\nbo_y0 bo 0\nal_y0 al 0\nal_y1 al 1.2\n"
    )
    assert main(["table", str(tmp_path / "fs"), "-o", str(tmp_path / "study.csv"), "--quiet"]) == 0
    assert (
        "no longitudinal run, and would differ from those who have: cy_y0"
        in capsys.readouterr().out
    )
    study = read_study(tmp_path / "study.csv")
    assert study.covariates == {
        "person": scans,
        "years": {"bo_y0": 0, "bo_y2": 2.1, "al_y0": 0, "al_y1": 1.2},
    }
    assert study.structures == ["left_hippocampus"]
    assert all(".long." in source.file for source in study.provenance.sources.values())


def test_bids_sessions_have_their_own_ages_and_their_participants_group(tmp_path):
    root = tmp_path / "bids"
    for person, age in (("sub-01", 70), ("sub-02", 64)):
        for session in ("ses-bl", "ses-y1"):
            (root / person / session).mkdir(parents=True)
            write(ball(), root / person / session / f"{person}_{session}_ball.vtk")
        (root / person / f"{person}_sessions.tsv").write_text(
            f"session_id\tacq_time\tage\n"
            f"ses-y1\t2021-03-04T10:00:00\t{age + 1}\nses-bl\tn/a\t{age}\n"
        )
    (root / "participants.tsv").write_text(
        "participant_id\tgroup\tage\nsub-01\tAD\t70\nsub-02\tCN\t64\n"
    )
    assert main(["table", str(root), "-o", str(tmp_path / "study.csv"), "--quiet"]) == 0
    columns = read_study(tmp_path / "study.csv").covariates
    assert {name: by["sub-02_ses-y1"] for name, by in columns.items()} == {
        "person": "sub-02",
        "session": "y1",
        "acq_time": "2021-03-04T10:00:00",
        "age": 65,
        "group": "CN",
        "participant's age": 64,
    }
    assert "sub-01_ses-bl" not in columns["acq_time"]


@pytest.mark.parametrize("other_base", [None, "unused"])
def test_two_scans_with_their_base_and_long_runs_are_two_visits(tmp_path, capsys, other_base):
    for home in filter(
        None, ("bo_y0", "bo_y2", "bo", "bo_y0.long.bo", "bo_y2.long.bo", other_base)
    ):
        (tmp_path / home / "mri").mkdir(parents=True)
        nib.save(nib.MGHImage(two_blocks(), np.eye(4)), tmp_path / home / "mri/aseg.mgz")
        if home in ("bo", other_base):
            (tmp_path / home / "base-tps").write_text("bo_y0\nbo_y2\n")
    study, said = made(tmp_path, tmp_path / "study.csv", capsys)
    assert study.covariates == {"person": {"bo_y0": "bo", "bo_y2": "bo"}}
    assert {s: study.provenance.sources[s, "right_hippocampus"].file for s in study} == {
        scan: f"{scan}.long.bo/mri/aseg.mgz#53" for scan in ("bo_y0", "bo_y2")
    }
    assert "no longitudinal run" not in said


def test_a_pair_of_header_and_image_is_one_file_of_a_folder(tmp_path):
    for subject in ("s01", "s02"):
        nib.save(
            nib.Nifti1Pair(two_blocks() * (two_blocks() == 1), np.eye(4)),
            tmp_path / f"{subject}_a.img",
        )
    notes = []
    roster = roster_of_folder(tmp_path, notes)
    assert [Path(row["a"]).name for row in roster.cells.values()] == ["s01_a.hdr", "s02_a.hdr"]
    assert not [note for note in notes if ".img" in note]
