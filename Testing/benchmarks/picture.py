"""Runs the modules' examples in the test host, and draws the manual's pictures.

python3 Testing/run.py python Testing/benchmarks/picture.py Resources/Screenshots NAME ...

A name is atlas, currents, double, longitudinal or mixture. It gives NAME.png, NAME-subjects.png and
NAME-views.png. The name norms gives norms.png, and with Chromium norms-page.png.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from host import strict_qt
from host.application import Host
from PyQt5 import QtGui

import shapecomplex as sc
from shapecomplex.shapes.polydata import to_polydata

ROOT = Path(__file__).parents[2]
MODULES = {
    "atlas": "ShapeComplexAtlas",
    "currents": "ShapeComplexAtlas",
    "longitudinal": "ShapeComplexAtlas",
    "double": "DoubleDiffeo",
    "mixture": "HybridMixtureRegistration",
}
VIEWS = {  # from left to right, as arguments of logic.show
    "atlas": [
        {"colouring": "Corrected p", "position": 0},
        {"colouring": "Change in area", "position": 2},
    ],
    "currents": [{"colouring": "By structure", "position": 0}, {"position": 1}],
    "longitudinal": [
        {"motion": f"The course of {group}", "colouring": "Outward rate", "position": 1}
        for group in ("control", "patient")
    ],
    "double": [
        {"colouring": "Ends of bundle: difference", "position": 0, "deformation": "white"},
        {"colouring": "Shape: outward shift, where significant", "position": 0},
    ],
    "mixture": [{"colouring": "Direction"}, {"colouring": "Corrected p (false discovery rate)"}],
}
PANEL_WIDTH, VIEW_WIDTH, SMALL_VIEW = 470, 900, (640, 680)


def panel_pixels(host: Host, panel: object) -> np.ndarray:
    widget = strict_qt.raw(panel.parent)
    for _ in range(2):  # labels wrap only once they have their width
        widget.resize(PANEL_WIDTH, widget.layout().totalHeightForWidth(widget.width()))
        host.idle(200)
    image = widget.grab().toImage().convertToFormat(QtGui.QImage.Format_RGBX8888)
    data = np.frombuffer(image.constBits().asstring(image.sizeInBytes()), np.uint8)
    return data.reshape(image.height(), image.width(), 4)[:, :, :3]


def view_pixels(host: Host, panel: object, size: tuple[int, int]) -> np.ndarray:
    """Framed as the module frames a new result."""
    from shapecomplex.panels.scene import camera

    node, window = host.view.mrmlViewNode(), host.view.renderWindow()
    node.SetBoxVisible(False)
    node.SetAxisLabelsVisible(False)
    window.SetSize(*size)
    window.GetRenderers().GetFirstRenderer().SetDitherGradient(False)  # noise does not compress
    camera.look_at(panel.presentation["template"], **panel.presentation["camera"])
    return host.pixels()


def slice_pixels(host: Host, panel: object, height: int) -> np.ndarray:
    """The map in template space, beside that in the last subject's."""
    found = []
    for subject in (None, panel.presentation["subjects"][-1]):
        with host.slice_view((VIEW_WIDTH // 2, height)) as view:
            panel.logic.addMap(subject)
            found.append(host.slice_pixels(view))
    return np.hstack(found)


def save(pixels: np.ndarray, path: Path) -> None:
    (height, width, _), data = pixels.shape, pixels.astype(np.uint8).tobytes()
    image = QtGui.QImage(data, width, height, 3 * width, QtGui.QImage.Format_RGB888)
    if not image.save(str(path), "PNG", 0):
        sys.exit(f"{path} cannot be written.")


def draw_subjects(host: Host, panel: object, path: Path) -> None:
    """The first three steps."""
    save(panel_pixels(host, panel)[: panel.explore.box.y], path)


def draw_finding(host: Host, panel: object, path: Path) -> None:
    for track in panel.explore.tracks.values():
        track.slider.setValue(100)
    controls = panel_pixels(host, panel)
    below = len(controls) // 4 * panel.logic.method.takes_tensors
    views = view_pixels(host, panel, (VIEW_WIDTH, len(controls) - below))
    if below:
        views = np.vstack([views, slice_pixels(host, panel, below)])
    save(np.hstack([controls, views]), path)


def draw_views(host: Host, panel: object, views: list[dict], path: Path) -> None:
    found = []
    for view in views:
        panel.logic.show(**view)
        found.append(view_pixels(host, panel, SMALL_VIEW))
    save(np.hstack(found), path)


def draw(host: Host, name: str, folder: Path) -> None:
    module = host.load_module(ROOT / MODULES[name] / f"{MODULES[name]}.py")
    with host.opened(module) as panel:
        if len(panel.logic.methods) > 1:
            panel.logic.setTemplateKind(
                next(k for k, m in panel.logic.methods.items() if m.name == name)
            )
        host.click(panel, "Example")
        draw_subjects(host, panel, folder / f"{name}-subjects.png")
        for button in (panel.run_kind.build_text, "Compare"):
            panel.control("by").setCurrentText("group")
            host.click(panel, button)
            assert not panel.problems, panel.problems
        draw_finding(host, panel, folder / f"{name}.png")
        draw_views(host, panel, VIEWS[name], folder / f"{name}-views.png")


def draw_patient(host: Host, folder: Path, demo: Path) -> None:
    import slicer

    from shapecomplex.panels.scene import camera

    command = [sys.executable, "-m", "shapecomplex", "demo", "norms", "-o", demo, "--quiet"]
    subprocess.run(command, check=True)
    with host.opened(host.load_module(ROOT / "ShapeComplexAtlas/ShapeComplexAtlas.py")) as panel:
        for section in panel.sections:
            if section is not panel.status:
                section.box.collapsed = section is not panel.sections[-1]
        panel.logic.openNorms(demo / "norms")
        for file in sorted(demo.glob("people/demo-shapes/dent_*")):
            node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLModelNode", file.stem)
            node.SetAndObservePolyData(to_polydata(sc.read(file)))
        host.idle()
        panel.control("patient's age").setText("71")
        host.view.renderWindow().SetSize(VIEW_WIDTH, 640)
        host.view.mrmlViewNode().SetBoxVisible(False)
        host.view.mrmlViewNode().SetAxisLabelsVisible(False)
        host.click(panel, "Assess")
        assert not panel.problems, panel.problems
        controls = panel_pixels(host, panel)
        host.view.renderWindow().SetSize(VIEW_WIDTH, len(controls))
        camera.unclip()
        save(np.hstack([controls, host.pixels()]), folder / "norms.png")
    if browser := shutil.which("chromium"):
        flags = "--headless", "--no-sandbox", "--window-size=780,1060"
        page = demo / "assessed/people/dent/page.html"
        subprocess.run([browser, *flags, f"--screenshot={folder}/norms-page.png", page], check=True)


if __name__ == "__main__":
    if not sys.argv[2:] or set(sys.argv[2:]) - {*MODULES, "norms"}:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as home:
        host = Host(Path(home))
        strict_qt.application.setFont(QtGui.QFont("DejaVu Sans", 9))
        for name in sys.argv[2:]:
            sys.modules["slicer"].mrmlScene.Clear()
            if name == "norms":
                draw_patient(host, Path(sys.argv[1]), Path(home, "demo"))
            else:
                draw(host, name, Path(sys.argv[1]))
