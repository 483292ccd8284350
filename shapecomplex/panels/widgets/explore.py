"""Step 4: the result, live in the view."""

from statistics import mean
from typing import Any

import qt
import slicer

from shapecomplex.panels.scene.pose import key
from shapecomplex.panels.widgets.parts import WARNING_COLOUR, Section, fill, label, quietly, say
from shapecomplex.panels.widgets.track import Track


class Explore(Section):
    title = "4. Explore"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        logic = self.logic
        self.headline = self.controls["headline"] = label("font-weight: bold")
        self.details = self.controls["details"] = label()
        self.results = self.menu(
            "result",
            "All that is shown belongs to this result",
            lambda index: logic.selectResult(logic.resultNodes()[index]),
        )
        self.colourings = self.menu(
            "colouring",
            "What the colours in the view mean",
            lambda _: logic.show(colouring=self.colourings.currentText),
        )
        results = qt.QHBoxLayout()
        results.setSpacing(5)
        results.addWidget(self.results, 1)
        results.addWidget(self.button("Delete", "Take this result out of the scene", self._delete))
        self.layout.addRow("Result", results)
        self.caution = self.controls["caution"] = label(f"color: {WARNING_COLOUR}")
        self.layout.addRow(self.caution)
        self.layout.addRow(self.headline)
        self.layout.addRow(self.details)
        self.layout.addRow("Colour", self.colourings)
        self.tracks = {name: Track(self, name) for name in panel.sliders}
        for name, track in self.tracks.items():
            self.layout.addRow(panel.sliders[name], track.menu)
            self.row(track.play, track.slider)
            self.layout.addRow(track.position)
        self._switches: list[str] = []
        tip = (
            "Keep the shape at the slider's zero, such as the first group's mean, as a "
            "transparent copy"
        )
        self._add_tools(self._switch("overlay", "Overlay", tip))

    def _add_tools(self, overlay: Any) -> None:
        logic = self.logic
        self.row(
            overlay,
            self._switch("arrows", "Momenta", "Control points, and momenta as magnified arrows"),
            self.button(
                "Scores", "A table and a plot of the subjects along the modes", logic.showScores
            ),
            self.button("ROC", "A table and a plot of what Cross-validate found", logic.showRoc),
        )

    def _refresh_tools(self, presentation: dict[str, Any]) -> None:
        needs = {"ROC": "classifiers", "Scores": "scores", "arrows": "control_points"}
        for name, entry in needs.items():
            self.controls[name].setEnabled(bool(presentation.get(entry)))

    def _switch(self, name: str, text: str, tip: str) -> Any:
        box = self.controls[name] = qt.QCheckBox(text)
        box.setToolTip(tip)
        self._switches.append(name)
        box.connect(
            "toggled(bool)", lambda on: self.panel.attempt(lambda: self._switched(name, on))
        )
        return box

    def _switched(self, name: str, on: bool) -> None:
        sliders = self.logic.viewer.pose.sliders
        if name == "overlay" and on and not any(own.position for own in sliders.values()):
            for deformation, own in sliders.items():
                if own.motion["kind"] == "means":  # the other group, or there is nothing to see
                    self.logic.show(position=1, deformation=deformation)
        self.logic.show(**{name: on})

    def _delete(self) -> None:
        node = self.logic.state.node("result")
        if node and slicer.util.confirmOkCancelDisplay("Delete this result from the scene?"):
            self.logic.deleteResult(node)

    def stop(self) -> None:
        for track in self.tracks.values():
            track.stop()

    def refresh(self) -> None:
        logic, presentation = self.logic, self.panel.presentation
        nodes, chosen = logic.resultNodes(), logic.state.node("result")
        names, index = (
            [node.GetName() for node in nodes],
            nodes.index(chosen) if chosen in nodes else -1,
        )
        if self.changed("results", (names, index)):
            fill(self.results, names, index)
        self.box.setEnabled(bool(nodes) and not logic.runner.job)
        if not presentation or logic.runner.job:
            self.stop()
        revision = logic.state.text("revision") if presentation else None
        if self.changed("presentation", revision):
            self._describe(presentation)
        if self.changed("caution", (revision, logic.state.text("roster"))):
            say(self.caution, filter(None, [logic.caution() if presentation else ""]))
        if not presentation:
            return
        view, pose = logic.viewer.view, logic.viewer.pose
        motions = [view.get(key(name, "motion")) for name in self.tracks]
        if self.changed("menus", (revision, motions, view["colouring"])):
            titles = list(pose.colourings())
            fill(self.colourings, titles, titles.index(view["colouring"]))
            for track in self.tracks.values():
                track.list_motions(view)
        for name, track in self.tracks.items():
            track.follow(pose.sliders[name])
        for name in self._switches:
            with quietly(self.controls[name]):
                self.controls[name].setChecked(view[name])

    def _describe(self, presentation: dict[str, Any]) -> None:
        self.changed("menus", None)
        self._refresh_tools(presentation)
        headlines, details = [], []
        if presentation:
            count, error = len(presentation["subjects"]), mean(presentation["fit_errors"])
            fitted = f"{count} subject{'s' * (count != 1)}, fitted to {error:.2g} mm."
            findings = presentation["findings"] or [[fitted]]
            headlines = [own[0] for own in findings]
            each = 2 if len(findings) == 1 else 1
            details = [sentence for own in findings for sentence in own[1 : 1 + each]]
            details += [f"Note: {note}" for note in self.panel.worded(presentation["notes"])]
        else:
            fill(self.colourings, [])
            for track in self.tracks.values():
                track.clear()
        say(self.headline, headlines, len(headlines))
        say(self.details, details, len(details))  # any note may be the one that matters
