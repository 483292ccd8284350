"""Finds the subjects among the scene's nodes."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import slicer

from shapecomplex.errors import InputError
from shapecomplex.io.study.roster import subjects_and_structures, unused, without_subject
from shapecomplex.panels.scene.state import is_ours, nodes_of
from shapecomplex.shapes.sides import known_name

# A fibre bundle is a model node too.
MESHES = ("vtkMRMLModelNode", "vtkMRMLMarkupsCurveNode", "vtkMRMLMarkupsFiducialNode")
LABELLED = ("vtkMRMLSegmentationNode", "vtkMRMLLabelMapVolumeNode")
TENSORS, SERIES = "vtkMRMLDiffusionTensorVolumeNode", "vtkMRMLDiffusionWeightedVolumeNode"
NO_TENSORS = (
    "A diffusion-weighted series holds no tensors yet. Fit them first, as SlicerDMRI's Diffusion "
    "Tensor Estimation does."
)

Part = tuple[Any, str | None]  # a node, and a segment's id or a label


def subjects_in_scene() -> dict[str, dict[str, Part]]:
    if not (nodes := _users_nodes(MESHES + LABELLED)):
        raise InputError(
            "The scene has no models, segmentations, label maps or curves. Load them, and put each "
            "subject's into a folder in the Data module."
        )
    return _subjects(nodes)


def scans_in_scene() -> dict[str, dict[str, Part]]:
    """Each subject's tensors, and the masks of its regions."""
    if not (tensors := _users_nodes([TENSORS])):
        raise InputError(
            NO_TENSORS
            if _users_nodes([SERIES])
            else "The scene has no tensor volumes. Load them as NRRD, and put each subject's into "
            "a folder in the Data module, with its masks. For NIfTI, or FA with V1, use Table or "
            "Folder."
        )
    return _subjects(tensors + _users_nodes(LABELLED))


def patients_in_scene() -> dict[str, dict[str, Part]]:
    """Each segmentation and label map with its parts, and all models as one more."""
    found: dict[str, dict[str, Part]] = {}
    for node in _users_nodes(LABELLED):
        found[unused(node.GetName() or "unnamed", found)] = parts_of(node)
    meshes: dict[str, Part] = {}
    for node in _users_nodes(MESHES):
        meshes[unused(node.GetName() or "unnamed", meshes)] = node, None
    return found | ({unused("Models", found): meshes} if meshes else {})


def parts_of(node: Any) -> dict[str, Part]:
    found: dict[str, Part] = {}
    for name, selector in _parts(node, node.GetName() or "unnamed"):
        found[unused(name, found)] = node, selector
    return found


def matching_part(structure: str, parts: Collection[str]) -> str | None:
    """The one that has the structure's name, or else the only one that contains it."""
    within = [part for part in parts if structure.casefold() in part.casefold()]
    return known_name(structure, parts) or (within[0] if len(within) == 1 else None)


def _users_nodes(kinds: Sequence[str]) -> list[Any]:
    return [
        node
        for node in nodes_of("vtkMRMLDisplayableNode")
        if any(map(node.IsA, kinds)) and not (node.GetHideFromEditors() or is_ours(node))
    ]


def _subjects(nodes: list[Any]) -> dict[str, dict[str, Part]]:
    """Folders of the subject hierarchy are subjects. Without folders, the nodes' names tell."""
    subjects: dict[str, dict[str, Part]] = {}
    for subject, members in _by_folder(nodes) or _by_name(nodes):
        parts = subjects.setdefault(unused(subject, subjects), {})
        for name, node in members:
            for structure, selector in _parts(node, name):
                parts[unused(structure, parts)] = node, selector
    return subjects


def _by_folder(nodes: list[Any]) -> list[tuple[str, list[tuple[str, Any]]]]:
    """The subjects are the level of folders that has the most of them, or the highest such."""
    hierarchy = slicer.vtkMRMLSubjectHierarchyNode.GetSubjectHierarchyNode(slicer.mrmlScene)
    root = hierarchy.GetSceneItemID()
    levels: dict[int, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for node in nodes:
        folders, item = list[int](), hierarchy.GetItemByDataNode(node)
        while item and (item := hierarchy.GetItemParent(item)) and item != root:
            folders.insert(0, item)
        for depth, folder in enumerate(folders):
            levels[depth][folder].append(node)
    # Below the subjects, folders repeat their names: "T1" in every patient.
    level = max(
        levels.values(), key=lambda ids: len({hierarchy.GetItemName(f) for f in ids}), default={}
    )
    if len(level) < 2:
        return []
    named = [(hierarchy.GetItemName(folder), members) for folder, members in level.items()]
    return [(name, [(_structure(node, name), node) for node in members]) for name, members in named]


def _structure(node: Any, subject: str) -> str:
    """Slicer tells nodes of one name apart by _1, _2 and so on."""
    name = without_subject(node.GetName() or "", subject)
    stem, _, number = name.rpartition("_")
    return stem if stem and number.isdecimal() else name


def _by_name(nodes: list[Any]) -> list[tuple[str, list[tuple[str, Any]]]]:
    subjects = defaultdict(list)
    pairs = subjects_and_structures([node.GetName() or "unnamed" for node in nodes])
    for (subject, structure), node in zip(pairs, nodes, strict=True):
        subjects[subject].append((structure, node))
    return list(subjects.items())


@lru_cache(64)
def _labels(node_id: str, modified: int) -> list[str]:
    """Kept until the voxels change, since a panel asks at each step of its slider."""
    values = np.unique(slicer.util.arrayFromVolume(slicer.mrmlScene.GetNodeByID(node_id)))
    return [str(int(value)) for value in values if value]


def _parts(node: Any, name: str) -> list[tuple[str, str | None]]:
    if node.IsA(TENSORS):
        return [("tensor", None)]
    if node.IsA("vtkMRMLSegmentationNode"):
        segments = node.GetSegmentation()
        ids = map(segments.GetNthSegmentID, range(segments.GetNumberOfSegments()))
        return [(segments.GetSegment(key).GetName(), key) for key in ids]
    if node.IsA("vtkMRMLLabelMapVolumeNode") and node.GetImageData():
        labels = _labels(node.GetID(), node.GetImageData().GetMTime())
        if len(labels) > 1:
            return [(f"label {label}", label) for label in labels]
    return [(name, None)]
