"""Stands in for SlicerDMRI's fibre-bundle node, with only calls that its source has.

Like the real one, it makes its display as it joins the scene, colours by orientation until told
otherwise, and draws a copy of its data that is renewed only when the number of lines shown changes.
"""

import slicer
import vtk

KIND = "vtkMRMLFiberBundleNode"


class LineDisplay(slicer.vtkMRMLModelDisplayNode):
    mode = "orientation"

    def IsA(self, kind):
        return kind == "vtkMRMLFiberBundleDisplayNode" or super().IsA(kind)

    def GetDiffusionTensorDisplayPropertiesNode(self):
        return self.GetNodeReference("properties")

    def SetColorModeToSolid(self):
        self.mode = "solid"
        self.ScalarVisibilityOff()
        self.SetActiveScalarName(None)

    def SetColorModeToScalarData(self):
        self.mode = "scalar data"
        self.ScalarVisibilityOn()
        self.SetAutoScalarRange(1)


class FibreBundle(slicer.vtkMRMLModelNode):
    _ratio, _kept, _filtered = 1.0, -1, None

    def GetClassName(self):
        return KIND

    def IsA(self, kind):
        return kind == KIND or super().IsA(kind)

    def SetAndObservePolyData(self, polydata):
        super().SetAndObservePolyData(polydata)
        self.SetSubsamplingRatio(self._ratio)

    def GetSubsamplingRatio(self):
        return self._ratio

    def SetSubsamplingRatio(self, ratio):
        self._ratio, data = ratio, self.GetPolyData()
        if data and self._kept != (kept := int(ratio * data.GetNumberOfLines())):
            self._kept, self._filtered = kept, vtk.vtkPolyData()
            self._filtered.SetPoints(data.GetPoints())
            self._filtered.GetPointData().ShallowCopy(data.GetPointData())

    def GetFilteredPolyData(self):
        return self._filtered


def install(monkeypatch):
    """Until the end of a test, the scene knows the class."""
    scene = slicer.mrmlScene
    knows, add, alive = scene.IsNodeClassRegistered, scene.AddNewNodeByClass, []

    def add_by_class(kind, name=""):
        if kind != KIND:
            return add(kind, name)
        node, display = FibreBundle(), LineDisplay()
        alive.extend((node, display))
        node.SetName(name)
        scene.AddNode(node)
        scene.AddNode(display)
        properties = add("vtkMRMLDiffusionTensorDisplayPropertiesNode")
        display.SetNodeReferenceID("properties", properties.GetID())
        node.AddAndObserveDisplayNodeID(display.GetID())
        return node

    monkeypatch.setitem(vars(scene), "AddNewNodeByClass", add_by_class)
    monkeypatch.setitem(vars(scene), "IsNodeClassRegistered", lambda k: k == KIND or knows(k))
