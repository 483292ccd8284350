"""The page of one person, the page of a cohort, and the folder that holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.io.names import file_names
from shapecomplex.io.store.folder import write_rows
from shapecomplex.io.writing import write
from shapecomplex.norms import readings as kinds
from shapecomplex.norms.assessment import (
    GOOD,
    RESEARCH,
    Assessment,
    centile_words,
    p_cell,
    peak_of,
    row_of,
    section_of,
)
from shapecomplex.norms.usual import Usual
from shapecomplex.progress import Job
from shapecomplex.report.colours import SCALES, colours_of
from shapecomplex.report.content import Section
from shapecomplex.report.page import sheet_html
from shapecomplex.report.picture import Frame, picture
from shapecomplex.report.view import broadside, camera_from
from shapecomplex.report.words import capital, joined
from shapecomplex.shapes.types import Array, Bundle, Complex, Landmarks, Shape, Surface
from shapecomplex.stats import is_significant
from shapecomplex.stats.terms import label_of

TABLE, COHORT, PAGE = "assessments.csv", "cohort.html", "page.html"
ENTRIES = (TABLE, COHORT, "people", "unusual")
Z_RANGE = 5.0
_STRUCTURES_SHOWN, _SENTENCES_SHOWN = 3, 4  # that leave it one sheet
_CENTILES = (2.5, 25, 50, 75, 97.5)
_SEEN_FROM = {
    "L": "the left",
    "R": "the right",
    "A": "the front",
    "P": "behind",
    "S": "above",
    "I": "below",
}


def basis_of(usual: Usual) -> str:
    """As in "60 controls, allowing for age and sex"."""
    columns, site = list(usual.adjustment.columns), usual.site_controls
    allowed = f", allowing for {joined(columns)}" * bool(columns)
    return (
        f"{usual.controls} controls{allowed}"
        + f", and calibrated to a site by {site} of its own" * bool(site)
    )


def _method(usual: Usual) -> str:
    return (
        "p is the share of healthy people who would look at least as unusual, read from a curve "
        f"that was fitted to {usual.controls} held-out controls. So 1 healthy person in 20 has p "
        "under 0.05, and as many have a place that stands out. Each further measure adds that "
        "chance again. The norms hold only for scans that were made and segmented as the "
        "controls' were. Directions are as the files state them."
    )


def _view(shape: Shape, frame: Frame, what: str, **drawing: Any) -> dict[str, Any]:
    caption = what.format(_SEEN_FROM[(letters := frame.letters())["eye"]])
    return {"image": picture(shape, frame, **drawing), "caption": caption, "letters": letters}


def _eye(shape: Shape, point: int | None) -> Array:
    """Towards the broad side, and turned so that the point is in view."""
    eye = broadside({"": shape})
    if point is None or (facing := kinds.normal_near(shape, point)) is None:
        return eye
    return facing + 0.5 * eye * (1 if facing @ eye >= 0 else -1)


def person_page(usual: Usual, person: Assessment) -> str:
    rows, section, shown = [], section_of(person), _ranked(person)[:_STRUCTURES_SHOWN]
    for name in (name for name in person.maps if name in shown):
        found, observed, expected = person.maps[name], person.observed[name], person.expected[name]
        marked = is_significant(found.p_fwe)
        eye = _eye(expected, peak_of(found) if marked.any() else None)
        both = np.vstack([observed.points, expected.points])
        front, back = (Frame.around(both, way) for way in (eye, -eye))
        painted = {"colours": colours_of(found.z, "signed", -Z_RANGE, Z_RANGE), "marked": marked}
        outlined = " (orange: this person)" * isinstance(observed, Surface)
        views = [
            _view(observed, front, "This person, from {}", **painted),
            _view(expected, front, f"Expected{outlined}", outline=observed),
            _view(observed, back, "This person, from {}", **painted),
        ]
        chart = _chart(usual, person, name) if name in person.volumes else None
        rows.append({"title": capital(name), "views": views, "chart": chart})
    sentences = list(section.sentences[:_SENTENCES_SHOWN])
    if more := len(section.sentences) - len(sentences):
        sentences.append(f"{more} more such findings are in {TABLE}.")
    told = "".join(f"{capital(n)}: {label_of(value)}. " for n, value in person.covariates.items())
    low, high = "lower", "higher"
    if usual.judged_by == kinds.DISPLACEMENT:
        surfaces = all(isinstance(shape, Surface) for shape in person.observed.values())
        low, high = ("inward", "outward") if surfaces else ("inward, or close", "outward, or far")
    title = usual.judged_by.upper() + " " if usual.judged_by == "fa" else ""
    return sheet_html(
        title=person.subject,
        research=RESEARCH,
        about=f"{told}Compared with {basis_of(usual)}.",
        section=replace(section, sentences=sentences, methods=[_method(usual)]),
        stands_out=is_significant(person.p_value) or person.quality != GOOD,
        notes=person.notes,
        rows=rows,
        scale=SCALES["signed"],
        legend=(
            f"{title}{low}: z = −{Z_RANGE:g}",
            f"+{Z_RANGE:g}: {high}.",
            "A black line goes round what stands out (corrected p ≤ 0.05).",
        ),
        people=(),
    )


def for_panel(usual: Usual, person: Assessment) -> dict[str, Any]:
    """All that Slicer shows of one person."""
    maps = []
    for measure, own in person.measures.items():
        for marked in (False, True):
            title = f"z of {measure}" + ", where significant" * marked
            values = {
                n: np.where(is_significant(m.p_fwe) | (not marked), m.z, np.nan)
                for n, m in own.items()
            }
            scale = {"scale": "signed", "low": -Z_RANGE, "high": Z_RANGE, "unit": "SD"}
            maps.append(
                {"title": title, "values": values, "grey": "not significant" if marked else None}
                | scale
            )
    name, section = _ranked(person)[0], section_of(person)
    point, volumes = peak_of(person.maps[name]), person.volumes.items()
    centiles = [f"{n} {centile_words(own.centile)}" for n, own in volumes]
    told = [f"Centiles of volume: {', '.join(centiles)}."] * bool(centiles)
    return {
        "p_value": person.p_value,
        "finding": f"{person.subject}: {person.finding}",
        "sentences": [RESEARCH, *told, *section.sentences],
        "notes": list(map(str, person.notes)),
        "centiles": {name: own.centile for name, own in volumes},
        "observed": person.observed,
        "expected": person.expected,
        "maps": maps,
        "peak": person.observed[name].points[point],
        "camera": camera_from(_eye(person.expected[name], point)),
        "page": person_page(usual, person),
    }


def _ranked(person: Assessment) -> list[str]:
    """The most unusual structure first."""
    return sorted(person.maps, key=lambda name: person.maps[name].p_fwe[peak_of(person.maps[name])])


def _ticks(low: float, high: float) -> Array:
    steps = 10 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 5, 10])
    step = steps[(high - low) / steps <= 5][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step


def _chart(usual: Usual, person: Assessment, name: str) -> dict[str, Any]:
    """Centiles over the controls' range of the first number, with all else as in this person."""
    columns = (c for c in usual.adjustment.columns.values() if not c.labels and c.low < c.high)
    along, own = next(columns, None), person.volumes[name]
    xs = np.linspace(along.low, along.high, 25) if along else np.linspace(0, 1, 25)
    at = float(person.covariates[along.name]) if along else 0.5
    people = [person.covariates | ({along.name: x} if along else {}) for x in xs]
    norm, covariates = usual.totals[kinds.VOLUME][name], usual.adjustment.matrix(people)
    curves = np.exp(norm.quantiles(covariates, np.array(_CENTILES) / 100))
    across = min(xs[0], at), max(xs[-1], at)
    upward = 0.95 * min(curves.min(), own.value), 1.04 * max(curves.max(), own.value)

    def x_of(values: Any) -> Any:
        return np.interp(values, across, (46, 212)).round(1)

    def y_of(values: Any) -> Any:
        return np.interp(values, upward, (130, 4)).round(1)

    def path(curve: Array, step: int = 1) -> str:
        return " ".join(
            f"{x},{y}" for x, y in zip(x_of(xs)[::step], y_of(curve)[::step], strict=True)
        )

    return {
        "bands": [f"{path(curves[i])} {path(curves[-1 - i], -1)}" for i in (0, 1)],
        "median": path(curves[2]),
        "centiles": [(y_of(curves[i, -1]), f"{_CENTILES[i]:g}") for i in (0, 2, 4)],
        "x_ticks": [(x_of(tick), f"{tick:,.6g}") for tick in (_ticks(*across) if along else ())],
        "y_ticks": [(y_of(tick), f"{tick:,.7g}") for tick in _ticks(*upward)],
        "x_title": along.name if along else "",
        "person": (x_of(at), y_of(own.value)),
        "caption": f"Volume in mm³: {own.value:,.0f}, centile {centile_words(own.centile)}",
    }


