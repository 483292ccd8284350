"""Images and per-vertex files, read at the template's points."""

from types import SimpleNamespace

import nibabel as nib
import nrrd
import numpy as np
import pytest
from nibabel.freesurfer import write_morph_data
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support.shapes import egg, ellipsoid

import shapecomplex as sc
from shapecomplex.errors import InputError, Note
from shapecomplex.plugins.sampling import positions_along, sampled
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import affine, apply, transformed_complex
from shapecomplex.shapes.study import Provenance, Source

SLOPE = np.array([0.5, -0.2, 0.3])
BALL, SMALL = ellipsoid((8, 8, 8), (4, 0, 0), 500), ellipsoid((3, 3, 3), (-5, 5, 0), 90)
AFFINE = np.eye(4)
AFFINE[:3, :3] = Rotation.from_euler("xz", [20, 35], degrees=True).as_matrix() * (-2, 2, 2.5)
AFFINE[:3, 3] = -AFFINE[:3, :3] @ [9.5, 9.5, 9.5]
VOXELS = apply(AFFINE, np.moveaxis(np.indices((20, 20, 20)), 0, -1))


def ramp(points):
    return 20 + points @ SLOPE


def model_of(subjects, template=None, notes=()):
    """Every subject's fit is the template itself."""
    study = sc.Study({f"s{i}": shapes for i, shapes in enumerate(subjects)})
    template = template or subjects[0]
    return SimpleNamespace(
        study=study,
        template=template,
        notes=notes,
        alignments=np.tile(np.eye(4), (len(study), 1, 1)),
        fitted=lambda row: template,
        row_of=study.subjects.index,
    )


def saved(path, values, affine=AFFINE):
    values = np.asarray(values, np.float32)
    if path.suffix == ".nrrd":
        lps = affine[:3] * [[-1], [-1], [1]]
        header = {"space": "LPS", "space directions": lps[:, :3].T, "space origin": lps[:, 3]}
        nrrd.write(str(path), values, header)
    elif path.suffix == ".gii":
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values, "shape")]), path)
    elif path.suffix == ".thickness":
        write_morph_data(path, values)
    elif path.suffix in (".mgz", ".mgh"):
        nib.save(
            nib.MGHImage(values.reshape(-1, 1, 1) if values.ndim == 1 else values, affine), path
        )
    else:  # as integers with a slope and an intercept
        nib.save(nib.Nifti1Image(values, affine, dtype="i2" if values.ndim == 3 else "f4"), path)
    return path


def values_of(model, path, name="t1"):
    return {n: v[0] for n, v in sampled(model, name, {"s0": path}, Job())[0].items()}


@pytest.mark.parametrize("file", ["a.nii.gz", "a.mgz", "a.nrrd"])
def test_an_image_is_read_on_the_subjects_own_shapes(tmp_path, file):
    marks = sc.Landmarks([(1, 2, 3), (-4, 0, 6)])
    rough = {"ball": ellipsoid((9, 9, 9), (4, 0, 0), 70), "marks": sc.Landmarks(marks.points + 1)}
    model = model_of([{"ball": BALL, "marks": marks}], rough)
    found = values_of(model, saved(tmp_path / file, ramp(VOXELS)))
    on_ball = ellipsoid((8, 8, 8), (4, 0, 0), 70).points
    assert found["ball"] == pytest.approx(ramp(on_ball), abs=0.08)
    assert found["marks"] == pytest.approx(ramp(marks.points), abs=1e-3)


def test_a_component_has_the_mean_of_its_voxels(tmp_path):
    points = np.array([(-6, 0, 0), (-4, 0, 0), (4, 2, 0), (8, 2, 0)])
    voxels = sc.HybridPoints(points, np.ones((4, 3)), np.ones(4))
    centres = sc.HybridPoints([(-4, 1, 0), (5, 0, 0), (30, 0, 0)], np.ones((3, 3)), np.ones(3))
    model = model_of([{"tract": voxels}], {"tract": centres})
    found = values_of(model, saved(tmp_path / "a.nii", ramp(VOXELS)))["tract"]
    assert found == pytest.approx(ramp(np.array([(-5, 0, 0), (6, 2, 0), (8, 2, 0)])), abs=1e-3)


def test_mirrored_rows_are_read_where_they_were_scanned(tmp_path):
    line = sc.Bundle([np.linspace((2, -8, 0), (6, 8, 0), 9)])
    shapes = {"ball": BALL, "line": line}
    model = model_of([shapes], notes=(Note("mirrored-rows", "Mirrored.", ["s0"]),))
    for name, found in values_of(model, saved(tmp_path / "a.nii", ramp(VOXELS))).items():
        assert found == pytest.approx(ramp(shapes[name].points * (-1, 1, 1)), abs=0.04)


