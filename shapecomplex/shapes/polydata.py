"""Shapes as VTK data, and back."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData

from shapecomplex.shapes.types import Array, Bundle, Shape, Surface


def to_polydata(shape: Shape) -> vtkPolyData:
    polydata = vtkPolyData()
    points = vtkPoints()
    points.SetData(numpy_to_vtk(shape.points, deep=True))
    polydata.SetPoints(points)
    every_point = np.arange(len(shape.points))
    if isinstance(shape, Surface):
        offsets = 3 * np.arange(len(shape.triangles) + 1)
        polydata.SetPolys(_cell_array(offsets, shape.triangles.ravel()))
    elif isinstance(shape, Bundle):
        polydata.SetLines(_cell_array(shape.offsets, every_point))
    else:
        polydata.SetVerts(_cell_array(np.arange(len(shape.points) + 1), every_point))
    return polydata


def to_surface(polydata: vtkPolyData) -> Surface:
    """The surface of data that holds only triangles."""
    triangles = vtk_to_numpy(polydata.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return Surface(vtk_to_numpy(polydata.GetPoints().GetData()), triangles)


def _cell_array(offsets: Array, connectivity: Array) -> vtkCellArray:
    cells = vtkCellArray()
    cells.SetData(
        numpy_to_vtkIdTypeArray(offsets.astype(np.int64), deep=True),
        numpy_to_vtkIdTypeArray(connectivity.astype(np.int64), deep=True),
    )
    return cells
