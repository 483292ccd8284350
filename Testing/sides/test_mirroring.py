"""Study.mirrored and Study.by_side, and the settings that call them."""

import re

import numpy as np
import pytest
from support.interruptions import ctrl_c_at
from support.shapes import arcs, egg, ellipsoid
from support.small_studies import QUICK

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.io.study.sources import roster_of_table, study_of_roster
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.plugins.checks import same_shape
from shapecomplex.shapes.geometry import apply, cell_centres, cell_vectors
from shapecomplex.shapes.sides import mirror_image, mirrored_rows
from shapecomplex.shapes.topology import volume
from shapecomplex.shapes.types import grid_of

FLIP = np.array([-1, 1, 1])
PAIRS = {"nucleus": ("left nucleus", "right nucleus")}


def people(count=4, **covariates):
    """Each has a left nucleus that is the right one's mirror image, and one in the midline."""
    shapes = {}
    for index in range(count):
        right = egg((10 + index / 2, 7, 5 + index % 3 / 2), (25, 0, 0), 60)
        shapes[f"p{index}"] = {
            "left nucleus": mirror_image(right),
            "right nucleus": right,
            "stem": ellipsoid((4, 5, 9 + index), count=30),
        }
    return sc.Study(shapes, {n: dict(zip(shapes, v, strict=False)) for n, v in covariates.items()})


def mirrored_in(study):
    return mirrored_rows(study.provenance.notes)


def notes_of(study):
    return {note.code: note for note in study.provenance.notes}


def test_every_kind_of_shape_is_mirrored_with_its_directions():
    surface, bundle = egg((10, 7, 5), (20, 3, 1), 60), arcs()
    shapes = {
        "surface": surface,
        "bundle": sc.Bundle(bundle.streamlines, np.arange(1, 7)),
        "marks": sc.Landmarks(surface.points[:5]),
        "normals": sc.Current(cell_centres(surface), cell_vectors(surface), "normal"),
        "tangents": sc.Current(cell_centres(bundle), cell_vectors(bundle), "tangent"),
    }
    study = sc.Study({"a": shapes, "b": shapes}, {"side": {"a": "left", "b": "right"}})
    new = study.mirrored(side="left")
    for name, shape in shapes.items():
        np.testing.assert_array_equal(new["a"][name].points, shape.points * FLIP)
        assert new["b"][name] is shape and study["a"][name] is shape
    image = new["a"]
    assert volume(image["surface"]) == pytest.approx(volume(surface)) and volume(surface) > 0
    np.testing.assert_array_equal(image["bundle"].weights, np.arange(1, 7))
    for diracs, mesh in (("normals", "surface"), ("tangents", "bundle")):
        np.testing.assert_allclose(image[diracs].vectors, cell_vectors(image[mesh]), atol=1e-9)


def test_tensors_keep_their_voxels_in_a_mirrored_grid():
    voxels = demo_tensors(1, voxel=5.0)["s01"]["callosum"]
    image = mirror_image(voxels)
    np.testing.assert_array_equal(image.axes, voxels.axes * FLIP)
    np.testing.assert_array_equal(image.diffusivities["md"], voxels.diffusivities["md"])
    cells = [apply(np.linalg.inv(grid_of(v).affine), v.points) for v in (voxels, image)]
    np.testing.assert_allclose(*cells, atol=1e-9)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"Focus": " LEFT"}, "02"),
        ({"focus": ["left", "both"]}, "023"),
        ({"focus": "left,both"}, "023"),
        ({"code": 1}, "01"),
        ({"code": "1.0"}, "01"),
        ({"focus": "left", "code": 2.0}, "2"),
        ({"subject": "p1,p3"}, "13"),
    ],
)
def test_rows_are_chosen_by_any_column(where, rows):
    study = people(focus=["left", "right", "Left", "both"], code=[1, 1, 2])
    assert mirrored_in(study.mirrored(**where)) == {f"p{digit}" for digit in rows}


