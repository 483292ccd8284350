"""FreeSurfer's surfaces, which are RAS about the centre of the volume that they were made from."""

import re
from pathlib import Path

import numpy as np

from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import Remark, cut_short, damaged, not_a, zeroed
from shapecomplex.shapes.types import Array

MAGIC = b"\xff\xff\xfe"
EXTENSIONS = (".surf", ".pial", ".white", ".smoothwm", ".midthickness", ".inflated", ".orig")
_ALREADY_SCANNER = np.array([2, 1], ">i4").tobytes()  # the tag "useRealRAS", and true
_FOOTERS = [np.array(tags, ">i4").tobytes() + b"valid = " for tags in ([2, 0, 20], [20])]
_LEAST_FOOTER = 64  # bytes. Fewer zeros may be padding.
_SURFACE_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # columns: those of the voxels
_UNPLACED = Remark(
    "freesurfer-no-centre",
    "FreeSurfer surfaces that do not name their volume's centre may lie some mm from the images",
)
_RIPPED = Remark(
    "freesurfer-cut-away", "Points and faces that FreeSurfer flags as cut away were kept", loss=True
)


def read_freesurfer(data: bytes, path: Path) -> Mesh:
    """A binary surface, moved to scanner RAS if its footer gives the volume's geometry."""
    if not data.startswith(MAGIC):
        raise not_a("a FreeSurfer triangle surface")
    cursor = Cursor(data, len(MAGIC))
    cursor.line()  # who made it
    cursor.position += data.startswith(b"\n", cursor.position)  # most writers add an empty line
    count, faces = cursor.binary(">i4", 2).tolist()
    limits.POINTS.check(count)
    limits.CELLS.check(faces)
    points = cursor.binary(">f4", 3 * count).reshape(-1, 3).astype(float)
    polygons = Cells.of_size(3, cursor.binary(">i4", 3 * faces))
    footer = data[cursor.position :]
    begun = footer.rstrip(b"\0")
    if len(footer) > _LEAST_FOOTER and any(start.startswith(begun) for start in _FOOTERS):
        raise zeroed()
    if footer.startswith(_ALREADY_SCANNER):
        return Mesh(points, "ras", polygons)
    valid = re.search(rb"valid *= *(\d)", footer)
    if not valid and footer and any(start.startswith(footer[:24]) for start in _FOOTERS):
        raise cut_short()
    if not valid or valid[1] != b"1":
        return Mesh(points, "ras", polygons, notes=(_UNPLACED,))
    *axes, centre = (_vector(footer, name) for name in (b"xras", b"yras", b"zras", b"cras"))
    return Mesh(points @ _SURFACE_AXES @ np.array(axes) + centre, "ras", polygons)


def read_freesurfer_text(data: bytes, path: Path) -> Mesh:
    """Each point and each face is followed by a flag."""
    if not data.startswith(b"#!ascii"):
        raise not_a("a FreeSurfer text surface")
    cursor = Cursor(data)
    cursor.line()
    count, faces = limits.POINTS.check(cursor.count()), limits.CELLS.check(cursor.count())
    rows = numbers(cursor.words(4 * (count + faces))).reshape(-1, 4)
    if cursor.peek():
        raise damaged("it has more lines than its counts say")
    notes = (_UNPLACED,) + (_RIPPED,) * bool(rows[:, 3].any())
    return Mesh(rows[:count, :3], "ras", Cells.of_size(3, rows[count:, :3]), notes=notes)


def _vector(footer: bytes, name: bytes) -> Array:
    if not (found := re.search(name + rb" *= *(\S+) +(\S+) +(\S+)\s*\n", footer)):
        raise cut_short()
    return numbers(found.groups())
