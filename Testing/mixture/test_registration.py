"""Poses and deformations, against planted ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.tracts import degrees_off, posed, rigid_copies, rigid_errors

import shapecomplex as sc
from shapecomplex.methods.mixture.demo import callosum, demo_tensors
from shapecomplex.shapes.geometry import apply

QUICK = {"iterations": 5, "components": 60}


@pytest.fixture(scope="module")
def study():
    return demo_tensors(2, voxel=4.0)


def changed(study, change):
    return sc.Study({s: {n: change(v) for n, v in own.items()} for s, own in study.items()})


def test_the_papers_rigid_experiment(full_size):
    """At a quarter of its size. The benchmark has it whole."""
    seeds = range(10 if full_size else 3)
    errors = [rigid_errors(*rigid_copies(seed, voxel=2.4), components=500) for seed in seeds]
    assert np.mean(errors) < 0.04


@pytest.mark.parametrize(
    "settings", [{"nonrigid": False}, {"nonrigid": False, "align": "rigid"}, {}]
)
def test_the_penalised_likelihood_never_falls_within_a_stage(study, settings):
    fit = sc.fit_mixture(study, iterations=25, **settings)._model.fit
    for costs in filter(len, np.split(fit.costs, [fit.rigid_iterations])):
        assert np.diff(costs).max() < 1e-6
        assert costs[-1] < costs[0] - 0.01


def test_signs_of_axes_threads_and_the_order_of_subjects_change_nothing(study):
    random = np.random.default_rng(0)

    def flipped(own):
        signs = random.choice([-1, 1], (len(own.points), 1))
        return sc.HybridPoints(own.points, signs * own.axes, own.values)

    other = changed(dict(reversed(list(study.items()))), flipped)
    first, second = sc.fit_mixture(study, **QUICK), sc.fit_mixture(other, threads=1, **QUICK)
    np.testing.assert_allclose(first.costs, second.costs, rtol=1e-6)
    for field in ("points", "axes", "values"):
        found = (getattr(own.fitted("s02")["callosum"], field) for own in (first, second))
        np.testing.assert_allclose(*found, atol=1e-4)


def test_a_study_ten_times_larger_gives_the_same_scaled(study):
    larger = changed(study, lambda own: own.with_points(10 * own.points))
    first, second = (
        sc.fit_mixture(own, **QUICK).fitted("s01")["callosum"] for own in (study, larger)
    )
    np.testing.assert_allclose(second.points / 10, first.points, atol=0.02)
    np.testing.assert_allclose(second.values, first.values, atol=1e-3)


def test_any_pose_and_size_is_found_and_the_template_lies_in_the_middle():
    random = np.random.default_rng(0)
    truth, turns = callosum(random, 3.0, warp=0, tilt=0), Rotation.random(5, random)
    scales = [0.7, 0.9, 1, 1.1, 1.5]
    shapes = {
        f"s{i}": {"r": posed(truth, turns[i], random.normal(0, 80, 3), scales[i])} for i in range(5)
    }
    result = sc.fit_mixture(sc.Study(shapes), nonrigid=False)
    for i in range(1, 5):
        relative = result.alignment(f"s{i}") @ np.linalg.inv(result.alignment("s0"))
        assert degrees_off(relative, turns[i] * turns[0].inv()) < 0.1
        moved = apply(relative, shapes["s0"]["r"].points)
        np.testing.assert_allclose(moved, shapes[f"s{i}"]["r"].points, atol=0.1)
    assert np.prod([np.linalg.det(result.alignment(s)) for s in shapes]) == pytest.approx(1)


def test_a_planted_bend_is_undone_in_the_fit_and_in_a_new_subject():
    truth = callosum(np.random.default_rng(0), 3.0, warp=0, tilt=0)

    def bent(height):
        """Its diffusivities carry where each voxel came from."""
        points = truth.points + np.outer(np.sin(truth.points[:, 1] / 14), [height, 0, height / 2])
        origins = dict(zip(("md", "ad", "rd"), truth.points.T + 100, strict=True))
        return {"r": sc.HybridPoints(points, truth.axes, truth.values, diffusivities=origins)}

    def origins(result, subject):
        return np.array(list(result.fitted(subject)["r"].diffusivities.values()))

    def apart(first, second):
        return np.nanmean(np.linalg.norm(first - second, axis=0))

    study = sc.Study({"a": bent(-3), "b": bent(0), "c": bent(3)})
    rigid, result = (sc.fit_mixture(study, nonrigid=own) for own in (False, True))
    before, after = (apart(origins(own, "a"), origins(own, "c")) for own in (rigid, result))
    assert after < min(0.8, before / 2)
    moves = [apply(np.linalg.inv(result.alignment(s)), result.fitted(s)["r"].points) for s in study]
    np.testing.assert_allclose(np.mean(moves, axis=0), result.template["r"].points, atol=1e-6)

    turned = Rotation.from_rotvec([0.3, 0, 0.2])
    new = bent(2)["r"]
    new = sc.HybridPoints(
        *(turned.apply(own.copy()) for own in (new.points, new.axes)),
        new.values,
        diffusivities=new.diffusivities,
    )
    others = sc.register(result, sc.Study({"new": {"r": new}, "other": bent(1)}))
    assert apart(origins(others, "new"), origins(result, "b")) < 0.8
    np.testing.assert_array_equal(others.template["r"].points, result.template["r"].points)
    alone = sc.register(result, sc.Study({"new": {"r": new}}))
    np.testing.assert_array_equal(origins(alone, "new"), origins(others, "new"))


def test_three_scans_of_one_brain_align_to_the_identity(shared):
    study = sc.read_study(shared / "data/dti-tilted/tensors.csv")
    result = sc.fit_mixture(study)
    for subject, regions in study.items():
        centre = np.mean([own.points.mean(axis=0) for own in regions.values()], axis=0)
        for other in study:
            relative = result.alignment(other) @ np.linalg.inv(result.alignment(subject))
            assert degrees_off(relative, Rotation.identity()) < 3
            assert np.linalg.norm(apply(relative, centre) - centre) < 1.5


def scanned(inside, edges, turn, axis):
    """A made-up region of even FA, on a lattice."""
    points = (np.indices((41, 41, 41)).reshape(3, -1).T - 20) * edges
    points = points[inside(turn.inv().apply(points))]
    return {
        "r": sc.HybridPoints(
            points, np.tile(turn.apply(axis), (len(points), 1)), np.full(len(points), 0.6)
        )
    }


def test_thick_slices_do_not_hold_a_tilted_head_in_place():
    def inside(points):
        return ((points / (22, 14, 9)) ** 2).sum(axis=1) < 1

    turns = {s: Rotation.from_euler("y", 3 * (s > "b"), degrees=True) for s in "abcd"}
    shapes = {s: scanned(inside, (1.5, 1.5, 3), turn, (1, 0, 0)) for s, turn in turns.items()}
    result = sc.fit_mixture(sc.Study(shapes))
    assert degrees_off(result.alignment("d") @ np.linalg.inv(result.alignment("a")), turns["d"]) < 1


def test_a_round_tract_is_not_spun_until_its_fibres_match():
    def inside(points):
        return (np.abs(points[:, 0]) < 20) & (np.hypot(*points[:, 1:].T) < 7)

    axes = {s: (1, 0.18 * side, 0.02) for s, side in zip("abcd", (-1, -1, 1, 1), strict=True)}
    shapes = {s: scanned(inside, 2.0, Rotation.identity(), axis) for s, axis in axes.items()}
    result = sc.fit_mixture(sc.Study(shapes), iterations=15)
    assert max(degrees_off(result.alignment(s), Rotation.identity()) for s in shapes) < 10
