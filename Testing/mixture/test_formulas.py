"""Scales, turned axes and the read-out, where the subjects are far from the template's pose."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation
from support import dense_mixture, reference

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture.em import Em, Limits, State
from shapecomplex.methods.mixture.mixture import Field, Mixture, MixtureFit, Region
from shapecomplex.methods.mixture.read_out import in_template, readings_of
from shapecomplex.shapes.geometry import affine, unit

RANDOM = np.random.default_rng(0)
REGION = Region(
    centres=5.0 * np.indices((3, 2, 2)).reshape(3, -1).T,
    axes=unit(RANDOM.normal(size=(12, 3))),
    values=RANDOM.uniform(0.4, 0.6, 12),
    shares=RANDOM.dirichlet(np.full(12, 30)),
    dof=RANDOM.uniform(4, 20, 12),
    kappas=RANDOM.uniform(2, 8, 12),
    sigma=1.5,
    value_sigma=0.1,
)
FIELD = Field(REGION.centres[::3] + 1, 9.0)
COEFFICIENTS = RANDOM.normal(0, 2, (1, 4, 3))
WEIGHTS = FIELD.whitening @ COEFFICIENTS[0]
TURN, OTHER_TURN = Rotation.from_rotvec([[0.3, -0.9, 0.5], [0.7, 0.2, 0.4]]).as_matrix()
SHIFT = np.array([30.0, -10, 4])
FREE = Limits(1e-3, 1e-3, 500.0)


def voxels_around(centres, axes, seed=0):
    random, owners = np.random.default_rng(seed), np.arange(240) % 12
    return sc.HybridPoints(
        centres[owners] + random.normal(0, 1.5, (240, 3)),
        unit(axes[owners] + random.normal(0, 0.3, (240, 3))),
        REGION.values[owners] + random.normal(0, 0.05, 240),
    )


def bent():
    """The centres under the field, and its Jacobians there by differences."""

    def moved(points):
        return points + reference.kernel(points, FIELD.anchors, FIELD.width) @ WEIGHTS

    columns = [reference.slope(moved, REGION.centres, axis) for axis in np.eye(3)]
    return moved(REGION.centres), np.stack(columns, axis=2)


def times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def test_the_cost_is_that_of_the_density_in_the_subjects_own_space():
    centres, axes = 1.4 * REGION.centres @ TURN.T + SHIFT, REGION.axes @ TURN.T
    own, pose = voxels_around(centres, axes), np.linalg.inv(affine(1.4 * TURN, SHIFT))
    cost = Em([{"r": own}], Workers(1), None).expect(State.at({"r": REGION}, pose[None])).cost
    theirs = replace(REGION, centres=centres, axes=axes, sigma=1.4 * REGION.sigma)
    density = dense_mixture.posteriors(own.points, own.axes, own.values, theirs)[2]
    assert cost == pytest.approx(-np.log(density).mean(), abs=1e-3)


def expected_loss(own):
    """Of a subject that EM's first step moves, as a function of the scale that it is given."""
    pulls = dense_mixture.posteriors(own.points, own.axes, own.values, REGION)[1]
    turned = own.points @ dense_mixture.rigid_motion(own.points, pulls, REGION.centres)[0].T
    arms = turned - np.average(turned, axis=0, weights=pulls.sum(axis=1))
    goals = REGION.centres - np.average(REGION.centres, axis=0, weights=pulls.sum(axis=0))

    def loss(scale):
        squares = ((scale * arms[:, None] - goals) ** 2).sum(axis=2)
        return (pulls * squares).sum() / (2 * REGION.sigma**2) - arms.size * np.log(scale)

    return loss


