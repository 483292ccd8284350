"""The few kinds of widget that panels are built from, and messages in a panel's words."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import ctk
import qt

_WARNING_ON_LIGHT, _WARNING_ON_DARK = "#b03000", "#ffb070"
# White is hard to read on the highlight of Slicer's dark style, and easy on this blue in both.
_MAIN_BUTTON = """
QPushButton { font-weight: bold; padding: 6px 14px }
QPushButton:enabled { background: #1c6dc0; color: white; border: none; border-radius: 3px }
QPushButton:enabled:hover, QPushButton:enabled:focus { background: #155a9f }
QPushButton:enabled:pressed { background: #0f4478 }
"""
_SETTLING_MS = 100
_MOST_IN_A_TIP = 15  # more would run off the screen
_QUESTION = {"groups": "Groups", "blocks": "Blocks", "only": "Only"}
_IN_SIGHT = {"adjust": "Adjust for"}
QUESTION_TITLE, EXPERT_TITLE = "Groups, pairs and more", "Expert settings"
_VALUE = r'[^\s=]+=\S*\w|(?:ras|lps)\b|(?<=blocks )\w+|(?<=groups )[^\s"]+ [^\s"]+$'
_FLAG = re.compile(
    rf"(?P<verb>\b(?:[Pp]ass|[Uu]se|as in) )?(?<!\S)--(?P<name>[a-z][a-z-]*)"
    rf"(?: (?P<value>{_VALUE})| (?P<by>with)\b)?"
)
_KEYWORD = re.compile(r'(?<=^Setting )"(\w+)"|(?<!\S)([a-z]+(?:_[a-z]+)+)(?=[:,]? )')


class Section:
    """A part of a panel. ``controls`` are its widgets by name."""

    def __init__(self, panel: Any) -> None:
        self.panel, self.logic = panel, panel.logic
        self.box = qt.QWidget()
        self.layout = Form(self.box)
        self.layout.grid.setContentsMargins(0, 0, 0, 0)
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
        button.connect("clicked()", lambda: self.panel.attempt(action))
        return button

    def main_button(self, text: str, tip: str, action: Callable[[], object]) -> Any:
        """The one that a step is there for."""
        button = self.button(text, tip, action)
        set_main(button, True)
        self.panel.follow_style(lambda: set_main(button, bool(button.styleSheet)))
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

    def listing(self, name: str, tip: str, on_click: Callable[[int], object]) -> Any:
        """A list whose rows act when they are clicked, or entered from the keyboard."""
        rows = self.controls[name] = qt.QListWidget()
        rows.setToolTip(tip)
        rows.setHorizontalScrollBarPolicy(qt.Qt.ScrollBarAlwaysOff)
        rows.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)

        def act(item: Any) -> None:
            if not self.logic.runner.job:  # a double click sends both signals
                self.panel.attempt(lambda: on_click(rows.row(item)))

        for signal in ("itemClicked", "itemActivated"):
            rows.connect(f"{signal}(QListWidgetItem*)", act)
        return rows

    def text(self, name: str, bold: bool = False, warning: bool = False) -> Any:
        """Adds a label in a row of its own."""
        made = self.controls[name] = label(bold)
        if warning:
            self.panel.follow_style(lambda: made.setStyleSheet(f"color: {warning_colour()}"))
        self.layout.addRow(made)
        return made

    def hint(self, text: str) -> None:
        """Adds a sentence that stays."""
        self.layout.addRow(made := label())  # first, or it would flash as a window of its own
        say(made, [text])

    def row(self, *widgets: Any) -> Any:
        row = qt.QHBoxLayout()
        row.setSpacing(5)
        for widget in widgets:
            row.addWidget(widget)
        self.layout.addRow(row)
        return row

    @contextmanager
    def folded(self, title: str) -> Iterator[Any]:
        """Rows that are added meanwhile go into a fold, which is closed at first."""
        box, layout = folding(title)
        outer, self.layout = self.layout, layout
        try:
            yield box
        finally:
            self.layout = outer
        outer.addRow(box)


class Step(Section):
    """A page of a panel. Only one is shown at a time."""

    title: str
    follows: tuple[str, ...] = ()  # the worker's tasks that lead here
    uses_result = False  # the panel then says which result that is
    lists_nodes = False  # it is then refreshed when the scene gains one

    def is_open(self) -> bool:
        """Whether the steps before it have given it something to work on."""
        return True

    def is_reached(self) -> bool:
        """Whether the work has come this far. A panel opens on the last such step."""
        return False

    def is_in_view(self) -> bool:
        """Whether the 3-D view shows what only this step is about."""
        return False

    def arrive(self) -> None:
        """The user has come here, so the view must show what the step speaks of."""
        if self.uses_result:
            self.logic.take_view()

    def leave(self) -> None:
        """Stop what runs by itself."""

    def next_button(self, to: str, tip: str) -> Any:
        return self.main_button(f"Next: {to}", tip, self.panel.steps.forward)


def set_main(button: Any, is_main: bool) -> None:
    button.setStyleSheet("")  # or it would keep the colours of an earlier style
    button.setStyleSheet(_MAIN_BUTTON * is_main)


def warning_colour() -> str:
    is_dark = qt.QApplication.palette().color(qt.QPalette.Window).lightness() < 128
    return _WARNING_ON_DARK if is_dark else _WARNING_ON_LIGHT


class Form:
    """Rows of a title and a field. QFormLayout would give wrapped text the wrong height."""

    def __init__(self, box: Any) -> None:
        self.grid, self._rows = qt.QGridLayout(box), 0
        self.grid.setVerticalSpacing(4)
        self.grid.setColumnStretch(1, 1)

    def addRow(self, *parts: Any) -> None:
        """One widget or layout across the row, or else a title and a field."""
        for column, part in enumerate(parts):
            part = qt.QLabel(part) if isinstance(part, str) else part
            add = self.grid.addLayout if part.inherits("QLayout") else self.grid.addWidget
            add(part, self._rows, column, 1, 3 - len(parts))
        self._rows += 1


def folding(title: str) -> tuple[Any, Form]:
    """A closed fold, and the layout of its rows."""
    box, inside = ctk.ctkCollapsibleButton(), qt.QWidget()  # or a row that is shown would peep out
    around = qt.QVBoxLayout(box)
    around.setContentsMargins(0, 0, 0, 0)
    around.addWidget(inside)
    box.text, box.collapsedHeight, box.collapsed = title, 0, True
    box.connect("contentsCollapsed(bool)", lambda closed: None if closed else bring_into_sight(box))
    return box, Form(inside)


def bring_into_sight(widget: Any) -> None:
    """Scrolls the panel to it, once the layout has settled. Of a tall one, the top is shown."""

    def scroll() -> None:
        area = widget
        while area and not area.inherits("QScrollArea"):
            area = area.parentWidget()
        if area and widget.visible:
            top = widget.mapTo(area.widget(), qt.QPoint(0, 0)).y()
            for y in (top + widget.height, top):
                area.ensureVisible(0, y, 0, 0)

    qt.QTimer.singleShot(_SETTLING_MS, scroll)


def label(bold: bool = False) -> Any:
    """For text that may hold users' words, which must not be taken for markup."""
    made = qt.QLabel()
    made.setTextFormat(qt.Qt.PlainText)
    made.setWordWrap(True)
    made.setTextInteractionFlags(qt.Qt.TextSelectableByMouse)
    made.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Preferred)
    if bold:
        font = made.font
        font.setBold(True)
        made.setFont(font)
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


def list_rows(rows: Any, texts: Sequence[str], most: int) -> None:
    """Fills a list, and makes it as tall as its rows, up to ``most``."""
    rows.clear()
    rows.addItems(list(texts))
    rows.setVisible(bool(texts))
    if texts:
        rows.setFixedHeight(rows.sizeHintForRow(0) * min(len(texts), most) + 2 * rows.frameWidth)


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
    labels, named = {**labels, **_QUESTION, **_IN_SIGHT}, list[str]()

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

    message = message.replace("with shapecomplex anatomy", 'with "Add anatomy", in step 3')
    message = _FLAG.sub(of_flag, _KEYWORD.sub(of_keyword, message))
    hidden = (name for name in named if name not in (*basic, *_IN_SIGHT))
    folds = [QUESTION_TITLE if name in _QUESTION else EXPERT_TITLE for name in hidden]
    return f'{message.removesuffix(".")}. See "{folds[0]}".' if folds else message
