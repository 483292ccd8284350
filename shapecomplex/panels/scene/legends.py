"""Colour tables and legends, for models and volumes alike."""

import textwrap
from typing import Any

import numpy as np
import slicer

from shapecomplex.report.colours import GREY, SCALES, channels

_COLUMNS = 34


def fill_table(table: Any, scale: str) -> None:
    stops = np.array([channels(own) for own in SCALES[scale]])
    places = np.linspace(0, len(stops) - 1, 256)
    changing = table.StartModify()
    table.SetTypeToUser()
    table.SetNumberOfColors(len(places))
    for index, rgb in enumerate(
        np.transpose([np.interp(places, range(len(stops)), c) for c in stops.T])
    ):
        table.SetColor(index, str(index), *rgb, 1.0)
    table.GetLookupTable().SetNanColor(*channels(GREY), 1.0)
    table.EndModify(changing)


def show_legend(node: Any, colouring: dict[str, Any]) -> None:
    legend = slicer.modules.colors.logic().AddDefaultColorLegendDisplayNode(node)
    legend.SetTitleText(_title(colouring))
    legend.SetUseColorNamesForLabels(False)
    form = "%.2g" if colouring["high"] < 99 else "%.0f"
    legend.SetLabelFormat(form)
    legend.GetLabelTextProperty().SetFontFamilyToArial()
    labels = [form % value for value in np.linspace(colouring["low"], colouring["high"], 7)]
    legend.SetNumberOfLabels(len(labels))
    legend.SetSize(0.015 * max(2.6, *map(len, labels)), 0.3)  # the font follows from it
    legend.SetPosition(0.02, 0.72)  # its title goes above
    legend.SetVisibility(True)


def unit_of(colouring: dict[str, Any]) -> str:
    return "-log10 p" if colouring["scale"] == "p" else str(colouring["unit"])


def _title(colouring: dict[str, Any]) -> str:
    title = colouring["title"].removesuffix(", where significant").replace(" (", "\n(")
    lines, unit = title.splitlines(), unit_of(colouring)
    lines += [unit] * (unit != "FA")  # which is a ratio, and is in the title
    lines += [f"grey: {colouring['grey']}"] * bool(colouring["grey"])
    text = "\n".join(textwrap.fill(line, _COLUMNS) for line in lines)
    return text.replace("$", r"\$")  # VTK takes what stands between two for a formula
