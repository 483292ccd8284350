"""Made-up projects, whose output is read as a user's script would, and checked in NumPy."""

import io
import json
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from support import projects
from support.projects import OBJECTS, WIDTH, command, parameter, printed, read_mesh, write_project
from support.reference import kernel

import shapecomplex as sc
from shapecomplex.analyses.cross_validate import ValidationSettings
from shapecomplex.analyses.cross_validate.folds import Plan
from shapecomplex.cli.main import main
from shapecomplex.compute.workers import Workers
from shapecomplex.io.study.demo import write_demo
from shapecomplex.stats.question import ask

ATLAS, BAYES = "DeterministicAtlas__", "BayesianAtlas__"
FLAT = {name: OBJECTS[name] for name in ("outline", "tips")}


def run(folder, *more, output="out"):
    with redirect_stdout(io.StringIO()) as text:
        assert main(command(folder, folder / output, *more)) == 0
    return text.getvalue()


def residuals(folder, objects, subjects, meshes):
    return np.array(
        [
            [
                projects.squared(
                    read_mesh(folder / meshes.format(name=name, subject=f"s{i}")),
                    read_mesh(folder / f"data/s{i}_{name}.vtk"),
                    own["attachment-type"],
                )
                for name, own in objects.items()
            ]
            for i in range(subjects)
        ]
    )


def fitted(prefix):
    return f"out/{prefix}Reconstruction__{{name}}__subject_{{subject}}.vtk"


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    write_project(folder, deformation={"number-of-timepoints": 5}, options={"max-iterations": 25})
    return folder, run(folder, "--covariates", folder / "groups.csv")


def test_the_files_hold_one_model_whose_cost_is_the_one_printed(atlas):
    folder, text = atlas
    c, momenta = parameter(folder / "out", "ControlPoints"), parameter(folder / "out", "Momenta")
    for name in OBJECTS:
        points, cells = read_mesh(folder / f"out/{ATLAS}EstimatedParameters__Template_{name}.vtk")
        given = read_mesh(folder / f"data/template_{name}.vtk")
        np.testing.assert_array_equal(cells, given[1])
        assert 0.1 < np.abs(points - given[0]).max() < 5
        trail = projects.flow(points, c, momenta[3], steps=4)
        ends = [f"flow__{name}__subject_s3__tp_{t}" for t in range(5)]
        ends.append(f"Reconstruction__{name}__subject_s3")
        for end, expected in zip(ends, [*trail, trail[-1]], strict=True):
            found = read_mesh(folder / f"out/{ATLAS}{end}.vtk")[0]
            np.testing.assert_allclose(found, expected, atol=1e-4)
    squared = residuals(folder, OBJECTS, 8, fitted(ATLAS))
    np.testing.assert_allclose(parameter(folder / "out", "Residuals"), squared, 2e-3, 1e-3)
    variances = np.square([own["noise-std"] for own in OBJECTS.values()])
    cost = (squared / variances).sum() + np.vdot(momenta, kernel(c, c, WIDTH) @ momenta)
    assert printed(text, "cost") == pytest.approx(cost, rel=1e-3)
    assert (
        cost < 0.5 * (residuals(folder, OBJECTS, 8, "data/template_{name}.vtk") / variances).sum()
    )
    assert sc.load(folder / "out").costs[-2:] == pytest.approx(cost, rel=0.01)


@pytest.mark.parametrize(("tag", "scheme"), [("use-rk2", "rk2"), ("use-rk2-for-shoot", "midpoint")])
def test_the_flow_files_lie_on_the_one_path_to_the_reconstruction(tmp_path, tag, scheme):
    model, steps = {"model-type": "Registration"}, {"number-of-timepoints": 4}
    write_project(tmp_path, 2, FLAT, model, steps, {tag: "On"})
    run(tmp_path)
    out, points = tmp_path / "out", read_mesh(tmp_path / "data/template_outline.vtk")[0]
    c, momenta = parameter(out, "ControlPoints"), parameter(out, "Momenta")
    for t, expected in enumerate(projects.flow(points, c, momenta[1], steps=3, scheme=scheme)):
        found = read_mesh(out / f"{ATLAS}flow__outline__subject_s1__tp_{t}.vtk")[0]
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


