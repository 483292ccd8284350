"""A fit that is under way, as one file. A change here, or to a class in _KINDS, is a new format."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.alignment.pose import Cloud, Reference
from shapecomplex.deformation.geodesic import Deformation, Stage
from shapecomplex.errors import InputError
from shapecomplex.io.arrays import DAMAGE, joined, opened_archive, split, write_archive
from shapecomplex.io.atomic import CHECKPOINT, replacing
from shapecomplex.methods.atlas import objective
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.bayes import Prior
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.methods.atlas.estimate import Position
from shapecomplex.methods.atlas.lbfgs import RecordedStep
from shapecomplex.methods.atlas.rounds import Estimates
from shapecomplex.methods.currents.alternation import Round
from shapecomplex.methods.mixture import em
from shapecomplex.methods.mixture.mixture import Field, Region
from shapecomplex.methods.mixture.start import Poses
from shapecomplex.metrics.prototypes import Reduction
from shapecomplex.shapes.types import Array
from shapecomplex.version import __version__

CHECKPOINT_VERSION = 1
_FORMAT, _DRAFT = "shapecomplex-checkpoint", ".checkpoint-{}.tmp"


class Fingerprint(NamedTuple):
    """Of one shape, as it was read."""

    file_sha256: str  # empty if it had no file
    sha256: str  # of its numbers
    moments: Array  # which another machine's rounding leaves nearly the same


@dataclass(frozen=True)
class Checkpoint:
    run: str  # which the result will bear
    replaces: str | None  # the run whose result was in the folder, and may go
    extends: bool  # whether it goes on from that result
    model: str
    settings: dict[str, Any]  # as given
    inputs: dict[str, dict[str, Fingerprint]]  # by subject and structure
    limits: tuple[int, ...]  # each setting of the iterations that it has run under
    seconds: float
    entries: dict[str, Any]  # of the model's journal


_KINDS: dict[str, type] = {
    "checkpoint": Checkpoint,
    "fingerprint": Fingerprint,
    "aligner": Aligner,
    "reference": Reference,
    "cloud": Cloud,
    "reduction": Reduction,
    "atlas": Atlas,
    "term": Term,
    "stage": Stage,
    "deformation": Deformation,
    "prior": Prior,
    "state": objective.State,
    "estimates": Estimates,
    "position": Position,
    "footprint": RecordedStep,
    "round": Round,
    "poses": Poses,
    "region": Region,
    "field": Field,
    "mixture state": em.State,
    "stride": em.Stride,
    "descent": em.Descent,
}


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """The one before stays until this one is whole, and on the disk. Raises OSError."""
    arrays: dict[str, Any] = {}
    contents = {
        "format": _FORMAT,
        "format_version": CHECKPOINT_VERSION,
        "package_version": __version__,
        "checkpoint": split(checkpoint, arrays, _KINDS),
    }
    with replacing(folder / CHECKPOINT, _DRAFT) as file:
        write_archive(file, contents, arrays, compress=False)


def read_checkpoint(folder: Path, remedy: str) -> Checkpoint | None:
    """``remedy`` is for one that is damaged."""
    if not (path := folder / CHECKPOINT).exists():
        return None
    try:
        with opened_archive(path) as (contents, arrays):
            if (version := contents["format_version"]) <= CHECKPOINT_VERSION:
                return joined(contents["checkpoint"], arrays, _KINDS)
    except DAMAGE as error:
        raise InputError(f"{path} is damaged, or no checkpoint. {remedy}") from error
    raise InputError(
        f"{path} has format version {version}, and ShapeComplex {__version__} reads up to "
        f"{CHECKPOINT_VERSION}. Update ShapeComplex."
    )


def remove_drafts(folder: Path) -> None:
    """Those that a killed process left."""
    for path in folder.glob(_DRAFT.format("????????")):
        with suppress(OSError):
            path.unlink()
