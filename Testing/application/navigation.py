"""Finds a control as a user would. The test host and the application both use it."""

from typing import Any


def reveal(panel: Any, name: str) -> Any:
    """Chooses the question and the step that have the control, and opens its fold."""
    control, steps = panel.control(name), panel.steps
    page = next((own for own in panel.pages if own.box.isAncestorOf(control)), None)
    if page and page is not steps.shown:
        if page not in steps.listed:
            panel.control(next(q.title for q in panel.questions if type(page) in q.steps)).click()
        index = steps.listed.index(page)
        assert steps.tabs.isTabEnabled(index), f"The step of {name} is closed"
        steps.tabs.setCurrentIndex(index)
    around = control
    while page and around and around != page.box:
        if around.property("collapsed"):
            around.collapsed = False
        around = around.parentWidget()
    return control


def main_button(panel: Any) -> str:
    """The name of the one coloured button in sight."""
    (name,) = (
        name
        for page in panel.pages
        for name, own in page.controls.items()
        if own.inherits("QPushButton") and own.styleSheet and own.visible
    )
    return str(name)


def click_row(qt: Any, rows: Any, index: int) -> None:
    """Of a list, with the mouse."""
    rows.scrollToItem(rows.item(index))
    place = qt.QPointF(rows.visualItemRect(rows.item(index)).center())
    left, plain = qt.Qt.LeftButton, qt.Qt.NoModifier
    for kind in (qt.QEvent.MouseButtonPress, qt.QEvent.MouseButtonRelease):
        qt.QApplication.sendEvent(rows.viewport(), qt.QMouseEvent(kind, place, left, left, plain))
