import base64

import numpy as np
import pytest
from support.shapes import ellipsoid
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOImage import vtkPNGReader

from shapecomplex.report.picture import Frame, picture


def pixels(url, path):
    """As VTK reads them, with the top row first."""
    path.write_bytes(base64.b64decode(url.partition(",")[2]))
    reader = vtkPNGReader()
    reader.SetFileName(str(path))
    reader.Update()
    return vtk_to_numpy(reader.GetOutput().GetPointData().GetScalars()).reshape(400, 400, 3)[::-1]


def test_the_near_side_shows_at_its_size_and_where_the_letters_say(tmp_path):
    shape = ellipsoid((5, 10, 6), count=800)
    frame = Frame.around(shape.points, np.array([1.0, 0, 0]))
    assert frame.letters() == {"right": "A", "left": "P", "top": "S", "eye": "R"}
    image = pixels(picture(shape, frame, 1.0 * (shape.points > 0)), tmp_path / "a.png")
    area = (image < 255).any(axis=2).mean() * frame.width**2
    assert area == pytest.approx(np.pi * 60, 0.03)
    assert (image[160, 260] > 100).tolist() == [True, True, True]
    assert (image[240, 260] > 100).tolist() == [True, True, False]
    assert (image[160, 140] > 100).tolist() == [True, False, True]
