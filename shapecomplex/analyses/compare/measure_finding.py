"""What a test of values at the template's points found, and its sentences, tables and colours."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.analyses.compare import earlier, outcome
from shapecomplex.analyses.compare.mapped import Comparison, MappedTest
from shapecomplex.analyses.compare.outcome import (
    SIZES,
    contrast_title,
    named_ends,
    picked_row,
)
from shapecomplex.analyses.compare.patches import FDR, FWE, MarkedMap
from shapecomplex.analyses.compare.regions import Quantity, on_directions
from shapecomplex.analyses.compare.subjects import sample_table
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.images import write_images
from shapecomplex.plugins.interface import Measure
from shapecomplex.plugins.sampling import positions_along
from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Plot, Section, Table, as_text, figure
from shapecomplex.report.view import Colouring, Layer, View, effect, effect_sizes, p_colourings
from shapecomplex.report.words import (
    NONE,
    capital,
    joined,
    number,
    p_text,
    percent,
    title_of,
    titled,
)
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import is_significant
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import Volume

COVERED = 0.75  # of the subjects must have a value at a component for it to be tested
SHARE_SIGNIFICANT = "share significant at FDR 5%"
_MAPS = "difference p p_fwe p_fdr p_tfce low high standardised margin".split()
_MEANS = (
    " The same permutations tested each region's mean over the subjects' own voxels, outside the "
    "headline."
)


@dataclass(frozen=True)
class MeasureMaps:
    """One value per template point. Where untested, NaN and p-values of 1."""

    difference: Array  # second group minus first, or per unit; between mean axes, in degrees
    p: Array  # uncorrected: of a t-test, or for axes by permutation
    p_fwe: Array  # by the permutation maximum
    p_fdr: Array  # by Benjamini-Yekutieli
    # The rest is None before format 7.
    p_tfce: Array | None = None
    interval: Array | None = None  # (points, 2), 95%, point by point
    standardised: Array | None = None  # Hedges' g
    margin: Array | None = None  # of an angle: what may be a difference in shape
    peak: Picked | None = None  # its size, among the points that ``marks`` gives, or among all
    typical: Picked | None = None  # the mean size at those points
    ruled_out: float | None = None  # the largest difference is less, with 97.5% confidence


def marks(p_fdr: Array, p_fwe: Array) -> tuple[str, Array]:
    """The correction that marks more points, and a mask of those."""
    by = {FDR: p_fdr, FWE: p_fwe}
    return max(((how, is_significant(p)) for how, p in by.items()), key=lambda pair: pair[1].sum())


@dataclass(frozen=True)
class MeasureContrast:
    groups: tuple[str, ...]  # two, or none for a number
    maps: dict[str, MeasureMaps]  # by region
    means: dict[str, Volume]  # over each subject's own voxels


@dataclass(frozen=True)
class Profile:
    """Along a bundle, at each of the test's means. Of an interaction: the change per unit."""

    positions: Array  # mm
    means: Array  # (means, positions)
    intervals: Array  # (means, positions, 2), 95%


