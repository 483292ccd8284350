"""The step that shows the result live in the view."""

import math
import re
import time
from html import escape
from typing import Any

import qt
import slicer

from shapecomplex.deformation import GLOBAL
from shapecomplex.panels.scene.pose import Slider, key
from shapecomplex.panels.scene.slices import OUTLINE, OUTLINE_COLOURS, OWN_SCAN
from shapecomplex.panels.widgets.build import about_the_fit
from shapecomplex.panels.widgets.parts import Section, Step, fill, label, list_rows, quietly, say
from shapecomplex.report.words import capital

_TICKS = 100  # of the slider, per unit of a motion
_FRAME_MS, _SECONDS_PER_SWING = 33, 4.0
_MOST_REGIONS, _MOST_SUBJECTS, _MOST_WARNINGS = 4, 6, 2  # in sight at once
_DETAILS, _REGIONS = "Details and notes", "Click a region to turn the view to it:"
_NO_SCAN = 'To see it over its scan, give Add anatomy, in step 3, a table with a column "scan".'


class Track:
    """A deformation's menu and slider. They are the section's controls, named by ``key``."""

    def __init__(self, section: Section, name: str) -> None:
        self._name, self._logic, controls = name, section.logic, section.controls
        self.menu = section.menu(
            key(name, "motion"), "Where the slider leads", lambda index: self._show(motion=index)
        )
        self.play = section.button(
            "Play", "Move the slider by itself", self._toggle, key(name, "Play")
        )
        self.slider = controls[key(name, "slider")] = qt.QSlider(qt.Qt.Horizontal)
        self.slider.setToolTip("Moves the template in the view")
        self.slider.connect(
            "valueChanged(int)",
            lambda tick: section.panel.attempt(lambda: self._show(position=tick / _TICKS)),
        )
        self.position = controls[key(name, "position")] = label()
        self.position.setAlignment(qt.Qt.AlignHCenter)
        self._timer, self._in_time = qt.QTimer(), False
        self._timer.connect("timeout()", self._swing)

    def list_motions(self, view: dict[str, Any]) -> None:
        motions = self._logic.viewer.presentation["motions"][self._name]
        short = [_shortened(motion) for motion in motions]
        titles = [
            title if short.count(title) == 1 else motion["title"]
            for title, motion in zip(short, motions, strict=True)
        ]
        fill(self.menu, titles, view.get(key(self._name, "motion"), 0))
        for index, motion in enumerate(motions):
            self.menu.setItemData(index, f"<p>{escape(motion['title'])}</p>", qt.Qt.ToolTipRole)

    def follow(self, slider: Slider) -> None:
        motion, position = slider
        self._in_time = motion["kind"] == "time"  # which only runs forwards
        with quietly(self.slider):
            self.slider.setRange(round(motion["low"] * _TICKS), round(motion["high"] * _TICKS))
            self.slider.setValue(round(position * _TICKS))
        say(self.position, [_in_words(motion, position)])

    def clear(self) -> None:
        fill(self.menu, [])
        say(self.position, [])

    def stop(self) -> None:
        self._timer.stop()
        self.play.setText("Play")

    def _show(self, **change: Any) -> None:
        self._logic.show(deformation=self._name, **change)

    def _toggle(self) -> None:
        if self._timer.isActive():
            self.stop()
        else:
            self._timer.start(_FRAME_MS)
            self.play.setText("Pause")

    def _swing(self) -> None:
        swings = time.monotonic() / _SECONDS_PER_SWING
        share = swings % 1 if self._in_time else (1 + math.sin(2 * math.pi * swings)) / 2
        low, high = self.slider.minimum, self.slider.maximum
        self.slider.setValue(round(low + share * (high - low)))


def _shortened(motion: dict[str, Any]) -> str:
    """Its title may name the two groups twice, which no menu has room for."""
    twice = re.escape(" against ".join(motion["ends"][::-1]))
    return re.sub(rf" \([^()]*: {twice}(, |(?=\)))", " (", motion["title"]).removesuffix(" ()")