@pytest.mark.parametrize("order", ["xx xy xz yy yz zz", "xx yy zz xy xz yz", "xx xy yy xz yz zz"])
def test_tensors_in_any_order_give_their_four_measures(tmp_path, order):
    lengths = np.array([1.7, 0.4, 0.2]) * 1e-3
    turns = Rotation.random(8000, np.random.default_rng(0)).as_matrix()
    tensors = ((turns * lengths) @ turns.mT).reshape(20, 20, 20, 3, 3)
    parts = [tensors[..., "xyz".index(a), "xyz".index(b)] for a, b in order.split()]
    path, model = saved(tmp_path / "dt.nii", np.stack(parts, 3)), model_of([{"small": SMALL}])
    fa = np.sqrt(1.5) * np.linalg.norm(lengths - lengths.mean()) / np.linalg.norm(lengths)
    for name, exact in {"FA": fa, "md": lengths.mean(), "ad": 1.7e-3, "rd": 0.3e-3}.items():
        assert values_of(model, path, name)["small"] == pytest.approx(exact, rel=1e-4)
    with pytest.raises(InputError, match="name the measure one of fa, md, ad, rd"):
        values_of(model, path)


def test_real_tensors_give_the_fa_that_fsl_wrote(shared):
    folder = shared / "data/dti-tilted"
    tracks = sc.read(folder / "tracks/axis_callosum.tck")
    model = model_of([{"callosum": tracks}], {"callosum": sc.Bundle(tracks.streamlines[::40])})
    fa = values_of(model, folder / "fsl/axis_FA.nii.gz", "fa")["callosum"]
    # The tensors in MRtrix's order have other eigenvalues than FSL's fit.
    for file in ("fsl/axis_tensor.nii.gz", "ants/axis_DT.nii.gz", "nrrd/axis_tensor.nrrd"):
        found = values_of(model, folder / file, "fa")["callosum"]
        assert np.quantile(abs(found - fa), 0.8) < 0.005  # FSL also keeps impossible tensors


def test_zeros_outside_the_mask_do_not_lower_fa_and_gaps_get_a_note(tmp_path):
    path = saved(tmp_path / "a.mgz", 0.6 * (VOXELS[..., 0] < 6))
    values, notes = sampled(model_of([{"ball": BALL}]), "fa", {"s0": path}, Job())
    found, x = values["ball"][0], BALL.points[:, 0]
    assert found[np.isfinite(found)] == pytest.approx(0.6)
    assert np.isfinite(found[x < 5]).all() and np.isnan(found[x > 9]).all()
    assert [(note.code, note.subjects) for note in notes] == [("measure-gaps", ("s0",))]


def test_subjects_without_a_file_or_in_another_unit_get_a_note(tmp_path):
    usual, other = (saved(tmp_path / f"{k}.mgz", k * ramp(VOXELS)) for k in (1, 1000))
    files = {"s0": usual, "s2": {"ball": usual}, "s3": other}
    values, notes = sampled(model_of([{"ball": BALL, "small": SMALL}] * 4), "md", files, Job())
    assert np.isnan(values["small"]).all(axis=1).tolist() == [False, True, True, False]
    assert [(note.code, *note.subjects) for note in notes] == [
        ("no-measure-file", "s1"),
        ("no-measure-file", "s2"),
        ("measure-units", "s3"),
    ]


@pytest.mark.parametrize("file", ["lh.thickness", "a.shape.gii", "a.mgh"])
def test_values_at_vertices_find_their_structure(tmp_path, file):
    template = {"small": SMALL, "ball": ellipsoid((8, 8, 8), (4, 0, 0), 70)}
    model = model_of([{"small": SMALL, "ball": BALL}], template)
    found = values_of(model, saved(tmp_path / file, ramp(BALL.points)))
    assert list(found) == ["ball"]
    assert found["ball"] == pytest.approx(ramp(template["ball"].points), abs=0.15)


def test_freesurfers_old_format_holds_hundredths(tmp_path):
    counts = b"".join(count.to_bytes(3, "big") for count in (90, 176))
    (tmp_path / "lh.curv").write_bytes(counts + np.arange(-45, 45).astype(">i2").tobytes())
    found = values_of(model_of([{"small": SMALL}]), tmp_path / "lh.curv")["small"]
    assert found == pytest.approx(np.arange(-45, 45) / 100)