def test_a_flat_project_registers_no_subject_off_its_plane(tmp_path):
    write_project(tmp_path, 2, FLAT, {"dimension": 2})
    run(tmp_path)
    result = sc.load(tmp_path / "out")
    flat = result.fitted("s1")
    assert sc.register(result, sc.Study({"new": flat})).fit_errors["new"]["tips"] < 0.3
    raised = {name: own.with_points(own.points + [0, 0, 3]) for name, own in flat.items()}
    with pytest.raises(sc.InputError, match="3 mm off that plane"):
        sc.register(result, sc.Study({"new": raised}))


def test_the_result_is_compared_by_the_table_of_covariates(atlas, tmp_path):
    result = sc.load(atlas[0] / "out")
    assert result.covariates["group"]["s0"] == "control"  # the table's rows run backwards
    assert sc.compare(result, by="group").p_value == pytest.approx(2 / 70)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "4 Euler steps" in page and "noise-std 0.7" in page and "Heun steps" not in page


def test_new_subjects_are_registered_as_the_projects_own_were(atlas):
    folder, result = atlas[0], sc.load(atlas[0] / "out")
    shapes = {n: sc.read(folder / f"data/s1_{n}.vtk", untagged_frame="lps") for n in OBJECTS}
    again = sc.register(result, sc.Study({"again": shapes}))
    for name, shape in result.fitted("s1").items():
        np.testing.assert_allclose(again.fitted("again")[name].points, shape.points, atol=0.1)
    backward = sc.Bundle([line[::-1] for line in shapes["outline"].streamlines])
    again = sc.register(result, sc.Study({"back": {"outline": backward}}), iterations=1)
    assert any("runs the other way than its template in back" in note for note in again.notes)


def test_a_cross_validation_fits_the_project_again(atlas):
    result = sc.load(atlas[0] / "out")
    plan = Plan(
        result._model.measures["global"],
        ask(result.subjects, result.covariates, "group"),
        ValidationSettings(folds=2),
    )
    fold = plan.fold(plan.held[0], Workers(1))
    np.testing.assert_array_equal(
        fold.atlas.control_points["global"], result.control_points["global"]
    )
    assert fold.atlas.stages["global"].deformation.scheme == "euler"
    assert list(fold.scores[:, 0] > 0) == list(plan.question.values[plan.held[0]] == 1)


def test_a_registration_keeps_its_template_and_works_its_noise_out(tmp_path):
    objects = {name: own | {"noise-std": None} for name, own in OBJECTS.items()}
    options = {"freeze-control-points": "Off", "max-iterations": 14, "convergence-tolerance": 0}
    write_project(tmp_path, 2, objects, {"model-type": "Registration"}, options=options)
    run(tmp_path)
    result, first = (
        sc.load(tmp_path / "out"),
        residuals(tmp_path, objects, 2, "data/template_{name}.vtk"),
    )
    noise_std = 2**0.5 * np.array(list(result.settings["noise"].values()))
    np.testing.assert_allclose(noise_std**2, 0.01 * first.mean(axis=0), rtol=1e-3)
    given = sc.read(tmp_path / "data/template_nucleus.vtk")
    np.testing.assert_array_equal(result.template["nucleus"].points, given.points)
    gaps = np.diff(np.unique(parameter(tmp_path / "out", "ControlPoints")[:, 0]))
    assert not np.allclose(gaps, WIDTH) and len(result.costs) == 14


