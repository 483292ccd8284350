"""The demo of currents, from its command to its page."""

import numpy as np
import pytest
from support.demos import run_demo

import shapecomplex as sc


@pytest.fixture(scope="module")
def folder(tmp_path_factory, sized):
    flags = "--iterations 6 --deformation-width 22 --metric-width 6"
    sizes = sized({"per_group": 6}, {})
    return run_demo("currents", tmp_path_factory.mktemp("report"), flags, **sizes)


def test_diracs_move_under_the_slider_beside_the_arrows(opened, folder):
    page, result = opened("demo"), sc.load(folder / "demo")
    test = sc.compare(result, "group")
    assert "the template of central differs" in page.locator(".finding").first.inner_text().lower()

    def drawn(trace):
        return np.array([page.evaluate(f"view.data[{trace}].{axis}") for axis in "xyz"], float).T

    page.locator("#slider").fill("1")
    page.wait_for_function("position.value.includes('patient')")
    tips, mean = drawn(0), test.mean("patient")["central"]
    origin = mean.points - (tips[::3] + tips[1::3]) / 2
    assert np.ptp(origin, axis=0).max() < 1e-3
    assert (((tips[1::3] - tips[::3]) * mean.vectors).sum(axis=1) > 0).all()
    shafts, arrows = drawn(4), test.differences["central"].arrows
    middles = (shafts[::7] + shafts[1::7]) / 2 + origin[0]
    np.testing.assert_allclose(middles[: len(arrows.points)], arrows.points, atol=1e-3)
    worst = max(result.outliers, key=lambda subject: result.outliers[subject].score)
    page.select_option("#motion", label=f"Onto {worst}")
    assert "Departure from the model" in page.locator("#legend").inner_text()
    page.get_by_role("button", name=f"fit of {worst}").click()
    assert page.locator("#position").inner_text() == f"The fit of {worst}"
    page.get_by_label("Own shape").check()
    page.wait_for_function("(id) => legend.innerText.includes(`own shape of ${id}`)", arg=worst)
    own, fit = drawn(4), (drawn(0)[::3] + drawn(0)[1::3]) / 2
    assert 0 < np.nanmin(np.linalg.norm(own[:, None] - fit, axis=2), axis=0).mean() < 3
