"""A mixture's analyses in plain sentences and tables, for the page and for the terminal alike."""

from collections.abc import Mapping, Sequence

import numpy as np

from shapecomplex.methods.mixture import ORIENTATION
from shapecomplex.methods.mixture.read_out import QUALITIES
from shapecomplex.report.headlines import (
    Section,
    Table,
    design_sentences,
    headline_of,
    lead_of,
    outside_the_headline,
    tests_table,
    what_of,
)
from shapecomplex.report.words import (
    MEASURE_UNITS,
    NONE,
    aspect_of,
    number,
    p_text,
    percent,
    title_of,
)
from shapecomplex.stats.findings import (
    ComponentSweep,
    MeasureContrast,
    MeasureFindings,
    MixtureAnalysis,
)
from shapecomplex.stats.overview import component_overview
from shapecomplex.stats.permutations import is_significant

QUALITY_TITLES = ("distance, mm", "axis error, rad", "FA error (RMS)")
_LEAK_DEGREES = 10.0  # a tract that was only bent has been measured to leave over half of this
_PAPERS_QUALITY = ("0.62 to 0.86", "0.05 to 0.12", "0.05 to 0.09")
_SIGNIFICANT = "share significant at FDR 5%"


def mixture_section(analysis: MixtureAnalysis) -> Section:
    return _test(analysis) if isinstance(analysis, MeasureFindings) else _sweep(analysis)


def quality_table(
    quality: Mapping[str, Mapping[str, Mapping[str, float]]], groups: Mapping[str, Sequence[str]]
) -> Table:
    rows = []
    for name in dict.fromkeys(name for own in quality.values() for name in own):
        for group, subjects in groups.items():
            if own := [quality[s][name] for s in subjects if name in quality[s]]:
                cells = (_with_spread([one[measure] for one in own]) for measure in QUALITIES)
                rows.append((name, group, *cells))
    rows.append(("Ravikumar et al.", "1.5 mm voxels", *_PAPERS_QUALITY))
    return Table("Model quality, mean ± SD", ("region", "group", *QUALITY_TITLES), rows)


def _with_spread(values: Sequence[float]) -> str:
    spread = f" ± {number(float(np.std(values, ddof=1)), digits=2)}" if len(values) > 1 else ""
    return number(float(np.mean(values)), digits=2) + spread


def _amount(value: float, test: MeasureFindings, sign: str = "") -> str:
    unit, factor = MEASURE_UNITS[test.asked.measure or ""]
    if np.isnan(value):
        return NONE
    return number(factor * value, sign, 2) + " " * (unit not in ("", "°")) + unit


def _test(test: MeasureFindings) -> Section:
    found, sentences, tables = is_significant(test.p_value), [], [tests_table(test, "All regions")]
    for contrast in test.contrasts:
        sentences += _where(contrast, test) if found else []
        tables += _tables(contrast, test)
    maps = [own for contrast in test.contrasts for own in contrast.maps.values()]
    means, aspect = [own.means for own in test.contrasts], aspect_of(test.asked.measure)
    scope = [] if found else outside_the_headline(f"mean {aspect}", means)
    sentences += design_sentences(test, scope, any(is_significant(m.p_fdr).any() for m in maps))
    if test.asked.measure == ORIENTATION:
        sentences.append(
            "An angle between mean axes has no sign, so noise alone makes it positive."
        )
    headline = f"{headline_of(test)}." + _leak(test) * found
    return Section(f"Test of {title_of(test.asked)}", headline, sentences, tables)


def _leak(test: MeasureFindings) -> str:
    """The registration turns the axes, so what moves it shows as a small angle."""
    maps = [own for contrast in test.contrasts for own in contrast.maps.values()]
    angles = np.concatenate([own.difference for own in maps]) * test.step
    marked = np.concatenate([is_significant(np.minimum(m.p_fdr, m.p_fwe)) for m in maps])
    usual = float(np.nanmedian(angles[marked] if marked.any() else angles))
    if test.asked.measure != ORIENTATION or usual > _LEAK_DEGREES:
        return ""
    return (
        f" But the angle is typically only {usual:.2g}°, which a difference in shape, FA or voxel "
        "size can cause."
    )


