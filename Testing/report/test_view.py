"""The page as a reader uses it: its 3-D view, its gallery, its tables and its printout."""

import base64
import io
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree
from support import lacking
from support.pages import pasted
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.pipeline import showing
from shapecomplex.report.colours import GREY, SCALES, channels
from shapecomplex.report.content import Table
from shapecomplex.report.directions import Directions

SPIKED, MAGENTA = "7", (255, 0, 255)
IDS = [str(number) for number in range(1, 15)]
PLACE = "the anterior third of the wall, on its lateral side, and a little of the middle third"
REGIONS = Table(
    "Planted",
    ("place", "effect", "interval", "g", "group"),
    [(PLACE, "+1.2 mm", "-0.3 to +2.7 mm", "-0.5", "-2+SUM(A1)")],
)


def subject(index):
    """A core inside a wall. The patients' wall is wider, and one wall has a spike."""
    random = np.random.default_rng(index)
    radii = np.array([14 + 3 * (index % 2), 10, 8]) * random.uniform(0.98, 1.02, 3)
    wall, core = ellipsoid(radii, count=260 + index), ellipsoid((5, 4, 3), count=90 + index)
    points = wall.points.copy()
    points[::9] *= 1 + 0.5 * (IDS[index] == SPIKED)
    shift = random.normal(0, 20, 3)
    return {"wall": wall.with_points(points + shift), "core": core.with_points(core.points + shift)}


