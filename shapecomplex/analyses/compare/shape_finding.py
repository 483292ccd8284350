"""What a test of shape found, and its sentences, tables, files and colours."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from shapecomplex.analyses.compare import outcome
from shapecomplex.analyses.compare.outcome import Comparison, Outcome, contrast_title
from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.names import file_names, unique_file_names
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.interface import Model, Momenta
from shapecomplex.report import view as views
from shapecomplex.report import words
from shapecomplex.report.content import Section, Table
from shapecomplex.report.view import Camera, Colouring, Layer, Motion, View, effect
from shapecomplex.report.words import joined, number, p_text, percent, title_of
from shapecomplex.settings import finite
from shapecomplex.shapes.geometry import joint_moments, point_masses, radius, unit
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.shapes.types import Array, Complex, Current, Shape, Surface
from shapecomplex.stats import is_significant
from shapecomplex.stats.parts import Volume
from shapecomplex.stats.question import label_of

_MM2_PER_CM2 = 100
_EXTENT = {"surface": "surface", "bundle": "length", "landmarks": "points"}
_EXTENT |= {"tangent": "length", "normal": "surface"}
_TEMPLATES = (
    "Two templates always differ a little, by noise. Arrows are drawn only where it is more."
)
_THIRD_TEST = (
    "The third is that of the norm of the difference between the groups' templates, taken to first "
    "order in the deformations and corrected over the structures. "
)
_ARROW = 0.3  # a structure's longest, in radii of the whole
_MAPS = ("magnitude", "normal", "log_area", "p_fwe", "p_fdr", "p_fwe_log_area")


@dataclass(frozen=True)
class Maps:
    """One value per template point: the second group minus the first, or the change per unit."""

    displacement: Array  # (points, 3), mm
    normal: Array | None  # mm, positive outward; for surfaces
    log_area: Array | None  # positive for expansion; for surfaces
    p_fwe: Array  # of the displacement, by the permutation maximum
    p_fdr: Array  # of the displacement, by Benjamini-Yekutieli
    p_fwe_log_area: Array | None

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


@dataclass(frozen=True)
class Axes:
    """For structures that the same subjects have. Each row weighs the subjects' momenta."""

    structures: tuple[str, ...]
    subjects: tuple[str, ...]
    means: Array  # a row per group, or for one standard deviation to each side of a number's mean
    discriminant: Array  # of the first two, up to its length


