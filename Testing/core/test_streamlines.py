import numpy as np
import pytest

import shapecomplex as sc
from shapecomplex.errors import InputError
from shapecomplex.metrics.orientation import against_the_rest, running_alike, running_like
from shapecomplex.shapes.streamlines import canonical, chained, distinct, ends, resampled

CORTICO = "data/deformetrica-examples/bundles_cortico/data"


def walks(count=30):
    rng = np.random.default_rng(0)
    return [np.cumsum(rng.normal(size=(n, 3)), axis=0) for n in rng.integers(4, 20, count)]


def scrambled(lines, seed=1):
    """In another order, and half of them reversed."""
    rng = np.random.default_rng(seed)
    return [lines[i][:: rng.choice([1, -1])] for i in rng.permutation(len(lines))]


def segments(lines):
    every = [line[i : i + 2] for line in lines for i in range(len(line) - 1)]
    return [every[i] for i in np.random.default_rng(2).permutation(len(every))]


def as_set(lines):
    return sorted(line.tobytes() for line in lines)


def bits(bundle):
    return bundle.points.tobytes(), bundle.offsets.tobytes(), bundle.weights.tobytes()


def fan(count, degrees):
    """From a nucleus outward."""
    rng = np.random.default_rng(0)
    angles = np.radians(rng.uniform(0, degrees, count))
    outward = np.column_stack([np.cos(angles), np.sin(angles), rng.normal(0, 0.1, count)])
    return [np.linspace(5, 60, 12)[:, None] * way + rng.normal(0, 1, 3) for way in outward]


