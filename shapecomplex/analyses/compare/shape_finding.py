"""What a test of shape found, and its sentences, tables, files and colours."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from shapecomplex.analyses.compare import earlier, outcome, shape_maps
from shapecomplex.analyses.compare.anchoring import Anchor
from shapecomplex.analyses.compare.mapped import Comparison, MappedTest
from shapecomplex.analyses.compare.outcome import SIZES, contrast_title
from shapecomplex.analyses.compare.patches import FWE, TFCE, MarkedMap
from shapecomplex.analyses.compare.regions import Quantity, on_directions
from shapecomplex.analyses.compare.shape_maps import (
    Contrast,
    Density,
    Difference,
    Maps,
    net_shift,
    overview,
    point_data,
)
from shapecomplex.analyses.compare.subjects import sample_table
from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.names import file_names, unique_file_names
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.images import write_images
from shapecomplex.plugins.interface import Model, Momenta
from shapecomplex.report import words
from shapecomplex.report.content import Section, Table
from shapecomplex.report.view import Colouring, Layer, Motion, View
from shapecomplex.report.words import joined, number, p_text, percent, title_of
from shapecomplex.settings import finite
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import is_significant
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import LARGE_RATE, LOG_PERCENT, Volume
from shapecomplex.stats.question import label_of

_TEMPLATES = (
    "Two templates always differ a little, by noise. Arrows are drawn only where it is more."
)
_THIRD_TEST = (
    "The third is that of the norm of the difference between the groups' templates, taken to first "
    "order in the deformations and corrected over the structures. "
)
_MAPS = (
    "magnitude normal log_area p_fwe p_fdr p_fwe_log_area p_tfce standardised normal_low "
    "normal_high log_area_low log_area_high log_area_standardised margin"
).split()


@dataclass(frozen=True)
class Axes:
    """For structures that the same subjects have. Each row weighs the subjects' momenta."""

    structures: tuple[str, ...]
    subjects: tuple[str, ...]
    means: Array  # a row per group, or for one standard deviation to each side of a number's mean
    discriminant: Array  # of the first two, up to its length