@dataclass(frozen=True, kw_only=True)
class ShapeTest(Outcome):
    hotelling_t2: float  # the paper's
    hotelling_p: float
    modes: int | None
    contrasts: tuple[Contrast, ...]
    axes: tuple[Axes, ...]
    p_templates: float | None = None  # of the differences between templates of currents
    p_fwe_templates: dict[str, float] = field(default_factory=dict)  # the same, by structure
    deformations: int = 1  # that the atlas has, and that may each be tested

    def section(self, measure: Momenta) -> Section:
        template, found = measure.model.template, is_significant(self.p_value)
        papers = f"Durrleman's Hotelling test, T² = {number(self.hotelling_t2)}"
        papers += f" in {joined(self.axes[0].structures)}" * (len(self.axes) > 1)
        more = [(papers, p_text(self.hotelling_p))]
        if self.p_templates is not None:
            more.insert(0, ("  The difference between templates", p_text(self.p_templates)))
        sentences, tables = [], [self.tests_table("The whole complex", *more)]
        for contrast in self.contrasts:
            sentences += _where(contrast, template, self) if found else []
            tables += _contrast_tables(contrast, template, self)
        scope = measure.scope() + [_TEMPLATES] * (self.p_templates is not None)
        headline = self.headline(measure.title)
        if found:
            headline += words.over_deformations(self.p_value, self.deformations)
            headline += f".{measure.doubt(self)}"
        else:
            headline += "."
            scope = (
                outcome.outside_the_headline("volume", (c.volumes for c in self.contrasts)) + scope
            )
        return Section(
            f"Test of {title_of(self.asked, measure.title)}",
            headline,
            sentences + self.design_sentences(scope),
            tables,
            methods=[_methods(self, measure)],
            references=self.references,
        )

    def numbers(self) -> dict[str, Any]:
        hotelling = {"hotelling_t2": self.hotelling_t2, "hotelling_p": self.hotelling_p}
        return super().numbers() | hotelling

    def tables(self, measure: Momenta) -> dict[str, Rows]:
        template, points, structures, volumes, templates = measure.model.template, [], [], [], []
        for contrast in self.contrasts:
            title = contrast_title(contrast.groups)
            for name, maps in contrast.maps.items():
                data, absent = _point_data(maps), np.full(len(maps.p_fwe), np.nan)
                columns = [template[name].points, maps.displacement]
                table = np.column_stack(columns + [data.get(column, absent) for column in _MAPS])
                points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
                place = {"contrast": title, "structure": name}
                structures.append(place | asdict(overview(template[name], maps)))
            volumes += [
                {"contrast": title, "structure": n, **asdict(v)}
                for n, v in contrast.volumes.items()
            ]
            templates += [
                {"contrast": title, "structure": n, "size": d.size, "explained": d.explained}
                | {"arrows": len(d.arrows.points), "p_fwe": self.p_fwe_templates[n]}
                for n, d in contrast.differences.items()
            ]
        header = ["contrast", "structure", "point", "r", "a", "s", "move_r", "move_a", "move_s"]
        return {
            "points": rows_from([*header, *_MAPS], points),
            "structures": structures,
            "volumes": volumes,
            "templates": templates,
        }

    def write(self, measure: Momenta, folder: Path) -> None:
        template, write = measure.model.template, measure.model.write_shapes
        for contrast, part in zip(self.contrasts, outcome.contrast_folders(self), strict=True):
            data = {name: _point_data(maps) for name, maps in contrast.maps.items()}
            write({n: template[n] for n in data}, folder / "maps" / part, point_data=data)
            for bundle, name in file_names(contrast.densities).items():
                on = {surface: vars(ends) for surface, ends in contrast.densities[bundle].items()}
                place = folder / "densities" / part / name
                write({n: template[n] for n in on}, place, point_data=on)
            if arrows := {name: found.arrows for name, found in contrast.differences.items()}:
                write(arrows, folder / "arrows" / part)
        for index, name in enumerate(unique_file_names(self.mean_names)):
            shapes = measure.between(self, index, index, 0).shapes
            measure.write_posture(shapes, folder / "means" / name)
        for side in (-1, 1):
            shapes = measure.discriminant(self, side).shapes
            measure.write_posture(shapes, folder / "discriminant" / f"{side:+}")

    def view(self, measure: Momenta, among_others: bool) -> View:
        template, names, motions = measure.model.template, self.mean_names, []
        which = f" ({title_of(self.asked, measure.title)})" * among_others
        for index, contrast in enumerate(self.contrasts):
            ends = contrast.groups or names
            title = f"From {ends[0]} to {ends[1]}{which}"
            posture = partial(measure.between, self, *map(names.index, ends))
            still = Motion(title, "means", -1, 2, ends=ends, maps=index)
            motions.append(measure.motion(still, posture, 7))
        title = f"Discriminant axis of {names[0]} and {names[1]}{which}"
        still = Motion(title, "discriminant", -1, 1, ends=names[:2], maps=0)
        motions.append(measure.motion(still, partial(measure.discriminant, self), 5))
        layers = [
            Layer(_colourings(template, c, self), _camera(template, c), _arrows(template, c, self))
            for c in self.contrasts
        ]
        return View(motions, layers)

    @classmethod
    def for_panel(cls, model: Model, latest: Sequence[Self]) -> dict[str, Any]:
        asked, camera = latest[0].asked, _camera(model.template, latest[0].contrasts[0])
        return {"by": asked.by if asked.groups else None, "camera": camera}

    def answer(self, measure: Momenta) -> "ShapeComparison":
        return ShapeComparison(self, measure)


pin_tags({"Findings": ShapeTest, "Contrast": Contrast, "Axes": Axes})
pin_tags({"Maps": Maps, "Density": Density, "Difference": Difference})


