"""What is said, plotted and moved of a change over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Note
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.longitudinal.clock import Clock
from shapecomplex.methods.longitudinal.fit import Course
from shapecomplex.methods.longitudinal.precision import lines_through
from shapecomplex.methods.longitudinal.residuals import ODD_VISIT
from shapecomplex.methods.longitudinal.visits import Visits
from shapecomplex.report import view as views
from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Plot, Section, Table, as_text, figure
from shapecomplex.report.view import Colouring, Motion
from shapecomplex.report.words import NONE, counted, joined, number
from shapecomplex.shapes.geometry import rows_of, stacked
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.shapes.types import Array, Complex, Surface
from shapecomplex.stats.design import design_for
from shapecomplex.stats.intervals import estimate
from shapecomplex.stats.parts import LARGE_RATE, LOG_PERCENT

_FRAMES, _POSITIONS = 9, 101
_CLEARLY = 3.0  # standard errors


class Line(NamedTuple):
    """Of a logarithm of size against time."""

    centre: float
    level: float
    slope: float
    interval: tuple[float, float] | None = None
    refusal: str = ""  # why people give no interval


def schedule(visits: Visits) -> str:
    clock, span = visits.clock, float(np.ptp(visits.times))
    first, last = (clock.text(end, span) for end in (visits.times.min(), visits.times.max()))
    reach = f"from {first} to {last}"
    if not visits.owners:
        return f"One course runs through all the rows, {reach}."
    counts = sorted(map(len, visits.rows.values()))
    each = f"{counts[0]} to " * (counts[0] < counts[-1]) + counted(counts[-1], "visit")
    text = f"Each person has {each}. The study's scans are {reach}."
    if visits.followed:
        text += f" The median follow-up is {clock.duration(float(np.median(visits.follow_ups)))}."
    return text


def mean_line(model: Any, name: str, members: Sequence[str] | None = None) -> Line | None:
    """Of a structure's size in these people or subjects, or in everyone. As ``compare`` has it."""
    visits, logs = model.fit.visits, model.log_sizes[name]
    rows = [visits.subjects.index(s) for s in visits.scans_of(members)] if members else visits.order
    if not (rows := [row for row in rows if np.isfinite(logs[row])]):
        return None
    slope = lines_through(logs[:, None], visits.times, [rows]).slopes[0, 0]
    line = Line(visits.times[rows].mean(), logs[rows].mean(), slope)
    if not visits.owners:
        return line if np.isfinite(slope) else None
    if not visits.followed:
        return None
    slopes, weights = model.size_rates[name], model.size_precisions
    chosen = np.isfinite(slopes) & [not members or p in members for p in visits.followed]
    if not chosen.any():
        return None
    line = line._replace(slope=np.average(slopes[chosen], weights=weights[chosen]))
    if not members:
        try:
            question = model.ask(visits.clock.column, None, None, None, None, None)
            design = design_for(model.measure_named(None).weighted(question), chosen, total=True)
            found = estimate(design, slopes)
            line = line._replace(slope=found.effect[0], interval=tuple(found.interval[0]))
        except InputError as error:
            line = line._replace(refusal=str(error))
    return line


def _size(model: Any, name: str) -> str:
    return "volume" if name in model.usual_volumes else "radius"


def _log_change(model: Any, name: str, slope: Any) -> Any:
    """A size's logarithm is that of a volume, or of a cubed radius."""
    return slope / (1 if name in model.usual_volumes else 3)


def _in_percent(model: Any, name: str, slope: float) -> str:
    return f"{number(100 * _log_change(model, name, slope), '+')}%"


def _interval(model: Any, name: str, line: Line) -> str:
    return " to ".join(_in_percent(model, name, end) for end in line.interval or ())


def mean_lines(model: Any) -> dict[str, Line]:
    return {name: line for name in model.template if (line := mean_line(model, name))}


def change_table(model: Any, lines: Mapping[str, Line]) -> Table:
    visits, rows = model.fit.visits, []
    for name, line in lines.items():
        cells = [name, _size(model, name), _in_percent(model, name, line.slope)]
        rows.append(cells + [_interval(model, name, line) or NONE] * bool(visits.owners))
    header = ["structure", "size", f"change per {visits.clock.unit}"]
    return Table("Mean change in size", header + ["95% interval"] * bool(visits.owners), rows)


