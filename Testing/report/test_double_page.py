"""The demo of the double atlas, from its command to its page."""

import json

import numpy as np
import pytest
from support.demos import run_demo

import shapecomplex as sc
from shapecomplex.report.colours import GREY, UNCOVERED
from shapecomplex.report.view import NOT_COVERED


@pytest.fixture(scope="module")
def folder(tmp_path_factory, sized):
    flags = "--iterations 6 --deformation-width 16 --tolerance 0.15"
    sizes = sized({"per_group": 6, "vertices": 300, "streamlines": 40}, {})
    return run_demo("double", tmp_path_factory.mktemp("report"), flags, **sizes)


def test_the_demo_finds_both_planted_differences(folder):
    summaries = list((folder / "demo/compare/group").glob("*/summary.json"))
    assert {path.parent.name for path in summaries} == {"white", "global"}
    assert all(json.loads(path.read_bytes())["p_value"] < 0.01 for path in summaries)


def test_a_white_mode_slides_the_bundle_and_its_density_over_a_fixed_cortex(opened, folder):
    page, result = opened("demo"), sc.load(folder / "demo")
    titles = page.locator("#motion option").all_text_contents()
    page.select_option(
        "#motion", index=[t.startswith("Connectivity: mode 1") for t in titles].index(True)
    )

    def shown():
        cortex, bundle = (
            np.array(page.evaluate(f"view.data[{index}].y"), float) for index in (0, 2)
        )
        return cortex, bundle[np.isfinite(bundle)], page.evaluate("view.data[0].vertexcolor")

    cortex, bundle, colours = shown()
    page.locator("#slider").fill("2")
    page.wait_for_function(
        "(first) => String(view.data[0].vertexcolor) !== String(first)", arg=colours
    )
    ends = [result.mode(0, sd, deformation="white") for sd in (0, 2)]
    expected = (ends[1]["bundle"].points - ends[0]["bundle"].points)[:, 1]
    np.testing.assert_array_equal(shown()[0], cortex)
    np.testing.assert_allclose(shown()[1] - bundle, expected, atol=1e-3)
    before, after = (result.end_density(own)["bundle"]["cortex"] for own in ends)
    gained, bare = (after - before).argmax(), (after + before).argmin()
    assert colours[gained] != shown()[2][gained] != shown()[2][bare] == colours[bare]


def test_what_a_map_does_not_cover_is_not_the_grey_of_not_significant(opened):
    page = opened("demo")
    page.select_option("#motion", index=0)
    assert page.locator("#legend").inner_text().startswith("Ends of bundle")
    assert set(page.evaluate("view.data[2].line.color.filter((_, n) => view.data[2].x[n])")) == {
        UNCOVERED
    }
    assert GREY in page.evaluate("view.data[0].vertexcolor")
    assert NOT_COVERED in page.locator("#legend").inner_text()
    for name in ("nucleus", "bundle"):
        page.locator("#structures").get_by_label(name).uncheck()
    legend = page.locator("#legend").inner_text()
    assert NOT_COVERED not in legend and "not significant" in legend
