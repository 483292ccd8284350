"""Step 3: fit, and ask the question."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import qt
import slicer

from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.errors import InputError
from shapecomplex.panels.widgets.parts import (
    QUESTION_TITLE,
    Section,
    fill,
    folding,
    parts_of_text,
    say,
)
from shapecomplex.plugins.registry import MOMENTA, Analysis, analyses, methods
from shapecomplex.report.words import capital
from shapecomplex.stats.terms import columns_in

_NONE, _AUTOMATIC = "(none)", "(automatic)"
_IN_A_ROW = 3
_GO_ON = (
    "<p>Resume goes on with a fit that was cancelled or has crashed. Extend goes on from the "
    "selected result, once Most iterations is raised among the expert settings. Both need the "
    "subjects and the other settings as they were.</p>"
)
_ANATOMY = (
    'A table with a column "scan" or "parcellation". A dseg.tsv beside the files names parts.'
)
_INTERRUPTED = "A fit of these subjects was interrupted."
_GIVE_UP = (
    "A fit of these subjects was interrupted, and could be resumed. Give it up, and start anew?"
)


class Run(Section):
    title = "3. Run"
    build_text = "Build the atlas"
    measure_tip = "What is compared. Thickness needs a closed surface."

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        build = self.button(self.build_text, "Fit the template and every subject", self._fit)
        build.setStyleSheet("font-weight: bold")
        self.go_on = self.button("Resume", _GO_ON, self._go_on)
        opener = self.button("Open a result...", "A folder that was saved before", self._open)
        self.row(build, self.go_on, opener)
        self.interrupted = self.text("interrupted")
        self.by = self.menu("by", "The column to test: groups, or a number such as age")
        self.measure, self._offered = self.menu("measure", self.measure_tip), self._measures({})
        self._menus = [self.by, *self._choices()]
        offered = (a for a in analyses().values() if any(map(a.takes, self.logic.methods.values())))
        self._buttons = {analysis.name: self._button_for(analysis) for analysis in offered}
        controls = [*self._menus, *self._buttons.values()]
        self.row(qt.QLabel("Test"), *controls[:_IN_A_ROW])
        self.by.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        self.layout.addRow(self._details())
        if rest := controls[_IN_A_ROW:]:
            self.row(qt.QLabel("Further analyses"), *rest)

    def _details(self) -> Any:
        more, layout = folding(QUESTION_TITLE, collapsed=True)
        self.groups = self.line(
            "groups",
            "all; or as in: control, MCI+AD",
            "The groups to use, the reference first. A plus sign merges.",
        )
        self.modifier = self.menu(
            "modifier", "Tests whether this column's effect depends on the tested one"
        )
        self.adjust = self._ticks(
            "adjust", "Tick what the test must allow for, such as age or head size"
        )
        self.terms = self.line(
            "terms",
            "as in: spline(age), category(site)",
            "More to adjust for: a curve, numbers as categories, or sex:age. Naming the tested "
            "column here tests it in that form.",
        )
        self.blocks = self.menu("blocks", "The column that ties repeat scans, twins or pairs")
        self.only = self.line(
            "only", "as in: site=A,B; sex=F", "Use only the subjects with these values"
        )
        self.included = self._ticks("included", "Untick a subject to leave it out of the test")
        about = CompareSettings.descriptions()["anchor"]
        self.anchor = self.line(
            "anchor", "auto; or all; or as in: putamen, amygdala", f"<p>{about.help}</p>"
        )
        named = CompareSettings.descriptions()["axes"]
        self.axes = self.line("axes", "ras; or none; or six words", f"<p>{named.help}</p>")
        tip = "Fit the ticked subjects again, starting from this result's template"
        rows = [
            ("Groups", self.groups),
            ("Interaction with", self.modifier),
            ("Adjust for", self.adjust),
            ("Further terms", self.terms),
            ("Blocks", self.blocks),
            ("Only", self.only),
            ("Subjects", self.included),
            ("", self.button("Refit without the unticked", tip, self._refit)),
        ]
        if any(method.measures == MOMENTA for method in self.logic.methods.values()):
            rows += [(about.label, self.anchor), ("Measure", self.measure)]
        for title, widget in [*rows, ("Directions", self.axes)]:
            layout.addRow(title, widget)
        files = qt.QHBoxLayout()
        for text, tip, add in (
            ("Add measures...", "A table with each subject's images", self.logic.addMeasures),
            ("Add anatomy...", _ANATOMY, self.logic.addAnatomy),
            (
                "Add covariates...",
                "A table, for a result that was opened",
                self.logic.addCovariates,
            ),
        ):
            files.addWidget(self.button(text, tip, partial(self._add, add)))
        layout.addRow(files)
        return more

    def _ticks(self, name: str, tip: str) -> Any:
        ticks = self.controls[name] = qt.QListWidget()
        ticks.setFixedHeight(62)
        ticks.setToolTip(tip)
        return ticks

    def _choices(self) -> list[Any]:
        """Menus that stand between the column and the buttons."""
        return []

    def _measures(self, further: Mapping[str, str]) -> dict[str | None, str]:
        """The titles of what can be compared, by the setting's value."""
        alone: dict[str | None, str] = {name: capital(title) for name, title in further.items()}
        return (
            {None: "Shape"} | alone | {f"shape+{n}": f"Shape and {t}" for n, t in further.items()}
        )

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
        known = list(presentation["covariates"]) if presentation else []
        listed_then = presentation["roster"]["covariates"] if presentation else ()
        columns = known
        if from_table:  # a fit by side adds columns of its own
            columns = [
                *roster.covariates,
                *(n for n in known if n not in (*listed_then, *roster.covariates)),
            ]
        self._offered = self._measures(presentation.get("measures", {}))
        menus = {
            "by": columns,
            "modifier": [_NONE, *columns],
            "blocks": [_AUTOMATIC, _NONE, *columns],
        }
        menus["measure"] = list(self._offered.values())
        wanted = asked | {"measure": self._offered.get(asked.get("measure"))}
        wanted["blocks"] = _NONE if asked.get("blocks") is False else asked.get("blocks")
        for name, texts in menus.items():
            menu = self.controls[name]
            fresh = self.changed(name, wanted.get(name)) or menu.currentText not in texts
            fill(
                menu,
                texts,
                texts.index(wanted[name]) if fresh and wanted.get(name) in texts else None,
            )
        anew = self.changed("asked", asked)
        _tick(self.adjust, columns, asked.get("adjust", ()) if anew else _ticked(self.adjust))
        subjects = presentation.get("subjects", ())
        out = asked.get("exclude", ()) if anew else _ticked(self.included, False)
        _tick(self.included, subjects, [subject for subject in subjects if subject not in out])
        typed = asked | {"groups": ", ".join(asked.get("groups") or ())}
        for name in ("groups", "terms", "only", "anchor", "axes"):
            if self.changed(name, (typed.get(name, ""), bool(roster.cells or presentation))):
                self.controls[name].setText(typed.get(name, ""))
        adding = (f"Add {what}..." for what in ("measures", "anatomy", "covariates"))
        for name in ("Refit without the unticked", *adding):
            self.controls[name].setEnabled(bool(presentation))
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

    def _add(self, add: Any) -> None:
        kinds = "Tables (*.csv *.tsv *.txt *.xlsx)"
        path = qt.QFileDialog.getOpenFileName(self.box, "Table", "", kinds)
        if path and self.panel.ready():
            add(path, wait=False)

    def _refit(self) -> None:
        if not (without := _ticked(self.included, False)):
            raise InputError("Untick the subjects to leave out first.")
        if self.panel.ready():
            self._start(partial(self.logic.refit, without))

    def _ask(self, analysis: str) -> None:
        by = self.by.currentText
        form = {
            "by": by,
            "groups": parts_of_text(self.groups.text, ",") or None,
            "modifier": self.modifier.currentText if self.modifier.currentIndex > 0 else None,
            "adjust": [name for name in _ticked(self.adjust) if name != by],
            "blocks": [None, False, self.blocks.currentText][min(self.blocks.currentIndex, 2)],
            "exclude": _ticked(self.included, False),
            "measure": list(self._offered)[self.measure.currentIndex],
            **{
                name: self.controls[name].text.strip()
                for name in ("terms", "only", "anchor", "axes")
            },
        }
        self.logic.state.set(question=form)
        if self.panel.ready():
            self.logic.analyse(analysis, **_keywords(form, analyses()[analysis]), wait=False)


