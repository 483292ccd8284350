"""Norms and assessments from Python, against planted truths."""

import csv
import json
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.freesurfer import write_morph_data
from support import dents
from support.controls import QUICK, SHRINKING, SITE, atlas, controls, person, study_of
from support.visits import growing_marks, people, rows_of, with_columns

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.plugins.registry import loaded, methods
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.sides import mirror_image
from shapecomplex.shapes.topology import volume


@pytest.fixture(scope="module")
def norms():
    return sc.fit_norms(atlas(), adjust=["age", "sex"])


def alone(shapes, name="p", **covariates):
    given = {"age": 65, "sex": "F"} | covariates
    return sc.Study({name: shapes}, {n: {name: v} for n, v in given.items() if v is not None})


def assessed(norms, shapes, **covariates):
    return sc.assess(norms, alone(shapes, **covariates))["p"]


def test_a_dent_is_found_where_it_is_and_a_bump_is_positive(norms):
    for depth in (3, -3):
        one = assessed(norms, person(100, dent=depth))
        found, peak = one.maps["egg"], one.maps["egg"].p_fwe.argmin()
        assert one.p_value < 0.05 and found.p_fwe[peak] < 0.05 and one.quality == "good"
        assert np.linalg.norm(one.expected["egg"].points[peak] - SITE) < 3
        assert (
            found.difference[peak] == pytest.approx(-depth, abs=0.7) and found.z[peak] * depth < -6
        )
        assert found.z.shape == (len(norms.template["egg"].points),)
        assert "unusual" in one.finding and "in the egg" in one.finding
    assert "facing back: it lies" in one._repr_html_() and "mm outside" in one._repr_html_()


def test_healthy_people_have_even_p_and_each_is_assessed_alone(norms):
    study = study_of(np.linspace(52, 78, 30), 200)
    found = sc.assess(norms, study)
    table = found.table()
    assert 0.3 < table.p_value.mean() < 0.7 and (table.p_value < 0.05).sum() <= 5
    assert 0.75 < np.std([one.maps["egg"].z for one in found.values()]) < 1.25
    assert set(table.quality) == {"good"} and table.in_range.all()
    first = study.subjects[0]
    assert sc.assess(norms, rows_of(study, [first]))[first].p_value == pytest.approx(
        found[first].p_value
    )


def test_what_is_expected_follows_age_and_ends_with_its_range(norms):
    shapes = person(101, 78)
    old, young, child = (assessed(norms, shapes, age=age) for age in (78, 52, 6))
    assert old.volumes["egg"].value == pytest.approx(volume(shapes["egg"]))
    planted = np.exp(3 * SHRINKING * 26)
    assert young.volumes["egg"].expected / old.volumes["egg"].expected == pytest.approx(
        planted, 0.1
    )
    assert volume(young.expected["egg"]) / volume(old.expected["egg"]) == pytest.approx(
        planted, 0.1
    )
    assert young.volumes["egg"].centile < 2 < old.volumes["egg"].centile and not young.notes
    assert "age is 6, outside the controls' range of 50 to 80" in child.notes[0]
    assert child.finding.startswith("No firm finding")
    curved = sc.fit_norms(atlas(), adjust=["spline(age)", "sex:age"])
    again = assessed(curved, shapes, age=78, sex="f").volumes["egg"]
    assert again.expected == pytest.approx(old.volumes["egg"].expected, 0.08)


def in_two(egg, crumb):
    both = np.vstack([egg.points, crumb.points - (12, 5, 11)])
    return sc.Surface(both, np.vstack([egg.triangles, crumb.triangles + len(egg.points)]))


def test_pieces_that_the_controls_have_too_are_no_fault():
    shapes = {s: own | {"egg": in_two(own["egg"], own["bead"])} for s, own in controls().items()}
    some = sc.Study(dict(controls()) | dict([*shapes.items()][::3]))
    norms, own = sc.fit_norms(sc.register(atlas(), some, iterations=12)), person(102)
    assert assessed(norms, own | {"egg": in_two(own["egg"], own["bead"])}).quality == "good"


def test_a_broken_segmentation_gets_no_finding(norms):
    shapes = person(102)
    egg, pieces = shapes["egg"], in_two(shapes["egg"], shapes["bead"])
    for broken, sign in (
        (dents.cut_off(egg, 0.35, 0), "as if it were cut off"),
        (pieces, "in further pieces"),
    ):
        one = assessed(norms, shapes | {"egg": broken})
        assert one.quality == "doubtful segmentation" and sign in one.notes[0]
        assert one.finding.startswith("No finding can be given")


