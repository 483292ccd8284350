"""The questions of each module, and the steps that differ for currents and for a mixture."""

from collections.abc import Mapping
from typing import Any

import qt

from shapecomplex.panels.logic.norms import NormsLogic
from shapecomplex.panels.widgets.build import Build
from shapecomplex.panels.widgets.compare import Compare
from shapecomplex.panels.widgets.explore import Explore
from shapecomplex.panels.widgets.export import Export
from shapecomplex.panels.widgets.parts import fill, label, say, tabulate
from shapecomplex.panels.widgets.patient import Assessment, Norms, Patient
from shapecomplex.panels.widgets.steps import Question
from shapecomplex.panels.widgets.subjects import Subjects
from shapecomplex.report.words import capital
from shapecomplex.shapes.types import DIFFUSIVITIES

_ROW_HEIGHT, _MOST_ROWS = 21, 4  # of the table of outliers
_TALL_ROW, _MOST_TALL_ROWS = 36, 3  # of the table of quality
_ARROWS = (
    "Black arrows: the significant difference between the templates. They lie along curves and "
    "normal to surfaces, and are not displacements."
)
_TIP = "Click a subject to see where it departs from the model"
_MEASURES = {None: "FA and orientation"} | {name: name.upper() for name in ("fa", *DIFFUSIVITIES)}
_MEASURES |= {"orientation": "Fibre orientation", "shape+fa": "Shape and FA"}


class AtlasExplore(Explore):
    def _add_tools(self) -> None:
        super()._add_tools()
        tip = "Put this course into the scene, to play or record it in the Sequences module"
        self.layout.addRow(self.button("Add sequence", tip, self.logic.addSequence))

    def _add_findings(self) -> None:
        self.legend = self.text("differences")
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
        self.controls["Add sequence"].setVisible(self.logic.shows_a_course())
        shown = bool(self.panel.presentation and self.logic.viewer.pose.differences())
        if self.changed("differences", shown):
            say(self.legend, [_ARROWS] * shown)

    def _on_click(self, row: int) -> None:
        subject = self.panel.presentation["outliers"]["table"]["rows"][row][0]
        self.panel.attempt(lambda: self.logic.show(f"Onto {subject}", 1, "Departure"))


class MixtureCompare(Compare):
    measure_tip, measure_is_basic = "What is compared. MD, AD and RD need tensors.", True

    def _measures(self, further: Mapping[str, str]) -> dict[str | None, str]:
        return _MEASURES | {name: capital(title) for name, title in further.items()}


class MixtureExplore(Explore):
    def _add_findings(self) -> None:
        self.colourings.setToolTip(
            "Direction is red from left to right, green from front to back, and blue up and down"
        )
        self.space = self.menu("space", "Whose voxels the map is drawn on")
        self.space.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        tip = "Put these colours into the scene as a volume, and show it over FA in the slices"
        self.row(self.space, self.button("Add map", tip, self._add_map))

    def _add_tools(self) -> None:
        self.quality = self.controls["quality"] = qt.QTableWidget()
        self.quality.setToolTip("How far the voxels are from the model: mean ± SD over subjects")
        self.quality.verticalHeader().setDefaultSectionSize(_TALL_ROW)
        self.quality.horizontalHeader().setSectionResizeMode(qt.QHeaderView.Stretch)
        self.hint("Model quality")
        self.layout.addRow(self.quality)

    def _refresh_tools(self, presentation: dict[str, Any]) -> None:
        spaces = [f"in the space of {subject}" for subject in presentation.get("subjects", ())]
        fill(self.space, ["in template space", *spaces])
        self.quality.setVisible(bool(presentation))
        if presentation:
            rows = presentation["quality"]["rows"]
            tabulate(self.quality, presentation["quality"]["header"], rows, naming=2)
            self.quality.setFixedHeight(_TALL_ROW * (min(len(rows), _MOST_TALL_ROWS) + 1))

    def _add_map(self) -> None:
        subject = [None, *self.panel.presentation["subjects"]][self.space.currentIndex]
        if self.panel.ready():
            self.logic.addMap(subject, wait=False)


_OF_GROUPS = Subjects, Build, Compare, AtlasExplore, Export
ATLAS_QUESTIONS = (
    Question("Compare groups", "Where do the groups differ in shape?", _OF_GROUPS),
    Question("Change over time", "Who changes faster, and where?", _OF_GROUPS, "change over time"),
    Question(
        "One patient",
        "Where is this patient unusual?",
        (Subjects, Build, Norms, Patient, Assessment),
        example=NormsLogic.loadExampleControls,
    ),
)
DOUBLE_QUESTION = Question(
    "Compare groups",
    "Does a bundle connect other places in one group?",
    (Subjects, Build, Compare, Explore, Export),
)
MIXTURE_QUESTION = Question(
    "Compare groups",
    "Where does the groups' white matter differ?",
    (Subjects, Build, MixtureCompare, MixtureExplore, Export),
)
