"""What a test of values at the template's points found, and its sentences, tables and colours."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np

from shapecomplex.analyses.compare import outcome
from shapecomplex.analyses.compare.outcome import Comparison, Outcome, contrast_title
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.interface import Measure
from shapecomplex.report.content import Section, Table
from shapecomplex.report.view import Colouring, Layer, View, effect, p_colourings
from shapecomplex.report.words import NONE, capital, number, p_text, percent, title_of, titled
from shapecomplex.shapes.types import Array
from shapecomplex.stats import is_significant
from shapecomplex.stats.parts import Volume

COVERED = 0.75  # of the subjects must have a value at a component for it to be tested
SHARE_SIGNIFICANT = "share significant at FDR 5%"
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


@dataclass(frozen=True)
class MeasureContrast:
    groups: tuple[str, ...]  # two, or none for a number
    maps: dict[str, MeasureMaps]  # by region
    means: dict[str, Volume]  # over each subject's own voxels


@dataclass(frozen=True, kw_only=True)
class MeasureTest(Outcome):
    contrasts: tuple[MeasureContrast, ...]
    weighed: tuple[str, ...]  # the subjects of the weights' columns
    weights: dict[str, Array]  # by region, with a row for each of the means
    subject_space: str  # the subject in whose space the maps are written too

    def section(self, measure: Measure) -> Section:
        found, sentences = is_significant(self.p_value), []
        tables = [self.tests_table("All regions")]
        for contrast in self.contrasts:
            sentences += _where(contrast, self, measure) if found else []
            tables += _tables(contrast, self, measure)
        maps = [maps for contrast in self.contrasts for maps in contrast.maps.values()]
        means = [contrast.means for contrast in self.contrasts]
        scope = [] if found else outcome.outside_the_headline(f"mean {measure.title}", means)
        sentences += self.design_sentences(scope, any(is_significant(m.p_fdr).any() for m in maps))
        return Section(
            f"Test of {title_of(self.asked, measure.title)}",
            f"{self.headline(measure.title)}." + measure.doubt(self) * found,
            sentences + measure.scope(),
            tables,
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
                table = np.column_stack([template[name].points, *vars(maps).values()])
                points += [[title, name, index, *row] for index, row in enumerate(table.tolist())]
                place = {"contrast": title, "region": name}
                regions.append(place | asdict(measure_overview(maps)))
                means += [place | asdict(m) for n, m in contrast.means.items() if n == name]
        header = ["contrast", "region", measure.point, "r", "a", "s"]
        rows = rows_from(header + [column.name for column in fields(MeasureMaps)], points)
        return {"points": rows, "regions": regions, "means": means} | measure.tables(self)

    def write(self, measure: Measure, folder: Path) -> None:
        model = measure.model
        for contrast, part in zip(self.contrasts, outcome.contrast_folders(self), strict=True):
            data = {name: vars(maps) for name, maps in contrast.maps.items()}
            shapes = {name: model.template[name] for name in data}
            model.write_shapes(shapes, folder / "maps" / part, point_data=data)
        measure.write(self, folder)

    def view(self, measure: Measure, among_others: bool) -> View:
        motions, layers = [], []
        for index, contrast in enumerate(self.contrasts):
            ends = contrast.groups or self.mean_names
            title = f"From {ends[0]} to {ends[1]} ({title_of(self.asked, measure.title)})"
            motions.append(replace(measure.between_means(self, title, ends), maps=index))
            layers.append(Layer(_colourings(contrast, self, measure), measure.model.camera))
        return View(motions, layers)

    def answer(self, measure: Measure) -> "MeasureComparison":
        return MeasureComparison(self, measure)


pin_tags({"MeasureFindings": MeasureTest, "MeasureContrast": MeasureContrast})
pin_tags({"ComponentMaps": MeasureMaps})


class MeasureComparison(Comparison):
    """A comparison of values, such as FA. It also has ``measure``, and each region's ``means``."""

    def __init__(self, test: MeasureTest, measure: Measure) -> None:
        super().__init__(test, measure)
        self.measure, self.means = test.asked.measure, self._copy.contrasts[0].means


@dataclass(frozen=True)
class MeasureOverview:
    """Shares are of the tested points. The peak is among those that ``p_fdr`` marks, if any."""

    tested: int
    share_p_fdr: float
    share_p_fdr_1_percent: float  # the level of Ravikumar et al.
    share_p_fwe: float
    peak_difference: float


def measure_overview(maps: MeasureMaps) -> MeasureOverview:
    tested, marked = np.isfinite(maps.difference), is_significant(maps.p_fdr)
    peak = (np.abs(np.nan_to_num(maps.difference)) * (marked | ~marked.any()) + tested).argmax()
    fdr, strict, fwe = (
        float(mask.sum() / max(tested.sum(), 1))
        for mask in (marked, maps.p_fdr <= 0.01, is_significant(maps.p_fwe))
    )
    return MeasureOverview(int(tested.sum()), fdr, strict, fwe, float(maps.difference[peak]))


