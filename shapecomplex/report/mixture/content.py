"""What a mixture's report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from shapecomplex.methods.mixture.mixture import MixtureFit
from shapecomplex.methods.mixture.read_out import Residuals
from shapecomplex.report.content import Motion
from shapecomplex.shapes.types import Complex
from shapecomplex.stats.findings import MeasureFindings, MixtureAnalysis


@dataclass(frozen=True)
class View:
    """Frames and colourings have two rows per component: the ends of its glyph."""

    glyphs: Complex
    motions: Sequence[Motion]
    maps: Sequence[Sequence[dict[str, Any]]]  # the colourings of each contrast
    general: Sequence[dict[str, Any]]  # those that go with any motion


@dataclass(frozen=True)
class MixtureContent:
    fit: MixtureFit
    registered: bool
    settings: Mapping[str, Any]
    quality: Mapping[str, Mapping[str, Mapping[str, float]]]  # by subject, region and measure
    fit_errors: Mapping[str, Mapping[str, float]]  # the distances among those
    residuals: Mapping[str, Residuals]
    notes: Sequence[str]
    analyses: Sequence[tuple[MixtureAnalysis, str]]  # the latest first, each with its folder
    view: View

    @property
    def tests(self) -> list[MeasureFindings]:
        return [own for own, _ in self.analyses if isinstance(own, MeasureFindings)]

    @property
    def groups(self) -> Mapping[str, Sequence[str]]:
        """Those that were last compared, or else everyone as one."""
        members = next((own.members for own in self.tests if own.members), None)
        return members or {"all": list(self.quality)}