def change_remarks(model: Any, lines: Mapping[str, Line]) -> list[str]:
    """What a large percentage means, and why an interval is missing."""
    visits, remarks = model.fit.visits, []
    means = {name: _log_change(model, name, line.slope) for name, line in lines.items()}
    own = [model.size_rates[name] for name in model.usual_volumes if visits.followed]
    if (np.abs(np.hstack([0, *means.values(), *own])) > LARGE_RATE).any():
        plain = [
            f"the {_in_percent(model, name, lines[name].slope)} of {name} is "
            f"{number(100 * np.expm1(mean), '+')}%"
            for name, mean in means.items()
            if abs(mean) > LARGE_RATE
        ]
        over = f" As a plain percentage over one {visits.clock.unit}, {joined(plain)}."
        remarks.append(LOG_PERCENT + over * bool(plain))
    for cause in dict.fromkeys(line.refusal for line in lines.values() if line.refusal):
        names = joined([name for name, line in lines.items() if line.refusal == cause])
        remarks.append(
            f"There is no 95% interval for {names}, since compare --by {visits.clock.column} would "
            f"stop: {cause}"
        )
    return remarks


def overview(model: Any, groups: Mapping[str, Sequence[str]]) -> Section:
    visits, lines, changes = model.fit.visits, mean_lines(model), []
    for name, line in list(lines.items())[:4]:
        interval = (
            f"95% interval {_interval(model, name, line)}" if line.interval else "no interval"
        )
        change = _in_percent(model, name, line.slope)
        changes.append(f"the {_size(model, name)} of {name} by {change} ({interval})")
    headline = f"On average, each {visits.clock.unit} changes {joined(changes)}."
    sentences = [schedule(visits), *change_remarks(model, lines)]
    if visits.followed:
        sentences.append("Each person's rates are in people.csv, and as maps in the folder rates.")
    return Section(
        "Change over time",
        headline if changes else "Nobody has two visits, so there is no rate of change.",
        sentences,
        [change_table(model, lines)] * bool(changes),
        [_size_plot(model, name, groups) for name in model.template],
    )


def _size_plot(model: Any, name: str, groups: Mapping[str, Sequence[str]]) -> Plot:
    visits, size = model.fit.visits, _size(model, name)
    clock, power = visits.clock, 1 if size == "volume" else 1 / 3
    sizes = np.exp(power * model.log_sizes[name])
    by_unit = visits.rows or {subject: [row] for row, subject in enumerate(visits.subjects)}
    grouped = {member for members in groups.values() for member in members}
    rest = [unit for unit in by_unit if unit not in grouped]

    def placed(time: float) -> Any:
        return clock.text(time) if clock.dated else float(time)

    def points(rows: Sequence[int | None]) -> dict[str, Any]:
        """None lifts the pen."""
        rows = [row for row in rows if row is None or np.isfinite(sizes[row])]
        return {
            "x": [None if row is None else placed(visits.times[row]) for row in rows],
            "y": [None if row is None else float(sizes[row]) for row in rows],
            "text": [None if row is None else as_text(visits.subjects[row]) for row in rows],
            "customdata": [None if row is None else visits.subjects[row] for row in rows],
            "hoverinfo": "text+y",
        }

    thin, thick = [], []
    everyone = {**groups, "others" if groups else "everyone": rest} if rest else groups
    for index, (group, members) in enumerate(everyone.items()):
        colour = SERIES[index % len(SERIES)]
        each = [sorted(by_unit[member], key=visits.times.__getitem__) for member in members]
        style = {"line": {"color": colour, "width": 1}, "marker": {"size": 4}, "opacity": 0.6}
        trace = points([row for rows in each for row in (*rows, None)]) | style
        thin.append(trace | {"mode": "lines+markers", "showlegend": False})
        if line := mean_line(model, name, members):
            known = visits.times[[row for rows in each for row in rows]]
            times = np.linspace(known.min(), known.max(), 20)
            course = np.exp(power * (line.level + line.slope * (times - line.centre)))
            trace = {"x": list(map(placed, times)), "y": course.tolist(), "name": as_text(group)}
            thick.append(trace | {"mode": "lines", "line": {"color": colour, "width": 4}})
    odd = [model.row_of(s) for note in model.notes if note.code == ODD_VISIT for s in note.subjects]
    marker = {"symbol": "circle-open", "size": 14, "color": "#000", "line": {"width": 2}}
    ringed = points(odd) | {"mode": "markers", "marker": marker, "name": "does not fit"}
    caption = "Thick lines are the mean courses. Point at a scan to see which it is."
    chart = figure(
        [*thin, *thick, *[ringed] * bool(odd)],
        as_text(clock.column),
        f"{size}, mm{'³' * (size == 'volume')}",
        height=360,
        showlegend=True,
    )
    return Plot(
        f"The {size} of {name}", "Thin lines are people. " * bool(visits.owners) + caption, chart
    )


