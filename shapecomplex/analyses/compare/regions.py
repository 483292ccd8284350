"""A test's regions: where each lies, in words, and their sentences and tables."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.analyses.compare.outcome import Outcome
from shapecomplex.analyses.compare.patches import FWE, Patch
from shapecomplex.plugins.interface import Measure
from shapecomplex.plugins.sampling import positions_along
from shapecomplex.report.content import Table
from shapecomplex.report.directions import Directions
from shapecomplex.report.places import Place, Side, place_of, side_of
from shapecomplex.report.words import NONE, capital, counted, joined, number, p_text, percent
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.types import Array, Bundle, Landmarks, Shape, Surface
from shapecomplex.stats.intervals import Picked

_TOLD, LISTED = 3, 9  # of a contrast: in sentences, and in its table or the panel
_ONE_WAY = 0.6  # of a patch's displacement, for it to have a direction
_SMALLEST_P = 0.99e-4  # that is printed. A t-test's can be far smaller than any permutation's.
_NAMED_PART = 0.15  # of a region


@dataclass(frozen=True)
class Region:
    """A connected patch of a corrected map. Effects are in the maps' unit.

    Attributes
    ----------
    structure, place, direction : str
        As in "hippocampus", "anterior third, lateral" and "inward".
    peak : (3,) array
        Where the effect is largest: in RAS, in template space.
    effect, interval : float, (float, float)
        The mean over the region, negative for inward or lower, and its 95% interval. Both allow
        for the region's having been picked from the map.
    p : float
        The smallest corrected p-value in it.
    points : array
        Its indices among the structure's template points.
    parts : dict
        With a parcellation, the share of the region that each of its parts holds.
    groups : tuple
        The pair that it is of, or none for a number.
    """

    structure: str
    place: str
    direction: str
    peak: Array
    effect: float
    interval: tuple[float, float]
    p: float
    points: Array = field(repr=False)
    parts: dict[str, float]
    groups: tuple[str, ...]


class Quantity(NamedTuple):
    """What a map holds."""

    title: str  # as in "FA"
    unit: str
    factor: float  # from the stored unit
    ways: tuple[str, str] | None = None  # as in "thicker" and "thinner"
    is_angle: bool = False

    def amount(self, value: float, sign: str = "") -> str:
        if math.isnan(value):
            return NONE
        gap = " " * (self.unit[:1] not in ("", "°", "%"))
        return number(self.factor * value + 0.0, sign, 2) + gap + self.unit

    def cells(self, sizes: Picked, per: str) -> dict[str, Any]:
        """For a CSV file, in the unit that is shown."""
        effect, low, high = (self.factor * value for value in (sizes.effect, *sizes.interval))
        about = {"quantity": self.title, "unit": (self.unit + per).strip()}
        return about | {
            "effect": effect,
            "low": low,
            "high": high,
            "standardised": sizes.standardised,
        }


class Described(NamedTuple):
    """A patch, with all that is said of it."""

    number: int  # from 1, the strongest first
    patch: Patch
    region: Region
    place: Place
    core: Place
    side: Side
    quantity: Quantity
    extent: str  # as in "310 mm²"
    share: float  # of its structure

    @property
    def title(self) -> str:
        return f"Region {self.number}: {self.region.structure}"

    @property
    def lies_on(self) -> str:
        """The structure, and for a map of density the bundle whose ends it counts."""
        return self.region.structure + f", ends of {self.patch.bundle}" * bool(self.patch.bundle)

    @property
    def part_names(self) -> str:
        return joined([name for name, share in self.region.parts.items() if share >= _NAMED_PART])

    def signed(self, picked: Picked) -> Picked:
        return picked.turned() if self.patch.sign < 0 else picked


def described(
    patches: Sequence[Patch],
    test: Outcome,
    measure: Measure,
    quantities: Mapping[str, Quantity],
    directions: Directions,
) -> list[Described]:
    """``quantities`` are by the patches' ``bundle``."""
    model, found = measure.model, []
    template = model.template
    sides = {n: side_of(n, model.study, model.notes) for n in {p.structure for p in patches}}
    for index, patch in enumerate(patches):
        name, points = patch.structure, patch.points
        shape, side, quantity = template[name], sides[name], quantities[patch.bundle]
        place, masses = place_of(shape, points, directions, side.sign), point_masses(shape)
        core = place_of(shape, patch.core, directions, side.sign)
        mean = patch.mean or Picked(abs(patch.seen), (math.nan, math.nan), math.nan)
        mean = mean.turned() if patch.sign < 0 else mean
        region = Region(
            name,
            str(place),
            _direction(patch, shape, quantity, test, partial(directions.heading, side=side.sign)),
            shape.points[patch.core[0]].copy(),
            mean.effect,
            mean.interval,
            patch.p,
            points.copy(),
            model.anatomy.parts_among(name, points, masses[points]),
            test.contrasts[patch.contrast].groups,
        )
        extent, share = _extent(shape, points, measure), float(masses[points].sum() / masses.sum())
        if patch.kind == "number" and not patch.bundle:  # as the measure's own table counts
            share = (
                len(points)
                / np.isfinite(test.contrasts[patch.contrast].maps[name].difference).sum()
            )
        found.append(
            Described(index + 1, patch, region, place, core, side, quantity, extent, share)
        )
    return found


