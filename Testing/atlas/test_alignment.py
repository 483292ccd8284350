import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.shapes import arcs, egg, ellipsoid, posed, random_pose, two_nuclei

import shapecomplex as sc
from shapecomplex.alignment.groupwise import align_group
from shapecomplex.progress import Job

COMPLEX = two_nuclei(1)["s0"] | {"tract": arcs()}


def aligned(subjects, align, corresponding=()):
    aligner, poses = align_group(subjects, align, corresponding, Job())
    return aligner, poses, [posed(pose, s) for pose, s in zip(poses, subjects, strict=True)]


def disagreement(subjects, name):
    points = np.array([shapes[name].points for shapes in subjects if name in shapes])
    return np.linalg.norm(points - points.mean(0), axis=2).max()


def copies(shapes, align, count=6):
    random, made = np.random.default_rng(3), []
    for _ in range(count):
        pose = random_pose(random)
        if align != "rigid":
            pose[:3, :3] *= random.uniform(0.6, 1.6)
        if align == "affine":
            pose[:3, :3] = pose[:3, :3] @ (np.eye(3) + random.normal(0, 0.07, (3, 3)))
        made.append(posed(pose, shapes))
    return made


@pytest.mark.parametrize("align", ["rigid", "similarity", "affine"])
def test_copies_in_any_pose_come_together(align):
    aligner, poses, subjects = aligned(copies(COMPLEX, align), align)
    assert max(disagreement(subjects, name) for name in COMPLEX) < 0.15
    stretches = np.linalg.svd(np.array(poses)[:, :3, :3], compute_uv=False)
    assert np.log(stretches).mean() == pytest.approx(0, abs=1e-6)
    if align != "affine":
        np.testing.assert_allclose(stretches, stretches[:, [0, 0, 0]])
    newcomer = copies(COMPLEX, align, 7)[-1]
    assert disagreement([subjects[0], posed(aligner.pose(newcomer), newcomer)], "big") < 0.15


def test_rigid_alignment_keeps_size():
    subjects = copies(COMPLEX, "similarity")
    for pose in aligned(subjects, "rigid")[1]:
        np.testing.assert_allclose(pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=1e-9)


def test_a_lone_nearly_symmetric_structure_is_not_turned_over():
    subjects = aligned(copies({"egg": egg((10, 7, 5), 0, 400)}, "rigid", 10), "rigid")[2]
    assert disagreement(subjects, "egg") < 0.1


def test_symmetric_shapes_that_come_upright_stay_upright():
    random = np.random.default_rng(0)
    subjects = []
    for _ in range(10):
        shape = ellipsoid(count=300)
        turn = Rotation.from_rotvec(random.normal(0, 0.1, 3))
        subjects.append(
            {"x": shape.with_points(turn.apply(shape.points + random.normal(0, 0.3, (300, 3))))}
        )
    assert all(np.trace(pose[:3, :3]) > 2.7 for pose in aligned(subjects, "rigid")[1])


@pytest.mark.parametrize("align", ["rigid", "similarity", "affine"])
def test_a_mirrored_subject_is_never_mirrored_back(align):
    subjects = [*copies(COMPLEX, "rigid", 3), posed(np.diag([-1.0, 1, 1, 1]), COMPLEX)]
    assert all(np.linalg.det(pose) > 0 for pose in aligned(subjects, align)[1])


def test_a_flat_drawing_is_never_turned_over():
    t = np.linspace(0, 5, 60)
    spiral = {
        "x": sc.Bundle([np.column_stack([(5 + 3 * t) * np.cos(t), (5 + 3 * t) * np.sin(t), 0 * t])])
    }
    subjects = [spiral, spiral, posed(np.diag([-1.0, 1, 1, 1]), spiral)]
    assert all(pose[2, 2] > 0.999 for pose in aligned(subjects, "rigid")[1])


def test_subjects_that_lack_structures_are_aligned_by_the_rest():
    subjects = copies(COMPLEX, "rigid")
    for shapes, lacking in zip(subjects, ["big", "small", "tract"] * 2, strict=True):
        del shapes[lacking]
    assert max(disagreement(aligned(subjects, "rigid")[2], name) for name in COMPLEX) < 0.15


def test_corresponding_points_settle_the_pose_of_a_sphere():
    subjects = aligned(copies({"ball": ellipsoid(10)}, "rigid"), "rigid", ["ball"])[2]
    assert disagreement(subjects, "ball") < 0.01


def test_template_space_is_the_subjects_mean_pose():
    turns = Rotation.from_rotvec([(0, 0, 0.3), (0, 0, -0.3)]).as_matrix()
    subjects = [
        posed(np.block([[turn, np.zeros((3, 1))], [np.zeros(3), 1]]), COMPLEX) for turn in turns
    ]
    found = aligned(subjects, "rigid")[2][0]["big"].points
    np.testing.assert_allclose(
        found - found.mean(0), COMPLEX["big"].points - COMPLEX["big"].points.mean(0), atol=0.02
    )