def test_a_fit_keeps_the_order_of_vertices_or_the_file_is_refused(tmp_path):
    mesh = egg((10, 7, 5), (0, 0, 0), 150)
    inside_out = sc.Surface(mesh.points, mesh.triangles[:, ::-1])
    spare = sc.Surface(np.vstack([(0, 0, 0), mesh.points]), mesh.triangles + 1)
    mirror_image = mesh.with_points(mesh.points * (-1, 1, 1))
    given = {"s0": inside_out, "s1": mirror_image, "s2": spare}
    study = sc.Study({s: {"egg": shape} for s, shape in given.items()}).mirrored(subject="s1")
    model = sc.fit_atlas(study, iterations=2)._model
    files = {s: saved(tmp_path / f"{s}.thickness", m.points[:, 1]) for s, m in given.items()}
    with pytest.raises(InputError, match=r"Subject s2.*151 vertices.*has 150.*dropped vertices"):
        sampled(model, "y", files, Job())
    del files["s2"]
    found = sampled(model, "y", files, Job())[0]["egg"]
    for row in (0, 1):
        assert found[row] == pytest.approx(model.fitted(row)["egg"].points[:, 1], abs=0.6)


def test_all_problems_come_at_once_and_name_subject_and_file(tmp_path):
    far = AFFINE.copy()
    far[0, 3] += 200
    curv = saved(tmp_path / "good.thickness", np.ones(500)).read_bytes()
    (tmp_path / "cut.thickness").write_bytes(curv[:-8])
    (tmp_path / "a.txt").write_text("1 2 3")
    labels = nib.gifti.GiftiDataArray(np.ones(500, np.int32), "label")
    nib.save(nib.GiftiImage(darrays=[labels]), tmp_path / "a.label.gii")
    cases = [
        (tmp_path / "absent.nii", "does not exist"),
        (tmp_path / "cut.thickness", "cut short"),
        (tmp_path / "a.txt", "neither an image"),
        (tmp_path / "a.label.gii", "holds labels"),
        (saved(tmp_path / "series.nii", np.ones((4, 4, 4, 12))), "holds 12 volumes"),
        (saved(tmp_path / "series.mgz", np.ones((4, 4, 4, 2))), "holds 2 volumes"),
        (saved(tmp_path / "two.func.gii", np.ones((500, 2))), "holds 2 volumes or maps"),
        (saved(tmp_path / "far.nii", ramp(VOXELS), far), "100% lies outside its field of view"),
        (saved(tmp_path / "zero.mgz", 0 * ramp(VOXELS)), "0 or NaN all over it"),
        (saved(tmp_path / "zero.thickness", np.zeros(500)), "0 or NaN at every vertex"),
        (saved(tmp_path / "few.thickness", np.ones(499)), '499 vertices, but "ball" has 500'),
        (tmp_path / "good.thickness", "STL does not keep"),
    ]
    model = model_of([{"ball": BALL}] * (len(cases) + 1))
    model.study.provenance = Provenance({("s11", "ball"): Source("", "ball.STL", "")})
    files = {f"s{i}": path for i, (path, _) in enumerate(cases)}
    files |= {"S1": tmp_path / "x.nii", "s12": {"bal": tmp_path / "y.nii"}}
    with pytest.raises(InputError) as error:
        sampled(model, "fa", files, Job())
    subject, structure, *others = error.value.problems
    assert 'Did you mean "s1"' in subject and 'Did you mean "ball"' in structure
    for i, (problem, (path, cause)) in enumerate(zip(others, cases, strict=True)):
        assert problem.startswith(f'Subject s{i}, "fa": {path} ') and cause in problem


def test_meshes_of_one_size_need_their_files_by_structure(tmp_path):
    model = model_of([{"white": BALL, "pial": BALL.with_points(1.2 * BALL.points)}])
    path = saved(tmp_path / "lh.thickness", ramp(BALL.points))
    with pytest.raises(InputError, match="Give the files by structure"):
        values_of(model, path)
    assert values_of(model, {"pial": path})["pial"] == pytest.approx(ramp(BALL.points))


def test_streamlines_count_by_their_weights_and_not_beyond_their_ends(tmp_path):
    def line(x, reach):
        return np.linspace((x, -reach, 0), (x, reach, 0), 9)

    own = sc.Bundle([line(-0.4, 9), line(0.4, 9)[::-1]], [1, 3])
    model = model_of([{"tract": own}], {"tract": sc.Bundle([line(0, 16)])})
    found = values_of(model, saved(tmp_path / "a.nii", ramp(VOXELS)))["tract"]
    assert found[2:7] == pytest.approx(ramp(line(0.2, 16))[2:7], abs=0.01)
    assert np.isnan(found[[0, 1, 7, 8]]).all()