@dataclass(frozen=True, kw_only=True)
class MeasureTest(MappedTest):
    contrasts: tuple[MeasureContrast, ...]
    weighed: tuple[str, ...]  # the subjects of the weights' columns
    weights: dict[str, Array]  # by region, with a row for each of the means
    subject_space: str  # the subject in whose space the maps are written too
    profiles: dict[str, Profile] = field(default_factory=dict)  # by bundle

    @property
    def profile_names(self) -> tuple[str, ...]:
        return ("everyone",) if self.mean_change else self.mean_names

    @property
    def whole(self) -> str:
        """What a structure is called: a region, before a test had regions of its own."""
        return "region" if self.regions is None else "structure"

    def marked_maps(self, template: Complex) -> Iterator[MarkedMap]:
        for index, contrast in enumerate(self.contrasts):
            for name, maps in ((n, m) for n, m in contrast.maps.items() if n in template):
                how = marks(maps.p_fdr, maps.p_fwe)[0]
                p = maps.p_fdr if how == FDR else maps.p_fwe
                yield MarkedMap(index, name, template[name], maps.difference, p, how)

    def quantity(self, measure: Measure, bundle: str = "") -> Quantity:
        return Quantity(
            measure.title, measure.unit, measure.factor, measure.comparatives, measure.is_axis
        )

    def total(self, measure: Measure, structure: str) -> Quantity:
        return Quantity(f"mean {measure.title}", measure.unit, measure.factor)

    def totals_of(self, contrast: MeasureContrast) -> Mapping[str, Volume]:
        return contrast.means

    def profile_plots(self, measure: Measure) -> dict[str, Plot]:
        return {name: _profile_plot(name, self, measure) for name in self.profiles}

    def colourings(self, measure: Measure, contrast: int) -> list[Colouring]:
        label = {"contrast": self.contrast_label(contrast)}
        return [label | own for own in _colourings(self.contrasts[contrast], self, measure)]

    def section(self, measure: Measure) -> Section:
        found, sentences, tables, every = (
            is_significant(self.p_value),
            [],
            [],
            self.described(measure),
        )
        for index, contrast in enumerate(self.contrasts):
            others = _on_the_means(contrast, self, measure)
            if self.regions is None:
                own = (m for m in self.marked_maps(measure.model.template) if m.contrast == index)
                each = (
                    earlier.on_values(m, contrast.maps[m.structure], self, measure) for m in own
                )
                others = [clause for clauses in each for clause in clauses] + others
            sentences += self.opening(every, measure, index, others) if found else []
            tables += self.region_tables(every, index) + _tables(contrast, self, measure)
        tables += [sample_table(self, measure.model), self.tests_table(f"All {self.whole}s")]
        maps = [maps for contrast in self.contrasts for maps in contrast.maps.values()]
        means = [contrast.means for contrast in self.contrasts]
        scope = [] if found else outcome.outside_the_headline(f"mean {measure.title}", means)
        marked = any(marks(m.p_fdr, m.p_fwe)[1].any() for m in maps)
        scope += [outcome.PICKED] * (found and marked and self.with_intervals)
        scope += self.margin_sentences([m.margin for m in maps], partial(amount, measure))
        sentences += self.design_sentences(scope, marked, _ruled_out(self, measure))
        doubt = measure.doubt(self) if found and not self.with_intervals else ""
        return Section(
            f"Test of {title_of(self.asked, measure.title)}",
            f"{self.headline(measure.title)}.{doubt}",
            sentences + measure.scope() + on_directions(every, self.directions),
            tables,
            [*self.profile_plots(measure).values(), *self.value_plots(every, measure)],
            methods=[_methods(self, measure)],
            references=self.references,
        )

    def in_brief(self, measure: Measure, among_others: bool) -> list[str]:
        headline, *rest = super().in_brief(measure, among_others)
        aspect = measure.title
        rest = [titled(aspect, s) if among_others and aspect not in s else s for s in rest]
        return [headline, *rest]

    def tables(self, measure: Measure) -> dict[str, Rows]:
        template, points, regions, means = measure.model.template, [], [], []
        for contrast in self.contrasts:
            title = contrast_title(contrast.groups)
            for name, maps in contrast.maps.items():
                data, absent = named_ends(vars(maps)), np.full(len(maps.p), np.nan)
                columns = (data.get(column, absent) for column in _MAPS)
                table = np.column_stack([template[name].points, *columns])
                points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
                place = {"contrast": title, "region": name}
                sizes = picked_row("peak", maps.peak) | picked_row("typical", maps.typical)
                overview = asdict(measure_overview(maps)) | sizes
                regions.append(place | overview | {"ruled_out": maps.ruled_out})
                means += [place | m.row() for n, m in contrast.means.items() if n == name]
        profiles = [
            [name, group, *row]
            for name, own in self.profiles.items()
            for group, *at in zip(self.profile_names, own.means, own.intervals, strict=True)
            for row in np.column_stack([own.positions, *at]).tolist()
        ]
        header = ["contrast", "region", measure.point, "r", "a", "s"]
        rows = rows_from(header + _MAPS, points)
        return (
            {
                "points": rows,
                "regions": regions,
                "means": means,
                "slopes": self.slope_rows(),
                "profiles": rows_from(
                    [
                        "region",
                        "group",
                        "position_mm",
                        "slope" if self.modifier or self.per_time else "mean",
                        "low",
                        "high",
                    ],
                    profiles,
                ),
            }
            | super().tables(measure)
            | measure.tables(self)
        )

    def write(self, measure: Measure, folder: Path) -> None:
        model = measure.model
        for contrast, part in zip(self.contrasts, outcome.contrast_folders(self), strict=True):
            data = {name: named_ends(vars(maps)) for name, maps in contrast.maps.items()}
            shapes = {name: model.template[name] for name in data}
            model.write_shapes(shapes, folder / "maps" / part, point_data=data)
        measure.write(self, folder)
        write_images(self, measure, folder, outcome.contrast_folders(self))

    def view(self, measure: Measure, among_others: bool) -> View:
        motions, layers = [], []
        for index, contrast in enumerate(self.contrasts):
            ends = contrast.groups or self.mean_names
            title = f"From {ends[0]} to {ends[1]} ({title_of(self.asked, measure.title)})"
            motions.append(replace(measure.between_means(self, title, ends), maps=index))
            layers.append(Layer(self.colourings(measure, index), measure.model.camera))
        return View(motions, layers)

    def answer(self, measure: Measure) -> "MeasureComparison":
        return MeasureComparison(self, measure)


