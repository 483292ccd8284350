from dataclasses import replace

import numpy as np
import pytest
from support import reference
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Parameters, Stage
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.objective import (
    Objective,
    State,
    TemplateShift,
    momenta_scalings,
    point_stiffness,
)
from shapecomplex.shapes.geometry import rows_of, stacked

TERMS = {
    "nucleus": Term("varifold", 4.0, 3.0),
    "tract": Term("current", 5.0, 1.0),
    "marks": Term("landmark", None, 0.7),
}


def complex_of(i):
    marks = sc.Landmarks(np.random.default_rng(i).normal(0, 1, (3, 3)) + 6 * np.eye(3))
    return {
        "nucleus": ellipsoid((10 + i, 7, 5), count=80 + i),
        "tract": arcs(i, 3, i),
        "marks": marks,
    }


TEMPLATE = complex_of(0)
SUBJECTS = [complex_of(1), complex_of(2), {"nucleus": complex_of(3)["nucleus"]}]


def start(kernel):
    random = np.random.default_rng(0)
    stages = {"global": Stage(Deformation(9.0, kernel, 3))}
    control_points, momenta = random.normal(0, 9, (18, 3)), random.normal(0, 1, (3, 18, 3))
    return State(stacked(TEMPLATE), stages, {"global": control_points}, {"global": momenta})


def plain_cost(state):
    c, kind, cost = state.control_points["global"], state.stages["global"].deformation.kernel, 0
    for subject, a in zip(SUBJECTS, state.momenta["global"], strict=True):
        moved = reference.shoot(state.points, c, a, 9.0, 3, kind)[0]
        cost += np.vdot(a, reference.kernel(c, c, 9.0, kind) @ a)
        for name, shape in subject.items():
            term, points = TERMS[name], moved[rows_of(TEMPLATE)[name]]
            squared = reference.squared_distance(
                TEMPLATE[name], shape, term.metric, term.width, points
            )
            cost += squared / (2 * term.noise**2)
    return cost


@pytest.mark.parametrize("kernel", ["gaussian", "cauchy"])
def test_the_whole_gradient_matches_finite_differences_of_plain_numpy(kernel):
    state = start(kernel)
    found = [
        SubjectCost(subject, TEMPLATE, TERMS)(
            [*state.stages.values()], state.parameters(i), state.points
        )
        for i, subject in enumerate(SUBJECTS)
    ]
    assert sum(own.cost for own in found) == pytest.approx(plain_cost(state), rel=1e-5)
    gradients = {
        "points": sum(own.by_points for own in found),
        "control_points": sum(own.by_stage[0].control_points for own in found),
        "momenta": np.array([own.by_stage[0].momenta for own in found]),
    }
    for name, gradient in gradients.items():
        wrap = (lambda v: v) if name == "points" else (lambda v: {"global": v})
        value = state.points if name == "points" else getattr(state, name)["global"]
        direction = np.random.default_rng(1).normal(size=gradient.shape)
        expected = reference.slope(
            lambda v, name=name, wrap=wrap: plain_cost(replace(state, **{name: wrap(v)})),
            value,
            direction,
        )
        size = np.linalg.norm(gradient)
        assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-4 * size), name


@pytest.mark.parametrize("centred", [False, True])
def test_the_optimisers_gradient_matches_finite_differences_in_each_block(centred):
    state, weights = start("gaussian"), point_stiffness(TEMPLATE, TERMS)
    objective = Objective(
        [SubjectCost(subject, TEMPLATE, TERMS) for subject in SUBJECTS],
        state,
        momenta_scalings(state, weights),
        Workers(1),
        heads=[TemplateShift(state.points, 6.0, weights, 3)],
        move_control_points=True,
        centred=centred,
    )
    x = np.random.default_rng(2).normal(0, 0.3, objective.size)
    _, gradient = objective(x)
    momenta, control_points, template = slice(0, 162), slice(162, 216), slice(216, None)
    for block in (momenta, control_points, template):
        direction = np.zeros_like(x)
        direction[block] = gradient[block] / np.linalg.norm(gradient[block])
        expected = reference.slope(lambda v: objective(v)[0], x, direction, step=0.1)
        assert gradient @ direction == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("metric", ["varifold", "current"])
def test_the_cost_and_its_gradients_match_deformetrica(shared, metric):
    values = np.load(shared / "reference" / f"atlas_surface_{metric}.npz")

    def shapes(prefix):
        return {
            k: sc.Surface(values[f"{prefix}{k}_points"], values[f"{prefix}{k}_cells"]) for k in "01"
        }

    template, noise = shapes("template"), values["noise_std"] / np.sqrt(2)
    terms = {k: Term(metric, values["object_widths"][int(k)], noise[int(k)]) for k in "01"}
    stages = [Stage(Deformation(float(values["deformation_width"]), steps=100))]
    found = [
        SubjectCost(shapes(f"subject{i}_object"), template, terms)(
            stages, [Parameters(values["control_points"], momenta)], stacked(template)
        )
        for i, momenta in enumerate(values["momenta"])
    ]
    assert sum(own.cost for own in found) == pytest.approx(values["cost_rk2_201"], rel=1e-3)
    for name, gradient in {
        "template": sum(own.by_points for own in found),
        "control_points": sum(own.by_stage[0].control_points for own in found),
        "momenta": np.array([own.by_stage[0].momenta for own in found]),
    }.items():
        expected = values[f"grad_{name}_rk2_201"]
        assert np.linalg.norm(gradient - expected) < 1e-3 * np.linalg.norm(expected), name
