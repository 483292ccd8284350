"""Step 4: the result, live in the view."""

import math
import time
from statistics import mean
from typing import Any

import qt
import slicer

from shapecomplex.panels.widgets.parts import WARNING_COLOUR, Section, fill, label, quietly, say

_TICKS = 100  # of the slider, per unit of a motion
_FRAME_MS, _SECONDS_PER_SWING = 33, 4.0


class Explore(Section):
    title = "4. Explore"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        logic = self.logic
        self.headline = self.controls["headline"] = label("font-weight: bold")
        self.details = self.controls["details"] = label()
        self.results = self.menu(
            "result", lambda index: logic.selectResult(logic.resultNodes()[index])
        )
        self.motions = self.menu("motion", lambda index: logic.show(motion=index))
        self.colourings = self.menu(
            "colouring", lambda _: logic.show(colouring=self.colourings.currentText)
        )
        self.slider = self.controls["slider"] = qt.QSlider(qt.Qt.Horizontal)
        self.slider.connect(
            "valueChanged(int)",
            lambda tick: panel.attempt(lambda: logic.show(position=tick / _TICKS)),
        )
        self.position = self.controls["position"] = label()
        self.position.setAlignment(qt.Qt.AlignHCenter)
        self.timer = qt.QTimer()
        self.timer.connect("timeout()", self._swing)
        results = qt.QHBoxLayout()
        results.addWidget(self.results, 1)
        results.addWidget(self.button("Delete", "Take this result out of the scene", self._delete))
        self.layout.addRow("Result", results)
        self.caution = self.controls["caution"] = label(f"color: {WARNING_COLOUR}")
        self.layout.addRow(self.caution)
        self.layout.addRow(self.headline)
        self.layout.addRow(self.details)
        self.layout.addRow("Move", self.motions)
        self.layout.addRow("Colour", self.colourings)
        self.row(self.button("Play", "Swing to and fro", self._toggle), self.slider)
        self.layout.addRow(self.position)
        self.row(
            self._switch(
                "overlay",
                "Overlay",
                "Keep the shape at the slider's zero, such as the first group's mean, as a "
                "transparent copy",
            ),
            self._switch("arrows", "Momenta", "Control points, and momenta as magnified arrows"),
            self.button(
                "Scores", "A table and a plot of the subjects along the modes", logic.showScores
            ),
            self.button("ROC", "A table and a plot of the cross-validation", logic.showRoc),
        )

    def _switch(self, name: str, text: str, tip: str) -> Any:
        box = self.controls[name] = qt.QCheckBox(text)
        box.setToolTip(tip)
        box.connect(
            "toggled(bool)", lambda on: self.panel.attempt(lambda: self._switched(name, on))
        )
        return box

    def _switched(self, name: str, on: bool) -> None:
        viewer = self.logic.viewer
        if (
            name == "overlay"
            and on
            and viewer.motion["kind"] == "means"
            and viewer.view["position"] == 0
        ):
            self.logic.show(position=1)  # the other group, or there would be nothing to see
        self.logic.show(**{name: on})

    def _delete(self) -> None:
        node = self.logic.state.node("result")
        if node and slicer.util.confirmOkCancelDisplay("Delete this result from the scene?"):
            self.logic.deleteResult(node)

    def _toggle(self) -> None:
        if self.timer.isActive():
            self.stop()
        else:
            self.timer.start(_FRAME_MS)
            self.controls["Play"].setText("Pause")

    def stop(self) -> None:
        self.timer.stop()
        self.controls["Play"].setText("Play")

    def _swing(self) -> None:
        share = (1 + math.sin(2 * math.pi * time.monotonic() / _SECONDS_PER_SWING)) / 2
        self.slider.setValue(
            round(self.slider.minimum + share * (self.slider.maximum - self.slider.minimum))
        )

    def refresh(self) -> None:
        logic, exhibit = self.logic, self.panel.exhibit
        nodes, chosen = logic.resultNodes(), logic.state.node("result")
        names, index = (
            [node.GetName() for node in nodes],
            nodes.index(chosen) if chosen in nodes else -1,
        )
        if self.changed("results", (names, index)):
            fill(self.results, names, index)
        self.box.setEnabled(bool(nodes) and not logic.runner.job)
        if not exhibit or logic.runner.job:
            self.stop()
        revision = logic.state.text("revision") if exhibit else None
        if self.changed("exhibit", revision):
            self._describe(exhibit)
        if self.changed("caution", (revision, logic.state.text("roster"))):
            say(self.caution, filter(None, [logic.caution() if exhibit else ""]))
        if not exhibit:
            return
        view, motion = logic.viewer.view, logic.viewer.motion
        if self.changed("menus", (revision, view["motion"], view["colouring"])):
            titles = list(logic.viewer.colourings(motion))
            fill(self.motions, logic.motions(), view["motion"])
            fill(self.colourings, titles, titles.index(view["colouring"]))
        with quietly(self.slider):
            self.slider.setRange(round(motion["low"] * _TICKS), round(motion["high"] * _TICKS))
            self.slider.setValue(round(view["position"] * _TICKS))
        self.position.setText(_in_words(motion, view["position"]))
        for name in ("overlay", "arrows"):
            with quietly(self.controls[name]):
                self.controls[name].setChecked(view[name])

    def _describe(self, exhibit: dict[str, Any]) -> None:
        self.changed("menus", None)
        self.controls["ROC"].setEnabled(bool(exhibit.get("classifiers")))
        headline, details = [], []
        if exhibit:
            count, error = len(exhibit["subjects"]), mean(exhibit["fit_errors"])
            fitted = f"{count} subjects, fitted to {error:.2g} mm."
            first, *sentences = exhibit["findings"][0] if exhibit["findings"] else [fitted]
            headline, details = (
                [first],
                [*sentences[:2], *(f"Note: {note}" for note in exhibit["notes"])],
            )
        else:
            for menu in (self.motions, self.colourings):
                fill(menu, [])
            self.position.setText("")
        say(self.headline, headline)
        say(self.details, details, 4)


def _in_words(motion: dict[str, Any], at: float) -> str:
    kind, ends = motion["kind"], motion["ends"]
    if kind == "mode":
        return f"{at:+.2f} standard deviations" if at else "The mean"
    if kind == "discriminant":
        return f"Towards {ends[at > 0]}, by {abs(at):.0%} of the gap" if at else "Between the two"
    if at in (0, 1):
        return (
            ("The template", f"The fit to {ends[0]}")[int(at)]
            if kind == "subject"
            else f"The mean of {ends[int(at)]}"
        )
    if 0 < at < 1:
        return f"{at:.0%} of the way to {ends[-1]}"
    return f"Exaggerated: {max(at - 1, -at):.0%} beyond {ends[at > 1]}"
