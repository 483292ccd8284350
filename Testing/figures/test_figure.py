"""The figure for print, as its files hold it."""

import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image
from support import bumps
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.report import slices
from shapecomplex.report.picture import Frame
from shapecomplex.shapes.anatomy import MeanScan

DOLLARS, TAG, HIDDEN = r"$5 to $\frac", "<b>x</b> & y", "_rest"
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="module")
def result():
    towards = dict.fromkeys(bumps.CENTRES, np.array([1.0, 0, 0]))
    study = bumps.planted(towards, {"one": 0.0, "other": -2.0})
    names = {"control": HIDDEN, "patient": DOLLARS}
    groups = {subject: names[group] for subject, group in study.covariates["group"].items()}
    shapes = {subject: {TAG: own["other"]} for subject, own in study.items()}
    return bumps.fitted(sc.Study(shapes, study.covariates | {"group": groups}))


@pytest.fixture(scope="module")
def test(result):
    return sc.compare(result, by="group", groups=[HIDDEN, DOLLARS], permutations=199)


def texts(path):
    return [text.text for text in ElementTree.parse(path).iter(f"{SVG}text")]


def test_users_text_stays_text_whatever_their_own_settings(test, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        caption = test.figure(tmp_path / "a.svg", dpi=72)
        assert matplotlib.rcParams["text.usetex"]
    found = texts(tmp_path / "a.svg")
    assert {DOLLARS, TAG, HIDDEN, f"Outward shift, mm: {DOLLARS} minus {HIDDEN}"} <= set(found)
    assert {"lateral", "medial", "A", "S", "not significant", "inward"} <= set(found)
    assert DOLLARS in caption == (tmp_path / "a-caption.txt").read_text("utf-8").strip()


def test_the_dent_shows_in_the_lateral_view_alone_at_the_scale_of_the_bar(test, result, tmp_path):
    test.figure(tmp_path / "a.png", width=180, dpi=254)
    image = Image.open(tmp_path / "a.png")
    assert image.width == 1800
    assert image.info["dpi"][0] == pytest.approx(254, abs=0.1)
    pixels = np.asarray(image.convert("RGB")).astype(int)
    test.figure(tmp_path / "a.svg", dpi=72)
    length = float(next(t for t in texts(tmp_path / "a.svg") if t.endswith(" mm")).split()[0])
    bar = (pixels[33, 900:] < 40).all(axis=1)
    pixels_a_mm = np.diff(np.flatnonzero(np.diff(np.r_[0, bar, 0])))[::2].max() / length
    height = round(np.ptp(result.template[TAG].points[:, 1]) * pixels_a_mm * 1.08)
    middle = pixels[60 + height // 2]
    edges = np.flatnonzero(np.diff((middle < 250).any(axis=1).astype(int)))
    lateral, medial = (middle[edges[i] : edges[i + 1]] for i in (0, 2))
    assert len(medial) / pixels_a_mm == pytest.approx(2 * bumps.RADII[1], rel=0.04)
    assert (lateral[:, 2] - lateral[:, 0]).max() > 80 > 5 > (medial[:, 2] - medial[:, 0]).max()


def test_a_pdf_has_a_journals_width_and_text_that_can_be_edited(test, tmp_path):
    test.figure(tmp_path / "a.pdf", width=85, dpi=72)
    data = (tmp_path / "a.pdf").read_bytes()
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", data)[1]) == pytest.approx(85 / 25.4 * 72)
    assert b"/FontFile2" in data
    assert b"/Type3" not in data


def test_the_user_chooses_the_map_and_the_marks(test, tmp_path):
    caption = test.figure(
        tmp_path / "a.svg", dpi=72, map="change in area", axes="none", structures=TAG
    )
    found = texts(tmp_path / "a.svg")
    assert any(text.startswith("Change in area, %") for text in found)
    assert "from +x" in found
    assert "not thresholded" in caption
    assert not {"A", "S", "R", "lateral"} & set(found)


@pytest.mark.parametrize(
    ("name", "choice", "message"),
    [
        ("a.jpg", {}, r"\.png, \.pdf or \.svg"),
        ("a.png", {"width": 7}, "80 to 500 mm"),
        ("a.png", {"map": "heat"}, "The maps are: Outward shift"),
        ("a.png", {"structures": ["x"]}, "not on a structure 'x'"),
        ("a.png", {"contrast": ["a", "b"]}, "Its pairs are"),
    ],
)
def test_a_wrong_choice_is_explained(test, tmp_path, name, choice, message):
    with pytest.raises(sc.InputError, match=message):
        test.figure(tmp_path / name, **choice)
    assert not list(tmp_path.iterdir())


def test_a_group_has_one_colour_and_a_subset_is_named(result):
    arms = {"arm": {s: "abac"[i % 4] for i, s in enumerate(result.subjects)}}
    test = sc.compare(result.with_covariates(arms), by="arm", exclude="s00", permutations=99)
    figure = test._finding.figure(test._measure, test._finding.directions, ["c", "a"])
    dots = {t["name"]: t["marker"]["color"] for t in figure.plots[0].figure["data"] if "name" in t}
    assert dict(zip(figure.means, figure.mean_colours, strict=True)) == {n: dots[n] for n in "ac"}
    assert "without s00" in figure.headline


def test_a_map_without_a_finding_says_so_in_the_picture(result, tmp_path):
    sc.compare(result, by="age", permutations=99).figure(tmp_path / "a.svg", dpi=72)
    assert "Outward shift, mm per SD of age (nowhere significant)" in texts(tmp_path / "a.svg")


def test_every_finding_writes_its_figure(result, test, tmp_path):
    fixed = sc.register(
        result,
        sc.Study({s: result.fitted(s) for s in result.subjects}, result.covariates),
        iterations=3,
    )
    sc.compare(fixed, by="group", permutations=99)
    sc.cross_validate(fixed, by="group", folds=2, progress=False)
    fixed.save(tmp_path / "out")
    for analysis, words in ("compare", "Outward shift"), ("cross-validate", "ROC curve"):
        folder = tmp_path / "out" / analysis / "group"
        assert np.asarray(Image.open(folder / "figure.png")).std() > 10
        assert words in (folder / "figure-caption.txt").read_text("utf-8")
    assert (tmp_path / "out/report.html").read_text("utf-8").count("data:image/jpeg") >= 2


def test_a_slice_shows_the_scan_where_the_outline_is():
    shape, affine = ellipsoid((5, 10, 6), (20, -8, 4), 800), np.diag([-1.0, 1, 1, 1])
    affine[:3, 3] = 50, -40, -20
    places = np.indices((60, 60, 60)).transpose(1, 2, 3, 0) * (-1, 1, 1) + affine[:3, 3]
    inside = (((places - (20, -8, 4)) / (5, 10, 6)) ** 2).sum(axis=3) < 1
    frame = Frame(np.eye(3), np.array([16.0, -5, 4]), 40, 40)
    image = slices.scan_on(MeanScan(inside + 1e-3 * places[..., 2], affine, ()), frame, 200)
    bright = np.argwhere(image[..., 0] > 0.5)[:, ::-1] * (0.2, -0.2) + (-19.9, 19.9)
    outline = slices.section(shape, frame)[0].reshape(-1, 2)
    np.testing.assert_allclose((((outline - (4, -3)) / (5, 10)) ** 2).sum(axis=1), 1, atol=0.03)
    np.testing.assert_allclose(bright.mean(axis=0), (4, -3), atol=0.1)
