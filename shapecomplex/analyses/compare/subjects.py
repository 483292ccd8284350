"""The subjects behind a test: who they are, and plots of their own values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.analyses.compare.outcome import Outcome
from shapecomplex.io.store.folder import Rows
from shapecomplex.plugins.interface import Model
from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Plot, Table, as_text, figure
from shapecomplex.report.words import NONE, joined
from shapecomplex.shapes.types import Array
from shapecomplex.stats.scatter import Predictor, Scatter
from shapecomplex.stats.terms import label_of

_MOST_LEVELS, _MOST_COLUMNS = 8, 12  # in the table of the sample
_SWARM, _BESIDE = 0.2, 0.33  # half the width of a group's dots, and where its mean stands
_MANY_DOTS = 150


class OwnValues(NamedTuple):
    structure: str
    title: str  # as in "Region 1: putamen"
    quantity: str  # with its unit
    factor: float  # from the stored unit
    scatter: Scatter
    is_picked: bool


def plot(own: OwnValues, test: Outcome) -> Plot:
    predictor, lines = test.predictor, own.scatter.lines
    assert predictor
    y, traces = own.factor * own.scatter.values, []
    known = np.isfinite(y)
    x = _spread_out(predictor, y, known) if predictor.categories else predictor.x
    has_legend = len(predictor.series_names) > 1 and predictor.series_names != predictor.categories
    if predictor.blocks is not None:
        traces.append(_joining(x[known], y[known], predictor.blocks[known]))
    for index, name in enumerate(predictor.series_names):
        rows, colour = (
            np.flatnonzero(known & (predictor.series == index)),
            SERIES[index % len(SERIES)],
        )
        ids = [predictor.subjects[row] for row in rows]
        dots = {"x": _short(x[rows]), "y": _short(y[rows]), "mode": "markers", "customdata": ids}
        dots |= {"name": as_text(name), "text": list(map(as_text, ids)), "hoverinfo": "text+y"}
        marker = {"color": colour, "size": 4 if known.sum() > _MANY_DOTS else 7, "opacity": 0.75}
        traces.append(dots | {"marker": marker, "showlegend": has_legend})
        if name in lines:
            traces += _fitted(lines[name] * [1, *[own.factor] * 3], colour)
    axis: dict[str, Any] = {"title": as_text(predictor.column)}
    if names := predictor.categories:
        axis |= {"tickvals": list(range(len(names))), "ticktext": list(map(as_text, names))}
        axis |= {"range": [-0.5, len(names) - 0.4], "showgrid": False}
    chart = figure(traces, axis, as_text(own.quantity), showlegend=has_legend)
    return Plot(own.title, _caption(own, test), chart)


def _caption(own: OwnValues, test: Outcome) -> str:
    caption = f"Each dot is one {'person' if test.per_time else 'subject'}."
    if lines := list(own.scatter.lines.values()):
        what = "Bars are means with" if len(lines[0]) == 1 else "Lines are fitted, with"
        adjusted = f", adjusted for {joined(test.asked.adjust)}" * bool(test.asked.adjust)
        caption += f" {what} 95% intervals{adjusted}."
    if test.predictor and test.predictor.blocks is not None:
        caption += f" Grey lines join the dots of one {test.asked.blocks}."
    picked = " A region is picked for its effect, so its dots can overstate it."
    return caption + picked * own.is_picked


def _short(values: Array) -> list[float]:
    """A page of many subjects stays small."""
    return [float(f"{value:.6g}") for value in values]


def _spread_out(predictor: Predictor, y: Array, known: Array) -> Array:
    """Dots of a category lie side by side, the wider the more are near. A block's stay in line."""
    x = predictor.x.astype(float)
    if predictor.blocks is not None:
        return x + _SWARM * (predictor.blocks * 0.618 % 1 - 0.5)
    width = np.ptp(y[known]) / 12 or 1.0
    for category in range(len(predictor.categories)):
        rows = np.flatnonzero(known & (predictor.x == category))
        rows = rows[np.argsort(y[rows])]
        near = np.subtract(*(np.searchsorted(y[rows], y[rows] + s * width) for s in (1, -1))) - 1
        x[rows] += (
            _SWARM * (2 * (np.arange(len(rows)) * 0.618 % 1) - 1) * near / near.max(initial=1)
        )
    return x


def _joining(x: Array, y: Array, blocks: Array) -> dict[str, Any]:
    """A thin line through the dots of each block."""
    order = np.lexsort((x, blocks))
    parts = np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
    xs, ys = ([v for part in parts for v in (*_short(own[part]), None)] for own in (x, y))
    plain = {"mode": "lines", "showlegend": False, "hoverinfo": "skip"}
    return {"x": xs, "y": ys, "line": {"color": "#cccccc", "width": 1}} | plain


