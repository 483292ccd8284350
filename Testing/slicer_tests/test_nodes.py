"""The logic on nodes, as from Slicer's Python console."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import reference
from support.shapes import arcs, posed, random_pose

import shapecomplex as sc
from shapecomplex.io.study.roster import subjects_and_structures
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.polydata import to_polydata


@pytest.fixture
def logic(host):
    return host.module.ShapeComplexAtlasLogic()


def model(slicer, shape, name):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLModelNode")
    node.SetName(name)
    node.SetAndObservePolyData(to_polydata(shape))
    return node


def put_under(slicer, node, matrix):
    transform = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
    slicer.util.updateTransformMatrixFromArray(transform, matrix)
    node.SetAndObserveTransformNodeID(transform.GetID())


def label_map(slicer, voxels, matrix, name):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode", name)
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(matrix))
    slicer.util.updateVolumeFromArray(node, np.ascontiguousarray(voxels.T))
    node.CreateDefaultDisplayNodes()
    return node


def in_folder(slicer, name, nodes):
    hierarchy = slicer.vtkMRMLSubjectHierarchyNode.GetSubjectHierarchyNode(slicer.mrmlScene)
    folder = hierarchy.CreateFolderItem(hierarchy.GetSceneItemID(), name)
    for node in nodes:
        hierarchy.CreateItem(folder, node)


def test_nodes_of_every_kind_give_the_atlas_of_the_same_files(slicer, logic, nuclei, tmp_path):
    """Each kind lies under a transform, and the nodes of all subjects share their names."""
    random, files = np.random.default_rng(0), {}
    for index, subject in enumerate(["s0", "s1", "s2"]):
        pose, folder = random_pose(random), tmp_path / subject
        i, j, k = np.indices((24, 20, 16))
        voxels = (
            ((i - 12) / (8 + index)) ** 2 + ((j - 9) / 6) ** 2 + ((k - 9) / 5) ** 2 < 1
        ).astype(np.int16)
        grid = np.array([[-1.0, 0, 0, 5], [0, 0.9, 0, -30], [0, 0, 1.2, -9], [0, 0, 0, 1]])
        higher = grid + np.outer([0, 0, 25, 0], [0, 0, 0, 1])
        nodes = [
            model(slicer, nuclei[subject]["big"], "big"),
            model(slicer, arcs(index, 3), "tract"),
        ]
        nodes.append(label_map(slicer, voxels * 7, grid, "labelled"))
        source, segments = (
            label_map(slicer, voxels, higher, "x"),
            slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode"),
        )
        assert slicer.modules.segmentations.logic().ImportLabelmapToSegmentationNode(
            source, segments
        )
        slicer.mrmlScene.RemoveNode(source)
        segments.GetSegmentation().GetNthSegment(0).SetName("segment")
        line, marks = arcs(index, 1).points[::3] + (0, 9, 0), np.eye(3) * (14 + index)
        curve = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsCurveNode", "curve")
        curve.SetCurveTypeToLinear()
        curve.SetNumberOfPointsPerInterpolatingSegment(1)
        points = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode", "marks")
        slicer.util.updateMarkupsControlPointsFromArray(curve, line)
        slicer.util.updateMarkupsControlPointsFromArray(points, marks)
        nodes += [segments, curve, points]
        for node in nodes:
            put_under(slicer, node, pose)
        in_folder(slicer, subject, nodes)

        folder.mkdir()
        files[subject] = posed(pose, {"big": nuclei[subject]["big"], "tract": arcs(index, 3)})
        for name, matrix in (("labelled", grid), ("segment", higher)):
            nibabel.save(nibabel.Nifti1Image(voxels, pose @ matrix), folder / f"{name}.nii")
            files[subject][name] = sc.read(folder / f"{name}.nii")
        files[subject] |= posed(pose, {"curve": sc.Bundle([line]), "marks": sc.Landmarks(marks)})
    logic.useScene()
    logic.fit(iterations=8, deformation_width=9)
    logic.saveResult(tmp_path / "out")
    ours, theirs = (
        sc.load(tmp_path / "out"),
        sc.fit_atlas(sc.Study(files), iterations=8, deformation_width=9),
    )
    assert (ours.subjects, list(ours.template)) == (theirs.subjects, list(theirs.template))
    for mine, other in ((ours.template, theirs.template), (ours.fitted("s1"), theirs.fitted("s1"))):
        for name, shape in mine.items():
            if isinstance(shape, sc.Surface):
                assert reference.vtk_mean_distance(shape, other[name]) < 0.05, name
            else:
                np.testing.assert_allclose(shape.points, other[name].points, atol=0.1, err_msg=name)


def test_two_nodes_of_one_name_stay_apart_and_a_deleted_one_is_named(
    slicer, logic, nuclei, tmp_path
):
    nodes = [model(slicer, nuclei[subject]["big"], "twin") for subject in ("s0", "s1", "s2")]
    logic.useScene()
    nodes[0].SetName("renamed")
    logic.fit(iterations=3, template=nodes[1])
    logic.saveResult(tmp_path)
    result = sc.load(tmp_path)
    assert result.subjects == ["twin", "twin 2", "twin 3"]
    for subject, own in zip(result.subjects, ("s0", "s1", "s2"), strict=True):
        assert (
            reference.vtk_mean_distance(result.fitted(subject)["twin"], nuclei[own]["big"]) < 0.12
        )
    slicer.mrmlScene.RemoveNode(nodes[2])
    with pytest.raises(sc.InputError, match=r"Subject twin 3.*no longer in the scene"):
        logic.fit()


def test_a_message_names_the_node_and_its_labels(slicer, logic):
    voxels = np.zeros((9, 9, 9), np.int16)
    voxels[2:7, 2:7, 2:7] = 4
    node = label_map(slicer, voxels, np.eye(4), "aseg")
    logic.setSubjects({"a": {"x": (node, 4)}, "b": {"x": (node, 53)}})
    assert logic.check() == [
        'Subject b, "x": aseg has no label 53. Its labels are 4. Pick among those.'
    ]


def test_the_transform_moves_points_as_the_product_does_and_warps_a_volume(
    host, slicer, logic, stored, tmp_path
):
    import vtk

    logic.openResult(stored)
    result = sc.load(stored)
    template, fitted = stacked(result.template), stacked(result.fitted("s3"))

    def moved(node, points):
        transform = vtk.vtkGeneralTransform()
        node.GetTransformToWorld(transform)
        return np.array([transform.TransformPoint(point) for point in points])

    forward, back = logic.addTransform("s3"), logic.addTransform("s3", inverse=True)
    assert np.linalg.norm(fitted - template, axis=1).max() > 1
    assert np.linalg.norm(moved(forward, template) - fitted, axis=1).max() < 0.1
    assert np.linalg.norm(moved(back, fitted) - template, axis=1).max() < 0.1

    centre = result.template["small"].points.mean(0)
    grid = np.diag([0.5, 0.5, 0.5, 1])
    grid[:3, 3] = centre - 10
    volume = label_map(
        slicer,
        (np.linalg.norm(np.indices((41,) * 3) - 20, axis=0) < 6).astype(np.int16),
        grid,
        "ball",
    )
    volume.SetAndObserveTransformNodeID(forward.GetID())
    assert volume.HardenTransform()
    matrix = vtk.vtkMatrix4x4()
    volume.GetIJKToRASMatrix(matrix)
    to_world = slicer.util.arrayFromVTKMatrix(matrix)
    warped = (
        np.argwhere(slicer.util.arrayFromVolume(volume))[:, ::-1] @ to_world[:3, :3].T
        + to_world[:3, 3]
    )
    reach = 3 + 0.25 * 3**0.5  # the ball's radius, and half a voxel's diagonal
    assert np.linalg.norm(warped - centre, axis=1).max() > reach + 0.5
    assert 2.8 < np.linalg.norm(moved(back, warped) - centre, axis=1).max() < reach

    name = forward.GetName()
    host.save_scene(tmp_path / "scene.mrb")
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "scene.mrb")
    assert np.linalg.norm(moved(slicer.util.getNode(name), template) - fitted, axis=1).max() < 0.1


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("s01_left_a s01_b s02_left_a s02_b", "s01:left_a s01:b s02:left_a s02:b"),
        ("amygdala1 hippo1 amygdala2 hippo2", "1:amygdala 1:hippo 2:amygdala 2:hippo"),
        ("fornix_s01 cst_s01 fornix_s02", "s01:fornix s01:cst s02:fornix"),
        (
            "hippocampus_001 hippocampus_003",
            "001:hippocampus 003:hippocampus",
        ),
        ("anna ben", "anna:shape ben:shape"),
    ],
)
def test_names_tell_subject_and_structure(names, expected):
    assert [":".join(pair) for pair in subjects_and_structures(names.split())] == expected.split()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_loaded_label_map_has_the_triangles_of_its_file(slicer, tmp_path, side):
    from shapecomplex.panels.scene.export import export

    i, j, k = np.indices((16, 14, 12))
    voxels = ((i - 7) ** 2 + (j - 6) ** 2 + (k - 4 - i / 5) ** 2 < 18).astype(np.int16)
    file = tmp_path / "labels.nii.gz"
    nibabel.save(nibabel.Nifti1Image(voxels, np.diag([side, 1.0, 2.0, 1.0])), file)
    node = slicer.modules.volumes.logic().AddArchetypeVolume(str(file), "labels", 1)
    found, wanted = sc.read(export(node, "1", tmp_path / "node")), sc.read(file)
    np.testing.assert_allclose(found.points, wanted.points, atol=1e-4)


def test_the_manuals_example_runs_and_the_panel_follows_it(
    slicer, panel, tmp_path, monkeypatch, capsys
):
    for index in range(8):
        in_folder(slicer, f"s{index}", [model(slicer, arcs(index, 2, 8 * (index % 2)), "tract")])
    monkeypatch.chdir(tmp_path)
    manual = (Path(__file__).parents[2] / "docs/slicer.md").read_text("utf-8")
    exec(re.search(r"```python slicer\n(.*?)```", manual, re.S)[1], {"slicer": slicer})
    assert float(capsys.readouterr().out) == pytest.approx(2 / 70)
    assert panel.control("position").text == "+2.00 standard deviations"