def test_a_scale_is_the_likeliest_and_those_of_a_group_multiply_to_one():
    pair = [voxels_around(size * REGION.centres, REGION.axes, 1) for size in (0.8, 1.3)]
    first, second = map(expected_loss, pair)

    def scales(limits):
        em = Em([{"r": own} for own in pair], Workers(1), limits, "similarity")
        state = State.at({"r": REGION}, np.tile(np.eye(4), (2, 1, 1)))
        return np.cbrt(np.linalg.det(em.maximise(em.expect(state)).poses))

    def best(loss):
        return minimize_scalar(loss, bounds=(0.5, 2), method="bounded").x

    np.testing.assert_allclose(scales(None), [best(first), best(second)], rtol=1e-3)
    shared = best(lambda scale: first(scale) + second(1 / scale))
    np.testing.assert_allclose(scales(FREE), [shared, 1 / shared], rtol=1e-3)


def test_the_templates_axes_are_the_voxels_turned_back_with_the_deformation():
    centres, jacobians = bent()
    axes = unit(times(jacobians, REGION.axes))
    own = voxels_around(centres, axes)
    em = Em([{"r": own}], Workers(1), FREE, field=FIELD)
    state = replace(State.at({"r": REGION}, np.eye(4)[None]), coefficients=COEFFICIENTS)
    found = em.maximise(em.expect(state)).regions["r"].axes
    p = dense_mixture.posteriors(own.points, own.axes, own.values, REGION, centres, axes)[0]
    seen = np.linalg.eigh(np.einsum("ij,ia,ib->jab", p, own.axes, own.axes))[1][..., 2]
    backs = [Rotation.align_vectors(*pair)[0] for pair in zip(REGION.axes, axes, strict=True)]
    assert max(back.magnitude() for back in backs) > 0.1
    expected = Rotation.concatenate(backs).apply(seen)
    np.testing.assert_allclose(np.cross(found, expected), 0, atol=2e-3)


def fit_at(scale):
    """Of one subject, whose axes were matched by another turn than its points."""
    mixture = Mixture((), ({"r": REGION},), FIELD, 1.0, 1.0, True)
    alignments = affine(scale * TURN, SHIFT)[None]
    return MixtureFit(
        mixture, alignments, OTHER_TURN[None], WEIGHTS[None], {}, np.zeros(1), 0, True
    )


def test_values_are_read_by_position_and_axes_come_back_as_the_points_do():
    centres, jacobians = bent()
    centres = 1.2 * centres @ TURN.T + SHIFT
    own = voxels_around(centres, unit(times(TURN @ jacobians, REGION.axes)))
    md = np.random.default_rng(1).uniform(5e-4, 1e-3, 240)
    own = sc.HybridPoints(own.points, own.axes, own.values, diffusivities={"md": md})
    found = readings_of(fit_at(1.2), [{"r": own}], "position", Workers(1))["r"]
    p = REGION.shares * np.column_stack(
        [
            stats.multivariate_t(centre, (1.2 * REGION.sigma) ** 2, dof).pdf(own.points)
            for centre, dof in zip(centres, REGION.dof, strict=True)
        ]
    )
    p /= p.sum(axis=1, keepdims=True)
    for measure, values in {"fa": own.values, "md": md}.items():
        np.testing.assert_allclose(found.scalars[measure][0], values @ p / p.sum(axis=0), 1e-4)
    seen = np.linalg.eigh(np.einsum("ij,ia,ib->jab", p, own.axes, own.axes))[1][..., 2]
    forth = unit(times(TURN @ jacobians, found.axes[0]))
    np.testing.assert_allclose(np.cross(forth, seen), 0, atol=1e-3)


def test_a_region_in_template_space_has_the_volume_of_the_aligned_subject():
    points = 1.25 * np.indices((10, 7, 7)).reshape(3, -1).T
    own = sc.HybridPoints(points, np.tile([1.0, 0, 0], (490, 1)), np.full(490, 0.5))
    owners = in_template(replace(fit_at(1.25), readings={"r": None}), [{"r": own}])
    volume = (owners.components >= 0).sum() * np.linalg.det(owners.grid.affine)
    assert volume == pytest.approx(490, rel=0.05)
