"""Colour tables and legends, for models and volumes alike."""

import math
import textwrap
from typing import Any

import numpy as np
import slicer

from shapecomplex.report.colours import GREY, UNCOVERED, channels, colours_of

_COLUMNS = 34
_LINE, _TITLE_LINE, _TALLEST = 0.05, 0.035, 0.7  # of the view's height
_DIGIT = 0.017  # of its width
_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)  # between labels, times a power of ten
# A legend can only print values, here -log10 p, or the names of a few colours. So p comes in
# classes, each one unit wide. Only what is significant has a value.
_P_CLASSES = ("0.05", "0.01", "0.001", "0.0001")
_NO_P = "no p"
_P_RANGE = (1 - 1e-5, 5 - 1e-5)  # rounding must not take p = 0.01 out of its class
_NOT_IN_THE_DATA_MODULE = (
    slicer.vtkMRMLSubjectHierarchyConstants.GetSubjectHierarchyExcludeFromTreeAttributeName()
)


def fill_table(table: Any, scale: str, patchy: bool = False) -> None:
    """With ``patchy``, its first colour stands for what the map does not cover.

    Slicer draws with a copy of the table, which lacks any colour for values below its range.
    """
    names = _P_CLASSES if scale == "p" else [str(index) for index in range(256)]
    colours = colours_of(np.linspace(0, 1, len(names)), scale, 0, 1)
    if patchy:  # a class of its own, or one shade of the 256
        rest = slice(int(scale != "p"), None)
        names, colours = [_NO_P, *names[rest]], np.vstack([channels(UNCOVERED), colours[rest]])
    changing = table.StartModify()
    table.SetTypeToUser()
    # Hidden, it would be saved in a folder that saving a scene of a similar name clears.
    table.SetHideFromEditors(False)
    table.SetAttribute(_NOT_IN_THE_DATA_MODULE, "1")
    table.SetNumberOfColors(len(names))
    for index, (name, rgb) in enumerate(zip(names, colours, strict=True)):
        table.SetColor(index, name, *rgb, 1.0)
    table.GetLookupTable().SetNanColor(*channels(GREY), 1.0)
    table.EndModify(changing)


def is_patchy(colouring: dict[str, Any] | None) -> bool:
    """Whether it says nothing of some points."""
    return bool(colouring and colouring.get("uncovered") is not None)


def range_of(colouring: dict[str, Any]) -> tuple[float, float]:
    """The values at the two ends of the colour table."""
    if colouring["scale"] == "p":
        return _P_RANGE[0] - is_patchy(colouring), _P_RANGE[1]
    ticks = _ticks(colouring)
    return ticks[0], ticks[-1]


def show_legend(node: Any, colouring: dict[str, Any]) -> None:
    """A volume's window is set to match."""
    if node.IsA("vtkMRMLScalarVolumeNode"):
        node.GetDisplayNode().SetWindowLevelMinMax(*range_of(colouring))
    of_p = colouring["scale"] == "p"
    classes = [*[_NO_P] * is_patchy(colouring), *_P_CLASSES]
    labels = classes if of_p else [f"{value:g}" for value in _ticks(colouring)]
    legend = slicer.modules.colors.logic().AddDefaultColorLegendDisplayNode(node)
    legend.SetTitleText(title := _title(colouring))
    legend.SetUseColorNamesForLabels(of_p)
    legend.SetLabelFormat("%s" if of_p else "%g")
    legend.GetLabelTextProperty().SetFontFamilyToArial()
    legend.SetNumberOfLabels(len(labels))
    # The font grows to fill the box. Unless the width limits it, a small view leaves it no room.
    lines = len(title.splitlines())
    height = min(_LINE * (len(labels) + lines), _TALLEST)
    top = max(0.98 - _TITLE_LINE * lines, height)  # the title goes above it
    digits = max(len(text) - (text.count(".") + text.count("-")) / 2 for text in labels)
    legend.SetSize(_DIGIT * (digits + 0.5), height)
    legend.SetPosition(0.02, (top - height) / (1 - height))  # as a share of the room that is left
    legend.SetVisibility(True)


def unit_of(colouring: dict[str, Any]) -> str:
    """Of the values that a node holds."""
    return "-log10 p" if colouring["scale"] == "p" else str(colouring["unit"])


def _ticks(colouring: dict[str, Any]) -> list[float]:
    """Round numbers from zero, or to both sides of it, that just cover the values."""
    high, signed = colouring["high"] * (1 - 1e-6), colouring["low"] < 0
    power = 10.0 ** math.floor(math.log10(high))
    steps = [factor * scale for scale in (power / 10, power) for factor in _STEPS]
    fitting = [(n, s) for n in ((2, 3) if signed else (4, 5)) for s in steps if n * s >= high]
    count, step = min(fitting, key=math.prod)
    return [index * step for index in range(-count * signed, count + 1)]


def _title(colouring: dict[str, Any]) -> str:
    title, unit = colouring["title"].removesuffix(", where significant"), colouring["unit"]
    if colouring["scale"] == "p":
        lines = title.replace(" (", ", at most\n(", 1).splitlines()
    elif unit == "FA":  # which is a ratio, and is in the title
        lines = [title]
    else:
        lines = [f"{title}, {unit}"] if len(title + unit) + 2 <= _COLUMNS else [title, unit]
    lines += filter(None, [colouring.get("contrast")])
    lines += [f"grey: {colouring['grey']}"] * bool(colouring["grey"])
    lines += ["dull green: not in this map"] * is_patchy(colouring)
    text = "\n".join(textwrap.fill(line, _COLUMNS) for line in lines)
    return text.replace("$", r"\$")  # VTK takes what stands between two for a formula
