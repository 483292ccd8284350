import numpy as np
import pytest
from support import reference

import shapecomplex as sc
from shapecomplex.deformation.geodesic import (
    Cascade,
    Deformation,
    Geodesic,
    Parameters,
    Stage,
    quickest,
    steps_for,
)

each_kernel = pytest.mark.parametrize("kernel", ["gaussian", "cauchy", "two-width"])
each_scheme = pytest.mark.parametrize("scheme", ["heun", "ralston", "rk4"])


def problem(seed=0, points=600, control_points=21):
    random = np.random.default_rng(seed)
    x, c = random.normal(100, 8, (points, 3)), random.normal(100, 8, (control_points, 3))
    return x, c, random.normal(0, 2, c.shape)


def test_shooting_converges_to_deformetrica_at_second_order(shared):
    values = np.load(shared / "reference" / "shooting.npz")
    given = [values[name] for name in ("points", "control_points", "momenta")]

    def error(steps):
        moved = sc.deform(*given, width=float(values["width"]), steps=steps)
        return np.abs(moved - values["points_rk2_201"]).max()

    assert error(5) / error(10) == pytest.approx(4, rel=0.1)
    assert error(200) < 2e-4
    geodesic = Geodesic(Deformation(float(values["width"]), steps=200), Parameters(*given[1:]))
    np.testing.assert_allclose(geodesic.end().momenta, values["momenta_rk2_201"], atol=5e-4)
    assert geodesic.energy()[0] == pytest.approx(values["norm2"], rel=1e-5)


@each_kernel
@each_scheme
def test_the_flow_matches_numpy(kernel, scheme):
    x, c, a = problem()
    expected = reference.shoot(x, c, a, 9, 2, kernel, scheme)[0]
    moved = Deformation(9, kernel, 2, scheme).apply(x, Parameters(c, a))
    np.testing.assert_allclose(moved, expected, atol=5e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "cauchy"])
def test_deform_takes_heuns_steps(kernel):
    x, c, a = problem()
    expected = reference.shoot(x, c, a, 9, 4, kernel)[0]
    moved = sc.deform(x, c, a, width=9, steps=4, kernel=kernel)
    np.testing.assert_allclose(moved, expected, atol=5e-5)


def test_the_quickest_steps_meet_their_tolerance_with_fewer_velocities_than_heuns():
    x, c, a = problem()
    truth, velocities = reference.shoot(x, c, 2 * a, 9, 20, scheme="rk4")[0], []
    for tolerance in (0.5, 0.02, 0.002):
        found = quickest(Deformation(9), x, Parameters(c, 2 * a), tolerance)
        gaps = np.linalg.norm(found.apply(x, Parameters(c, 2 * a)) - truth, axis=1)
        assert gaps.max() < 1.1 * tolerance
        velocities.append(found.velocities)
    assert velocities[0] < velocities[1] < velocities[2]
    assert velocities[1] < 2 * steps_for(Deformation(9), x, Parameters(c, 2 * a), 0.02)


@each_kernel
def test_skipping_control_points_out_of_reach_changes_neither_the_flow_nor_its_adjoint(kernel):
    random = np.random.default_rng(2)
    x, c = (random.random((count, 3)) * (30, 4, 2) for count in (2001, 150))
    a, seed = random.normal(0, 0.3, c.shape), random.normal(0, 1, x.shape)
    geodesic = Geodesic(Deformation(1, kernel, 2), Parameters(c, a))
    moved, trail = geodesic.flow(x)
    np.testing.assert_allclose(moved, reference.shoot(x, c, a, 1, 2, kernel)[0], atol=2e-5)
    by_points, by_parameters = geodesic.pull_back(trail, seed)
    for i, gradient in enumerate([by_points, *by_parameters]):
        given, step = (x, c, a), 1e-6 * random.normal(0, 1, gradient.shape)
        plus, minus = (
            reference.shoot(*given[:i], given[i] + s, *given[i + 1 :], 1, 2, kernel)[0]
            for s in (step, -step)
        )
        assert np.vdot(gradient, step) == pytest.approx(np.vdot(seed, plus - minus) / 2, rel=2e-4)


def test_no_points_flow_to_no_points():
    _, c, a = problem()
    assert Deformation(9).apply(np.empty((0, 3)), Parameters(c, a)).shape == (0, 3)


def test_a_lone_control_point_travels_by_its_momentum():
    moved = sc.deform([(1, 2, 3), (500, 0, 0)], [(1, 2, 3)], [(4, 0, -2)], width=5)
    np.testing.assert_allclose(moved, [(5, 2, 1), (500, 0, 0)], atol=1e-5)


def test_no_momenta_change_no_point():
    x, c, a = problem()
    np.testing.assert_array_equal(sc.deform(x, c, 0 * a, width=9), x)


@each_kernel
def test_energy_is_kept_and_the_path_can_be_walked_back(kernel):
    x, c, a = problem()
    deformation = Deformation(9, kernel, 40)
    there = Geodesic(deformation, Parameters(c, a))
    back = Geodesic(deformation, Parameters(there.end().control_points, -there.end().momenta))
    assert there.energy()[0] == pytest.approx(
        np.vdot(a, reference.kernel(c, c, 9, kernel) @ a), 1e-5
    )
    assert back.energy()[0] == pytest.approx(there.energy()[0], rel=1e-3)
    np.testing.assert_allclose(back.flow(there.flow(x)[0])[0], x, atol=5e-3)


def test_the_number_of_steps_meets_its_tolerance():
    x, c, a = problem()
    steps = steps_for(Deformation(9, steps=3), x, Parameters(c, a), 0.02)
    errors = [
        np.linalg.norm(
            sc.deform(x, c, a, width=9, steps=n) - reference.shoot(x, c, a, 9, 100)[0], axis=1
        ).max()
        for n in (steps, steps // 2)
    ]
    assert errors[0] < 0.022 < errors[1]


@each_kernel
@each_scheme
def test_the_adjoint_of_a_cascade_matches_finite_differences(kernel, scheme):
    (x, c, a), (seed, d, b) = problem(), problem(1, control_points=33)
    seed, some = seed - 100, np.arange(0, len(x), 3)
    stages = [Stage(Deformation(6, kernel, 2, scheme), some), Stage(Deformation(10, kernel, 3))]
    cascade = Cascade(stages, [Parameters(c, a), Parameters(d, b)], x)
    by_points, (first, second) = cascade.pull_back(seed)

    def plain(x, c, a, d, b):
        x = x.copy()
        x[some] = reference.shoot(x[some], c, a, 6, 2, kernel, scheme)[0]
        return np.vdot(seed, reference.shoot(x, d, b, 10, 3, kernel)[0])

    variables = [x, c, a, d, b]
    for i, gradient in enumerate([by_points, *first, *second]):
        direction = np.random.default_rng(i + 9).normal(size=gradient.shape)
        expected = reference.slope(
            lambda v, i=i: plain(*variables[:i], v, *variables[i + 1 :]), variables[i], direction
        )
        size = np.linalg.norm(gradient)
        assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-4 * size)


def test_momenta_must_match_the_control_points():
    x, c, a = problem()
    with pytest.raises(sc.InputError, match="20 momenta for 21 control points"):
        sc.deform(x, c, a[1:], width=9)
