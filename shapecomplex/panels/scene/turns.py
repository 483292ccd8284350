"""Modules take turns in the 3-D view, where their templates and legends would cover each other."""

from typing import Any

from shapecomplex.panels.scene.state import OURS, State, displays_of, nodes_of

_ASIDE = "ShapeComplex.Aside"  # marks what we hid, unlike what the user did


def shown_nodes() -> list[Any]:
    """Those that show a result, of any module."""
    nodes = nodes_of("vtkMRMLModelNode")
    return [node for node in nodes if node.GetAttribute(OURS) not in (None, "preview")]


def is_waiting(state: State) -> bool:
    return bool((node := state.node("model0")) and node.GetAttribute(_ASIDE))


def take_turn(state: State) -> None:
    """Show this module's nodes as they were, and hide the others'."""
    for node in shown_nodes():
        if state.node(node.GetAttribute(OURS)) is not node:
            _step_aside(node)
            continue
        for own in (node, *displays_of(node)):
            if own.GetAttribute(_ASIDE):
                own.RemoveAttribute(_ASIDE)
                if own is not node:
                    own.SetVisibility(True)


def keep_waiting(state: State) -> None:
    """After this module's nodes were built anew, out of turn."""
    for node in shown_nodes():
        if state.node(node.GetAttribute(OURS)) is node:
            _step_aside(node)


def _step_aside(node: Any) -> None:
    node.SetAttribute(_ASIDE, "yes")
    for display in displays_of(node):
        if display.GetVisibility():
            display.SetAttribute(_ASIDE, "yes")
            display.SetVisibility(False)
