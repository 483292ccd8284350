"""What makes a fit quick or close: its stop, its sample, its time steps, pooling, a finer width."""

import numpy as np
import pytest
from support import reference
from support.dents import dented
from support.interruptions import ctrl_c_at
from support.shapes import ellipsoid, two_nuclei
from support.small_studies import QUICK, numbers

import shapecomplex as sc
from shapecomplex.deformation.geodesic import Deformation, Stage
from shapecomplex.methods.atlas import defaults, pooling
from shapecomplex.methods.atlas.estimate import pace_of
from shapecomplex.methods.atlas.objective import State


def mean_error(result):
    return np.mean([error for own in result.fit_errors.values() for error in own.values()])


def test_a_smaller_convergence_goes_on_to_a_lower_cost():
    study = sc.Study(two_nuclei(3))
    rough, close = (sc.fit_atlas(study, convergence=share) for share in (0.05, 0.002))
    assert len(rough.costs) < len(close.costs) and close.costs[-1] < rough.costs[-1]
    assert close.settings["convergence"] == 0.002


def test_a_wild_subject_sets_only_its_own_time_steps():
    random = np.random.default_rng(0)
    points, control_points, momenta = random.normal(0, 8, (3, 30, 3))
    momenta = {"global": np.stack([momenta / 50, momenta])}
    stages = {"global": Stage(Deformation(9, steps=30))}
    state = State(points, stages, {"global": control_points}, momenta)
    (tame,), (wild,) = (pace_of(state, False, subject) for subject in range(2))
    assert tame.velocities <= 3 and wild.velocities >= 12


def test_a_few_subjects_that_lie_far_off_do_not_set_the_coarse_levels():
    needs = [{"a": 0, "b": 1}] * 19 + [{"a": 3, "b": 4}]
    assert defaults.usual_doublings(needs) == {"a": 0, "b": 1}


def test_pooled_points_give_the_fit_of_all_points_and_its_true_cost(monkeypatch):
    ball = ellipsoid((20, 15, 12), count=4000).points
    shapes = {f"s{i}": {"g": sc.Landmarks(ball * (1 + i / 20, 1, 1 - i / 30))} for i in range(3)}
    settings = {"deformation_width": 15, "align": "none", "iterations": 12}
    made, make = [], pooling.Pooling.of
    monkeypatch.setattr(pooling.Pooling, "of", lambda *a: made.append(make(*a)) or made[-1])
    pooled = sc.fit_atlas(sc.Study(shapes), **settings)
    assert len(made[0].template["g"].points) < 1000
    monkeypatch.setattr(pooling.Pooling, "of", lambda *_: None)
    whole = sc.fit_atlas(sc.Study(shapes), **settings)
    np.testing.assert_allclose(pooled.template["g"].points, whole.template["g"].points, atol=0.05)
    assert mean_error(pooled) < 1.1 * mean_error(whole) + 0.002
    c, cost = pooled.control_points["global"], 0
    for subject, a in zip(shapes, pooled.momenta["global"], strict=True):
        squared = ((pooled.fitted(subject)["g"].points - shapes[subject]["g"].points) ** 2).sum()
        cost += squared / (2 * pooled.settings["noise"]["g"] ** 2)
        cost += np.vdot(a, reference.kernel(c, c, 15) @ a)
    assert pooled.costs[-1] == pytest.approx(cost, rel=2e-3)


BALLS = {f"s{i}": {"ball": ellipsoid((8 + i / 2, 7, 6), count=150 + i)} for i in (3, 0, 5, 1, 4, 2)}
SMALL = {"deformation_width": 8, "iterations": 8, "align": "none"}


@pytest.fixture(scope="module")
def sampled():
    return sc.fit_atlas(sc.Study(BALLS), sample=2, **SMALL)


def test_a_sample_builds_the_atlas_and_everyone_is_registered_to_it(sampled):
    atlas = sc.fit_atlas(sc.Study({s: BALLS[s] for s in ("s1", "s4")}), **SMALL)
    registered = sc.register(atlas, sc.Study(BALLS), iterations=SMALL["iterations"])
    np.testing.assert_array_equal(sampled.template["ball"].points, atlas.template["ball"].points)
    np.testing.assert_array_equal(sampled.momenta["global"], registered.momenta["global"])
    assert mean_error(sampled) < 0.1


