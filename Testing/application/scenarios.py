"""What the tests do inside the Slicer application. driver.py says which function to run."""

import contextlib
import hashlib
import io
import shutil
import sys
import sysconfig
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import qt
import slicer
import vtk
from vtk.util.numpy_support import vtk_to_numpy

sys.path.append(str(Path(__file__).parents[1]))
from application.navigation import main_button, reveal
from application.window import (
    click,
    click_in_list,
    idle,
    is_in_sight,
    logged_errors,
    open_module,
    save_window,
    serve,
    set_style,
)

MODULES = ("ShapeComplexAtlas", "DoubleDiffeo", "HybridMixtureRegistration")
_FIBRES = "vtkMRMLFiberBundleNode"
_TOOLS = ("overlay", "arrows", "scan", "scan", "Scores", "ROC", "Add map", "Play")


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
        panel, module = open_module(name), slicer.util.getModule(name)
        found[name] = {
            "path": module.path,
            "icon": not module.icon.isNull(),
            "offers to install": panel.control("Install").visible,
        }
    return found


def first_use() -> dict[str, Any]:
    before, panel = _slicers_packages(), open_module(MODULES[0])
    click(panel, "Install")
    return {
        "before": before,
        "after": _slicers_packages(),
        "installed": panel.logic.isInstalled(),
        "offers to install": [open_module(name).control("Install").visible for name in MODULES],
    }


def self_test(module: str) -> int:
    """Returns the number of results that it has left."""
    open_module(module)
    slicer.selfTests[module]()
    return len(slicer.util.getModuleLogic(module).resultNodes())


def example(module: str, slider: str, scene: str) -> dict[str, Any]:
    """By the coloured buttons, as the walk-through does, but with a shorter fit."""
    panel, pressed = open_module(module), {}
    click(panel, "Example")
    panel.logic.state.set(settings=panel.logic.state.get("settings", {}) | {"iterations": "6"})
    for _ in range(3):
        name = main_button(panel)
        pressed[name] = is_in_sight(panel.control(name))
        click(panel, name)
    seen = _explore(panel, slider, scene)
    assert slicer.util.saveScene(scene)
    click_in_list(panel, "regions", 0)
    region, camera = panel.presentation["regions"][0], slicer.util.getNode("vtkMRMLCameraNode1")
    peak = slicer.util.arrayFromModelPoints(panel.logic.modelNodes()[region["structure"]])
    off = np.linalg.norm(peak[region["points"][0]] - camera.GetFocalPoint())
    click_in_list(panel, "whose", 1)
    layer = slicer.app.layoutManager().sliceWidget("Red").sliceLogic().GetBackgroundLayer()
    scan = layer.GetVolumeNode() and layer.GetVolumeNode().GetName()
    return seen | {"buttons in sight": pressed, "region off centre": float(off), "scan": scan}


def contrasts(module: str) -> dict[str, float]:
    """By style, that of a problem's text with its background, as the pixels have it."""
    panel, found = open_module(module), {}
    panel.control("Scene").click()
    for style in ("Dark Slicer", "Light Slicer"):
        set_style(style)
        window, label = slicer.util.mainWindow(), panel.control("problems")
        image = window.grab(qt.QRect(label.mapTo(window, qt.QPoint(0, 0)), label.size)).toImage()
        cells = np.indices((image.width(), image.height())).reshape(2, -1).T
        colours = np.array([image.pixel(*cell) for cell in cells.tolist()], np.uint32)
        values = colours.view(np.uint8).reshape(-1, 4)[:, 2::-1] / 255
        light = ((values + 0.055) / 1.055) ** 2.4 @ (0.2126, 0.7152, 0.0722) + 0.05
        found[style] = float(light.max() / light.min())
    return found


def reopen(module: str, slider: str, scene: str) -> dict[str, Any]:
    slicer.util.loadScene(scene)
    return _explore(open_module(module), slider, f"{scene}-reopened")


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
        "position": open_module(MODULES[0]).control("position").text,
        "transform": names["transform"].GetName(),
    }


