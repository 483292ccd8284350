"""The settings of the atlas."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

from shapecomplex import settings
from shapecomplex.alignment import ALIGNMENTS
from shapecomplex.deformation import KERNELS
from shapecomplex.errors import InputError
from shapecomplex.metrics import METRICS
from shapecomplex.settings import Description, FitSettings, setting
from shapecomplex.shapes.types import KINDS, Array, Complex, Landmarks, Shape, as_points

STARTS = ("mean", "ellipsoid")


def _template(value: Any) -> str | Shape:
    return value if isinstance(value, Shape) else settings.one_of(*STARTS)(value)


def control_points_from(value: Any) -> int | Array:
    if isinstance(value, str | Real):
        return settings.whole(1)(value)
    if isinstance(value, Shape) and not isinstance(value, Landmarks):
        raise InputError(
            f"it holds {KINDS[value.kind]}. Give a count, or a file with points alone."
        )
    return as_points(value.points if isinstance(value, Landmarks) else value, "control points")


BAYESIAN = Description(
    "Learn the noise and the variation (Bayesian)",
    "Estimates the covariance of the deformations, and each noise that is not given. A double "
    "atlas does so unless told not to.",
    settings.yes_or_no,
    settings.YES_OR_NO,
)
CONVERGENCE = Description(
    "Gain at which the fit stops (convergence)",
    "The share of the cost that an iteration must gain. Smaller fits a few percent closer, and "
    "takes several times as long.",
    settings.share,
    "SHARE",
)


@dataclass(frozen=True, kw_only=True)
class AtlasSettings(FitSettings):
    align: str = setting(
        "rigid",
        "Alignment",
        "What is removed before shapes are compared. Rigid keeps size as a finding, "
        "similarity removes it, and affine also removes stretching.",
        settings.one_of(*ALIGNMENTS),
        "|".join(ALIGNMENTS),
    )
    deformation_width: float | None = setting(
        None,
        "Detail of the deformation (kernel width)",
        "Points closer than this move together. Default: from the structures' size.",
        settings.positive,
        "MM",
        "mm",
    )
    metric: str | Mapping[str, str] | None = setting(
        None,
        "How shapes are compared (metric)",
        "Landmark needs corresponding points. Weighted-current also compares where "
        "streamlines end. Default: varifold; landmark for bare points; weighted-current for "
        "the white matter of a double atlas.",
        settings.one_of(*METRICS),
        "|".join(METRICS),
        by_structure=True,
    )
    metric_width: float | tuple[float, float, float] | Mapping[str, Any] | None = setting(
        None,
        "Detail of the comparison (metric width)",
        "Bumps smaller than this are ignored. A weighted current takes three, as in 7,10,5: "
        "for the path, for the end that fans out more, and for the other end. Default: from "
        "each structure's size.",
        settings.metric_width,
        "MM",
        "mm",
        by_structure=True,
    )
    noise: float | Mapping[str, float] | None = setting(
        None,
        "Tolerated misfit (noise)",
        "Smaller fits closer, with stronger deformations. Default: from each structure's "
        "size and its spread between subjects.",
        settings.positive,
        "SIGMA",
        "units of the metric",
        by_structure=True,
    )
    template: str | Shape | Mapping[str, str | Shape] = setting(
        "mean",
        "Starting template",
        "The mean shape, an ellipsoid, or your own mesh.",
        _template,
        "mean|ellipsoid|FILE",
        by_structure=True,
    )
    control_points: int | Array | None = setting(
        None,
        "Control points",
        "A count, or their starting positions in template space. Default: a lattice around "
        "the shapes, one deformation width apart.",
        control_points_from,
        "N|FILE",
    )
    kernel: str = setting(
        "gaussian",
        "Kernel of the deformation",
        "Cauchy's reaches farther.",
        settings.one_of(*KERNELS),
        "|".join(KERNELS),
    )
    seed: int = setting(
        0, "Seed", "Picks the streamlines of a large bundle's template.", settings.whole(0), "N"
    )
    bayesian: bool = setting(False, *BAYESIAN)
    tolerance: float = setting(
        0.05,
        "Tolerance of the prototypes",
        "The share of a weighted current's norm by which a subject's few prototypes may miss "
        "its bundle.",
        settings.share,
        "SHARE",
    )
    convergence: float = setting(0.006, *CONVERGENCE)
    finer_width: bool = setting(
        False,
        "Add a finer width",
        "Fits a second time, with half the width added where gaps are left. It fits about a third "
        "closer, and takes several times as long.",
        settings.yes_or_no,
        settings.YES_OR_NO,
    )
    sample: int | None = setting(
        None,
        "Subjects that build the atlas (sample)",
        "Builds the atlas from so many, spread over the sizes, and then registers everyone to it. "
        "200 suffice for thousands. Default: all.",
        settings.whole(2),
        "N",
    )
    withheld: ClassVar[tuple[str, ...]] = ()  # the settings that a subclass does not offer

    @classmethod
    def descriptions(cls) -> dict[str, Description]:
        return {
            f.name: f.metadata["description"] for f in fields(cls) if f.name not in cls.withheld
        }

    def takes_a_sample(self, subjects: int) -> bool:
        return self.sample is not None and self.sample < subjects

    def is_white(self, structure: str, shape: Shape) -> bool:
        """Whether it slides over the rest, before everything deforms."""
        return False

    def white_deformations(self, shapes: Complex) -> dict[str, list[str]]:
        """The structures of each deformation that comes before the global one."""
        return {}
