"""The settings, as a form made from their description."""

from collections.abc import Mapping
from typing import Any

import qt

from shapecomplex.errors import InputError
from shapecomplex.panels.inputs import by_structure
from shapecomplex.panels.widgets.parts import EXPERT_TITLE, Section, fill, folding, quietly
from shapecomplex.plugins.registry import READING, Method
from shapecomplex.settings import COLUMN, NO, YES, Description

_BLANKS = _AUTOMATIC, _NO_COLUMN = "automatic", "(none)"
_SCHEDULER = "scheduler"
_OF_TENSORS = ("fa_threshold", "tensor_convention")
_NONE_UNLESS_TYPED = {name: f"none; or {READING[name].metavar}" for name in ("mirror", "by_side")}
_NONE_UNLESS_TYPED[_SCHEDULER] = "none; or local, slurm:4, tcp://node1:8786"
_LONGEST_TITLE = 30  # characters in a line beside a field
_EXAMPLES = {
    "by_side": "hippocampus=left hippocampus,right hippocampus; amygdala=LEFT,RIGHT",
    "components": "callosum=800; cingulum=300",
    "metric": "cortex=landmark",
    "matter": "sulci=grey",
    "mirror": "side=left",
    "template": "hippocampus=mean; amygdala=ellipsoid",
}
_KINDS = (
    "<p>A mesh suits shapes that are alike in every subject. Currents need no mesh: they suit "
    "curves in pieces, such as sulcal lines, and surfaces whose topology differs.</p>"
)