def cohort_notes(model: Any) -> list[Note]:
    """Where people who were seen later differ otherwise than their own change would have it."""
    visits, notes = model.fit.visits, []
    people = list(visits.rows.values())
    times = np.array([visits.times[rows].mean() for rows in people])
    if len(people) < 8 or not visits.followed or np.ptp(times) < 2 * np.median(visits.follow_ups):
        return []
    for name, logs in model.log_sizes.items():
        levels, line = np.array([logs[rows].mean() for rows in people]), mean_line(model, name)
        if line and len(np.unique(times[known := np.isfinite(levels)])) > 3:
            (slope, _), spread = np.polyfit(times[known], levels[known], 1, cov=True)
            own_error = np.ptp(line.interval or 0) / 4
            if abs(slope - line.slope) > _CLEARLY * np.hypot(spread[0, 0] ** 0.5, own_error):
                text = (
                    'Per {unit}, the {size} of "{structure}" changes by {within} within people, '
                    "but differs by {between} between them. The mean course follows the first, so "
                    "far from {centre} it does not show what people then looked like."
                )
                values: dict[str, Any] = {
                    "unit": visits.clock.unit,
                    "size": _size(model, name),
                    "within": _in_percent(model, name, line.slope),
                    "between": _in_percent(model, name, slope),
                    "centre": visits.clock.text(line.centre, np.ptp(times)),
                }
                notes.append(Note("cohort", text, severity="info", structure=name, **values))
    return notes


def rate_maps(atlas: Atlas, rate: Array) -> dict[str, dict[str, Array]]:
    """By structure, the velocity of these momenta, its length, and on surfaces its outward part."""
    reach = atlas.deformation.matrix(stacked(atlas.template), atlas.control_points[GLOBAL])
    velocities, found = reach @ rate, {}
    for name, rows in rows_of(atlas.template).items():
        own = velocities[rows]
        found[name] = {"rate": own, "speed": np.linalg.norm(own, axis=1)}
        if isinstance(shape := atlas.template[name], Surface):
            found[name]["outward"] = (own * point_normals(outward(shape))).sum(axis=1)
    return found


def _shadings(atlas: Atlas, rate: Array, unit: str) -> list[Colouring]:
    maps, found = rate_maps(atlas, rate), []
    for field, title in (("outward", "Outward rate"), ("speed", "Speed")):
        values = views.at_drawn_points(atlas.template, {n: m.get(field) for n, m in maps.items()})
        if not np.isnan(values).all():
            found.append(views.effect(title, f"mm per {unit}", values, field == "outward"))
    return found


def course_motion(
    title: str,
    atlas: Atlas,
    course: Course,
    clock: Clock,
    shapes_at: Callable[[float], Complex] | None = None,
) -> Motion:
    """From the course's first time to its last, coloured by its rate."""
    first, last = course.first, course.last
    moved = shapes_at or (lambda time: course.at(atlas, time))
    width, speeds = atlas.deformation.width, atlas.kernel(GLOBAL) @ course.rate
    is_small = (last - first) * np.linalg.norm(speeds, axis=1).max() < 0.2 * width
    frames = [stacked(moved(time)) for time in np.linspace(first, last, 2 if is_small else _FRAMES)]
    labels = [clock.text(time, last - first) for time in np.linspace(first, last, _POSITIONS)]
    return Motion(
        title,
        "time",
        0,
        1,
        np.array(frames, np.float32),
        np.array([(time - course.centre) * course.rate for time in (first, last)], np.float32),
        shadings=_shadings(atlas, course.rate, clock.unit),
        times=(float(first), float(last), "year" if clock.dated else clock.column),
        labels=tuple(labels),
    )


def on_one_scale(motions: Sequence[Motion]) -> list[Motion]:
    """So that a colour means the same rate in each."""
    tops = [
        max(c["high"] for c in alike) for alike in zip(*(m.shadings for m in motions), strict=True)
    ]

    def scaled(colouring: Colouring, top: float) -> Colouring:
        return colouring | {"low": -top * (colouring["scale"] == "signed"), "high": top}

    return [replace(m, shadings=list(map(scaled, m.shadings, tops))) for m in motions]


def methods_sentences(model: Any) -> list[str]:
    visits = model.fit.visits
    if not visits.owners:
        return [
            f"The course is the geodesic from the mean shape whose momenta fit those of all "
            f"subjects best, by least squares in {visits.clock.column}."
        ]
    posed = model.fit.atlas.aligner.align != "none"
    return [
        "The template was made from each person's middle scan." * (not model.registered),
        "All scans of a person were then fitted together: the template followed a geodesic in "
        f"{visits.clock.column}, centred on that person's mean, and was then deformed to the "
        f"person{', with a rigid pose for each scan' * posed}. Rates of volume are the slopes of "
        "its logarithm. In means and tests, a person's rate was weighted by the inverse of its "
        "variance, which was estimated from the times of the visits without any labels.",
    ]
