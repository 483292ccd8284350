"""Reads a shape from a file of any format, and remarks on what was mended in a surface."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.errors import InputError
from shapecomplex.io import first
from shapecomplex.io.decoding import decode, decoding, within_memory
from shapecomplex.io.diffusion.images import may_hold_tensors
from shapecomplex.io.diffusion.options import DiffusionOptions
from shapecomplex.io.diffusion.scan import Input, read_scan
from shapecomplex.io.frames import Frame, as_frame, default_frame, turn_shape
from shapecomplex.io.label_maps import LabelMap, label_names, label_surface, prepared
from shapecomplex.io.meshes import group_of, to_shape
from shapecomplex.io.named_labels import by_numbers
from shapecomplex.io.references import parse_reference, path_text
from shapecomplex.io.remarks import Remark, about, summarise
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_masses, radius
from shapecomplex.shapes.mending import Edges, Mended, components, mended
from shapecomplex.shapes.types import Grid, Shape, Surface

_ISLAND = 0.1  # of the largest piece's area. A larger piece is a part, such as the other side.
_NOTICEABLE = 0.01  # of the area, for all islands together
_FAR = 0.5  # of the radius, from the rest
_MENDING = {
    "points-joined": "Repeated points, which the landmark metric still counts, were joined",
    "triangles-dropped": "Empty and repeated triangles were dropped",
    "holes-closed": "Small holes were closed",
    "triangles-flipped": "Triangles that face against their neighbours are turned for a fit",
    "unused-points": "Points that no triangle uses count only under the landmark metric",
    "open-surface": "Surfaces have openings, which were left open, so they enclose no volume",
    "non-manifold-edges": "Edges at which over two triangles meet were left. Look for inner walls",
}


@dataclass(frozen=True)
class Stored:
    """A shape in its file's own frame."""

    shape: Shape
    frame: Frame | None  # None if the file does not state it
    notes: tuple[Remark, ...]
    sha256: str
    grid: Grid | None = None  # of a label map, in that frame too
    landmarks: tuple[str, ...] = ()  # their names, if each has its own


def read(
    path: str | os.PathLike[str],
    *,
    untagged_frame: str | None = None,
    mask: str | os.PathLike[str] | None = None,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
    reference: str | os.PathLike[str] | None = None,
) -> Shape:
    """The surface, bundle, landmarks or voxels of white matter in a file, in RAS and mm.

    Parameters
    ----------
    path : path
        After the name of a label map, ``#53`` picks a label, ``#1+2`` joins labels and
        ``#Left hippocampus`` picks a segment, or a label by its name. ``#NAME`` also picks a
        group of streamlines.
    untagged_frame : {"ras", "lps"}, optional
        The frame of a file that states none. Default: "lps", or "ras" for a bundle.
    mask : path, optional
        For tensors: the label map within which voxels are taken.
    tensor_convention : {"fsl", "mrtrix", "ants", "dipy", "tortoise"}, optional
        The program that wrote the tensors. Default: worked out from the file.
    fa_threshold : float, optional
        Only voxels with a higher FA are taken. Default: 0.2 without a mask, none with one.
    reference : path, optional
        For a mesh of FSL FIRST: the image that FIRST was run on. Default: one that it wrote beside
        the mesh.

    Returns
    -------
    Surface, Bundle, Landmarks, Current or HybridPoints

    Examples
    --------
    >>> sc.read("demo-shapes/s01_hippocampus.vtk").kind
    'surface'
    """
    told = None if untagged_frame is None else as_frame(untagged_frame, "untagged_frame")
    options = DiffusionOptions.checked(tensor_convention, fa_threshold)
    image = None if reference is None else parse_reference(path_text(reference), Path()).path
    named = parse_reference(path_text(path), Path())
    shape: Shape
    if not image and (mask is not None or options.given or may_hold_tensors(named.path)):
        masks = {} if mask is None else {"": Input(parse_reference(path_text(mask), Path()), told)}
        scan = read_scan([Input(named, told)], masks, options)
        (shape,), notes = scan.regions.values(), scan.notes
    else:
        with about(named.file):
            stored = ShapeFile(named.path, image).pick(named.selector)
        shape = turn_shape(stored.shape, stored.frame or told or default_frame([stored.shape]))
        notes = [(named.file, note) for note in stored.notes]
    for warning in summarise(("", file, note) for file, note in notes if note.loss):
        warnings.warn(str(warning), stacklevel=2)
    return shape


