"""The few parts of the Slicer application that the modules use, around the real libraries."""

import atexit
import importlib.util
import os
import sys
import types
import unittest
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")

import numpy as np
import slicer
import vtk
from application.navigation import click_row, reveal
from vtkmodules.util.numpy_support import vtk_to_numpy

from host import strict_qt
from host.strict_qt import ctk, qt

_LOGICS = {
    "colors": "vtkSlicerColorLogic",
    "cameras": "vtkSlicerCamerasModuleLogic",
    "models": "vtkSlicerModelsLogic",
    "markups": "vtkSlicerMarkupsLogic",
    "plots": "vtkSlicerPlotsLogic",
    "segmentations": "vtkSlicerSegmentationsModuleLogic",
    "sequences": "vtkSlicerSequencesLogic",
    "volumes": "vtkSlicerVolumesLogic",
}
_MANAGERS = ("Camera", "View", "Model", "ColorLegend")


class Description:
    """What Slicer lets a module say of itself."""

    __slots__ = "acknowledgementText categories contributors dependencies helpText title".split()


class ScriptedLoadableModule:
    def __init__(self, parent):
        self.parent, self.moduleName = parent, type(self).__name__
        slicer.selfTests[self.moduleName] = self.runTest

    def runTest(self):
        getattr(sys.modules[self.__module__], f"{self.moduleName}Test")().runTest()


class ScriptedLoadableModuleWidget:
    def __init__(self, parent):
        self.parent, self.layout = parent, parent.layout()

    def setup(self):
        """Slicer adds its developer tools here."""


class ScriptedLoadableModuleLogic:
    def __init__(self):
        self.moduleName = type(self).__name__.removesuffix("Logic")

    def getParameterNode(self):
        kind = "vtkMRMLScriptedModuleNode"
        if not (node := slicer.mrmlScene.GetSingletonNode(self.moduleName, kind)):
            node = getattr(slicer, kind)()
            node.SetSingletonTag(self.moduleName)
            node.SetName(slicer.mrmlScene.GenerateUniqueName(self.moduleName))
            node = slicer.mrmlScene.AddNode(node)
        if node.GetAttribute("ModuleName") != self.moduleName:  # so a mere look can tell observers
            node.SetAttribute("ModuleName", self.moduleName)
        return node


class ScriptedLoadableModuleTest(unittest.TestCase):
    def delayDisplay(self, message):
        print(message)


class View:
    """Slicer's displayable managers on a window that is not on any screen."""

    def __init__(self, logic):
        self._node = slicer.vtkMRMLViewNode()
        self._node.SetLayoutName("1")
        slicer.mrmlScene.AddNode(self._node)
        self._node.SetMappedInLayout(True)
        self._window, renderer = vtk.vtkRenderWindow(), vtk.vtkRenderer()
        self._window.SetOffScreenRendering(True)
        self._window.SetMultiSamples(0)
        self._window.SetSize(640, 480)
        self._window.AddRenderer(renderer)
        self._interactor = vtk.vtkGenericRenderWindowInteractor()
        self._interactor.SetRenderWindow(self._window)
        factory = slicer.vtkMRMLThreeDViewDisplayableManagerFactory.GetInstance()
        factory.SetMRMLApplicationLogic(logic)
        for name in _MANAGERS:
            factory.RegisterDisplayableManager(f"vtkMRML{name}DisplayableManager")
        self._group = slicer.vtkMRMLDisplayableManagerGroup()
        self._group.Initialize(factory, renderer)
        self._group.SetMRMLDisplayableNode(self._node)

    def mrmlViewNode(self):
        return self._node

    def renderWindow(self):
        return self._window

    def forceRender(self):
        self._window.Render()


