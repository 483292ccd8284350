"""Shapes with known measures, and files of them that other libraries write."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import ConvexHull, KDTree
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter

from shapecomplex.errors import InputError
from shapecomplex.io.reading import read
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Bundle, Surface

FLIP = np.array([-1, -1, 1])


def ball(centre=(20, 30, 10), radius=5.0):
    directions = np.random.default_rng(0).normal(size=(60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return Surface(radius * directions + centre, ConvexHull(directions).simplices)


def fibres(centre=(20, 30, 10), weights=None):
    random = np.random.default_rng(1)
    return Bundle([centre + 3 * random.normal(size=(n, 3)) for n in (2, 9, 14)], weights)


def ellipsoid_mask(radii=(9, 7, 5), size=25):
    offsets = np.moveaxis(np.indices((size,) * 3), 0, -1) - (size - 1) / 2
    return (np.linalg.norm(offsets / radii, axis=-1) <= 1).astype(np.uint8)


def two_blocks():
    """Label 1 has 216 voxels around (4.5, 4.5, 4.5), and label 53 has 288 around x = 13.5."""
    voxels = np.zeros((20, 10, 10), np.uint8)
    voxels[2:8, 2:8, 2:8] = 1
    voxels[10:18, 2:8, 2:8] = 53
    return voxels


def save_nifti(path, voxels, affine=None):
    nib.save(nib.Nifti1Image(voxels, np.eye(4) if affine is None else affine), path)
    return path


def save_with(writer, data, path):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


def save_untagged(shape, path, frame="ras"):
    stored = shape.with_points(shape.points * FLIP) if frame == "lps" else shape
    return save_with(vtkPolyDataWriter(), to_polydata(stored), path)


def volume(surface):
    return np.linalg.det(surface.points[surface.triangles]).sum() / 6


def is_closed_and_oriented(surface):
    edges = [tuple(e) for e in surface.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()]
    return len(set(edges)) == len(edges) and set(edges) == {(b, a) for a, b in edges}


def farthest(a, b):
    return max(KDTree(a).query(b)[0].max(), KDTree(b).query(a)[0].max())


def assert_same(found, expected, tolerance=0.0):
    assert type(found) is type(expected)
    np.testing.assert_array_equal(found.cells, expected.cells)
    np.testing.assert_allclose(found.points, expected.points, rtol=0, atol=tolerance)


def refusal(path, **settings):
    with pytest.raises(InputError) as caught:
        read(path, **settings)
    return str(caught.value)
