"""Writes VTK's legacy and XML formats, in binary so that no digit is lost."""

from collections.abc import Mapping

from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkDataArray, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from shapecomplex.io.frames import Frame, tag
from shapecomplex.io.meshes import WEIGHTS
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Bundle, Shape


def write_vtk(shape: Shape, frame: Frame, point_data: Mapping[str, Array]) -> bytes:
    writer = vtkPolyDataWriter()
    writer.SetInputData(_polydata(shape, point_data))
    writer.SetFileVersion(vtkPolyDataWriter.VTK_LEGACY_READER_VERSION_4_2)
    writer.SetFileTypeToBinary()
    writer.SetHeader(f"ShapeComplex output. {tag(frame)}")
    writer.WriteToOutputStringOn()
    writer.Write()
    return _as_bytes(writer.GetOutputStdString())


def write_vtp(shape: Shape, frame: Frame, point_data: Mapping[str, Array]) -> bytes:
    polydata = _polydata(shape, point_data)
    space = vtkStringArray()  # the format has no header, so Slicer looks here
    space.SetName("SPACE")
    space.InsertNextValue(frame.upper())
    polydata.GetFieldData().AddArray(space)
    writer = vtkXMLPolyDataWriter()
    writer.SetInputData(polydata)
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    return _as_bytes(writer.GetOutputString())


def _polydata(shape: Shape, point_data: Mapping[str, Array]) -> vtkPolyData:
    polydata = to_polydata(shape)
    for name, values in point_data.items():
        polydata.GetPointData().AddArray(_named_array(name, values))
    if isinstance(shape, Bundle) and (shape.weights != 1).any():
        polydata.GetCellData().AddArray(_named_array(WEIGHTS, shape.weights))
    return polydata


def _named_array(name: str, values: Array) -> vtkDataArray:
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def _as_bytes(output: str | bytes) -> bytes:
    """VTK hands back text whenever the bytes happen to be valid UTF-8."""
    return output.encode() if isinstance(output, str) else output
