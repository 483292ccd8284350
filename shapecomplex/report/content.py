"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.stats.quality import Quality
from shapecomplex.stats.span import Components


@dataclass(frozen=True)
class Motion:
    """A path of the template, between whose frames the slider interpolates."""

    kind: Literal["means", "discriminant", "mode"]
    index: int  # of the contrast, or of the mode
    stops: Array  # evenly spaced
    frames: Array  # (stops, stacked points, 3)
    ends: tuple[str, ...] = ()
    findings: Findings | None = None


@dataclass(frozen=True)
class Content:
    template: Complex
    registered: bool
    settings: Mapping[str, Any]
    covariates: Mapping[str, Covariate]
    fit_errors: Mapping[str, Mapping[str, float]]  # by subject, in the order of the arrays' rows
    costs: Array
    notes: Sequence[str]
    modes: Components
    quality: Quality
    analyses: Sequence[tuple[Analysis, str]]  # the latest first, each with its folder
    motions: Sequence[Motion]
