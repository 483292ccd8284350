"""The roster's nodes: held by reference, and written out when the worker needs them."""

import re
import uuid
from collections.abc import Mapping
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from shapecomplex.errors import InputError, Place, Problems, suggestion
from shapecomplex.io.study.roster import Roster
from shapecomplex.panels.scene.export import export, source_volume
from shapecomplex.panels.scene.state import State
from shapecomplex.panels.scene.subjects import LABELLED, MESHES, NO_TENSORS, SERIES, TENSORS
from shapecomplex.stats.question import label_of

_NODE = re.compile(r"\0(input\w+)(?:#(.*))?", re.DOTALL)  # no file's name starts with a null


def roster_of(state: State, subjects: Mapping[str, Any], covariates: Mapping[str, Any]) -> Roster:
    """A shape is a file, a node, or a node with a segment's name or id, or a label."""
    roster = _roster(subjects, covariates, roles := nodes_in(state))
    for node, role in roles.items():
        state.refer(role, node)
    return roster


def _roster(
    subjects: Mapping[str, Any], covariates: Mapping[str, Any], roles: dict[Any, str]
) -> Roster:
    """Further nodes are added to ``roles``."""
    roster, problems = Roster(covariates=list(covariates)), Problems()
    for subject, shapes in subjects.items():
        for name, given in shapes.items():
            with problems.collect(Place(f'Subject {subject}, "{name}"', str(subject), name)):
                if given is not None:
                    roster.add(str(subject), name, _cell(given, roles))
    for name, values in covariates.items():
        for subject, value in values.items():
            if str(subject) not in roster.cells:
                problems.add(
                    f'Covariate "{name}": there is no subject {subject!r}. '
                    f"{suggestion(str(subject), roster.cells)}"
                )
            elif value is not None:
                roster.cells[str(subject)][name] = label_of(value)
    problems.raise_any()
    return roster


def source_volumes(state: State) -> dict[str, dict[str, Any]]:
    """By subject, the volume that one of its listed segmentations was drawn on, if any was."""
    found = {}
    for subject, row in state.roster.cells.items():
        nodes = (state.node(match[1]) for match in map(_NODE.fullmatch, row.values()) if match)
        if volume := next(filter(None, map(source_volume, filter(None, nodes))), None):
            found[subject] = volume
    return found


def nodes_in(state: State) -> dict[Any, str]:
    """The listed nodes, with their roles."""
    cells = (cell for row in state.roster.cells.values() for cell in row.values())
    roles = {match[1] for match in map(_NODE.fullmatch, cells) if match}
    return {node: role for role in roles if (node := state.node(role))}


def _cell(given: Any, roles: dict[Any, str]) -> str:
    if isinstance(given, str | PathLike):
        return str(Path(given).absolute())
    node, part = given if isinstance(given, tuple) else (given, None)
    in_scene = hasattr(node, "GetScene") and node.GetScene()
    if in_scene and node.IsA(SERIES):
        raise InputError(NO_TENSORS)
    if not (in_scene and any(map(node.IsA, (*MESHES, *LABELLED, TENSORS)))):
        raise InputError(
            "give a file, or a model, segmentation, label map, markup or tensor node of the scene."
        )
    if node.IsA("vtkMRMLSegmentationNode"):
        part = _segment_id(node.GetSegmentation(), part)
    role = roles.setdefault(node, f"input{uuid.uuid4().hex[:12]}")
    return f"\0{role}" if part is None else f"\0{role}#{part}"


def _segment_id(segments: Any, wanted: str | None) -> str:
    ids = [segments.GetNthSegmentID(index) for index in range(segments.GetNumberOfSegments())]
    names = {key: segments.GetSegment(key).GetName() for key in ids}
    found = [key for key in ids if wanted in (None, names[key])]
    found = found or [key for key in ids if key == wanted]
    if wanted in ids and wanted in found:
        return str(wanted)
    if len(found) != 1:
        raise InputError(
            f"name one segment, as (node, name). {suggestion(str(wanted), names.values())}"
        )
    return str(found[0])


def describe(state: State, cell: str) -> str:
    """A cell as the user knows it."""
    if not (match := _NODE.fullmatch(cell)):
        return re.split(r"[/\\]", cell)[-1]
    if not (node := state.node(match[1])):
        return "(deleted)"
    segment = node.IsA("vtkMRMLSegmentationNode") and node.GetSegmentation().GetSegment(match[2])
    part = segment.GetName() if segment else match[2]
    return f"{node.GetName()}#{part}" if part else str(node.GetName())


def exported(
    state: State, roster: Roster, folder: Path, as_masks: bool
) -> tuple[dict[str, Any], dict[str, str]]:
    """The roster with files in place of nodes, and what to call those files in messages."""
    cells = {subject: dict(row) for subject, row in roster.cells.items()}
    names, problems = dict[str, str](), Problems()
    for subject, row in cells.items():
        for column in roster.structures:
            if not (match := _NODE.fullmatch(row.get(column, ""))):
                continue
            node, known_as = state.node(match[1]), describe(state, row[column])
            place = Place(f'Subject {subject}, "{column}"', subject, column, known_as)
            with problems.collect(place):
                if not node:
                    raise InputError("its node is no longer in the scene. List the subjects again.")
                row[column] = export(node, match[2], folder / f"node-{len(names)}", as_masks)
                names[row[column]] = known_as
                names[row[column].removesuffix(f"#{match[2]}")] = node.GetName()
    problems.raise_any()
    return asdict(replace(roster, cells=cells)), names


def exported_person(
    subject: str, shapes: Mapping[str, Any], covariates: Mapping[str, Any], folder: Path
) -> tuple[dict[str, Any], dict[str, str]]:
    """As ``exported``, of one who is not on the list. The scene keeps no reference to the nodes."""
    roles: dict[Any, str] = {}
    roster = _roster({subject: shapes}, {n: {subject: v} for n, v in covariates.items()}, roles)
    holder: Any = SimpleNamespace(node={role: node for node, role in roles.items()}.get)
    return exported(holder, roster, folder, False)


def plain(value: Any, folder: Path) -> Any:
    """Settings with files in place of nodes, such as a model that is the template."""
    if isinstance(value, Mapping):
        return {name: plain(item, folder) for name, item in value.items()}
    if hasattr(value, "IsA"):
        return export(value, None, folder / value.GetID())
    return str(Path(value).absolute()) if isinstance(value, PathLike) else value


def by_structure(text: str) -> dict[str, str] | None:
    """``hippocampus=4; amygdala=3`` as a dict, and None for text of another form."""
    pairs = [part.partition("=") for part in re.split(r";|,(?=[^;,]*=)", text) if part.strip()]
    if not pairs or not all(sign for _, sign, _ in pairs):
        return None
    return {structure.strip(): value.strip() for structure, _, value in pairs}
