"""The three panels look and behave as one, and as their walk-throughs say."""

import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from support.shapes import ellipsoid

import shapecomplex as sc

ROOT = Path(__file__).parents[2]
NAMES = ("atlas", "double", "mixture")


def opened(host, name):
    return host.opened(getattr(host, "module" if name == "atlas" else name))


@pytest.fixture
def panels(host):
    with ExitStack() as stack:
        yield [stack.enter_context(opened(host, name)) for name in NAMES]


@pytest.fixture
def load(host, tmp_path):
    """The stored scenes 1 to 3 have a result of each module, in the order of NAMES."""
    return lambda name: host.load_scene(
        shutil.copy(ROOT / f"Testing/stored/scene-{NAMES.index(name) + 1}.mrb", tmp_path)
    )


def texts(panel):
    """Of all labels, buttons and folds, also without a label's ending."""
    from host.strict_qt import QtWidgets, raw

    widgets = raw(panel.parent).findChildren(QtWidgets.QWidget)
    found = {" ".join((own.property("text") or "").split()) for own in widgets}
    found |= {page.title for page in panel.pages}
    return found | {re.split(r" \(|\.\.\.$", text)[0] for text in found}


def test_the_steps_and_their_controls_are_the_same(panels):
    tabs = [panel.control("steps") for panel in panels]
    titles = ["1 Subjects", "2 Build", "3 Compare", "4 Explore", "5 Export"]
    assert [[own.tabText(index) for index in range(own.count)] for own in tabs] == [titles] * 3
    for step in (0, 4):
        assert len({tuple(panel.steps.listed[step].controls) for panel in panels}) == 1
    shared = {"Resume", "Open a result...", "Test", "Compare", "Groups", "Adjust for", "Blocks"}
    shared |= {"Alignment", "Most iterations", "Delete result", "Colour", "Play", "Overlay"}
    assert [shared - texts(panel) for panel in panels] == [set()] * 3
    enabled = [[own.isTabEnabled(index) for index in range(5)] for own in tabs]
    assert enabled == [[True, True, False, False, False]] * 3


def test_every_control_explains_itself_and_no_panel_is_wide(panels):
    from host.strict_qt import QtWidgets, raw

    for panel in panels:
        controls = {name: own for step in panel.sections for name, own in step.controls.items()}
        silent = {n for n, own in controls.items() if not own.toolTip}
        silent -= {n for n, own in controls.items() if isinstance(raw(own), QtWidgets.QLabel)}
        assert silent == set()
    widths = [panel.parent.minimumSizeHint.width() for panel in panels]
    assert max(widths) < 1.15 * min(widths)


def test_a_problem_shows_below_the_step_that_met_it(host, panels):
    for panel in panels:
        host.click(panel, "Scene")
        host.idle()
        assert "The scene has no" in panel.control("problems").text
        page = panel.steps.shown.box
        assert 0 <= panel.status.box.y - (page.y + page.height) < 20


@pytest.mark.parametrize("name", [*NAMES, "longitudinal", "norms"])
def test_what_a_walkthrough_sets_in_bold_is_in_the_panel(host, name):
    page = (ROOT / f"docs/walkthrough-{name}.md").read_text("utf-8")
    bold = {" ".join(own.split()) for own in re.findall(r"\*\*(.+?)\*\*", page, re.S)}
    assert "Example" in bold and bold & {"Compare", "Assess"}
    with opened(host, name if name in NAMES else "atlas") as panel:
        if name == "longitudinal":
            host.click(panel, "Change over time")
        assert bold - texts(panel) == set()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Pass --untagged-frame ras, or save it. If not, pass --untagged-frame a=lps.",
            'Set "Frame of files that state none" to ras, or save it. If not, set "Frame of files '
            'that state none" to a=lps. See "Expert settings".',
        ),
        (
            "Use --metric cortex=landmark.",
            'Set "How shapes are compared (metric)" to cortex=landmark.',
        ),
        (
            "Name them, as in --matter NAME=grey, or stop.",
            'Name them, as in NAME=grey under "White or grey matter", or stop. See "Expert '
            'settings".',
        ),
        (
            "Name two: --groups F M",
            'Name two: "Groups" set to F, M. See "Groups, pairs and more".',
        ),
        ('Setting "align": no.', 'Setting "Alignment": no.'),
        ("s1--seed.vtk is cut short. Run it with --resume.",) * 2,
    ],
)
def test_messages_name_fields_and_not_flags(host, message, expected):
    def fail():
        raise sc.InputError(message)

    with opened(host, "double") as panel:
        panel.attempt(fail)
        assert panel.control("problems").text == expected


