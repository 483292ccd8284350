"""Step 5: take the result elsewhere."""

from typing import Any

import qt

from shapecomplex.panels.widgets.parts import Section, fill, label, say


class Export(Section):
    title = "5. Export"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.row(
            self.button("Report", "Open the report in the web browser", self.logic.openReport),
            self.button("Result...", "Save the whole result as a folder", self._result),
            self.button("Meshes...", "Save the models as they are shown", self._meshes),
            self.button("Figure...", "Save the 3-D view as a picture", self._figure),
        )
        self.subject, self.direction = self.menu("subject"), self.menu("direction")
        fill(self.direction, ["from template", "to template"])
        tip = "Put this subject's deformation into the scene, to warp a volume or a model"
        self.row(self.subject, self.direction, self.button("Add transform", tip, self._transform))
        note = self.controls["transform note"] = label()
        self.layout.addRow(note)
        say(note, filter(None, [panel.transform_note]))
        self.saved = self.controls["saved"] = label()
        self.layout.addRow(self.saved)

    def refresh(self) -> None:
        exhibit = self.panel.exhibit
        self.box.setEnabled(bool(exhibit) and not self.logic.runner.job)
        if self.changed("result", exhibit and self.logic.state.text("revision")):
            fill(self.subject, exhibit.get("subjects", ()))
            say(self.saved, [])

    def _result(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(self.box, "Folder for the result"):
            self.logic.saveResult(folder)
            say(self.saved, [f"Saved the result in {folder}"])

    def _meshes(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(self.box, "Folder for the meshes"):
            names = [path.name for path in self.logic.saveMeshes(folder)]
            say(self.saved, [f"Saved {', '.join(names)} in {folder}"])

    def _figure(self) -> None:
        if path := qt.QFileDialog.getSaveFileName(self.box, "Figure", "figure.png", "PNG (*.png)"):
            self.logic.saveFigure(path)
            say(self.saved, [f"Saved {path}"])

    def _transform(self) -> None:
        if self.panel.ready():
            self.logic.addTransform(
                self.subject.currentText, self.direction.currentIndex == 1, wait=False
            )
