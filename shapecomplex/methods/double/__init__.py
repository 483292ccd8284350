"""The double atlas of Gori 2018: white matter slides over the grey, and then everything deforms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shapecomplex.deformation import WHITE
from shapecomplex.methods import atlas
from shapecomplex.methods.atlas.settings import BAYESIAN, AtlasSettings, control_points_from
from shapecomplex.plugins.registry import MOMENTA, Demo, Method
from shapecomplex.settings import YES_OR_NO, for_structure, one_of, positive, setting, yes_or_no
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape


def _matter(value: Any) -> str:
    return one_of("white", "grey")(str(value).lower().replace("gray", "grey"))


@dataclass(frozen=True, kw_only=True)
class DoubleSettings(AtlasSettings):
    bayesian: bool = setting(True, *BAYESIAN)
    matter: str | Mapping[str, str] | None = setting(
        None,
        "White or grey matter",
        "White matter slides over the grey. Default: white for bundles, grey for the rest.",
        _matter,
        "white|grey",
        by_structure=True,
    )
    per_bundle: bool = setting(
        False,
        "One white deformation per bundle",
        "Lets bundles that cross or touch slide independently.",
        yes_or_no,
        YES_OR_NO,
    )
    white_width: float | None = setting(
        None,
        "Detail of the white deformation (kernel width)",
        "Streamlines closer than this slide together. Default: the deformation width.",
        positive,
        "MM",
        "mm",
    )
    white_control_points: int | Array | None = setting(
        None,
        "Control points of each white deformation",
        "A count, or their starting positions in template space. Default: a lattice around "
        "the bundles, one white width apart.",
        control_points_from,
        "N|FILE",
    )
    withheld = ("finer_width",)

    def is_white(self, structure: str, shape: Shape) -> bool:
        told = for_structure(self.matter, structure)
        return told == "white" if told else isinstance(shape, Bundle)

    def white_deformations(self, shapes: Complex) -> dict[str, list[str]]:
        white = [name for name, shape in shapes.items() if self.is_white(name, shape)]
        if self.per_bundle:
            return {f"{WHITE}:{name}": [name] for name in white}
        return {WHITE: white} if white else {}


METHOD = Method(
    name="double",
    title="a double atlas",
    purpose="build an atlas that separates the bundles' connectivity from shape",
    settings=DoubleSettings,
    model=f"{__name__}.model:DoubleModel",
    measures=MOMENTA,
    attributes=(*atlas.METHOD.attributes, "after_white", "end_density"),
    entries=("modes",),
    has_norms=True,
    demo=Demo(
        f"{__name__}.demo:demo_circuits",
        "the patients' bundle meets the cortex farther forward, and their nucleus is smaller",
        {"cortex": "landmark"},
    ),
    module="DoubleDiffeo",
    node="Double atlas",
    rank=2,
)
