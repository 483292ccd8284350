import csv

import numpy as np
import pytest
from support.pages import pasted
from support.shapes import arcs, two_nuclei

import shapecomplex as sc
from shapecomplex.report.words import p_text

SCRIPT, FORMULA = "<script>window.ran=1</script>", "=1+1"
IMAGE, LINK = "<img src=x onerror=window.ran=1>", '<a href="x">b</a>'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    ids, shapes = [SCRIPT, FORMULA, *"cdefgh"], {}
    for index, (subject, own) in enumerate(zip(ids, two_nuclei(8).values(), strict=True)):
        small = own["small"].with_points(own["small"].points + (0, 3 * (index % 2), 0))
        marks = sc.Landmarks(own["big"].points[:1] * 1.5)
        shapes[subject] = {
            IMAGE: own["big"],
            "small": small,
            "tract": arcs(index, 3),
            "mark": marks,
        }
    study = sc.Study(shapes, {"@group": {s: ("-a", LINK)[i % 2] for i, s in enumerate(ids)}})
    atlas = sc.fit_atlas(study, iterations=3, deformation_width=8, metric_width=4)
    result = sc.register(atlas, study, iterations=8)
    path = tmp_path_factory.mktemp("report")
    result.save(path / "plain")
    sc.compare(result, by="@group")
    sc.cross_validate(result, by="@group", progress=False)
    result.save(path / "tested")
    return path


def drawn(page, index):
    return np.array(page.evaluate(f"[...'xyz'].map((axis) => view.data[{index}][axis])")).T


def test_users_text_stays_text_in_the_page(opened):
    page = opened("tested")
    text = page.locator("main").inner_text()
    assert all(name in text for name in (SCRIPT, FORMULA, IMAGE, LINK))
    assert LINK in page.locator(".legendtext").all_text_contents()
    assert page.evaluate("window.ran") is None
    assert page.locator("img[src=x], .plot a").count() == 0


def test_the_slider_moves_the_view_from_one_groups_mean_to_the_others(opened, folder):
    page = opened("tested")
    test = sc.compare(sc.load(folder / "tested"), by="@group")
    before, picture = drawn(page, 1), page.locator("#view").screenshot()
    page.locator("#slider").fill("1")
    expected = test.mean(LINK)["small"].points - test.mean("-a")["small"].points
    np.testing.assert_allclose(drawn(page, 1) - before, expected, atol=1e-4)
    assert page.locator("#view").screenshot() != picture
    assert page.locator("#position").inner_text() == f"The mean of {LINK}"
    assert f"p = {p_text(test.p_value)}." in page.locator(".headline").first.inner_text()
    for index in range(page.locator("#colouring option").count()):
        page.select_option("#colouring", index=index)
        assert page.locator("#legend").inner_text()
    page.click("#play")
    page.wait_for_function("() => slider.value !== '1'")


def test_users_text_stays_text_in_the_gallery_and_in_a_copied_table(opened):
    page = opened("tested")
    table = page.locator(".table", has_text="Worst fits")
    table.get_by_role("link", name=SCRIPT).click()
    page.wait_for_function("(id) => legend.innerText.includes(`own shape of ${id}`)", arg=SCRIPT)
    assert SCRIPT in page.locator(".card b").all_inner_texts()
    table.get_by_role("button", name="Copy").click()
    text, cells = pasted(page)
    assert f"\n'{FORMULA}\t" in text and f"\n{SCRIPT}\t" in text
    assert {f"\u2060{FORMULA}", SCRIPT} <= set(cells)
    assert page.evaluate("window.ran") is None


def test_a_report_without_a_test_moves_along_the_modes(opened, folder):
    page, result = opened("plain"), sc.load(folder / "plain")
    page.select_option("#motion", index=1)
    before = drawn(page, 0)
    page.locator("#slider").fill("-2")
    expected = result.mode(1, sd=-2)[IMAGE].points - result.mode(1, sd=0)[IMAGE].points
    np.testing.assert_allclose(drawn(page, 0) - before, expected, atol=1e-4)


def test_the_page_says_what_is_usual_and_that_nobody_is_an_outlier(opened, folder):
    errors = sc.load(folder / "plain").table().fit_error_mm
    said = opened("plain").locator(".table", has_text="Worst fits").inner_text()
    low, median, high = (f"{value:#.3g} mm" for value in errors.quantile([0.25, 0.5, 0.75]))
    assert f"The median is {median}, and the middle half lie from {low} to {high}." in said
    assert "Nobody is an outlier" in said


def test_users_text_stays_text_in_every_csv_file(folder):
    cells = set()
    for path in folder.rglob("*.csv"):
        with path.open(encoding="utf-8-sig") as file:
            cells |= {cell for row in csv.reader(file) for cell in row}
    assert {f"'{FORMULA}", "'@group", "'-a", SCRIPT} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+", "-a"))]


@pytest.mark.parametrize(
    ("p", "text"),
    [(1 / 10001, "0.0001"), (0.05, "0.050"), (0.0503, "0.0503"), (0.0286, "0.029"), (1.0, "1.00")],
)
def test_rounding_never_carries_a_p_value_across_the_level(p, text):
    assert p_text(p) == text
