"""The settings of the mixture."""

from collections.abc import Mapping
from dataclasses import dataclass

from shapecomplex import settings
from shapecomplex.settings import FitSettings, setting

_ALIGNMENTS = ("none", "rigid", "similarity")
_READ_OUTS = ("position", "paper")


@dataclass(frozen=True, kw_only=True)
class MixtureSettings(FitSettings):
    components: int | Mapping[str, int] | None = setting(
        None,
        "Components",
        "The places at which a region is compared. More show finer detail, and take longer. "
        "Default: one per five voxels, and relatively fewer beyond 10,000 voxels.",
        settings.whole(1, 50_000),
        "N",
        by_structure=True,
    )
    align: str = setting(
        "similarity",
        "Alignment",
        "What the first stage fits. Rigid leaves size to the deformation, and none is for "
        "images that are in a common space.",
        settings.one_of(*_ALIGNMENTS),
        "|".join(_ALIGNMENTS),
    )
    nonrigid: bool = setting(
        True,
        "Deform as well (non-rigid)",
        "Fits a smooth displacement per subject after the alignment.",
        settings.yes_or_no,
        settings.YES_OR_NO,
    )
    deformation_width: float | None = setting(
        None,
        "Detail of the deformation (kernel width)",
        "Points closer than this move together. Default: from the size of the regions and of "
        "the voxels.",
        settings.positive,
        "MM",
        "mm",
    )
    flexibility: float | None = setting(
        None,
        "Flexibility",
        "The displacement that is expected along each axis. Smaller is stiffer. Default: a "
        "twentieth of the deformation width.",
        settings.positive,
        "MM",
        "mm",
    )
    read_out: str = setting(
        "position",
        "How values are read (read-out)",
        "Position averages the voxels near a component. The paper also prefers those whose FA "
        "and axis match it, which hides part of a difference.",
        settings.one_of(*_READ_OUTS),
        "|".join(_READ_OUTS),
    )
    seed: int = setting(
        0, "Seed", "Picks the voxels from which components start.", settings.whole(0), "N"
    )
