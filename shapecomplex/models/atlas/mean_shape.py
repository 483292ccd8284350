"""The mean of closed surfaces that have no corresponding points."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from shapecomplex.compute.workers import Workers
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.fields import Lattice, even_mesh, signed_distance
from shapecomplex.shapes.geometry import transformed
from shapecomplex.shapes.topology import kept, volume
from shapecomplex.shapes.types import Array, Complex, Surface

_MOST_AVERAGED = 32  # it is only the start: the fit then sees everyone
_MOST_NODES = 2_000_000
_NESTED = 0.5  # structures that share this much of one's volume overlap on purpose
_GAPS = (0.25, 0.5, 1.0, 2.0)  # between neighbours, in edges; the least that parts them is taken

Field = tuple[Array, Lattice]


def mean_surfaces(
    surfaces: Mapping[str, Sequence[Surface]],
    edges: Mapping[str, float],
    frame: Array,
    workers: Workers,
) -> Complex:
    """Average the signed distance maps, cut at the usual volume, keep neighbours apart, and mesh.

    A structure whose mean is empty is left out.
    """
    fields = {name: _mean_field(own, edges[name], frame, workers) for name, own in surfaces.items()}
    nested = {(a, b) for a in fields for b in fields if a != b and _inside(fields[a], fields[b])}
    nested |= {(b, a) for a, b in nested}
    meshes: Complex = {}
    for gap in _GAPS:
        meshes = {}
        for name, (values, lattice) in fields.items():
            for other, (theirs, their_lattice) in fields.items():
                if other != name and (name, other) not in nested:
                    distance = their_lattice.sample(theirs, lattice.nodes()).reshape(lattice.size)
                    wall = fields[name][0] - distance + gap * max(edges[name], edges[other])
                    values = np.maximum(values, wall / 2)
            if mesh := even_mesh(values, lattice, edges[name]):
                meshes[name] = mesh
        if crossings(meshes).keys() <= nested:
            break
    return {name: transformed(frame, mesh) for name, mesh in meshes.items()}


def _mean_field(surfaces: Sequence[Surface], edge: float, frame: Array, workers: Workers) -> Field:
    volumes = np.array([volume(surface) for surface in surfaces])
    picks = (
        np.linspace(0, len(surfaces) - 1, min(len(surfaces), _MOST_AVERAGED)).round().astype(int)
    )
    local = [transformed(np.linalg.inv(frame), surfaces[i]) for i in np.argsort(volumes)[picks]]
    local = [kept(surface, np.ones(len(surface.triangles), bool)) for surface in local]
    low = np.min([surface.points.min(axis=0) for surface in local], axis=0)
    high = np.max([surface.points.max(axis=0) for surface in local], axis=0)
    step = max(0.6 * edge, float(np.prod(high - low + 6 * edge) / _MOST_NODES) ** (1 / 3))
    lattice = Lattice.around(low, high, step, margin=4)
    total = np.zeros(lattice.size)
    for distance in workers.each(lambda surface: signed_distance(surface, lattice), local):
        total += distance
    mean = ndimage.gaussian_filter(total / len(local), 0.8, mode="nearest")
    inside = np.clip(np.median(volumes) / step**3 / mean.size, 0, 1)  # as a share of the nodes
    return mean - np.quantile(mean, inside), lattice


def _inside(first: Field, second: Field) -> bool:
    held = first[1].nodes()[first[0].ravel() < 0]
    return bool((second[1].sample(second[0], held) < 0).sum() > _NESTED * len(held))