@dataclass(frozen=True, kw_only=True)
class ShapeTest(MappedTest):
    hotelling_t2: float  # the paper's
    hotelling_p: float
    modes: int | None
    contrasts: tuple[Contrast, ...]
    axes: tuple[Axes, ...]
    p_templates: float | None = None  # of the differences between templates of currents
    p_fwe_templates: dict[str, float] = field(default_factory=dict)  # the same, by structure
    deformations: int = 1  # that the atlas has, and that may each be tested
    p_local: float | None = None  # of the strongest point against its surroundings
    p_size: float | None = None
    hotelling_permutations: int = 0  # if it had fewer than the rest
    anchor: Anchor | None = None  # none if there was nothing to choose
    subject_space: str | None = None  # in which the maps are written too; None for the default

    def pose_between(self, first: int, second: int, position: float) -> Array:
        """What holds the anchor still, between two of the means."""
        return self.anchor.pose_between(first, second, position) if self.anchor else np.eye(4)

    def marked_maps(self, template: Complex) -> Iterator[MarkedMap]:
        for index, contrast in enumerate(self.contrasts):
            by_tfce = shape_maps.is_by_tfce(contrast, self)
            for name, maps in ((n, m) for n, m in contrast.maps.items() if n in template):
                p, how = (np.asarray(maps.p_tfce), TFCE) if by_tfce else (maps.p_fwe, FWE)
                across = maps.normal, maps.normal_interval
                yield MarkedMap(index, name, template[name], maps.displacement, p, how, *across)
            for bundle, name, ends, _ in _ends(contrast):
                found = MarkedMap(index, name, template[name], ends.difference, ends.p_fwe, FWE)
                yield found._replace(bundle=bundle)

    def quantity(self, measure: Momenta, bundle: str) -> Quantity:
        if bundle:
            return Quantity(f"the density of the ends of {bundle}", "% per cm²", 1.0)
        return Quantity("displacement", "mm", 1.0)

    def total(self, measure: Momenta, structure: str) -> Quantity:
        if self.per_time:
            return Quantity("volume", "%", 100 / self.contrasts[0].volumes[structure].reference)
        return Quantity("volume", "mm³", 1.0)

    def totals_of(self, contrast: Contrast) -> Mapping[str, Volume]:
        return contrast.volumes

    def colourings(self, measure: Momenta, contrast: int) -> list[Colouring]:
        own, label = self.contrasts[contrast], self.contrast_label(contrast)
        kinds = [p.kind for p in self.regions or () if p.contrast == contrast and not p.bundle]
        return shape_maps.colourings(
            measure.model.template, own, self, label, kinds[:1] == ["moved"]
        )

    def arrows(self, measure: Momenta, contrast: int) -> dict[str, tuple[Array, Array]]:
        template = measure.model.template
        return shape_maps.arrows(template, self.contrasts[contrast], self.p_fwe_templates)

    def mean_shapes(self, measure: Momenta, contrast: int) -> dict[str, Complex]:
        if self.modifier:  # whose means are no shapes that anyone has
            return {}
        names, template = self.mean_names, measure.model.template
        ends = {name: names.index(name) for name in self.contrasts[contrast].groups or names}
        return {n: drawn(measure.between(self, i, i, 0).shapes, template) for n, i in ends.items()}

    def section(self, measure: Momenta) -> Section:
        template, found = measure.model.template, is_significant(self.p_value)
        papers = "Durrleman's Hotelling test, T² "
        papers += "undefined" if np.isnan(self.hotelling_t2) else f"= {number(self.hotelling_t2)}"
        papers += f" in {joined(self.axes[0].structures)}" * (len(self.axes) > 1)
        papers += f", by {self.hotelling_permutations:,}" * bool(self.hotelling_permutations)
        tests = {
            "  The strongest point against its surroundings": self.p_local,
            "  Size": self.p_size,
            "  The difference between templates": self.p_templates,
            papers: self.hotelling_p,
        }
        more = [(title, p_text(p)) for title, p in tests.items() if p is not None]
        sentences, tables, every = [], [], self.described(measure)
        for index, contrast in enumerate(self.contrasts):
            named = {each.patch.structure for each in every if each.patch.contrast == index}
            others = _beside_the_regions(contrast, template, self, named)
            if self.regions is None:
                others = earlier.on_displacements(contrast, template, self) + others
            sentences += self.opening(every, measure, index, others) if found else []
            tables += self.region_tables(every, index) + _contrast_tables(contrast, template, self)
        tables += [sample_table(self, measure.model), self.tests_table("The whole complex", *more)]
        maps = [maps for contrast in self.contrasts for maps in contrast.maps.values()]
        marked = any(not each.patch.bundle for each in every)
        scope = [outcome.PICKED] * (found and marked and self.with_intervals)
        scope += _on_large_rates(self)
        scope += [self.anchor.sentence()] if self.anchor else []
        scope += self.margin_sentences([each.margin for each in maps], in_mm)
        scope += measure.scope() + [_TEMPLATES] * (self.p_templates is not None)
        headline = self.headline(measure.title)
        if found:
            if self.among < self.deformations:
                headline += words.over_deformations(self.p_value, self.deformations)
            headline += "." + ("" if self.with_intervals else measure.doubt(self))
        else:
            headline += "."
            volumes = (contrast.volumes for contrast in self.contrasts)
            scope = outcome.outside_the_headline("volume", volumes, self.p_size is None) + scope
        return Section(
            f"Test of {title_of(self.asked, measure.title)}",
            headline,
            sentences
            + self.design_sentences(scope, marked, _ruled_out(self, measure))
            + on_directions(every, self.directions),
            tables,
            self.value_plots(every, measure),
            methods=[_methods(self, measure)],
            references=self.references,
        )

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        anchor = self.anchor and {"how": self.anchor.how, "shares": self.anchor.shares}
        return super().summary(tables) | {"anchor": anchor}

    def numbers(self) -> dict[str, Any]:
        hotelling = {"hotelling_t2": self.hotelling_t2, "hotelling_p": self.hotelling_p}
        return super().numbers() | hotelling

    def tables(self, measure: Momenta) -> dict[str, Rows]:
        template, points, structures, volumes, templates = measure.model.template, [], [], [], []
        for contrast in self.contrasts:
            title = contrast_title(contrast.groups)
            for name, maps in contrast.maps.items():
                data, absent = point_data(maps), np.full(len(maps.p_fwe), np.nan)
                columns = [template[name].points, maps.displacement]
                table = np.column_stack(columns + [data.get(column, absent) for column in _MAPS])
                points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
                place: dict[str, Any] = {"contrast": title, "structure": name}
                place |= asdict(overview(template[name], maps))
                place |= outcome.picked_row("peak", maps.peak)
                structures.append(place | {"ruled_out_mm": maps.ruled_out})
            volumes += [
                {"contrast": title, "structure": n, **v.row(), **_in_percent(v, self)}
                for n, v in contrast.volumes.items()
            ]
            templates += [
                {"contrast": title, "structure": n, "size": d.size, "explained": d.explained}
                | {"arrows": len(d.arrows.points), "p_fwe": self.p_fwe_templates[n]}
                | outcome.picked_row("size", _true_size(contrast, n, self))
                for n, d in contrast.differences.items()
            ]
        header = ["contrast", "structure", "point", "r", "a", "s", "move_r", "move_a", "move_s"]
        return {
            "points": rows_from([*header, *_MAPS], points),
            "structures": structures,
            "volumes": volumes,
            "templates": templates,
            "slopes": self.slope_rows(),
        } | super().tables(measure)

    def write(self, measure: Momenta, folder: Path) -> None:
        template, write = measure.model.template, measure.model.write_shapes
        for contrast, part in zip(self.contrasts, outcome.contrast_folders(self), strict=True):
            data = {name: point_data(maps) for name, maps in contrast.maps.items()}
            write({n: template[n] for n in data}, folder / "maps" / part, point_data=data)
            for bundle, name in file_names(contrast.densities).items():
                on = {n: point_data(ends) for n, ends in contrast.densities[bundle].items()}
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
        write_images(self, measure, folder, outcome.contrast_folders(self))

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
            Layer(
                self.colourings(measure, index),
                shape_maps.camera(template, c),
                _together(self.arrows(measure, index)),
            )
            for index, c in enumerate(self.contrasts)
        ]
        return View(motions, layers)

    @classmethod
    def for_panel(cls, model: Model, latest: Sequence[Self]) -> dict[str, Any]:
        asked, camera = latest[0].asked, shape_maps.camera(model.template, latest[0].contrasts[0])
        return {"by": latest[0].column if asked.groups else None, "camera": camera}

    def answer(self, measure: Momenta) -> "ShapeComparison":
        return ShapeComparison(self, measure)


