"""What is under way, and what went wrong."""

from typing import Any

import qt

from shapecomplex.panels.widgets.parts import WARNING_COLOUR, label, say
from shapecomplex.progress import duration


class Status:
    def __init__(self, panel: Any) -> None:
        self.panel, self.box = panel, qt.QWidget()
        self.stage, self.problems = label(), label(f"color: {WARNING_COLOUR}")
        self.bar, self.cancel = qt.QProgressBar(), qt.QPushButton("Cancel")
        self.cancel.setToolTip("Stop, and leave the scene as it was")
        self.cancel.connect("clicked()", panel.logic.cancel)
        self.controls = {"stage": self.stage, "problems": self.problems, "Cancel": self.cancel}
        layout, row = qt.QVBoxLayout(self.box), qt.QHBoxLayout()
        row.addWidget(self.bar)
        row.addWidget(self.cancel)
        layout.addWidget(self.stage)
        layout.addLayout(row)
        layout.addWidget(self.problems)

    def refresh(self) -> None:
        job = self.panel.logic.runner.job
        self.box.setVisible(bool(job or self.panel.problems))
        say(self.problems, self.panel.worded(self.panel.problems))
        for widget in (self.stage, self.bar, self.cancel):
            widget.setVisible(bool(job))
        if job:
            step = job.step
            left = (
                f": about {duration(step['seconds_left'])} left"
                if (step["seconds_left"] or 0) > 0.5
                else ""
            )
            self.stage.setText(step["stage"] + left)
            total = step["total"] if step["total"] > 1 else 0  # with no range, it only moves
            self.bar.setRange(0, total)
            self.bar.setValue(step["done"])
