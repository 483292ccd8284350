"""The maps of one contrast between shapes, and their colours."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shapecomplex.analyses.compare.outcome import Outcome, named_ends
from shapecomplex.report import view as views
from shapecomplex.report import words
from shapecomplex.report.view import Camera, Colouring, effect
from shapecomplex.shapes.geometry import joint_moments, point_masses, radius, unit
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.shapes.types import Array, Complex, Current, Shape, Surface
from shapecomplex.stats import is_significant
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import Volume

_MM2_PER_CM2 = 100
_WAYS = {"ways": ("outward", "inward")}  # at the ends of a colour bar
_ARROW = 0.3  # a structure's longest, in radii of the whole


@dataclass(frozen=True)
class Maps:
    """One value per template point: the second group minus the first, or the change per unit."""

    displacement: Array  # (points, 3), mm
    normal: Array | None  # mm, positive outward; for surfaces
    log_area: Array | None  # positive for expansion; for surfaces
    p_fwe: Array  # of the displacement, by the permutation maximum
    p_fdr: Array  # of the displacement, by Benjamini-Yekutieli
    p_fwe_log_area: Array | None
    # The rest is None before format 7. Intervals are 95%, point by point, in a last axis of two.
    p_tfce: Array | None = None
    displacement_interval: Array | None = None
    normal_interval: Array | None = None
    log_area_interval: Array | None = None
    standardised: Array | None = None  # Hedges' g of the normal part, or else along the effect
    log_area_standardised: Array | None = None
    margin: Array | None = None  # mm that may be a difference in shape; for connectivity
    peak: Picked | None = None  # the largest displacement among the significant points, or all
    ruled_out: float | None = None  # mm: the largest displacement is less, with 97.5% confidence

    @property
    def magnitude(self) -> Array:
        return np.linalg.norm(self.displacement, axis=1)


@dataclass(frozen=True)
class Density:
    """Of a bundle's ends, at each point of a grey surface, in % of the streamlines per cm²."""

    first: Array  # the first group's mean, or that one standard deviation below a number's mean
    second: Array
    difference: Array  # or the change per unit
    p_fwe: Array
    interval: Array | None = None
    standardised: Array | None = None
    net_shift: Picked | None = None  # % of the streamlines that end elsewhere


@dataclass(frozen=True)
class Difference:
    """Between two groups' templates of currents: the second minus the first."""

    arrows: Current
    explained: float  # the share of its squared norm that the arrows hold
    size: float  # its norm, over the template's


@dataclass(frozen=True)
class Contrast:
    groups: tuple[str, ...]  # two, or none for a number
    maps: dict[str, Maps]  # by structure; one that could not be tested is absent
    volumes: dict[str, Volume]
    densities: dict[str, dict[str, Density]] = field(default_factory=dict)  # by bundle, by surface
    differences: dict[str, Difference] = field(default_factory=dict)  # by structure
    # How much of each of those differences' size is no noise: a share of it.
    true_shares: dict[str, Picked] = field(default_factory=dict)


@dataclass(frozen=True)
class Overview:
    """The peak is the largest displacement among the significant points, or else among all."""

    significant_share: float  # of the area or length
    smallest_p_fwe: float
    peak_point: int
    peak_mm: float
    peak_normal_mm: float | None
    share_p_tfce: float


def overview(shape: Shape, maps: Maps) -> Overview:
    def share(p: Array) -> float:
        return float(np.average(is_significant(p), weights=point_masses(shape)))

    significant = is_significant(maps.p_fwe)
    peak = int((maps.magnitude * (significant | ~significant.any())).argmax())
    return Overview(
        share(maps.p_fwe),
        float(maps.p_fwe.min()),
        peak,
        float(maps.magnitude[peak]),
        None if maps.normal is None else float(maps.normal[peak]),
        np.nan if maps.p_tfce is None else share(maps.p_tfce),
    )


def point_data(maps: Maps | Density) -> dict[str, Array]:
    lengths = {"magnitude": maps.magnitude} if isinstance(maps, Maps) else {}
    return named_ends(lengths | vars(maps))


def shift_weights(both: Array, surface: Shape) -> Array:
    """What each point's difference adds to the % of streamlines that end elsewhere.

    ``both`` is the sum of two groups' densities. If the surface has both ends of each, they count.
    """
    areas = point_masses(surface) / _MM2_PER_CM2
    return areas / 2 / max(1.0, float(both @ areas) / 200)


def net_shift(density: Density, surface: Shape) -> float:
    weights = shift_weights(density.first + density.second, surface)
    return float(np.abs(density.difference) @ weights)


def is_by_tfce(contrast: Contrast, test: Outcome) -> bool:
    """Whether regions are TFCE's: a difference was found, and no single point stands out."""
    maps = contrast.maps.values()
    return (
        is_significant(test.p_value)
        and test.predictor is not None  # an earlier format's regions are the family-wise ones
        and not any(is_significant(each.p_fwe).any() for each in maps)
        and all(each.p_tfce is not None for each in maps)
    )