pin_tags({"Findings": ShapeTest, "Contrast": Contrast, "Axes": Axes, "Anchor": Anchor})
pin_tags({"Maps": Maps, "Density": Density, "Difference": Difference})


class ShapeComparison(Comparison):
    """A comparison of shapes. It also has ``volumes``, and Durrleman's ``hotelling_t2``.

    ``anchor`` has the share of each structure that was held still, and is empty if none was.
    """

    def __init__(self, test: ShapeTest, measure: Momenta) -> None:
        super().__init__(test, measure)
        first = self._copy.contrasts[0]
        self.hotelling_t2, self.hotelling_p = test.hotelling_t2, test.hotelling_p
        self.anchor = dict(test.anchor.shares) if test.anchor else {}
        self.volumes, self.densities = first.volumes, first.densities
        self.differences, self.p_fwe_templates = first.differences, self._copy.p_fwe_templates

    def mean(self, group: str | float) -> Complex:
        """A group's mean shape at everyone's mean covariates, or that at a value of a number."""
        test = self._copy
        if test.mean_change:
            raise InputError("A test of the mean change has no means. Use result.at(time).")
        if not self.groups:
            first = int(len(test.mean_values) > 2 and finite(group) > test.mean_values[1])
            low, high = test.mean_values[first : first + 2]
            position = (finite(group) - low) / (high - low)
            return self._measure.between(test, first, first + 1, position).shapes
        name = label_of(group)
        if name not in self.groups:
            raise InputError(f'There is no group "{name}". {suggestion(name, self.groups)}')
        return self._measure.between(test, 0, self.groups.index(name), 1).shapes

    def discriminant(self, sd: float) -> Complex:
        """The shape ``sd`` standard deviations along the axis that best tells the groups apart.

        Zero is midway between the first two groups, and the second lies on the positive side.
        """
        return self._measure.discriminant(self._copy, finite(sd), in_sd=True).shapes


