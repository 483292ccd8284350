"""Runs a module's example in the test host, and draws the panel beside the 3-D view.

PYTHONPATH=Testing python Testing/benchmarks/picture.py Resources/Screenshots/atlas.png
For the others, end with: Resources/Screenshots/double.png DoubleDiffeo
or with: Resources/Screenshots/mixture.png HybridMixtureRegistration
or with: currents.png ShapeComplexAtlas currents
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from host import strict_qt
from host.application import Host
from PyQt5 import QtGui

ROOT = Path(__file__).parents[2]


def draw(host: Host, panel: object, path: str, with_slice: bool) -> None:
    widget = strict_qt.raw(panel.parent)
    widget.resize(450, widget.layout().totalHeightForWidth(450))
    host.idle(200)
    below = widget.height() // 3 * with_slice
    host.view.renderWindow().SetSize(1000, widget.height() - below)
    pixels, controls = host.pixels(), widget.grab()
    if with_slice:
        pixels = np.vstack([pixels, slices(host, panel, below)])
    height, width, _ = pixels.shape
    picture = QtGui.QImage(widget.width() + width, height, QtGui.QImage.Format_RGB888)
    painter = QtGui.QPainter(picture)
    painter.drawPixmap(0, 0, controls)
    data = pixels.astype(np.uint8).tobytes()
    painter.drawImage(
        widget.width(), 0, QtGui.QImage(data, width, height, 3 * width, QtGui.QImage.Format_RGB888)
    )
    painter.end()
    picture.save(path)


def slices(host: Host, panel: object, height: int) -> np.ndarray:
    """The map in template space, beside that in the last subject's."""
    found = []
    for subject in (None, panel.exhibit["subjects"][-1]):
        with host.slice_view((500, height)) as view:
            panel.logic.addMap(subject)
            found.append(host.slice_pixels(view))
    return np.hstack(found)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        host = Host(Path(home))
        strict_qt.application.setFont(QtGui.QFont("DejaVu Sans", 9))
        module = sys.argv[2] if sys.argv[2:] else "ShapeComplexAtlas"
        panel = host.open_panel(host.load_module(ROOT / module / f"{module}.py"))
        if sys.argv[3:]:
            panel.logic.setTemplateKind(sys.argv[3])
        for name in ("Example", panel.run_kind.build_text, "Compare"):
            host.click(panel, name)
        for track in panel.explore.tracks.values():
            track.slider.setValue(100)
        view = host.view.mrmlViewNode()
        view.SetBoxVisible(False)
        view.SetAxisLabelsVisible(False)
        draw(host, panel, sys.argv[1], panel.logic.takes_tensors)
