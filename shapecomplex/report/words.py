"""Numbers and questions in words."""

import math
from collections.abc import Mapping, Sequence

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.mixture import ORIENTATION
from shapecomplex.shapes.types import DIFFUSIVITIES, Shape
from shapecomplex.stats.findings import Asked
from shapecomplex.stats.permutations import is_significant

NONE = "-"
DENSITY_UNIT = "% of streamlines per cm²"
MEASURE_UNITS = {  # as shown, with the factor from the stored unit
    "fa": ("", 1.0),
    **dict.fromkeys(DIFFUSIVITIES, ("µm²/ms", 1e3)),
    ORIENTATION: ("°", 1.0),
}
CLASSIFIERS = {
    "lda": "LDA",
    "ml": "maximum likelihood",
    "everything": "single deformation of everything",
    "bundles": "single deformation of the bundles",
}


def p_text(p: float) -> str:
    """Two digits, or more where rounding would carry it across 0.05."""
    if math.isnan(p):
        return NONE
    digits = 1 - math.floor(math.log10(p)) if p < 1 else 2
    while is_significant(round(p, digits)) != is_significant(p):
        digits += 1
    text = f"{p:.{digits}f}"
    return text.rstrip("0") if p < 0.01 else text


def percent(share: float) -> str:
    if math.isnan(share):
        return NONE
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"


def number(value: float, sign: str = "", digits: int = 3) -> str:
    """With that many digits, zeros included, and without an exponent for large numbers."""
    if abs(float(f"{value:.{digits}g}")) >= 10 ** (digits - 1):
        return f"{value:{sign},.0f}"
    return f"{value:{sign}#.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def millimetres(width: float | Sequence[float]) -> str:
    """One width, or a weighted current's three."""
    return (
        ", ".join(f"{own:.3g}" for own in (width if isinstance(width, Sequence) else [width]))
        + " mm"
    )


def noise_text(noise: float, metric: str, template: Shape) -> str:
    """It has the unit of the metric's distance."""
    of_area = metric != "landmark" and template.kind in ("surface", "normal")
    return f"{noise:.3g} mm{'²' * of_area}"


def components_text(counts: Mapping[str, int]) -> str:
    return joined([f"{count:,} for {name}" for name, count in counts.items()])


def mixture_line(width: float | None, components: Mapping[str, int]) -> str:
    """Without a width there is no deformation."""
    shown = millimetres(width) if width else "none"
    return f"Deformation width: {shown}. Components: {components_text(components)}."


def deformation_line(name: str, width: float, control_points: str) -> str:
    what = "Deformation width:"
    if name != GLOBAL:
        what = f'{aspect_of(name, True)} (the deformation "{name}"): width'
    return f"{what} {millimetres(width)}, with {control_points} control points."


def aspect_of(name: str | None, capital: bool = False) -> str:
    """What a deformation stands for, or a mixture's measure."""
    bundle, word = (name or "").partition(":")[2], "connectivity"
    if name in (None, GLOBAL):
        word = "shape"
    elif name in MEASURE_UNITS:
        word = "fibre orientation" if name == ORIENTATION else name.upper()
    return (word[0].upper() + word[1:] if capital else word) + (f" of {bundle}" if bundle else "")


def title_of(asked: Asked) -> str:
    title = f"the effect of {asked.by}"
    if asked.groups:
        groups = asked.groups
        title = f"{asked.by}: {joined(groups) if groups[2:] else ' against '.join(groups[::-1])}"
    if asked.aspect:
        title += f", in {aspect_of(asked.aspect)}"
    if asked.adjust:
        title += f", adjusted for {joined(asked.adjust)}"
    return title + (f", in blocks of {asked.blocks}" if asked.blocks else "")