def _together(arrows: Mapping[str, tuple[Array, Array]]) -> tuple[Array, Array] | None:
    if not arrows:
        return None
    points, vectors = map(np.concatenate, zip(*arrows.values(), strict=True))
    return points, vectors


def _beside_the_regions(
    contrast: Contrast, template: Complex, test: ShapeTest, with_regions: Collection[str]
) -> list[str]:
    """Clauses on what else differs."""
    step, sentences = test.step, []
    broad = {n: overview(template[n], maps).share_p_tfce for n, maps in contrast.maps.items()}
    if more := [
        f"{percent(s)} of {n}" for n, s in broad.items() if s > 0 and n not in with_regions
    ]:
        sentences.append(f"TFCE, which finds broad patches, marks {joined(more)}.")
    for bundle, surface, density, p in _ends(contrast):
        if is_significant(p):
            shift = density.net_shift
            moved = shift.effect if shift else net_shift(density, template[surface])
            sized = f"{test.sized(shift, '{:.0f}%'.format)}; " if shift else ""
            sentences.append(
                f"the ends of {bundle} lie elsewhere on {surface}, with a net shift of "
                f"{step * moved:.0f}% ({sized}smallest corrected p = {p_text(p)})."
            )
    for name, found in contrast.differences.items():
        if len(test.contrasts) == 1 and is_significant(p := test.p_fwe_templates[name]):
            size = _true_size(contrast, name, test)
            sized = f"{test.sized(size, _share)}; " if size else ""
            sentences.append(
                f"the template of {name} differs by "
                f"{percent(step * size.effect if size else found.size)} of its norm "
                f"({sized}corrected p = {p_text(p)}). The arrows show where."
            )
    for name, volume in contrast.volumes.items():
        if is_significant(volume.p_fwe) and not test.mean_change:  # its slope has a sentence
            way, sign = ("larger", 1) if volume.difference > 0 else ("smaller", -1)
            change = f"{number(100 * step * abs(volume.difference) / volume.reference)}% {way}"
            change, sized = f"is {change}", ""
            if test.of_changes:
                sign, share = 1, _of_volume(test, volume, "+", step * volume.difference)
                change = f"differs by {share}{test.each_time}"
            if test.with_intervals:
                sized = f"{test.sized(volume, partial(_of_volume, test, volume, ''), sign)}; "
            sentences.append(
                f"the {'change in ' * test.of_changes}volume of {name} {change} "
                f"({sized}corrected p = {p_text(volume.p_fwe)})."
            )
    return sentences


def _on_large_rates(test: ShapeTest) -> list[str]:
    """A rate of -34% in the logarithm is a loss of 29%."""
    if not test.per_time:
        return []
    plain = [
        f"{number(rate, '+')}% is {number(100 * np.expm1(rate / 100), '+')}% for {slopes.what}"
        + f" in {group}" * bool(group)
        for slopes in test.slopes
        if test.has_mean_rates and slopes.unit == "%"
        for group, (rate, *_) in slopes.by_group.items()
        if abs(rate) > 100 * LARGE_RATE
    ]
    if plain:
        return [f"{LOG_PERCENT} As a plain percentage over one {test.per_time}, {joined(plain)}."]
    volumes = [volume for contrast in test.contrasts for volume in contrast.volumes.values()]
    return [LOG_PERCENT] * any(
        abs(test.step * volume.difference) > LARGE_RATE * volume.reference for volume in volumes
    )


