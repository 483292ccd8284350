"""Steps, grid and cost, against Deformetrica's own values and plain NumPy."""

import numpy as np
import pytest
from support import projects, reference
from support.projects import command, parameter, printed

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.io.frames import turn
from shapecomplex.methods.deformetrica.fit import assessed
from shapecomplex.methods.deformetrica.inputs import read_inputs
from shapecomplex.methods.deformetrica.project import read_project
from shapecomplex.methods.deformetrica.start import start_of
from shapecomplex.progress import silent

EXAMPLES = "data/deformetrica-examples"
RUN = f"{EXAMPLES}/brain_structures/varifold-run"


@pytest.mark.parametrize("scheme", ["euler", "rk2"])
def test_the_steps_are_deformetricas(shared, scheme):
    values = np.load(shared / "reference" / "shooting.npz")
    deformation = Deformation(float(values["width"]), scheme=scheme)
    geodesic = Geodesic(deformation, Parameters(values["control_points"], values["momenta"]))
    moved = geodesic.flow(values["points"])[0]
    np.testing.assert_allclose(moved, values[f"points_{scheme}_11"], atol=1e-4, rtol=0)
    np.testing.assert_allclose(geodesic.end().momenta, values[f"momenta_{scheme}_11"], atol=1e-4)


@pytest.mark.parametrize("scheme", ["euler", "midpoint", "rk2"])
def test_each_scheme_and_its_adjoint_match_numpy(scheme):
    random = np.random.default_rng(0)
    x, seed, c, a = (random.normal(0, sd, (n, 3)) for sd, n in [(8, 37), (1, 37), (8, 19), (3, 19)])
    geodesic = Geodesic(Deformation(9, steps=3, scheme=scheme), Parameters(c, a))
    moved, trail = geodesic.flow(x)
    np.testing.assert_allclose(moved, projects.flow(x, c, a, 9, 3, scheme)[-1], atol=1e-4)
    by_points, by_parameters = geodesic.pull_back(trail, seed)
    given = [x, c, a]
    for i, gradient in enumerate([by_points, *by_parameters]):

        def plain(own, i=i):
            return np.vdot(seed, projects.flow(*given[:i], own, *given[i + 1 :], 9, 3, scheme)[-1])

        direction = random.normal(size=gradient.shape)
        expected = reference.slope(plain, given[i], direction)
        tolerance = 1e-4 * np.linalg.norm(gradient)
        assert np.vdot(gradient, direction) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("case", "scheme"),
    [("surface_current", "euler"), ("surface_varifold", "rk2"), ("polyline_varifold", "euler")],
)
def test_the_grid_and_the_cost_are_deformetricas(shared, tmp_path, case, scheme):
    values, objects = np.load(shared / "reference" / f"atlas_{case}.npz"), {}
    for k, width in enumerate(values["object_widths"]):
        keys = {"template": f"template{k}", "0": f"subject0_object{k}", "1": f"subject1_object{k}"}
        for who, key in keys.items():
            path = tmp_path / "data" / f"{who}_{k}.vtk"
            projects.write_mesh(path, values[f"{key}_points"], values[f"{key}_cells"])
        objects[str(k)] = {
            "deformable-object-type": "SurfaceMesh" if "surface" in case else "PolyLine",
            "attachment-type": values["metric"],
            "kernel-width": width,
            "noise-std": values["noise_std"][k],
        }
    deformation = {"kernel-width": values["deformation_width"]}
    options = {"use-rk2": "On"} if scheme == "rk2" else {}
    projects.write_xml(tmp_path, objects, "01", None, deformation, options)
    inputs = read_inputs(read_project(*(tmp_path / n for n in projects.FILES)), {}, None, silent)

    def in_ras(rows):
        padding = [(0, 0)] * (rows.ndim - 1) + [(0, 3 - rows.shape[-1])]
        return turn(np.pad(rows, padding), inputs.frame)

    grid = in_ras(values["control_points"])
    np.testing.assert_allclose(inputs.settings.control_points, grid, atol=1e-4)
    subjects = list(inputs.study.values())
    end = start_of(subjects, inputs.settings, Workers(1), in_ras(values["momenta"]))
    found = assessed(subjects, end, inputs.settings, Workers(1))
    assert -found.attachment == pytest.approx(values[f"attachment_{scheme}_11"], rel=2e-4)
    assert -found.regularity == pytest.approx(values[f"regularity_{scheme}_11"], rel=1e-5)


def test_a_run_follows_deformetricas_iteration_by_iteration(shared, tmp_path):
    assert main(command(shared / RUN, tmp_path, "--iterations", 10)) == 0
    theirs = np.loadtxt(shared / RUN / "evaluations.txt")[1:11, 1:3].sum(axis=1)
    np.testing.assert_allclose(sc.load(tmp_path).costs, theirs, rtol=3e-3)
    grid = parameter(shared / RUN / "output", "ControlPoints")
    np.testing.assert_allclose(parameter(tmp_path, "ControlPoints"), grid, atol=1e-5)
    names = {path.name for path in (shared / RUN / "output").iterdir()}
    assert names <= {path.name for path in tmp_path.iterdir()}


def test_a_registration_starts_on_deformetricas_path_and_ends_lower(shared, tmp_path):
    assert main(command(shared / EXAMPLES / "bundles_cortico", tmp_path)) == 0
    costs = sc.load(tmp_path).costs
    theirs = [5.535e7, 3.364e7, 2.841e7, 2.162e7, 1.061e7]
    np.testing.assert_allclose(costs[[0, 1, 2, 4, 9]], theirs, rtol=3e-3)
    assert len(costs) == 100 and costs[-1] < 0.97 * 1_597_703  # its cost after as many


def test_the_skulls_start_at_deformetricas_log_likelihood_and_end_far_higher(
    shared, tmp_path, capsys
):
    """Its line search fails after one step, at -2217.15. A higher value is the better fit."""
    folder = shared / EXAMPLES / "skulls"
    inputs = read_inputs(read_project(*(folder / n for n in projects.FILES)), {}, None, silent)
    subjects = list(inputs.study.values())
    start = start_of(subjects, inputs.settings, Workers(1))
    at_rest = assessed(subjects, start, inputs.settings, Workers(1))
    assert (at_rest.attachment, at_rest.regularity) == pytest.approx((-320, -1900.535), abs=0.02)
    assert main(command(folder, tmp_path)) == 0
    # Deformetrica's own function gives -1294.3 at the momenta that this run ends with.
    assert printed(capsys.readouterr().out, "log-likelihood") == pytest.approx(-1294.3, rel=0.03)
    assert max(errors["skull"] for errors in sc.load(tmp_path).fit_errors.values()) < 3


def test_its_saved_output_gives_back_its_cost_and_reconstructions(shared, tmp_path, capsys):
    output = shared / RUN / "output"
    assert main(command(shared / RUN, tmp_path, "--from-output", output)) == 0
    assert printed(capsys.readouterr().out, "cost") == pytest.approx(79.35, abs=0.05)
    result = sc.load(tmp_path)
    for subject in result.subjects:
        for name, shape in result.fitted(subject).items():
            path = output / f"DeterministicAtlas__Reconstruction__{name}__subject_{subject}.vtk"
            np.testing.assert_allclose(shape.points, sc.read(path).points, atol=1e-3, rtol=0)


def test_an_inside_out_template_is_kept_and_named(shared, tmp_path, capsys):
    assert main(command((shared / RUN).parent, tmp_path, "--iterations", 1)) == 0
    text = capsys.readouterr().out
    assert '"amygdala" faces or runs the other way' in text and '"hippo" faces' not in text
