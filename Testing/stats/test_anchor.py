"""Maps against what stands still, through whole fits."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.shapes.geometry import affine, apply, unit
from shapecomplex.stats.anchor import AFFINE, RIGID, SIMILARITY, Frame, poses_on

ROD = ellipsoid((20, 8, 6), count=160)
BALL = ellipsoid((9, 6, 4), count=80).points + np.array([0, 22, 0])
TIP = np.array([[-24.0, 0, 0], [-25, 0, 0], [-26, 0, 0]])
QUICK = {"permutations": 199}


def shift(points):
    """One end of the rod rises."""
    return 3 * np.exp(-(np.linalg.norm(points - [20, 0, 0], axis=1, keepdims=True) ** 4) / 12**4)


def study(change):
    random, shapes = np.random.default_rng(0), {}
    for index in range(12):
        pose = affine(Rotation.from_rotvec(random.normal(0, 0.1, 3)).as_matrix(), np.zeros(3))
        rod, ball, tip = (
            apply(pose, p + (index >= 6) * change(p) + random.normal(0, 0.1, p.shape))
            for p in (ROD.points, BALL, TIP)
        )
        shapes[f"s{index:02}"] = {
            "rod": ROD.with_points(rod),
            "ball": sc.Landmarks(ball),
            "tip": sc.Landmarks(tip),
        }
    groups = {subject: "ab"[index >= 6] for index, subject in enumerate(shapes)}
    return sc.Study(shapes, {"group": groups, "site": dict(zip(shapes, "xy" * 6, strict=True))})


def fitted(study, **more):
    settings = {"metric": "landmark", "deformation_width": 8, "iterations": 12, "noise": 0.1}
    return sc.fit_atlas(study, **settings, **more)


@pytest.fixture(scope="module")
def result():
    return fitted(study(lambda points: shift(points) * [0, 0, 1]))


def read(test):
    """The share of the shift that is shown, and of the far points that are marked."""
    maps, true = test.maps["rod"], shift(ROD.points)[:, 0]
    return maps.magnitude[true > 2].sum() / true[true > 2].sum(), np.mean(
        maps.p_fwe[true < 0.01] <= 0.05
    )


def test_a_local_shift_is_shown_whole_and_nowhere_else(result):
    usual, found, named = (
        sc.compare(result, "group", anchor=a, **QUICK) for a in ("all", "auto", "ball")
    )
    assert usual.p_value == found.p_value == named.p_value <= 0.01
    assert read(usual)[0] < 0.8 and read(usual)[1] > 0.3
    assert read(found)[0] == pytest.approx(1, abs=0.07) and read(found)[1] < 0.02
    assert read(named)[0] == pytest.approx(1, abs=0.1)
    assert (usual.anchor, named.anchor) == ({}, {"rod": 0, "ball": 1, "tip": 0})
    assert 0.3 < found.anchor["rod"] < 0.8
    first, second = (found.mean(group)["rod"].points for group in "ab")
    np.testing.assert_allclose(second - first, found.maps["rod"].displacement, atol=0.1)


def test_a_subject_who_lacks_the_moving_structure_does_not_lose_the_anchor():
    whole = study(lambda points: (points[:, 1:2] > 14) * np.array([0, 0, 3]))
    mesh, shapes = ellipsoid((9, 6, 4), count=80), {s: {"rod": whole[s]["rod"]} for s in whole}
    for subject in shapes.keys() - {"s03"}:
        shapes[subject]["ball"] = mesh.with_points(whole[subject]["ball"].points)
    result = fitted(sc.Study(shapes, whole.covariates))
    test = sc.compare(result, "group", **QUICK)
    assert test.maps["ball"].magnitude.mean() == pytest.approx(3, abs=0.3)
    assert test.maps["rod"].magnitude.max() < 0.4
    with pytest.raises(sc.InputError, match='"ball" is missing in s03'):
        sc.compare(result, "group", anchor="ball")


def test_an_enlargement_reads_as_outward_everywhere():
    whole = study(lambda points: 0.04 * points)
    rods = sc.Study({s: {"rod": whole[s]["rod"]} for s in whole}, whole.covariates)
    test = sc.compare(fitted(rods), "group", **QUICK)
    assert test.p_value <= 0.01 and test.maps["rod"].normal.min() > 0


def test_without_a_finding_the_frame_stays_and_the_test_says_what_it_rules_out(result):
    test, usual = (sc.compare(result, "site", anchor=a, **QUICK) for a in ("auto", "all"))
    maps = test.maps["rod"]
    assert test.p_value > 0.05 and not test.anchor
    np.testing.assert_array_equal(maps.displacement, usual.maps["rod"].displacement)
    assert maps.ruled_out >= np.abs(maps.normal_interval).max() * 0.98
    assert f"of more than {maps.ruled_out:#.2g} mm in rod" in test._repr_html_()


@pytest.mark.parametrize(
    ("anchor", "words"),
    [
        ("bal", 'no structure "bal" to hold still. Did you mean "ball"'),
        (["tip"], "tip is too small or too straight"),
        ([], "will not do"),
        (3, "will not do"),
    ],
)
def test_an_anchor_that_cannot_work_is_refused(result, anchor, words):
    with pytest.raises(sc.InputError, match=words):
        sc.compare(result, "group", anchor=anchor)


@pytest.mark.parametrize("given", [["ball", "tip"], ["ball, tip"]])
def test_the_command_and_the_report_say_what_was_held_still(result, tmp_path, capsys, given):
    result.save(tmp_path)
    flags = ["--by", "group", "--permutations", "199", "--quiet", "--anchor", *given]
    assert main(["compare", str(tmp_path), *flags]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert "held still, as asked: ball and tip." in text
    summary = json.loads((tmp_path / "compare/group/summary.json").read_bytes())
    assert summary["anchor"] == {"how": "named", "shares": {"rod": 0, "ball": 1, "tip": 1}}


def test_a_subject_in_centimetres_is_left_out_of_the_volumes_and_doubted():
    whole = study(lambda points: 0.05 * points)
    shapes = {s: {"rod": whole[s]["rod"]} for s in whole}
    shapes["s01"] = {"rod": ROD.with_points(shapes["s01"]["rod"].points / 10)}
    result = fitted(sc.Study(shapes, whole.covariates), align="similarity")
    test = sc.compare(result, "group", **QUICK)
    volume = test.volumes["rod"]
    assert volume.difference / volume.reference == pytest.approx(1.05**3 - 1, abs=0.01)
    assert any("Left out of the volumes" in note and "s01" in note for note in test.notes)
    scores = sc.cross_validate(result, "group", folds="leave-one-out", progress=False)
    doubt = '"rod" is over twice or under half the usual size in s01.'
    assert doubt in test.notes and doubt in scores.notes
    assert result._model.doubts(["s01"]) != result._model.doubts(["s02"])


@pytest.mark.parametrize("size", [RIGID, SIMILARITY, AFFINE])
def test_a_pose_undoes_its_own_kind_of_motion_from_the_normal_parts_alone(size):
    linear = Rotation.from_rotvec([0.01, -0.02, 0.015]).as_matrix() * (1 + 0.02 * (size > RIGID))
    motion = affine(
        linear @ np.diag([1, 1 + 0.02 * (size == AFFINE), 1]), np.array([0.3, -0.2, 0.1])
    )
    points = np.vstack([ROD.points, BALL])
    normals = unit(np.random.default_rng(0).normal(size=points.shape))
    frame = Frame(points, np.ones(240), normals[:, :, None] * normals[:, None])
    moves = np.einsum("pab,pb->pa", frame.measured, apply(motion, points) - points)
    (pose,) = poses_on(frame, points[:, 0] < 8, moves[None], size)
    np.testing.assert_allclose(apply(pose @ motion, points), points, atol=0.03)
