"""One slider of step 4, with its menu of motions."""

import math
import re
import time
from html import escape
from typing import Any

import qt

from shapecomplex.panels.scene.pose import Slider, key
from shapecomplex.panels.widgets.parts import Section, fill, label, quietly, say

_TICKS = 100  # of the slider, per unit of a motion
_FRAME_MS, _SECONDS_PER_SWING = 33, 4.0


class Track:
    """Its controls are the section's, under the names that ``key`` gives."""

    def __init__(self, section: Section, name: str) -> None:
        self._name, self._logic, controls = name, section.logic, section.controls
        self.menu = section.menu(
            key(name, "motion"), "Where the slider leads", lambda index: self._show(motion=index)
        )
        self.play = section.button("Play", "Swing to and fro", self._toggle, key(name, "Play"))
        self.slider = controls[key(name, "slider")] = qt.QSlider(qt.Qt.Horizontal)
        self.slider.setToolTip("Moves the template in the view")
        self.slider.connect(
            "valueChanged(int)",
            lambda tick: section.panel.attempt(lambda: self._show(position=tick / _TICKS)),
        )
        self.position = controls[key(name, "position")] = label()
        self.position.setAlignment(qt.Qt.AlignHCenter)
        self._timer = qt.QTimer()
        self._timer.connect("timeout()", self._swing)

    def list_motions(self, view: dict[str, Any]) -> None:
        motions = self._logic.viewer.presentation["motions"][self._name]
        short = [_shortened(own) for own in motions]
        titles = [
            title if short.count(title) == 1 else own["title"]
            for title, own in zip(short, motions, strict=True)
        ]
        fill(self.menu, titles, view.get(key(self._name, "motion"), 0))
        for index, own in enumerate(motions):
            self.menu.setItemData(index, f"<p>{escape(own['title'])}</p>", qt.Qt.ToolTipRole)

    def follow(self, slider: Slider) -> None:
        motion, position = slider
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
        share = (1 + math.sin(2 * math.pi * time.monotonic() / _SECONDS_PER_SWING)) / 2
        self.slider.setValue(
            round(self.slider.minimum + share * (self.slider.maximum - self.slider.minimum))
        )


def _shortened(motion: dict[str, Any]) -> str:
    """Its title may name the two groups twice, which no menu has room for."""
    twice = re.escape(" against ".join(motion["ends"][::-1]))
    return re.sub(rf" \([^()]*: {twice}(, |(?=\)))", " (", motion["title"]).removesuffix(" ()")


def _in_words(motion: dict[str, Any], at: float) -> str:
    kind, ends = motion["kind"], motion["ends"]
    if kind == "still":
        return "The template"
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
