import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support import reference, slow
from support.shapes import arcs, egg, ellipsoid, posed, random_pose, two_nuclei
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.methods.atlas.estimate import untangled
from shapecomplex.shapes.geometry import cell_masses, stacked, unstacked
from shapecomplex.shapes.topology import kept, volume

NUCLEI = two_nuclei()


THREE = dict(list(NUCLEI.items())[:3])


def fit(shapes, **settings):
    return sc.fit_atlas(sc.Study(shapes), **{"iterations": 15} | settings)


def worst_error(result):
    return max(error for own in result.fit_errors.values() for error in own.values())


@pytest.fixture(scope="module")
def result():
    return fit(NUCLEI, threads=2)


def test_fits_lie_on_their_subjects_and_say_how_closely(result):
    for subject, shapes in NUCLEI.items():
        for name, shape in shapes.items():
            measured = reference.vtk_mean_distance(result.fitted(subject)[name], shape)
            assert measured < 0.12
            assert result.fit_errors[subject][name] == pytest.approx(measured, rel=0.15)


def test_a_fit_is_the_template_shot_by_the_momenta_and_then_aligned(result):
    used, c = result.settings, result.control_points["global"]
    moved = reference.shoot(
        result.template["big"].points,
        c,
        result.momenta["global"][2],
        used["deformation_width"],
        used["steps"],
    )[0]
    expected = posed(result.alignment("s2"), {"big": result.template["big"].with_points(moved)})
    np.testing.assert_allclose(result.fitted("s2")["big"].points, expected["big"].points, atol=1e-4)


def test_the_last_cost_is_the_papers_criterion(result):
    used, c, cost = result.settings, result.control_points["global"], 0
    for subject, a in zip(NUCLEI, result.momenta["global"], strict=True):
        cost += np.vdot(a, reference.kernel(c, c, used["deformation_width"]) @ a)
        for name, shape in result.fitted(subject).items():
            squared = reference.squared_distance(
                shape, NUCLEI[subject][name], "varifold", used["metric_width"][name]
            )
            cost += squared / (2 * used["noise"][name] ** 2)
    assert result.costs[-1] == pytest.approx(cost, rel=2e-3)
    assert result.costs[-1] < result.costs[0]
    assert len(result.costs) <= 15


def test_the_template_of_spheres_is_the_mean_sphere_and_is_centred():
    result = fit(
        {f"s{r}": {"ball": ellipsoid(r, count=500 + r)} for r in (8, 9, 11, 12)}, align="none"
    )
    assert np.linalg.norm(result.template["ball"].points, axis=1) == pytest.approx(10, abs=0.3)
    assert np.abs(result.momenta["global"].mean(0)).max() < 1e-9


@pytest.mark.full_size
def test_threads_do_not_change_the_result(result):
    np.testing.assert_array_equal(
        fit(NUCLEI, threads=1).momenta["global"], result.momenta["global"]
    )


@pytest.mark.parametrize("change", ["pose, scale, order", *map(slow, ("pose", "scale", "order"))])
def test_the_template_follows_pose_and_scale_and_ignores_order(result, change):
    random = np.random.default_rng(0)
    scaling = np.diag([10.0, 10, 10, 1]) if "scale" in change else np.eye(4)
    poses = {
        s: scaling @ (random_pose(random) if "pose" in change else np.eye(4))
        for s in list(NUCLEI)[:: -1 if "order" in change else 1]
    }
    other = fit({s: posed(pose, NUCLEI[s]) for s, pose in poses.items()})
    back = np.linalg.inv(poses["s0"] @ result.alignment("s0")) @ other.alignment("s0")
    for name, shape in posed(back, other.template).items():
        assert reference.vtk_mean_distance(shape, result.template[name]) < 0.05


@pytest.mark.parametrize(
    "settings",
    [
        {"template": "ellipsoid"},
        {"kernel": "cauchy", "metric": {"small": "current"}},
        {"align": "affine", "control_points": 40},
    ],
    ids=str,
)
def test_other_settings_fit_too_without_crossing(settings, sized):
    result = fit(sized(THREE, NUCLEI), **settings)
    assert worst_error(result) < 0.2
    assert not reference.vtk_crossings(result.template.values())
    if "control_points" in settings:
        assert result.momenta["global"].shape == (sized(3, 5), 40, 3)


