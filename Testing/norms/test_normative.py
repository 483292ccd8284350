"""The statistics of one person against controls, by closed forms and by simulation."""

import numpy as np
import pytest
from scipy import stats
from support.shapes import ellipsoid

from shapecomplex.norms.readings import smoother_on
from shapecomplex.stats.normative import Tail, fit_norm, p_of_largest, trend_of


def unscaled(norm, covariates, values):
    return norm.scale * norm.scores(covariates, values, None).z


def test_z_is_that_of_a_dummy_for_the_person_in_least_squares():
    random = np.random.default_rng(0)
    covariates = random.normal(size=(16, 2)) * [1e4, 1e-3] + [1e6, 0]
    values = random.normal(size=(16, 5, 1))
    z = unscaled(fit_norm(covariates[1:], values[1:], np.arange(15))[0], covariates[:1], values[:1])
    model = np.column_stack([np.eye(16)[0], stats.zscore(covariates), np.ones(16)])
    effects, squares = np.linalg.lstsq(model, values[..., 0])[:2]
    t = effects[0] / np.sqrt(squares / 12 * np.linalg.inv(model.T @ model)[0, 0])
    np.testing.assert_allclose(z[0], stats.norm.ppf(stats.t.cdf(t, 12)), 1e-4)


@pytest.mark.parametrize("rank", [2, 3])
def test_a_vector_has_hotellings_p_also_in_a_plane(rank):
    values = np.random.default_rng(1).normal(size=(21, 1, 3)) * [1, 3, rank == 3]
    none, own = np.empty((21, 0)), values[1:, 0, :rank]
    z = unscaled(fit_norm(none[1:], values[1:], np.arange(20))[0], none[:1], values[:1])
    gap = values[0, 0, :rank] - own.mean(axis=0)
    square = gap @ np.linalg.solve(np.cov(own.T), gap) * 20 / 21
    p = stats.f.sf(square * (20 - rank) / (19 * rank), rank, 20 - rank)
    assert stats.norm.sf(z.item()) == pytest.approx(p, 1e-4)


def test_a_gap_is_as_if_that_control_were_absent_and_a_rare_point_is_not_tested():
    random = np.random.default_rng(2)
    ages = random.uniform(20, 80, (30, 1))
    values = 0.1 * ages[:, :, None] + random.normal(size=(30, 2, 1))
    gappy = values.copy()
    gappy[:3, 0], gappy[:15, 1] = np.nan, np.nan
    np.testing.assert_allclose(
        trend_of(ages, gappy).slopes[:, 0], trend_of(ages[3:], values[3:]).slopes[:, 0], 1e-3
    )
    z = fit_norm(ages, gappy, np.arange(30))[0].scores(ages, values, None).z
    assert np.isfinite(z[:, 0]).all() and np.isnan(z[:, 1]).all()


def test_a_value_on_a_centile_curve_has_that_centile():
    random = np.random.default_rng(3)
    ages, shares = random.uniform(20, 80, (15, 1)), np.array([0.025, 0.5, 0.75])
    norm = fit_norm(ages, random.normal(size=(15, 1, 1)), np.arange(15) // 2)[0]
    on_curves = norm.quantiles(np.array([[90.0]]), shares)[:, :, None]
    z = norm.scores(np.full((3, 1), 90.0), on_curves, None).z
    np.testing.assert_allclose(stats.norm.cdf(z[:, 0]), shares, 1e-4)


@pytest.mark.parametrize("scans", [1, 3])
def test_new_people_are_flagged_one_time_in_twenty_however_often_controls_were_scanned(scans):
    shape, found, spreads = ellipsoid(count=120), [], []
    smoother, blocks = smoother_on(shape), np.arange(24).repeat(scans)
    for seed in range(25):
        random = np.random.default_rng(seed)
        waves = np.cos(shape.points @ random.normal(0, 0.3, (3, 30)) + random.uniform(0, 7, 30))
        values = (random.normal(size=(224, 30)) @ waves.T + random.normal(size=(224, 120)))[
            ..., None
        ]
        ages = random.normal(size=(224, 1))
        norm, own = fit_norm(ages[blocks], values[blocks], blocks, True, smoother)
        new = norm.scores(ages[24:], values[24:], smoother)
        pairs = (own.evidence.max(1), new.evidence.max(1)), (own.distance, new.distance)
        found.append([np.mean(Tail.of(usual).z(given) > 1.645) for usual, given in pairs])
        spreads.append(new.z.std())
    np.testing.assert_allclose(np.mean(found, axis=0), 0.05, atol=0.025)
    assert np.mean(spreads) == pytest.approx(1, abs=0.06)


def test_a_new_site_keeps_the_spread_of_z_though_it_has_few_controls():
    random = np.random.default_rng(4)
    ages = random.normal(size=(145, 1))
    values = 2 * ages[:, :, None] + random.normal(size=(145, 400, 1))
    values[40:] += random.normal(0, 3, (400, 1))
    trend = trend_of(ages[:40], values[:40]).recentred(ages[40:45], values[40:45], 5)
    assert trend.residuals(ages[45:], values[45:]).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_largest_of_correlated_scores(correlation):
    covariance = correlation + (1 - correlation) * np.eye(3)
    largest = np.random.default_rng(5).multivariate_normal([0] * 3, covariance, 100_000).max(1)
    z = np.array([0.0, 2.0])
    shares = (largest[:, None] > z).mean(axis=0)
    np.testing.assert_allclose(p_of_largest(z, 3, correlation), shares, 0.04)
    assert 0 < p_of_largest(np.array(12.0), 3, correlation) < 1e-30
