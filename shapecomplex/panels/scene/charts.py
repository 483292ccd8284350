"""Scores and ROC curves as table and plot nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkTable

from shapecomplex.errors import InputError
from shapecomplex.io.names import as_cell_text
from shapecomplex.panels.scene.state import State
from shapecomplex.report.colours import SERIES, channels
from shapecomplex.stats.question import label_of

_CHARTS = ("scores", "roc")


def clear(state: State) -> None:
    for chart in _CHARTS:
        for prefix in (f"{chart}-series", f"{chart}-data"):
            state.remove_from(prefix, 0)
        for role in (f"{chart}-chart", f"{chart}-table"):
            state.remove(role)


def scores(state: State, presentation: dict[str, Any]) -> tuple[Any, Any]:
    """The table and the chart of the subjects' mode scores, in standard deviations."""
    subjects, modes = np.array(presentation["subjects"]), presentation["scores"]
    if not modes:
        raise InputError("This result has no modes. Select an atlas.")
    columns: dict[str, Any] = {"subject": subjects, "fit error, mm": presentation["fit_errors"]}
    if presentation["outliers"]:
        columns["outlier score"] = presentation["outliers"]["scores"]
    for name, values in modes.items():
        columns |= {f"{name} {index + 1}": mode for index, mode in enumerate(values.T)}
    first, *others = modes  # a double atlas plots connectivity against shape
    axes = f"{first} 1", f"{others[-1]} 1" if others else f"{first} 2"
    places = {axis: columns.get(axis, np.zeros(len(subjects))) for axis in axes}
    placed = np.isfinite(list(places.values())).all(axis=0)
    for name, by_subject in presentation["covariates"].items():
        title = f"{name} (covariate)" if name in columns else name
        columns[title] = [label_of(by_subject.get(subject, "")) for subject in subjects]
    group = presentation["covariates"].get(presentation["by"], {})
    lacking = "no value" if group else "subjects"
    labels = np.array([label_of(group.get(subject, lacking)) for subject in subjects])
    places["subject"] = subjects
    series = {
        label: {name: column[placed & (labels == label)] for name, column in places.items()}
        for label in map(str, np.unique(labels[placed]))
    }
    chart = _chart(state, "scores", "Mode scores, in standard deviations", series, lines=False)
    return _table(state, "scores-table", "Mode scores", columns), chart


def roc(state: State, presentation: dict[str, Any]) -> tuple[Any, Any]:
    """The table of the classifiers' rates, and the chart of their ROC curves."""
    if not (classifiers := presentation["classifiers"]):
        raise InputError("There is no ROC curve yet. Cross-validate first.")
    rates = list(classifiers[next(iter(classifiers))]["intervals"])
    columns: dict[str, Any] = {"rate": rates}
    for name, found in classifiers.items():
        low, high = zip(*found["intervals"].values(), strict=True)
        columns |= {
            name: [found[rate] for rate in rates],
            f"{name}, low": low,
            f"{name}, high": high,
        }
    series = {
        name: {"1 - specificity": found["roc"][:, 0], "sensitivity": found["roc"][:, 1]}
        for name, found in classifiers.items()
    }
    chart = _chart(state, "roc", "ROC of held-out subjects", series, lines=True)
    return _table(state, "roc-table", "Classification", columns), chart


def _table(state: State, role: str, name: str, columns: Mapping[str, Sequence[Any]]) -> Any:
    table = vtkTable()
    for title, values in columns.items():
        if isinstance(values[0], str):
            column = vtkStringArray()
            for value in values:  # Slicer saves tables for spreadsheets
                column.InsertNextValue(as_cell_text(str(value)))
        else:
            column = numpy_to_vtk(np.array(values, float), deep=True)
        column.SetName(as_cell_text(title))
        table.AddColumn(column)
    node = state.node_for(role, "vtkMRMLTableNode", name)
    node.SetAndObserveTable(table)
    node.SetUseColumnTitleAsColumnHeader(True)
    return node


def _chart(
    state: State, role: str, title: str, series: Mapping[str, dict[str, Any]], lines: bool
) -> Any:
    chart = state.node_for(f"{role}-chart", "vtkMRMLPlotChartNode", title)
    kinds = slicer.vtkMRMLPlotSeriesNode
    chart.RemoveAllPlotSeriesNodeIDs()
    chart.SetTitle(title)
    for index, (name, columns) in enumerate(series.items()):
        x, y, *labels = map(as_cell_text, columns)
        node = state.node_for(f"{role}-series{index}", "vtkMRMLPlotSeriesNode", name)
        data = _table(state, f"{role}-data{index}", f"{role}: {name}", columns)
        node.SetAndObserveTableNodeID(data.GetID())
        node.SetPlotType(kinds.PlotTypeScatter)
        node.SetXColumnName(x)
        node.SetYColumnName(y)
        node.SetLabelColumnName("".join(labels))
        node.SetLineStyle(kinds.LineStyleSolid if lines else kinds.LineStyleNone)
        node.SetMarkerStyle(kinds.MarkerStyleNone if lines else kinds.MarkerStyleCircle)
        node.SetColor(*channels(SERIES[index % len(SERIES)]))
        chart.AddAndObservePlotSeriesNodeID(node.GetID())
        chart.SetXAxisTitle(x)
        chart.SetYAxisTitle(y)
    return chart
