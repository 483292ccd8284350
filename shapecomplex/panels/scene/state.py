"""A module's state in its parameter node, and whose turn it is in the 3-D view.

Scenes store it, so a change is a new format version.
"""

import json
import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import slicer

from shapecomplex.errors import Note, Place
from shapecomplex.io.study.roster import Roster

OURS = "ShapeComplex.Role"  # the attribute of every node that we make, and so of a user's clone
_ORIGINAL = "ShapeComplex.Original"  # the id of the node that held the role, which no clone has
PATIENT, EXPECTED = "patient", "expected"  # roles, each with a structure's number
_ASIDE = "ShapeComplex.Aside"  # marks what we hid, unlike what the user did
_NOT_HELD = (None, "result", "preview")  # roles that no parameter node need refer to


class State:
    """Values are JSON. Nodes are held by reference, never by name or id."""

    def __init__(self, parameter_node: Callable[[], Any]) -> None:
        self._node = parameter_node

    def text(self, name: str) -> str:
        return str(self._node().GetParameter(name) or "")

    def get(self, name: str, default: Any = None) -> Any:
        return json.loads(text) if (text := self.text(name)) else default

    def set(self, **values: Any) -> None:
        with self.changing():
            for name, value in values.items():
                # Scene files give a meaning of their own to % and ;, but keep JSON's escapes.
                text = json.dumps(value).replace("%", "\\u0025").replace(";", "\\u003b")
                self._node().SetParameter(name, text)

    def changing(self) -> Any:
        """A block after which observers are told once."""
        return slicer.util.NodeModify(self._node())

    @property
    def roster(self) -> Roster:
        return Roster.of(stored) if (stored := self.get("roster")) else Roster()

    @property
    def problems(self) -> list[str]:
        """Of the last check. Those that concern a subject are notes."""
        problems = self.get("check", {}).get("problems", ())
        return [Note.restored(**p) if isinstance(p, dict) else _from_version_4(p) for p in problems]

    def set_roster(self, roster: Roster, **values: Any) -> None:
        self.set(roster=asdict(roster), **values)

    def node(self, role: str) -> Any:
        return self._node().GetNodeReference(role)

    def refer(self, role: str, node: Any) -> None:
        self._node().SetNodeReferenceID(role, node.GetID() if node else None)

    def node_for(self, role: str, kind: str, name: str) -> Any:
        """Our node in that role, made if it is not there."""
        if (node := self.node(role)) and node.GetClassName() != kind:
            self.remove(role)
        if not (node := self.node(role)):
            node = self.adopt(role, slicer.mrmlScene.AddNewNodeByClass(kind, name))
        elif node.GetName() != name:
            node.SetName(name)
        return node

    def adopt(self, role: str, node: Any) -> Any:
        node.SetAttribute(OURS, role)
        node.SetAttribute(_ORIGINAL, node.GetID())
        self.refer(role, node)
        return node

    def remove(self, role: str) -> None:
        if node := self.node(role):
            self.refer(role, None)
            remove_node(node)

    def remove_orphans(self) -> None:
        """A scene that is loaded over another takes the roles, and leaves their holders behind.

        A clone is the user's. It stays, and so does the colour table that it shares.
        """
        marked = [n for n in nodes_of("vtkMRMLNode") if n.GetAttribute(OURS) not in _NOT_HELD]
        for node in sorted(marked, key=lambda node: node.IsA("vtkMRMLColorNode")):
            if is_ours(node):
                node.SetAttribute(_ORIGINAL, node.GetID())  # loading may have changed the id
            elif node.GetAttribute(_ORIGINAL) == node.GetID() and not _colours_a_node(node):
                remove_node(node)
            else:
                for name in (OURS, _ORIGINAL, _ASIDE):
                    node.RemoveAttribute(name)

    def numbered(self, prefix: str) -> dict[int, Any]:
        """The nodes in the roles prefix0, prefix1 and so on."""
        roles: list[str] = []
        self._node().GetNodeReferenceRoles(roles)
        numbers = (role.removeprefix(prefix) for role in roles)
        return {int(n): node for n in numbers if n.isdecimal() and (node := self.node(prefix + n))}

    def remove_from(self, prefix: str, first: int) -> None:
        for number in self.numbered(prefix):
            if number >= first:
                self.remove(f"{prefix}{number}")

    def is_waiting(self) -> bool:
        return bool((node := self.node("model0")) and node.GetAttribute(_ASIDE))

    def shows_the_patient(self) -> bool:
        return bool((node := self.node(f"{PATIENT}0")) and not node.GetAttribute(_ASIDE))

    def _holds(self, node: Any, of_patient: bool) -> bool:
        role = node.GetAttribute(OURS)
        return self.node(role) is node and role.startswith((PATIENT, EXPECTED)) == of_patient

    def take_turn(self, of_patient: bool = False) -> None:
        """Show this module's result, or else its patient, as it was, and hide all else of ours."""
        for node in shown_nodes():
            if not self._holds(node, of_patient):
                _step_aside(node)
                continue
            for part in (node, *displays_of(node)):
                if part.GetAttribute(_ASIDE):
                    part.RemoveAttribute(_ASIDE)
                    if part is not node:
                        part.SetVisibility(True)

    def keep_waiting(self) -> None:
        """Hide this module's nodes again, after they were built anew out of turn."""
        for node in shown_nodes():
            if self._holds(node, False):
                _step_aside(node)


