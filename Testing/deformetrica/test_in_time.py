"""Regression and LongitudinalAtlas projects."""

import re

import numpy as np
import pytest
from support import projects, reference
from support.projects import OBJECTS, command, flow, printed, read_mesh, squared, write_project

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.methods.deformetrica.regression import VisitsCost
from shapecomplex.shapes.geometry import stacked

AGES = {"s0": 3.0, "s2": 1.0, "s1": 4.3, "s3": 5.0}  # the odd ones are longer
START = "GeodesicRegression__EstimatedParameters__"


def write_in_time(folder, kind, people, deformation=None, options=None):
    """``people`` are the ages of each one's visits."""
    write_project(folder, 8, OBJECTS, {"model-type": kind}, deformation, options)

    def visit(name, age):
        files = (f'<filename object_id="{n}">data/{name}_{n}.vtk</filename>' for n in OBJECTS)
        return f'<visit id="{name}">{projects.tags({"age": age})}{"".join(files)}</visit>'

    subjects = (
        f'<subject id="{who}">{"".join(visit(*pair) for pair in ages.items())}</subject>'
        for who, ages in people.items()
    )
    (folder / "data_set.xml").write_text(f"<data-set>{''.join(subjects)}</data-set>")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"use-sobolev-gradient": "Off", "use-rk2-for-shoot": "On"},
        {"freeze-control-points": "Off"},
    ],
)
def test_the_cost_and_the_files_are_those_of_its_formulas(tmp_path, capsys, options):
    path = {"concentration-of-timepoints": 2, "t0": 2.6}
    write_in_time(tmp_path, "Regression", {"one": AGES}, path, options | {"max-iterations": 13})
    out = tmp_path / "out"
    assert main(command(tmp_path, out)) == 0
    centres = np.loadtxt(out / f"{START}ControlPoints.txt")
    momenta = np.loadtxt(out / f"{START}Momenta.txt", skiprows=2)
    cost = np.vdot(momenta, reference.kernel(centres, centres, projects.WIDTH) @ momenta)
    scheme = "midpoint" if "use-rk2-for-shoot" in options else "euler"
    nodes = np.r_[np.linspace(1, 2.6, 4), np.linspace(2.6, 5, 6)[1:]]
    for name, tags in OBJECTS.items():
        template, cells = read_mesh(out / f"{START}Template_{name}__tp_3__age_2.60.vtk")
        back, on = (
            flow(template, centres, length * momenta, steps=steps, scheme=scheme)
            for length, steps in ((-1.6, 3), (2.4, 5))
        )
        for index, (visit, age) in enumerate(sorted(AGES.items(), key=lambda pair: pair[1])):
            weights = [np.interp(age, nodes, row) for row in np.eye(len(nodes))]
            moved = np.tensordot(weights, back[::-1] + on[1:], 1)
            file = f"GeodesicRegression__Reconstruction__{name}__tp_{index}__age_{age:.2f}.vtk"
            np.testing.assert_allclose(read_mesh(out / file)[0], moved, atol=2e-3)
            given = read_mesh(tmp_path / f"data/{visit}_{name}.vtk")
            cost += squared((moved, cells), given, tags["attachment-type"]) / tags["noise-std"] ** 2
    assert printed(capsys.readouterr().out, "cost") == pytest.approx(cost, rel=2e-3)
    result = sc.load(out)
    assert result.costs[-1] < 0.8 * result.costs[0]
    tips = [np.ptp(result.at(age)["tips"].points[:, 0]) for age in (1, 5)]
    assert tips[1] > tips[0] + 1.5


@pytest.mark.parametrize("tag", ["<visit>", '<visit id="experiment">'])
def test_visits_need_no_ids_of_their_own(tmp_path, tag):
    write_in_time(tmp_path, "Regression", {"one": AGES})
    file = tmp_path / "data_set.xml"
    file.write_text(re.sub("<visit [^>]*>", tag, file.read_text()))
    assert main(command(tmp_path, tmp_path / "out", "--iterations", "1")) == 0
    assert sc.load(tmp_path / "out").subjects == [f"one_{i + 1}" for i in range(len(AGES))]


def test_the_gradient_is_that_of_finite_differences_and_a_path_cannot_be_tested(tmp_path):
    write_in_time(tmp_path, "Regression", {"one": AGES}, {"concentration-of-timepoints": 2})
    assert main(command(tmp_path, tmp_path / "out", "--iterations", "2")) == 0
    model, random = (result := sc.load(tmp_path / "out"))._model, np.random.default_rng(0)
    atlas = model.fit.atlas
    cost = VisitsCost(list(model.study.values()), atlas, model.settings)
    at = [stacked(atlas.template), atlas.control_points["global"], model.fit.rate]

    def evaluated(points, centres, momenta):
        return cost(list(atlas.stages.values()), [Parameters(centres, momenta)], points)

    found = evaluated(*at)
    for index, gradient in enumerate([found.by_points, *found.by_stage[0]]):
        way = gradient / np.linalg.norm(gradient) + random.normal(0, 0.05, gradient.shape)

        def along(x, index=index):
            return evaluated(*at[:index], x, *at[index + 1 :]).cost

        assert reference.slope(along, at[index], way, 0.02) == pytest.approx(
            np.vdot(gradient, way), 0.01
        )
    with pytest.raises(sc.InputError, match="has one path"):
        sc.compare(result, by="age")


@pytest.mark.parametrize(
    ("people", "path", "message"),
    [
        ({"one": AGES, "two": AGES}, {}, "a Regression takes one <subject>"),
        ({"one": AGES | {"s1": None}}, {}, 'visit "s1": <age> is missing'),
        ({"one": AGES}, {"t0": 9}, "<t0> is outside the visits' ages. Give 1 to 5"),
        ({"one": {"s0": 1, "s1": 1}}, {}, "needs visits at two ages"),
    ],
)
def test_a_regression_that_cannot_run_says_why(tmp_path, capsys, people, path, message):
    write_in_time(tmp_path, "Regression", people, path)
    assert main(command(tmp_path, tmp_path / "out")) == 2
    assert message in capsys.readouterr().err


def test_a_longitudinal_project_is_read_as_a_study_of_visits(tmp_path, capsys):
    people = {f"p{i}": {f"s{2 * i}": 70 + i, f"s{2 * i + 1}": 72 + i} for i in range(4)}
    options = {"optimization-method-type": "McmcSaem"}
    write_in_time(tmp_path, "LongitudinalAtlas", people, {"number-of-sources": 2}, options)
    (table := tmp_path / "sexes.csv").write_text("subject,sex\np0,F\np1,M\np2,F\np3,M\n")
    assert main(command(tmp_path, tmp_path / "out", "--covariates", table, "--iterations", 8)) == 0
    assert "The model differs from Deformetrica's" in capsys.readouterr().out
    result = sc.load(tmp_path / "out")
    assert result.people == list(people) and result.covariates["sex"]["p1_s3"] == "M"
    rate = result.rate()["tips"][0, 0]  # that tip goes 11 mm times a quarter in two years, in LPS
    assert rate == pytest.approx(-1.375, rel=0.2)


def test_the_skulls_end_below_deformetricas_cost(shared, tmp_path):
    assert main(command(shared / "data/deformetrica-examples/skull-regression", tmp_path)) == 0
    assert sc.load(tmp_path).costs[-1] < 1.03 * 10_030
