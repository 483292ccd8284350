"""What the tests do inside the Slicer application. driver.py says which function to run."""

import contextlib
import hashlib
import io
import json
import os
import shutil
import sysconfig
import time
import traceback
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import qt
import slicer
import vtk
from vtk.util.numpy_support import vtk_to_numpy

MODULES = ("ShapeComplexAtlas", "DoubleDiffeo", "HybridMixtureRegistration")
_FIBRES = "vtkMRMLFiberBundleNode"
_TOOLS = ("overlay", "arrows", "scan", "scan", "Scores", "ROC", "Own shape", "Add map", "Play")
_LEVEL = 2  # the column in Slicer's log


def describe(home: str) -> dict[str, Any]:
    """Also keeps all that later runs write out of the user's own folders."""
    app = slicer.app
    app.cachePath = str(Path(home, "cache", "SlicerIO"))
    app.temporaryPath = str(Path(home, "temporary"))
    Path(home, "extensions").mkdir(exist_ok=True)
    app.extensionsInstallPath = str(Path(home, "extensions"))
    return {
        "version": f"{app.majorVersion}.{app.minorVersion}",
        "revision": app.revision,
        "home": app.slicerHome,
        "modules": [name for name in MODULES if hasattr(slicer.modules, name.lower())],
    }


def install(archive: str) -> bool:
    manager = slicer.app.extensionsManagerModel()
    manager.interactive = False
    return bool(manager.installExtension(archive) and manager.isExtensionInstalled("ShapeComplex"))


def open_modules() -> dict[str, Any]:
    found = {}
    for name in MODULES:
        panel, module = _open(name), slicer.util.getModule(name)
        found[name] = {
            "path": module.path,
            "icon": not module.icon.isNull(),
            "offers to install": panel.control("Install").visible,
        }
    return found


def first_use() -> dict[str, Any]:
    before, panel = _slicers_packages(), _open(MODULES[0])
    _click(panel, "Install")
    return {
        "before": before,
        "after": _slicers_packages(),
        "installed": panel.logic.isInstalled(),
        "offers to install": [_open(name).control("Install").visible for name in MODULES],
    }


def self_test(module: str) -> int:
    """Returns the number of results that it has left."""
    _open(module)
    slicer.selfTests[module]()
    return len(slicer.util.getModuleLogic(module).resultNodes())


def example(module: str, build: str, slider: str, scene: str) -> dict[str, Any]:
    """By the panel's buttons, as the walk-through does, but with a shorter fit."""
    panel = _open(module)
    _click(panel, "Example")
    panel.logic.state.set(settings=panel.logic.state.get("settings", {}) | {"iterations": "6"})
    _click(panel, build)
    _click(panel, "Compare")
    seen = _explore(panel, slider, scene)
    assert slicer.util.saveScene(scene)
    return seen


def reopen(module: str, slider: str, scene: str) -> dict[str, Any]:
    slicer.util.loadScene(scene)
    return _explore(_open(module), slider, f"{scene}-reopened")


def console(code: str, files: list[str]) -> dict[str, Any]:
    """Runs the manual's example on models that are named like s3_tract."""
    for file in files:
        slicer.util.loadModel(file)
    shutil.rmtree("result", ignore_errors=True)
    names, printed = {"slicer": slicer}, io.StringIO()
    with contextlib.redirect_stdout(printed):
        exec(code, names)
    return {
        "printed": printed.getvalue(),
        "position": _open(MODULES[0]).control("position").text,
        "transform": names["transform"].GetName(),
    }