def _amount(value: float, measure: Measure, sign: str = "") -> str:
    unit, factor = measure.unit, measure.factor
    if np.isnan(value):
        return NONE
    return number(factor * value, sign, 2) + " " * (unit not in ("", "°")) + unit


def _where(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[str]:
    lead, aspect, sentences = test.lead(contrast.groups), measure.title, []
    for name, maps in contrast.maps.items():
        counts = {"false discovery rate": maps.p_fdr, "family-wise correction": maps.p_fwe}
        how = max(counts, key=lambda correction: is_significant(counts[correction]).sum())
        if (marked := maps.difference[is_significant(counts[how])]).size:
            tested = measure_overview(maps).tested
            rising = np.mean(marked > 0)  # a few of the other sign are to be expected by chance
            way = "higher" if rising > 0.9 else "lower" if rising < 0.1 else "different"
            way = "turned" if measure.is_axis else way
            sentences.append(
                f"{lead}: {aspect} is {way} in {percent(len(marked) / tested)} of {name} "
                f"({len(marked):,} of {tested:,} {measure.point}s, by the {how}), typically by "
                f"{_amount(test.step * float(np.median(np.abs(marked))), measure)}."
            )
    for name, mean in contrast.means.items():
        if is_significant(mean.p_fwe):
            sentences.append(
                f"{lead}: the mean {aspect} of {name} is "
                f"{_amount(test.step * abs(mean.difference), measure)} "
                f"{'higher' if mean.difference > 0 else 'lower'} (corrected p = "
                f"{p_text(mean.p_fwe)})."
            )
    return sentences


def _tables(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[Table]:
    what, aspect = test.table_topic(contrast.groups), capital(measure.title)
    sign, rows = "+" * (not measure.is_axis), []
    for name, maps in contrast.maps.items():
        overview = measure_overview(maps)
        shares = (overview.share_p_fdr, overview.share_p_fdr_1_percent, overview.share_p_fwe)
        peak = _amount(test.step * overview.peak_difference, measure, sign)
        rows.append((name, f"{overview.tested:,}", *map(percent, shares), peak))
    levels = (SHARE_SIGNIFICANT, "at FDR 1%", "at family-wise 5%")
    header = ("region", f"{measure.point}s tested", *levels, "peak difference")
    unit, factor = measure.unit, measure.factor
    means = []
    for name, mean in contrast.means.items():
        reference = f"{number(factor * mean.reference)} {unit}".strip()
        difference = _amount(test.step * mean.difference, measure, "+")
        means.append((name, reference, difference, p_text(mean.p), p_text(mean.p_fwe)))
    columns = ("region", (*contrast.groups, "mean")[0], "difference", "p", "corrected p")
    tables = [
        Table(f"{aspect} at the {measure.point}s, {what}", header, rows),
        Table(f"{aspect} over each subject's own voxels, {what}", columns, means),
    ]
    return [table for table in tables if table.rows]


def _methods(test: MeasureTest, measure: Measure) -> str:
    local = "Welch's t-tests" if test.asked.groups else "the t-tests of a linear model"
    local = "paired t-tests" if test.asked.groups and test.paired else local
    if test.asked.groups and test.asked.adjust:
        local = "the t-tests of a linear model in which each group has its own variance"
    if measure.is_axis:
        local = "permutation tests of each axis's outer product, applied to the pooled mean axis"
    point = measure.point
    return (
        f"We tested {title_of(test.asked, measure.title)}, by {test.permuting()}, at the "
        f"{point}s where {COVERED:.0%} of the subjects or more have a value. The headline p-value "
        "is the smaller of two, calibrated within the same permutations: that of a T² of all "
        f"{point}s (with a ridge of {test.ridge + test.added_ridge:.3g} times the mean "
        f"eigenvalue), and that of the strongest {point}. Maps are of {local}, corrected over all "
        f"{point}s for the false discovery rate (Benjamini and Yekutieli 2001). Family-wise "
        f"p-values are by the permutation maximum.{_MEANS * bool(test.contrasts[0].means)}"
    )


def _colourings(contrast: MeasureContrast, test: MeasureTest, measure: Measure) -> list[Colouring]:
    """The contrast's maps as colourings. The view opens on the first."""

    def gathered(name: str) -> Array:
        return measure.drawn({n: getattr(maps, name) for n, maps in contrast.maps.items()})

    per = "" if contrast.groups else f" per SD of {test.asked.by}"
    unit = (measure.unit or measure.title) + per
    change = unit, measure.factor * test.step * gathered("difference"), not measure.is_axis
    title, marked = f"Difference in {measure.title}", is_significant(gathered("p_fdr"))
    p_values = p_colourings(gathered("p_fwe"), gathered("p_fdr"))
    if not marked.any():  # or the picture would open on what looks like a finding
        some = is_significant(gathered("p_fwe")).any()
        return [*p_values[:: 1 if some else -1], effect(title, *change)]
    where = effect(f"{title}, where significant", *change, marked)
    return [where, effect(title, *change), *p_values]
