"""A result in the scene: its parcel as a text node, which is saved and moved with the scene."""

import base64
import binascii
import io
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import Any

import slicer

from shapecomplex.errors import InputError
from shapecomplex.io.arrays import read_arrays
from shapecomplex.io.atomic import staged
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.panels.scene.state import OURS, nodes_of
from shapecomplex.workflow.jobs import EXHIBIT, EXHIBIT_VERSION, RESULT

_MODULE, _REVISION = "ShapeComplex.Module", "ShapeComplex.Revision"


def results_of(module: str | None = None) -> list[Any]:
    """Of this module, or of any."""
    owners = {node: node.GetAttribute(_MODULE) for node in nodes_of("vtkMRMLTextNode")}
    return [node for node, owner in owners.items() if owner and module in (None, owner)]


def revision_of(node: Any) -> str:
    return str(node.GetAttribute(_REVISION)) if node else ""


def new_result(module: str, name: str) -> Any:
    node = slicer.vtkMRMLTextNode()
    node.SetName(slicer.mrmlScene.GenerateUniqueName(name))
    node.SetHideFromEditors(True)  # the Data module would put all of its text into a tooltip
    node.SetAttribute(OURS, "result")
    node.SetAttribute(_MODULE, module)
    node.SetForceCreateStorageNode(slicer.vtkMRMLTextNode.CreateStorageNodeAlways)
    return node


def store(node: Any, parcel: Path) -> None:
    node.SetText(base64.encodebytes(parcel.read_bytes()).decode("ascii"))
    node.SetAttribute(_REVISION, uuid.uuid4().hex)
    if not node.GetScene():
        slicer.mrmlScene.AddNode(node)
        node.AddDefaultStorageNode()


def parcel_of(node: Any) -> bytes:
    try:
        data = base64.b64decode(node.GetText() or "")
    except (binascii.Error, ValueError):
        data = b""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise InputError(
            f'The result "{node.GetName()}" is missing from this scene, or damaged. Save the scene '
            "as one .mrb file where it was made, or fit again."
        )
    return data


def exhibit_of(node: Any) -> dict[str, Any]:
    with (
        zipfile.ZipFile(io.BytesIO(parcel_of(node))) as parcel,
        tempfile.TemporaryDirectory() as folder,
    ):
        exhibit = read_arrays(Path(parcel.extract(EXHIBIT, folder)))
    if exhibit["version"] > EXHIBIT_VERSION:
        raise InputError(f'"{node.GetName()}" is from a newer ShapeComplex. Update the extension.')
    for migrate in (_from_version_1, _from_version_2, _from_version_3)[exhibit["version"] - 1 :]:
        exhibit = migrate(exhibit)
    return exhibit


def _from_version_1(exhibit: dict[str, Any]) -> dict[str, Any]:
    """It knew one deformation, and held the findings of earlier questions too."""
    added = {"deformation": GLOBAL, "rows": None, "shadings": ()}
    return exhibit | {
        "motions": {GLOBAL: [added | own for own in exhibit["motions"]]},
        "control_points": {GLOBAL: exhibit["control_points"]},
        "scores": {"mode": exhibit["scores"]},
        "findings": exhibit["findings"][:1],
        "sliding": None,
    }


def _from_version_2(exhibit: dict[str, Any]) -> dict[str, Any]:
    """It knew no mixture."""
    return exhibit | {"model": "double" if exhibit["sliding"] else "atlas", "general": ()}


def _from_version_3(exhibit: dict[str, Any]) -> dict[str, Any]:
    """It knew no currents."""
    return exhibit | {"differences": (), "outliers": None}


def unpack(node: Any, folder: Path) -> None:
    """As the result folder that the command line writes. Nothing that is there is replaced."""
    with zipfile.ZipFile(io.BytesIO(parcel_of(node))) as parcel:
        members = [name for name in parcel.namelist() if name.startswith(f"{RESULT}/")]
        entries = sorted({name.split("/")[1] for name in members} - {"", ".", ".."})
        if any((folder / entry).exists() for entry in entries):
            raise InputError(f"{folder} already has a result's files. Choose an empty folder.")
        with staged(folder, entries) as draft:
            parcel.extractall(draft, members)
            for entry in entries:
                (draft / RESULT / entry).rename(draft / entry)
            (draft / RESULT).rmdir()
