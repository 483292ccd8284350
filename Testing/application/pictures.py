"""The walk-throughs inside the Slicer application, for Testing/benchmarks/picture.py."""

import sys
from pathlib import Path
from typing import Any

import slicer

sys.path.append(str(Path(__file__).parents[1]))
from application.navigation import main_button
from application.window import (
    click,
    click_in_list,
    idle,
    open_module,
    save_window,
    serve,
    set_style,
)

_MODULES = {"double": "DoubleDiffeo", "mixture": "HybridMixtureRegistration"}
_QUESTIONS = {"longitudinal": "Change over time", "norms": "One patient"}


def walk_through(name: str, folder: str, views: list[dict[str, Any]]) -> None:
    """Saves NAME.png, and the 3-D view after each call of ``show`` as NAME-0.png and so on."""
    slicer.util.setStatusBarVisible(False)
    if name == "double":
        set_style("Dark Slicer")
    panel = open_module(_MODULES.get(name, "ShapeComplexAtlas"))
    if name in _QUESTIONS:
        click(panel, _QUESTIONS[name])
    click(panel, "Example")
    if name == "atlas":
        panel.parent.grab(panel.parent.childrenRect).save(str(Path(folder, "atlas-subjects.png")))
    for _ in range(2):
        click(panel, main_button(panel))
    if name == "norms":
        panel.logic.makeNorms("norms", adjust=["age"], overwrite=True)
        panel.control("patient's age").setText("71")
    else:
        panel.control("by").setCurrentText("group")
    click(panel, main_button(panel))
    if name == "mixture":
        click(panel, "Add map")
    save_window(Path(folder, f"{name}.png"))
    if name == "norms":
        page = panel.logic.state.get("assessment_page")
        Path("page.html").write_text(page, "utf-8")
    slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUp3DView)
    for index, view in enumerate(views):
        panel.logic.show(**view)
        idle(1)
        panel.logic.saveFigure(f"{name}-{index}.png")
    if name == "atlas":
        click_in_list(panel, "whose", 14)
        save_window(Path(folder, "atlas-scan.png"))


if __name__ == "__main__":
    serve(globals())
