"""The step that asks the question of a fit."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import qt

from shapecomplex.analyses.compare import ANALYSIS as COMPARE
from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.errors import InputError
from shapecomplex.panels.widgets.build import about_the_fit, start_fit
from shapecomplex.panels.widgets.parts import QUESTION_TITLE, Step, fill, parts_of_text, say
from shapecomplex.plugins.registry import MOMENTA, Analysis, analyses, methods
from shapecomplex.report.words import capital
from shapecomplex.stats.terms import columns_in

_NONE, _AUTOMATIC = "(none)", "(automatic)"
_ANATOMY = (
    'A table with a column "scan" or "parcellation". A dseg.tsv beside the files names parts.'
)
_OTHERS = "Other analyses"


class Compare(Step):
    title, follows = "Compare", ("fit", "open")
    uses_result = True
    measure_tip = "What is compared. Thickness needs a closed surface."
    measure_is_basic = False

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.fitted, self.warnings = self.text("fitted"), self.text("fit warnings", warning=True)
        tip = "The column to test: groups, or a number such as age"
        self.by = self.menu("by", tip, lambda _: self._hide_the_tested())
        self.measure, self._offered = self.menu("measure", self.measure_tip), self._measures({})
        self.adjust = self._ticks(
            "adjust", "Tick what the test must allow for, such as age or head size"
        )
        self.layout.addRow("Test", self.by)
        if self.measure_is_basic:
            self.layout.addRow("Measure", self.measure)
        self.layout.addRow("Adjust for", self.adjust)
        offered = (a for a in analyses().values() if any(map(a.takes, self.logic.methods.values())))
        self._buttons = {analysis.name: self._button_for(analysis) for analysis in offered}
        self.layout.addRow(self._buttons[COMPARE.name])
        with self.folded(QUESTION_TITLE):
            self._add_design()
        if others := [own for name, own in self._buttons.items() if name != COMPARE.name]:
            with self.folded(_OTHERS):
                self.row(*others)

    def is_open(self) -> bool:
        return bool(self.panel.presentation)

    def is_reached(self) -> bool:
        return self.is_open() and self.panel.steps.answers_the_question()

    def _add_design(self) -> None:
        self.groups = self.line(
            "groups",
            "all; or as in: control, MCI+AD",
            "The groups to use, the reference first. A plus sign merges.",
        )
        self.modifier = self.menu(
            "modifier", "Tests whether this column's effect depends on the tested one"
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
            ("Further terms", self.terms),
            ("Blocks", self.blocks),
            ("Only", self.only),
            ("Subjects", self.included),
            ("", self.button("Refit without the unticked", tip, self._refit)),
        ]
        if any(method.measures == MOMENTA for method in self.logic.methods.values()):
            rows += [(about.label, self.anchor), ("Measure", self.measure)]
        for title, widget in [*rows, ("Directions", self.axes)]:
            self.layout.addRow(title, widget)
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
        self.layout.addRow(files)

    def _ticks(self, name: str, tip: str) -> Any:
        ticks = self.controls[name] = qt.QListWidget()
        ticks.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        ticks.setFixedHeight(62)
        ticks.setToolTip(tip)
        return ticks

    def _measures(self, further: Mapping[str, str]) -> dict[str | None, str]:
        """The titles of what can be compared, by the setting's value."""
        alone: dict[str | None, str] = {name: capital(title) for name, title in further.items()}
        return (
            {None: "Shape"} | alone | {f"shape+{n}": f"Shape and {t}" for n, t in further.items()}
        )

    def _button_for(self, analysis: Analysis) -> Any:
        tip = self.panel.tips.get(analysis.name, capital(analysis.purpose))
        make = self.main_button if analysis is COMPARE else self.button
        return make(capital(analysis.name), tip, lambda: self._ask(analysis.name))

    def refresh(self) -> None:
        state, presentation = self.logic.state, self.panel.presentation
        sources = map(state.text, ("roster", "question", "revision"))
        if not self.changed("columns", (bool(presentation), *sources)):
            return
        say(self.fitted, about_the_fit(presentation))
        say(self.warnings, self.panel.worded(presentation.get("warnings", ())), 2)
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
        person = presentation.get("settings", {}).get("person")
        if person and self.by.currentText == person != asked.get("by"):  # it only came first
            wanted["by"] = next((name for name in columns if name != person), None)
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
        self._hide_the_tested()
        subjects = presentation.get("subjects", ())
        out = asked.get("exclude", ()) if anew else _ticked(self.included, False)
        _tick(self.included, subjects, [subject for subject in subjects if subject not in out])
        typed = asked | {"groups": ", ".join(asked.get("groups") or ())}
        for name in ("groups", "terms", "only", "anchor", "axes"):
            if self.changed(name, (typed.get(name, ""), bool(roster.cells or presentation))):
                self.controls[name].setText(typed.get(name, ""))
        method = methods().get(presentation.get("model", "")) if columns else None
        for menu in (self.by, self.measure):
            menu.setEnabled(bool(method))
        for name, button in self._buttons.items():
            button.setEnabled(bool(method and analyses()[name].takes(method)))

    def _hide_the_tested(self) -> None:
        for item in map(self.adjust.item, range(self.adjust.count)):
            item.setHidden(item.text() == self.by.currentText)

    def _add(self, add: Any) -> None:
        kinds = "Tables (*.csv *.tsv *.txt *.xlsx)"
        path = qt.QFileDialog.getOpenFileName(self.box, "Table", "", kinds)
        if path and self.panel.ready():
            add(path, wait=False)

    def _refit(self) -> None:
        if not (without := _ticked(self.included, False)):
            raise InputError("Untick the subjects to leave out first.")
        if self.panel.ready():
            start_fit(self.panel, partial(self.logic.refit, without))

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
