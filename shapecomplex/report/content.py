"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.findings import Analysis
from shapecomplex.stats.quality import Quality
from shapecomplex.stats.span import Components


@dataclass(frozen=True)
class Motion:
    """A path of the template, between whose frames the slider interpolates."""

    title: str
    kind: Literal["means", "discriminant", "mode", "subject"]
    low: float
    high: float
    frames: Array  # (evenly spaced stops, stacked points, 3)
    momenta: Array  # (2, control points, 3), at the two ends
    ends: tuple[str, ...] = ()  # the groups, or the subject
    maps: int | None = None  # the index of its contrast, among those of all tests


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