def _ruled_out(test: ShapeTest, measure: Momenta) -> list[str]:
    """How large a difference can still be, in any pair of groups."""
    if not test.with_intervals or np.isnan(test.hotelling_t2):
        return []
    contrasts = test.contrasts
    shifts = [
        f"{in_mm(test.step * max(c.maps[name].ruled_out or 0 for c in contrasts))} in {name}"
        for name in contrasts[0].maps
    ]
    what = test.bounded("shape") if test.of_changes else f"a displacement{test.per_step}"
    sentences = [f"The 95% intervals rule out {what} of more than {joined(shifts)}."]
    if measure.align not in (None, "none") and not test.anchor:
        sentences[0] += " That is after the alignment, which can hide most of a local one."
    volumes = []
    for name in contrasts[0].volumes:
        ends = [np.divide(c.volumes[name].interval, c.volumes[name].reference) for c in contrasts]
        low, high = test.step * np.min(ends), test.step * np.max(ends)
        volumes.append(f"{_change(test, '+', low)} to {_change(test, '+', high)} in {name}")
    if volumes:
        sentences.append(f"They rule out {test.bounded('volume')} outside {joined(volumes)}.")
    return sentences


def _ends(contrast: Contrast) -> list[tuple[str, str, Density, float]]:
    """Bundle, surface, the density, and its smallest p."""
    return [
        (bundle, name, density, float(density.p_fwe.min()))
        for bundle, surfaces in contrast.densities.items()
        for name, density in surfaces.items()
    ]


def _true_size(contrast: Contrast, name: str, test: ShapeTest) -> Picked | None:
    """Of the difference between templates, per unit of a number."""
    if (share := contrast.true_shares.get(name)) is None:
        return None
    size = contrast.differences[name].size / test.step
    low, high = (size * end for end in share.interval)
    return Picked(size * share.effect, (low, high), share.standardised)


def in_mm(length: float, sign: str = "") -> str:
    return f"{number(length, sign, 2)} mm"


def _share(share: float) -> str:
    return f"{share:.0%}"


def _of_volume(test: ShapeTest, volume: Volume, sign: str, difference: float) -> str:
    return _change(test, sign, difference / volume.reference)


def _change(test: ShapeTest, sign: str, share: float) -> str:
    """A rate is as small as its unit of time makes it."""
    return f"{number(100 * share, sign)}%" if test.per_time else f"{100 * share:{sign}.1f}%"


def _in_percent(volume: Volume, test: ShapeTest) -> dict[str, float]:
    ends = 100 * np.array([volume.difference, *volume.interval]) / volume.reference
    titles = ("percent", "percent_low", "percent_high")
    return dict(zip(titles, ends.tolist(), strict=True)) if test.per_time else {}


def _contrast_tables(contrast: Contrast, template: Complex, test: ShapeTest) -> list[Table]:
    what = test.table_topic(contrast.groups)
    tables = [
        _template_table(contrast, test, what),
        _displacement_table(contrast, template, test, what),
        _volume_table(contrast, test, what),
        _density_table(contrast, template, test, what),
    ]
    return [table for table in tables if table.rows]


def _density_table(contrast: Contrast, template: Complex, test: ShapeTest, what: str) -> Table:
    rows = []
    for bundle, surface, density, p in _ends(contrast):
        shift = density.net_shift
        moved = test.step * (shift.effect if shift else net_shift(density, template[surface]))
        sizes = test.cells(shift, "{:.1f}%".format) if shift else []
        rows.append((f"{bundle} on {surface}", f"{moved:.1f}%", *sizes, p_text(p)))
    header = ("ends", "net shift", *SIZES * test.with_intervals, "smallest corrected p")
    return Table(f"Density of ends, {what}", header, rows)


def _template_table(contrast: Contrast, test: ShapeTest, what: str) -> Table:
    rows = []
    for name, found in contrast.differences.items():
        size = _true_size(contrast, name, test)
        sizes = [percent(test.step * size.effect), *test.cells(size, _share)] if size else []
        rest = percent(found.explained), p_text(test.p_fwe_templates[name])
        rows.append((name, *(sizes or [percent(found.size)]), *rest))
    p_of = "corrected p" + ", of any pair" * (len(test.contrasts) > 1)
    header = ("structure", "share of the norm", *SIZES * test.with_intervals)
    return Table(f"Templates, {what}", (*header, "part that its arrows hold", p_of), rows)


