"""The last step: take the result elsewhere."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.panels.scene.state import nodes_of
from shapecomplex.panels.widgets.parts import Step, fill, label, say, where_to_open

_TRANSFORM = "vtkMRMLTransformNode"
_ADDED = 'Added "{}". Apply it in the Transforms module.'


class Export(Step):
    title, uses_result = "Export", True

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.hint("The report has the findings, their tables and figures, and the methods.")
        self.layout.addRow(self.main_button("Report", "Open it in the web browser", self._report))
        for text, what, action in (
            ("Figure for print...", "Standard views of this map, for a journal", self._print),
            ("Figure...", "The 3-D view as it is", self._figure),
            ("Result...", "A folder with every number and mesh", self._result),
            ("Meshes...", "The models as they are shown", self._meshes),
            ("Values...", "Each subject's value at each point, as for R", self._values),
        ):
            button = self.button(text, f"Save {what[0].lower()}{what[1:]}", action)
            self.layout.addRow(button, about := label())
            say(about, [what])
        with self.folded("Transforms"):
            self._add_transforms()
        self.saved = self.text("saved")
        self._transforms: list[Any] | None = None  # the scene's, while one more is on its way

    def is_open(self) -> bool:
        return bool(self.panel.presentation)

    def _add_transforms(self) -> None:
        self.subject = self.menu("subject", "Whose transform is added")
        self.direction = self.menu("direction", "Onto the subject, or its scan onto the template")
        fill(self.direction, ["from template", "to template"])
        tip = "Put this subject's deformation into the scene, to warp a volume or a model"
        self.row(self.subject, self.direction, self.button("Add transform", tip, self._transform))
        say(self.text("transform note"), filter(None, [self.panel.transform_note]))

    def button(self, text: str, tip: str, action: Callable[[], object], name: str = "") -> Any:
        def afresh() -> None:  # or a failure would stand beside the last success
            say(self.saved, [])
            action()

        return super().button(text, tip, afresh, name)

    def refresh(self) -> None:
        presentation = self.panel.presentation
        if self.changed("result", presentation and self.logic.state.text("revision")):
            fill(self.subject, presentation.get("subjects", ()))
            say(self.saved, [])
        if self.logic.caption:
            say(self.saved, [self.logic.caption])
            self.logic.caption = ""
        if self._transforms is not None and not self.logic.runner.job:
            added = [node for node in nodes_of(_TRANSFORM) if node not in self._transforms]
            say(self.saved, [_ADDED.format(node.GetName()) for node in added])
            self._transforms = None

    def _report(self) -> None:
        say(self.saved, [where_to_open(self.logic.openReport())])

    def _result(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(self.box, "Folder for the result"):
            self.logic.saveResult(folder)
            say(self.saved, [f"Saved the result in {folder}"])

    def _meshes(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(self.box, "Folder for the meshes"):
            names = [path.name for path in self.logic.saveMeshes(folder)]
            say(self.saved, [f"Saved {', '.join(names)} in {folder}"])

    def _figure(self) -> None:
        if path := self._figure_file(".png", "PNG (*.png)"):
            self.logic.saveFigure(path)
            say(self.saved, [f"Saved {path}"])

    def _print(self) -> None:
        path = self._figure_file(".pdf", "Figures (*.pdf *.png *.svg)")
        if path and self.panel.ready():
            self.logic.savePrintFigure(path, wait=False)

    def _figure_file(self, suffix: str, kinds: str) -> str:
        path = qt.QFileDialog.getSaveFileName(self.box, "Figure", f"figure{suffix}", kinds)
        if path and not Path(path).suffix:  # not every system's dialog adds it
            taken = Path(path := path + suffix).exists()
            if taken and not slicer.util.confirmOkCancelDisplay(f"Replace {path}?"):
                return ""
        return str(path)

    def _values(self) -> None:
        path = qt.QFileDialog.getSaveFileName(self.box, "Values", "values.csv", "CSV (*.csv)")
        measure = self.logic.state.get("question", {}).get("measure")
        if path and self.panel.ready():
            self.logic.saveValues(path, measure and measure.split("+")[-1], wait=False)

    def _transform(self) -> None:
        if self.panel.ready():
            before = nodes_of(_TRANSFORM)
            inverse = self.direction.currentIndex == 1
            self.logic.addTransform(self.subject.currentText, inverse, wait=False)
            self._transforms = before
            self.refresh()
