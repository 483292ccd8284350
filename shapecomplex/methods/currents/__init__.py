"""The forward model of Durrleman 2008: an atlas whose template is a sum of Diracs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shapecomplex.methods import atlas
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.plugins.registry import MOMENTA, Demo, Method
from shapecomplex.settings import positive, setting, share


@dataclass(frozen=True, kw_only=True)
class CurrentsSettings(AtlasSettings):
    metric: str | Mapping[str, str] | None = "current"
    metric_width: float | Mapping[str, Any] | None = setting(
        None,
        "Detail of the comparison (metric width)",
        "Bumps smaller than this are ignored. Default: from each structure's size.",
        positive,
        "MM",
        "mm",
        by_structure=True,
    )
    tolerance: float = setting(
        0.02,
        "Tolerance of the template",
        "The share of its norm that the template may lose by having few Diracs.",
        share,
        "SHARE",
    )
    withheld = ("metric", "template", "bayesian", "seed", "convergence", "finer_width", "sample")


METHOD = Method(
    name="currents",
    title="an atlas of currents",
    purpose="build an atlas without a mesh, for shapes in pieces or of differing topology",
    settings=CurrentsSettings,
    model=f"{__name__}.model:CurrentsModel",
    measures=MOMENTA,
    attributes=(*atlas.METHOD.attributes, "outliers", "departure"),
    entries=("modes", "departures"),
    has_norms=True,
    demo=Demo(f"{__name__}.demo:demo_sulci", "the patients' central sulcus bows 5 mm forward"),
    node="Atlas of currents",
    rank=1,
)
