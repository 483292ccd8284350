"""Works the Slicer application's window from inside its process."""

import json
import os
import time
import traceback
from pathlib import Path
from typing import Any

import qt
import slicer
from application.navigation import click_row, reveal

_LAPTOP = 1366, 768
_LEVEL = 2  # the column in Slicer's log


def open_module(module: str) -> Any:
    slicer.util.selectModule(module)
    idle()
    return slicer.util.getModuleWidget(module)


def idle(seconds: float = 0.1) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        slicer.app.processEvents()
        time.sleep(0.02)


def click(panel: Any, name: str) -> None:
    button = reveal(panel, name)
    assert button.enabled, f"{name} is disabled"
    assert button.visible, f"{name} is hidden"
    button.click()
    wait(panel)


def click_in_list(panel: Any, name: str, index: int) -> None:
    click_row(qt, reveal(panel, name), index)
    wait(panel)


def wait(panel: Any) -> None:
    idle()
    while panel.logic.runner.job:
        idle()
    assert not panel.problems, panel.problems


def is_in_sight(widget: Any) -> bool:
    """Whole, and without scrolling."""
    return bool(widget.visibleRegion().boundingRect() == widget.rect)


def save_window(path: Path | str) -> None:
    idle(1)
    slicer.util.forceRenderAllViews()
    assert slicer.util.mainWindow().grab().save(str(path))


def set_style(name: str) -> None:
    """As the settings dialog does."""
    slicer.app.setStyle(name)
    slicer.app.setPalette(slicer.app.style().standardPalette())
    idle(0.5)


def logged_errors() -> list[str]:
    """Since Slicer started. It logs a slot's exception too, which Qt would swallow."""
    idle()
    log = slicer.app.errorLogModel()
    entries = log.sourceModel() if callable(log.sourceModel) else log.sourceModel  # by Qt version
    return [
        log.logEntryDescription(row)
        for row in range(log.logEntryCount())
        if entries.index(row, _LEVEL).data() in ("Error", "Critical", "Fatal")
        and log.logEntryDescription(row).strip()  # CTK logs a bare newline of its own as it starts
    ]


def serve(scenarios: dict[str, Any]) -> None:
    """Runs the one that driver.py asks for, and ends Slicer."""
    request = json.loads(Path(os.environ["SHAPECOMPLEX_REQUEST"]).read_text("utf-8"))
    try:
        slicer.util.mainWindow().resize(qt.QSize(*_LAPTOP))
        value = scenarios[request["scenario"]](**request["arguments"])
        reply = {"value": value, "errors": logged_errors()}
    except Exception:  # noqa: BLE001
        reply = {"failure": traceback.format_exc()}
    Path(request["reply"]).write_text(json.dumps(reply), "utf-8")
    slicer.util.exit(0)
