"""The demo of the mixture, from its command to its page."""

import numpy as np
import pytest
from support.demos import run_demo

import shapecomplex as sc
from shapecomplex.report.colours import GREY


@pytest.fixture(scope="module")
def folder(tmp_path_factory, sized):
    flags = "--iterations 4 --components 200"
    sizes = sized({"per_group": 6, "voxel": 3.0}, {})
    return run_demo("mixture", tmp_path_factory.mktemp("report"), flags, **sizes)


def test_the_page_marks_the_lesion_and_moves_the_glyphs_onto_a_subject(opened, folder):
    page, result = opened("demo"), sc.load(folder / "demo")
    assert page.locator(".headline").first.inner_text().startswith("FA differs between control")
    assert (
        "FA is lower over" in page.locator(".finding li", has_text="Region 1,").first.inner_text()
    )
    painted = np.array(page.evaluate("view.data[0].line.color")[::3])
    maps = sc.compare(result, "group").maps["callosum"]
    p = maps.p_fwe if "(family-wise)" in page.locator("#legend").inner_text() else maps.p_fdr
    np.testing.assert_array_equal(painted != GREY, p <= 0.05)

    page.select_option("#motion", index=2)
    subject = page.locator("#motion option").nth(2).inner_text().removeprefix("Onto ")
    page.locator("#slider").fill("1")
    page.wait_for_function("(name) => position.value === `The fit of ${name}`", arg=subject)
    tips = np.array([page.evaluate(f"view.data[0].{axis}") for axis in "xyz"], float).T
    own, back = result.fitted(subject)["callosum"], np.linalg.inv(result.alignment(subject))[:3, :3]
    offsets = (tips[::3] + tips[1::3]) / 2 - own.points @ back.T
    assert np.ptp(offsets, axis=0).max() < 1e-3
    axes, known = own.axes @ back.T, np.isfinite(own.values)
    colours = [own[4:-1].split(",") for own in page.evaluate("view.data[0].line.color")[::3]]
    expected = 235 * np.abs(axes) / np.linalg.norm(axes, axis=1, keepdims=True)
    np.testing.assert_allclose(np.array(colours, float)[known], expected[known], atol=1)
