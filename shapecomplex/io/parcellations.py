"""Reads a parcellation: a label for each voxel of an image, or for each vertex of a mesh."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.freesurfer import read_annot

from shapecomplex.errors import InputError
from shapecomplex.io.decoding import decode, decoding
from shapecomplex.io.diffusion.images import in_ras, settled_frame
from shapecomplex.io.formats.gifti import gifti_image
from shapecomplex.io.label_maps import LabelMap, label_mask, prepared
from shapecomplex.io.references import file_bytes
from shapecomplex.io.remarks import Remark, damaged
from shapecomplex.shapes.types import Array

_BACKGROUND = ("unknown", "background", "???")


@dataclass(frozen=True)
class Parcellation:
    labels: Array  # (i, j, k) or (vertices,); 0 is background
    names: dict[int, str]  # those that the file itself has
    affine: Array | None = None  # of an image: from indices to RAS
    notes: tuple[Remark, ...] = ()
    renumbered: bool = False  # the labels are not the file's, so no lookup table applies


def labels_vertices(path: Path) -> bool:
    return path.name.lower().endswith((".annot", ".label.gii"))


def read_parcellation(path: Path) -> Parcellation:
    """An error leaves out the file's name."""
    if labels_vertices(path):
        with decoding():
            data = file_bytes(path)
            return _gifti(data) if path.suffix.lower() == ".gii" else _annotation(data, path)
    content = decode(path)[0]
    if not isinstance(content, LabelMap):
        raise InputError("holds no labels. Give a label image, an .annot or a .label.gii.")
    frame, notes = settled_frame(content.frame, None)
    with decoding():
        image = prepared(replace(content, affine=in_ras(content.affine, frame)))
    notes = (*image.notes, *notes)
    if not image.segments:
        return Parcellation(image.voxels[..., 0], {}, image.affine, notes)
    # Segments may overlap. The smaller one says more, and is painted last.
    masks = {}
    for segment in image.segments:
        layer = replace(image, voxels=image.voxels[..., [segment.layer]], segments=())
        mask = label_mask(layer, None) if segment.label is None else layer.voxels == segment.label
        masks[segment] = np.flatnonzero(mask)
    labels, names = np.zeros(image.voxels.shape[:3], np.int32), {}
    for label, segment in enumerate(sorted(masks, key=lambda each: -len(masks[each])), 1):
        labels.flat[masks[segment]], names[label] = label, segment.name
    return Parcellation(labels, names, image.affine, notes, renumbered=True)


def _annotation(data: bytes, path: Path) -> Parcellation:
    if not 0 < 8 * int.from_bytes(data[:4], "big") < len(data):
        raise damaged("it does not hold the vertices that it counts")
    colours, table, names = read_annot(path, orig_ids=True)
    # A vertex has its label's colour. nibabel gives one that the table lacks to another label.
    labels, named = np.zeros(len(colours), int), {}
    rows = np.flatnonzero(table.any(axis=1)) if len(table) > len(names) else range(len(names))
    for label, (row, name) in enumerate(zip(rows, names[-len(rows) :], strict=True), 1):
        labels[(colours == table[row, 4]) & (colours != 0)] = label
        named[label] = bytes(name).decode(errors="replace")
    return _of_vertices(labels, named)


def _gifti(data: bytes) -> Parcellation:
    image = gifti_image(data)
    arrays = image.get_arrays_from_intent("label")
    if len(arrays) != 1 or len(image.darrays) != 1 or arrays[0].data[0].size != 1:
        raise InputError("does not hold one label for each vertex. Save one set of labels alone.")
    keys = np.asarray(arrays[0].data).ravel().astype(int)
    names = {int(e.key): str(getattr(e, "label", "") or "") for e in image.labeltable.labels}
    if not names.get(0):
        return Parcellation(keys, {}) if not any(names.values()) else _of_vertices(keys, names)
    # Here 0 may be a part like any other.
    return _of_vertices(
        keys + 1, {key + 1: names.get(key) or f"label {key}" for key in {*keys.tolist()} - {-1}}
    )


def _of_vertices(labels: Array, names: dict[int, str]) -> Parcellation:
    blank = [label for label, name in names.items() if name.casefold() in _BACKGROUND]
    labels = np.where(np.isin(labels, blank) | (labels < 0), 0, labels)
    return Parcellation(labels, names, renumbered=True)
