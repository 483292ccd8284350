"""The steps of a panel that differ for a mixture."""

from typing import Any

import qt

from shapecomplex.methods.mixture import MEASURES, ORIENTATION
from shapecomplex.panels.widgets.explore import Explore
from shapecomplex.panels.widgets.parts import fill, folding, tabulate
from shapecomplex.panels.widgets.run import Run

_MEASURES = {None: "FA and orientation"} | {own: own.upper() for own in MEASURES}
_MEASURES[ORIENTATION] = "Fibre orientation"
_ROW_HEIGHT, _MOST_ROWS = 36, 3


class MixtureRun(Run):
    build_text = "Build the template"

    def _test_controls(self) -> list[Any]:
        self.measure = self.menu("measure", "What is compared. MD, AD and RD need tensors.")
        self.measure.setMinimumContentsLength(14)
        fill(self.measure, _MEASURES.values())
        tip = "Test whether the measure depends on this, and map where"
        return [self.measure, self.button("Compare", tip, self._compare)]

    def _compare(self) -> None:
        self._ask(self.logic.compare, measure=list(_MEASURES)[self.measure.currentIndex])

    def refresh(self) -> None:
        super().refresh()
        measure = self.logic.state.get("question", {}).get("measure")
        if self.changed("measure", measure):
            self.measure.setCurrentIndex(list(_MEASURES).index(measure))


class MixtureExplore(Explore):
    def _add_tools(self, overlay: Any) -> None:
        self.colourings.setToolTip(
            "Direction is red from left to right, green from front to back, and blue up and down"
        )
        self.space = self.menu("space", "Whose voxels the map is drawn on")
        self.space.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        tip = "Put these colours into the scene as a volume, and show it over FA in the slices"
        self.row(overlay, self.space, self.button("Add map", tip, self._add_map))
        self.quality = self.controls["quality"] = qt.QTableWidget()
        self.quality.setToolTip("How far the voxels are from the model: mean ± SD over subjects")
        self.quality.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.quality.horizontalHeader().setSectionResizeMode(qt.QHeaderView.Stretch)
        more, layout = folding("Model quality", collapsed=True)
        layout.addRow(self.quality)
        self.layout.addRow(more)

    def _refresh_tools(self, exhibit: dict[str, Any]) -> None:
        spaces = [f"in the space of {subject}" for subject in exhibit.get("subjects", ())]
        fill(self.space, ["in template space", *spaces])
        self.quality.setVisible(bool(exhibit))
        if exhibit:
            self._show_quality(exhibit["quality"]["header"], exhibit["quality"]["rows"])

    def _show_quality(self, header: Any, rows: Any) -> None:
        tabulate(self.quality, header, rows, naming=2)
        self.quality.setFixedHeight(_ROW_HEIGHT * (min(len(rows), _MOST_ROWS) + 1))

    def _add_map(self) -> None:
        subject = [None, *self.panel.exhibit["subjects"]][self.space.currentIndex]
        if self.panel.ready():
            self.logic.addMap(subject, wait=False)