def _in_words(motion: dict[str, Any], at: float) -> str:
    kind, ends = motion["kind"], motion["ends"]
    if kind == "still":
        return "The template"
    if kind == "time":
        share = (at - motion["low"]) / (motion["high"] - motion["low"])
        return capital(motion["labels"][round(share * (len(motion["labels"]) - 1))])
    if kind == "mode":
        return f"{at:+.2f} standard deviations" if at else "The mean"
    if kind == "discriminant":
        return f"Towards {ends[at > 0]}, by {abs(at):.0%} of the gap" if at else "Between the two"
    if at in (0, 1) and kind == "subject":
        return f"The fit to {ends[0]}" if at else "The template"
    if at in (0, 1):
        return f"The mean of {ends[int(at)]}"
    if 0 < at < 1:
        return f"{at:.0%} of the way to {'the fit to ' * (kind == 'subject')}{ends[-1]}"
    return f"Exaggerated: {max(at - 1, -at):.0%} beyond {ends[at > 1]}"


def _subject_lines(presentation: dict[str, Any]) -> list[str]:
    groups = presentation["covariates"].get(presentation.get("by"), {})
    return [
        subject + f" ({groups.get(subject)})" * (subject in groups) + f": fitted to {error:.2g} mm"
        for subject, error in zip(presentation["subjects"], presentation["fit_errors"], strict=True)
    ]