def nodes_and_files(module: str, subjects: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Fits twice, into the folders nodes and files. A shape is (reader, file, label or None).

    Returns the classes of the nodes.
    """
    logic, files, nodes = _open(module).logic, {}, {}
    for subject, shapes in subjects.items():
        files[subject], nodes[subject] = {}, {}
        for name, (reader, file, label) in shapes.items():
            if reader == "FiberBundleFile" and not slicer.mrmlScene.IsNodeClassRegistered(_FIBRES):
                reader = "ModelFile"
            kind = {"labelmap": True} if reader == "VolumeFile" and name != "tensor" else {}
            node = slicer.util.loadNodeFromFile(file, reader, kind)
            part = f"Segment_{label}" if reader == "SegmentationFile" else label
            nodes[subject][name] = (node, part) if label else node
            files[subject][name] = f"{file}#{label}" if label else file
    # SlicerDMRI logs this as it reads a bundle without tensors, before we have touched it.
    if _logged_errors() == ["No data to glyph!"]:
        slicer.app.errorLogModel().clear()
    for folder, listed in {"nodes": nodes, "files": files}.items():
        logic.setSubjects(listed)
        logic.fit(**settings)
        shutil.rmtree(folder, ignore_errors=True)
        logic.saveResult(folder)
    shapes = (shape for own in nodes.values() for shape in own.values())
    return sorted({(s[0] if isinstance(s, tuple) else s).GetClassName() for s in shapes})


def clone_and_save_twice(scene: str, folder: str) -> None:
    """The first scene has a clone from the Data module. The second has no result left."""
    slicer.util.loadScene(scene)
    logic = _open(MODULES[0]).logic
    tree = slicer.mrmlScene.GetSubjectHierarchyNode()
    item = tree.GetItemByDataNode(next(iter(logic.modelNodes().values())))
    slicer.modules.subjecthierarchy.logic().CloneSubjectHierarchyItem(tree, item, "mine")
    _save_as_files(Path(folder, "study.v1.mrml"))
    logic.deleteResult(*logic.resultNodes())
    _save_as_files(Path(folder, "study.v2.mrml"))


def load(scene: str) -> dict[str, Any]:
    slicer.util.loadScene(scene)
    panel = _open(MODULES[0])
    models = slicer.util.getNodesByClass("vtkMRMLModelNode")
    return {
        "headline": panel.control("headline").text,
        "visible": [node.GetName() for node in models if node.GetDisplayVisibility()],
    }


def tour(scene: str, folder: str) -> list[str]:
    """Uses each control that the scene's results offer, saves it and closes it. Returns those."""
    slicer.util.loadScene(scene)
    used = []
    for panel in filter(lambda panel: panel.logic.resultNodes(), map(_open, MODULES)):
        # The first colouring has no values for Add map.
        for menu, last in ((panel.control("motion"), 0), (panel.control("colouring"), 1)):
            for index in (*range(min(menu.count, 6)), min(menu.count - 1, last)):
                menu.setCurrentIndex(index)
                _idle()
                assert not panel.problems, panel.problems
        offered = panel.explore.controls | {"Add transform": panel.control("Add transform")}
        for name in (*_TOOLS, "Add sequence", "Add transform"):
            if name in offered and offered[name].enabled and offered[name].visible:
                _click(panel, name)
                _idle(0.3)
                used.append(name)
        panel.logic.saveMeshes(folder)
        panel.logic.saveFigure(Path(folder, f"{panel.logic.moduleName}.png"))
        slicer.util.mainWindow().grab().save(str(Path(folder, "window.png")))
    assert slicer.util.saveScene(str(Path(folder, "toured.mrb")))
    slicer.mrmlScene.Clear()
    _idle()
    slicer.util.loadScene(str(Path(folder, "toured.mrb")))
    return used


def cancel() -> dict[str, Any]:
    """Stops a fit once it shows its template."""
    panel = _open(MODULES[0])
    _click(panel, "Example")
    before = _model_names()
    panel.logic.fit(wait=False, iterations=1000, deformation_width=3)
    while panel.logic.runner.job and _model_names() == before:
        _idle()
    during = _model_names()
    _click(panel, "Cancel")
    return {"before": before, "during": during, "after": _model_names()}


def patient(table: str, settings: dict[str, Any], shapes: dict[str, str], folder: str) -> str:
    """Makes norms, and assesses a segmentation from the panel. Returns the finding."""
    panel = _open(MODULES[0])
    panel.logic.loadTable(table)
    panel.logic.fit(**settings)
    panel.logic.makeNorms(Path(folder, "norms"), adjust=["age"])
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", "Patient")
    node.CreateDefaultDisplayNodes()
    node.GetSegmentation().SetSourceRepresentationName("Closed surface")
    for name, file in shapes.items():
        model = slicer.util.loadModel(file)
        node.AddSegmentFromClosedSurfaceRepresentation(model.GetPolyData(), name)
        slicer.mrmlScene.RemoveNode(model)
    panel.sections[-1].box.collapsed = False
    _idle()
    panel.control("patient's age").setText("70")
    _click(panel, "Assess")
    _idle()
    slicer.util.mainWindow().grab().save(str(Path(folder, "window.png")))
    return str(panel.control("finding").text)


def _model_names() -> list[str]:
    return sorted(node.GetName() for node in slicer.util.getNodesByClass("vtkMRMLModelNode"))


def _save_as_files(scene: Path) -> None:
    """As the Save dialog does: each node that is not hidden, and then the scene."""
    for node in slicer.util.getNodesByClass("vtkMRMLStorableNode"):
        if node.GetSaveWithScene() and not node.GetHideFromEditors():
            node.AddDefaultStorageNode()
            if storage := node.GetStorageNode():
                name = f"{node.GetID()}.{storage.GetDefaultWriteFileExtension()}"
                assert slicer.util.saveNode(node, str(scene.with_name(name)))
    assert slicer.util.saveScene(str(scene))


def fail_in_a_slot() -> None:
    button = qt.QPushButton()
    button.connect("clicked()", lambda: 1 / 0)
    button.click()


def _open(module: str) -> Any:
    slicer.util.selectModule(module)
    _idle()
    return slicer.util.getModuleWidget(module)


def _idle(seconds: float = 0.1) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        slicer.app.processEvents()
        time.sleep(0.02)


def _click(panel: Any, name: str) -> None:
    button = panel.control(name)
    assert button.enabled, f"{name} is disabled"
    assert button.visible, f"{name} is hidden"
    button.click()
    while panel.logic.runner.job:
        _idle()
    assert not panel.problems, panel.problems


def _explore(panel: Any, name: str, picture: str) -> dict[str, Any]:
    """The finding, and what the slider's two ends look like. It is left at the upper one."""
    slider, ends = panel.control(name), []
    arrived = _points(panel)
    for tick in (slider.minimum, slider.maximum):
        slider.setValue(tick)
        _idle()
        ends.append((_points(panel), _pixels()))
    slicer.util.mainWindow().grab().save(f"{picture}.png")
    (low, dark), (high, light) = ends
    return {
        "headline": panel.control("headline").text,
        "moved in mm": float(np.linalg.norm(high - low, axis=1).max()),
        "changed pixels": int((dark != light).any(axis=2).sum()),
        "arrived at the upper end": bool(np.allclose(arrived, high, atol=1e-4)),
        "points": hashlib.sha256(high.tobytes()).hexdigest(),
        "nodes": {n: node.GetClassName() for n, node in panel.logic.modelNodes().items()},
        "models": _model_names(),
        "fibre bundles exist": slicer.mrmlScene.IsNodeClassRegistered(_FIBRES),
    }


def _points(panel: Any) -> np.ndarray:
    nodes = panel.logic.viewer.model_nodes().values()
    return np.concatenate([slicer.util.arrayFromModelPoints(node) for node in nodes])


def _pixels() -> np.ndarray:
    view = slicer.app.layoutManager().threeDWidget(0).threeDView()
    view.forceRender()
    picture = vtk.vtkWindowToImageFilter()
    picture.SetInput(view.renderWindow())
    picture.Update()
    width, height, _ = picture.GetOutput().GetDimensions()
    values = vtk_to_numpy(picture.GetOutput().GetPointData().GetScalars())
    return np.array(values.reshape(height, width, -1))


def _slicers_packages() -> dict[str, Any]:
    """The versions that Slicer sees, and the size and time of each file among its packages."""
    files = (p for p in Path(sysconfig.get_path("purelib")).rglob("*") if p.suffix != ".pyc")
    listing = sorted((str(p), p.stat().st_size, p.stat().st_mtime_ns) for p in files if p.is_file())
    return {
        "versions": sorted(f"{d.name} {d.version}" for d in metadata.distributions()),
        "files": len(listing),
        "digest": hashlib.sha256(repr(listing).encode()).hexdigest(),
    }


def _logged_errors() -> list[str]:
    """Since Slicer started. It logs a slot's exception too, which Qt would swallow."""
    _idle()
    log = slicer.app.errorLogModel()
    entries = log.sourceModel() if callable(log.sourceModel) else log.sourceModel  # by Qt version
    return [
        log.logEntryDescription(row)
        for row in range(log.logEntryCount())
        if entries.index(row, _LEVEL).data() in ("Error", "Critical", "Fatal")
    ]


def main() -> None:
    request = json.loads(Path(os.environ["SHAPECOMPLEX_REQUEST"]).read_text("utf-8"))
    try:
        slicer.util.mainWindow().resize(qt.QSize(1440, 900))
        value = globals()[request["scenario"]](**request["arguments"])
        reply = {"value": value, "errors": _logged_errors()}
    except Exception:  # noqa: BLE001
        reply = {"failure": traceback.format_exc()}
    Path(request["reply"]).write_text(json.dumps(reply), "utf-8")
    slicer.util.exit(0)


if __name__ == "__main__":
    main()