class ShapeComparison(Comparison):
    """A comparison of shapes. It also has ``volumes``, and Durrleman's ``hotelling_t2``."""

    def __init__(self, test: ShapeTest, measure: Momenta) -> None:
        super().__init__(test, measure)
        first = self._copy.contrasts[0]
        self.hotelling_t2, self.hotelling_p = test.hotelling_t2, test.hotelling_p
        self.volumes, self.densities = first.volumes, first.densities
        self.differences, self.p_fwe_templates = first.differences, self._copy.p_fwe_templates

    def mean(self, group: str | float) -> Complex:
        """A group's mean shape at everyone's mean covariates, or that at a value of a number."""
        test = self._copy
        if not self.groups:
            low, high = test.mean_values
            return self._measure.between(test, 0, 1, (finite(group) - low) / (high - low)).shapes
        name = label_of(group)
        if name not in self.groups:
            raise InputError(f'There is no group "{name}". {suggestion(name, self.groups)}')
        return self._measure.between(test, 0, self.groups.index(name), 1).shapes

    def discriminant(self, sd: float) -> Complex:
        """The shape ``sd`` standard deviations along the axis that best tells the groups apart.

        Zero is midway between the first two groups, and the second lies on the positive side.
        """
        return self._measure.discriminant(self._copy, finite(sd), in_sd=True).shapes


@dataclass(frozen=True)
class Overview:
    """The peak is the largest displacement among the significant points, or else among all."""

    significant_share: float  # of the area or length
    smallest_p_fwe: float
    peak_point: int
    peak_mm: float
    peak_normal_mm: float | None


def overview(shape: Shape, maps: Maps) -> Overview:
    significant = is_significant(maps.p_fwe)
    peak = int((maps.magnitude * (significant | ~significant.any())).argmax())
    return Overview(
        float(np.average(significant, weights=point_masses(shape))),
        float(maps.p_fwe.min()),
        peak,
        float(maps.magnitude[peak]),
        None if maps.normal is None else float(maps.normal[peak]),
    )


def _point_data(maps: Maps) -> dict[str, Array]:
    named = {"magnitude": maps.magnitude, **vars(maps)}
    return {name: values for name, values in named.items() if values is not None}


def _where(contrast: Contrast, template: Complex, test: ShapeTest) -> list[str]:
    step, lead = test.step, test.lead(contrast.groups)
    marked = {n: m for n, m in contrast.maps.items() if is_significant(m.p_fwe).any()}
    sentences = [
        f"{lead}: {_place(name, template[name], maps, step)}" for name, maps in marked.items()
    ]
    if marked and (rest := [name for name in contrast.maps if name not in marked]):
        sentences.append(f"{lead}: no point stands out from chance in {joined(rest)}.")
    for bundle, surface, moved, p in _ends(contrast, template):
        if is_significant(p):
            sentences.append(
                f"{lead}: the ends of {bundle} lie elsewhere on {surface}, with a net shift of "
                f"{step * moved:.0f}% (smallest corrected p = {p_text(p)})."
            )
    for name, found in contrast.differences.items():
        if len(test.contrasts) == 1 and is_significant(p := test.p_fwe_templates[name]):
            sentences.append(
                f"{lead}: the template of {name} differs by {percent(found.size)} of its norm "
                f"(corrected p = {p_text(p)}). The arrows show where."
            )
    for name, volume in contrast.volumes.items():
        if is_significant(volume.p_fwe):
            way = "larger" if volume.difference > 0 else "smaller"
            change = f"{number(100 * step * abs(volume.difference) / volume.reference)}% {way}"
            sentences.append(
                f"{lead}: the volume of {name} is {change} (corrected p = {p_text(volume.p_fwe)})."
            )
    return sentences


def _ends(contrast: Contrast, template: Complex) -> list[tuple[str, str, float, float]]:
    """Bundle, surface, the net shift in %, and the smallest p."""
    return [
        (bundle, name, _net_shift(density, template[name]), float(density.p_fwe.min()))
        for bundle, surfaces in contrast.densities.items()
        for name, density in surfaces.items()
    ]


