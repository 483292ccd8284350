"""What was mended in a surface, and what is still in doubt."""

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.files.remarks import Note
from shapecomplex.shapes import topology
from shapecomplex.shapes.edges import Edges, components
from shapecomplex.shapes.geometry import cell_masses, radius
from shapecomplex.shapes.mending import Mended
from shapecomplex.shapes.types import Surface

_ISLAND = 0.1  # of the largest piece's area. A larger piece is a part, such as the other side.
_NOTICEABLE = 0.01  # of the area, for all islands together
_ASTRAY = 0.5  # of the radius, from the rest


def mending_notes(mended: Mended, *, may_be_cut: bool) -> list[Note]:
    """``may_be_cut`` is for a file that has no counts by which a cut would show."""
    surface, edges = mended.surface, Edges(mended.surface.triangles)
    count = len(surface.points)
    unused = count - np.count_nonzero(np.bincount(edges.start)) - mended.merged
    openings = len(np.unique(components(edges.rim, count)[edges.rim[:, 0]]))
    branching = round((1 / edges.shared[edges.shared > 2]).sum())
    against = edges.against_neighbours()
    counted = [
        Note("Repeated points, which the landmark metric still counts, were joined", mended.merged),
        Note("Empty and repeated triangles were dropped", mended.dropped),
        Note("Small holes were closed", mended.filled, loss=True),
        Note("Triangles that face against their neighbours are turned for a fit", against or 0),
        Note("Points that no triangle uses count only under the landmark metric", int(unused)),
        Note("Surfaces have openings, which were left open, so they enclose no volume", openings),
        Note("Edges at which over two triangles meet were left. Look for inner walls", branching),
    ]
    notes = [note for note in counted if note.amount]
    if against is None:
        notes.append(Note("Surfaces have no consistent outside. Mesh them again", loss=True))
    elif not against and not openings and topology.volume(surface) < 0:
        notes.append(Note("Surfaces that are inside out are turned for a fit"))
    if may_be_cut and openings and unused:
        doubt = "Open surfaces with points that no face uses may have been cut short"
        notes.append(Note(doubt, loss=True))
    return notes + island_notes(surface)


def island_notes(surface: Surface) -> list[Note]:
    """They are never dropped, since only the user can tell debris from anatomy."""
    piece = topology.pieces(surface)
    areas = np.bincount(piece, cell_masses(surface))
    if not (small := areas < _ISLAND * areas.max()).any():
        return []
    if areas[small].sum() < _NOTICEABLE * areas.sum():
        islands, rest = (topology.kept(surface, own[piece]) for own in (small, ~small))
        gaps = KDTree(rest.points).query(islands.points)[0]
        if gaps.max() < _ASTRAY * radius(rest):
            return []
    text = "Islands or cavities were kept as part of a shape. If they are debris, remove them"
    return [Note(text, int(small.sum()))]
