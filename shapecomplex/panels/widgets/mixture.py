"""The steps of a panel that differ for a mixture."""

from typing import Any

import qt

from shapecomplex.panels.widgets.explore import Explore
from shapecomplex.panels.widgets.parts import fill, folding, tabulate
from shapecomplex.panels.widgets.run import Run
from shapecomplex.shapes.types import DIFFUSIVITIES

_MEASURES = {None: "FA and orientation"} | {own: own.upper() for own in ("fa", *DIFFUSIVITIES)}
_MEASURES["orientation"] = "Fibre orientation"
_ROW_HEIGHT, _MOST_ROWS = 36, 3


class MixtureRun(Run):
    build_text = "Build the template"

    def _choices(self) -> list[Any]:
        self.measure = self.menu("measure", "What is compared. MD, AD and RD need tensors.")
        self.measure.setMinimumContentsLength(14)
        fill(self.measure, _MEASURES.values())
        return [self.measure]

    def _chosen(self) -> dict[str, Any]:
        return {"measure": list(_MEASURES)[self.measure.currentIndex]}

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

    def _refresh_tools(self, presentation: dict[str, Any]) -> None:
        spaces = [f"in the space of {subject}" for subject in presentation.get("subjects", ())]
        fill(self.space, ["in template space", *spaces])
        self.quality.setVisible(bool(presentation))
        if presentation:
            self._show_quality(presentation["quality"]["header"], presentation["quality"]["rows"])

    def _show_quality(self, header: Any, rows: Any) -> None:
        tabulate(self.quality, header, rows, naming=2)
        self.quality.setFixedHeight(_ROW_HEIGHT * (min(len(rows), _MOST_ROWS) + 1))

    def _add_map(self) -> None:
        subject = [None, *self.panel.presentation["subjects"]][self.space.currentIndex]
        if self.panel.ready():
            self.logic.addMap(subject, wait=False)
