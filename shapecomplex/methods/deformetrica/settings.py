"""What a Deformetrica project asks for, beyond the settings of an atlas."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.settings import Description
from shapecomplex.shapes.types import Array

NOISE_STD = 2**0.5  # times our noise: it divides d² by noise-std², and we by 2 noise²


@dataclass(frozen=True, kw_only=True)
class ProjectSettings(AtlasSettings):
    """They come from XML files alone. They are stored, so that a refit keeps their meaning.

    ``template`` and ``control_points`` are where the project starts. ``iterations`` is 0 if its
    output was only opened.
    """

    dimension: int = 3
    steps: int = 10
    scheme: str = "euler"
    max_iterations: int = 100
    convergence_tolerance: float = 1e-4
    freeze_template: bool = False
    freeze_control_points: bool = True
    sobolev_width: float | None = None  # mm; without it, each point of the template is free
    # By structure, the file's point that each of the template's is: curves repeat a junction.
    file_points: Mapping[str, Array] = field(default_factory=dict)
    # Of a Bayesian atlas, by structure: the residual's dimensions, and the prior of its variance.
    noise_dimensions: Mapping[str, int] = field(default_factory=dict)
    noise_prior_dof: Mapping[str, float] = field(default_factory=dict)
    noise_prior_std: Mapping[str, float] = field(default_factory=dict)
    momenta_sha256: str = ""  # of those that it starts from, if any
    # Of a regression: each visit's age, in the study's order, and the path's steps per unit of it.
    ages: Mapping[str, float] = field(default_factory=dict)
    t0: float | None = None
    concentration: int = 10
    source: Any = None  # the files that were read, for this run alone

    def lasting(self) -> Self:
        return replace(super().lasting(), source=None)

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in super().stored().items() if name != "source"}

    @classmethod
    def descriptions(cls) -> dict[str, Description]:
        newer = ("convergence", "finer_width", "sample")  # which a project has no word for
        return {n: about for n, about in AtlasSettings.descriptions().items() if n not in newer}

    @property
    def about(self) -> dict[str, Any]:
        """What a result lists beside the settings of an atlas."""
        return {
            "opened": not self.iterations,
            "dimension": self.dimension,
            "scheme": self.scheme,
            "convergence_tolerance": self.convergence_tolerance,
            "freeze_template": self.freeze_template,
            "freeze_control_points": self.freeze_control_points,
            "sobolev_width": self.sobolev_width,
        }