def _direction(
    patch: Patch, shape: Shape, quantity: Quantity, test: Outcome, named: Callable[[Array], str]
) -> str:
    if patch.kind == "across":
        return "outward" if patch.sign > 0 else "inward"
    if quantity.is_angle:
        return "turned"
    if patch.kind == "number":
        ways = ("rising", "falling") if test.mean_change else ("higher", "lower")
        return (ways if test.of_changes or test.mean_change else quantity.ways or ways)[
            patch.sign < 0
        ]
    assert patch.heading is not None
    if np.linalg.norm(patch.heading) > _ONE_WAY:
        return named(patch.heading)
    if abs(patch.spreading) > _ONE_WAY:
        return f"{'away from' if patch.spreading > 0 else 'towards'} its centre"
    return "along the surface" if isinstance(shape, Surface) else "in several directions"


def _extent(shape: Shape, points: Array, measure: Measure) -> str:
    if isinstance(shape, Surface):
        return f"{number(float(point_masses(shape)[points].sum()), digits=2)} mm²"
    if isinstance(shape, Bundle):
        crossing = np.unique(np.searchsorted(shape.offsets, points, "right") - 1)
        length = point_masses(shape)[points].sum() / shape.weights[crossing].sum()
        return f"a stretch of {number(float(length), digits=2)} mm"  # of each, on average
    if isinstance(shape, Landmarks) and len(points) == 1:
        return f"landmark {points[0] + 1}"
    return counted(len(points), measure.point)


def clauses(
    regions: Sequence[Described], test: Outcome, measure: Measure, tested: Sequence[str]
) -> list[str]:
    """What a contrast's finding opens with. The first clause follows its lead."""
    if not (own := [each for each in regions if not each.patch.bundle] or list(regions)):
        return []
    shares: dict[str, float] = {}
    for each in own:
        shares[each.region.structure] = shares.get(each.region.structure, 0) + each.share
    count = "one region stands" if len(own) == 1 else f"{len(own)} regions stand"
    how = {each.patch.correction for each in own}
    overall = f"{count} out from chance" + f" by {joined(sorted(how))}" * (how != {FWE})
    overall += f", in {joined([f'{percent(share)} of {name}' for name, share in shares.items()])}."
    if rest := [name for name in tested if name not in shares]:
        overall += f" None does in {joined(rest)}."
    if more := len(regions) - len(own):
        overall += f" The density of the ends differs in {more} more."
    told = worth_telling(regions, _TOLD if len(test.contrasts) == 1 else 1)
    return [overall, *(clause(each, test, measure) for each in told)]


def worth_telling(regions: Sequence[Described], count: int) -> list[Described]:
    """Each structure's strongest, then the largest. None repeats another's words."""
    firsts = {r.region.structure: r for r in regions[::-1] if not r.patch.bundle}.values()
    unlike: dict[tuple[str, ...], Described] = {}
    maps = [each for each in regions if not each.patch.bundle]
    largest = sorted(maps, key=lambda each: -abs(each.region.effect) * each.share)[:1]
    for each in [*sorted(firsts, key=lambda each: each.number), *largest, *regions]:
        region = each.region
        unlike.setdefault((region.structure, region.place, region.direction), each)
    return sorted(list(unlike.values())[:count], key=lambda each: each.number)