def _net_shift(density: Density, surface: Shape) -> float:
    """The % of streamlines that end elsewhere, or of ends if the surface has both of each."""
    areas = point_masses(surface) / _MM2_PER_CM2
    per_streamline = (density.first + density.second) @ areas / 200
    return float(np.abs(density.difference) @ areas / 2 / max(1, per_streamline))


def _place(name: str, shape: Shape, maps: Maps, step: float) -> str:
    found, way = overview(shape, maps), ""
    if found.peak_normal_mm is not None:
        across = abs(found.peak_normal_mm) > 0.7 * found.peak_mm
        side = " outward" if found.peak_normal_mm > 0 else " inward"
        way = side if across else ", mostly along the surface"
    if maps.normal is not None:
        marked = maps.normal[is_significant(maps.p_fwe)]
        if min(marked.max(), -marked.min()) > 0.3 * found.peak_mm:
            way = ", in places outward and in others inward"
    verb = "are" if shape.kind == "landmarks" else "is"
    return (
        f"{percent(found.significant_share)} of the {_EXTENT[shape.kind]} of {name} {verb} "
        f"displaced, by up to {_shift(found.peak_mm, step)}{way}."
    )


def _shift(millimetres: float | None, step: float, sign: str = "") -> str:
    return words.NONE if millimetres is None else f"{number(step * millimetres, sign, 2)} mm"


def _contrast_tables(contrast: Contrast, template: Complex, test: ShapeTest) -> list[Table]:
    what, step = test.table_topic(contrast.groups), test.step
    ends = [
        (f"{bundle} on {surface}", f"{step * moved:.1f}%", p_text(p))
        for bundle, surface, moved, p in _ends(contrast, template)
    ]
    tables = [
        _template_table(contrast, test, what),
        _displacement_table(contrast, template, step, what),
        _volume_table(contrast, step, what),
        Table(f"Density of ends, {what}", ("ends", "net shift", "smallest corrected p"), ends),
    ]
    return [table for table in tables if table.rows]


def _template_table(contrast: Contrast, test: ShapeTest, what: str) -> Table:
    rows = [
        (name, percent(found.size), percent(found.explained), p_text(test.p_fwe_templates[name]))
        for name, found in contrast.differences.items()
    ]
    p_of = "corrected p" + ", of any pair" * (len(test.contrasts) > 1)
    header = ("structure", "share of the norm", "part that its arrows hold", p_of)
    return Table(f"Templates, {what}", header, rows)


def _displacement_table(contrast: Contrast, template: Complex, step: float, what: str) -> Table:
    header = ["structure", "share significant", "smallest corrected p", "peak shift"]
    has_sides = any(maps.normal is not None for maps in contrast.maps.values())
    rows = []
    for name, maps in contrast.maps.items():
        found = overview(template[name], maps)
        share, p = percent(found.significant_share), p_text(found.smallest_p_fwe)
        outward = [_shift(found.peak_normal_mm, step, "+")] * has_sides
        rows.append((name, share, p, _shift(found.peak_mm, step), *outward))
    return Table(f"Displacement, {what}", header + ["its outward part"] * has_sides, rows)


def _volume_table(contrast: Contrast, step: float, what: str) -> Table:
    rows = []
    for name, volume in contrast.volumes.items():
        percentage = 100 * step * volume.difference / volume.reference
        change = f"{number(step * volume.difference, '+')} mm³ ({percentage:+.1f}%)"
        reference = f"{number(volume.reference)} mm³"
        rows.append((name, reference, change, p_text(volume.p), p_text(volume.p_fwe)))
    header = ("structure", (*contrast.groups, "mean")[0], "difference", "p", "corrected p")
    return Table(f"Volume, {what}", header, rows)


