"""Meshes, landmarks and tractograms as other programs write them, against the right values."""

import gzip
import json
import zipfile
from io import BytesIO

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from files.other_writers import gzipped, markup, save_fcsv, save_mni, save_tck, save_trx, save_tt
from files.samples import (
    FLIP,
    assert_same,
    ball,
    fibres,
    refusal,
    save_nifti,
    save_untagged,
    save_with,
    volume,
)
from scipy.spatial.transform import Rotation
from support.shapes import egg, posed, random_pose
from support.small_studies import marks
from vtkmodules.vtkCommonCore import vtkVariant, vtkVariantArray
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io import limits
from shapecomplex.shapes import topology
from shapecomplex.shapes.polydata import to_polydata

TURN = Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix()
NAMES = ["nasion", "bregma", "lambda", "left porion", "right porion", "basion"]


def oblique(handedness):
    return nib.affines.from_matvec(TURN * (1.5 * handedness, 1.0, 2.0), (-20, 15, -30))


@pytest.fixture(scope="module")
def misread(shared):
    return shared / "data/misread"


def test_real_meshes_and_landmarks_equal_their_other_forms(misread):
    formats = misread.parent / "formats"
    surface = sc.read(formats / "written-here/hippocampus.surf.gii")
    assert_same(sc.read(misread / "meshes/mni.obj"), surface, 1e-3)
    for name in ("lps.fcsv", "old-ras.fcsv"):
        expected = sc.read(formats / "slicermorph/AKR_J.mrk.json")
        assert_same(sc.read(misread / "landmarks" / name), expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("example.tck.gz", 305),
        ("example.trk.gz", 305),
        ("float64.tck", 40),
        ("groups.trx#Left", 25),
    ],
)
def test_real_tractograms_equal_their_other_forms(misread, name, count):
    whole = nib.streamlines.load(misread.parent / "formats/rorden/example.tck").streamlines
    assert_same(sc.read(f"{misread}/tracts/{name}"), sc.Bundle(whole[:count]), 1e-3)


def test_a_real_mesh_of_first_needs_its_image(misread):
    mesh, image = misread / "first/L_Thal_first.vtk", misread / "first/T1.nii.gz"
    placed = sc.read(mesh, reference=image)
    assert placed.points.mean(axis=0) == pytest.approx((-8, 13, 27), abs=0.7)
    assert volume(placed) == pytest.approx(7268, abs=1)
    for path in (mesh, misread.parent / "formats/mrtrix/first.vtk"):
        assert "image that FIRST was run on" in refusal(path, untagged_frame="ras")


def first_run(folder, handedness, prefix="s1-", title="this file was written using fslvtkio"):
    """A ball about the voxel (10, 20, 8), in FSL's coordinates. Returns its true centre."""
    affine, size = oblique(handedness), (30, 40, 20)
    centre = np.array([size[0] - 1 - 10 if handedness > 0 else 10, 20, 8]) * (1.5, 1.0, 2.0)
    writer = vtkPolyDataWriter()
    writer.SetHeader(title)
    shape = topology.outward(egg((5, 4, 3), (0, 0, 0), 100))
    # FIRST's triangles face inward.
    shape = sc.Surface(shape.points - shape.points.mean(axis=0) + centre, shape.triangles[:, ::-1])
    save_with(writer, to_polydata(shape), folder / f"{prefix}L_Thal_first.vtk")
    save_nifti(folder / "T1.nii.gz", np.random.default_rng(0).random(size, "f4"), affine)
    return nib.affines.apply_affine(affine, (10, 20, 8))


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_mesh_of_first_lies_on_its_voxels_and_faces_outward(tmp_path, handedness):
    centre, mesh = first_run(tmp_path, handedness), tmp_path / "s1-L_Thal_first.vtk"
    assert 'column "reference"' in refusal(mesh)
    placed = sc.read(mesh, reference=tmp_path / "T1.nii.gz")
    assert placed.points.mean(axis=0) == pytest.approx(centre, abs=1e-3)
    assert volume(placed) > 0
    sc.write(ball(centre), tmp_path / "ball.vtk")
    (tmp_path / "a.csv").write_text(f"id,a,b,Reference\ns1,{mesh.name},ball.vtk,T1.nii.gz\n")
    study = sc.read_study(tmp_path / "a.csv")
    assert study.structures == ["a", "b"]
    assert_same(study["s1"]["a"], placed)
    assert_same(study["s1"]["b"], sc.read(tmp_path / "ball.vtk"))
    (tmp_path / "T1.nii.gz").rename(tmp_path / "s1_all_fast_firstseg.nii.gz")
    assert_same(sc.read(mesh), placed)


