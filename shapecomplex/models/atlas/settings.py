"""The settings of the atlas."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from shapecomplex.deformation import KERNELS
from shapecomplex.metrics import METRICS
from shapecomplex.models.alignment import ALIGNMENTS
from shapecomplex.models.settings import Description, FitSettings, one_of, positive, setting, whole
from shapecomplex.shapes.types import Array, Landmarks, Shape, as_points

STARTS = ("mean", "ellipsoid")


def _template(value: Any) -> str | Shape:
    return value if isinstance(value, Shape) else one_of(*STARTS)(value)


def _control_points(value: Any) -> int | Array:
    if isinstance(value, str | Real):
        return whole(1)(value)
    return as_points(value.points if isinstance(value, Landmarks) else value, "control points")


@dataclass(frozen=True, kw_only=True)
class AtlasSettings(FitSettings):
    align: str = setting(
        "rigid",
        Description(
            "Alignment",
            "What is removed before shapes are compared. Rigid keeps size as a finding, "
            "similarity removes it, and affine also removes stretching.",
            one_of(*ALIGNMENTS),
            "|".join(ALIGNMENTS),
        ),
    )
    deformation_width: float | None = setting(
        None,
        Description(
            "Detail of the deformation (kernel width)",
            "Points closer than this move together. Default: from the structures' size.",
            positive,
            "MM",
            "mm",
        ),
    )
    metric: str | Mapping[str, str] | None = setting(
        None,
        Description(
            "How shapes are compared (metric)",
            "Landmark needs corresponding points. Default: varifold, or landmark for bare points.",
            one_of(*METRICS),
            "|".join(METRICS),
            by_structure=True,
        ),
    )
    metric_width: float | Mapping[str, float] | None = setting(
        None,
        Description(
            "Detail of the comparison (metric width)",
            "Bumps smaller than this are ignored. Default: from each structure's size.",
            positive,
            "MM",
            "mm",
            by_structure=True,
        ),
    )
    noise: float | Mapping[str, float] | None = setting(
        None,
        Description(
            "Tolerated misfit (noise)",
            "Smaller fits closer, with stronger deformations. Default: from each structure's "
            "size and its spread between subjects.",
            positive,
            "SIGMA",
            "units of the metric",
            by_structure=True,
        ),
    )
    template: str | Shape | Mapping[str, str | Shape] = setting(
        "mean",
        Description(
            "Starting template",
            "The mean shape, an ellipsoid, or your own mesh.",
            _template,
            "mean|ellipsoid|FILE",
            by_structure=True,
        ),
    )
    control_points: int | Array | None = setting(
        None,
        Description(
            "Control points",
            "A count, or their starting positions in template space. Default: a lattice around "
            "the shapes, one deformation width apart.",
            _control_points,
            "N|FILE",
        ),
    )
    kernel: str = setting(
        "gaussian",
        Description(
            "Kernel of the deformation",
            "Cauchy's reaches farther.",
            one_of(*KERNELS),
            "|".join(KERNELS),
        ),
    )
    seed: int = setting(
        0,
        Description("Seed", "Picks the streamlines of a large bundle's template.", whole(0), "N"),
    )