def test_a_row_that_is_mirrored_twice_is_as_its_file():
    study = people(focus=["left", "left", "right", "right"])
    once = study.mirrored(focus="left")
    assert notes_of(once)["mirrored-rows"].severity == "info"
    assert mirrored_in(once.mirrored(subject=["p1", "p2"])) == {"p0", "p2"}
    twice = once.mirrored(focus="left")
    assert twice.provenance.notes == ()
    assert all(same_shape(twice["p0"][name], shape) for name, shape in study["p0"].items())


def test_by_side_gives_each_side_a_row_with_its_subjects_covariates():
    shapes = dict(people())
    del shapes["p3"]["left nucleus"]
    study = sc.Study(shapes, {"age": {"p0": 50, "p3": 60}}).by_side(PAIRS)
    assert study.subjects[:3] == ["p0_left", "p0_right", "p1_left"] and len(study) == 7
    assert study.structures == ["nucleus"]
    assert same_shape(study["p1_left"]["nucleus"], shapes["p1"]["right nucleus"])
    assert [f"{study.covariates['person'][r]}_{study.covariates['side'][r]}" for r in study] == [
        *study
    ]
    assert study.covariates["age"] == {"p0_left": 50, "p0_right": 50, "p3_right": 60}
    assert mirrored_in(study) == {"p0_left", "p1_left", "p2_left"}
    assert "p3_left" in notes_of(study)["missing-side"]
    assert "stem" in notes_of(study)["unpaired-structures"]


def test_a_structure_of_the_midline_is_kept_if_it_is_named_as_both_sides():
    study = people().by_side(PAIRS | {"stem": ("stem", "stem")})
    assert same_shape(study["p0_left"]["stem"], mirror_image(study["p0_right"]["stem"]))
    assert notes_of(study).keys() == {"midline-structures", "mirrored-rows"}


def test_repeat_scans_stay_one_person():
    study = people(Person=[7, 7, 8]).by_side(PAIRS)
    assert list(study.covariates) == ["person", "side"]
    assert list(study.covariates["person"].values()) == [*"777788", "p3", "p3"]
    visits = sc.Study({f"sub-01_ses-{n}": people()["p0"] for n in (1, 2)}).by_side(PAIRS)
    assert set(visits.covariates["person"].values()) == {"sub-01"}


def test_mirroring_first_puts_every_affected_side_on_the_right():
    study = people(side=["left", "right", "left"])
    plain, affected = study.by_side(PAIRS), study.mirrored(side="left").by_side(PAIRS)
    side, anatomical, focus = (
        affected.covariates[name] for name in ("side", "anatomical_side", "side_in_table")
    )
    assert anatomical == plain.covariates["side"]
    assert all((side[row] == "right") == (anatomical[row] == focus[row]) for row in focus)
    assert side["p3_left"] == "left"
    assert all(same_shape(affected[row]["nucleus"], plain[row]["nucleus"]) for row in plain)
    assert mirrored_in(affected) == mirrored_in(plain)


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (lambda s: s.mirrored(), "Say which rows"),
        (
            lambda s: s.mirrored(focsu="left"),
            'no column "focsu" to mirror by. Did you mean "focus"',
        ),
        (lambda s: s.mirrored(focus="lft"), 'No row has "lft" as focus.* Did you mean "left"'),
        (lambda s: s.mirrored(focus=[]), "Choose from: left, right"),
        (lambda s: s.mirrored(focus="left", subject="p1"), "of focus and subject at once"),
        (lambda s: s.by_side({}), "does not say which structures pair up"),
        (lambda s: s.by_side(PAIRS["nucleus"]), "does not say which structures pair up"),
        (lambda s: s.by_side({"n": "stem"}), '"n": .stem. is not two structures'),
        (lambda s: s.by_side({"n": ("left nucleos", "stem")}), 'Did you mean "left nucleus"'),
        (lambda s: s.by_side({"n": PAIRS["nucleus"][::-1]}), "Give the left one first"),
        (lambda s: s.by_side(PAIRS | {"n": ("left nucleus", "stem")}), "side of several pairs"),
    ],
)
def test_bad_input_is_named(call, told):
    with pytest.raises(sc.InputError, match=told):
        call(people(focus=["left", "right"]))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    study = people(6, focus=["left", "right"] * 3)
    return write_demo(study, tmp_path_factory.mktemp("sides"), False)