class ShapeFile:
    """A file, decoded once, from which shapes are picked by what follows the #."""

    def __init__(self, path: Path, reference: Path | None = None) -> None:
        """With a ``reference`` image, the file is taken for a mesh of FSL FIRST."""
        content, self._sha256 = decode(path)
        self._path, self._grid = path, None
        if isinstance(content, LabelMap):  # before it is cropped
            self._grid = Grid(content.affine, content.voxels.shape[:3])
        if reference or (
            not isinstance(content, LabelMap) and first.needs_reference(content, path)
        ):
            if isinstance(content, LabelMap) or content.frame:
                raise InputError("states its own frame, so it needs no reference. Leave that out.")
            content, self._grid = first.placed(content, path, reference)
        with decoding():
            self._content = prepared(content) if isinstance(content, LabelMap) else content

    def labels(self) -> list[str]:
        """What may follow the # of a label map."""
        if isinstance(self._content, LabelMap):
            return label_names(self._content)
        self.pick(None)  # raises if it holds none
        return []

    def pick(self, selector: str | None) -> Stored:
        with within_memory():
            return self._pick(selector)

    def _pick(self, selector: str | None) -> Stored:
        content = self._content
        if isinstance(content, LabelMap):
            selector, named = by_numbers(selector, self._path, content)
            surface = label_surface(content, selector)
            found = (*content.notes, *named, *island_notes(surface))
            return Stored(surface, content.frame, found, self._sha256, self._grid)
        if selector is not None and content.groups:
            content = group_of(content, selector)
        elif selector is not None:
            raise InputError(f'is not a label map, so "#{selector}" picks nothing. Remove that.')
        shape, notes = to_shape(content)
        if isinstance(shape, Surface):
            repair = mended(shape)
            shape = repair.surface
            notes += mending_notes(repair, may_be_cut=content.uncounted)
        return Stored(shape, content.frame, tuple(notes), self._sha256, self._grid, content.names)


def mending_notes(mended: Mended, *, may_be_cut: bool) -> list[Remark]:
    """What was mended or is still wrong. ``may_be_cut``: the file does not count its faces."""
    surface, count = mended.surface, len(mended.surface.points)
    unused = count - np.count_nonzero(np.bincount(surface.triangles.ravel())) - mended.merged
    openings = branching = 0
    against: int | None = 0
    if not all(topology.edge_census(surface)):
        edges = Edges(surface.triangles)
        openings = len(np.unique(components(edges.rim, count)[edges.rim[:, 0]]))
        branching = round((1 / edges.shared[edges.shared > 2]).sum())
        against = edges.against_neighbours()
    counts = {
        "points-joined": mended.merged,
        "triangles-dropped": mended.dropped,
        "holes-closed": mended.filled,
        "triangles-flipped": against or 0,
        "unused-points": int(unused),
        "open-surface": openings,
        "non-manifold-edges": branching,
    }
    notes = [Remark(c, _MENDING[c], n, loss=c == "holes-closed") for c, n in counts.items() if n]
    if against is None:
        doubt = "Surfaces have no consistent outside. Mesh them again"
        notes.append(Remark("non-orientable", doubt, loss=True))
    elif not against and not openings and topology.volume(surface) < 0:
        notes.append(Remark("inside-out", "Surfaces that are inside out are turned for a fit"))
    if may_be_cut and openings and unused:
        doubt = "Open surfaces with points that no face uses may have been cut short"
        notes.append(Remark("maybe-cut-short", doubt, loss=True))
    return notes + island_notes(surface)


def island_notes(surface: Surface) -> list[Remark]:
    """A remark if there are small separate pieces. They stay, since they may be anatomy."""
    piece = topology.pieces(surface)
    areas = np.bincount(piece, cell_masses(surface))
    if not (small := areas < _ISLAND * areas.max()).any():
        return []
    if areas[small].sum() < _NOTICEABLE * areas.sum():
        islands, rest = (topology.kept(surface, chosen[piece]) for chosen in (small, ~small))
        gaps = KDTree(rest.points).query(islands.points)[0]
        if gaps.max() < _FAR * radius(rest):
            return []
    text = "Islands or cavities were kept as part of a shape. If they are debris, remove them"
    return [Remark("islands", text, int(small.sum()))]
