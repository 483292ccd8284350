"""Step 2: the settings, as a form made from their description."""

import re
from collections.abc import Mapping
from typing import Any

import qt

from shapecomplex.errors import InputError
from shapecomplex.models.settings import Description, one_of
from shapecomplex.panels.widgets.parts import Section, fill, folding, quietly

_AUTOMATIC = "automatic"
_BASIC = ("align", "deformation_width")
_FRAME = Description(
    "Frame of files that state none",
    "Default: lps, as Slicer reads models, or ras if all are bundles.",
    one_of("ras", "lps"),
    "ras|lps",
)


class SettingsForm(Section):
    title = "2. Settings"

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self._defaults = vars(self.logic.settings_kind())
        self._about = self.logic.settings_kind.descriptions() | {"untagged_frame": _FRAME}
        expert, expert_layout = folding("Expert settings", collapsed=True)
        expert_layout.setRowWrapPolicy(qt.QFormLayout.WrapAllRows)
        for name in sorted(self._about, key=lambda own: own in ("threads", "device")):
            about, field = self._about[name], self._field(name)
            hint = " By structure, write: hippocampus=4; amygdala=3" * about.by_structure
            field.setToolTip(f"<p>{about.help}{hint}</p>")
            (self.layout if name in _BASIC else expert_layout).addRow(about.title, field)
        self.layout.addRow(expert)

    def _choices(self, name: str) -> list[str]:
        metavar = self._about[name].metavar
        if "|" not in metavar or not metavar.islower():
            return []
        return [_AUTOMATIC] * (self._defaults.get(name) is None) + metavar.split("|")

    def _field(self, name: str) -> Any:
        if choices := self._choices(name):
            menu = self.menu(name, lambda index: self._store(name, choices[index]))
            fill(menu, choices)
            return menu
        edit = self.controls[name] = qt.QLineEdit()
        edit.connect("textChanged(QString)", lambda text: self._store(name, text))
        return edit

    def _store(self, name: str, text: str) -> None:
        state = self.logic.state
        state.set(settings=state.get("settings", {}) | {name: "" if text == _AUTOMATIC else text})

    def given(self) -> dict[str, Any]:
        """As keywords. The worker checks their values, with the subjects."""
        typed = {
            n: text.strip()
            for n, text in self.logic.state.get("settings", {}).items()
            if text.strip()
        }
        return {
            name: self._by_structure(name, text) if "=" in text else text
            for name, text in typed.items()
        }

    def _by_structure(self, name: str, text: str) -> dict[str, str]:
        pairs = [part.partition("=") for part in re.split(r";|,(?=[^;,]*=)", text) if part.strip()]
        if not all(sign for _, sign, _ in pairs):
            raise InputError(f"{self._about[name].label}: write it as hippocampus=4; amygdala=3.")
        return {structure.strip(): value.strip() for structure, _, value in pairs}

    def refresh(self) -> None:
        state = self.logic.state
        self.box.setEnabled(not self.logic.runner.job)
        if not self.changed("form", tuple(map(state.text, ("settings", "check", "revision")))):
            return
        typed, found = state.get("settings", {}), state.get("check", {}).get("defaults", {})
        for name, field in self.controls.items():
            text, default = typed.get(name, ""), self._defaults.get(name)
            if choices := self._choices(name):
                fill(field, choices, choices.index(text or default or _AUTOMATIC))
                continue
            if field.text != text:
                with quietly(field):
                    field.setText(text)
            worked_out = (
                f"{_AUTOMATIC}: {_short(found[name])}"
                if found.get(name) and not text
                else _AUTOMATIC
            )
            field.setPlaceholderText(worked_out if default is None else str(default))


def _short(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}={own:.3g}" for name, own in value.items())
    return f"{value:.3g}"