def _keywords(form: Mapping[str, Any], analysis: Analysis) -> dict[str, Any]:
    """A term takes the place of the plain column that it names."""
    by, terms = form["by"], parts_of_text(form["terms"], ",")
    plain = {columns_in(term)[-1]: term for term in terms if ":" not in term}
    tested = ":".join(plain.get(name, name) for name in (by, form["modifier"]) if name)
    adjust = [name for name in form["adjust"] if name not in plain]
    adjust += [term for term in terms if term != plain.get(by)]
    found = {"by": tested, "adjust": adjust} | {name: form[name] for name in ("groups", "blocks")}
    given = {"exclude": form["exclude"], "only": parts_of_text(form["only"], ";")}
    takes = {name for kind in analysis.settings for name in kind.descriptions()}
    given |= {name: form[name] for name in ("anchor", "measure", "axes") if name in takes}
    if form["measure"] and not form["measure"].startswith("shape+"):
        given.pop("anchor", None)
    return found | {name: value for name, value in given.items() if value}


def _ticked(ticks: Any, ticked: bool = True) -> list[str]:
    items = map(ticks.item, range(ticks.count))
    return [item.text() for item in items if (item.checkState() == qt.Qt.Checked) == ticked]


def _tick(ticks: Any, names: Iterable[str], ticked: Collection[str]) -> None:
    ticks.clear()
    for name in names:
        ticks.addItem(name)
        ticks.item(ticks.count - 1).setCheckState(
            qt.Qt.Checked if name in ticked else qt.Qt.Unchecked
        )