def test_a_name_of_firsts_alone_moves_no_mesh(tmp_path):
    centre, mesh = first_run(tmp_path, 1, title="vtk output"), tmp_path / "s1-L_Thal_first.vtk"
    (tmp_path / "T1.nii.gz").rename(image := tmp_path / "s1_all_fast_firstseg.nii.gz")
    assert "scanner space, give it another name" in refusal(mesh, untagged_frame="ras")
    assert sc.read(mesh, reference=image).points.mean(axis=0) == pytest.approx(centre, abs=1e-3)
    converted = ball((12, -18, 7))
    assert_same(
        sc.read(save_untagged(converted, mesh, "ras"), untagged_frame="ras"), converted, 1e-3
    )


def test_a_folder_of_firsts_meshes_gives_a_table_to_fill_in(tmp_path, capsys):
    (folder := tmp_path / "first").mkdir()
    for subject in "s1", "s2":
        centre = first_run(folder, 1, f"{subject}-")
        (folder / "T1.nii.gz").rename(folder / f"{subject}.nii.gz")
    (folder / "s1_to_std_sub.mat").write_text("1 0 0 0")
    table = tmp_path / "a.csv"
    assert main(["table", str(folder), "-o", str(table), "--quiet"]) == 0
    assert 'meshes of s2 are those of FSL FIRST. Fill the column "reference"' in " ".join(
        capsys.readouterr().out.split()
    )
    rows = pd.read_csv(table)
    rows.assign(reference=["", "first/s2.nii.gz"]).to_csv(table, index=False)
    for shapes in sc.read_study(table).values():
        (shape,) = shapes.values()
        assert shape.points.mean(axis=0) == pytest.approx(centre, abs=1e-3)


def test_a_wrong_reference_is_refused(tmp_path):
    first_run(tmp_path, 1, "")
    mesh, small = (
        tmp_path / "L_Thal_first.vtk",
        save_nifti(tmp_path / "b.nii", np.ones((5, 5, 5), "u1")),
    )
    assert "lies outside its reference" in refusal(mesh, reference=small)
    assert "c.nii, which does not exist" in refusal(mesh, reference=tmp_path / "c.nii")
    sc.write(ball(), tmp_path / "own.vtk")
    assert "states its own frame" in refusal(tmp_path / "own.vtk", reference=small)


def test_structures_that_lie_implausibly_apart_get_a_note(tmp_path, capsys):
    rows = ["id,a,b"]
    for index, far in enumerate([164, 35, 164]):
        sc.write(ball((0, 0, 0), 8 + index), tmp_path / f"a{index}.vtk")
        sc.write(ball((0, 0, far), 7 + index), tmp_path / f"b{index}.vtk")
        rows.append(f"s{index},a{index}.vtk,b{index}.vtk")
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert main(["check", str(tmp_path / "a.csv"), "--quiet"]) == 0
    assert "The structures of s0, s2 lie up to 149 mm apart" in capsys.readouterr().out


def meshes_in_order(count=5):
    random = np.random.default_rng(0)
    shapes = (egg(np.array([20, 7, 5]) * random.uniform(0.8, 1.2, 3), 0, 200) for _ in range(count))
    return {f"s{i}": posed(random_pose(random), {"a": shape}) for i, shape in enumerate(shapes)}


def reordered(shape, order):
    return sc.Surface(shape.points[order], np.argsort(order)[shape.triangles])