def clause(each: Described, test: Outcome, measure: Measure) -> str:
    patch, region, amount = each.patch, each.region, each.quantity.amount
    where = each.place.on(region.structure) + f" ({each.part_names})" * bool(each.part_names)
    if patch.kind in ("across", "moved"):
        verb = "are" if each.extent.endswith("s") else "is"
        what = f"{each.extent} {verb} displaced {region.direction}"
    elif each.quantity.ways and region.direction in each.quantity.ways:
        what = f"{each.extent} is {region.direction}"
    else:
        title = f"{'the change in ' * test.of_changes}{each.quantity.title}"
        what = f"{title} is {region.direction} over {each.extent}"
    size = _size(each, test) + " on average" * (len(patch.points) > 1)
    sized = f"{test.sized(patch.mean, amount)}; " if patch.mean else ""
    sized += f"corrected p {'= ' * (patch.p >= _SMALLEST_P)}{_p_text(patch.p)}"
    sentence = f"region {each.number}, {where}: {what}, {size} ({sized})."
    if patch.mean and patch.largest and patch.largest > 1.2 * patch.mean.effect:
        is_news = each.core.along != each.place.along or (each.core.side and not each.place.side)
        there = f" in the {each.core}" * bool(each.core.along and is_news)
        sentence += f" It reaches {amount(test.step * patch.largest)}{test.per_step}{there}."
    shape = measure.model.template[region.structure]
    if patch.kind == "number" and isinstance(shape, Bundle):  # as its profile is drawn
        low, high = np.quantile(positions_along(shape)[patch.points], [0.02, 0.98])
        sentence += f" That is from {low:.0f} to {high:.0f} mm along the bundle."
    return sentence


def _size(each: Described, test: Outcome) -> str:
    return f"by {each.quantity.amount(test.step * abs(each.region.effect))}{test.per_step}"


def in_a_line(each: Described, test: Outcome) -> str:
    """As in "1. hippocampus: inward by 1.5 mm (anterior third)". Earlier formats have no size."""
    region = each.region
    size = f" {_size(each, test)}" * bool(each.patch.mean)
    place = f" ({region.place})" * bool(region.place)
    return f"{each.number}. {each.lies_on}: {region.direction}{size}{place}"


def _p_text(p: float) -> str:
    return p_text(p) if p >= _SMALLEST_P else "< 0.0001"


def opening(lead: str, on_regions: Sequence[str], others: Sequence[str], plain: bool) -> list[str]:
    """Sentences of one contrast's clauses. Where the lead is ``plain``, it is said only once."""
    every = [*on_regions, *others]
    return [
        f"{lead}: {text}"
        if index == 0 or (index >= len(on_regions) and not plain)
        else capital(text)
        for index, text in enumerate(every)
    ]


def on_directions(regions: Sequence[Described], directions: Directions) -> list[str]:
    """What the words for places rest on."""
    sides = {
        each.region.structure: each.side
        for each in regions
        if {"lateral", "medial", "laterally", "medially"}
        & set(f"{each.region.place} {each.region.direction}".replace(",", " ").split())
    }
    alike = [
        f"{joined([name for name in sides if sides[name] == side])} to be on the "
        f"{'right' if side.sign > 0 else 'left'} (by {side.told_by})"
        for side in dict.fromkeys(sides.values())
    ]
    if not (regions and directions.caveat):
        return []
    return [directions.caveat + f" Lateral and medial take {joined(alike)}." * bool(alike)]


def table(regions: Sequence[Described], test: Outcome, topic: str) -> Table:
    has_parts, rows = any(each.region.parts for each in regions), []
    for each in regions[:LISTED]:
        patch, region = each.patch, each.region

        def amount(value: float, each: Described = each) -> str:
            return each.quantity.amount(
                value, "+" * (each.patch.kind != "moved" and not each.quantity.is_angle)
            )

        sizes = [NONE] * 3
        if patch.mean and patch.largest is not None:
            sizes = test.cells(each.signed(patch.mean), amount)
            sizes.append(amount(test.step * patch.sign * patch.largest))
        rows.append(
            [
                str(each.number),
                each.lies_on,
                region.place + f" ({each.part_names or 'no part'})" * has_parts,
                region.direction,
                each.extent.removeprefix("a stretch of "),
                amount(test.step * region.effect),
                *sizes,
                ", ".join(f"{round(value)}" for value in region.peak),
                _p_text(patch.p),
            ]
        )
    header = ["region", "structure", "place", "direction", "extent", "mean effect", "95% interval"]
    more = f" (the {LISTED} strongest of {len(regions)})" * (len(regions) > LISTED)
    return Table(
        f"Regions, {topic}{more}",
        [*header, "g of its points", "at the peak", "peak, RAS", "corrected p"],
        rows,
    )


def row(each: Described, per: str) -> dict[str, Any]:
    """For a CSV file. ``per`` ends the unit."""
    region, mean = each.region, each.patch.mean
    g = each.signed(mean).standardised if mean else math.nan
    return {
        "structure": region.structure,
        **each.quantity.cells(Picked(region.effect, region.interval, g), per),
        "p_corrected": region.p,
        "correction": each.patch.correction,
        "region": each.number,
        "place": region.place,
        "parts": "; ".join(f"{name} {share:.0%}" for name, share in region.parts.items()),
        "direction": region.direction,
        "points": len(region.points),
        "share": each.share,
        **dict(zip("ras", region.peak.tolist(), strict=True)),
    }
