"""The settings of the atlas."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

from shapecomplex.alignment import ALIGNMENTS
from shapecomplex.deformation import KERNELS
from shapecomplex.errors import InputError
from shapecomplex.metrics import METRICS
from shapecomplex.settings import (
    YES_OR_NO,
    Description,
    FitSettings,
    for_structure,
    metric_width,
    one_of,
    positive,
    setting,
    share,
    whole,
    yes_or_no,
)
from shapecomplex.shapes.types import KINDS, Array, Bundle, Landmarks, Shape, as_points

STARTS = ("mean", "ellipsoid")


def _template(value: Any) -> str | Shape:
    return value if isinstance(value, Shape) else one_of(*STARTS)(value)


def _control_points(value: Any) -> int | Array:
    if isinstance(value, str | Real):
        return whole(1)(value)
    if isinstance(value, Shape) and not isinstance(value, Landmarks):
        raise InputError(
            f"it holds {KINDS[value.kind]}. Give a count, or a file with points alone."
        )
    return as_points(value.points if isinstance(value, Landmarks) else value, "control points")


def _matter(value: Any) -> str:
    return one_of("white", "grey")(str(value).lower().replace("gray", "grey"))


_BAYESIAN = Description(
    "Learn the noise and the variation (Bayesian)",
    "Estimates the covariance of the deformations, and each noise that is not given. A double "
    "atlas does so unless told not to.",
    yes_or_no,
    YES_OR_NO,
)


@dataclass(frozen=True, kw_only=True)
class AtlasSettings(FitSettings):
    model: ClassVar[str] = "atlas"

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
            "Landmark needs corresponding points. Weighted-current also compares where "
            "streamlines end. Default: varifold; landmark for bare points; weighted-current for "
            "the white matter of a double atlas.",
            one_of(*METRICS),
            "|".join(METRICS),
            by_structure=True,
        ),
    )
    metric_width: float | tuple[float, float, float] | Mapping[str, Any] | None = setting(
        None,
        Description(
            "Detail of the comparison (metric width)",
            "Bumps smaller than this are ignored. A weighted current takes three, as in 7,10,5: "
            "for the path, for the end that fans out more, and for the other end. Default: from "
            "each structure's size.",
            metric_width,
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
    bayesian: bool = setting(False, _BAYESIAN)
    tolerance: float = setting(
        0.05,
        Description(
            "Tolerance of the prototypes",
            "The share of a weighted current's norm by which a subject's few prototypes may miss "
            "its bundle.",
            share,
            "SHARE",
        ),
    )

    def is_white(self, structure: str, shape: Shape) -> bool:
        """Whether it slides over the rest, before everything deforms."""
        return False


@dataclass(frozen=True, kw_only=True)
class DoubleSettings(AtlasSettings):
    model: ClassVar[str] = "double"

    bayesian: bool = setting(True, _BAYESIAN)
    matter: str | Mapping[str, str] | None = setting(
        None,
        Description(
            "White or grey matter",
            "White matter slides over the grey. Default: white for bundles, grey for the rest.",
            _matter,
            "white|grey",
            by_structure=True,
        ),
    )
    per_bundle: bool = setting(
        False,
        Description(
            "One white deformation per bundle",
            "Lets bundles that cross or touch slide independently.",
            yes_or_no,
            YES_OR_NO,
        ),
    )
    white_width: float | None = setting(
        None,
        Description(
            "Detail of the white deformation (kernel width)",
            "Streamlines closer than this slide together. Default: the deformation width.",
            positive,
            "MM",
            "mm",
        ),
    )
    white_control_points: int | Array | None = setting(
        None,
        Description(
            "Control points of each white deformation",
            "A count, or their starting positions in template space. Default: a lattice around "
            "the bundles, one white width apart.",
            _control_points,
            "N|FILE",
        ),
    )

    def is_white(self, structure: str, shape: Shape) -> bool:
        told = for_structure(self.matter, structure)
        return told == "white" if told else isinstance(shape, Bundle)


@dataclass(frozen=True, kw_only=True)
class CurrentsSettings(AtlasSettings):
    model: ClassVar[str] = "currents"

    metric: str | Mapping[str, str] | None = "current"
    metric_width: float | Mapping[str, Any] | None = setting(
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
    tolerance: float = setting(
        0.02,
        Description(
            "Tolerance of the template",
            "The share of its norm that the template may lose by having few Diracs.",
            share,
            "SHARE",
        ),
    )

    @classmethod
    def descriptions(cls) -> dict[str, Description]:
        """Without those that only a mesh has."""
        fixed = ("metric", "template", "bayesian", "seed")
        return {f.name: f.metadata["description"] for f in fields(cls) if f.name not in fixed}


MODELS: dict[str, type[AtlasSettings]] = {
    kind.model: kind for kind in (AtlasSettings, CurrentsSettings, DoubleSettings)
}