@pytest.mark.parametrize("odd", ["s0", "s3"])
@pytest.mark.parametrize("how", ["at random", "within slices"])
def test_the_landmark_metric_refuses_points_in_another_order(odd, how):
    shapes, random = meshes_in_order(), np.random.default_rng(1)
    order = random.permutation(200)
    if how == "within slices":  # as two meshings of label maps are
        order = np.concatenate([random.permutation(part) for part in np.split(np.arange(200), 10)])
    shapes[odd]["a"] = reordered(shapes[odd]["a"], order)
    with pytest.raises(sc.InputError, match="another order") as caught:
        sc.fit_atlas(sc.Study(shapes), metric="landmark")
    assert [odd in problem for problem in caught.value.problems] == [True]


def test_points_that_correspond_in_nobody_or_not_to_the_atlas_are_refused():
    shapes, random = meshes_in_order(), np.random.default_rng(1)
    atlas = sc.fit_atlas(sc.Study(shapes), metric="landmark", iterations=1)
    mixed = {s: {"a": reordered(own["a"], random.permutation(200))} for s, own in shapes.items()}
    with pytest.raises(sc.InputError, match="do not correspond"):
        sc.fit_atlas(sc.Study(mixed), metric="landmark")
    bare = {s: {"a": sc.Landmarks(own["a"].points)} for s, own in mixed.items()}
    with pytest.raises(sc.InputError, match="do not correspond"):
        sc.fit_atlas(sc.Study(bare))
    with pytest.raises(sc.InputError, match="do not correspond"):
        sc.register(atlas, sc.Study({"s0": mixed["s0"]}))


def named_study(folder, orders, names=NAMES):
    """Returns the table, and each subject's points in the order of NAMES."""
    folder.mkdir()
    random, rows, true = np.random.default_rng(0), ["id,skull"], []
    for index, order in enumerate(orders):
        true.append(points := 3 * ball().points[:6] + random.normal(0, 0.3, (6, 3)))
        own = [NAMES[i] if index else names[i] for i in order]
        if index % 2:
            save_fcsv(folder / (file := f"{index}.fcsv"), points[order], own, "RAS")
        else:
            listed = markup("Fiducial", points[order], coordinateSystem="RAS")
            for point, name in zip(listed["controlPoints"], own, strict=True):
                point["label"] = name.upper()
            (folder / (file := f"{index}.mrk.json")).write_text(json.dumps({"markups": [listed]}))
        rows.append(f"s{index},{file}")
    (folder / "study.csv").write_text("\n".join(rows))
    return folder / "study.csv", true


def test_named_landmarks_are_matched_by_name_also_to_an_atlas(tmp_path):
    usual, other = list(range(6)), [3, 1, 5, 0, 2, 4]
    table, true = named_study(tmp_path / "a", [other, usual, usual, other[::-1]])
    study = sc.read_study(table)
    np.testing.assert_allclose([study[s]["skull"].points for s in study], true)
    atlas = sc.fit_atlas(study, iterations=5)
    assert any("s0, s3, and were matched by their names" in note for note in atlas.notes)
    atlas.save(tmp_path / "atlas")
    table, true = named_study(tmp_path / "b", [other])
    new = sc.register(sc.load(tmp_path / "atlas"), sc.read_study(table))
    np.testing.assert_allclose(new.fitted("s0")["skull"].points, true[0], atol=1)
    table, _ = named_study(tmp_path / "c", [usual] * 3, ["inion", *NAMES[1:]])
    with pytest.raises(sc.InputError, match=r"s0.*lacks nasion and has inion"):
        sc.read_study(table)


def test_slicers_own_names_among_the_users_count_by_their_turn(tmp_path):
    points, rows = 3 * ball().points[:6], ["id,skull"]
    for index, order in enumerate([range(6), range(6), [2, 1, 3, 4, 0, 5]]):
        names = ["AC", "PC", *(f"s{index}-{turn}" for turn in range(3, 7))]
        save_fcsv(
            tmp_path / f"{index}.fcsv", points[order] + index, [names[i] for i in order], "RAS"
        )
        rows.append(f"s{index},{index}.fcsv")
    (tmp_path / "a.csv").write_text("\n".join(rows))
    study = sc.read_study(tmp_path / "a.csv")
    np.testing.assert_allclose(
        [study[f"s{i}"]["skull"].points - i for i in range(3)], [points] * 3, atol=1e-6
    )


