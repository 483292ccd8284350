"""Closed surfaces as signed distance maps, and even meshes from such maps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from shapecomplex.compute.cpu import meshes
from shapecomplex.compute.cpu.lanes import LANES
from shapecomplex.shapes import topology
from shapecomplex.shapes.crossings import crossing_triangles
from shapecomplex.shapes.geometry import cell_masses
from shapecomplex.shapes.polydata import contoured, to_surface
from shapecomplex.shapes.remeshing import slid
from shapecomplex.shapes.types import Array, Surface

_SMALLEST_PIECE = 0.01  # of the largest one's area; less is a speck of the map


@dataclass(frozen=True)
class Lattice:
    corner: Array
    step: float
    size: tuple[int, ...]

    @classmethod
    def around(cls, low: Array, high: Array, step: float, margin: int) -> "Lattice":
        """Symmetric about the box's centre, so that it does not depend on an axis's sign."""
        size = np.ceil((high - low) / step - 1e-6).astype(int) + 1 + 2 * margin
        return cls((low + high - (size - 1) * step) / 2, step, tuple(map(int, size)))

    def nodes(self) -> Array:
        return np.indices(self.size).reshape(3, -1).T * self.step + self.corner

    def sample(self, values: Array, points: Array) -> Array:
        """Linear interpolation. Beyond the lattice a distance map goes on growing."""
        index = (points - self.corner) / self.step
        inside = np.clip(index, 0, np.subtract(self.size, 1))
        beyond = np.linalg.norm(index - inside, axis=1) * self.step
        return ndimage.map_coordinates(values, inside.T, order=1) + beyond


def inside_of(surface: Surface, size: tuple[int, ...]) -> Array:
    """Which voxels a closed surface encloses. Its points are in indices."""
    return meshes.inside(surface.points, surface.triangles, *map(int, size)).view(bool)


def signed_distance(surface: Surface, lattice: Lattice) -> Array:
    """The distance in mm at each node, negative inside, accurate to about half a step."""
    scaled = surface.with_points((surface.points - lattice.corner) / lattice.step)
    inside = inside_of(scaled, lattice.size)
    if not inside.any():  # thinner than a step: mark the nodes that it passes
        inside[tuple(np.rint(scaled.points).astype(int).T)] = True
    return np.where(inside, 0.5 - _distances(~inside), _distances(inside) - 0.5) * lattice.step


def _distances(mask: Array) -> Array:
    """From each node to the nearest that is in the mask, in steps."""
    values = np.where(mask, np.float32(0), np.float32(-1e12))
    for _ in range(3):
        columns = values[0].size
        rows = np.zeros((len(values), columns + -columns % LANES), np.float32)
        rows[:, :columns] = values.reshape(len(values), -1)
        values = meshes.upper_envelope(rows)[:, :columns].reshape(values.shape).transpose(1, 2, 0)
    return np.sqrt(-values, dtype=np.float64)


def even_mesh(values: Array, lattice: Lattice, edge: float) -> Surface | None:
    """The zero level as a closed mesh with edges of about ``edge``, or None if it is empty."""
    far = lattice.corner + (np.array(lattice.size) - 1) * lattice.step
    coarse = Lattice.around(lattice.corner, far, edge, margin=1)
    rough = _zero_level(lattice.sample(values, coarse.nodes()).reshape(coarse.size), coarse)
    if rough is None:
        return None
    piece = topology.pieces(rough)
    areas = np.bincount(piece, cell_masses(rough))
    rough = topology.outward(topology.kept(rough, (areas >= _SMALLEST_PIECE * areas.max())[piece]))
    relaxed = _relaxed(rough, values, lattice, edge)
    # A contour never crosses itself, but sliding its points can fold a thin part.
    return rough if len(crossing_triangles(relaxed.points, relaxed.triangles)) else relaxed


def _zero_level(values: Array, lattice: Lattice) -> Surface | None:
    if not (values < 0).any():
        return None
    # Keeps the contour off the nodes, where it would make triangles of no size.
    values = np.copysign(np.maximum(np.abs(values), 0.02 * lattice.step), values)
    surface = to_surface(contoured(values, 0.0))
    return surface.with_points(surface.points * lattice.step + lattice.corner)


def _relaxed(surface: Surface, values: Array, lattice: Lattice, edge: float) -> Surface:
    """Slide each point to the centroid of its triangles, and put it back on the zero level."""
    for _ in range(15):
        points, normals = slid(surface).points, topology.point_normals(surface)
        height = np.clip(lattice.sample(values, points), -0.2 * edge, 0.2 * edge)
        surface = surface.with_points(points - 0.7 * height[:, None] * normals)
    return surface