def nodes_and_files(module: str, subjects: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Fits twice, into the folders nodes and files. A shape is (reader, file, label or None).

    Returns the classes of the nodes.
    """
    logic, files, nodes = open_module(module).logic, {}, {}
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
    if logged_errors() == ["No data to glyph!"]:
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
    logic = open_module(MODULES[0]).logic
    tree = slicer.mrmlScene.GetSubjectHierarchyNode()
    item = tree.GetItemByDataNode(next(iter(logic.modelNodes().values())))
    slicer.modules.subjecthierarchy.logic().CloneSubjectHierarchyItem(tree, item, "mine")
    _save_as_files(Path(folder, "study.v1.mrml"))
    logic.deleteResult(*logic.resultNodes())
    _save_as_files(Path(folder, "study.v2.mrml"))


def load(scene: str) -> dict[str, Any]:
    slicer.util.loadScene(scene)
    panel = open_module(MODULES[0])
    models = slicer.util.getNodesByClass("vtkMRMLModelNode")
    return {
        "headline": panel.control("headline").text,
        "visible": [node.GetName() for node in models if node.GetDisplayVisibility()],
    }


def tour(scene: str, folder: str) -> list[str]:
    """Uses each control that the scene's results offer, saves it and closes it. Returns those."""
    slicer.util.loadScene(scene)
    used = []
    for panel in filter(lambda panel: panel.logic.resultNodes(), map(open_module, MODULES)):
        # The first colouring has no values for Add map.
        for menu, last in ((panel.control("motion"), 0), (panel.control("colouring"), 1)):
            for index in (*range(min(menu.count, 6)), min(menu.count - 1, last)):
                menu.setCurrentIndex(index)
                idle()
                assert not panel.problems, panel.problems
        offered = {name: own for page in panel.pages for name, own in page.controls.items()}
        for name in (*_TOOLS, "Add sequence", "Add transform"):
            if name in offered and reveal(panel, name).enabled and offered[name].visible:
                click(panel, name)
                idle(0.3)
                used.append(name)
        panel.presentation["scan_files"] = {}  # a stored scene has travelled without them
        for name in (name for name in ("whose", "regions") if panel.control(name).count):
            click_in_list(panel, name, 0)
            used.append(name)
        panel.logic.saveMeshes(folder)
        panel.logic.saveFigure(Path(folder, f"{panel.logic.moduleName}.png"))
        save_window(Path(folder, "window.png"))
    assert slicer.util.saveScene(str(Path(folder, "toured.mrb")))
    slicer.mrmlScene.Clear()
    idle()
    slicer.util.loadScene(str(Path(folder, "toured.mrb")))
    return used


def cancel() -> dict[str, Any]:
    """Stops a fit once it shows its template."""
    panel = open_module(MODULES[0])
    click(panel, "Example")
    before = _model_names()
    panel.logic.fit(wait=False, iterations=1000, deformation_width=3)
    while panel.logic.runner.job and _model_names() == before:
        idle()
    during = _model_names()
    click(panel, "Cancel")
    return {"before": before, "during": during, "after": _model_names()}


def patient(table: str, settings: dict[str, Any], shapes: dict[str, str], folder: str) -> str:
    """Makes norms, and assesses a segmentation from the panel. Returns the finding."""
    panel = open_module(MODULES[0])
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
    idle()
    panel.control("patient's age").setText("70")
    click(panel, "Assess")
    save_window(Path(folder, "window.png"))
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


def _explore(panel: Any, name: str, picture: str) -> dict[str, Any]:
    """The finding, and what the slider's two ends look like. It is left at the upper one."""
    slider, ends = panel.control(name), []
    arrived = _points(panel)
    for tick in (slider.minimum, slider.maximum):
        slider.setValue(tick)
        idle()
        ends.append((_points(panel), _pixels()))
    save_window(f"{picture}.png")
    (low, dark), (high, light) = ends
    return {
        "headline": panel.control("headline").text,
        "in sight": is_in_sight(panel.control("headline")) and is_in_sight(slider),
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


if __name__ == "__main__":
    serve(globals())