def test_a_missing_structure_leaves_the_others_assessed(norms):
    shapes = person(100, dent=3)
    one = assessed(norms, {name: shapes[name] for name in ("egg", "ball")})
    assert list(one.maps) == list(one.volumes) == ["egg", "ball"] and one.p_value < 0.05
    assert one.notes == ["Not assessed, since this person or comparable controls lack it: bead."]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": None}, 'allow for "age", which the study lacks'),
        ({"age": "old"}, 'In p, "age" is "old", and the norms need a number'),
        ({"sex": "X"}, 'no control has "X" as sex.*calibrate'),
    ],
)
def test_a_persons_covariates_are_checked(norms, change, message):
    with pytest.raises(sc.InputError, match=message):
        assessed(norms, person(100), **change)


def test_the_other_side_is_refused_and_overlays_its_files_once_it_is_mirrored(norms):
    shapes = person(100, dent=3)
    left = alone({name: mirror_image(shape) for name, shape in shapes.items()})
    with pytest.raises(sc.InputError, match=r"Subject p.*other side.*--mirror subject=p"):
        sc.assess(norms, left)
    one, plain = sc.assess(norms, left.mirrored(subject="p"))["p"], assessed(norms, shapes)
    np.testing.assert_allclose(
        stacked(one.observed) * [-1, 1, 1], stacked(plain.observed), atol=1e-3
    )


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "norms are of controls alone.*--only group=control"),
        ({"only": {"group": "ad"}}, "at least 10 controls, and there are 2"),
        (
            {"only": {"group": "control", "sex": "F"}, "adjust": "spline(age)"},
            "at least 13 controls",
        ),
        ({"only": {"group": "control"}, "adjust": "site"}, "Fewer than 3 controls have C as site"),
        ({"only": {"sex": "F"}}, "norms are of controls alone"),
        ({"adjust": "agee"}, 'Did you mean "age"'),
    ],
)
def test_the_controls_are_checked(asked, message):
    ids = controls().subjects
    columns = {
        "group": {s: "ad" if i < 2 else "control" for i, s in enumerate(ids)},
        "site": {s: "C" if i == 9 else "A" for i, s in enumerate(ids)},
    }
    with pytest.raises(sc.InputError, match=message):
        sc.fit_norms(atlas().with_covariates(columns), **asked)


def test_a_cut_control_is_named_by_the_fit_and_left_out_of_the_norms(tmp_path, capsys):
    shapes, odd = dict(controls()), controls().subjects[5]
    shapes[odd]["egg"] = dents.cut_off(shapes[odd]["egg"], 0.4, 0)
    table = write_demo(sc.Study(shapes, controls().covariates), tmp_path, False)
    assert main(["atlas", str(table), "-o", str(tmp_path / "fit"), "--iterations", "8"]) == 0
    assert any(
        odd in line for line in capsys.readouterr().out.splitlines() if line.startswith("Note")
    )
    made = sc.fit_norms(sc.load(tmp_path / "fit"))
    assert f"very unlike the other controls: {odd}." in made.notes[0] and "23 controls" in repr(
        made
    )
    assert not any("unlike" in note for note in atlas().notes)


