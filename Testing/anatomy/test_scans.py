import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates
from support.interruptions import STORED
from support.scanned import BUMP, CENTRE, MARKER, SIZE

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.sources import roster_of_table, study_of_roster
from shapecomplex.pipeline.result import model_of
from shapecomplex.plugins.interface import Model


def in_template(scanned, point, subject="s0"):
    there = apply_affine(scanned.poses[subject], point)
    return apply_affine(np.linalg.inv(scanned.result.alignment(subject)), there)


def brightest(values, affine):
    return apply_affine(affine, np.argwhere(values > 0.8 * np.nanmax(values)).mean(axis=0))


def scan_of(scanned, *subjects):
    files = {s: scanned.files / f"{s}_T1w.nii" if s in subjects else None for s in scanned.poses}
    return model_of(scanned.result.with_anatomy({"scan": files})).anatomy.scan


def test_the_mean_scan_has_a_planted_spot_where_the_template_has_it(scanned):
    image = nib.load(scanned.folder / "template/scan.nii.gz")
    values = image.get_fdata()
    assert brightest(values, image.affine) == pytest.approx(in_template(scanned, MARKER), abs=1)
    at = apply_affine(np.linalg.inv(image.affine), in_template(scanned, CENTRE))
    # The scans' scales differ a hundredfold. The mean has that of the median one.
    assert values[tuple(np.rint(at).astype(int))] == pytest.approx(30, rel=0.1)
    assert values.max() > 55


def test_a_mirrored_row_has_its_spot_there_too(scanned):
    scan = scan_of(scanned, "s9")
    assert scan.subjects == ("s9",)
    found = brightest(scan.values, scan.affine)
    assert found == pytest.approx(in_template(scanned, MARKER), abs=1.5)


def test_the_deformation_takes_a_patients_bump_back_to_the_template(scanned, monkeypatch):
    def beyond_the_tip():
        """How far the nucleus reaches in the scan, which is 30 inside it and 10 outside."""
        scan, steps = scan_of(scanned, "s1"), np.linspace(-3, 3, 61)
        points = scanned.result.template["nucleus"].points
        ahead = in_template(scanned, BUMP + np.array([0, 9, 0]))
        line = points[np.linalg.norm(points - ahead, axis=1).argmin()] + np.outer(steps, [0, 1, 0])
        at = apply_affine(np.linalg.inv(scan.affine), line)
        return steps[(map_coordinates(scan.values, at.T, order=1) < 20).argmax()]

    deformed = beyond_the_tip()
    monkeypatch.setattr(type(model_of(scanned.result)), "warp", Model.warp)
    assert abs(deformed) < 0.5 < beyond_the_tip() - deformed


def test_bad_scans_are_named_and_left_out_and_the_finding_is_kept(scanned, tmp_path, capsys):
    folder = shutil.copytree(scanned.folder, tmp_path / "result")
    image = nib.load(scanned.files / "s2_T1w.nii")
    far = image.affine + np.outer([200, 0, 0, 0], [0, 0, 0, 1])
    nib.save(nib.Nifti1Image(image.get_fdata(), far), tmp_path / "far.nii")
    (tmp_path / "cut.nii").write_bytes((scanned.files / "s1_T1w.nii").read_bytes()[:999])
    files = {s: scanned.files / f"{s}_T1w.nii" for s in scanned.poses}
    files |= {"s0": "gone.nii", "s1": "cut.nii", "s2": "far.nii", "s3": ""}
    rows = "".join(f"{subject},{file}\n" for subject, file in files.items())
    (tmp_path / "scans.csv").write_text(f"subject,Scan\n{rows}")
    assert main(["anatomy", str(folder), str(tmp_path / "scans.csv"), "--quiet"]) == 0
    said = capsys.readouterr().out
    for part in ("gone.nii does not exist", "cut.nii is damaged", "far.nii misses", "for s3"):
        assert part in said
    model = model_of(loaded := sc.load(folder))
    assert model.anatomy.scan.subjects == tuple(scanned.poses)[4:]
    assert model.anatomy.part_names == model_of(scanned.result).anatomy.part_names
    assert "far.nii misses" in " ".join(loaded.notes)
    assert not any("scan" in note for note in model.doubts(loaded.subjects))
    summary = json.loads((folder / "compare/group/summary.json").read_bytes())
    assert summary["p_value"] == scanned.test.p_value
    old, new = (nib.load(f / "template/scan.nii.gz").get_fdata() for f in (scanned.folder, folder))
    assert not np.array_equal(old, new)
    scanned.result.save(folder)  # which knows nothing of the new scans, and must keep them
    assert model_of(sc.load(folder)).anatomy.scan.subjects == model.anatomy.scan.subjects


