"""A table together with its files."""

import hashlib
import threading
import weakref

import nrrd
import numpy as np
import pytest
from files.samples import assert_same, ball, fibres, save_nifti, save_untagged, two_blocks, volume

from shapecomplex.errors import InputError
from shapecomplex.io import reading
from shapecomplex.io.study.roster import Roster
from shapecomplex.io.study.sources import study_of_roster
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write
from shapecomplex.shapes.study import Source

HIPPOCAMPUS, AMYGDALA = ball((25, -30, -10), 9), ball((25, -15, -12), 5)


def table(folder, *rows):
    (folder / "study.csv").write_text("\n".join(rows))
    return folder / "study.csv"


def problems_of(path, **settings):
    with pytest.raises(InputError) as caught:
        read_study(path, **settings)
    return caught.value.problems


def test_shapes_come_with_their_source(tmp_path):
    path = save_nifti(tmp_path / "a.nii", two_blocks())
    header = {"space": "left-posterior-superior", "space directions": np.eye(3)}
    nrrd.write(str(tmp_path / "b.nrrd"), two_blocks(), header)
    study = read_study(table(tmp_path, "subject,x,y", "s1,a.nii#1,a.nii#53", "s2,NA,b.nrrd#1"))
    assert volume(study["s1"]["y"]) == pytest.approx(288, rel=1e-3)
    assert list(study["s2"]) == ["y"]
    checksum, place = hashlib.sha256(path.read_bytes()).hexdigest(), "study.csv, row 2 (subject s1)"
    sources = study.provenance.sources
    grid = (*two_blocks().shape, *np.eye(4)[:3].ravel())
    assert sources["s1", "y"] == Source(f'{place}, column "y"', "a.nii#53", checksum, "ras", grid)
    assert sources["s2", "y"].grid[3::5] == (-1, -1, 1)
    assert sources["s2", "y"].frame == "lps"


def test_each_image_is_decoded_once_and_let_go(tmp_path, monkeypatch):
    decoded, held, decode = [], [], reading.prepared

    def watched(labels):
        held.append(sum(image() is not None for image in decoded))
        decoded.append(weakref.ref(content := decode(labels)))
        return content

    monkeypatch.setattr(reading, "prepared", watched)
    for i in range(3):
        save_nifti(tmp_path / f"{i}.nii", two_blocks())
    rows = [f"s{i},{i}.nii#1,{i}.nii#53,./{i}.nii#7" for i in range(3)]
    assert len(problems_of(table(tmp_path, "subject,x,y,z", *rows), threads=1)) == 3
    assert held == [0, 0, 0]


def test_progress_counts_files_on_the_callers_thread(tmp_path):
    calls, me = [], threading.current_thread()
    for name in "ab":
        write(ball(), tmp_path / f"{name}.vtk")
    path = table(tmp_path, "subject,x", "s1,a.vtk", "s2,b.vtk", "s3,a.vtk")
    read_study(
        path, threads=2, on_progress=lambda *n: calls.append((*n, threading.current_thread()))
    )
    assert calls == [(0, 2, me), (1, 2, me), (2, 2, me)]


def test_every_problem_is_reported_at_once(tmp_path):
    save_nifti(tmp_path / "a.nii", two_blocks())
    save_nifti(tmp_path / "nan.nii", np.full((3, 3, 3), np.nan))
    (tmp_path / "empty.vtk").touch()
    (tmp_path / "broken.ply").write_text("ply\nformat")
    rows = ["s1,a.nii#7", "s2,gone.vtk", "", "s3,empty.vtk", "s4,broken.ply", "s5,nan.nii"]
    path = table(tmp_path, "subject,x,age,Age", *rows, "S1,a.nii", "s6,", ",a.nii")
    found = problems_of(path, untagged_frame={"y": "ras"})
    expected = [
        'study.csv, row 1: the columns 3 and 4 are both named "Age".',
        'study.csv, row 2 (subject s1), column "x": a.nii has no label 7. Its labels are 1, 53.',
        'study.csv, row 3 (subject s2), column "x": gone.vtk does not exist.',
        'study.csv, row 5 (subject s3), column "x": empty.vtk is empty.',
        'study.csv, row 6 (subject s4), column "x": broken.ply is damaged',
        'study.csv, row 7 (subject s5), column "x": nan.nii has NaN',
        'study.csv, row 8 (subject S1), column "subject": the subject is repeated: s1 is in row 2',
        "study.csv, row 9 (subject s6): the subject has no shape.",
        'study.csv, row 10, column "subject": the subject has no id.',
        'untagged_frame names "y"',
    ]
    assert len(found) == len(expected)
    for start in expected:
        assert any(problem.startswith(start) for problem in found), start


def test_notes_come_one_a_kind(tmp_path):
    for i in range(5):
        (tmp_path / f"{i}.obj").write_text("v 0 0 0\nv 1 0 0\nl 1 2\nl 1\nl 2\n")
    study = read_study(table(tmp_path, "subject,x", *(f"s{i},{i}.obj" for i in range(5))))
    assert study.provenance.notes == (
        "Files that state no frame were read as RAS: 0.obj, 1.obj, 2.obj and 2 more.",
        "Streamlines of a single point were dropped: 10 in 0.obj, 1.obj, 2.obj and 2 more.",
    )