def test_positions_follow_the_course_whichever_way_streamlines_run():
    angles = [np.linspace(0.1 * k, 3 - 0.05 * k, 30) for k in range(6)]
    arcs = [
        np.column_stack([np.full(30, k), 30 * np.cos(a), 30 * np.sin(a)])
        for k, a in enumerate(angles)
    ]
    for steps in ([1] * 6, [-1] * 6, [1, -1] * 3):
        bundle = sc.Bundle([arc[::step] for arc, step in zip(arcs, steps, strict=True)])
        exact = 30 * (3 - np.concatenate([a[::s] for a, s in zip(angles, steps, strict=True)]))
        assert positions_along(bundle) == pytest.approx(exact, abs=1.0)  # from back to front


ARC = np.linspace(-10, 110, 601)  # mm along a tract that bends at 60
HEADING = 1.5 / (1 + np.exp((60 - ARC) / 4))
COURSE = 0.2 * np.cumsum(np.column_stack([0 * ARC, np.cos(HEADING), np.sin(HEADING)]), axis=0)
TRACED = [(0, 100), (14, 100), (0, 86), (7, 95), (15, 97), (2, 88)]  # by each subject
LESION, DROP = 45, 0.2  # its centre in mm, and its FA. It is 20 mm long.


def on_course(arc):
    return np.stack([np.interp(arc, ARC, axis) for axis in COURSE.T], axis=-1)


def lesioned(folder, with_nucleus, moved):
    """A study, its images of FA, and each subject's centre of the lesion."""
    random, shapes, files, centres = np.random.default_rng(0), {}, {}, []
    grid = affine(2 * np.eye(3), COURSE.min(axis=0) - 12)
    voxels = apply(grid, np.moveaxis(np.indices((13, 50, 40)), 0, -1))
    inside = np.clip((11 - abs(ARC[KDTree(COURSE).query(voxels)[1]] - LESION)) / 2, 0, 1)
    for i, (start, end) in enumerate(TRACED):
        turn = Rotation.from_rotvec(moved * random.normal(0, 0.1, 3)).as_matrix()
        pose = affine(turn, moved * random.normal(0, 10, 3))
        arcs = np.linspace(start + random.uniform(0, 3, 12), end - random.uniform(0, 3, 12), 25).T
        lines = on_course(arcs) + random.normal(0, 1.5, (12, 1, 3))
        own = {"tract": sc.Bundle([line[:: random.choice([1, -1])] for line in lines])}
        if with_nucleus:
            own["nucleus"] = egg((10, 7, 5), on_course(60) + (14, 0, 0), 120)
        shapes[f"s{i}"] = transformed_complex(pose, own)
        fa = 0.6 - DROP * inside + random.normal(0, 0.02, inside.shape)
        files[f"s{i}"] = {"tract": saved(folder / f"{i}.nii", fa, pose @ grid)}
        centres.append(apply(pose, on_course(LESION)))
    return sc.Study(shapes), files, centres


@pytest.mark.parametrize(
    ("with_nucleus", "align"), [(True, "rigid"), (False, "none"), (False, "rigid")]
)
def test_a_planted_drop_keeps_its_size_and_place_in_bundles_of_different_lengths(
    tmp_path, with_nucleus, align
):
    study, files, centres = lesioned(tmp_path, with_nucleus, moved=align != "none")
    model = sc.fit_atlas(study, align=align)._model
    values, notes = sampled(model, "fa", files, Job())
    drops, template = 0.6 - values["tract"], model.template["tract"]
    centre = np.mean([*map(apply, np.linalg.inv(model.alignments), centres)], axis=0)
    # From the lesion's true centre, which is marked by a short streamline of no weight.
    mark = [centre, centre + 1e-3]
    marked = sc.Bundle([*template.streamlines, mark], [*template.weights, 1e-9])
    *positions, _, truth = positions_along(marked)
    positions = np.array(positions) - truth
    mean = np.nanmean(drops, axis=0)
    found = positions[mean > DROP / 2]
    assert mean[abs(positions) < 7].mean() == pytest.approx(DROP, rel=0.15)
    assert [found.min(), found.max()] == pytest.approx([-10, 10], abs=3)
    assert np.ptp(found) == pytest.approx(20, rel=0.15)
    may_slide = align == "rigid" and not with_nucleus
    assert [note.code for note in notes] == ["bundle-may-slide"] * may_slide
    if not may_slide:  # it holds in each subject, where arc length would be up to 8 mm off
        assert max(abs(positions[drop > DROP / 2].mean()) for drop in drops) < 1.5
