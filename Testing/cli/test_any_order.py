"""A check names the odd subject, whoever that is and wherever its row stands."""

import numpy as np
import pytest
from files.samples import ball, save_nifti, two_blocks
from scipy.spatial.transform import Rotation
from support.tracts import posed
from support.visits import MARKS, TIMES

import shapecomplex as sc
from shapecomplex.alignment.groupwise import align_group
from shapecomplex.io.study.frames import SUBJECTS_COMPARED, find_misplaced
from shapecomplex.methods.atlas.checks import suspect_notes
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.pipeline.result import model_of
from shapecomplex.plugins.checks import handedness_notes
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import radius

HALF_TURN, MIRROR = (-1, -1, 1), (-1, 1, 1)


def times(factors):
    return lambda shapes: {n: s.with_points(s.points * factors) for n, s in shapes.items()}


def swapped(shapes):
    return shapes | {"putamen": shapes["amygdala"], "amygdala": shapes["putamen"]}


def each_in_turn(subjects, spoilt):
    """Each subject is the odd one once, so also the one of middling size that the others are
    first aligned to. Each time it has another row and another id."""
    for index, odd in enumerate(subjects):
        name, others = ("a", "s1x", "z")[index % 3], [s for s in subjects if s is not odd]
        rows = [(f"s{number}", shapes) for number, shapes in enumerate(others)]
        rows.insert(len(others) - index, (name, spoilt(odd)))
        yield name, dict(rows)


def named(notes, code):
    return [subject for note in notes if note.code == code for subject in note.subjects]


def suspects_of(shapes, corresponding=()):
    job = Job()
    aligned = align_group([*shapes.values()], "similarity", corresponding, job)
    return suspect_notes(sc.Study(shapes), *aligned, job)


def marks(count):
    random = np.random.default_rng(0)
    return [{"marks": sc.Landmarks(random.normal(MARKS, 0.2))} for _ in range(count)]


@pytest.mark.parametrize(
    ("spoilt", "code"),
    [(times(HALF_TURN), "turned-over"), (times(MIRROR), "mirrored"), (swapped, "swapped")],
)
def test_an_atlas_names_the_odd_subject_in_each_place(spoilt, code):
    for odd, shapes in each_in_turn([*demo_study(3, edge=4.0).values()][:5], spoilt):
        notes = suspects_of(shapes)
        assert named(notes, code) == [odd]
        assert {subject for note in notes for subject in note.subjects} == {odd}


@pytest.mark.parametrize("count", [3, 4, 7])
def test_turned_landmarks_are_named_in_each_place(count):
    for odd, shapes in each_in_turn(marks(count), times(HALF_TURN)):
        assert named(suspects_of(shapes, ["marks"]), "turned-over") == [odd]


def test_a_mirrored_subject_does_not_hide_a_turned_one():
    turned, *others = marks(7)
    for _, shapes in each_in_turn(others, times(MIRROR)):
        notes = suspects_of(shapes | {"turned": times(HALF_TURN)(turned)}, ["marks"])
        assert "turned" in named(notes, "turned-over")


def test_a_turned_visit_is_named_in_each_place():
    for odd, shapes in each_in_turn(marks(8), times(HALF_TURN)):
        columns = {
            "person": {subject: f"p{row // 2}" for row, subject in enumerate(shapes)},
            "age": {subject: 70.0 + row % 2 for row, subject in enumerate(shapes)},
        }
        result = sc.fit_longitudinal(sc.Study(shapes, columns), **TIMES, iterations=1)
        assert named(model_of(result).notes, "turned-over") == [odd]


def test_a_mixture_names_the_turned_subject_in_each_place():
    def turned(regions):
        return {n: posed(v, Rotation.from_euler("z", np.pi)) for n, v in regions.items()}

    subjects = [  # a lone callosum looks much the same from behind
        own | {"beside": posed(own["callosum"], Rotation.identity(), (25, 30, 0), 0.5)}
        for own in demo_tensors(2, voxel=4.0).values()
    ]
    for odd, shapes in each_in_turn(subjects, turned):
        result = sc.fit_mixture(sc.Study(shapes), iterations=2, nonrigid=False)
        assert named(model_of(result).notes, "turned-over") == [odd]


def test_a_mixture_blames_the_subject_that_shares_no_region():
    subjects = [*demo_tensors(2, voxel=4.0).values()]
    for odd, shapes in each_in_turn(subjects, lambda own: {"other": own["callosum"]}):
        with pytest.raises(sc.InputError, match=f"^{odd} share no region"):
            sc.fit_mixture(sc.Study(shapes))


def test_a_symmetric_subject_of_middling_size_does_not_hide_two_handednesses():
    shapes = {f"s{i}": times(MIRROR if i < 4 else 1)(own) for i, own in enumerate(marks(12))}
    flat = times((1, 1, 0.02))(shapes["s5"])
    size = np.median([radius(own["marks"]) for own in shapes.values()])
    shapes["flat"] = times(size / radius(flat["marks"]))(flat)
    notes = handedness_notes(sc.Study(shapes), None, Job().workers)
    assert set(named(notes, "two-handednesses")) - {"flat"} == {"s0", "s1", "s2", "s3"}


def test_the_usual_gap_between_structures_is_not_that_of_the_first_rows():

    def pair(first, second):
        return {"a": ball(first), "b": ball(second)}

    odd = {"odd": pair((20, 0, 0), (-20, 0, 0))}
    near = {f"near{i}": pair((20, 0, 0), (20, 9, 0)) for i in range(2 * SUBJECTS_COMPARED)}
    far = {f"far{i}": pair((20, 0, 0), (20, 0, 45)) for i in range(SUBJECTS_COMPARED)}
    for shapes in (odd | near | far, far | near | odd):
        untagged = [(subject, "b") for subject in shapes]
        assert [case.subject for case in find_misplaced(shapes, untagged, untagged)] == ["odd"]


@pytest.mark.parametrize("odd", range(3))
def test_one_mask_among_parcellations_does_not_make_them_a_structure(tmp_path, odd):
    rows = ["subject,nucleus,parcellation"]
    for row in range(3):
        sc.write(ball(), tmp_path / f"s{row}.vtk")
        save_nifti(tmp_path / f"s{row}.nii", two_blocks().clip(0, 1 if row == odd else 99))
        rows.append(f"s{row},s{row}.vtk,s{row}.nii")
    (tmp_path / "study.csv").write_text("\n".join(rows))
    assert sc.read_study(tmp_path / "study.csv").structures == ["nucleus"]