def test_a_note_stands_once_and_a_motion_names_its_groups_once(host, load):
    with opened(host, "mixture") as panel:
        load("mixture")
        panel.presentation["notes"] = notes = [f"Remark {index}." for index in range(9)]
        panel.presentation["warnings"] = notes[3:5]
        panel.logic.state.set(check={"problems": [], "notes": notes[:1]}, revision="another")
        shown = "".join(panel.control(name).text for name in ("summary", "warnings", "details"))
        assert panel.control("warnings").text == "Remark 3.\nRemark 4."
        assert [shown.count(note) for note in notes] == [1] * 9
        assert "against" in panel.logic.motions()[0]
        assert re.fullmatch(r"From \w+ to \w+ \(in FA\)", panel.control("motion").itemText(0))


def legend_on_a_ball(slicer, logic, **colouring):
    from shapecomplex.panels.scene import models

    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLModelNode")
    models.show_shape(node, ellipsoid((1, 1, 1), count=20), 0)
    models.colour(logic.state, [node], {"title": "A map", "unit": "mm", "grey": None} | colouring)
    return node.GetDisplayNode(), slicer.modules.colors.logic().GetColorLegendDisplayNode(node)


def test_the_legend_of_p_names_the_class_that_a_value_is_drawn_in(slicer, panel):
    display, legend = legend_on_a_ball(slicer, panel.logic, scale="p", low=1.3, high=7.0)
    table = display.GetColorNode()
    lookup = table.CreateLookupTableCopy()
    lookup.SetTableRange(display.GetScalarRange())
    p = np.array([0.05, 0.0101, 0.01, 0.0011, 0.001, 1e-4, 1e-9])
    names = [table.GetColorName(lookup.GetIndex(v)) for v in np.float32(-np.log10(p)).tolist()]
    assert names == ["0.05", "0.05", "0.01", "0.01", "0.001", "0.0001", "0.0001"]
    assert legend.GetUseColorNamesForLabels()


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [(-1.83, 1.83, [-2, -1, 0, 1, 2]), (0, 94, [0, 25, 50, 75, 100]), (0, 1, np.arange(5) / 4)],
)
def test_other_legends_have_round_labels(slicer, panel, low, high, labels):
    display, legend = legend_on_a_ball(slicer, panel.logic, scale="size", low=low, high=high)
    shown = np.linspace(*display.GetScalarRange(), legend.GetNumberOfLabels())
    np.testing.assert_allclose(shown, labels)


@pytest.mark.parametrize("size", [(200, 400), (400, 200)])
def test_a_template_fills_the_view_but_for_the_legends_margin(host, slicer, size):
    from shapecomplex.panels.scene import camera

    ball, window = ellipsoid((30, 30, 30), count=200), host.view.renderWindow()
    before = window.GetSize()
    window.SetSize(*size)
    camera.look_at({"ball": ball}, (1, 2, 0), (0, 0, 1))
    window.SetSize(*before)
    matrix = camera.camera_node().GetCamera().GetCompositeProjectionTransformMatrix
    projection = slicer.util.arrayFromVTKMatrix(matrix(size[0] / size[1], -1, 1))
    x, y, _, w = projection @ np.c_[ball.points, np.ones(len(ball.points))].T
    assert 0.65 < np.abs([x / w, y / w]).max() < 0.75


def test_a_loaded_template_is_not_clipped_away(host, slicer, load, tmp_path):
    from shapecomplex.panels.scene import camera

    with opened(host, "mixture") as panel:
        load("mixture")
        panel.logic.selectResult(*panel.logic.resultNodes())  # which comes close to it
        view = host.view.mrmlViewNode()  # a visible box would set the range anew
        view.SetBoxVisible(False)
        view.SetAxisLabelsVisible(False)
        host.save_scene(tmp_path / "close.mrb")
        slicer.mrmlScene.Clear()
        camera.camera_node().GetCamera().SetClippingRange(900, 1000)
        host.load_scene(tmp_path / "close.mrb")
        host.idle()
        points = slicer.util.arrayFromModelPoints(panel.logic.modelNodes()["callosum"])
        lens = camera.camera_node().GetCamera()
        depths = (points - lens.GetPosition()) @ lens.GetDirectionOfProjection()
        near, far = lens.GetClippingRange()
        assert near < depths.min() < depths.max() < far


def test_bundles_fade_while_only_the_grey_matter_is_coloured(host, load):
    with opened(host, "double") as panel:
        load("double")
        logic, display = panel.logic, panel.logic.modelNodes()["bundle"].GetDisplayNode()
        logic.show(colouring="Ends of bundle")
        assert display.GetOpacity() < 0.5
        logic.show(colouring="Distance")
        assert display.GetOpacity() == 1
        display.SetOpacity(0.7)
        logic.show(colouring="Ends of bundle")
        assert display.GetOpacity() == 0.7