def is_firm(person: Assessment) -> bool:
    return person.quality == GOOD and person.in_range


def counts_of(template: Complex, people: Sequence[Assessment]) -> dict[str, Array]:
    """At each point, how many stand out there. Those without a firm finding are not counted."""
    found = {name: np.zeros(len(shape.points), int) for name, shape in template.items()}
    for person in filter(is_firm, people):
        for name, own in person.maps.items():
            found[name] += is_significant(own.p_fwe)
    return found


def cohort_sentence(people: Sequence[Assessment]) -> str:
    good = list(filter(is_firm, people))
    count, others = sum(is_significant(person.p_value) for person in good), len(people) - len(good)
    if not good:
        return f"No firm finding can be given for any of the {others} people."
    return (
        f"{count} of {len(good)} people {'is' if count == 1 else 'are'} unusual (p ≤ 0.05), where "
        f"chance would give {0.05 * len(good):.1f}."
        + f" For {others} more, no firm finding can be given."
        * bool(others)
    )


def cohort_page(
    usual: Usual, template: Complex, people: Sequence[Assessment], folders: Mapping[str, str]
) -> str:
    counts, rows = counts_of(template, people), []
    most = max(1, *(int(own.max()) for own in counts.values()))
    for name, own in counts.items():
        shape = template[name]
        shape = shape if isinstance(shape, Surface | Bundle) else Landmarks(shape.points)
        eye, colours = (
            _eye(shape, int(own.argmax()) if own.any() else None),
            colours_of(np.where(own, own, np.nan), "size", 0, most),
        )
        frames = [Frame.around(shape.points, way) for way in (eye, -eye)]
        frames.append(Frame.around(shape.points, frames[0].axes[1]))
        views = [_view(shape, frame, "From {}", colours=colours) for frame in frames]
        rows.append(
            {
                "title": f"{capital(name)}: up to {own.max()} at one point",
                "views": views,
                "chart": None,
            }
        )
    ranked = sorted(people, key=lambda person: (person.quality == GOOD, person.p_value))
    return sheet_html(
        title=f"{len(people)} people against the controls",
        research=RESEARCH,
        about=f"Compared with {basis_of(usual)}. All numbers are in {TABLE}.",
        section=Section("", cohort_sentence(people), methods=[_method(usual)]),
        stands_out=False,
        notes=(),
        rows=rows,
        scale=SCALES["size"],
        legend=(
            "0",
            f"{most}",
            "people who stand out at a point (corrected p ≤ 0.05). Grey: nobody.",
        ),
        people=[
            (
                p.subject,
                f"people/{folders[p.subject]}/{PAGE}",
                p_cell(p.p_value),
                p.finding,
            )
            for p in ranked
        ],
    )