def magenta_figure():
    Image.new("RGB", (400, 100), MAGENTA).save(file := io.BytesIO(), "png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}", "Its <caption>."


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    groups = {s: ("control", "patient")[index % 2] for index, s in enumerate(IDS)}
    study = sc.Study({s: subject(index) for index, s in enumerate(IDS)}, {"group": groups})
    result = sc.fit_atlas(study, iterations=10, deformation_width=10, metric_width=5)
    sc.compare(result, by="group")
    path, answered = tmp_path_factory.mktemp("report"), showing.Answered

    def with_extras(section, *more):
        return answered(replace(section, tables=[REGIONS]), *more)._replace(figure=magenta_figure())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(showing, "Answered", with_extras)
        result.save(path / "nested")
        words = ("septal", "lateral", "<b>front", "back", "apex", "base")
        patch.setattr(type(result._findings[0]), "directions", Directions(words))
        result.save(path / "named")
    return path


@pytest.fixture
def page(opened):
    page = opened("nested")
    page.select_option("#motion", index=0)
    page.select_option("#colouring", index=0)
    page.click("#reset")
    return page


def eye(page):
    """Where the picture is really drawn from, which Plotly's layout may not know."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return np.array(page.evaluate("Object.values(view._fullLayout.scene._scene.getCamera().eye)"))


def points_of(page, trace):
    return np.array(page.evaluate(f"[...'xyz'].map((axis) => view.data[{trace}][axis])"), float).T


def to_middle(page, right=0):
    page.locator("#view").scroll_into_view_if_needed()
    box = page.locator("#view").bounding_box()
    middle = np.array([box["x"] + box["width"] / 2 + right, box["y"] + box["height"] / 2])
    page.mouse.move(*middle, steps=2)
    return middle


def shows(page, subject):
    page.wait_for_function("(id) => position.value.startsWith(`${id} against`)", arg=subject)


def pixels(path):
    return np.asarray(Image.open(path).convert("RGB")).astype(int)


def bar_rows(image):
    """The rows that hold every colour of the signed scale, in order."""
    gaps = np.array([np.abs(image - 255 * np.array(channels(c))).max(2) for c in SCALES["signed"]])
    in_order = (np.diff(gaps[[0, 1, 2, 6, 7, 8]].argmin(axis=2), axis=0) > 0).all(axis=0)
    return np.flatnonzero((gaps.min(axis=2) < 14).all(axis=0) & in_order)


def solid_box(image):
    """The height and width of what is filled, as no text or line is."""
    ink = image.min(axis=2) < 235
    blocks = ink[: len(ink) // 12 * 12, : ink.shape[1] // 12 * 12].reshape(
        len(ink) // 12, 12, -1, 12
    )
    found = np.argwhere(blocks.all(axis=(1, 3)))
    return 12 * (np.ptp(found, axis=0) + 1) if len(found) else np.zeros(2)


def saved(page, path):
    """The picture's pixels above its colour bar, and the texts that were written on it."""
    page.evaluate("""() => {
      const kind = CanvasRenderingContext2D.prototype, write = (window.plain ??= kind.fillText);
      window.written = [];
      kind.fillText = function (...given) { written.push(given[0]); write.apply(this, given); };
    }""")
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(path)
    rows = bar_rows(image := pixels(path))
    assert len(rows) > 20
    return image[: rows[0] - 4], page.evaluate("written")


def test_the_printed_page_holds_the_shape_its_legend_and_the_figure(page, tmp_path):
    if not shutil.which("pdftoppm"):
        lacking("Poppler is not installed")
    page.pdf(path=tmp_path / "page.pdf", format="A4")
    subprocess.run(["pdftoppm", "-r", "80", "-png", "page.pdf", "p"], cwd=tmp_path, check=True)
    subprocess.run(["pdftotext", "page.pdf"], cwd=tmp_path, check=True)
    texts = (tmp_path / "page.txt").read_text("utf-8").split("\f")
    images = [pixels(path) for path in sorted(tmp_path.glob("p-*.png"))]
    index = ["In three dimensions" in text for text in texts].index(True)
    rows = bar_rows(images[index])
    assert len(rows) > 8 and (solid_box(images[index][rows[0] - 270 : rows[0] - 4]) > 60).all()
    assert "Outward shift, where significant, mm" in texts[index]
    assert "From control to patient" in texts[index] and "Reset view" not in texts[index]
    index = ["Its <caption>." in text for text in texts].index(True)
    assert (images[index] == MAGENTA).all(axis=2).sum() > 10_000


def test_the_saved_picture_holds_the_shape_as_it_is_seen_and_its_legend(page, tmp_path):
    page.click("#front")
    front, texts = saved(page, tmp_path / "front.png")
    assert {"From control to patient", "The mean of control", "R", "S", "0"} <= set(texts)
    assert any(text.startswith("Outward shift, where significant, mm") for text in texts)
    page.click("#side")
    side = solid_box(saved(page, tmp_path / "side.png")[0])
    page.click("#farther")
    page.click("#farther")
    far = solid_box(saved(page, tmp_path / "far.png")[0])
    assert solid_box(front)[1] > 1.15 * side[1] and (side > 1.4 * far).all() and far.all()


def test_a_turn_and_a_zoom_outlast_every_redraw_until_the_reset(page):
    home, middle = eye(page), to_middle(page)
    page.mouse.down()
    page.mouse.move(*(middle + (90, 40)), steps=3)
    page.mouse.up()
    page.click("#nearer")
    turned = eye(page)
    assert np.linalg.norm(turned) == pytest.approx(0.8 * np.linalg.norm(home), rel=1e-3)
    assert np.linalg.norm(turned - 0.8 * home) > 0.1
    page.fill("#slider", "1")
    page.select_option("#colouring", index=1)
    page.select_option("#motion", index=2)
    np.testing.assert_allclose(eye(page), turned, atol=1e-3)
    page.click("#reset")
    np.testing.assert_allclose(eye(page), home, atol=1e-3)


def test_the_wheel_scrolls_the_page_and_zooms_only_with_control(page):
    to_middle(page)
    home, top = eye(page), page.evaluate("scrollY")
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_function(
        "(far) => Math.hypot(...Object.values(view.layout.scene.camera.eye)) < far",
        arg=0.95 * np.linalg.norm(home),
    )
    near = eye(page)
    assert page.evaluate("scrollY") == top
    page.mouse.wheel(0, 100)
    page.wait_for_function("(top) => scrollY > top", arg=top)
    np.testing.assert_allclose(eye(page), near, atol=1e-3)


def test_the_buttons_turn_to_each_side_and_then_to_its_opposite(page):
    for name, way in (("Front", (0, 1, 0)), ("Side", (-1, 0, 0)), ("Top", (0, 0, 1))):
        for sign in (1, -1):
            page.get_by_role("button", name=name, exact=True).click()
            seen = eye(page)
            np.testing.assert_allclose(seen / np.linalg.norm(seen), sign * np.array(way), atol=1e-3)


def test_the_colour_stays_when_the_motion_changes(page):
    page.select_option("#colouring", index=2)
    legend, colours = page.inner_text("#legend"), page.evaluate("view.data[0].vertexcolor")
    for index in (1, 2):  # the discriminant axis, and a mode
        page.select_option("#motion", index=index)
        assert page.inner_text("#legend") == legend
        assert page.evaluate("view.data[0].vertexcolor") == colours


def test_the_legend_says_what_is_subtracted_and_drops_what_is_hidden(page):
    assert "(patient minus control)" in page.inner_text("#legend")
    page.select_option("#colouring", label="By structure")
    wall = page.locator("#structures").get_by_label("wall")
    wall.uncheck()
    legend = page.inner_text("#legend")
    wall.check()
    assert legend.split() == ["core"] and page.inner_text("#legend").split() == ["wall", "core"]


def test_the_slider_has_a_mark_at_each_groups_mean(page):
    marks, track = page.locator("#stops button"), page.locator("#stops").bounding_box()
    assert marks.all_inner_texts() == ["control", "patient"]
    box = marks.last.bounding_box()
    assert (box["x"] + box["width"] / 2 - track["x"]) / track["width"] == pytest.approx(2 / 3, 0.01)
    marks.last.click()
    assert page.inner_text("#position") == "The mean of patient"


def test_the_pointer_reads_the_value_and_a_cut_lets_it_reach_the_core(page):
    def pointed(name, right):
        eye(page)
        to_middle(page, right)
        page.wait_for_function("(name) => pointed.value.startsWith(name)", arg=name)
        return page.inner_text("#pointed").removeprefix(f"{name}: ")

    along = np.ptp(points_of(page, 0), axis=0)
    assert along.argmax() == 0
    page.click("#side")
    value, unit = pointed("wall", 0).split()
    assert float(value) == pytest.approx(3, abs=0.8) and unit == "mm"
    page.fill("#cut", "0.5")
    assert pointed("core", 12)
    kept = points_of(page, 0)[page.evaluate("[...view.data[0].i]")]
    assert np.ptp(kept[:, 0]) == pytest.approx(along[0] / 2, abs=1.5)
    assert GREY in page.evaluate("view.data[1].vertexcolor")


def test_the_letters_come_with_a_caveat_and_can_be_turned_off_or_renamed(page):
    def marks():
        eye(page)
        return page.get_attribute("#compass", "aria-label")

    page.click("#front")
    assert marks() == "R, L, S, I" and "anatomy only if the frames are" in page.inner_text(
        "#advice"
    )
    page.select_option("#directions", label="None")
    assert marks() == "" and "anterior" not in page.inner_text("#advice")
    page.select_option("#directions", label="My own names")
    page.get_by_role("textbox", name="+z").fill("apex")
    assert marks() == "+x, −x, apex, −z"
    page.select_option("#directions", index=0)


def test_the_gallery_has_everyone_with_the_worst_fit_first(page, folder):
    errors = sc.load(folder / "nested").table().fit_error_mm.sort_values(ascending=False)
    page.click("#more")
    assert page.locator(".card b").all_inner_texts() == list(errors.index)
    assert page.locator(".card.poor b").all_inner_texts() == [SPIKED]
    assert "1 of 14 is over twice the median" in page.inner_text("#gallery")
    page.locator(".card").last.scroll_into_view_if_needed()
    page.wait_for_selector(".card:last-child[data-drawn]")
    image = pixels(io.BytesIO(page.locator(".card canvas").last.screenshot()))
    bluer = image[..., 2] - image[..., 0]
    assert (bluer > 25).mean() > 0.1 and (
        bluer < -60
    ).mean() > 0.005  # own shape, and the fit's line


def test_a_subject_shows_its_own_shape_against_its_fit(page, folder):
    result = sc.load(folder / "nested")
    page.locator(".card").first.click()
    shows(page, SPIKED)
    back = np.linalg.inv(result.alignment(SPIKED))
    own, fit = (
        shapes["wall"].points @ back[:3, :3].T + back[:3, 3]
        for shapes in (subject(IDS.index(SPIKED)), result.fitted(SPIKED))
    )
    whole = np.vstack([shape.points for shape in result.template.values()])
    origin, net = (whole.min(axis=0) + whole.max(axis=0)) / 2, points_of(page, 1)
    assert KDTree(own).query(points_of(page, 0) + origin)[0].max() < 0.05
    assert KDTree(fit).query(net[np.isfinite(net[:, 0])] + origin)[0].max() < 0.05
    assert KDTree(fit).query(own)[0].max() > 3
    assert page.locator("#legend > span").all_inner_texts() == ["own shape of 7", "fit of 7"]
    page.click("#better")
    shows(page, page.locator(".card b").nth(1).inner_text())


def test_an_id_leads_to_its_subject_from_a_note_a_table_and_a_plot(page):
    note = page.locator("#notes li", has_text="over twice the median")
    note.get_by_role("link").click()
    shows(page, SPIKED)
    assert page.locator("#view").bounding_box()["y"] < 300
    page.click("#back")
    assert 0 < note.bounding_box()["y"] < page.viewport_size["height"]
    link = page.locator(".table", has_text="Worst fits").get_by_role("link").nth(3)
    link.click()
    shows(page, link.inner_text())
    plot = page.locator("figure", has_text="Subjects along").locator(".plot")
    first = plot.evaluate("(plot) => plot.data[0]")
    index = int(np.abs(first["y"]).argmax())
    page.select_option("#motion", index=0)
    plot.locator(".scatterlayer .trace").first.locator(".point").nth(index).click(force=True)
    shows(page, first["text"][index])
    assert page.locator(".finding a.id, #advice a").count() == 0  # "n = 7" is no subject


def test_a_copied_table_keeps_its_numbers_and_holds_no_formula(page):
    table = page.locator(".table", has_text="Planted")
    table.get_by_role("button", name="Copy").click()
    text, cells = pasted(page)
    assert cells == [*REGIONS.header, *REGIONS.rows[0][:4], "\u2060-2+SUM(A1)"]
    expected = [PLACE, "'+1.2 mm", "'-0.3 to +2.7 mm", "-0.5", "'-2+SUM(A1)"]
    assert text.splitlines()[1].split("\t") == expected


def test_long_cells_wrap_on_the_left_and_numbers_stay_whole_on_the_right(page):
    cells = page.locator(".table", has_text="Planted").locator("td")
    styles = cells.evaluate_all("(all) => all.map((cell) => ({...getComputedStyle(cell)}))")
    found = [(style["textAlign"], style["whiteSpace"]) for style in styles[:2]]
    assert found == [("left", "pre-wrap"), ("right", "nowrap")]
    assert Table("", "abc", [("1", PLACE, "inward")]).styles == ["number", "long", "words"]


def test_the_page_starts_with_the_axes_that_the_test_named(opened):
    page = opened("named")
    page.click("#above")
    eye(page)
    assert page.get_attribute("#compass", "aria-label") == "septal, lateral, <b>front, back"
    assert "anterior" not in page.inner_text("#advice")