def test_a_new_site_is_calibrated_by_its_own_controls(tmp_path):
    def at_site(study, site):
        return with_columns(study, site=dict.fromkeys(study, site))

    sites = {"site": {s: "AB"[i % 4 < 2] for i, s in enumerate(controls())}}
    norms = sc.fit_norms(atlas().with_covariates(sites), adjust=["age", "site"])
    own, new = (at_site(study_of(np.linspace(55, 75, 8), n, size=1.15), "C") for n in (300, 400))
    with pytest.raises(sc.InputError, match='no control has "C" as site'):
        sc.assess(norms, new)
    assert sc.assess(norms, at_site(new, "A")).table()["egg volume centile"].min() > 95
    with pytest.raises(sc.InputError, match="at least 5 of its controls"):
        sc.calibrate(norms, rows_of(own, own.subjects[:4]))
    ids = own.subjects
    for columns, message in (
        ({"person": {s: f"x{i % 4}" for i, s in enumerate(ids)}}, "there are 4"),
        ({"group": {s: ("control", "ad")[i > 5] for i, s in enumerate(ids)}}, "controls alone"),
    ):
        with pytest.raises(sc.InputError, match=message):
            sc.calibrate(norms, with_columns(own, **columns))
    cut = dict(own) | {ids[0]: own[ids[0]] | {"egg": dents.cut_off(own[ids[0]]["egg"], 0.4, 0)}}
    with pytest.raises(sc.InputError, match=f"{ids[0]} is no control.*cut off"):
        sc.calibrate(norms, sc.Study(cut, own.covariates))
    with pytest.raises(sc.InputError, match='no control has "B" as site'):
        sc.assess(sc.calibrate(norms, at_site(own, "A")), at_site(new, "B"))
    sc.calibrate(norms, own).save(tmp_path)
    table = sc.assess(there := sc.load(tmp_path), new).table()
    assert 20 < table["egg volume centile"].mean() < 80 and table.p_value.median() > 0.15
    with pytest.raises(sc.InputError, match='no control has "A" as site'):
        sc.assess(there, at_site(new, "A"))


@pytest.mark.parametrize("bayesian", [False, True])
def test_stored_norms_give_the_same_and_hold_nobody(tmp_path, bayesian):
    table = write_demo(controls(), tmp_path / "secret-place", False)
    start = dict(controls()[controls().subjects[0]])
    result = sc.fit_atlas(sc.read_study(table), **QUICK, bayesian=bayesian, template=start)
    norms, study = sc.fit_norms(result, adjust="age"), alone(person(100, dent=1))
    norms.save(tmp_path / "norms")
    one, again = (sc.assess(own, study)["p"] for own in (norms, sc.load(tmp_path / "norms")))
    assert again.p_value == pytest.approx(one.p_value, 1e-6)
    fitted = sc.register(result, study, iterations=12).fitted("p")["egg"].points
    assert np.linalg.norm(one.observed["egg"].points - fitted, axis=1).mean() < 0.2
    with np.load(tmp_path / "norms/norms.npz") as stored:
        arrays = dict(stored)
    texts = [
        arrays.pop("contents").tobytes(),
        *(p.read_bytes() for p in (tmp_path / "norms").rglob("*.*")),
    ]
    assert not any(word in text for text in texts for word in (b"id-k", b"secret-place"))
    for array in arrays.values():
        assert 24 not in array.shape
        assert array.shape != start["egg"].points.shape or not np.allclose(
            array, start["egg"].points
        )
    with pytest.raises(sc.InputError, match="holds other norms"):
        norms.save(tmp_path / "norms")
    summary = json.loads((file := tmp_path / "norms/norms.json").read_text())
    file.write_text(json.dumps(summary | {"format_version": 2}))
    with pytest.raises(sc.InputError, match="Update ShapeComplex"):
        sc.load(tmp_path / "norms")


def test_norms_of_format_1_assess_as_they_did(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "stored/norms-1.zip").extractall(tmp_path)
    found = sc.assess(sc.load(tmp_path / "norms"), sc.read_study(tmp_path / "study.csv")).table()
    with (tmp_path / "assessments.csv").open(encoding="utf-8-sig") as file:
        (then,) = csv.DictReader(file)
    for column in ("p_value", "egg displacement z", "egg thickness z", "egg volume centile"):
        assert found[column].item() == pytest.approx(float(then[column]), 0.05)


def test_asymmetry_finds_one_small_side_of_a_person_whose_size_is_usual():
    def both(seed, size, left=1.0):
        right = person(seed, size=size)["egg"]
        noise = np.random.default_rng(seed).normal(1, 0.01, 3)
        return {"l": mirror_image(right.with_points(right.points * left * noise)), "r": right}

    def sided(shapes):
        return sc.Study(shapes).by_side({"egg": ("l", "r")})

    sizes = np.exp(np.linspace(-0.15, 0.15, 14))
    result = sc.fit_atlas(sided({f"c{i}": both(i, size) for i, size in enumerate(sizes)}), **QUICK)
    norms = sc.fit_norms(result)
    assert norms.covariates == ["side"] and "from 14 controls" in repr(norms)
    found = sc.assess(norms, sided({"p": both(50, 1.05, 0.92), "q": both(51, 1)}))
    left = found["p_left"]
    assert 10 < left.volumes["egg"].centile < 90 and left.asymmetries["egg"].centile > 99.9
    assert left.asymmetries["egg"].value == pytest.approx(0.92**-3, 0.05)
    assert np.median(left.measures["asymmetry"]["egg"].z) > 2
    assert 1 < found["q_right"].asymmetries["egg"].centile < 99