def colourings(
    template: Complex, contrast: Contrast, test: Outcome, label: str, is_shifted: bool
) -> list[Colouring]:
    """The contrast's maps, the first of which the view opens on. ``label`` says what is subtracted.

    ``is_shifted``: the strongest region does not move across a surface.
    """
    per = test.per_step.replace("standard deviation", "SD")

    def gathered(field: str) -> Array:
        by_structure = {name: getattr(maps, field) for name, maps in contrast.maps.items()}
        return views.at_drawn_points(template, by_structure)

    normal, magnitude = test.step * gathered("normal"), test.step * gathered("magnitude")
    by, where = ("p_tfce", " by TFCE") if is_by_tfce(contrast, test) else ("p_fwe", "")
    marked, area_marked = (is_significant(gathered(p)) for p in (by, "p_fwe_log_area"))
    surfaces = not np.isnan(normal).all()
    across, size = (f"mm{per}", normal, True), (f"mm{per}", magnitude, False)
    area = f"%{per}", 100 * np.expm1(test.step * gathered("log_area")), True
    found = []
    if marked.any():
        shift = effect(f"Outward shift, where significant{where}", *across, marked) | _WAYS
        found += [shift | {"patches": ("across", "")}] * surfaces
        place = 0 if is_shifted or np.isnan(normal[marked]).any() else len(found)
        moved = effect(f"Displacement, where significant{where}", *size, marked)
        found.insert(place, moved | {"patches": ("moved", "")})
    found += [effect("Outward shift", *across) | _WAYS] * surfaces
    found.append(effect("Displacement", *size))
    if area_marked.any():
        found.append(effect("Change in area, where significant", *area, area_marked))
    found += [effect("Change in area", *area)] * surfaces
    found += views.effect_sizes(gathered("standardised"), surfaces)
    p_values = views.p_colourings(gathered("p_fwe"), gathered("p_fdr"), gathered("p_tfce"))
    significant, rest = _of_densities(template, contrast, test, per)
    every = significant + found + p_values + rest
    if not marked.any():  # or the picture would open on what looks like a finding
        every = p_values[:1] + found + p_values[1:] + significant + rest
    return [{"contrast": label} | colouring for colouring in every]


def _of_densities(
    template: Complex, contrast: Contrast, test: Outcome, per: str
) -> tuple[list[Colouring], list[Colouring]]:
    """Those that show a significant difference, and the rest."""
    significant, rest = [], []
    for bundle, surfaces in contrast.densities.items():
        first, second, difference, p = (
            views.at_drawn_points(template, {n: getattr(d, field) for n, d in surfaces.items()})
            for field in ("first", "second", "difference", "p_fwe")
        )
        title = f"Ends of {bundle}"
        change = words.DENSITY_UNIT + per, test.step * difference, True
        if (marked := is_significant(p)).any():
            where = effect(f"{title}: difference, where significant", *change, marked)
            significant.append(where | {"patches": ("number", bundle)})
        rest.append(effect(f"{title}: difference", *change))
        top = {"high": float(np.nanmax([first, second])) or 1.0, "contrast": ""}
        for name, values in zip(contrast.groups or test.mean_names, (first, second), strict=True):
            rest.append(effect(f"{title} in {name}", words.DENSITY_UNIT, values, False) | top)
    return significant, rest


def arrows(
    template: Complex, contrast: Contrast, p_values: Mapping[str, float]
) -> dict[str, tuple[Array, Array]]:
    """Points and vectors, in mm, of the templates' differences that are significant."""
    found = {}
    for name, own in ((n, d.arrows) for n, d in contrast.differences.items()):
        if is_significant(p_values[name]):
            longest = np.linalg.norm(own.vectors, axis=1).max() or 1.0
            found[name] = own.points, own.vectors * (_ARROW * radius(*template.values()) / longest)
    return found


def camera(template: Complex, contrast: Contrast) -> Camera:
    """Broadside on, from the side that shows the strongest difference."""
    eye = views.broadside(template)
    if contrast.densities:  # from above the place where the ends differ most
        on = [pair for surfaces in contrast.densities.values() for pair in surfaces.items()]
        name, density = max(on, key=lambda pair: np.abs(pair[1].difference).max())
        peak = template[name].points[np.abs(density.difference).argmax()]
        eye = eye + 0.6 * unit(peak - joint_moments(template.values())[0])
    else:
        found = {name: overview(template[name], maps) for name, maps in contrast.maps.items()}
        name = min(found, key=lambda n: (found[n].smallest_p_fwe, -found[n].peak_mm))
        if isinstance(shape := template[name], Surface):
            facing = point_normals(outward(shape))[found[name].peak_point]
            eye = eye * (1 if eye @ facing >= 0 else -1) + 0.5 * facing
    return views.camera_from(eye)