def _where(contrast: MeasureContrast, test: MeasureFindings) -> list[str]:
    lead, aspect, sentences = lead_of(contrast.groups, test), aspect_of(test.asked.measure), []
    for name, maps in contrast.maps.items():
        counts = {"false discovery rate": maps.p_fdr, "family-wise correction": maps.p_fwe}
        how = max(counts, key=lambda own: is_significant(counts[own]).sum())
        if (marked := maps.difference[is_significant(counts[how])]).size:
            tested = component_overview(maps).tested
            rising = np.mean(marked > 0)  # a few of the other sign are to be expected by chance
            way = "higher" if rising > 0.9 else "lower" if rising < 0.1 else "different"
            way = "turned" if test.asked.measure == ORIENTATION else way
            sentences.append(
                f"{lead}: {aspect} is {way} in {percent(len(marked) / tested)} of {name} "
                f"({len(marked):,} of {tested:,} components, by the {how}), typically by "
                f"{_amount(test.step * float(np.median(np.abs(marked))), test)}."
            )
    for name, mean in contrast.means.items():
        if is_significant(mean.p_fwe):
            sentences.append(
                f"{lead}: the mean {aspect} of {name} is "
                f"{_amount(test.step * abs(mean.difference), test)} "
                f"{'higher' if mean.difference > 0 else 'lower'} (corrected p = "
                f"{p_text(mean.p_fwe)})."
            )
    return sentences


def _tables(contrast: MeasureContrast, test: MeasureFindings) -> list[Table]:
    what, aspect = what_of(contrast.groups, test), aspect_of(test.asked.measure, True)
    sign, rows = "+" * (test.asked.measure != ORIENTATION), []
    for name, maps in contrast.maps.items():
        own = component_overview(maps)
        shares = (own.share_p_fdr, own.share_p_fdr_1_percent, own.share_p_fwe)
        peak = _amount(test.step * own.peak_difference, test, sign)
        rows.append((name, f"{own.tested:,}", *map(percent, shares), peak))
    levels = (_SIGNIFICANT, "at FDR 1%", "at family-wise 5%")
    header = ("region", "components tested", *levels, "peak difference")
    unit, factor = MEASURE_UNITS[test.asked.measure or ""]
    means = [
        (
            name,
            f"{number(factor * own.reference)} {unit}".strip(),
            _amount(test.step * own.difference, test, "+"),
            p_text(own.p),
            p_text(own.p_fwe),
        )
        for name, own in contrast.means.items()
    ]
    columns = ("region", (*contrast.groups, "mean")[0], "difference", "p", "corrected p")
    tables = [
        Table(f"{aspect} at the components, {what}", header, rows),
        Table(f"{aspect} over each subject's own voxels, {what}", columns, means),
    ]
    return [table for table in tables if table.rows]


def _sweep(sweep: ComponentSweep) -> Section:
    p_values = {own.factor: own.p_value for own in sweep.trials}
    header = ["region", "components", *QUALITY_TITLES]
    rows = [
        [own.region, f"{own.components:,}", *(number(getattr(own, n)) for n in QUALITIES)]
        for own in sweep.trials
    ]
    headline = f"The mixture was fitted with {len(p_values)} numbers of components."
    sentences = ["The distance always falls with more components. Look for where it levels off."]
    if sweep.asked.measure:
        count = sum(map(is_significant, p_values.values()))
        headline = (
            f"The headline p-value of {aspect_of(sweep.asked.measure)} is at most 0.05 with "
            f"{count} of {len(p_values)} numbers of components."
        )
        sentences.append("These p-values are exploratory: report the one as fitted.")
        header += ["headline p", _SIGNIFICANT]
        for row, own in zip(rows, sweep.trials, strict=True):
            row += [p_text(own.p_value), percent(own.share_p_fdr)]
    table = Table("By the number of components", header, rows)
    return Section("Sweep over the number of components", headline, sentences, [table])