def u_fibres(count):
    """Their two ends are 4 mm apart, less than neighbours are."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 2 * np.pi, 25)
    loop = np.column_stack([8 * np.sin(t) - 2 * t / np.pi, 15 * (1 - np.cos(t)), 0 * t])
    return [loop * rng.uniform(0.8, 1.2) + rng.normal(0, (3, 1, 6)) for _ in range(count)]


def test_loose_segments_chain_into_the_curves_they_came_from():
    lines = walks()
    assert as_set(chained(sc.Bundle(segments(lines))).streamlines) == as_set(lines)


def test_segments_chain_whichever_way_each_runs():
    lines = walks()
    found = chained(sc.Bundle(scrambled(segments(lines))))
    assert bits(canonical(found)) == bits(canonical(sc.Bundle(lines)))


def test_repeated_segments_add_their_weights():
    lines = walks()
    found = chained(sc.Bundle(segments(lines + lines[:1])))
    weights = {s.tobytes(): w for s, w in zip(found.streamlines, found.weights, strict=True)}
    assert [weights[line.tobytes()] for line in lines] == [2] + [1] * 29


def test_chains_stop_at_a_junction_and_close_a_ring():
    arms = [np.arange(4.0)[:, None] * axis for axis in np.eye(3)]
    assert as_set(chained(sc.Bundle(segments(arms))).streamlines) == as_set(arms)
    ring = walks()[0]
    (found,) = chained(sc.Bundle(segments([np.vstack([ring, ring[:1]])]))).streamlines
    assert (found[0] == found[-1]).all() and as_set(found[1:]) == as_set(ring)


def test_whole_streamlines_that_touch_are_not_chained():
    line = np.arange(27.0).reshape(9, 3)
    assert len(chained(sc.Bundle([line[:5], line[4:]])).weights) == 2


def test_a_real_bundle_of_segments_chains_in_any_order(shared):
    bundle = chained(sc.read(shared / CORTICO / "subject_bundle.vtk"))
    assert len(bundle.weights) == 7161 - 6663  # the file's points less its segments
    again = chained(sc.Bundle(segments(bundle.streamlines)))
    assert as_set(again.streamlines) == as_set(bundle.streamlines)
    assert len(chained(sc.read(shared / CORTICO / "bundle_prototype.vtk")).weights) == 710


@pytest.mark.parametrize("copies", [1, 2])
def test_the_canonical_form_ignores_direction_order_and_doubling(copies):
    lines = walks() + [np.arange(9.0).reshape(3, 3) + shift for shift in range(5)]  # equally long
    expected = canonical(sc.Bundle(lines))
    assert bits(canonical(sc.Bundle(scrambled(lines * copies)))) == bits(expected)
    assert expected.weights == pytest.approx(1 / 35)


def test_weights_follow_their_streamlines_and_those_of_no_length_go():
    short, long = np.outer([0, 1], [1.0, 0, 0]), np.outer([0, 2], [1.0, 0, 0])
    bundle = sc.Bundle([long, short, np.where(long, long, -0.0)[::-1], 0 * short], [1, 4, 3, 9])
    assert canonical(bundle).weights.tolist() == [0.5, 0.5]
    assert distinct(bundle, either_way=True).weights.tolist() == [4, 4]
    assert sorted(distinct(bundle, either_way=False).weights) == [1, 3, 4]
    with pytest.raises(InputError, match="any length"):
        canonical(sc.Bundle([0 * short]))


def test_resampling_takes_equal_steps_along_each_streamline():
    lines = [np.repeat(line, 2, axis=0) for line in walks()]
    bundle = sc.Bundle(lines, np.arange(1, 31))
    even = resampled(bundle, 5.0)
    for line, found in zip(lines, even.streamlines, strict=True):
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
        expected = [np.interp(np.linspace(0, along[-1], 17), along, x) for x in line.T]
        np.testing.assert_allclose(found.T, expected, atol=1e-9)
    assert (ends(even) == ends(bundle)).all() and (even.weights == bundle.weights).all()


@pytest.mark.parametrize(("width", "count"), [(50, 17), (5, 17), (4.9, 33), (2, 49), (0.01, 257)])
def test_resampling_follows_the_width_and_is_done_once(width, count):
    even = resampled(sc.Bundle([np.outer([0, 1, 80], [1, 0, 0])]), width)
    assert len(even.points) == count and resampled(even, width) is even


@pytest.mark.parametrize(("count", "degrees"), [(3, 40), (60, 40), (60, 360), (900, 360)])
def test_a_fan_is_turned_to_start_at_its_wide_end(count, degrees):
    lines = fan(count, degrees)
    tips = ends(running_alike(sc.Bundle(scrambled(lines))))
    assert (np.linalg.norm(tips[:, 0], axis=1) > 30).all()


def test_opposite_branches_of_one_nucleus_are_turned_one_way():
    lines = fan(100, 40) + [-line for line in fan(60, 40)]
    found = running_alike(sc.Bundle(scrambled(lines)))
    assert as_set(found.streamlines) == as_set(line[::-1] for line in lines)


def test_a_real_bundle_traced_from_the_putamen_gets_its_direction_back(shared):
    lines = sc.read(shared / CORTICO / "subject_bundle.vtk").streamlines
    found = running_alike(sc.Bundle(scrambled(lines)))
    assert len(set(as_set(found.streamlines)) & set(as_set(s[::-1] for s in lines))) >= 490


def test_u_fibres_are_turned_one_way():
    lines = u_fibres(200)
    found = as_set(running_alike(sc.Bundle(scrambled(lines))).streamlines)
    assert found in (as_set(lines), as_set(line[::-1] for line in lines))


def test_the_reversed_minority_is_found():
    planted = np.arange(200) % 7 == 0
    lines = [s[::-1] if back else s for s, back in zip(fan(200, 120), planted, strict=True)]
    assert (against_the_rest(sc.Bundle(lines)) == planted).all()


@pytest.mark.parametrize("lines", [fan(200, 180), u_fibres(200)], ids=["fan", "U"])
@pytest.mark.parametrize("way", [1, -1])
def test_streamlines_follow_a_guide_that_lies_a_little_apart(lines, way):
    guide = sc.Bundle([line[::way] + (4, -3, 3) for line in lines[100:]])
    found = running_like(sc.Bundle(scrambled(lines[:100])), guide)
    assert as_set(found.streamlines) == as_set(line[::way] for line in lines[:100])