def test_nothing_is_added_if_no_scan_can_be_used(scanned):
    with pytest.raises(sc.InputError, match=r"(?s)No scan can be used.*s0 is left out.*not exist"):
        scanned.result.with_anatomy({"scan": dict.fromkeys(scanned.poses, "gone.nii")})


def test_a_scan_of_another_contrast_is_pointed_out(scanned, tmp_path):
    files = {s: scanned.files / f"{s}_T1w.nii" for s in scanned.poses}
    image, files["s4"] = nib.load(files["s4"]), tmp_path / "T2w.nii"
    nib.save(nib.Nifti1Image(100 - image.get_fdata(), image.affine), files["s4"])
    notes = model_of(scanned.result.with_anatomy({"scan": files})).notes
    assert [note.subjects for note in notes if note.code == "scan-unlike"] == [("s4",)]


def test_the_check_names_a_missing_scan_and_goes_on(scanned, capsys):
    text = (scanned.files / "study.csv").read_text().replace("s0_T1w", "gone")
    (table := scanned.files / "gap.csv").write_text("\n".join(text.splitlines()[:4]))
    assert main(["check", str(table), "--quiet"]) == 0
    assert "The scan of s0 is left out" in capsys.readouterr().out


def test_norms_hold_no_anatomy(scanned):
    base = model_of(scanned.result).anonymous()
    assert (base.anatomy.scan, base.anatomy.parts, base.study.provenance.anatomy) == (None, {}, {})
    assert not any(source.grid for source in base.study.provenance.sources.values())


@pytest.mark.parametrize("cell", ["{}_labels.nii#2", "{}_labels.nii", "{}.vtk"])
def test_a_structure_called_scan_stays_one(scanned, cell):
    rows = ["subject,nucleus,scan"]
    for subject in ("s0", "s1"):
        sc.write(scanned.result.template["satellite"], scanned.files / f"{subject}.vtk")
        rows.append(f"{subject},{subject}_labels.nii#1,{cell.format(subject)}")
    (table := scanned.files / "named.csv").write_text("\n".join(rows))
    study = sc.read_study(table)
    assert (study.structures, study.provenance.anatomy) == (["nucleus", "scan"], {})


def test_both_sides_of_the_panels_table_get_the_subjects_files(scanned):
    roster = roster_of_table(scanned.files / "study.csv", [])
    roster.cells = {"s0": roster.cells["s0"]}
    study = study_of_roster(roster, None, lambda *_: None, [], by_side="both=nucleus,satellite")
    assert study.structures == ["both"]
    scans = {row: files["scan", ""].name for row, files in study.provenance.anatomy.items()}
    assert scans == {"s0_left": "s0_T1w.nii", "s0_right": "s0_T1w.nii"}


def test_a_result_of_format_nine_opens_with_its_anatomy_and_its_grids(tmp_path):
    shutil.unpack_archive(STORED / "results-9.zip", tmp_path)
    (result := sc.load(tmp_path / "atlas")).save(tmp_path / "again")
    anatomy = model_of(result).anatomy
    assert len(anatomy.scan.subjects) == 8 and {"front", "back"} <= {*anatomy.part_names}
    image = nib.load(tmp_path / "again/compare/group/images/subjects/s0/normal.nii.gz")
    assert image.shape == SIZE