def test_what_the_controls_of_a_site_lack_is_not_assessed_there():
    sites = {s: "AB"[i < 8] for i, s in enumerate(controls())}
    shapes = {s: {"egg": own["egg"]} if sites[s] == "B" else own for s, own in controls().items()}
    norms = sc.fit_norms(sc.register(atlas(), sc.Study(shapes, {"site": sites})), adjust="site")
    assert list(assessed(norms, person(100), site="B").maps) == ["egg"]
    assert len(assessed(norms, person(100), site="A").maps) == 3
    with pytest.raises(sc.InputError, match="Too few controls have ball, bead"):
        sc.fit_norms(sc.register(atlas(), sc.Study(shapes)), exclude=controls().subjects[12:])


def test_millimetres_are_the_persons_own_where_size_was_removed():
    norms = sc.fit_norms(sc.fit_atlas(controls(), **QUICK, align="similarity"))
    small, large = (assessed(norms, person(100, dent=3, size=size)) for size in (0.7, 1.4))
    deepest = [one.maps["egg"].difference.min() for one in (small, large)]
    assert deepest[1] / deepest[0] == pytest.approx(2, 0.02) and "removes size" in large.notes[-1]


def test_a_hole_is_noted_and_changes_nobody_else_and_children_are_not_counted(norms):
    whole = person(101)
    egg = whole["egg"]
    holed = whole | {
        "egg": sc.Surface(egg.points, egg.triangles[egg.points[egg.triangles, 0].max(1) < 7])
    }
    columns = {"age": {"a": 65, "b": 6}, "sex": {"a": "F", "b": "F"}}
    found = sc.assess(norms, sc.Study({"a": whole, "b": holed}, columns))
    assert found["a"].volumes["egg"].value == pytest.approx(volume(whole["egg"]))
    assert "has a hole" in found["b"].notes[0] and "For 1 more, no firm finding" in repr(found)


def test_landmarks_are_judged_by_how_far_each_lies_and_rates_have_no_norms(tmp_path):
    study = people(growing_marks((0, 0), spread=0.2), 25, (1,))
    norms = sc.fit_norms(sc.fit_atlas(rows_of(study, study.subjects[1:]), **QUICK))
    points = study[study.subjects[0]]["marks"].points.copy()
    points[2] += 3
    found = sc.assess(norms, sc.Study({"p": {"marks": sc.Landmarks(points)}}))
    assert found["p"].maps["marks"].z.argmax() == 2 and found["p"].p_value < 0.01
    found.save(tmp_path)
    assert "from the expected shape" in (tmp_path / "people/p/page.html").read_text("utf-8")
    rates = sc.fit_longitudinal(
        people(growing_marks(), 4), time="age", person="person", iterations=2
    )
    with pytest.raises(sc.InputError, match="Norms cannot be made of"):
        sc.fit_norms(rates)


def test_an_added_measure_is_assessed_from_the_persons_own_file(tmp_path):
    def files(study, lesion=0):
        for seed, subject in enumerate(study):
            points = study[subject]["egg"].points
            values = np.random.default_rng(seed + len(study)).normal(5, 0.2, len(points))
            write_morph_data(
                tmp_path / f"{subject}.thickness", values - lesion * (points[:, 0] > 7)
            )
        return {subject: {"egg": tmp_path / f"{subject}.thickness"} for subject in study}

    norms, study = sc.fit_norms(atlas().with_measure("t2", files(controls()))), alone(person(100))
    assert "t2" in sc.assess(norms, study)["p"].notes[0]
    one = sc.assess(norms, study, measures={"t2": files(study, 2)})["p"]
    marked = one.measures["t2"]["egg"].p_fwe < 0.05
    assert marked.sum() > 5 and one.observed["egg"].points[marked, 0].min() > 5
    with pytest.raises(sc.InputError, match='no measure "t1"'):
        sc.assess(norms, study, measures={"t1": files(study)})