def _displacement_table(contrast: Contrast, template: Complex, test: ShapeTest, what: str) -> Table:
    has_sides, rows = any(maps.normal is not None for maps in contrast.maps.values()), []
    for name, maps in contrast.maps.items():
        found = overview(template[name], maps)
        row = [name, percent(found.significant_share)]
        row += [percent(found.share_p_tfce)] * test.with_intervals
        peak, outward = maps.peak.effect if maps.peak else found.peak_mm, words.NONE
        row += [p_text(found.smallest_p_fwe), in_mm(test.step * peak)]
        row += test.cells(maps.peak, in_mm) if maps.peak else []
        if found.peak_normal_mm is not None:
            part = found.peak_normal_mm / found.peak_mm if found.peak_mm else 0.0
            outward = in_mm(test.step * peak * part + 0.0, "+")
        rows.append(row + [outward] * has_sides)
    header = ["structure", "share significant", *["by TFCE"] * test.with_intervals]
    header += ["smallest corrected p", "peak shift", *SIZES * test.with_intervals]
    return Table(f"Displacement, {what}", header + ["its outward part"] * has_sides, rows)


def _volume_table(contrast: Contrast, test: ShapeTest, what: str) -> Table:
    rows = []
    for name, volume in contrast.volumes.items():
        share, difference = partial(_of_volume, test, volume, "+"), test.step * volume.difference
        change = f"{number(difference, '+')} mm³ ({share(difference)})"
        sizes = test.cells(volume, share) if test.with_intervals else []
        p_values = p_text(volume.p), p_text(volume.p_fwe)
        rows.append((name, f"{number(volume.reference)} mm³", change, *sizes, *p_values))
    reference = "mean volume" if test.per_time else (*contrast.groups, "mean")[0]
    header = ["structure", reference, "change" if test.mean_change else "difference"]
    header += [*SIZES * test.with_intervals, "p", "corrected p"]
    return Table(f"Volume, {what}", header, rows)


def _methods(test: ShapeTest, measure: Momenta) -> str:
    usual = "the modes that hold 95% of the residual variance"
    modes = f"{test.modes} modes" if test.modes else usual
    added = (test.anchor.method() if test.anchor else "") + test.on_intervals
    if any(maps.margin is not None for maps in test.contrasts[0].maps.values()):
        added += "At each point, only what exceeded the grey matter's difference nearby counted. "
    return (
        f"We tested {title_of(test.asked, measure.title)}, by {test.permuting()}. "
        f"{_headline_method(test, measure)}Maps were corrected over all points by the permutation "
        "maximum, and by the false discovery rate (Benjamini and Yekutieli 2001). "
        f"{added}{_beside(test)}The T² of Durrleman et al. used {modes}."
    )


def _headline_method(test: ShapeTest, measure: Momenta) -> str:
    ridge, of_currents = test.ridge + test.added_ridge, test.p_templates is not None
    whole = (
        f"a T² of the velocities {measure.probes} (with a ridge of {ridge:.3g} times the mean "
        "eigenvalue)"
    )
    point = f"the largest T² of the displacement at any {measure.surface} point"
    if not test.with_intervals:  # as it was up to format 6
        which = "smallest of three" if of_currents else "smaller of two"
        return (
            f"The headline p-value is the {which}, calibrated within the same permutations: that "
            f"of {whole}, and that of {point}. Both allow for unequal variances. "
            f"{_THIRD_TEST * of_currents}"
        )
    tests = {
        whole: test.p_overall,
        point: test.p_pointwise,
        "the same after taking off the mean displacement around each point": test.p_local,
        "the largest t² of the logarithm of a structure's size, or of their mean": test.p_size,
        "the norm of the difference between the groups' templates": test.p_templates,
    }
    return (
        "The headline p-value is a weighted harmonic mean of p-values, calibrated within the same "
        f"permutations: those of {'; '.join(n for n, p in tests.items() if p is not None)}. All "
        "allow for unequal variances. "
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
