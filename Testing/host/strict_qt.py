"""Slicer's `qt` is PythonQt. This stands in for it over PyQt5, and may refuse more, never less."""

import inspect
import os
import re
import types

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

from PyQt5 import QtCore, QtGui, QtWidgets, sip

slot_errors = []  # Qt swallows them, so the tests look here
answers = []  # what the user picks in the next file dialogs
opened_urls = []
_proxies = {}


def raw(value):
    if isinstance(value, Proxy):
        return object.__getattribute__(value, "_raw")
    return [raw(item) for item in value] if isinstance(value, list | tuple) else value


def wrap(value):
    if isinstance(value, list):
        return tuple(map(wrap, value))
    if not isinstance(value, sip.simplewrapper) or hasattr(value, "__int__"):
        return value
    if not isinstance(value, QtCore.QObject):
        return Proxy(value)
    return _proxies.setdefault(id(value), Proxy(value))  # which also keeps the object alive


def _function(function):
    def call(*arguments):  # no keywords
        return wrap(function(*map(raw, arguments)))

    return call


def _property(target, name):
    if isinstance(target, QtCore.QObject):
        meta = target.metaObject()
        if (index := meta.indexOfProperty(name)) >= 0:
            return meta.property(index)
    return None


def _relay(slot, count):
    """PythonQt trims the arguments for a plain function or method, and for nothing else."""
    if inspect.isfunction(slot) or inspect.ismethod(slot):
        parameters = inspect.signature(slot).parameters.values()
        if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
            count = min(count, len(parameters))

    def relay(*arguments):
        try:
            slot(*map(wrap, arguments[:count]))
        except Exception as error:  # noqa: BLE001
            slot_errors.append(error)

    return relay


class Proxy:
    def __init__(self, target):
        object.__setattr__(self, "_raw", target)
        object.__setattr__(self, "_connections", {})

    def __getattr__(self, name):
        target = raw(self)
        if _property(target, name):
            return wrap(target.property(name))
        found = getattr(target, name)
        if isinstance(found, QtCore.pyqtBoundSignal):
            raise AttributeError(f"Connect {name} by its full signature.")
        return _function(found) if callable(found) else found

    def __setattr__(self, name, value):
        found = _property(raw(self), name)
        if not (found and found.isWritable() and raw(self).setProperty(name, raw(value))):
            raise AttributeError(f"{name} cannot be set.")

    def _signal(self, signature):
        target = raw(self)
        if target.metaObject().indexOfSignal(signature) < 0:
            raise ValueError(f"There is no signal {signature}.")
        name, kinds = re.fullmatch(r"(\w+)\((.*)\)", signature).groups()
        return getattr(target, name), len(kinds.split(",")) if kinds else 0

    def connect(self, signature, slot):
        signal, count = self._signal(signature)
        relay = self._connections[signature, slot] = _relay(slot, count)
        signal.connect(relay)

    def disconnect(self, signature, slot):
        self._signal(signature)[0].disconnect(self._connections.pop((signature, slot)))


class Class:
    """Makes proxies, and offers enums and static functions. It cannot be subclassed."""

    def __init__(self, real):
        self._real = real

    def __call__(self, *arguments):
        return wrap(self._real(*map(raw, arguments)))

    def __getattr__(self, name):
        found = getattr(self._real, name)
        return _function(found) if inspect.isbuiltin(found) else found


class _CollapsibleButton(QtWidgets.QGroupBox):
    """ctkCollapsibleButton's members that we use, on a box with a title."""

    contentsCollapsed = QtCore.pyqtSignal(bool)

    def __init__(self):
        super().__init__()
        self._collapsed, self._text = False, ""

    def _set_text(self, text):
        self._text = text
        self.setTitle(f"{'▸' if self._collapsed else '▾'} {text}")

    def _collapse(self, collapsed):
        self._collapsed = collapsed
        self._set_text(self._text)
        self.setFlat(collapsed)
        for child in self.findChildren(QtWidgets.QWidget, options=QtCore.Qt.FindDirectChildrenOnly):
            child.setVisible(not collapsed)
        self.contentsCollapsed.emit(collapsed)

    text = QtCore.pyqtProperty(str, lambda self: self._text, _set_text)
    collapsed = QtCore.pyqtProperty(bool, lambda self: self._collapsed, _collapse)
    collapsedHeight = QtCore.pyqtProperty(int, lambda _: 0, lambda *_: None)


def _answer(*_):
    return str(answers.pop(0))


application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
qt, ctk = types.ModuleType("qt"), types.ModuleType("ctk")
for _module in (QtCore, QtGui, QtWidgets):
    vars(qt).update(
        {name: Class(own) for name, own in vars(_module).items() if name.startswith("Q")}
    )
qt.Signal = None  # PythonQt has it, for subclasses, which this refuses
qt.QFileDialog = types.SimpleNamespace(
    getOpenFileName=_answer, getSaveFileName=_answer, getExistingDirectory=_answer
)
qt.QDesktopServices = types.SimpleNamespace(
    openUrl=lambda url: opened_urls.append(url.toLocalFile())
)
ctk.ctkCollapsibleButton = Class(_CollapsibleButton)