def test_untagged_files_share_one_frame(tmp_path):
    bundle = fibres((25, -30, -10))
    save_untagged(HIPPOCAMPUS, tmp_path / "h.vtk", "lps")
    save_untagged(bundle, tmp_path / "f.vtk", "lps")
    study = read_study(table(tmp_path, "subject,hippocampus,fornix", "s1,h.vtk,f.vtk"))
    assert_same(study["s1"]["fornix"], bundle, 1e-4)
    assert study.provenance.sources["s1", "fornix"].frame == "lps"


@pytest.mark.parametrize("scale", [1, 10])
def test_a_file_that_fits_only_in_the_other_frame_stops_the_reading(tmp_path, scale):
    amygdala = AMYGDALA.with_points(scale * AMYGDALA.points)
    write(HIPPOCAMPUS.with_points(scale * HIPPOCAMPUS.points), tmp_path / "h.vtk")
    save_untagged(amygdala, tmp_path / "a.vtk", "ras")
    path = table(tmp_path, "subject,hippocampus,amygdala", "s06,h.vtk,a.vtk")
    (problem,) = problems_of(path)
    assert problem.startswith('study.csv, row 2 (subject s06), column "amygdala": a.vtk lies 5')
    assert "if it were RAS" in problem and "Pass --untagged-frame ras," in problem
    assert_same(read_study(path, untagged_frame="ras")["s06"]["amygdala"], amygdala, 1e-3)
    insisted = read_study(path, untagged_frame="lps")
    assert any(note.startswith("Check untagged_frame") for note in insisted.provenance.notes)


def test_ras_bundles_among_lps_surfaces_need_a_frame_by_structure(tmp_path):
    bundle = fibres((25, -30, 0))
    save_untagged(HIPPOCAMPUS, tmp_path / "h.vtk", "lps")
    save_untagged(bundle, tmp_path / "f.vtk", "ras")
    path = table(tmp_path, "subject,hippocampus,Fornix", "s1,h.vtk,f.vtk")
    (problem,) = problems_of(path)
    assert "--untagged-frame Fornix=ras" in problem
    shapes = read_study(path, untagged_frame={"fornix": "ras"})["s1"]
    assert_same(shapes["Fornix"], bundle, 1e-4)
    assert_same(shapes["hippocampus"], HIPPOCAMPUS, 1e-4)


def test_one_odd_file_among_untagged_ones_is_found(tmp_path):
    save_untagged(HIPPOCAMPUS, tmp_path / "h.vtk", "lps")
    save_untagged(AMYGDALA, tmp_path / "a.vtk", "lps")
    save_untagged(AMYGDALA, tmp_path / "odd.vtk", "ras")
    rows = ["s1,h.vtk,a.vtk", "s2,h.vtk,odd.vtk", "s3,h.vtk,a.vtk"]
    (problem,) = problems_of(table(tmp_path, "subject,hippocampus,amygdala", *rows))
    assert "odd.vtk lies" in problem


def test_a_left_and_a_right_structure_may_lie_apart(tmp_path):
    save_untagged(ball((-24, -2, -18)), tmp_path / "l.vtk", "lps")
    save_untagged(ball((25, -1, -18)), tmp_path / "r.vtk", "lps")
    assert len(read_study(table(tmp_path, "subject,left,right", "s1,l.vtk,r.vtk"))) == 1


def test_a_usual_gap_that_the_other_frame_closes_by_chance_is_accepted(tmp_path):
    rows = []
    for i, y in enumerate([0, 40, -35]):  # only the first head has the origin between the two
        write(ball((-20, y, 0), 9), tmp_path / f"h{i}.vtk")
        save_untagged(ball((20, y + 10, 0)), tmp_path / f"a{i}.vtk", "lps")
        rows.append(f"s{i},h{i}.vtk,a{i}.vtk")
    assert problems_of(table(tmp_path, "subject,hippocampus,amygdala", rows[0]))
    assert len(read_study(table(tmp_path, "subject,hippocampus,amygdala", *rows))) == 3


def test_braces_in_a_column_name_come_through_a_note(tmp_path):
    write(HIPPOCAMPUS, tmp_path / "a.vtk")
    note = read_study(table(tmp_path, "subject,{x},shape", "s1,,a.vtk")).provenance.notes[0]
    assert note == 'The column "{x}" is empty, and was left out.'
    assert (note.code, note.severity, note.values) == ("empty-column", "info", {"column": "{x}"})


def test_each_problem_of_a_roster_names_its_subject_and_column(tmp_path):
    write(HIPPOCAMPUS, whole := tmp_path / "whole.vtk")
    (cut := tmp_path / "cut.vtk").write_bytes(whole.read_bytes()[:200])
    cells = {
        "s1": {"left": str(tmp_path / "missing.vtk")},
        "s2": {"left": str(whole), "age": "1,234"},
        "s3": {"right": str(cut)},
    }
    with pytest.raises(InputError) as caught:
        study_of_roster(Roster(cells, ["left", "right"], ["age"]), None, lambda *_: None, [])
    found = {problem.subjects: problem.values["column"] for problem in caught.value.problems}
    assert found == {("s1",): "left", ("s2",): "age", ("s3",): "right"}
