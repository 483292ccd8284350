"""Shapes as VTK data, and back."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkImageData, vtkPolyData
from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

from shapecomplex.shapes.types import Array, Bundle, Shape, Surface


def to_polydata(shape: Shape) -> vtkPolyData:
    polydata = vtkPolyData()
    points = vtkPoints()
    points.SetData(numpy_to_vtk(shape.points, deep=True))
    polydata.SetPoints(points)
    every_point = np.arange(len(shape.points))
    if isinstance(shape, Surface):
        offsets = 3 * np.arange(len(shape.triangles) + 1)
        polydata.SetPolys(cell_array(offsets, shape.triangles.ravel()))
    elif isinstance(shape, Bundle):
        polydata.SetLines(cell_array(shape.offsets, every_point))
    else:
        polydata.SetVerts(cell_array(np.arange(len(shape.points) + 1), every_point))
    return polydata


def to_surface(polydata: vtkPolyData) -> Surface:
    """The surface of data that holds only triangles."""
    triangles = vtk_to_numpy(polydata.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return Surface(vtk_to_numpy(polydata.GetPoints().GetData()), triangles)


def contoured(values: Array, level: float) -> vtkPolyData:
    """The triangles at a level of a 3-D array, in its indices."""
    image = vtkImageData()
    image.SetDimensions(values.shape)
    image.GetPointData().SetScalars(numpy_to_vtk(values.ravel("F"), deep=True))
    contour = vtkFlyingEdges3D()
    contour.SetInputData(image)
    contour.SetValue(0, level)
    contour.ComputeNormalsOff()
    contour.ComputeScalarsOff()
    contour.Update()
    return contour.GetOutput()


def cell_array(offsets: Array, connectivity: Array) -> vtkCellArray:
    cells = vtkCellArray()
    cells.SetData(
        numpy_to_vtkIdTypeArray(offsets.astype(np.int64), deep=True),
        numpy_to_vtkIdTypeArray(connectivity.astype(np.int64), deep=True),
    )
    return cells
