"""The cascade's cost and the Bayesian closed forms, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from support import reference
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Cascade, Deformation, Stage, undone
from shapecomplex.methods.atlas import bayes
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.estimate import Rounds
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
    "one": Term("weighted-current", (7.0, 10.0, 5.0), 1.0),
    "cortex": Term("landmark", None, 0.7),
    "two": Term("weighted-current", (5.0, 4.0, 6.0), 2.0),
}
PRIOR = bayes.Prior(5.0, 1.7)


def complex_of(i):
    return {
        "nucleus": ellipsoid((10 + i, 7, 5), count=60 + i),
        "one": arcs(i, 3, i),
        "cortex": sc.Landmarks(np.random.default_rng(i).normal(0, 1, (3, 3)) + 6 * np.eye(3)),
        "two": arcs(i + 9, 2, -i),
    }


TEMPLATE, SUBJECTS = complex_of(0), [complex_of(1), complex_of(2)]
ROWS = {name: np.r_[rows] for name, rows in rows_of(TEMPLATE).items()}
CASCADES = {
    "shared": {"white": np.r_[ROWS["one"], ROWS["two"]], "global": None},
    "per bundle": {"white:one": ROWS["one"], "white:two": ROWS["two"], "global": None},
}


def start(cascade):
    random, moves = np.random.default_rng(0), CASCADES[cascade]
    return State(
        stacked(TEMPLATE),
        {n: Stage(Deformation(9.0 + i, steps=3), moves[n]) for i, n in enumerate(moves)},
        {name: random.normal(0, 9, (12, 3)) for name in moves},
        {name: random.normal(0, 1, (2, 12, 3)) for name in moves},
    )


def plain_cost(state):
    cost = 0
    for i, subject in enumerate(SUBJECTS):
        points = state.points.copy()
        for name, stage in state.stages.items():
            c, a, width = (
                state.control_points[name],
                state.momenta[name][i],
                stage.deformation.width,
            )
            points[stage.rows] = reference.shoot(points[stage.rows], c, a, width, 3)[0]
            cost += np.vdot(a, reference.kernel(c, c, width) @ a)
        for name, term in TERMS.items():
            pair, moved = (TEMPLATE[name], subject[name]), points[ROWS[name]]
            if term.metric == "weighted-current":
                squared = reference.weighted_current_distance(*pair, term.width, moved)[0]
            else:
                squared = reference.squared_distance(*pair, term.metric, term.width, moved)
            cost += squared / (2 * term.noise**2)
    return cost


@pytest.mark.parametrize("cascade", CASCADES)
def test_the_gradient_matches_finite_differences_in_every_variable(cascade):
    state, random = start(cascade), np.random.default_rng(1)
    found = [
        SubjectCost(subject, TEMPLATE, TERMS)(
            [*state.stages.values()], state.parameters(i), state.points
        )
        for i, subject in enumerate(SUBJECTS)
    ]
    assert sum(own.cost for own in found) == pytest.approx(plain_cost(state), rel=1e-5)

    def check(gradient, value, changed, what):
        direction = random.normal(size=gradient.shape)
        expected = reference.slope(lambda v: plain_cost(changed(v)), value, direction)
        limit = 2e-4 * np.linalg.norm(gradient)
        assert np.vdot(gradient, direction) == pytest.approx(expected, abs=limit), what

    for name, rows in ROWS.items():

        def moved(value, rows=rows):
            points = state.points.copy()
            points[rows] = value
            return replace(state, points=points)

        check(sum(own.by_points[rows] for own in found), state.points[rows], moved, name)
    for index, name in enumerate(state.stages):
        by_points, by_momenta = map(
            np.array, zip(*(own.by_stage[index] for own in found), strict=True)
        )
        for field, gradient in (("control_points", by_points.sum(axis=0)), ("momenta", by_momenta)):
            values = getattr(state, field)
            check(
                gradient,
                values[name],
                lambda v, f=field, n=name, old=values: replace(state, **{f: old | {n: v}}),
                (name, field),
            )


def test_the_bayesian_objectives_gradient_matches_finite_differences_in_each_block():
    state, weights = start("shared"), point_stiffness(TEMPLATE, TERMS)
    grey, white = np.r_[ROWS["nucleus"], ROWS["cortex"]], CASCADES["shared"]["white"]
    heads = [TemplateShift(state.points, 6.0, weights, 2, rows) for rows in (grey, white)]
    objective = Objective(
        [SubjectCost(subject, TEMPLATE, TERMS) for subject in SUBJECTS],
        state,
        momenta_scalings(state, weights),
        Workers(1),
        heads=heads,
        penalties=dict.fromkeys(state.stages, PRIOR),
        move_control_points=True,
        centred=True,
    )
    x = np.random.default_rng(2).normal(0, 0.3, objective.size)
    gradient = objective(x)[1]
    starts = np.cumsum([72, 72, 36, 36, heads[0].control_points.size])
    for block in np.split(np.arange(len(x)), starts):
        direction = np.zeros_like(x)
        direction[block] = gradient[block] / np.linalg.norm(gradient[block])
        expected = reference.slope(lambda v: objective(v)[0], x, direction, step=0.1)
        assert gradient @ direction == pytest.approx(expected, rel=5e-3)


def test_pulling_a_bundle_back_undoes_both_deformations():
    state = start("shared")
    stages = [Stage(replace(own.deformation, steps=20)) for own in state.stages.values()]
    moved = Cascade(stages, state.parameters(0), state.points).points
    assert np.abs(moved - state.points).max() > 1
    np.testing.assert_allclose(undone(stages, state.parameters(0), moved), state.points, atol=0.01)


def goris_cost(covariance, kernel, momenta):
    """His terms in Γ, times 2τ²."""
    inverse, flat = np.linalg.inv(covariance), momenta.reshape(len(momenta), -1)
    scale = PRIOR.variance * np.kron(np.linalg.inv(kernel), np.eye(3))
    return PRIOR.variance * (
        np.vdot(flat, flat @ inverse)
        + (PRIOR.weight + len(flat)) * np.linalg.slogdet(covariance)[1]
        + PRIOR.weight * np.trace(inverse @ scale)
    )


def closed_form(kernel, momenta):
    flat = momenta.reshape(len(momenta), -1)
    scale = PRIOR.variance * np.kron(np.linalg.inv(kernel), np.eye(3))
    return (flat.T @ flat + PRIOR.weight * scale) / (PRIOR.weight + len(flat))


@pytest.mark.parametrize("kind", ["gaussian", "cauchy"])
def test_the_penalty_is_goris_cost_at_the_covariance_that_no_other_beats(kind):
    random, deformation = np.random.default_rng(0), Deformation(6.0, kind)
    points, momenta = random.normal(0, 6, (7, 3)), random.normal(0, 2, (4, 7, 3))
    kernel = reference.kernel(points, points, 6.0, kind)
    best = closed_form(kernel, momenta)
    least = goris_cost(best, kernel, momenta)
    at_rest = goris_cost(closed_form(kernel, 0 * momenta), kernel, 0 * momenta)
    value, gradient = PRIOR(deformation, points, momenta)
    assert value == pytest.approx(least - at_rest)
    for size in (1e-3, 0.03, 0.3):
        change = np.eye(21) + random.normal(0, size, (21, 21))
        assert goris_cost(change @ best @ change.T, kernel, momenta) > least
    direction = random.normal(size=points.shape)
    expected = reference.slope(lambda c: PRIOR(deformation, c, momenta)[0], points, direction)
    assert np.vdot(gradient.control_points, direction) == pytest.approx(expected, rel=1e-5)


def test_woodburys_identity_gives_what_the_dense_covariance_does():
    random = np.random.default_rng(0)
    points, momenta = random.normal(0, 6, (7, 3)), random.normal(0, 2, (6, 7, 3))
    kernel, flat = reference.kernel(points, points, 6.0), momenta.reshape(6, -1)
    expected = PRIOR.variance * flat @ np.linalg.inv(closed_form(kernel, momenta[:4]))
    solved = bayes.Covariance(PRIOR, kernel, momenta[:4]).solve(momenta)
    np.testing.assert_allclose(solved.reshape(6, -1), expected, atol=1e-8)
    plain, gain = bayes.gram(momenta, kernel @ momenta), 1 + 4 / PRIOR.weight
    products = bayes.products_under(PRIOR, plain, np.arange(6) < 4)
    np.testing.assert_allclose(gain * products, expected @ flat.T, atol=1e-8)
    contrast = np.array([0.5, 0.5, -0.5, -0.5])
    weights = bayes.discriminant_under(PRIOR, plain[:4, :4], contrast)
    axis = (kernel @ np.tensordot(weights, momenta[:4], 1)).ravel()
    np.testing.assert_allclose(axis * gain * PRIOR.weight * PRIOR.variance, contrast @ expected[:4])


@pytest.mark.parametrize("squared", [0.0, 3.0, 4e4])
def test_the_noises_closed_form_is_the_minimum_and_never_zero(squared):
    prior = bayes.NoisePrior(usual=2.0, dimensions=300, variance=1.7)
    best = prior.best(squared)
    costs = [
        squared / (2 * (f * best) ** 2) + prior.cost(f * best) for f in (1, 0.99, 1.01, 0.2, 5)
    ]
    assert np.argmin(costs) == 0
    assert best > 0.2 * prior.usual


def test_no_update_of_the_noise_raises_the_cost_of_a_fit(monkeypatch):
    changes, update = [], Rounds.update_noise

    def watched(rounds):
        before = rounds.cost()
        change = update(rounds)
        changes.append(rounds.cost() / before)
        return change

    monkeypatch.setattr(Rounds, "update_noise", watched)
    study = sc.Study({f"s{i}": complex_of(i) for i in range(4)})
    sc.fit_double(study, iterations=45, deformation_width=12, align="none")
    assert len(changes) >= 3
    assert min(changes) < 0.99
    assert max(changes) <= 1 + 1e-6


@pytest.mark.parametrize("planted", [2.0, 6.0])
def test_the_estimated_noise_holds_a_planted_scatter_and_a_given_noise_stays(planted):
    random, points = np.random.default_rng(0), ellipsoid((20, 14, 10), count=600).points
    marks = [sc.Landmarks(points + random.normal(0, planted, points.shape)) for _ in range(8)]
    study = sc.Study({f"s{i}": {"marks": own} for i, own in enumerate(marks)})

    def noise(**settings):
        return sc.fit_atlas(study, deformation_width=20, iterations=8, **settings).settings["noise"]

    estimated, usual = noise(bayesian=True)["marks"], noise()["marks"]
    scatter = np.sqrt((1.05 * estimated**2 - 0.05 * usual**2) * 2 * (0.15 * 20) ** 2)
    # The template takes up one subject's worth.
    assert scatter == pytest.approx(planted * np.sqrt(7 / 8), rel=0.05)
    assert noise(bayesian=True, noise=0.1) == {"marks": 0.1}
