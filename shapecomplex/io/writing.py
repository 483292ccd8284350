"""Writes a shape to a file that states its frame."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkDataArray, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import write_atomically
from shapecomplex.io.formats import obj, ply, stl, tractograms
from shapecomplex.io.frames import Frame, as_frame, tag, turn, turn_shape
from shapecomplex.io.meshes import WEIGHTS, point_arrays
from shapecomplex.io.references import path_text
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

SURFACES = {".stl": stl.write_stl, ".ply": ply.write_ply, ".obj": obj.write_obj}
BUNDLES = {".trk": tractograms.write_trk, ".tck": tractograms.write_tck}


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


ANY_SHAPE = {".vtk": write_vtk, ".vtp": write_vtp}


def write(
    shape: Shape,
    path: str | os.PathLike[str],
    *,
    frame: str = "ras",
    point_data: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write a shape in the format that the extension names, whole or not at all.

    ``frame`` is the frame of the stored coordinates; trk and tck are RAS whatever it says.
    ``point_data`` gives a number or an RAS vector for each point, and needs vtk or vtp.
    HybridPoints bring their own: "axis", "FA" and any of "MD", "AD" and "RD".
    """
    target = Path(path_text(path))
    extension = target.suffix.lower()
    stored_frame = as_frame(frame, "frame")
    try:
        data = _encode(shape, extension, stored_frame, point_data or {})
    except InputError as error:
        raise InputError(f"{target} cannot be written: {error}") from None
    if extension == ".tck" and isinstance(shape, Bundle) and (shape.weights != 1).any():
        warnings.warn(f"{target} lacks the bundle's weights: tck cannot hold them.", stacklevel=2)
    write_atomically(target, data)


def _encode(
    shape: Shape, extension: str, frame: Frame, point_data: Mapping[str, ArrayLike]
) -> bytes:
    if not isinstance(shape, Shape):
        raise InputError(
            f"a {type(shape).__name__} is not a Surface, a Bundle, Landmarks or HybridPoints."
        )
    if extension in ANY_SHAPE:
        count = len(shape.points)
        point_data = {**point_arrays(shape), **point_data}
        arrays = {name: _per_point(name, data, count, frame) for name, data in point_data.items()}
        return ANY_SHAPE[extension](turn_shape(shape, frame), frame, arrays)
    if point_data:
        raise InputError("values at the points need the extension .vtk or .vtp.")
    if isinstance(shape, Surface) and extension in SURFACES:
        return SURFACES[extension](shape.with_points(turn(shape.points, frame)), frame)
    if isinstance(shape, Bundle) and extension in BUNDLES:
        return BUNDLES[extension](shape)
    formats = (
        SURFACES if isinstance(shape, Surface) else BUNDLES if isinstance(shape, Bundle) else ()
    )
    raise InputError(
        f'"{extension}" is not a format for this kind of shape ({shape.kind}). '
        f"Use one of {', '.join([*ANY_SHAPE, *formats])}."
    )


def _per_point(name: str, data: ArrayLike, count: int, frame: Frame) -> Array:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"{name!r} is no name for the values at the points. Give it one.")
    values = np.asarray(data)
    if values.dtype.kind not in "biuf" or values.shape not in ((count,), (count, 1), (count, 3)):
        raise InputError(
            f'"{name}" has the shape {values.shape} and the type {values.dtype}. '
            f"Give one number or one vector for each of the {count} points."
        )
    values = values.astype(np.float64)
    return turn(values, frame) if values.shape == (count, 3) else values