def test_a_users_mesh_keeps_its_triangles_and_sets_the_space():
    own = posed(random_pose(np.random.default_rng(1)), two_nuclei(1, seed=9)["s0"])
    start = stacked(own)[::12]
    result = fit(NUCLEI, template=own, control_points=start)
    np.testing.assert_array_equal(result.template["big"].triangles, own["big"].triangles)
    assert reference.vtk_mean_distance(result.template["big"], own["big"]) < 1
    assert 0 < np.linalg.norm(result.control_points["global"] - start, axis=1).mean() < 3
    assert worst_error(result) < 0.25


def test_structures_that_touch_get_a_template_that_does_not_cross():
    shapes = {
        f"s{i}": {
            "a": ellipsoid((6, 5 + i / 3, 4), 0, 300 + i),
            "b": ellipsoid((5, 5, 4), (10.5, 0, 0), 280 + i),
        }
        for i in range(4)
    }
    assert reference.vtk_crossings(shapes["s0"].values())
    result = fit(shapes, align="none")
    assert not reference.vtk_crossings(result.template.values())
    assert worst_error(result) < 0.2


def test_untangling_takes_back_only_the_part_that_crosses():
    before = {"a": ellipsoid(5), "b": ellipsoid(5, (11, 0, 0))}
    after = stacked({"a": ellipsoid(6.5), "b": before["b"]})
    points = untangled(before, after, 2.0, set())
    assert reference.vtk_crossings(unstacked(before, after).values())
    assert not reference.vtk_crossings(unstacked(before, points).values())
    np.testing.assert_allclose(points[after[:, 0] < -3], after[after[:, 0] < -3], atol=0.02)


def test_a_missing_structure_is_left_out_and_named(sized):
    result = fit(sized(THREE, NUCLEI) | {"s1": {"big": NUCLEI["s1"]["big"]}})
    assert list(result.fit_errors["s1"]) == ["big"]
    assert any('"small" is missing in s1' in note for note in result.notes)
    assert worst_error(result) < 0.15


def test_open_surfaces_fit_as_currents_whichever_way_they_face():
    def cap(i):
        whole = egg((10, 7 + i / 2, 5), 0, 500 + i)
        part = kept(whole, whole.points[whole.triangles].mean(1)[:, 2] > 0)
        return sc.Surface(part.points, part.triangles[:, :: 1 if i % 2 else -1])

    assert worst_error(fit({f"s{i}": {"cap": cap(i)} for i in range(4)}, metric="current")) < 0.25


@pytest.mark.parametrize("metric", ["varifold", "current"])
def test_bundles_ignore_the_direction_and_number_of_streamlines(metric):
    clean = {f"s{i}": {"tract": arcs(lift=2 * i)} for i in range(4)}
    lines = clean["s0"]["tract"].streamlines
    messy = clean | {"s0": {"tract": sc.Bundle([*lines, *(line[::-1] for line in lines)])}}
    first, second = fit(clean, metric=metric), fit(messy, metric=metric)
    assert worst_error(first) < 0.15
    gaps = first.fitted("s0")["tract"].points - second.fitted("s0")["tract"].points
    if metric == "current":  # the first subject sets the direction
        ends = [np.sort(r.fitted("s0")["tract"].points, axis=0) for r in (first, second)]
        gaps = ends[0] - ends[1]
    assert np.abs(gaps).mean() < 0.05


def test_landmarks_end_at_their_mean():
    random = np.random.default_rng(0)
    points = ellipsoid(15, count=12).points + random.normal(0, 0.5, (6, 12, 3))
    result = fit({f"s{i}": {"marks": sc.Landmarks(p)} for i, p in enumerate(points)}, align="none")
    np.testing.assert_allclose(result.template["marks"].points, points.mean(0), atol=0.05)
    assert worst_error(result) < 0.15


def test_jagged_outlines_do_not_wrinkle_the_template():
    angle = np.linspace(0, 2 * np.pi, 401)

    def outline(size):
        radii = size + 0.9 * (np.arange(401) % 2 - 0.5)
        return sc.Bundle(
            [np.column_stack([radii * np.cos(angle), radii * np.sin(angle), 0 * angle])]
        )

    result = fit({f"s{size}": {"outline": outline(size)} for size in (58, 60, 62)}, align="none")
    assert cell_masses(result.template["outline"]).sum() == pytest.approx(120 * np.pi, rel=0.01)
    assert np.abs(result.template["outline"].points[:, 2]).max() < 1e-3


def test_identical_subjects_need_no_deformation():
    result = fit({"a": NUCLEI["s0"], "b": NUCLEI["s0"]})
    assert np.abs(result.momenta["global"]).max() < 0.02
    assert volume(result.template["big"]) == pytest.approx(volume(NUCLEI["s0"]["big"]), rel=0.01)