class Explore(Step):
    title, follows = "Explore", ("open", "analyse", "anatomy")
    uses_result = True

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        logic, self._switches = self.logic, list[str]()
        self.headline, self.where = self.text("headline", bold=True), self.text("where")
        self.tracks = {name: Track(self, name) for name in panel.sliders}
        for name, track in self.tracks.items():
            self.layout.addRow(panel.sliders[name], track.menu)
            self.layout.addRow(track.play, track.slider)
            self.layout.addRow(track.position)
        self.colourings = self.menu(
            "colouring",
            "What the colours in the view mean",
            lambda _: logic.show(colouring=self.colourings.currentText),
        )
        self.layout.addRow("Colour", self.colourings)
        self.on_regions = self.text("on regions")
        self.regions = self.listing("regions", "Click one to turn the view to it", self._turn)
        self.layout.addRow(self.regions)
        self.on_region = self.text("region")
        self._add_findings()
        self.warnings = self.text("warnings", warning=True)
        with self.folded(_DETAILS) as self._details_fold:
            self.details = self.text("details")
        with self.folded("Each subject"):
            self.hint("Click one to see it over its scan, and again to hide it.")
            self.whose = self.listing("whose", "With how closely each was fitted", self._own_shape)
            self.layout.addRow(self.whose)
            self.own_key = self.text("own key")
        with self.folded("More views"):
            self._add_views()
        self.layout.addRow(self.next_button("export", "On to the report and the figures"))

    def is_open(self) -> bool:
        return bool(self.logic.resultNodes())

    def is_reached(self) -> bool:
        return self.panel.steps.answers_the_question() and bool(self.panel.presentation["findings"])

    def _add_findings(self) -> None:
        """Rows that follow the regions."""

    def _add_views(self) -> None:
        tip = (
            "Keep the shape at the slider's zero, such as the first group's mean, as a "
            "transparent copy"
        )
        overlay = self._switch("overlay", "Overlay", tip)
        tip = "The mean scan behind the slices, with the groups' outlines and the map on them"
        scan = self._switch("scan", "Mean scan", tip)
        delete = self.button("Delete result", "Take this result out of the scene", self._delete)
        self.row(overlay, scan, delete)
        self.key = self.text("key")
        self._add_tools()

    def _turn(self, row: int) -> None:
        self.logic.showRegion(row)
        self.regions.setCurrentRow(row)
        sentence = self.panel.presentation["regions"][row]["sentence"]
        is_told = sentence.partition(": ")[2].casefold() in self.where.text.casefold()
        say(self.on_region, [] if is_told else [sentence])

    def _own_shape(self, row: int) -> None:
        subject = self.panel.presentation["subjects"][row]
        if self.logic.viewer.view.get("own") == subject:
            self.logic.showSubject(None)
        elif self.panel.ready():
            self.logic.showSubject(subject, wait=False)

    def _refresh_key(self, view: dict[str, Any], motion: dict[str, Any]) -> None:
        """What the white shapes and the outlines are."""
        own, ends, subjects = view.get("own"), motion["ends"], self.panel.presentation["subjects"]
        over_scan = bool(self.logic.state.node(OWN_SCAN))
        if self.changed("whose", (own, over_scan)):
            self.whose.setCurrentRow(list(subjects).index(own) if own else -1)
            lines = [f"White: the own shape of {own}, aligned to the template."]
            say(self.own_key, [*lines, *[_NO_SCAN] * (not over_scan)] if own else [])
        lines = []
        if view["scan"] and self.logic.state.node(f"{OUTLINE}0"):
            means = ", ".join(f"{e} in {c}" for e, c in zip(ends, OUTLINE_COLOURS, strict=False))
            lines.append(f"Thin outlines on the slices: the mean of {means}.")
        if self.changed("key", lines):
            say(self.key, lines)

    def _add_tools(self) -> None:
        logic = self.logic
        self.row(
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
        if name == "overlay" and on and not any(slider.position for slider in sliders.values()):
            for deformation, slider in sliders.items():
                if slider.motion["kind"] == "means":  # the other group, or there is nothing to see
                    self.logic.show(position=1, deformation=deformation)
        self.logic.show(**{name: on})

    def _delete(self) -> None:
        node = self.logic.state.node("result")
        if node and slicer.util.confirmOkCancelDisplay("Delete this result from the scene?"):
            self.logic.deleteResult(node)

    def leave(self) -> None:
        for track in self.tracks.values():
            track.stop()

    def refresh(self) -> None:
        logic, presentation = self.logic, self.panel.presentation
        if not presentation or logic.runner.job:
            self.leave()
        revision = logic.state.text("revision") if presentation else None
        if self.changed("presentation", revision):
            self._describe(presentation)
        if not presentation:
            return
        view, pose = logic.viewer.view, logic.viewer.pose
        motions = [view.get(key(name, "motion")) for name in self.tracks]
        if self.changed("menus", (revision, motions, view["colouring"])):
            titles = list(pose.colourings())
            fill(self.colourings, titles, titles.index(view["colouring"]))
            for track in self.tracks.values():
                track.list_motions(view)
            self.regions.setCurrentRow(-1)
            say(self.on_region, [])
        for name, track in self.tracks.items():
            track.follow(pose.sliders[name])
        self._refresh_key(view, pose.sliders[GLOBAL].motion)
        for name in self._switches:
            with quietly(self.controls[name]):
                self.controls[name].setChecked(view[name])

    def _describe(self, presentation: dict[str, Any]) -> None:
        for shown in ("menus", "key", "whose"):
            self.changed(shown, None)
        self._refresh_tools(presentation)
        self.controls["scan"].setEnabled(bool(presentation.get("scan")))
        say(self.key, [])
        say(self.own_key, [])
        if not presentation:
            fill(self.colourings, [])
            for track in self.tracks.values():
                track.clear()
        self._tell(presentation)
        regions = presentation.get("regions", ())
        say(self.on_regions, [_REGIONS] * bool(regions))
        list_rows(self.regions, [region["title"] for region in regions], _MOST_REGIONS)
        for row, region in enumerate(regions):
            self.regions.item(row).setToolTip(f"<p>{escape(region['sentence'])}</p>")
        list_rows(self.whose, _subject_lines(presentation) if presentation else [], _MOST_SUBJECTS)

    def _tell(self, presentation: dict[str, Any]) -> None:
        """Above the slider: each headline, and of a single finding also where it lies."""
        findings = presentation.get("findings") or [about_the_fit(presentation)]
        told = 3 if len(findings) == 1 else 1
        headlines = (line for lines in findings for line in lines[:1])
        unbroken = (
            line.replace("p = ", "p\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}") for line in headlines
        )
        say(self.headline, unbroken, len(findings))
        say(self.where, [*presentation.get("qualified", ()), *findings[0][1:told]])
        warnings = presentation.get("warnings", ())
        say(self.warnings, self.panel.worded(warnings), _MOST_WARNINGS)
        notes = [n for n in presentation.get("notes", ()) if n not in warnings[:_MOST_WARNINGS]]
        details = [line for lines in findings for line in lines[told:]]
        details += [f"Note: {note}" for note in self.panel.worded(notes)]
        say(self.details, details, len(details))  # any note may be the one that matters
        self._details_fold.setVisible(bool(details))
