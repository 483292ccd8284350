"""The few kinds of widget that panels are built from, and messages in a panel's words."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import ctk
import qt

WARNING_COLOUR = "#d9480f"  # legible on Slicer's light and dark styles
_MOST_IN_A_TIP = 15  # more would run off the screen
_QUESTION = {"groups": "Groups", "adjust": "Adjust for", "blocks": "Blocks", "only": "Only"}
QUESTION_TITLE, EXPERT_TITLE = "Groups, covariates and pairs", "Expert settings"
_VALUE = r'[^\s=]+=\S*\w|(?:ras|lps)\b|(?<=blocks )\w+|(?<=groups )[^\s"]+ [^\s"]+$'
_FLAG = re.compile(
    rf"(?P<verb>\b(?:[Pp]ass|[Uu]se|as in) )?(?<!\S)--(?P<name>[a-z][a-z-]*)"
    rf"(?: (?P<value>{_VALUE})| (?P<by>with)\b)?"
)
_KEYWORD = re.compile(r'(?<=^Setting )"(\w+)"|(?<!\S)([a-z]+(?:_[a-z]+)+)(?=[:,]? )')


class Section:
    """One numbered step of a panel. ``controls`` are its widgets by name."""

    title: str

    def __init__(self, panel: Any) -> None:
        self.panel, self.logic = panel, panel.logic
        self.box, self.layout = folding(self.title)
        self.controls: dict[str, Any] = {}
        self._seen: dict[str, Any] = {}

    def refresh(self) -> None:
        """Show the logic's state."""

    def changed(self, what: str, now: Any) -> bool:
        """Whether ``what`` differs from last time, so that a step of the slider redraws little."""
        before, self._seen[what] = self._seen.get(what, self), now
        return bool(before != now)

    def button(self, text: str, tip: str, action: Callable[[], object], name: str = "") -> Any:
        button = self.controls[name or text] = qt.QPushButton(text)
        button.setToolTip(tip)
        button.connect("clicked()", lambda: self.panel.attempt(action, self))
        return button

    def menu(self, name: str, tip: str, on_choice: Callable[[int], object] | None = None) -> Any:
        menu = self.controls[name] = qt.QComboBox()
        menu.setToolTip(tip)
        # A long subject's name must not widen the panel.
        menu.setSizeAdjustPolicy(qt.QComboBox.AdjustToMinimumContentsLengthWithIcon)
        menu.setMinimumContentsLength(8)
        if on_choice:
            menu.connect(
                "currentIndexChanged(int)", lambda i: self.panel.attempt(lambda: on_choice(i))
            )
        return menu

    def line(self, name: str, example: str, tip: str) -> Any:
        line = self.controls[name] = qt.QLineEdit()
        line.setPlaceholderText(example)
        line.setToolTip(tip)
        return line

    def text(self, name: str, style: str = "") -> Any:
        """Adds a label in a row of its own."""
        self.controls[name] = label(style)
        self.layout.addRow(self.controls[name])
        return self.controls[name]

    def row(self, *widgets: Any) -> Any:
        row = qt.QHBoxLayout()
        row.setSpacing(5)
        for widget in widgets:
            row.addWidget(widget)
        self.layout.addRow(row)
        return row


def folding(title: str, collapsed: bool = False) -> tuple[Any, Any]:
    box = ctk.ctkCollapsibleButton()
    box.text = title
    layout = qt.QFormLayout(box)
    layout.setFieldGrowthPolicy(qt.QFormLayout.AllNonFixedFieldsGrow)
    layout.setVerticalSpacing(4)
    box.collapsed = collapsed
    return box, layout


def label(style: str = "") -> Any:
    """For text that may hold users' words, which must not be taken for markup."""
    made = qt.QLabel()
    made.setTextFormat(qt.Qt.PlainText)
    made.setWordWrap(True)
    made.setTextInteractionFlags(qt.Qt.TextSelectableByMouse)
    made.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Preferred)
    made.setStyleSheet(style)
    made.setVisible(False)  # until it has something to say
    return made


def say(made: Any, lines: Iterable[str], most: int = 5) -> None:
    lines = list(lines)
    rest = [f"... and {len(lines) - most} more. Point here to read them."] * (len(lines) > most)
    made.setText("\n".join(lines[:most] + rest))
    made.setToolTip("".join(f"<p>{escape(line)}</p>" for line in lines[most:][:_MOST_IN_A_TIP]))
    made.setVisible(bool(lines))


def where_to_open(page: Path) -> str:
    """Always said, since Qt can report success where no browser has opened."""
    return f"If no browser opens, open this file in one: {page}"


def parts_of_text(text: str, separator: str) -> list[str]:
    return list(filter(None, map(str.strip, text.split(separator))))


def tabulate(table: Any, header: Sequence[str], rows: Sequence[Sequence[str]], naming: int) -> None:
    """Fills a read-only table. The first ``naming`` columns are a row's heading."""
    table.setRowCount(len(rows))
    table.setColumnCount(len(header) - naming)
    table.setHorizontalHeaderLabels(list(header[naming:]))
    table.setVerticalHeaderLabels(["\n".join(row[:naming]) for row in rows])
    for index, row in enumerate(rows):
        for column, text in enumerate(row[naming:]):
            item = qt.QTableWidgetItem(text)
            item.setFlags(qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable)
            table.setItem(index, column, item)


@contextmanager
def quietly(widget: Any) -> Iterator[None]:
    blocked = widget.blockSignals(True)
    try:
        yield
    finally:
        widget.blockSignals(blocked)


def fill(menu: Any, texts: Iterable[str], chosen: int | None = None) -> None:
    """Sets a menu's items. Without ``chosen``, the choice stays if it is still there."""
    texts = list(texts)
    if chosen is None:
        chosen = texts.index(menu.currentText) if menu.currentText in texts else 0
    with quietly(menu):
        menu.clear()
        menu.addItems(texts)
        menu.setCurrentIndex(chosen if texts else -1)


def in_panels_words(message: str, labels: Mapping[str, str], basic: Collection[str]) -> str:
    """Puts ``labels`` in place of flags and keywords, and says where one is folded away."""
    labels, named = {**labels, **_QUESTION}, list[str]()

    def field(name: str) -> str:
        named.append(name)
        return f'"{labels[name]}"'

    def of_flag(found: re.Match[str]) -> str:
        name, verb, value = found["name"].replace("-", "_"), found["verb"], found["value"]
        if name not in labels:
            return found[0]
        if value and name == "groups":
            value = value.replace(" ", ", ")
        if verb == "as in " and value:
            return f"as in {value} under {field(name)}"
        if verb and verb != "as in ":
            start = f"{'Set' if verb[0].isupper() else 'set'} {field(name)}"
            return start + (f" to {value}" if value else " to" * bool(found["by"]))
        rest = f" set to {value}" if value else " with" * bool(found["by"])
        return f"{verb or ''}{field(name)}{rest}"

    def of_keyword(found: re.Match[str]) -> str:
        return field(name) if (name := found[1] or found[2]) in labels else found[0]

    message = _FLAG.sub(of_flag, _KEYWORD.sub(of_keyword, message))
    folds = [QUESTION_TITLE if n in _QUESTION else EXPERT_TITLE for n in named if n not in basic]
    return f'{message.removesuffix(".")}. See "{folds[0]}".' if folds else message