pin_tags({"MeasureFindings": MeasureTest, "MeasureContrast": MeasureContrast})
pin_tags({"ComponentMaps": MeasureMaps, "Profile": Profile})


class MeasureComparison(Comparison):
    """A comparison of values, such as FA. It also has ``measure``, and each region's ``means``."""

    def __init__(self, test: MeasureTest, measure: Measure) -> None:
        super().__init__(test, measure)
        self.measure, self.means = test.asked.measure, self._copy.contrasts[0].means


@dataclass(frozen=True)
class MeasureOverview:
    """Shares are of the tested points. The peak is among those that are marked, if any."""

    tested: int
    share_p_fdr: float
    share_p_fdr_1_percent: float  # the level of Ravikumar et al.
    share_p_fwe: float
    peak_difference: float
    share_p_tfce: float


def measure_overview(maps: MeasureMaps) -> MeasureOverview:
    tested, marked = np.isfinite(maps.difference), is_significant(maps.p_fdr)
    among = marks(maps.p_fdr, maps.p_fwe)[1] if maps.peak else marked
    peak = (np.abs(np.nan_to_num(maps.difference)) * (among | ~among.any()) + tested).argmax()
    fdr, strict, fwe = (
        float(mask.sum() / max(tested.sum(), 1))
        for mask in (marked, maps.p_fdr <= 0.01, is_significant(maps.p_fwe))
    )
    tfce = (
        np.nan if maps.p_tfce is None else is_significant(maps.p_tfce).sum() / max(tested.sum(), 1)
    )
    return MeasureOverview(int(tested.sum()), fdr, strict, fwe, float(maps.difference[peak]), tfce)


def amount(measure: Measure, value: float, sign: str = "") -> str:
    return Quantity(measure.title, measure.unit, measure.factor).amount(value, sign)


