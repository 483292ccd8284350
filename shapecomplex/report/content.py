"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.currents.residuals import Outlier
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.findings import Analysis
from shapecomplex.stats.modes import Components, Quality


@dataclass(frozen=True)
class Motion:
    """A path of the template, between whose frames the slider interpolates."""

    title: str
    kind: Literal["means", "discriminant", "mode", "subject"]
    low: float
    high: float
    frames: Array  # (evenly spaced stops, the stacked points that move, 3)
    momenta: Array  # (2, control points, 3), at the two ends
    ends: tuple[str, ...] = ()  # the groups, or the subject
    maps: int | None = None  # the index of its contrast, among those of all tests
    deformation: str = GLOBAL
    rows: Array | None = None  # the stacked points that move, unless all do
    shadings: Sequence[dict[str, Any]] = ()  # colourings with a row of values per frame, or one


@dataclass(frozen=True)
class Variation:
    """How the subjects vary under one deformation."""

    deformation: str | None  # of a double atlas
    subjects: Sequence[str]
    modes: Components
    quality: Quality


@dataclass(frozen=True)
class Content:
    template: Complex
    registered: bool
    settings: Mapping[str, Any]
    covariates: Mapping[str, Covariate]
    fit_errors: Mapping[str, Mapping[str, float]]  # by subject, in the order of the arrays' rows
    costs: Array
    notes: Sequence[str]
    variations: Sequence[Variation]
    analyses: Sequence[tuple[Analysis, str]]  # the latest first, each with its folder
    motions: Sequence[Motion]
    outliers: Mapping[str, Outlier]  # of an atlas of currents