def first_page(people: Sequence[Assessment]) -> Path:
    (name, *others) = file_names(person.subject for person in people).values()
    return Path(COHORT) if others else Path("people", name, PAGE)


def write_assessments(
    usual: Usual,
    template: Complex,
    people: Sequence[Assessment],
    frames: Mapping[str, str],
    folder: Path,
    job: Job,
) -> None:
    """``frames`` are those of each subject's own files, which the meshes then overlay."""
    folders, files = file_names(person.subject for person in people), file_names(template)

    def write_person(person: Assessment) -> None:
        own, frame = folder / "people" / folders[person.subject], frames.get(person.subject, "ras")
        for part in ("observed", "expected"):
            (own / part).mkdir(parents=True)
        for name, shape in person.observed.items():
            data = {
                f"{measure}_" * (measure != usual.judged_by) + field: getattr(maps[name], field)
                for measure, maps in person.measures.items()
                for field in ("z", "p_fwe", "difference")
                if name in maps
            }
            write(shape, own / "observed" / f"{files[name]}.vtk", frame=frame, point_data=data)
            write(person.expected[name], own / "expected" / f"{files[name]}.vtk", frame=frame)
        (own / PAGE).write_text(person_page(usual, person), "utf-8")

    job.map(write_person, people, "Writing the pages")
    write_rows(folder / TABLE, list(map(row_of, people)))
    if len(people) > 1:
        (folder / COHORT).write_text(cohort_page(usual, template, people, folders), "utf-8")
        (folder / "unusual").mkdir()
        for name, counts in counts_of(template, people).items():
            write(
                template[name],
                folder / "unusual" / f"{files[name]}.vtk",
                point_data={"people": counts.astype(float)},
            )
