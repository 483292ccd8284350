"""Planted differences, null studies, and the tests against SciPy's."""

import numpy as np
import pytest
from scipy import stats
from support.tracts import lesion_found

import shapecomplex as sc
from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measures import Measured, compare_values
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.progress import silent
from shapecomplex.shapes.geometry import unit
from shapecomplex.stats.question import ask


@pytest.fixture(scope="module")
def lesioned(sized):
    return sc.fit_mixture(demo_tensors(voxel=2.5), iterations=sized(10, 30))


def test_a_planted_drop_reads_at_its_size_in_its_core_and_not_far_away(lesioned):
    test = sc.compare(lesioned, "group", permutations=2000)
    drop, core, far = lesion_found(lesioned, test)
    assert drop == pytest.approx(-0.1, rel=0.15)
    assert (test.p_value < 0.001, core >= 0.9, far < 0.01) == (True, True, True)
    md = sc.compare(lesioned, "group", measure="md", permutations=200)
    assert lesion_found(lesioned, md)[0] == pytest.approx(0.08e-3, rel=0.2)


def test_the_papers_read_out_hides_part_of_the_drop():
    study = demo_tensors(4, voxel=3.0, drop=0.25)
    results = [sc.fit_mixture(study, read_out=way, iterations=8) for way in ("position", "paper")]
    ours, papers = (lesion_found(own, sc.compare(own, "group"))[0] for own in results)
    assert ours < papers - 0.005 < 0


def test_groups_whose_fibres_are_20_degrees_apart_differ_in_that_and_not_in_fa():
    result = sc.fit_mixture(demo_tensors(6, voxel=3.0, drop=0, twist=20), iterations=20)
    turned, fa = (sc.compare(result, "group", measure=own) for own in ("orientation", "fa"))
    assert turned.p_value < 0.005
    assert np.nanmedian(turned.maps["callosum"].difference) == pytest.approx(20, abs=2)
    assert np.mean(turned.maps["callosum"].p_fwe <= 0.05) > 0.9
    assert (fa.maps["callosum"].p_fdr > 0.05).all()


def compared(values, covariates, by="group", adjust=None, blocks=None, **settings):
    subjects = [f"s{i:02}" for i in range(len(values))]
    columns = {n: dict(zip(subjects, own, strict=True)) for n, own in covariates.items()}
    question = ask(subjects, columns, by, None, adjust, blocks)
    given = MeasureSettings(measure="fa" if values.ndim == 2 else "orientation", **settings)
    return compare_values(question, {"r": Measured(values, None)}, given, Workers(1), silent)


def test_maps_are_welchs_tests_of_those_who_have_a_value():
    random = np.random.default_rng(0)
    values = random.normal(0.5, 0.02, (16, 50))
    values[9:] += random.normal(0, 0.04, (7, 50)) - 0.15 * (np.arange(50) < 10)
    values[[1, 2, 12], 3] = values[10, 20] = values[:5, 30] = np.nan
    maps = compared(values, {"group": "a" * 9 + "b" * 7}).contrasts[0].maps["r"]
    kept = np.arange(50) != 30  # which too few cover
    p = stats.ttest_ind(values[9:], values[:9], equal_var=False, nan_policy="omit").pvalue[kept]
    np.testing.assert_allclose(maps.p[kept], p, rtol=1e-6)
    np.testing.assert_allclose(
        maps.p_fdr[kept], stats.false_discovery_control(p, method="by"), 1e-6
    )
    difference = np.nanmean(values[9:], axis=0) - np.nanmean(values[:9], axis=0)
    np.testing.assert_allclose(maps.difference, np.where(kept, difference, np.nan))
    assert maps.p_fwe[30] == maps.p_fdr[30] == 1


def test_pairs_slopes_and_covariates_equal_the_textbook_tests():
    random = np.random.default_rng(1)
    values, age = random.normal(size=(16, 6)), random.uniform(50, 80, 16)
    columns = {"group": "a" * 8 + "b" * 8, "pair": "stuvwxyz" * 2, "age": age.tolist()}

    def maps(blocks="none", **question):
        return (
            compared(values, columns, permutations=19, blocks=blocks, **question)
            .contrasts[0]
            .maps["r"]
        )

    np.testing.assert_allclose(
        maps(blocks="pair").p, stats.ttest_rel(values[8:], values[:8])[1], 1e-6
    )
    lines = [stats.linregress(age, own) for own in values.T]
    np.testing.assert_allclose(maps(by="age").p, [own.pvalue for own in lines], rtol=1e-6)
    np.testing.assert_allclose(maps(by="age").difference, [own.slope for own in lines])
    model = np.column_stack([np.arange(16) >= 8, age, np.ones(16)])
    np.testing.assert_allclose(maps(adjust="age").difference, np.linalg.lstsq(model, values)[0][0])


@pytest.mark.parametrize("axes", [False, True])
def test_null_studies_with_gaps_keep_the_error_rate(axes):
    random, rejected = np.random.default_rng(2), []
    for seed in range(200):
        values = random.normal(size=(14, 30, 3)) + random.normal(size=(14, 1, 3)) / 2
        signs = random.choice([-1, 1], (14, 30, 1))
        values = unit(values + [6, 0, 0]) * signs if axes else values[..., 0]
        values[random.integers(14, size=3), random.integers(30, size=3)] = np.nan
        found = compared(values, {"group": "ab" * 7}, permutations=99, seed=seed)
        maps = found.contrasts[0].maps["r"]
        rejected.append(np.array([found.p_value, maps.p_fwe.min(), maps.p_fdr.min()]) <= 0.05)
    counts = np.sum(rejected, axis=0)
    assert 3 <= counts[:2].min() <= counts.max() <= 18  # 99% of all draws at a rate of 5%


def test_groups_that_are_turned_opposite_ways_are_told_apart():
    random, angles = np.random.default_rng(3), np.radians(np.repeat([-10, 10], 8))
    axes = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, None]
    axes = unit(axes + random.normal(0, 0.05, (16, 20, 3))) * random.choice([-1, 1], (16, 20, 1))
    found = compared(axes, {"group": "a" * 8 + "b" * 8}, permutations=999)
    assert found.p_value < 0.005
    assert found.contrasts[0].maps["r"].difference.mean() == pytest.approx(20, abs=1)