@pytest.mark.parametrize(
    ("frame", "flip"), [("0", 1), ("RAS", 1), ("1", FLIP), ("LPS", FLIP)], ids=str
)
def test_an_fcsv_file_is_in_the_frame_that_it_states(tmp_path, frame, flip):
    save_fcsv(tmp_path / "a.fcsv", names=["a,b", *"cdefg"], frame=frame)
    assert_same(sc.read(tmp_path / "a.fcsv"), sc.Landmarks(ball().points[:6] * flip))


def test_faulty_lists_of_points_are_refused(tmp_path):
    save_fcsv(path := tmp_path / "a.fcsv", names=NAMES)
    text = path.read_text()
    for broken, cause in (
        (text.replace('"bregma",,,2', '"bregma",,,0'), "not placed: bregma"),
        (text.replace("LPS", "2"), "coordinate system"),
        (text[:-45], "incomplete"),
    ):
        path.write_text(broken)
        assert cause in refusal(path)
    (path := tmp_path / "a_local.particles").write_text("1 2 3 \r\n4 5 6.25\n")
    assert sc.read(path, untagged_frame="ras").points.tolist() == [[1, 2, 3], [4, 5, 6.25]]
    for text, cause in ("1 2 3\n4 5 6.2", "cut short"), ("1 2 3\n4 5\n", "point 2"):
        path.write_text(text)
        assert cause in refusal(path)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("shape", [ball(), fibres()], ids=repr)
def test_an_mni_object_is_what_vtk_wrote(tmp_path, shape, binary):
    save_mni(tmp_path / "a.obj", shape, binary)
    assert_same(sc.read(tmp_path / "a.obj"), shape, 1e-3)


@pytest.mark.parametrize("kind", [1, 2])
def test_a_variant_array_in_legacy_vtk_is_passed_over(tmp_path, kind):
    data, variants, writer = to_polydata(ball()), vtkVariantArray(), vtkPolyDataWriter()
    variants.SetName("about")
    for value in (vtkVariant(1), vtkVariant("two words"), vtkVariant(""), vtkVariant(2.5)):
        variants.InsertNextValue(value)
    data.GetFieldData().AddArray(variants)
    writer.SetFileType(kind)
    assert_same(
        sc.read(save_with(writer, data, tmp_path / "a.vtk"), untagged_frame="ras"), ball(), 1e-3
    )


@pytest.mark.parametrize("damage", [b"elemenX face", b"element fXce", b"comment face"])
def test_a_ply_whose_faces_are_misnamed_is_not_landmarks(tmp_path, damage):
    sc.write(ball(), path := tmp_path / "a.ply")
    path.write_bytes(path.read_bytes().replace(b"element face", damage))
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("counted", [True, False])
def test_a_trk_whose_tail_is_zeros_is_refused(tmp_path, counted):
    random = np.random.default_rng(0)
    sc.write(sc.Bundle(random.normal(50, 5, (120, 8, 3))), path := tmp_path / "a.trk")
    data = path.read_bytes()
    head = data[:988] + (data[988:992] if counted else bytes(4)) + data[992:]
    path.write_bytes(head[: 1000 + 19 * 100].ljust(len(data), b"\0"))
    assert "interrupted copy" in refusal(path)


@pytest.mark.parametrize("kind", ["Float32LE", "Float32BE", "Float64LE", "Float64BE"])
def test_a_tck_of_any_type_equals_nibabels_reading_of_floats(tmp_path, kind):
    save_tck(tmp_path / "floats.tck", "Float32LE")
    gzipped(lambda path: save_tck(path, kind))(tmp_path / "a.tck.gz")
    expected = sc.Bundle(nib.streamlines.load(tmp_path / "floats.tck").streamlines)
    assert_same(sc.read(tmp_path / "a.tck.gz"), expected, 1e-5)