def test_registration_recovers_a_planted_deformation_and_leaves_the_atlas(result):
    c, width = result.control_points["global"], result.settings["deformation_width"]
    momenta = result.momenta["global"][0] - result.momenta["global"][1]
    truth = unstacked(
        result.template, sc.deform(stacked(result.template), c, momenta / 2, width=width)
    )
    truth = posed(random_pose(np.random.default_rng(4)), truth)
    others = sc.register(result, sc.Study({"new": truth, "s3": NUCLEI["s3"]}))
    assert np.linalg.norm(stacked(others.fitted("new")) - stacked(truth), axis=1).mean() < 0.2
    assert (
        np.linalg.norm(stacked(others.fitted("s3")) - stacked(result.fitted("s3")), axis=1).mean()
        < 0.05
    )
    np.testing.assert_array_equal(stacked(others.template), stacked(result.template))
    np.testing.assert_array_equal(others.control_points["global"], c)
    alone = sc.register(result, sc.Study({"new": truth}))
    np.testing.assert_array_equal(alone.momenta["global"][0], others.momenta["global"][0])


def test_progress_counts_up_and_gives_the_time_left():
    seen = []
    fit(marks(), iterations=4, progress=seen.append)
    fitting = [step for step in seen if step.stage == "Fitting"]
    assert [step.done for step in fitting] == sorted(step.done for step in fitting)
    assert fitting[1].seconds_left > 0
    assert fitting[-1].done == fitting[-1].total


def test_every_problem_is_reported_at_once():
    shapes = NUCLEI | {"odd": {"big": arcs(), "small": NUCLEI["s0"]["small"]}}
    with pytest.raises(sc.InputError) as caught:
        fit(
            shapes,
            deformation_widht=5,
            noise={"bigg": 1},
            metric={"small": "landmark"},
            align="rigd",
            iterations=0,
        )
    for words in (
        'Did you mean "deformation_width"',
        'Did you mean "big"',
        'Did you mean "rigid"',
        '"iterations": 0',
        'Subject odd, "big": it holds curves',
        'Subject s1, "small": it has 151 points',
    ):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"deformation_width": 0.05}, "control points"),
        ({"control_points": [(900, 0, 0)]}, "could not move it"),
        ({"template": ellipsoid()}, "several structures"),
        ({"template": {"big": "absent.vtk"}}, "absent.vtk"),
        ({"noise": float("nan")}, "positive"),
        ({"metric_width": 0.001}, "cannot see"),
        ({"align": "none", "template": {"big": ellipsoid(centre=200)}}, "from the subjects"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(sc.InputError, match=words):
        fit(NUCLEI, **settings)


def test_registration_refuses_an_unknown_structure(result):
    with pytest.raises(sc.InputError, match='no structure "smal"'):
        sc.register(result, sc.Study({"new": {"smal": ellipsoid()}}))


def test_a_subject_in_other_units_is_refused_unless_size_is_removed(sized):
    shapes = sized(THREE, NUCLEI) | {"s2": posed(np.diag([1e-3, 1e-3, 1e-3, 1]), NUCLEI["s2"])}
    with pytest.raises(sc.InputError, match=r"Subject s2.*other units"):
        fit(shapes)
    assert worst_error(fit(shapes, align="similarity", iterations=5)) < 0.15


def test_a_subject_that_came_upside_down_is_turned_back_and_named():
    shapes = {s: {"big": own["big"]} for s, own in NUCLEI.items()}
    shapes["s3"] = posed(np.diag([-1.0, 1, -1, 1]), shapes["s3"])
    result = fit(shapes, iterations=2)
    assert result.alignment("s3")[0, 0] < -0.95
    assert any("60°" in note and "s3" in note for note in result.notes)


def test_a_users_mesh_of_another_size_keeps_its_axes():
    shapes = {s: {"big": own["big"]} for s, own in NUCLEI.items()}
    own = posed(np.diag([0.6, 0.6, 0.6, 1]), shapes["s0"])
    assert np.trace(fit(shapes, template=own, iterations=2).alignment("s0")[:3, :3]) > 2.98


def test_boxes_of_twelve_triangles_fit():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
    triangles = ConvexHull(corners).simplices
    boxes = {f"s{i}": {"box": sc.Surface(corners * (10 + i, 8, 6), triangles)} for i in range(3)}
    result = fit(boxes)
    assert volume(result.template["box"]) == pytest.approx(11 * 8 * 6, rel=0.05)
    assert (
        reference.vtk_distances(result.fitted("s0")["box"].points, boxes["s0"]["box"]).mean() < 0.15
    )
