"""The steps for one patient: norms, the patient's shapes, and the finding."""

from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.errors import InputError
from shapecomplex.io.store.folder import NORMS
from shapecomplex.panels.scene.subjects import matching_part, patients_in_scene
from shapecomplex.panels.widgets.build import about_the_fit
from shapecomplex.panels.widgets.parts import (
    Step,
    fill,
    parts_of_text,
    quietly,
    say,
    set_main,
    where_to_open,
)

_LACKING, _TICKS = "(none)", 100
_NOBODY = "Load the patient's segmentation, label map or models into the scene first."


class Norms(Step):
    title, follows = "Norms", ("fit", "open")
    uses_result = True

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.hint("Norms say which shapes are usual. If your lab has some, open them.")
        self.open = self.main_button("Open norms...", "A folder of norms", self._open)
        self.layout.addRow(self.open)
        self.source = self.text("source")
        self.adjust = self.line(
            "allow for", "as in: spline(age), sex", "The covariates of new norms"
        )
        self.only = self.line(
            "controls", "all; or as in: group=control", "Whom new norms are made of"
        )
        self.layout.addRow("Allow for", self.adjust)
        self.layout.addRow("Controls", self.only)
        self.make = self.button(
            "Make norms...", "Of the selected result, into a folder", self._make
        )
        self.layout.addRow(self.make)

    def is_reached(self) -> bool:
        return True  # most who come here have norms, and need no fit

    def refresh(self) -> None:
        presentation = self.panel.presentation
        if self.changed("fit", (bool(presentation), self.logic.state.text("revision"))):
            fitted = about_the_fit(presentation)[-1:]
            made_of = [f"Or make them from the atlas: {line}" for line in fitted]
            say(self.source, made_of or ["To make them, first do steps 1 and 2 with controls."])
            for widget in (self.adjust, self.only, self.make):
                widget.setEnabled(bool(fitted))
            set_main(self.make, bool(fitted))
            set_main(self.open, not fitted)

    def _make(self) -> None:
        folder = qt.QFileDialog.getExistingDirectory(self.box, "Folder for the norms")
        taken = bool(folder) and Path(folder, NORMS).exists()
        if taken and not slicer.util.confirmOkCancelDisplay(f"Replace the norms in {folder}?"):
            return
        if folder and self.panel.ready():
            asked = parts_of_text(self.adjust.text, ","), parts_of_text(self.only.text, ";")
            self.logic.makeNorms(folder, *asked, overwrite=taken, wait=False)

    def _open(self) -> None:
        folder = qt.QFileDialog.getExistingDirectory(self.box, "Folder of norms")
        if folder and self.panel.ready():
            self.logic.openNorms(folder, wait=False)


