"""The step that fits the template and every subject."""

from statistics import mean
from typing import Any

import slicer

from shapecomplex.panels.widgets.parts import Step, say
from shapecomplex.report.words import counted

_GO_ON = (
    "<p>Resume goes on with a fit that was cancelled or has crashed. Extend goes on from the "
    "selected result, once Most iterations is raised among the expert settings. Both need the "
    "subjects and the other settings as they were.</p>"
)
_INTERRUPTED = "A fit of these subjects was interrupted."
_GIVE_UP = (
    "A fit of these subjects was interrupted, and could be resumed. Give it up, and start anew?"
)


class Build(Step):
    title = "Build"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.hint("This finds the mean anatomy, and fits it to everyone. The defaults suit most.")
        self.layout.addRow(panel.settings.box)
        self.interrupted = self.text("interrupted")
        self.go_on = self.button("Resume", _GO_ON, self._go_on)
        tip = "Fit the template and every subject"
        self.build = self.main_button(panel.build_text, tip, self._fit)
        self.row(self.go_on, self.build)
        self.layout.addRow(panel.settings.expert)

    def refresh(self) -> None:
        state, idle = self.logic.state, not self.logic.runner.job
        shown = bool(self.panel.presentation)
        now = (idle, shown, *map(state.text, ("roster", "template_kind", "revision")))
        if self.changed("going on", now) or self.interrupted.text:  # a checkpoint goes unannounced
            interrupted, listed = idle and self.logic.is_interrupted(), bool(state.roster.cells)
            say(self.interrupted, [_INTERRUPTED] * interrupted)
            self.build.setEnabled(listed)
            if idle:
                self.go_on.setText("Extend" if shown and not interrupted else "Resume")
                self.go_on.setVisible(interrupted or (shown and listed and self._may_extend()))

    def _may_extend(self) -> bool:
        """A result from a folder has no list, so only the worker can tell whose it is."""
        return self.logic.lists_the_result() or not self.panel.presentation["roster"]["cells"]

    def _fit(self) -> None:
        if self.panel.ready() and (
            not self.logic.is_interrupted() or slicer.util.confirmOkCancelDisplay(_GIVE_UP)
        ):
            start_fit(self.panel, self.logic.fit)

    def _go_on(self) -> None:
        if self.panel.ready():
            start_fit(self.panel, self.logic.go_on)


def start_fit(panel: Any, fit: Any) -> None:
    """Calls a method of the logic with the settings that were typed."""
    fit(wait=False, **panel.settings.given())
    if panel.logic.state.get("check", {}).get("problems"):  # it tells of those that remain
        panel.logic.state.set(check={})


def about_the_fit(presentation: dict[str, Any]) -> list[str]:
    """What a result says before anything is compared. Empty without one."""
    if not presentation:
        return []
    count, error = len(presentation["subjects"]), mean(presentation["fit_errors"])
    who = counted(count, "scan" if presentation["settings"].get("person") else "subject")
    return [*presentation["overview"], f"{who}, fitted to {error:.2g} mm."]
