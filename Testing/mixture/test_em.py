"""One step against the dense formulas, and what the pruning may lose."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from support import dense_mixture

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture.demo import callosum
from shapecomplex.methods.mixture.em import Em, Limits, State
from shapecomplex.methods.mixture.expectation import (
    TOLERANCE,
    Prepared,
    kappas_for,
    posterior_sums,
    watson_log_peak,
)
from shapecomplex.methods.mixture.levels import first_region
from shapecomplex.methods.mixture.mixture import Field
from shapecomplex.shapes.geometry import unit

FREE = Limits(1e-3, 1e-3, 500.0)


def started(count, voxel=4.0, subjects=3):
    random = np.random.default_rng(0)
    voxels = [callosum(random, voxel, tilt=3) for _ in range(subjects)]
    region = first_region(voxels, count, FREE, 0, None)
    varied = {"dof": random.uniform(5, 30, count), "kappas": random.uniform(1, 40, count)}
    return voxels, replace(region, shares=random.dirichlet(np.full(count, 20)), **varied)


def stepped(em, state):
    expected = em.expect(state)
    return expected.cost, em.maximise(expected)


def test_one_step_of_the_first_stage_equals_the_dense_formulas():
    voxels, region = started(40)
    em = Em([{"r": own} for own in voxels], Workers(1), FREE, "rigid")
    cost, after = stepped(em, State.at({"r": region}, np.tile(np.eye(4), (3, 1, 1))))
    each, densities = [], []
    for own, pose, axis_turn in zip(voxels, after.poses, after.turns, strict=True):
        p, pulls, density = dense_mixture.posteriors(own.points, own.axes, own.values, region)
        turn, shift = dense_mixture.rigid_motion(own.points, pulls, region.centres)
        np.testing.assert_allclose(pose[:3], np.column_stack([turn, shift]), atol=1e-3)
        before, turned = (
            (p * region.kappas * (axes @ region.axes.T) ** 2).sum()
            for axes in (own.axes, own.axes @ axis_turn.T)
        )
        assert turned > before
        each.append((own.points @ turn.T + shift, own.axes @ axis_turn.T, own.values, p, pulls))
        densities.append(density)
    assert cost == pytest.approx(-np.log(np.concatenate(densities)).mean(), abs=1e-4)
    pooled = map(np.concatenate, zip(*each, strict=True))
    expected, found = dense_mixture.next_template(*pooled, region.dof), after.regions["r"]
    np.testing.assert_allclose(np.abs((expected.pop("axes") * found.axes).sum(axis=1)), 1, 1e-6)
    np.testing.assert_allclose(found.centres, expected.pop("centres"), atol=2e-3)
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name), values, rtol=3e-3, err_msg=name)


def test_one_step_of_the_second_stage_solves_the_papers_system():
    voxels, region = started(40)
    field, flexibility, own = Field(region.centres, 10.0), 0.7, voxels[0]
    em = Em([{"r": own}], Workers(1), None, field=field, flexibility=flexibility)
    state = replace(State.at({"r": region}, np.eye(4)[None]), coefficients=np.zeros((1, 40, 3)))
    weights = field.whitening @ stepped(em, state)[1].coefficients[0]
    pulls = dense_mixture.posteriors(own.points, own.axes, own.values, region)[1]
    stiffness = (region.sigma / flexibility) ** 2
    expected = dense_mixture.displacement(own.points, pulls, region.centres, 10.0, stiffness)
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(field.displacements(region.centres, weights), expected, atol=2e-3)


def test_the_second_stage_turns_the_axes_by_the_jacobian():
    voxels, region = started(40)
    field, own = Field(region.centres[::3], 15.0), voxels[0]
    coefficients = np.random.default_rng(1).normal(0, 1.5, (1, len(field.anchors), 3))
    state = replace(State.at({"r": region}, np.eye(4)[None]), coefficients=coefficients)
    cost = Em([{"r": own}], Workers(1), None, field=field).expect(state).cost
    weights = field.whitening @ coefficients[0]
    here, ahead = (
        p + field.displacements(p, weights)
        for p in (region.centres, region.centres + 1e-5 * region.axes)
    )
    density = dense_mixture.posteriors(
        own.points, own.axes, own.values, region, here, unit(ahead - here)
    )
    expected = ((coefficients**2).sum() / 2 - np.log(density[2]).sum()) / len(own.points)
    assert cost == pytest.approx(expected, abs=1e-3)
    along = np.einsum("jab,jb->ja", field.jacobians(region.centres, weights), region.axes)
    np.testing.assert_allclose(along, (ahead - here) / 1e-5, atol=1e-4)


@pytest.mark.parametrize("dof", [3.0, 12.0, 100.0])
@pytest.mark.parametrize("tolerance", [TOLERANCE, 0.1])
def test_pruning_loses_less_of_any_voxels_density_than_its_bound(dof, tolerance):
    voxels, region = started(600, voxel=2.5, subjects=2)
    region, random = replace(region, dof=dof + np.arange(600) % 3), np.random.default_rng(2)
    points, axes, values = (
        getattr(voxels[0], n)[::12].copy() for n in ("points", "axes", "values")
    )
    points[:20] += random.normal(0, 15, (20, 3))  # outliers in place, and then in axis and in FA
    axes[20:40], values[40:60] = unit(random.normal(size=(20, 3))), random.uniform(0.2, 0.9, 20)
    p, _, density = dense_mixture.posteriors(points, axes, values, region)
    place = np.eye(4), np.eye(3), Prepared.of(region), region.centres, region.axes, None, tolerance
    each = [
        posterior_sums(sc.HybridPoints(points[[i]], axes[[i]], values[[i]]), *place)
        for i in range(len(points))
    ]
    lost = 1 - np.exp([own.log_likelihood for own in each]) / density
    assert -1e-4 < lost.min() <= lost.max() < tolerance
    assert np.abs([own.masses for own in each] - p).sum(axis=1).max() < 2 * tolerance
    assert dof < 12 or np.mean([own.pairs for own in each]) < 600 / 2


def test_watsons_constant_and_concentration_are_exact():
    kappas = np.array([0.1, 1, 3, 10, 100, 450])
    kummer = special.hyp1f1(0.5, 1.5, kappas)
    np.testing.assert_allclose(watson_log_peak(kappas), kappas - np.log(4 * np.pi * kummer), 1e-9)
    mean_squares = special.hyp1f1(1.5, 2.5, kappas) / kummer / 3
    np.testing.assert_allclose(kappas_for(mean_squares), kappas, rtol=1e-4)