def test_a_sample_holds_two_subjects_of_a_rare_structure():
    subjects = [{"a": ellipsoid(5 + i, count=12)} for i in range(40)]
    for row in (7, 30):
        subjects[row] = {"b": ellipsoid(5 + row, count=12)}
    assert {7, 30} <= set(defaults.sampled_rows(subjects, 3))


@pytest.mark.parametrize(("sample", "told"), [(8, None), (3, 3)])
def test_a_sample_of_repeated_scans_counts_people(sample, told):
    shapes = {
        f"{person}_{visit}": {
            "g": sc.Landmarks(ellipsoid((20 + person - visit / 3, 14, 9), count=12).points)
        }
        for person, visit in np.ndindex(5, 3)
    }
    columns = {"person": {s: f"p{s[0]}" for s in shapes}, "age": {s: int(s[-1]) for s in shapes}}
    how = {"time": "age", "person": "person", "sample": sample, **QUICK}
    assert sc.fit_longitudinal(sc.Study(shapes, columns), **how).settings.get("sample") == told


def test_a_sampled_fit_resumes_among_its_registrations(sampled, tmp_path):
    how = {"sample": 2, "output": tmp_path, **SMALL}
    with pytest.raises(KeyboardInterrupt):
        sc.fit_atlas(sc.Study(BALLS), progress=ctrl_c_at("Registering", 3), **how)
    steps = []
    resumed = sc.fit_atlas(sc.Study(BALLS), resume=True, progress=steps.append, **how)
    assert not any(step.stage.startswith("Fitting") for step in steps)
    np.testing.assert_equal(numbers(resumed), numbers(sampled))


@pytest.fixture(scope="module")
def narrow_dents():
    ball = ellipsoid((12, 9, 8), count=900)
    places = ball.points.argmax(axis=0)
    return sc.Study({f"s{i}": {"ball": dented(ball, p, 2.0, 3.0)} for i, p in enumerate(places)})


WIDE = {"deformation_width": 9, "iterations": 20, "align": "none"}


@pytest.fixture(scope="module")
def finer(narrow_dents):
    return sc.fit_atlas(narrow_dents, finer_width=True, **WIDE)


def test_the_finer_width_follows_narrow_dents_with_no_crossing(narrow_dents, finer):
    def error(result):
        pairs = ((result.fitted(s)["ball"], own["ball"]) for s, own in narrow_dents.items())
        return np.mean([reference.vtk_mean_distance(*pair) for pair in pairs])

    assert error(finer) < 0.7 * error(sc.fit_atlas(narrow_dents, **WIDE))
    assert not any(reference.vtk_crossings([finer.fitted(s)["ball"]]) for s in narrow_dents)


def test_a_finer_fit_is_one_geodesic_of_two_widths_also_once_it_is_stored(finer, tmp_path):
    finer.save(tmp_path)
    stored = sc.load(tmp_path)
    start = stored.template["ball"].points, stored.control_points["global"]
    moved = reference.shoot(
        *start, stored.momenta["global"][1], 9, stored.settings["steps"], "two-width"
    )[0]
    np.testing.assert_allclose(stored.fitted("s1")["ball"].points, moved, atol=1e-4)


def test_a_finer_fit_resumes_in_its_second_part(narrow_dents, finer, tmp_path):
    how = {"finer_width": True, "output": tmp_path, **WIDE}
    with pytest.raises(KeyboardInterrupt):
        sc.fit_atlas(narrow_dents, progress=ctrl_c_at("Fitting at the finer", 3), **how)
    resumed = sc.fit_atlas(narrow_dents, resume=True, **how)
    np.testing.assert_equal(numbers(resumed), numbers(finer))


def test_the_finer_width_keeps_the_triangles_of_a_given_template():
    mesh = ellipsoid((9, 7, 6), count=40)
    result = sc.fit_atlas(sc.Study(BALLS), template=mesh, finer_width=True, **SMALL)
    np.testing.assert_array_equal(result.template["ball"].triangles, mesh.triangles)


@pytest.mark.parametrize("other", [{"bayesian": True}, {"kernel": "cauchy"}])
def test_the_finer_width_refuses_what_it_cannot_join(narrow_dents, other):
    with pytest.raises(sc.InputError, match="finer_width"):
        sc.fit_atlas(narrow_dents, finer_width=True, **other)