def test_a_flat_bayesian_atlas_has_the_closed_forms_and_the_log_likelihood(tmp_path):
    objects = FLAT | {"tips": FLAT["tips"] | {"noise-variance-prior-scale-std": 2}}
    model = {"model-type": "BayesianAtlas", "dimension": 2}
    options = {"max-iterations": 20, "use-sobolev-gradient": "Off"}
    write_project(tmp_path, 4, objects, model, options=options)
    text, out = run(tmp_path), tmp_path / "out"
    c, momenta = parameter(out, "ControlPoints"), parameter(out, "Momenta")
    assert c.shape[1] == momenta.shape[2] == 2 and not list(out.glob("*flow*"))
    assert not any(own.points[:, 2].any() for own in sc.load(out).fitted("s1").values())
    assert len(read_mesh(out / f"{BAYES}EstimatedParameters__Template_outline.vtk")[0]) == 15
    loop = sc.load(out).template["outline"].streamlines[0]
    np.testing.assert_array_equal(loop[0], loop[-1])

    first = residuals(tmp_path, objects, 4, "data/template_{name}.vtk").sum(axis=0)
    last = residuals(tmp_path, objects, 4, fitted(BAYES)).sum(axis=0)
    assert last[0] < 0.2 * first[0]  # it has left the false minimum at rest
    dimensions = 4 * np.array([2 * 6 * 4, 2 * 3])  # the template spans 30.7 by 18, at a width of 6
    dof = 0.01 * dimensions
    scales = np.array([0.01 * first[0] / dof[0], 4])
    variances = (last + dof * scales) / (dimensions + dof)
    np.testing.assert_allclose(parameter(out, "NoiseStd")[:, 0] ** 2, variances, rtol=2e-3)
    rows, weight = momenta.reshape(4, -1), 0.004
    scale = np.linalg.inv(np.kron(kernel(c, c, WIDTH), np.eye(2)))
    inverse = np.linalg.inv((rows.T @ rows + weight * scale) / (4 + weight))
    np.testing.assert_allclose(parameter(out, "CovarianceMomentaInverse"), inverse, atol=1e-5)
    twice = (
        (last / variances).sum() + np.vdot(rows @ inverse, rows) + dimensions @ np.log(variances)
    )
    twice += weight * (np.trace(inverse @ scale) - np.linalg.slogdet(inverse)[1])
    twice += dof @ (np.log(variances) + scales / variances)
    assert printed(text, "log-likelihood") == pytest.approx(-twice / 2, abs=0.2)
    assert "no effect on such a project, here or in Deformetrica 4.3.0: <noise-std>" in text

    run(tmp_path, "--from-output", out, output="opened")
    assert sc.load(tmp_path / "opened").costs[-1] == pytest.approx(sc.load(out).costs[-1], rel=1e-4)
    path = tmp_path / "model.xml"
    path.write_text(path.read_text().replace("scale-std>2", "scale-std>20"))
    assert main(command(tmp_path, tmp_path / "other", "--from-output", out)) == 2


def test_a_run_starts_from_the_momenta_and_control_points_that_it_names(atlas, tmp_path):
    start = f"{atlas[0]}/out/{ATLAS}EstimatedParameters__"
    objects = {n: own | {"filename": f"{start}Template_{n}.vtk"} for n, own in OBJECTS.items()}
    model = {"initial-control-points": f"{start}ControlPoints.txt"}
    model["initial-momenta"] = f"{start}Momenta.txt"
    write_project(tmp_path, 8, objects, model, {"number-of-timepoints": 5})
    text = run(tmp_path, "--iterations", 1)
    assert 0.9 < printed(text, "cost") / printed(atlas[1], "cost") <= 1
    assert "taken in the data set's order" in text


