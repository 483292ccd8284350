"""A result in the scene: a hidden text node, with the archive in an attribute.

Attributes are written into the scene's own file. A long text would go into a folder that is named
after the scene up to its first dot, and saving study.v2.mrml would clear that of study.v1.mrml.
"""

import base64
import binascii
import io
import json
import tempfile
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import slicer

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError
from shapecomplex.io.atomic import claimed, staged
from shapecomplex.io.store.arrays import read_arrays
from shapecomplex.panels.scene.state import OURS, nodes_of
from shapecomplex.plugins.registry import methods
from shapecomplex.shapes.anatomy import SCAN
from shapecomplex.worker import PRESENTATION, PRESENTATION_VERSION, RESULT

_MODULE, _REVISION = "ShapeComplex.Module", "ShapeComplex.Revision"
_ARCHIVE, _PLACES = "ShapeComplex.Archive", "ShapeComplex.VolumePlaces"


def results_of(module: str | None = None) -> list[Any]:
    """The scene's result nodes of this module, or of any."""
    owners = {node: node.GetAttribute(_MODULE) for node in nodes_of("vtkMRMLTextNode")}
    return [node for node, owner in owners.items() if owner and module in (None, owner)]


def revision_of(node: Any) -> str:
    return str(node.GetAttribute(_REVISION)) if node else ""


def new_result(module: str, name: str) -> Any:
    node = slicer.vtkMRMLTextNode()
    node.SetName(slicer.mrmlScene.GenerateUniqueName(name))
    node.SetHideFromEditors(True)
    node.SetAttribute(OURS, "result")
    node.SetAttribute(_MODULE, module)
    return node


def store(node: Any, archive: Path) -> None:
    _keep(node, archive.read_bytes())
    node.SetAttribute(_REVISION, uuid.uuid4().hex)
    if not node.GetScene():
        slicer.mrmlScene.AddNode(node)


def keep_volume_places(node: Any, affines: dict[str, Any]) -> None:
    """By subject, where its volume node lay at the fit, for which alone the alignment holds."""
    text = json.dumps({subject: affine.tolist() for subject, affine in affines.items()})
    node.SetAttribute(_PLACES, base64.b64encode(text.encode()).decode("ascii"))


def volume_places(node: Any) -> dict[str, Any]:
    return dict(json.loads(base64.b64decode(node.GetAttribute(_PLACES) or "") or "{}"))


def migrate_storage() -> None:
    """Up to format 7 the archive was the node's text. One that is damaged is left as it is."""
    for node in results_of():
        if not node.GetAttribute(_ARCHIVE):
            with suppress(InputError):
                _keep(node, archive_of(node))


def _keep(node: Any, archive: bytes) -> None:
    node.SetAttribute(_ARCHIVE, base64.b64encode(archive).decode("ascii"))
    node.SetText("")
    node.SetForceCreateStorageNode(slicer.vtkMRMLTextNode.CreateStorageNodeNever)
    if storage := node.GetStorageNode():
        node.SetAndObserveStorageNodeID(None)
        slicer.mrmlScene.RemoveNode(storage)


def archive_of(node: Any) -> bytes:
    try:
        data = base64.b64decode(node.GetAttribute(_ARCHIVE) or node.GetText() or "")
    except (binascii.Error, ValueError):
        data = b""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise InputError(
            f'The result "{node.GetName()}" is missing from this scene, or damaged. Save the scene '
            "as one .mrb file where it was made, or fit again."
        )
    return data


def presentation_of(node: Any) -> dict[str, Any]:
    with (
        zipfile.ZipFile(io.BytesIO(archive_of(node))) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        presentation = read_arrays(Path(archive.extract(PRESENTATION, folder)))
    if presentation["version"] > PRESENTATION_VERSION:
        raise InputError(f'"{node.GetName()}" is from a newer ShapeComplex. Update the extension.')
    migrations = (
        _from_version_1,
        _from_version_2,
        _from_version_3,
        _from_version_4,
        _from_version_5,
        _from_version_6,
        dict,  # version 7 differs only in where the node keeps the archive
        _from_version_8,
    )
    for migrate in migrations[presentation["version"] - 1 :]:
        presentation = migrate(presentation)
    return presentation


def _from_version_1(presentation: dict[str, Any]) -> dict[str, Any]:
    """It knew one deformation, and held the findings of earlier questions too."""
    added = {"deformation": GLOBAL, "rows": None, "shadings": ()}
    return presentation | {
        "motions": {GLOBAL: [added | motion for motion in presentation["motions"]]},
        "control_points": {GLOBAL: presentation["control_points"]},
        "scores": {"mode": presentation["scores"]},
        "findings": presentation["findings"][:1],
        "sliding": None,
    }


def _from_version_2(presentation: dict[str, Any]) -> dict[str, Any]:
    """It knew no mixture."""
    return presentation | {"model": "double" if presentation["sliding"] else "atlas", "general": ()}


def _from_version_3(presentation: dict[str, Any]) -> dict[str, Any]:
    """It knew no currents."""
    return presentation | {"differences": (), "outliers": None}


def _from_version_4(presentation: dict[str, Any]) -> dict[str, Any]:
    """It left the panel to tell these from the name of the model."""
    model = presentation["model"]
    return presentation | {
        "module": methods()[model].module,
        "glyphs": model in ("mixture", "currents"),
    }


def _from_version_5(presentation: dict[str, Any]) -> dict[str, Any]:
    """It knew no change over time."""
    return presentation | {"overview": ()}


def _from_version_6(presentation: dict[str, Any]) -> dict[str, Any]:
    """It knew no scans."""
    return presentation | {"scan": None}


def _from_version_8(presentation: dict[str, Any]) -> dict[str, Any]:
    """It listed no regions, any note may be a warning, and only the table names the scans."""
    rows = presentation["roster"]["cells"].items() if presentation["scan"] else ()
    scans = {s: cell for s, row in rows for name, cell in row.items() if name.casefold() == SCAN}
    unknown = {"regions": (), "qualified": (), "warnings": presentation["notes"]}
    return presentation | unknown | {"scan_files": scans}


def unpack(node: Any, folder: Path) -> None:
    """Writes the result folder, as the command line would. Nothing that is there is replaced."""
    with (
        zipfile.ZipFile(io.BytesIO(archive_of(node))) as archive,
        claimed(folder, "Choose another."),
    ):
        members = [name for name in archive.namelist() if name.startswith(f"{RESULT}/")]
        entries = sorted({name.split("/")[1] for name in members} - {"", ".", ".."})
        if any((folder / entry).exists() for entry in entries):
            raise InputError(f"{folder} already has a result's files. Choose an empty folder.")
        with staged(folder, entries) as draft:
            archive.extractall(draft, members)
            for entry in entries:
                (draft / RESULT / entry).rename(draft / entry)
            (draft / RESULT).rmdir()