def test_tables_and_rosters_are_read_by_side_with_their_sources(table):
    read = sc.read_study(table, mirror={"focus": "left"}, by_side=PAIRS)
    typed = {"mirror": "focus=left", "by_side": {"nucleus": "left nucleus, right nucleus"}}
    listed = study_of_roster(roster_of_table(table, []), None, lambda *_: None, [], **typed)
    assert listed.covariates == read.covariates and read.covariates["side"]["p0_left"] == "right"
    source = read.provenance.sources["p0_left", "nucleus"]
    assert source == sc.read_study(table).provenance.sources["p0", "left nucleus"]


def test_the_settings_are_checked_together_with_the_files(table, capsys):
    broken = table.with_name("broken.csv")
    broken.write_text(table.read_text("utf-8").replace("p1_stem", "absent"), "utf-8")
    assert main(["check", str(broken), "--mirror", "side=left", "--by-side", "n=left,stem"]) == 2
    told = capsys.readouterr().err
    assert "absent.vtk" in told and "Leave mirror out" in told and 'no structure "left"' in told


@pytest.mark.parametrize(
    "text",
    [
        'mirror = "focus=left"\nby-side = "nucleus=left nucleus,right nucleus"',
        'mirror = {focus = "left"}\n[by_side]\nnucleus = ["left nucleus", "right nucleus"]',
    ],
)
def test_a_settings_file_takes_both(text, table, tmp_path, capsys):
    (path := tmp_path / "settings.toml").write_text(text)
    assert main(["check", str(table), "--settings", str(path), "--align=none", "--quiet"]) == 0
    assert 'exchanged in the column "side" of p0_left, p0_right, p2_left' in capsys.readouterr().out


def test_mirrored_copies_do_not_differ(table, tmp_path):
    flags = ["--by-side", "nucleus=left nucleus,right nucleus", "--iterations=3", "--quiet"]
    assert main(["atlas", str(table), "-o", str(tmp_path), "--deformation-width=10", *flags]) == 0
    result = sc.load(tmp_path)
    assert mirrored_rows(result._model.notes) == {f"p{index}_left" for index in range(6)}
    assert "two-handednesses" not in {note.code for note in result._model.notes}
    test = sc.compare(result, by="side", blocks="person", permutations=99)
    assert test.maps["nucleus"].magnitude.max() < 0.1 and test.p_value > 0.05


@pytest.mark.parametrize("finished", [False, True])
def test_a_fit_goes_on_only_as_it_was_mirrored(finished, tmp_path):
    """The landmarks are centred, so their moments are those of their mirror image."""
    points = np.random.default_rng(0).normal(0, 10, (3, 8, 3))
    shapes = {f"s{i}": {"marks": sc.Landmarks(p - p.mean(axis=0))} for i, p in enumerate(points)}
    study = sc.read_study(write_demo(sc.Study(shapes), tmp_path, False))
    mirrored, run = study.mirrored(subject="s1"), QUICK | {"output": tmp_path / "fit"}
    if finished:
        sc.fit_atlas(mirrored, **run)
    else:
        with pytest.raises(KeyboardInterrupt):
            sc.fit_atlas(mirrored, **run, progress=ctrl_c_at("Measuring", 0))
    with pytest.raises(sc.InputError, match=re.escape("Mirrored before, and not now: s1.")):
        sc.fit_atlas(study, **run, resume=True)
    longer = sc.fit_atlas(mirrored, **run | {"iterations": 3}, resume=True)
    assert mirrored_rows(longer._model.notes) == {"s1"}