def _methods(test: ShapeTest, measure: Momenta) -> str:
    usual = "the modes that hold 95% of the residual variance"
    modes = f"{test.modes} modes" if test.modes else usual
    of_currents = test.p_templates is not None
    return (
        f"We tested {title_of(test.asked, measure.title)}, by {test.permuting()}. The headline "
        f"p-value is the {'smallest of three' if of_currents else 'smaller of two'}, calibrated "
        "within the same permutations: that of a T² of the velocities "
        f"{measure.probes} (with a ridge of {test.ridge + test.added_ridge:.3g} "
        "times the mean eigenvalue), and that of the largest T² of the displacement at any "
        f"{measure.surface} point. Both "
        f"allow for unequal variances. {_THIRD_TEST * of_currents}Maps were corrected over all "
        "points by the permutation maximum, and by the false discovery rate (Benjamini and "
        f"Yekutieli 2001). {_beside(test)}The T² of Durrleman et al. used {modes}."
    )


def _beside(test: ShapeTest) -> str:
    """What else was tested, if anything."""
    contrast = test.contrasts[0]
    tested = {
        "local areas": any(maps.log_area is not None for maps in contrast.maps.values()),
        "volumes": bool(contrast.volumes),
        "the densities of the streamlines' ends": bool(contrast.densities),
    }
    if not (names := joined([name for name, there in tested.items() if there])):
        return ""
    return f"The same permutations tested {names}, outside the headline. "


def _colourings(template: Complex, contrast: Contrast, test: ShapeTest) -> list[Colouring]:
    """The contrast's maps as colourings. The view opens on the first, and NaN is drawn grey."""
    per = "" if contrast.groups else f" per SD of {test.asked.by}"

    def gathered(field: str) -> Array:
        by_structure = {name: getattr(maps, field) for name, maps in contrast.maps.items()}
        return views.at_drawn_points(template, by_structure)

    normal, magnitude = test.step * gathered("normal"), test.step * gathered("magnitude")
    marked, area_marked = (is_significant(gathered(p)) for p in ("p_fwe", "p_fwe_log_area"))
    surfaces = not np.isnan(normal).all()
    across, size = (f"mm{per}", normal, True), (f"mm{per}", magnitude, False)
    area = f"%{per}", 100 * np.expm1(test.step * gathered("log_area")), True
    found = []
    if marked.any():
        found += [effect("Outward shift, where significant", *across, marked)] * surfaces
        place = 0 if np.isnan(normal[marked]).any() else len(found)
        found.insert(place, effect("Displacement, where significant", *size, marked))
    found += [effect("Outward shift", *across)] * surfaces
    found.append(effect("Displacement", *size))
    if area_marked.any():
        found.append(effect("Change in area, where significant", *area, area_marked))
    found += [effect("Change in area", *area)] * surfaces
    found += views.p_colourings(gathered("p_fwe"), gathered("p_fdr"))
    significant, rest = _of_densities(template, contrast, test, per)
    if not marked.any():  # or the picture would open on what looks like a finding
        found.insert(0, found.pop(-2))
        return found + significant + rest
    return significant + found + rest


def _of_densities(
    template: Complex, contrast: Contrast, test: ShapeTest, per: str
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
            significant.append(effect(f"{title}: difference, where significant", *change, marked))
        rest.append(effect(f"{title}: difference", *change))
        top = {"high": float(np.nanmax([first, second])) or 1.0}
        for name, values in zip(contrast.groups or test.mean_names, (first, second), strict=True):
            rest.append(effect(f"{title} in {name}", words.DENSITY_UNIT, values, False) | top)
    return significant, rest


def _arrows(template: Complex, contrast: Contrast, test: ShapeTest) -> tuple[Array, Array] | None:
    """Points and vectors, in mm, of the templates' differences that are significant."""
    points, vectors = [], []
    for name, found in contrast.differences.items():
        if is_significant(test.p_fwe_templates[name]):
            longest = np.linalg.norm(found.arrows.vectors, axis=1).max() or 1.0
            points.append(found.arrows.points)
            vectors.append(found.arrows.vectors * (_ARROW * radius(*template.values()) / longest))
    return (np.concatenate(points), np.concatenate(vectors)) if points else None


def _camera(template: Complex, contrast: Contrast) -> Camera:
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
