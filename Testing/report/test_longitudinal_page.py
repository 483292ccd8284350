"""The demo of change over time, from its command to its page."""

import json

import numpy as np
import pytest
from support.demos import run_demo

import shapecomplex as sc


@pytest.fixture(scope="module")
def folder(tmp_path_factory, sized):
    sizes, flags = sized({"per_group": 5, "edge": 2.2}, {}), sized("--iterations 12", "")
    return run_demo("longitudinal", tmp_path_factory.mktemp("report"), flags, **sizes)


def test_the_demo_finds_the_planted_atrophy(folder):
    summary = json.loads((folder / "demo/compare/group/summary.json").read_bytes())
    hippocampus, amygdala = summary["volumes"]
    assert summary["p_value"] < 0.02
    assert hippocampus["percent_low"] < -1.5 < hippocampus["percent_high"] < 0
    assert amygdala["percent_low"] < 0 < amygdala["percent_high"]


def test_the_slider_runs_through_a_groups_course_and_the_plot_has_each_scan(opened, folder):
    page, result = opened("demo"), sc.load(folder / "demo")
    page.select_option("#motion", label="The course of patient")
    assert page.locator("#position").text_content() == "0.00 years"
    assert "Outward rate, mm per year" in page.locator("#legend").text_content()
    start, last = (
        np.array(page.evaluate("view.data[0].x")),
        result.table().groupby("group").years.max(),
    )
    page.locator("#slider").fill("1")
    page.wait_for_function(f"position.value == '{last.patient:.2f} years'")
    ends = [
        result.at(t, by="group", group="patient")["hippocampus"].points for t in (0, last.patient)
    ]
    moved = np.array(page.evaluate("view.data[0].x")) - start
    np.testing.assert_allclose(moved, (ends[1] - ends[0])[:, 0], atol=1e-3)
    traces = page.evaluate("document.querySelector('#overview .plot').data")
    plotted = {
        s: y for trace in traces[:2] for s, y in zip(trace["text"], trace["y"], strict=True) if s
    }
    assert plotted == pytest.approx(result.table()["hippocampus volume"].to_dict())
    assert [trace["name"] for trace in traces[2:]] == ["control", "patient"]


def test_a_persons_id_in_a_plot_shows_their_worst_fitting_scan(opened, folder):
    page, table = opened("demo"), sc.load(folder / "demo").table()
    scans = page.evaluate("document.querySelector('#overview .plot').data[0].customdata")
    person = table.person[scans[0]]
    page.evaluate(
        "(points) => document.querySelector('.plot').emit('plotly_click', {points})",
        [{"customdata": person}],
    )
    assert page.input_value("#subject") == table[table.person == person].fit_error_mm.idxmax()