def _on_the_means(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[str]:
    aspect, in_unit, sentences = measure.title, partial(amount, measure), []
    for name, mean in contrast.means.items():
        if is_significant(mean.p_fwe) and not test.mean_change:  # its slope has a sentence
            way, sign = ("higher", 1) if mean.difference > 0 else ("lower", -1)
            sized = f"{test.sized(mean, in_unit, sign)}; " if test.with_intervals else ""
            sentences.append(
                f"the {'change in ' * test.of_changes}mean {aspect} of {name} is "
                f"{in_unit(test.step * abs(mean.difference))}{test.each_time} {way} ({sized}"
                f"corrected p = {p_text(mean.p_fwe)})."
            )
    return sentences


def _profile_plot(name: str, test: MeasureTest, measure: Measure) -> Plot:
    profile, traces = test.profiles[name], []
    x = profile.positions.tolist()
    for index, group in enumerate(map(as_text, test.profile_names)):
        colour, (low, high) = (
            SERIES[index % len(SERIES)],
            measure.factor * profile.intervals[index].T,
        )
        band = {"x": x + x[::-1], "y": np.r_[low, high[::-1]].tolist(), "fill": "toself"}
        plain = {"mode": "none", "showlegend": False, "hoverinfo": "skip", "opacity": 0.2}
        traces.append(band | plain | {"fillcolor": colour})
        mean = {"x": x, "y": (measure.factor * profile.means[index]).tolist(), "name": group}
        traces.append(mean | {"mode": "lines", "line": {"color": colour}})
    what = measure.title + f", {measure.unit}" * bool(measure.unit)
    what += test.each_time
    what = f"change in {what}, per unit of {test.modifier[0]}" if test.modifier else what
    bundle: Any = measure.model.template[name]
    ends = bundle.points[np.argsort(positions_along(bundle))]
    course = ends[-len(ends) // 20 :].mean(axis=0) - ends[: len(ends) // 20 + 1].mean(axis=0)
    axis = int(np.abs(course).argmax())
    along = f"mm along the bundle, from its {test.directions.word(axis, -course[axis])} end"
    caption = f"{'Slopes' if test.modifier else 'Means'}, with their 95% intervals at each place."
    return Plot(
        f"{capital(measure.title)} along {name}",
        caption,
        figure(traces, along, as_text(what)),
        wide=True,
    )


def _ruled_out(test: MeasureTest, measure: Measure) -> list[str]:
    """How large a difference can still be, in any pair of groups."""
    if not test.with_intervals or any(note.code == "no-spread" for note in test.notes):
        return []
    contrasts, largest, means = test.contrasts, [], []
    for name in contrasts[0].maps:
        if bound := max(contrast.maps[name].ruled_out or 0 for contrast in contrasts):
            largest.append(f"{amount(measure, test.step * bound)} in {name}")
    for name in contrasts[0].means:
        ends = test.step * np.array([contrast.means[name].interval for contrast in contrasts])
        between = outcome.span(ends.min(), ends.max(), partial(amount, measure, sign="+"))
        means.append(f"{between} in {name}")
    sentences = [
        f"The 95% intervals rule out a difference in {measure.title}{test.per_step}, at any "
        f"{measure.point}, of more than {joined(largest)}."
    ] * bool(largest)
    means_too = (
        f"They rule out {test.bounded(f'the mean {measure.title}')} outside {joined(means)}."
    )
    return sentences + [means_too] * bool(means)


def _tables(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[Table]:
    what, aspect = test.table_topic(contrast.groups), capital(measure.title)
    signed, rows = partial(amount, measure, sign="+" * (not measure.is_axis)), []
    sizes = SIZES * test.with_intervals
    for name, maps in contrast.maps.items():
        overview, cells = measure_overview(maps), [NONE] * len(sizes)
        shares = [overview.share_p_fdr, overview.share_p_fdr_1_percent, overview.share_p_fwe]
        shares += [overview.share_p_tfce] * test.with_intervals
        peak = overview.peak_difference
        if maps.peak:
            turned = maps.peak.turned() if peak < 0 else maps.peak
            peak, cells = turned.effect, test.cells(turned, signed)
        rows.append(
            (name, f"{overview.tested:,}", *map(percent, shares), signed(test.step * peak), *cells)
        )
    levels = [SHARE_SIGNIFICANT, "at FDR 1%", "at family-wise 5%"]
    levels += ["by TFCE"] * test.with_intervals
    header = (test.whole, f"{measure.point}s tested", *levels, "peak difference", *sizes)
    means = []
    for name, mean in contrast.means.items():
        reference = f"{number(measure.factor * mean.reference)} {measure.unit}".strip()
        cells = test.cells(mean, signed) if test.with_intervals else []
        p_values = p_text(mean.p), p_text(mean.p_fwe)
        means.append((name, reference, signed(test.step * mean.difference), *cells, *p_values))
    columns = (test.whole, (*contrast.groups, "mean")[0], "difference", *sizes, "p", "corrected p")
    tables = [
        Table(f"{aspect} at the {measure.point}s, {what}", header, rows),
        Table(f"{aspect} over {measure.mean_over}, {what}", columns, means),
    ]
    return [table for table in tables if table.rows]


def _methods(test: MeasureTest, measure: Measure) -> str:
    local = "Welch's t-tests" if test.asked.groups else "the t-tests of a linear model"
    local = "paired t-tests" if test.asked.groups and test.paired else local
    if test.asked.groups and (test.asked.adjust or test.modifier):
        local = "the t-tests of a linear model in which each group has its own variance"
    if measure.is_axis:
        local = "permutation tests of each axis's outer product, applied to the pooled mean axis"
        if test.with_intervals:
            local = "permutation tests of each axis's turn from the pooled mean axis"
    point, added = measure.point, f" {test.on_intervals}".rstrip()
    if any(maps.margin is not None for maps in test.contrasts[0].maps.values()):
        added += f" At each {point}, only what exceeded the difference in strain nearby counted."
    means = _MEANS.replace(
        "each region's mean over the subjects' own voxels", "each structure's mean"
    )
    means = (
        _MEANS.replace("region", test.whole) if measure.mean_over == Measure.mean_over else means
    )
    return (
        f"We tested {title_of(test.asked, measure.title)}, by {test.permuting()}, at the "
        f"{point}s where {COVERED:.0%} of the subjects or more have a value. The headline p-value "
        "is the smaller of two, calibrated within the same permutations: that of a T² of all "
        f"{point}s (with a ridge of {test.ridge + test.added_ridge:.3g} times the mean "
        f"eigenvalue), and that of the strongest {point}. Maps are of {local}, corrected over all "
        f"{point}s for the false discovery rate (Benjamini and Yekutieli 2001). Family-wise "
        f"p-values are by the permutation maximum.{means * bool(test.contrasts[0].means)}{added}"
    )


def _colourings(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[Colouring]:
    """The contrast's maps as colourings. The view opens on the first."""

    def gathered(name: str) -> Array:
        values = measure.drawn({n: getattr(maps, name) for n, maps in contrast.maps.items()})
        return np.where(np.isnan(difference), np.nan, values)  # an untested point has a p of 1

    difference = measure.drawn({name: maps.difference for name, maps in contrast.maps.items()})
    unit = (measure.unit or measure.title) + test.per_step.replace("standard deviation", "SD")
    change = unit, measure.factor * test.step * difference, not measure.is_axis
    title, ways = f"Difference in {measure.title}", {"ways": measure.comparatives}
    p_values = p_colourings(gathered("p_fwe"), gathered("p_fdr"), gathered("p_tfce"))
    sizes = [
        effect(title, *change) | ways,
        *effect_sizes(gathered("standardised"), not measure.is_axis),
    ]
    each = {name: marks(maps.p_fdr, maps.p_fwe) for name, maps in contrast.maps.items()}
    if not (by := {how for how, marked in each.values() if marked.any()}):
        return [*p_values[:2][::-1], *p_values[2:], *sizes]  # or it would look like a finding
    how = "" if by == {FDR} else " (family-wise)" if by == {FWE} else " (FDR or family-wise)"
    marked = measure.drawn({name: 1.0 * own for name, (_, own) in each.items()}) == 1
    where = effect(f"{title}, where significant{how}", *change, marked) | ways
    return [where | {"patches": ("number", "")}, *sizes, *p_values]
