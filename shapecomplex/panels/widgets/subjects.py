"""The first step: who is in the study."""

import os
from html import escape
from pathlib import Path
from typing import Any

import qt

from shapecomplex.errors import InputError, Note
from shapecomplex.panels import inputs
from shapecomplex.panels.widgets.parts import Step, quietly, say, warning_colour


class Subjects(Step):
    title, follows = "Subjects", ("gather",)

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.row(
            self.button(
                "Table...", "A CSV or Excel file with one row per subject", self._from_table
            ),
            self.button("Folder...", "A folder with a subfolder per subject", self._from_folder),
            self.button(
                "Scene", "The scene's nodes, with a folder per subject", panel.logic.useScene
            ),
            self.button("Example", "A made-up study with a planted difference", self._example),
        )
        self.table = self.controls["subjects"] = qt.QTableWidget()
        self.table.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        self.table.setFixedHeight(174)
        self.table.setWordWrap(False)
        self.table.setToolTip("Type groups and covariates here. It fills all selected cells.")
        self.table.verticalHeader().setDefaultSectionSize(21)
        self.table.connect("cellChanged(int,int)", self._on_edit)
        self.layout.addRow(self.table)
        self.name = self.controls["covariate"] = qt.QLineEdit()
        self.name.setPlaceholderText("new covariate")
        self.name.setToolTip("The name of a column to add, such as age")
        self._editors = [
            self.name,
            self.button("Add", "Add a column for this covariate", self._add),
            self.button("Remove", "Take the selected rows or columns off the list", self._remove),
            self.button("Check", "Read every shape, and show any problems", self._check),
        ]
        self.row(*self._editors)
        self.summary = self.text("summary")
        self.next = self.next_button("build", "On to the mean anatomy of these subjects")
        opener = self.button("Open a result...", "A folder that was saved before", self._open)
        self.row(opener, self.next)
        self._columns: list[str | None] = []
        self._editing = self._built = False
        panel.follow_style(self._recolour)

    def _recolour(self) -> None:
        for row in range(self.table.rowCount if self._columns[:1] == [None] else 0):
            with quietly(self.table):
                self.table.item(row, 0).setForeground(qt.QBrush(qt.QColor(warning_colour())))

    def refresh(self) -> None:
        state = self.logic.state
        listed = state.text("roster"), state.text("check"), self.panel.problems
        anew, checked = self.changed("table", listed), self.changed("check", listed[1])
        other = self.changed("result", self.panel.presentation and state.text("revision"))
        if not (anew or other):
            return
        # A result says it all, until the user checks the study again.
        self._built = bool(self.panel.presentation) and (other or (self._built and not checked))
        roster, check = state.roster, state.get("check", {})
        problems = self.panel.worded([*state.problems, *self.panel.problems])
        by_subject = _by_subject(problems, roster)
        if anew and not self._editing:  # Qt would lose the cell that is being left
            self._fill(roster, by_subject)
        say(self.summary, self._summary(roster, check, by_subject), 4)
        for widget in (self.table, *self._editors):
            widget.setVisible(bool(roster.cells))
        self.next.setEnabled(bool(roster.cells))

    def _summary(self, roster: Any, check: dict[str, Any], by_subject: dict[str, Any]) -> list[str]:
        if not roster.cells:
            return ["Choose where the subjects' files are, or try the example."]
        count, built = len(roster.cells), self._built and self.logic.lists_the_result()
        shapes = [name for name in roster.structures if name not in check.get("anatomy", ())]
        lines = [
            f"{count} subject{'s' * (count != 1)}, with {', '.join(shapes or roster.structures)}."
        ]
        if by_subject:
            lines[0] += f" The table marks {len(by_subject)} with a problem."
            subject, causes = next(iter(by_subject.items()))
            lines += [f"{subject}: {causes[0]}"] * (not self.panel.problems)  # a cell cuts it short
        elif check and not check["problems"]:
            doubts = check.get("warnings", 0)
            look = f"Nothing stops a fit, but look into {doubts} warning{'s' * (doubts != 1)}."
            verdict = look if doubts else "No problems."
            lines[0] += f" {verdict} {check.get('expectation', '') * (not built)}".rstrip()
        problems = self.logic.state.problems  # one on a subject's side has no row in the table
        others = [p for p in problems if roster.cells.keys().isdisjoint(getattr(p, "subjects", ()))]
        told = self.panel.presentation["notes"] if built else ()
        notes = [note for note in check.get("notes", ()) if note not in told]
        return lines + self.panel.worded([*others, *notes])

    def _fill(self, roster: Any, problems: dict[str, list[str]]) -> None:
        self._columns = [None] * bool(problems) + roster.covariates + roster.structures
        # Files differ at both ends of their names, and a problem starts with its cause.
        self.table.setTextElideMode(qt.Qt.ElideRight if problems else qt.Qt.ElideMiddle)
        with quietly(self.table):
            self.table.clear()
            self.table.setRowCount(len(roster.cells))
            self.table.setColumnCount(len(self._columns))
            self.table.setHorizontalHeaderLabels([name or "problem" for name in self._columns])
            self.table.setVerticalHeaderLabels(list(roster.cells))
            for row, (subject, cells) in enumerate(roster.cells.items()):
                for column, name in enumerate(self._columns):
                    text = cells.get(name, "") if name else " ".join(problems.get(subject, ()))
                    self.table.setItem(row, column, self._item(text, name, roster))
        for column, name in enumerate(self._columns):
            width = 70 if name in roster.covariates else 130 if name else 330
            self.table.setColumnWidth(column, width)
        self._recolour()
        if problems:
            first = list(roster.cells).index(next(iter(problems)))
            self.table.scrollToItem(
                self.table.item(first, 0), qt.QAbstractItemView.PositionAtCenter
            )
        elif self.changed("study", (roster.structures, next(iter(roster.cells), None))):
            for bar in (self.table.horizontalScrollBar(), self.table.verticalScrollBar()):
                bar.setValue(0)

    def _item(self, text: str, name: str | None, roster: Any) -> Any:
        shown = inputs.describe(self.logic.state, text) if name in roster.structures else text
        item = qt.QTableWidgetItem(shown)
        if name not in roster.covariates:
            item.setFlags(qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable)
            item.setToolTip(f"<p>{escape(shown)}</p>" if shown else "")
        return item

    def _on_edit(self, row: int, column: int) -> None:
        """What is typed goes into every selected cell of the column."""
        subjects, text = list(self.logic.state.roster.cells), self.table.item(row, column).text()
        rows = {item.row() for item in self.table.selectedItems() if item.column() == column}
        rows = rows if row in rows else {row}
        with quietly(self.table):
            for other in rows:
                self.table.item(other, column).setText(text)
        self._editing = True
        try:
            self.logic.setCovariate(self._columns[column], {subjects[r]: text for r in rows})
        finally:
            self._editing = False

    def _from_table(self) -> None:
        kinds = "Study tables (*.csv *.tsv *.txt *.xlsx *.swproj)"
        path = qt.QFileDialog.getOpenFileName(self.box, "Study table", "", kinds)
        if path and self.panel.ready():
            self.logic.loadTable(path, wait=False)

    def _from_folder(self) -> None:
        path = qt.QFileDialog.getExistingDirectory(self.box, "Folder of subjects")
        if path and self.panel.ready():
            self.logic.loadFolder(path, wait=False)

    def _example(self) -> None:
        if self.panel.ready():
            self.panel.steps.question.example(self.logic, wait=False)

    def _open(self) -> None:
        path = qt.QFileDialog.getExistingDirectory(self.box, "Result folder")
        if path and self.panel.ready():
            self.logic.openResult(path, wait=False)

    def _check(self) -> None:
        if self.panel.ready():
            self.logic.check(wait=False, **self.panel.settings.given())

    def _add(self) -> None:
        self.logic.setCovariate(self.name.text, {})
        self.name.clear()

    def _remove(self) -> None:
        chosen = {(item.row(), item.column()) for item in self.table.selectedItems()}
        if not chosen:
            raise InputError("Select subjects, or click a column's heading, and press Remove.")
        subjects = list(self.logic.state.roster.cells)
        rows = range(len(subjects))
        whole = [n for c, n in enumerate(self._columns) if all((r, c) in chosen for r in rows)]
        if whole == [None]:
            raise InputError("To leave a subject out, click its name, and press Remove.")
        if 0 < len(whole) < len(self._columns):
            self.logic.leaveOut(columns=list(filter(None, whole)))
        else:
            self.logic.leaveOut(subjects=[subjects[row] for row, _ in chosen])


def _by_subject(problems: list[str], roster: Any) -> dict[str, list[str]]:
    """Without the subject's name and the file's folder, so that the cause shows."""
    found: dict[str, list[str]] = {subject: [] for subject in roster.cells}
    for problem in dict.fromkeys(problems):
        if isinstance(problem, Note) and (cells := roster.cells.get("".join(problem.subjects[:1]))):
            column, cause = problem.values["column"], problem.values["cause"]
            folder = Path(cells.get(column, "").partition("#")[0]).parent
            cause = cause.removeprefix(f"{folder}{os.sep}")
            found[problem.subjects[0]].append(f'"{column}": {cause}' if column else cause)
    return {subject: causes for subject, causes in found.items() if causes}