def as_check(reply: dict[str, Any]) -> dict[str, Any]:
    """The worker's reply to a check, as the state keeps it."""
    problems = [p.plain() if isinstance(p, Note) else p for p in reply.get("problems", ())]
    return reply | {"problems": problems} if problems else reply


def _from_version_4(problem: str) -> str:
    """A stored sentence as a note on its subject. Version 4 kept only sentences."""
    if found := re.fullmatch(r'(Subject (.+?)(?:, "(.+?)")?): (.*)', problem, re.DOTALL):
        return Place(*found.groups()[:3]).problem(found[4])
    return problem


def is_ours(node: Any) -> bool:
    """Whether a module made it. The attribute alone does not tell, since a clone has it too."""
    if (role := node.GetAttribute(OURS)) in _NOT_HELD:
        return role is not None
    modules = nodes_of("vtkMRMLScriptedModuleNode")
    return any(module.GetNodeReference(role) is node for module in modules)


def _colours_a_node(table: Any) -> bool:
    displays = (d for node in nodes_of("vtkMRMLDisplayableNode") for d in displays_of(node))
    return any(display.GetColorNodeID() == table.GetID() for display in displays)


def remove_node(node: Any) -> None:
    """Removes it from the scene, with its display and storage nodes."""
    helpers = displays_of(node) if node.IsA("vtkMRMLDisplayableNode") else []
    for display in [part for part in helpers if part.IsA("vtkMRMLFiberBundleDisplayNode")]:
        helpers.insert(0, display.GetDiffusionTensorDisplayPropertiesNode())
    if node.IsA("vtkMRMLStorableNode"):
        helpers.append(node.GetStorageNode())
    # The node first: the Data module logs an error for a model that has lost its display.
    for part in (node, *helpers[::-1]):
        if part and part.GetScene():
            slicer.mrmlScene.RemoveNode(part)


def displays_of(node: Any) -> list[Any]:
    """Slicer gives None for one that is referred to, but is not in the scene."""
    return list(filter(None, map(node.GetNthDisplayNode, range(node.GetNumberOfDisplayNodes()))))


def nodes_of(kind: str) -> list[Any]:
    return list(slicer.util.getNodesByClass(kind))


def shown_nodes() -> list[Any]:
    """Those that show a result, of any module."""
    nodes = nodes_of("vtkMRMLModelNode")
    return [node for node in nodes if is_ours(node) and node.GetAttribute(OURS) != "preview"]


def _step_aside(node: Any) -> None:
    node.SetAttribute(_ASIDE, "yes")
    for display in displays_of(node):
        if display.GetVisibility():
            display.SetAttribute(_ASIDE, "yes")
            display.SetVisibility(False)