class SettingsForm(Section):
    """The basic ones are in ``box``, and the rest in the fold ``expert``."""

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self._edits: dict[str, Any] = {}  # of the settings that can be typed
        self._titles: dict[str, Any] = {}
        # Never in the scene, or one from elsewhere could send the subjects to its own address.
        self._scheduler = ""
        of_questions = [question.template_kind for question in panel.questions]
        self._kinds = kinds = [kind for kind in self.logic.methods if kind not in of_questions]
        if len(kinds) > 1:
            menu = self.menu(
                "template kind", _KINDS, lambda index: self.logic.setTemplateKind(kinds[index])
            )
            self._model = qt.QLabel("Model"), menu
            self.layout.addRow(*self._model)
        self._read(*self.logic.methods.values())
        self.expert, expert_layout = folding(EXPERT_TITLE)
        columns = [name for name, about in self._about.items() if about.metavar == COLUMN]
        first = [name for name in panel.basic_settings if name in self._about] * bool(columns)
        rest = sorted(self._about, key=lambda key: key in ("threads", "device", _SCHEDULER))
        for name in dict.fromkeys([*first, *rest]):
            self._titles[name] = qt.QLabel()
            if name in panel.basic_settings:
                self.layout.addRow(self._titles[name], self._field(name))
            else:
                expert_layout.addRow(self._titles[name])
                expert_layout.addRow(self._field(name))
            self.controls[name].setToolTip(f"<p>{self._about[name].help}</p>")

    def _read(self, *offered: Method) -> None:
        """A setting that several have is taken as the first has it."""
        self._defaults: dict[str, Any] = {}
        self._about: dict[str, Description] = {}
        for method in offered:
            for name, about in method.settings.descriptions().items():
                default = getattr(method.settings(), name)
                if isinstance(default, bool):
                    default = (YES if default else NO)[0]
                self._defaults.setdefault(name, default)
                self._about.setdefault(name, about)
        tensors = any(method.takes_tensors for method in offered)
        self._about |= {n: about for n, about in READING.items() if tensors or n not in _OF_TENSORS}

    def _show_method(self, method: Method) -> None:
        """What was typed into a hidden field stays, for when it applies again."""
        self._read(method)
        if len(self._kinds) > 1:
            chosen = [self.logic.methods[kind] is method for kind in self._kinds]
            fill(self._model[1], self._kinds, chosen.index(any(chosen)))
            for widget in self._model:
                widget.setVisible(any(chosen))
        for name, title in self._titles.items():
            for widget in (title, self.controls[name]):
                widget.setVisible(name in self._about)
            if about := self._about.get(name):
                hint = f" By structure, write: {self._example(name)}" * about.by_structure
                broken = name in self.panel.basic_settings and len(about.title) > _LONGEST_TITLE
                title.setText(about.title.replace(" (", "\n(") if broken else about.title)
                self.controls[name].setToolTip(f"<p>{about.help}{hint}</p>")

    def labels(self) -> dict[str, str]:
        return {name: about.label for name, about in self._about.items()}

    def _choices(self, name: str) -> list[str]:
        metavar = self._about[name].metavar
        if metavar == COLUMN:  # one that the table has lost stays, for the check to name
            typed = filter(None, [self.logic.state.get("settings", {}).get(name)])
            return list(dict.fromkeys([_NO_COLUMN, *self.logic.state.roster.covariates, *typed]))
        if "|" not in metavar or not metavar.islower():
            return []
        return [_AUTOMATIC] * (self._defaults.get(name) is None) + metavar.split("|")

    def _example(self, name: str) -> str:
        if name in _EXAMPLES:
            return _EXAMPLES[name]
        choices = self._choices(name)
        return f"cortex={choices[-1]}" if choices else "hippocampus=4; amygdala=3"

    def _field(self, name: str) -> Any:
        choices = self._choices(name)
        if choices and not self._about[name].by_structure:
            menu = self.menu(name, "", lambda index: self._store(name, self._choices(name)[index]))
            fill(menu, choices)
            return menu
        if choices:  # one for all structures is picked, and one for each is typed
            field = self.menu(name, "")
            field.setEditable(True)
            field.setInsertPolicy(qt.QComboBox.NoInsert)
            fill(field, choices, -1)
            signal, self._edits[name] = "editTextChanged(QString)", field.lineEdit()
        else:
            field = self._edits[name] = self.controls[name] = qt.QLineEdit()
            signal = "textChanged(QString)"
        field.connect(signal, lambda text: self._store(name, text))
        return field

    def _store(self, name: str, text: str) -> None:
        if name == _SCHEDULER:
            self._scheduler = text
            return
        state = self.logic.state
        state.set(settings=state.get("settings", {}) | {name: text * (text not in _BLANKS)})
        if (name, text) == ("device", "cuda"):
            self.panel.offer_gpu()

    def _typed(self) -> dict[str, str]:
        return {**self.logic.state.get("settings", {}), _SCHEDULER: self._scheduler}

    def given(self) -> dict[str, Any]:
        """What was typed, as keywords. The worker checks their values, with the subjects."""
        typed = self._typed()
        return {
            name: self._by_structure(name, text)
            if "=" in text and self._about[name].metavar != COLUMN and name != _SCHEDULER
            else text.strip()
            for name, text in typed.items()
            if text.strip() and name in self._about
        }

    def _by_structure(self, name: str, text: str) -> dict[str, str]:
        if (found := by_structure(text)) is None:
            raise InputError(f"{self._about[name].label}: write it as {self._example(name)}.")
        return found

    def refresh(self) -> None:
        state = self.logic.state
        sources = ("settings", "check", "roster", "template_kind")
        if not self.changed("form", tuple(map(state.text, sources))):
            return
        if self.changed("kind", self.logic.method.name):
            self._show_method(self.logic.method)
        typed, found = self._typed(), state.get("check", {}).get("defaults", {})
        needed = {"metric": _short(state.roster.metric), **_NONE_UNLESS_TYPED}
        for name in self._about:
            field, text = self.controls[name], typed.get(name, "")
            default = self._defaults.get(name)
            if (edit := self._edits.get(name)) is None:
                choices = self._choices(name)
                fill(field, choices, choices.index(text or default or choices[0]))
                continue
            if edit.text != text:
                with quietly(field):
                    edit.setText(text)
            worked_out = needed.get(name) or _AUTOMATIC
            if found.get(name) and not text:
                worked_out = f"{_AUTOMATIC}: {_short(found[name])}"
            edit.setPlaceholderText(worked_out if default is None else str(default))


def _short(value: Any) -> str:
    """As it would be typed."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}={_short(item)}" for name, item in value.items())
    return value if isinstance(value, str) else f"{value:.3g}"
