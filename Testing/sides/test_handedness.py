"""The note on a study that falls into two handednesses."""

import numpy as np
import pytest
from support.shapes import arcs, ellipsoid, posed, random_pose
from support.small_studies import QUICK

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.compute.workers import Workers
from shapecomplex.io.study.demo import write_demo
from shapecomplex.plugins.checks import handedness_notes
from shapecomplex.shapes.sides import mirror_image


def helices(count, seed=0):
    random, shapes = np.random.default_rng(seed), {}
    for index in range(count):
        t = np.linspace(0, 6, 30)
        helix = np.column_stack([10 * np.cos(t), 10 * np.sin(t), 4 * t])
        shapes[f"s{index}"] = {"tract": sc.Bundle([helix * random.uniform(0.9, 1.1, 3)])}
    return shapes


def landmarks(count):
    random = np.random.default_rng(0)
    points = random.normal(0, 10, (8, 3)) + random.normal(0, 0.7, (count, 8, 3))
    return {f"s{index}": {"marks": sc.Landmarks(own)} for index, own in enumerate(points)}


def with_mirror_images(shapes, rows):
    """As a study whose files came so, with no record of it."""
    names = [list(shapes)[row] for row in rows]
    images = {s: {n: mirror_image(shape) for n, shape in shapes[s].items()} for s in names}
    sides = {s: "left" if s in names else "right" for s in shapes}
    return sc.Study(dict(shapes) | images, {"side": sides}), tuple(names)


def found_in(study):
    with Workers(1) as workers:
        return handedness_notes(study, None, workers)


@pytest.mark.parametrize("rows", [(1, 3, 5, 7), (4, 5, 6, 7), (0, 1), (0, 3, 4)])
def test_the_smaller_set_is_named_in_any_order_pose_and_size(rows):
    random = np.random.default_rng(1)
    shapes = {
        subject: posed(random_pose(random) * random.uniform(0.7, 1.4), own)
        for subject, own in landmarks(8).items()
    }
    study, names = with_mirror_images(shapes, rows)
    (note,) = found_in(study)
    assert (note.code, note.severity, note.subjects) == ("two-handednesses", "warning", names)
    assert "--mirror side=left" in note


def test_the_remedy_ends_the_note():
    study, _ = with_mirror_images(landmarks(6), (1, 2))
    assert "--mirror subject=s1,s2" in found_in(sc.Study(study))[0]
    assert found_in(study.mirrored(side="left")) == []
    assert "Check that setting" in found_in(sc.Study(landmarks(6)).mirrored(subject="s1,s2"))[0]


def test_a_few_among_many_are_found():
    study, names = with_mirror_images(landmarks(30), (4, 11, 23))
    assert found_in(study)[0].subjects == names


def test_subjects_that_lack_structures_or_size_are_no_obstacle():
    shapes = {s: own | {"arcs": arcs()} for s, own in helices(6).items()}
    del shapes["s0"]["arcs"], shapes["s1"]["arcs"]
    shapes["point"] = {"mark": sc.Landmarks([(1, 2, 3)])}
    study, names = with_mirror_images(shapes, (1, 4))
    assert found_in(study)[0].subjects == names


@pytest.mark.parametrize("count", [4, 12])
def test_chance_asymmetries_of_a_symmetric_shape_raise_no_alarm(count):
    random = np.random.default_rng(count)
    half = random.normal(0, 10, (6, 3))
    symmetric = np.vstack([half, half * (-1, 1, 1)])
    for modes in (1, 3, 30):
        moves = np.tensordot(
            random.normal(size=(count, modes)), random.normal(size=(modes, 12, 3)), 1
        )
        points = symmetric + 3 / np.sqrt(modes) * moves
        marks = {f"s{i}": {"marks": sc.Landmarks(own)} for i, own in enumerate(points)}
        assert found_in(sc.Study(marks)) == []
    balls = {f"s{i}": {"ball": ellipsoid(random.uniform(5, 9, 3), count=60)} for i in range(count)}
    assert found_in(sc.Study(balls)) == []


@pytest.mark.parametrize(
    "model",
    ["atlas", *(pytest.param(m, marks=pytest.mark.full_size) for m in ("currents", "double"))],
)
def test_check_tells_of_it(model, tmp_path, capsys):
    shapes = {s: own | {"ball": ellipsoid((4, 3, 2), count=30)} for s, own in helices(4).items()}
    table = write_demo(with_mirror_images(shapes, (0, 2))[0], tmp_path, False)
    assert main(["check", str(table), "--model", model, "--align=none", "--quiet"]) == 0
    assert "two handednesses: s1, s3 are" in capsys.readouterr().out


def test_a_fit_keeps_the_note(tmp_path):
    study, names = with_mirror_images(landmarks(4), (2, 3))
    sc.fit_atlas(study, **QUICK, output=tmp_path)
    assert [n.subjects for n in sc.load(tmp_path)._model.notes if n.code == "two-handednesses"] == [
        names
    ]


def test_a_mixture_keeps_the_note():
    random, shapes = np.random.default_rng(0), {}
    for subject, own in helices(4).items():
        points = np.repeat(own["tract"].points, 5, axis=0) + random.normal(size=(150, 3))
        axes = np.repeat(np.gradient(own["tract"].points, axis=0), 5, axis=0)
        shapes[subject] = {"tract": sc.HybridPoints(points, axes, random.uniform(0.4, 0.6, 150))}
    study, names = with_mirror_images(shapes, (1, 2))
    notes = sc.fit_mixture(
        study, components=8, iterations=1, align="none", nonrigid=False
    )._model.notes
    assert [note.subjects for note in notes if note.code == "two-handednesses"] == [names]


def test_real_hippocampi_are_told_from_their_own_mirror_images(shared, sized):
    files = sorted((shared / "data/hoa2-subcortical/meshes").glob("*_hippocampus.vtk"))
    own = [{"hippocampus": sc.read(file)} for file in files[: sized(4, 16)]]
    shapes = {f"s{index}": shapes for index, shapes in enumerate(own * 2)}
    study, names = with_mirror_images(shapes, range(len(own), len(shapes)))
    assert found_in(study)[0].subjects == names
    assert found_in(study.mirrored(side="left")) == []


@pytest.mark.full_size
@pytest.mark.parametrize(
    "table",
    [
        "hoa2-subcortical/five-structures.csv",
        "joubert-brainstems/study.csv",
        "acdc-hearts/thick-walls.csv",
        "schizophrenia-outlines/study.csv",
        "deformetrica-examples/starmen/study.csv",
    ],
)
def test_real_studies_of_one_handedness_raise_no_alarm(table, real_study):
    assert found_in(real_study(table)) == []


def test_a_test_of_sides_that_are_mirror_images_stops():
    own = list(landmarks(4).values())
    shapes = {f"s{index}": shapes for index, shapes in enumerate(own * 2)}
    result = sc.fit_atlas(with_mirror_images(shapes, range(4, 8))[0], **QUICK)
    with pytest.raises(sc.InputError, match=r'"side" goes with handedness.*--mirror side=left'):
        sc.compare(result, "side")
