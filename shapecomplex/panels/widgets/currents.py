"""What step 4 adds for a template of currents: the arrows' meaning, and the outliers."""

from typing import Any

import qt

from shapecomplex.panels.widgets.explore import Explore
from shapecomplex.panels.widgets.parts import label, say, tabulate

_ROW_HEIGHT, _MOST_ROWS = 21, 4
_ARROWS = (
    "Black arrows: the significant difference between the templates. They lie along curves and "
    "normal to surfaces, and are not displacements."
)
_TIP = "Click a subject to see where it departs from the model"


class AtlasExplore(Explore):
    def _add_tools(self, overlay: Any) -> None:
        self.legend = self.controls["differences"] = label()
        self.layout.addRow(self.legend)
        super()._add_tools(overlay)
        self.heading, self.outliers = label(), qt.QTableWidget()
        self.controls["outliers"] = self.outliers
        self.outliers.setToolTip(_TIP)
        self.outliers.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.outliers.horizontalHeader().setSectionResizeMode(qt.QHeaderView.ResizeToContents)
        self.outliers.horizontalHeader().setStretchLastSection(True)
        self.outliers.setFixedHeight(_ROW_HEIGHT * (_MOST_ROWS + 1) + 4)
        self.outliers.connect("cellClicked(int,int)", self._on_click)
        self.outliers.verticalHeader().connect("sectionClicked(int)", self._on_click)
        self.layout.addRow(self.heading)
        self.layout.addRow(self.outliers)

    def _refresh_tools(self, presentation: dict[str, Any]) -> None:
        super()._refresh_tools(presentation)
        table = (presentation.get("outliers") or {}).get("table")
        say(self.heading, [table["title"]] if table else [])
        self.outliers.setVisible(bool(table))
        if table:
            tabulate(self.outliers, table["header"], table["rows"], naming=1)

    def refresh(self) -> None:
        super().refresh()
        shown = bool(self.panel.presentation and self.logic.viewer.pose.differences())
        if self.changed("differences", shown):
            say(self.legend, [_ARROWS] * shown)

    def _on_click(self, row: int) -> None:
        subject = self.panel.presentation["outliers"]["table"]["rows"][row][0]
        self.panel.attempt(lambda: self.logic.show(f"Onto {subject}", 1, "Departure"))