class Host:
    """There is one per process. ``home`` takes the caches and temporary files."""

    def __init__(self, home):
        self.consent, self.questions = True, []
        scene = slicer.mrmlScene = slicer.vtkMRMLScene()
        self._logic = logic = slicer.vtkSlicerApplicationLogic()
        logic.SetMRMLScene(scene)
        logic.SetSliceLogics(vtk.vtkCollection())
        logic.SetViewLogics(vtk.vtkCollection())
        self._io, cache = slicer.vtkDataIOManager(), slicer.vtkCacheManager()
        cache.SetRemoteCacheDirectory(str(home / "cache" / "SlicerIO"))
        self._io.SetCacheManager(cache)
        scene.SetDataIOManager(self._io)
        scene.SetCacheManager(cache)
        slicer.modules, slicer.selfTests = types.SimpleNamespace(), {}
        for name, kind in _LOGICS.items():
            own = getattr(slicer, kind)()
            own.SetMRMLApplicationLogic(logic)
            logic.SetModuleLogic(name.title(), own)
            own.SetMRMLScene(scene)
            setattr(slicer.modules, name, types.SimpleNamespace(logic=lambda own=own: own))
        slicer.modules.colors.logic().AddDefaultColorNodes()
        slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(scene)
        self.view = View(logic)
        widget = types.SimpleNamespace(threeDView=lambda: self.view)
        layout = types.SimpleNamespace(
            threeDViewCount=1,
            threeDWidget=lambda _: widget,
            setLayout=self._set_layout,
            mrmlSliceLogics=logic.GetSliceLogics,
        )
        slicer.app = types.SimpleNamespace(
            cachePath=str(home / "cache" / "SlicerIO"),
            temporaryPath=str(home / "temporary"),
            layoutManager=lambda: layout,
            processEvents=strict_qt.application.processEvents,
            connect=strict_qt.wrap(strict_qt.application).connect,
            disconnect=strict_qt.wrap(strict_qt.application).disconnect,
        )
        slicer.util.confirmOkCancelDisplay = lambda text: (
            self.questions.append(text) or self.consent
        )
        slicer.util.getModuleLogic = lambda name: self.panels[name].logic
        self.panels = {}
        bases = types.ModuleType("slicer.ScriptedLoadableModule")
        vars(bases).update(
            {n: own for n, own in globals().items() if n.startswith("ScriptedLoadableModule")}
        )
        sys.modules.update({"qt": qt, "ctk": ctk, bases.__name__: bases})
        # Like the real one, this launcher runs Python as its child.
        launcher = home / "bin" / "PythonSlicer"
        launcher.parent.mkdir(parents=True)
        launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\n')
        launcher.chmod(0o755)
        os.environ["PATH"] = f"{launcher.parent}{os.pathsep}{os.environ['PATH']}"
        atexit.register(self.quit)

    def quit(self):
        """Tells whoever waits for that. The host itself goes on."""
        strict_qt.QtCore.QTimer.singleShot(0, strict_qt.application.quit)
        strict_qt.application.exec()

    def _set_layout(self, layout):
        kinds = slicer.vtkMRMLLayoutNode
        with_3d = (kinds.SlicerLayoutOneUp3DView, kinds.SlicerLayoutConventionalPlotView)
        self.view.mrmlViewNode().SetMappedInLayout(
            layout in (*with_3d, kinds.SlicerLayoutFourUpView)
        )

    @contextmanager
    def slice_view(self, size=(200, 200)):
        """Slicer's own slice logic. It adds nodes to the scene, so it is there only when asked."""
        before, logic = set(slicer.mrmlScene.GetNodes()), slicer.vtkMRMLSliceLogic()
        logic.SetMRMLApplicationLogic(self._logic)
        logic.SetMRMLScene(slicer.mrmlScene)
        logic.AddSliceNode("Red").SetOrientationToSagittal()
        logic.ResizeSliceNode(*size)
        self._logic.GetSliceLogics().AddItem(logic)
        added = set(slicer.mrmlScene.GetNodes()) - before
        try:
            yield logic
        finally:
            self._logic.GetSliceLogics().RemoveItem(logic)
            logic.SetMRMLScene(None)
            for node in added:
                if node.GetScene():
                    slicer.mrmlScene.RemoveNode(node)

    def slice_pixels(self, logic):
        """Its layers blended, with the first row at the top."""
        blend = logic.GetImageDataConnection().GetProducer()
        blend.Update()
        width, height, _ = blend.GetOutput().GetDimensions()
        values = vtk_to_numpy(blend.GetOutput().GetPointData().GetScalars())
        return np.array(values.reshape(height, width, -1)[::-1, :, :3], int)

    def load_module(self, path):
        """As Slicer does for a file on its module path."""
        sys.path.append(str(Path(path).parent))
        spec = importlib.util.spec_from_file_location(Path(path).stem, path)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        getattr(module, spec.name)(Description())
        return module

    def open_panel(self, module):
        parent = qt.QWidget()
        parent.setLayout(qt.QVBoxLayout())
        panel = self.panels[module.__name__] = getattr(module, f"{module.__name__}Widget")(parent)
        panel.setup()
        parent.resize(430, 900)
        parent.show()
        panel.enter()
        return panel

    @contextmanager
    def opened(self, module):
        panel = self.open_panel(module)
        try:
            yield panel
        finally:
            panel.exit()
            panel.cleanup()
            panel.parent.hide()

    def click(self, panel, name, wait=True):
        button = reveal(panel, name)
        assert button.enabled, f"{name} is disabled"
        assert button.visible, f"{name} is hidden"
        button.click()
        if wait:
            self.wait(panel)

    def click_row(self, panel, name, index):
        click_row(qt, reveal(panel, name), index)
        self.wait(panel)

    def wait(self, panel):
        while panel.logic.runner.job:
            self.idle()

    def idle(self, milliseconds=30):
        """Only the event loop runs, as when the user waits."""
        loop = strict_qt.QtCore.QEventLoop()
        strict_qt.QtCore.QTimer.singleShot(milliseconds, loop.quit)
        loop.exec()
        if strict_qt.slot_errors:
            raise strict_qt.slot_errors.pop()

    def pixels(self):
        self.view.forceRender()
        picture = vtk.vtkWindowToImageFilter()
        picture.SetInput(self.view.renderWindow())
        picture.Update()
        width, height, _ = picture.GetOutput().GetDimensions()
        values = vtk_to_numpy(picture.GetOutput().GetPointData().GetScalars())
        return np.array(values.reshape(height, width, 3)[::-1], int)

    def save_scene(self, path):
        assert slicer.mrmlScene.WriteToMRB(str(path))

    def load_scene(self, path):
        assert slicer.mrmlScene.ReadFromMRB(str(path), False)