class TestOpening:
    @pytest.fixture
    def folder(self, atlas, tmp_path):
        """With the output alone, as Deformetrica would have left it."""
        skipped = shutil.ignore_patterns("out")
        shutil.copytree(atlas[0], tmp_path, ignore=skipped, dirs_exist_ok=True)
        (tmp_path / "theirs").mkdir()
        for path in (atlas[0] / "out").glob(f"{ATLAS}[ER]*"):
            shutil.copy(path, tmp_path / "theirs")
        return tmp_path

    def swap_two(self, folder):
        path = folder / "data_set.xml"
        path.write_text(path.read_text().replace("s0", "@").replace("s1", "s0").replace("@", "s1"))

    def remove(self, folder, part):
        for path in (folder / "theirs").glob(f"*{part}*"):
            path.unlink()

    def refusal(self, folder, capsys):
        assert main(command(folder, folder / "out", "--from-output", folder / "theirs")) == 2
        assert not (folder / "out").exists()
        return capsys.readouterr().err

    def test_the_reconstructions_tell_whose_momenta_are_whose(self, atlas, folder):
        self.swap_two(folder)
        text = run(folder, "--from-output", folder / "theirs")
        assert "were followed for s1, s0" in text
        opened, own = sc.load(folder / "out"), sc.load(atlas[0] / "out")
        assert opened.subjects[:2] == ["s1", "s0"]
        np.testing.assert_array_equal(opened.momenta["global"][0], own.momenta["global"][1])
        assert printed(text, "cost") == pytest.approx(printed(atlas[1], "cost"), rel=1e-4)
        assert "read from the project" in (folder / "out/report.html").read_text("utf-8")

    def test_without_them_the_residuals_catch_another_order(self, folder, capsys):
        self.swap_two(folder)
        self.remove(folder, "Reconstruction")
        assert 'residuals of "nucleus" are not those of s1, s0' in self.refusal(folder, capsys)
        self.remove(folder, "Residuals")
        assert "nothing shows whose momenta are whose" in self.refusal(folder, capsys)

    @pytest.mark.parametrize(
        ("before", "after", "message"),
        [
            ("width>12.0", "width>11", "no momenta there give the reconstruction of s"),
            ("width>6", "width>5", 'the saved residuals of "nucleus"'),
            ("Deterministic", "Bayesian", "is not the output of this BayesianAtlas"),
            ("DeterministicAtlas", "Registration", "the template lies up to"),
            ("<template>", "<initial-cp-spacing>6</initial-cp-spacing><template>", "starts with"),
            ("<template>", "<initial-cp-spacing>13</initial-cp-spacing><template>", "are frozen"),
        ],
    )
    def test_another_projects_output_is_refused(self, folder, capsys, before, after, message):
        path = folder / "model.xml"
        path.write_text(path.read_text().replace(before, after))
        assert message in self.refusal(folder, capsys)

    def test_what_could_not_be_checked_is_named(self, folder):
        self.remove(folder, "Residuals")
        assert "no saved residuals" in run(folder, "--from-output", folder / "theirs")

    def test_a_template_that_never_moved_is_named(self, tmp_path):
        write_project(tmp_path, 2, FLAT, options={"freeze-template": "On"})
        run(tmp_path)
        note, source = "calls it estimated", ("--from-output", tmp_path / "out")
        assert note not in run(tmp_path, *source, output="with")
        (tmp_path / "optimization_parameters.xml").write_text("<optimization-parameters/>")
        assert note in run(tmp_path, *source, output="without")

    def test_deformetricas_own_output_is_never_replaced(self, folder, capsys):
        assert main(command(folder, folder / "theirs", "--overwrite")) == 2
        assert "never replaced" in capsys.readouterr().err


def test_overwriting_leaves_no_file_of_the_run_before(atlas, tmp_path):
    shutil.copytree(atlas[0] / "out", tmp_path / "out")
    write_project(tmp_path, 2, FLAT)
    assert main(command(tmp_path, tmp_path / "out")) == 2
    run(tmp_path, "--overwrite", "--iterations", 1)
    assert not [*(tmp_path / "out").glob("*nucleus*"), *(tmp_path / "out").glob("*s5*")]
    assert (tmp_path / "out/ShapeComplex__Subjects.txt").read_text() == "s0\ns1\n"


def test_a_file_that_deformetrica_wrote_over_ours_is_never_replaced(atlas, tmp_path, capsys):
    shutil.copytree(atlas[0] / "out", tmp_path / "out")
    write_project(tmp_path, 2, FLAT)
    (theirs := next((tmp_path / "out").glob("*Momenta.txt"))).write_text("theirs")
    assert main(command(tmp_path, tmp_path / "out", "--overwrite")) == 2
    assert theirs.name in capsys.readouterr().err
    assert theirs.read_text() == "theirs"


def test_a_folder_of_format_5_opens_and_can_be_carried_on(tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    shutil.unpack_archive(stored / "result-5.zip", tmp_path / "old")
    result, values = sc.load(tmp_path / "old"), json.loads((stored / "values-5.json").read_bytes())
    fitted = result.fitted("s3")
    np.testing.assert_allclose(fitted["tips"].points, values["tips_s3"], atol=1e-3)
    assert result.settings["deformetrica"]["scheme"] == "euler"
    result.save(tmp_path / "new")
    summary = json.loads((tmp_path / "new/compare/group/summary.json").read_bytes())
    assert summary["p_value"] == values["p_value"]
    assert sc.register(result, sc.Study({"new": fitted})).fit_errors["new"]["tips"] < 0.3
    table = write_demo(
        sc.Study({"a": fitted, "b": result.fitted("s4")}), tmp_path / "shapes", False
    )
    with redirect_stderr(io.StringIO()) as told:
        assert main(["atlas", str(table), "-o", str(tmp_path / "old"), "--resume"]) == 2
    assert "a Deformetrica project, which cannot be extended" in told.getvalue()