def _fitted(rows: Array, colour: str) -> list[dict[str, Any]]:
    x, mean, low, high = map(_short, rows.T)
    plain = {"showlegend": False, "hoverinfo": "skip"}
    if len(rows) == 1:
        bar = {"array": [high[0] - mean[0]], "color": "#222222", "thickness": 1.5, "width": 4}
        point = {"x": [x[0] + _BESIDE], "y": mean, "mode": "markers", "error_y": bar}
        return [point | plain | {"marker": {"color": "#222222", "size": 7, "symbol": "square"}}]
    band = {"x": x + x[::-1], "y": low + high[::-1], "fill": "toself", "fillcolor": colour}
    line = {"x": x, "y": mean, "mode": "lines", "line": {"color": colour}}
    return [band | plain | {"mode": "none", "opacity": 0.2}, line | plain]


def value_rows(every: Sequence[OwnValues], test: Outcome) -> Rows:
    """A row for each subject that has any value, in the units of the plots."""
    if not ((predictor := test.predictor) and every):
        return []
    names, values = predictor.categories, np.array([o.factor * o.scatter.values for o in every]).T
    titles = [f"{own.title}, {own.quantity}" for own in every]
    return [
        {"subject": subject}
        | ({test.column: predictor.series_names[series]} if test.modifier else {})
        | ({predictor.column: names[int(x)] if names else x} if predictor.column else {})
        | {title: None if np.isnan(v) else v for title, v in zip(titles, row.tolist(), strict=True)}
        for subject, series, x, row in zip(
            predictor.subjects, predictor.series, predictor.x.tolist(), values, strict=True
        )
        if np.isfinite(row).any()
    ]


def sample_table(test: Outcome, model: Model) -> Table:
    """Who was tested, by group, as the first table of a paper has it."""
    groups = test.members or {"all": test.subjects}
    known, used = model.study.covariates, test.asked.columns
    skipped = (test.column if test.members else None, test.asked.blocks)
    names = [name for name in sorted(known, key=lambda n: n not in used) if name not in skipped]
    if test.per_time:  # the time is there twice, and is the same for all in a planned study
        unlike = {tuple(known[name].items()): name for name in names}.values()
        names = [name for name in unlike if len(set(known[name].values())) > 1]
    rows = [["n", *(str(len(members)) for members in groups.values())]]
    for name in names[:_MOST_COLUMNS]:
        rows += _summary(name, known[name], list(groups.values()))
    errors = {s: float(np.mean([*own.values()])) for s, own in model.fit_errors.items()}
    rows += _summary("fit error, mm", errors, list(groups.values()), is_number=True)
    return Table(
        "The sample: mean ± SD (range), or count (share)",
        ["characteristic", *groups],
        rows,
        remark="What changes between scans is given as each person's mean." * bool(test.per_time),
    )


def _summary(
    name: str, column: Mapping[str, Any], groups: Sequence[Sequence[str]], is_number: bool = False
) -> list[list[str]]:
    each = [[column[subject] for subject in members if subject in column] for members in groups]
    levels = Counter(value for values in each for value in values)
    is_number |= len(levels) > 2 and not any(isinstance(value, str) for value in levels)
    if not levels or (not is_number and len(levels) > _MOST_LEVELS):  # such as a column of ids
        return []
    if is_number:
        spread = np.std(list(levels.elements())) or 0.1
        decimals = max(0, 1 - int(np.floor(np.log10(0.5 * spread))))
        rows = [[name, *(_mean_and_range(values, decimals) for values in each)]]
    else:
        rows = [
            [f"{name}: {label_of(level)}"]
            + [f"{v.count(level)} ({v.count(level) / len(v):.0%})" if v else NONE for v in each]
            for level in sorted(levels)
        ]
    missing = [len(members) - len(values) for members, values in zip(groups, each, strict=True)]
    return rows + [[f"{name}: no value", *map(str, missing)]] * any(missing)


def _mean_and_range(values: Sequence[float], decimals: int) -> str:
    if len(values) < 2:
        return label_of(values[0]) if values else NONE
    ends = 0 if all(float(value).is_integer() for value in values) else decimals
    middle = f"{np.mean(values):.{decimals}f} ± {np.std(values, ddof=1):.{decimals}f}"
    return f"{middle} ({min(values):.{ends}f} to {max(values):.{ends}f})"