class Patient(Step):
    title, follows, lists_nodes = "Patient", ("norms", "open norms"), True

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.about, self.missing = self.text("norms"), self.text("no patient")
        self.who = self.menu(
            "patient",
            "A segmentation, a label map or the models of the scene",
            lambda _: self._offer_parts(),
        )
        self.layout.addRow("Patient", self.who)
        self.form, self._holder = qt.QWidget(), qt.QVBoxLayout()
        self._holder.addWidget(self.form)
        self.layout.addRow(self._holder)
        self.mirror = self.controls["mirror patient"] = qt.QCheckBox("Of the other side")
        self.mirror.setToolTip("Mirrors the patient, to meet norms of the other side")
        tip = "Find where this patient is unusual"
        self.row(self.mirror, self.main_button("Assess", tip, self._assess))
        self._parts: dict[str, Any] = {}
        self._covariates: dict[str, Any] = {}
        self._patients: dict[str, dict[str, Any]] = {}

    def is_open(self) -> bool:
        return bool(self.logic.state.get("norms"))

    def is_reached(self) -> bool:
        return self.is_open()

    def refresh(self) -> None:
        state = self.logic.state
        if anew := self.changed("norms", state.text("norms")):
            norms = state.get("norms") or {}
            say(self.about, [f"{norms['title']}.", *norms["notes"]] if norms else [])
            self._build_form(norms)
        self._patients = patients_in_scene() if self._parts else {}
        if self.changed("patients", {n: list(own) for n, own in self._patients.items()}) or anew:
            say(self.missing, [_NOBODY] * (not self._patients))
            fill(self.who, self._patients)
            self._offer_parts()
        self.controls["Assess"].setEnabled(bool(self._patients))

    def _build_form(self, norms: dict[str, Any]) -> None:
        """A menu for each structure, and a field for each covariate."""
        self._holder.removeWidget(self.form)
        self.form.setParent(None)
        for name in [name for name in self.controls if name.startswith("patient's ")]:
            del self.controls[name]
        self.form, self._parts, self._covariates = qt.QWidget(), {}, {}
        layout = qt.QFormLayout(self.form)
        layout.setContentsMargins(0, 0, 0, 0)
        for name in norms.get("structures", ()):
            self._parts[name] = self.menu(f"patient's {name}", "Which of the patient's parts it is")
        for name, known in norms.get("covariates", {}).items():
            if isinstance(known[0], str):
                self._covariates[name] = self.menu(f"patient's {name}", "As in the controls' table")
                fill(self._covariates[name], ["", *known])
            else:
                span = "controls: {:.4g} to {:.4g}".format(*known)
                self._covariates[name] = self.line(
                    f"patient's {name}", span, "In the controls' unit"
                )
        for name, widget in (*self._parts.items(), *self._covariates.items()):
            title = qt.QLabel()
            title.setTextFormat(qt.Qt.PlainText)
            title.setText(name)
            layout.addRow(title, widget)
        self._holder.addWidget(self.form)

    def _offer_parts(self) -> None:
        """Another patient must not inherit the last one's age or side."""
        parts = list(self._patients.get(self.who.currentText, {}))
        other = self.changed("patient", self.who.currentText)
        for name, menu in self._parts.items():
            kept = not other and menu.currentText in parts and menu.currentText
            chosen = kept or matching_part(name, parts)
            fill(menu, [_LACKING, *parts], parts.index(chosen) + 1 if chosen else 0)
        if other:
            self.mirror.setChecked(False)
        for field in self._covariates.values() if other else ():
            field.setText("") if _is_line(field) else field.setCurrentIndex(0)

    def _assess(self) -> None:
        if not (parts := patients_in_scene().get(self.who.currentText)):
            raise InputError(_NOBODY)
        chosen = {name: menu.currentText for name, menu in self._parts.items()}
        shapes = {name: parts[part] for name, part in chosen.items() if part in parts}
        typed = {
            n: own.text if _is_line(own) else own.currentText for n, own in self._covariates.items()
        }
        if empty := [name for name, text in typed.items() if not text.strip()]:
            raise InputError(
                f"Give the patient's {' and '.join(empty)}, which the norms allow for."
            )
        if self.panel.ready():
            self.logic.assess(shapes, typed, self.who.currentText, self.mirror.checked, wait=False)


class Assessment(Step):
    title, follows = "Finding", ("assess",)

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.finding = self.text("finding", bold=True)
        self.notes = self.text("patient notes", warning=True)
        self.slider = self.controls["patient slider"] = qt.QSlider(qt.Qt.Horizontal)
        self.slider.setToolTip("Moves from the expected shape to the patient's own")
        self.slider.setRange(0, _TICKS)
        self.slider.connect(
            "valueChanged(int)",
            lambda tick: panel.attempt(lambda: self.logic.showPatient(tick / _TICKS)),
        )
        self.row(qt.QLabel("Expected"), self.slider, qt.QLabel("Observed"))
        self.maps = self.menu(
            "patient map",
            "What the colours show",
            lambda _: self.logic.showPatient(colouring=self.maps.currentText),
        )
        self.layout.addRow("Colour", self.maps)
        self.details = self.text("patient details")
        self.row(
            self.button("Clear", "Take the finding out of the scene", self.logic.clearPatient),
            self.main_button("Page", "Open the page to print in the web browser", self._page),
        )
        self.page = self.text("page file")

    def is_open(self) -> bool:
        return bool(self.logic.state.get("assessment"))

    def is_reached(self) -> bool:
        return self.is_open()

    def is_in_view(self) -> bool:
        return bool(self.logic.state.shows_the_patient())

    def arrive(self) -> None:
        self.logic.take_view(of_patient=True)

    def refresh(self) -> None:
        state = self.logic.state
        found, view = state.get("assessment") or {}, state.get("assessment_view", {})
        if self.changed("finding", (state.text("assessment"), view.get("colouring"))):
            titles = [own["title"] for own in found.get("maps", ())]
            say(self.finding, [found["finding"]] if found else [])
            say(self.notes, found.get("notes", ()))
            given = [f"{name} {value}" for name, value in found.get("covariates", {}).items()]
            allowed = [f"Assessed with {', '.join(given)}."] * bool(given)
            say(self.details, [*allowed, *found.get("sentences", ())], 8)
            say(self.page, [])
            fill(self.maps, titles, titles.index(view["colouring"]) if view else 0)
        with quietly(self.slider):
            self.slider.setValue(round(_TICKS * view.get("position", 1)))

    def _page(self) -> None:
        say(self.page, [where_to_open(self.logic.openPatientPage())])


def _is_line(widget: Any) -> bool:
    return bool(widget.inherits("QLineEdit"))
