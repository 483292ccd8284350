"""Reads a shape from a file of any format."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.decoding import decode, decoding, within_memory
from shapecomplex.files.diffusion.images import may_hold_tensors
from shapecomplex.files.diffusion.options import DiffusionOptions
from shapecomplex.files.diffusion.scan import Input, read_scan
from shapecomplex.files.frames import Frame, as_frame, default_frame, turn_shape
from shapecomplex.files.label_maps import LabelMap, label_names, label_surface, prepared
from shapecomplex.files.meshes import to_shape
from shapecomplex.files.references import parse_reference, path_text
from shapecomplex.files.remarks import Note, about, summarise
from shapecomplex.files.surface_notes import island_notes, mending_notes
from shapecomplex.shapes.mending import mended
from shapecomplex.shapes.types import Shape, Surface


@dataclass(frozen=True)
class Stored:
    """A shape in its file's own frame."""

    shape: Shape
    frame: Frame | None  # None if the file does not state it
    notes: tuple[Note, ...]
    sha256: str


def read(
    path: str | os.PathLike[str],
    *,
    untagged_frame: str | None = None,
    mask: str | os.PathLike[str] | None = None,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
) -> Shape:
    """The surface, bundle, landmarks or voxels of white matter in a file, in RAS and millimetres.

    After the name of a label map, ``#53`` picks a label, ``#1+2`` joins labels and
    ``#Left hippocampus`` picks a segment. A file that does not state its frame is taken to be in
    ``untagged_frame``: by default "lps", or "ras" for a bundle.

    Tensors give the voxels within the label map ``mask`` whose FA is above ``fa_threshold``: by
    default all of the mask or, without one, those above 0.2. ``tensor_convention`` is "fsl",
    "mrtrix", "ants" or "dipy", and by default is worked out from the file.
    """
    told = None if untagged_frame is None else as_frame(untagged_frame, "untagged_frame")
    options = DiffusionOptions.checked(tensor_convention, fa_threshold)
    reference = parse_reference(path_text(path), Path())
    shape: Shape
    if mask is not None or options.given or may_hold_tensors(reference.path):
        masks = {} if mask is None else {"": Input(parse_reference(path_text(mask), Path()), told)}
        scan = read_scan([Input(reference, told)], masks, options)
        (shape,), notes = scan.regions.values(), scan.notes
    else:
        with about(reference.file):
            stored = ShapeFile(reference.path).pick(reference.selector)
        shape = turn_shape(stored.shape, stored.frame or told or default_frame([stored.shape]))
        notes = [(reference.file, note) for note in stored.notes]
    for sentence in summarise((file, note) for file, note in notes if note.loss):
        warnings.warn(sentence, stacklevel=2)
    return shape


class ShapeFile:
    """A file, decoded once, from which shapes are picked. An error is a predicate."""

    def __init__(self, path: Path) -> None:
        content, self._sha256 = decode(path)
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
            surface = label_surface(content, selector)
            found = (*content.notes, *island_notes(surface))
            return Stored(surface, content.frame, found, self._sha256)
        if selector is not None:
            raise InputError(f'is not a label map, so "#{selector}" picks nothing. Remove that.')
        shape, notes = to_shape(content)
        if isinstance(shape, Surface):
            repair = mended(shape)
            shape = repair.surface
            notes += mending_notes(repair, may_be_cut=content.uncounted)
        return Stored(shape, content.frame, tuple(notes), self._sha256)
