"""Numbers, lists and questions in words, and the papers that several methods cite."""

import math
from collections.abc import Sequence

from shapecomplex.errors import listed
from shapecomplex.stats import is_significant
from shapecomplex.stats.question import Asked

NONE = "-"
DENSITY_UNIT = "% of streamlines per cm²"
DURRLEMAN_2014 = (
    "Durrleman S, Prastawa M, Charon N, Korenberg JR, Joshi S, Gerig G, Trouvé A (2014). "
    "Morphometry of anatomical shape complexes with dense deformations and sparse parameters. "
    "NeuroImage 101."
)
GORI_2018 = (
    "Gori P, Colliot O, Marrakchi-Kacem L, Worbe Y, Routier A, Poupon C, Hartmann A, Ayache N, "
    "Durrleman S (2018). Double diffeomorphism: combining morphometry and structural connectivity "
    "analysis. IEEE Transactions on Medical Imaging 37."
)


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
    widths = width if isinstance(width, Sequence) else [width]
    return ", ".join(f"{each:.3g}" for each in widths) + " mm"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def titled(aspect: str, title: str) -> str:
    """As in "Connectivity: mode 1"."""
    return f"{capital(aspect)}: {title[0].lower()}{title[1:]}"


def title_of(asked: Asked, aspect: str) -> str:
    """A question in words, as in "group: patient against control". ``aspect`` was tested."""
    title = f"the effect of {asked.by}"
    if asked.groups:
        groups = asked.groups
        title = f"{asked.by}: {joined(groups) if groups[2:] else ' against '.join(groups[::-1])}"
    if asked.aspect:
        title += f", in {aspect}"
    return title + qualifications(asked)


def qualifications(asked: Asked) -> str:
    """The end of a question's title, as in ", adjusted for age"."""
    words = f", adjusted for {joined(asked.adjust)}" if asked.adjust else ""
    words += f", in blocks of {asked.blocks}" if asked.blocks else ""
    words += "".join(f", where {name} is {' or '.join(kept)}" for name, kept in asked.only)
    return words + (f", without {listed(asked.exclude, 4)}" if asked.exclude else "")


def over_deformations(p: float, deformations: int) -> str:
    """A remark that gives p after Bonferroni's correction, if there are several deformations."""
    if deformations == 1:
        return ""
    p = min(1.0, deformations * p)
    how = "" if is_significant(p) else "but only "
    return f" ({how}{p_text(p)} after allowing for the {deformations} deformations)"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 300:
        return f"{round(seconds / 30) / 2:g} min"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