def test_a_mixture_has_norms_of_fa(tmp_path):
    study = loaded(methods()["mixture"].demo.study)(per_group=12)
    groups = study.covariates["group"]
    own, patients = ([s for s in study if groups[s] == g] for g in ("control", "patient"))
    sc.fit_norms(sc.fit_mixture(rows_of(study, own), components=80, iterations=8)).save(
        tmp_path / "n"
    )
    found = sc.assess(norms := sc.load(tmp_path / "n"), rows_of(study, patients[:3]))
    assert norms.measures[0] == "fa"
    for one in found.values():
        (fa,) = one.maps.values()
        assert -0.15 < fa.difference[np.nanargmin(fa.p_fwe)] < -0.04
    found.save(tmp_path / "out")
    assert (tmp_path / "out/cohort.html").exists()


def test_the_commands_write_pages_a_table_and_counts_and_keep_text_as_text(tmp_path, capsys):
    atlas().save(tmp_path / "fit")
    fit, made, out = (str(tmp_path / name) for name in ("fit", "norms", "out"))
    assert main(["norms", fit, "--adjust", "age", "-o", made]) == 0
    table = write_demo(study_of([60, 70], 100, "p", dent=3), tmp_path, False)
    table.write_text(table.read_text("utf-8").replace("\np100,", "\n=<b>x,"), "utf-8")
    assert main(["assess", made, str(table), "-o", out]) == 0
    printed = capsys.readouterr().out
    assert "2 of 2 people are unusual" in printed and "no diagnosis" in printed
    assert "'=<b>x" in (tmp_path / "out/assessments.csv").read_text("utf-8")
    for page in ("cohort.html", "people/__b_x/page.html"):
        text = (tmp_path / "out" / page).read_text("utf-8")
        assert "=&lt;b&gt;x" in text and "<b>x" not in text and "no diagnosis" in text
    observed = sc.read(tmp_path / "out/people/p101/observed/egg.vtk")
    assert volume(observed) == pytest.approx(volume(person(101, 70, 3)["egg"]), 0.05)
    assert "Egg: up to 2 at one point" in (tmp_path / "out/cohort.html").read_text("utf-8")
    for words, message in (
        (["assess", made, str(table), "-o", out], "holds other assessments"),
        (["assess", fit, str(table), "-o", out + "2"], "It is a result. Make norms"),
        (["norms", fit, "-o", fit, "--overwrite"], "a folder of their own"),
        (["compare", made, "--by", "age"], "it holds norms"),
        (["calibrate", made, str(table), "-o", out + "2"], "at least 5"),
    ):
        assert main(words) == 2 and message in capsys.readouterr().err


def test_a_real_label_that_was_cut_off_is_told_from_the_whole_one(shared, tmp_path):
    files = sorted((shared / "data/hoa2-subcortical/labels").glob("*_dseg.nii.gz"))[:21]
    shapes = {f"s{i}": {"hippocampus": sc.read(f"{file}#21")} for i, file in enumerate(files)}
    whole, image = shapes.pop("s0"), nibabel.load(files[0])
    voxels = np.argwhere(mask := np.asarray(image.dataobj) == 21)
    along = voxels[:, np.ptp(voxels, axis=0).argmax()]
    mask[tuple(voxels[along < np.quantile(along, 0.4)].T)] = False
    nibabel.save(nibabel.Nifti1Image(mask.astype("u1"), image.affine), tmp_path / "cut.nii")
    people = sc.Study({"whole": whole, "cut": {"hippocampus": sc.read(tmp_path / "cut.nii")}})
    found = sc.assess(sc.fit_norms(sc.fit_atlas(sc.Study(shapes), iterations=8)), people)
    assert [one.quality for one in found.values()] == ["good", "doubtful segmentation"]


def test_real_patients_stand_out_and_children_get_the_note(shared):
    study = sc.read_study(shared / "data/joubert-brainstems/study.csv")
    groups, ages = study.covariates["group"], study.covariates["age"]
    own, patients = ([s for s in study if groups[s] == g] for g in ("control", "joubert"))
    norms = sc.fit_norms(sc.fit_atlas(rows_of(study, own[::3]), iterations=15), adjust="age")
    found = sc.assess(norms, rows_of(study, patients[::3] + own[1::9]))
    older = [found[s].p_value for s in patients[::3] if ages[s] >= 9]
    assert np.median(older) < 0.02 and np.median([found[s].p_value for s in own[1::9]]) > 0.2
    assert all(
        "outside the controls' range" in str(found[s].notes) for s in patients[::3] if ages[s] < 9
    )