def test_dsi_studios_formats_agree_on_an_oblique_left_handed_grid(tmp_path):
    """Both hold voxel indices, which its matrix takes to RAS as it does in its export to tck."""
    affine = oblique(-1) @ np.diag([1, -1, 1, 1]) @ np.diag([1, 1, -1, 1])
    lines = [np.rint(own).astype(int) for own in fibres((900, 800, 700)).streamlines]
    expected = [nib.affines.apply_affine(affine, own / 32) for own in lines]
    save_tt(tmp_path / "a.tt.gz", lines, affine, cluster=(0, 1, 1))
    with pytest.warns(UserWarning, match="To pick one"):
        assert_same(sc.read(tmp_path / "a.tt.gz"), sc.Bundle(expected), 1e-4)
    assert_same(sc.read(f"{tmp_path}/a.tt.gz#1"), sc.Bundle(expected[1:]), 1e-4)
    affine = affine @ np.diag([1, 1, -1, 1])  # its trk files are always stored as LPS
    header = np.zeros((), nib.streamlines.trk.header_2_dtype)
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, 1000
    header["dimensions"], header["voxel_sizes"], header["voxel_to_rasmm"] = 60, (1.5, 1, 2), affine
    header["voxel_order"], header["pad2"], header["reserved"] = b"LPS", b"LPS", b"c9A99193F"
    scaled = (own / 32 * (1.5, 1, 2) for own in lines)
    body = (np.int32(len(own)).tobytes() + own.astype("<f4").tobytes() for own in scaled)
    (tmp_path / "a.trk.gz").write_bytes(gzip.compress(header.tobytes() + b"".join(body)))
    expected = [nib.affines.apply_affine(affine, own / 32) for own in lines]
    assert_same(sc.read(tmp_path / "a.trk.gz"), sc.Bundle(expected), 1e-4)
    save_tt(tmp_path / "old.tt.gz", lines, np.zeros((4, 4)))
    assert "older versions of DSI Studio" in refusal(tmp_path / "old.tt.gz")


def test_a_group_of_a_trx_file_is_picked_as_a_segment_is(tmp_path):
    save_trx(tmp_path / "a.trx")
    assert_same(sc.read(f"{tmp_path}/a.trx#left side"), sc.Bundle(fibres().streamlines[::2]), 1e-5)
    assert 'has no group "Right"' in refusal(f"{tmp_path}/a.trx#Right")


@pytest.mark.parametrize("name", ["a.tck.gz", "a.trk.gz", "a.tt.gz"])
def test_the_limit_on_bytes_holds_once_expanded(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "BYTES", limits.BYTES._replace(most=100_000))
    (tmp_path / name).write_bytes(gzip.compress(bytes(3_000_000)))
    assert "the limit is 100,000" in refusal(tmp_path / name)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_a_signalling_nan_among_tensors_is_a_missing_voxel(tmp_path):
    tensors = np.tile(np.array([17, 0, 0, 3, 0, 3], "f4") * 1e-4, (4, 4, 4, 1))
    tensors.view("u4")[0, 0, 0] = 0x7F800001
    path = save_nifti(tmp_path / "a.nii", tensors)
    assert len(sc.read(path, tensor_convention="fsl").points) == 63


def test_an_untagged_mesh_of_another_name_is_not_taken_for_firsts(tmp_path):
    assert_same(sc.read(save_untagged(ball(), tmp_path / "first.vtk", "lps")), ball(), 1e-3)


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**9,), (2**40, 2**40)])
def test_a_stored_array_that_declares_a_huge_shape_is_damage(tmp_path, shape):
    sc.fit_atlas(marks(4), iterations=1).save(tmp_path)
    with zipfile.ZipFile(tmp_path / "arrays.npz") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    about = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := BytesIO(), about)
    with zipfile.ZipFile(tmp_path / "arrays.npz", "w") as archive:
        for name, data in (members | {"0.npy": header.getvalue() + bytes(64)}).items():
            archive.writestr(name, data)
    with pytest.raises(sc.InputError, match="declares more values than it holds"):
        sc.load(tmp_path)
