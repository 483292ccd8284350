from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import slow
from support.simulation import (
    CONTROL_POINTS,
    NULL_DESIGNS,
    POINTS,
    question_of,
    random_momenta,
    rejections,
    run,
    structure,
)

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.plugins.interface import Measure, Structure
from shapecomplex.report.words import number
from shapecomplex.stats import statistics
from shapecomplex.stats.design import design_for, discriminant_weights, mean_weights
from shapecomplex.stats.question import ask
from shapecomplex.stats.statistics import draw, yekutieli

QUICK_DESIGNS = ("unequal spreads", "confounder", "paired scans", "group by age")


def groups(*sizes):
    return [name for name, size in zip("abc", sizes, strict=False) for _ in range(size)]


def momenta(subjects, seed=0):
    return random_momenta(np.random.default_rng(seed), subjects)


def with_volumes(volumes):
    plain = structure(momenta(len(volumes)))
    return {
        "x": Structure(
            plain.present, plain.velocities, plain.displacements[:, :20], volumes=volumes
        )
    }


def welch_t2(a, b):
    """At each point of (subjects, points, 3)."""
    variance = sum(
        np.einsum("spi,spj->pij", x - x.mean(0), x - x.mean(0)) / (len(x) - 1) / len(x)
        for x in (a, b)
    )
    variance += 0.5 * np.trace(variance, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    gap = b.mean(0) - a.mean(0)
    return (np.linalg.solve(variance, gap[..., None])[..., 0] * gap).sum(1)


def ridged_t2(a, b, ridge):
    variance = np.cov(a.T) / len(a) + np.cov(b.T) / len(b)
    shift = ridge * np.trace(variance) / (len(a) + len(b) - 1)
    gap = b.mean(0) - a.mean(0)
    return gap @ np.linalg.solve(variance + shift * np.eye(len(gap)), gap)


def papers_t2(a, b):
    """As section 3.2 of Durrleman 2014 has it, for groups of equal size."""
    total = len(a) + len(b)
    within = np.vstack([a - a.mean(0), b - b.mean(0)])
    values, axes = (own[..., ::-1] for own in np.linalg.eigh(within.T @ within / total))
    count = np.searchsorted(np.cumsum(values), 0.95 * values.sum()) + 1
    return (
        (total - 2) / 4 * (((b.mean(0) - a.mean(0)) @ axes[:, :count]) ** 2 / values[:count]).sum()
    )


def with_a_tail(null, p):
    top = null >= null.max() * (1 - 1e-4)
    tail = np.sort(null[~top])[-(len(null) // 10) :]
    return np.where(top, p * stats.expon(tail[-1], tail.mean() - tail[0]).sf(null.max()), p)


@pytest.mark.parametrize("sizes", [(4, 4), (5, 3)])
def test_every_p_value_equals_brute_force_over_all_labellings(sizes):
    own = momenta(8)
    own[sizes[0] :] += 0.8 * momenta(1, 5)
    x = structure(own)
    found = run({"x": x}, {"group": groups(*sizes)}, permutations=1000)
    splits = [
        (list(a), [i for i in range(8) if i not in a]) for a in combinations(range(8), sizes[0])
    ]
    features, ridge = x.velocities.reshape(8, -1), 0.1 + 3 * (sizes[0] / sizes[1] - 1)
    points = np.array([welch_t2(x.displacements[a], x.displacements[b]) for a, b in splits])
    overall = np.array([ridged_t2(features[a], features[b], ridge) for a, b in splits])

    def p_of(null, values):
        return (null >= values[..., None] * (1 - 1e-4)).mean(-1)

    largest = points.max(1)
    each = np.array([p_of(overall, overall), p_of(largest, largest)])
    combined = 1 / with_a_tail(overall, each[0]) + 0.5 / with_a_tail(largest, each[1])
    maps = found.contrasts[0].maps["x"]
    assert (found.exact, found.permutations) == (True, len(splits))
    assert (found.p_overall, found.p_pointwise) == pytest.approx(tuple(each[:, 0]))
    assert found.p_value == pytest.approx(p_of(combined, combined[0]))
    np.testing.assert_allclose(maps.p_fwe, p_of(largest, points[0]))
    raw = p_of(points.ravel(), points[0])
    np.testing.assert_allclose(maps.p_fdr, stats.false_discovery_control(raw, method="by"), 1e-2)
    a, b = splits[0]
    np.testing.assert_allclose(
        maps.displacement, x.displacements[b].mean(0) - x.displacements[a].mean(0)
    )
    if sizes == (4, 4):
        papers = np.array([papers_t2(features[a], features[b]) for a, b in splits])
        assert found.hotelling_t2 == pytest.approx(papers[0])
        assert found.hotelling_p == pytest.approx(p_of(papers, papers[0]))


def test_false_discoveries_are_corrected_over_all_structures_and_pairs_as_scipy_does():
    p = (np.random.default_rng(0).random((3, 50)) ** 6).round(4)  # with ties
    found = yekutieli({"x": p[:, :20], "y": p[:, 20:]})
    expected = stats.false_discovery_control(p.ravel(), method="by").reshape(p.shape)
    assert 0 < np.mean(expected <= 0.05) < np.mean(expected < 1) < 1
    np.testing.assert_allclose(np.hstack([found["x"], found["y"]]), expected)


class Wording(Measure):
    probes = surface = ""
    align = None


def told(found):
    template = {"x": sc.Landmarks(POINTS[:20])}
    model = SimpleNamespace(template=template, study=sc.Study({"a": template}), fit_errors={})
    return " ".join(found.section(Wording(model, "global", "shape", "mm", {})).sentences)


def test_a_volume_that_differs_without_the_headline_is_mentioned():
    volumes = np.random.default_rng(1).normal(3000, 100, 12)
    alike, apart = (
        run(with_volumes(volumes + np.repeat([0, gap], 6)), {"group": groups(6, 6)})
        for gap in (0, 900)
    )
    assert apart.p_value > 0.05
    assert "The volume of x passes its own correction" in told(apart)
    assert "passes its own correction" not in told(alike)
    assert "rule out a change in volume outside -3.0% to +2.7%" in told(alike)


@pytest.mark.parametrize(("sizes", "least"), [((4, 4), 2 / 70), ((5, 3), 1 / 56)])
def test_an_exact_test_says_when_no_smaller_p_is_possible(sizes, least):
    (x,) = with_volumes(np.ones(8)).values()
    shift = 50.0 * (np.arange(8) >= sizes[0])[:, None, None]
    columns = {"group": groups(*sizes)}
    alike, apart = (
        run({"x": Structure(x.present, x.velocities + own, x.displacements + own)}, columns)
        for own in (0, shift)
    )
    assert apart.p_value == pytest.approx(least)
    assert "permutations can give" in told(apart)
    assert "permutations can give" not in told(alike)


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [(2, 2, "2.0"), (9.96, 2, "10"), (123.4, 2, "123"), (0.0481, 2, "0.048"), (4661.7, 3, "4,662")],
)
def test_a_number_keeps_its_digits_and_has_no_exponent(value, digits, text):
    assert number(value, digits=digits) == text


def test_volumes_match_scipys_exact_welch_test():
    volumes = np.random.default_rng(1).normal(3000, 200, 11) + np.repeat([0, 250], [6, 5])
    found = run(with_volumes(volumes), {"group": groups(6, 5)}, 1000).contrasts[0].volumes["x"]
    expected = stats.permutation_test(
        (volumes[:6], volumes[6:]),
        lambda a, b: abs(stats.ttest_ind(a, b, equal_var=False).statistic),
        alternative="greater",
    )
    assert found.p == pytest.approx(expected.pvalue)
    assert (found.reference, found.difference) == pytest.approx(
        (volumes[:6].mean(), volumes[6:].mean() - volumes[:6].mean())
    )


def test_pairs_match_the_exact_sign_flip_test():
    random = np.random.default_rng(2)
    before = random.normal(3000, 500, 8)
    change = random.normal(-30, 40, 8)
    columns = {"group": groups(8, 8), "person": [*range(8), *range(8)]}
    found = run(with_volumes(np.r_[before, before + change]), columns, 1000, blocks="person")
    flipped = np.abs(np.array(list(product([1, -1], repeat=8))) @ change)
    assert (found.paired, found.permutations) == (True, 256)
    assert found.contrasts[0].volumes["x"].p == pytest.approx((flipped >= flipped[0] - 1e-9).mean())
    assert found.contrasts[0].volumes["x"].difference == pytest.approx(change.mean())


def test_repeating_every_scan_adds_no_evidence():
    own = momenta(10)
    once = run({"x": structure(own)}, {"group": groups(5, 5)}, 1000)
    columns = {"group": groups(15, 15), "person": np.repeat(range(10), 3)}
    thrice = run({"x": structure(np.repeat(own, 3, 0))}, columns, 1000, blocks="person")
    assert (thrice.p_value, thrice.permutations) == (once.p_value, 252)


@pytest.mark.parametrize("by", ["group", "age"])
def test_adjusted_statistics_follow_freedman_and_lane_by_least_squares(by):
    random = np.random.default_rng(3)
    columns = {"group": groups(7, 5), "age": random.normal(60, 9, 12), "site": list("xyz") * 4}
    adjust = [name for name in columns if name != by]
    design = design_for(question_of(columns, by, adjust=adjust))
    encoded = {
        "group": np.repeat([0.0, 1], [7, 5]),
        "age": columns["age"],
        "site": np.tile(np.eye(3)[:, 1:], (4, 1)),
    }
    rows, y = design.pooling.argmax(1), random.normal(size=12) + 0.1 * columns["age"]
    z = np.column_stack([np.ones(12), *(encoded[name] for name in adjust)])[rows]
    x = np.column_stack([encoded[by][rows], z])
    leverage, contrast = np.diag(x @ np.linalg.pinv(x)), np.linalg.pinv(x)[0]
    explained, orders = z @ np.linalg.pinv(z) @ y[rows], draw([design], 19, 0)[0][0]
    expected = []
    for order in orders:
        permuted = explained + (y[rows] - explained)[order]
        squares = (permuted - x @ np.linalg.pinv(x) @ permuted) ** 2
        sets = [x[:, 0] == 0, x[:, 0] == 1] if by == "group" else np.eye(12, dtype=bool)
        variance = sum(
            (contrast[s] ** 2).sum() * squares[s].sum() / (1 - leverage[s]).sum() for s in sets
        )
        expected.append((contrast @ permuted) ** 2 / variance / 1.5)
    found = statistics.pointwise(design, orders, y[:, None], Workers(1))
    np.testing.assert_allclose(found.largest, expected, rtol=1e-3, atol=1e-5)
    assert design.effects(y)[0] == pytest.approx(contrast @ y[rows])


@pytest.mark.parametrize("design", [d if d in QUICK_DESIGNS else slow(d) for d in NULL_DESIGNS])
def test_null_studies_keep_the_error_rate(design, sized):
    """A quick guard. Testing/benchmarks/null_studies.py measures the rates."""
    count, most = sized((75, 9), (150, 18))
    with Workers(1):
        counts = np.sum(
            [rejections(design, seed, permutations=39) for seed in range(count)], axis=0
        )
    assert 1 <= counts[0] <= most
    assert (counts[1:-1] <= most).all()


def test_a_local_difference_is_found_where_it_is_and_in_the_right_group():
    own = momenta(30)
    own[20:, 7, 1] += 4
    found = run({"x": structure(own)}, {"group": groups(10, 10, 10)}, 999)
    assert found.p_value < 0.01
    marked = {c.groups: c.maps["x"].p_fwe <= 0.05 for c in found.contrasts}
    assert not marked["a", "b"].any()
    assert marked["a", "c"].any()
    assert np.linalg.norm(POINTS[marked["b", "c"]] - CONTROL_POINTS[7], axis=1).max() < 10
    assert found.contrasts[1].maps["x"].displacement[35, 1] == pytest.approx(4, abs=0.7)


def test_adjusting_removes_what_a_confounder_explains():
    age = np.random.default_rng(0).normal(np.repeat([60, 72], 12), 5)
    x = {"x": structure(momenta(24) + 0.2 * age[:, None, None] * momenta(1, 1))}
    columns = {"group": groups(12, 12), "age": age}
    assert run(x, columns).p_value <= 0.01
    assert run(x, columns, adjust=["age"]).p_value > 0.05
    assert run(x, columns, by="age", adjust="group").p_value == 1 / 200


def test_a_structure_is_tested_on_those_who_have_it():
    own, present = momenta(20), ~np.isin(range(20), [11, 12, 13])
    lacking = structure(np.where(present[:, None, None], own, 50.0), present)
    rare = structure(own, np.arange(20) < 11)
    found = run({"x": structure(own), "y": lacking, "z": rare}, {"group": groups(10, 10)})
    moves = structure(own).displacements
    np.testing.assert_allclose(
        found.contrasts[0].maps["y"].displacement,
        moves[10:][present[10:]].mean(0) - moves[:10].mean(0),
    )
    other = run({"x": structure(own), "y": structure(own, present)}, {"group": groups(10, 10)})
    assert found.p_value == other.p_value
    assert "z" not in found.contrasts[0].maps
    assert any("s011, s012, s013 (b)" in note for note in found.notes)
    assert any("Not tested" in note and ": z." in note for note in found.notes)


def test_unequal_sizes_and_spreads_earn_a_warning():
    own = momenta(40)
    assert not run({"x": structure(own)}, {"group": groups(30, 10)}, 19).notes
    own[30:] *= 1.5
    assert "size and spread" in run({"x": structure(own)}, {"group": groups(30, 10)}, 19).notes[0]


def test_identical_subjects_show_no_difference():
    found = run({"x": structure(np.repeat(momenta(1), 10, 0))}, {"group": groups(5, 5)})
    assert found.p_value == found.contrasts[0].maps["x"].p_fwe.min() == 1


def test_the_discriminant_and_the_means_match_their_formulas():
    features = structure(momenta(12)).velocities.reshape(12, -1)
    design = design_for(question_of({"group": groups(7, 5)}))
    a, b = features[:7], features[7:]
    within = np.vstack([a - a.mean(0), b - b.mean(0)])
    covariance = within.T @ within / 12
    axis = np.linalg.solve(
        covariance + 0.1 * np.trace(covariance) / 12 * np.eye(180), b.mean(0) - a.mean(0)
    )
    found = discriminant_weights(design, features, 0.1) @ features
    np.testing.assert_allclose(
        found / np.linalg.norm(found), axis / np.linalg.norm(axis), atol=1e-9
    )
    np.testing.assert_allclose(
        [mean_weights(design, g) @ features for g in (0, 1)], [a.mean(0), b.mean(0)]
    )


@pytest.mark.parametrize(
    ("labels", "asked", "expected"),
    [
        (["patient", "HC", "AD"], None, ("HC", "AD", "patient")),
        (["M", "F"], None, ("F", "M")),
        ([1, 0], None, ("0", "1")),
        ([1, 2, 10], None, ()),
        ([1, 2, 10], [10, (1, 2)], ("10", "1+2")),
        (["cn", "MCI", "AD"], ["CN", "mci+AD"], ("cn", "MCI+AD")),
        (["E4+", "E4-"], ["E4-", "E4+"], ("E4-", "E4+")),
    ],
)
def test_groups_are_ordered_picked_and_merged(labels, asked, expected):
    assert question_of({"group": labels}, groups=asked).groups == expected
    assert question_of({"group": labels[::-1]}, groups=asked).groups == expected


def test_subjects_with_a_missing_value_are_left_out_by_name():
    columns = {"group": [None, *groups(5, 5, 1)], "age": [1, None, *np.arange(10.0) % 3]}
    question = question_of(columns, groups=["a", "b"], adjust=["Age"])
    assert question.left_out == {
        "s000": "no value for group",
        "s001": "no value for age",
        "s011": "group is c, which was not picked",
    }


@pytest.mark.parametrize(
    ("columns", "asked", "words"),
    [
        ({"group": groups(9, 1)}, {}, r'"b" \(only s009\)'),
        ({"group": groups(3, 3)}, {}, "none can reach 0.05"),
        ({"group": groups(5, 5), "id": [*range(5)] * 2}, {"blocks": "id"}, "only 32 ways"),
        (
            {"group": groups(5, 5), "id": np.arange(10) // 2},
            {"blocks": "id"},
            "only for s004, s005",
        ),
        ({"group": groups(6)}, {}, "two groups or more"),
        (
            {"group": groups(5, 5), "site": [1] * 5 + [7] * 5},
            {"adjust": ["site"]},
            "follows entirely from site",
        ),
        ({"group": groups(5, 5)}, {"adjust": ["group"]}, "is what is tested"),
        ({"group": groups(5, 5)}, {"adjust": ["gruop"]}, 'Did you mean "group"'),
        ({"group": groups(5, 5)}, {"groups": ["a", "x"]}, 'No subject has "x"'),
        ({"group": groups(5, 5)}, {"groups": ["a", "a+b"]}, "more than one group"),
        ({"group": groups(4, 4), "age": [*"1234567", ">90"]}, {"adjust": "age"}, "but also >90"),
        (
            {"group": groups(4, 4), "site": list("vwxyvwxy")},
            {"adjust": ["site"], "blocks": "site"},
            "16 ways",
        ),
    ],
)
def test_a_test_that_cannot_be_done_says_why(columns, asked, words):
    with pytest.raises(sc.InputError, match=words):
        design_for(question_of(columns, **asked))


def test_a_study_without_covariates_is_told_to_add_one():
    with pytest.raises(sc.InputError, match="Add a column of groups"):
        ask(["a", "b"], {}, "group")


def test_the_adjusted_discriminant_uses_the_residual_covariance():
    age, features = np.random.default_rng(0).normal(60, 9, 12), momenta(12).reshape(12, -1)
    features += np.outer(age, momenta(1, 1))
    design = design_for(question_of({"group": groups(7, 5), "age": age}, adjust="age"))
    model = np.column_stack([np.arange(12) >= 7, np.ones(12), age])
    fitted = np.linalg.lstsq(model, features)[0]
    within = (features - model @ fitted).T @ (features - model @ fitted)
    axis = np.linalg.solve(within + 0.1 * np.trace(within) / 12 * np.eye(180), fitted[0])
    found = discriminant_weights(design, features, 0.1) @ features
    np.testing.assert_allclose(
        found / np.linalg.norm(found), axis / np.linalg.norm(axis), atol=1e-8
    )


def test_a_slope_within_blocks_is_that_of_least_squares():
    random = np.random.default_rng(0)
    person, age = np.repeat(range(7), [2, 3, 4, 2, 3, 4, 2]), random.uniform(60, 70, 20)
    volumes = random.normal(3000, 300, 7)[person] - 20 * age + random.normal(0, 9, 20)
    found = run(with_volumes(volumes), {"age": age, "id": person}, by="age", blocks="id")
    expected = np.linalg.lstsq(np.column_stack([age, np.eye(7)[person]]), volumes)[0][0]
    assert found.contrasts[0].volumes["x"].difference == pytest.approx(expected)
    assert (found.permutations, found.blocks_used) == (128, 7)


def test_a_structure_with_no_control_point_of_its_own_is_still_mapped():
    own = structure(momenta(12))
    bare = Structure(np.arange(12) > 0, own.velocities[:, :0], own.displacements)
    assert run({"x": own, "y": bare}, {"group": groups(6, 6)}).contrasts[0].maps.keys() == {
        "x",
        "y",
    }
