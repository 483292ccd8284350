"""Step 3: fit, and ask the question."""

from typing import Any

import qt
import slicer

from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.panels.widgets.parts import QUESTION_TITLE, Section, fill, folding, say
from shapecomplex.plugins.registry import MOMENTA, Analysis, analyses, methods
from shapecomplex.report.words import capital

_NONE = "(none)"
_IN_A_ROW = 3
_GO_ON = (
    "<p>Resume goes on with a fit that was cancelled or has crashed. Extend goes on from the "
    "selected result, once Most iterations is raised among the expert settings. Both need the "
    "subjects and the other settings as they were.</p>"
)
_INTERRUPTED = "A fit of these subjects was interrupted."
_GIVE_UP = (
    "A fit of these subjects was interrupted, and could be resumed. Give it up, and start anew?"
)


class Run(Section):
    title = "3. Run"
    build_text = "Build the atlas"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        build = self.button(self.build_text, "Fit the template and every subject", self._fit)
        build.setStyleSheet("font-weight: bold")
        self.go_on = self.button("Resume", _GO_ON, self._go_on)
        opener = self.button("Open a result...", "A folder that was saved before", self._open)
        self.row(build, self.go_on, opener)
        self.interrupted = self.text("interrupted")
        self.by = self.menu("by", "The column to test: groups, or a number such as age")
        self._menus = [self.by, *self._choices()]
        offered = (a for a in analyses().values() if any(map(a.takes, self.logic.methods.values())))
        self._buttons = {analysis.name: self._button_for(analysis) for analysis in offered}
        controls = [*self._menus, *self._buttons.values()]
        self.row(qt.QLabel("Test"), *controls[:_IN_A_ROW])
        self.by.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        more, layout = folding(QUESTION_TITLE, collapsed=True)
        self.groups = self.controls["groups"] = qt.QLineEdit()
        self.groups.setPlaceholderText("all; or as in: control, MCI+AD")
        self.groups.setToolTip("The groups to use, the reference first. A plus sign merges.")
        self.adjust = self.controls["adjust"] = qt.QListWidget()
        self.adjust.setFixedHeight(62)
        self.adjust.setToolTip("Tick what the test must allow for, such as age or head size")
        self.blocks = self.menu("blocks", "The column that ties repeat scans, twins or pairs")
        layout.addRow("Groups", self.groups)
        layout.addRow("Adjust for", self.adjust)
        layout.addRow("Blocks", self.blocks)
        self.anchor = self.controls["anchor"] = qt.QLineEdit()
        self.anchor.setPlaceholderText("auto; or all; or as in: putamen, amygdala")
        self.anchor.setToolTip(f"<p>{CompareSettings.descriptions()['anchor'].help}</p>")
        if any(method.measures == MOMENTA for method in self.logic.methods.values()):
            layout.addRow(CompareSettings.descriptions()["anchor"].label, self.anchor)
        self.layout.addRow(more)
        if rest := controls[_IN_A_ROW:]:
            self.row(qt.QLabel("Further analyses"), *rest)

    def _choices(self) -> list[Any]:
        """Menus that stand between the column and the buttons."""
        return []

    def _chosen(self) -> dict[str, Any]:
        """The settings that those menus give."""
        return {}

    def _button_for(self, analysis: Analysis) -> Any:
        tip = self.panel.tips.get(analysis.name, capital(analysis.purpose))
        return self.button(capital(analysis.name), tip, lambda: self._ask(analysis.name))

    def refresh(self) -> None:
        state, presentation = self.logic.state, self.panel.presentation
        self.box.setEnabled(not self.logic.runner.job)
        self._refresh_going_on()
        sources = map(state.text, ("roster", "question", "revision"))
        if not self.changed("columns", (bool(presentation), *sources)):
            return
        roster, asked = state.roster, state.get("question", {})
        from_table = not presentation or self.logic.lists_the_result()
        columns = roster.covariates if from_table else list(presentation["covariates"])
        for name, texts in (("by", columns), ("blocks", [_NONE, *columns])):
            menu = self.controls[name]
            fresh = menu.currentText not in texts or self.changed(name, asked.get(name))
            chosen = texts.index(asked[name]) if fresh and asked.get(name) in texts else None
            fill(menu, texts, chosen)
        ticked = asked.get("adjust", ()) if self.changed("asked", asked) else self._ticked()
        if self.changed("groups", (asked.get("groups"), bool(roster.cells or presentation))):
            self.groups.setText(", ".join(asked.get("groups") or ()))
        if self.changed("anchor", (asked.get("anchor"), bool(roster.cells or presentation))):
            self.anchor.setText(asked.get("anchor", ""))
        self.adjust.clear()
        for name in columns:
            self.adjust.addItem(name)
            tick = qt.Qt.Checked if name in ticked else qt.Qt.Unchecked
            self.adjust.item(self.adjust.count - 1).setCheckState(tick)
        self.controls[self.build_text].setEnabled(bool(roster.cells))
        method = methods().get(presentation.get("model", "")) if columns else None
        for menu in self._menus:
            menu.setEnabled(bool(method))
        for name, button in self._buttons.items():
            button.setEnabled(bool(method and analyses()[name].takes(method)))

    def _refresh_going_on(self) -> None:
        state, idle = self.logic.state, not self.logic.runner.job
        shown = bool(self.panel.presentation)
        now = (idle, shown, *map(state.text, ("roster", "template_kind")))
        if self.changed("going on", now) or self.interrupted.text:  # a checkpoint goes unannounced
            interrupted = idle and self.logic.is_interrupted()
            say(self.interrupted, [_INTERRUPTED] * interrupted)
            if idle:
                self.go_on.setText("Extend" if shown and not interrupted else "Resume")
                self.go_on.setEnabled(interrupted or (shown and bool(state.roster.cells)))

    def _ticked(self) -> list[str]:
        items = map(self.adjust.item, range(self.adjust.count))
        return [item.text() for item in items if item.checkState() == qt.Qt.Checked]

    def _fit(self) -> None:
        if self.panel.ready() and (
            not self.logic.is_interrupted() or slicer.util.confirmOkCancelDisplay(_GIVE_UP)
        ):
            self._start(self.logic.fit)

    def _go_on(self) -> None:
        if self.panel.ready():
            self._start(self.logic.go_on)

    def _start(self, fit: Any) -> None:
        fit(wait=False, **self.panel.settings.given())
        if self.logic.state.get("check", {}).get("problems"):  # it tells of those that remain
            self.logic.state.set(check={})

    def _open(self) -> None:
        path = qt.QFileDialog.getExistingDirectory(self.box, "Result folder")
        if path and self.panel.ready():
            self.logic.openResult(path, wait=False)

    def _ask(self, analysis: str) -> None:
        question = {
            "by": self.by.currentText,
            "groups": list(filter(None, map(str.strip, self.groups.text.split(",")))) or None,
            "adjust": [name for name in self._ticked() if name != self.by.currentText],
            "blocks": self.blocks.currentText if self.blocks.currentIndex > 0 else None,
            **self._chosen(),
        }
        anchor = {"anchor": text} if (text := self.anchor.text.strip()) else {}
        self.logic.state.set(question=question | anchor)
        if any("anchor" in kind.descriptions() for kind in analyses()[analysis].settings):
            question |= anchor
        if self.panel.ready():
            self.logic.analyse(analysis, **question, wait=False)
