"""What is said and plotted of a mixture's fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shapecomplex.methods.mixture.mixture import MixtureFit
from shapecomplex.methods.mixture.read_out import QUALITIES, Residuals, quality_maps
from shapecomplex.plugins.interface import Model
from shapecomplex.report.colours import SCALES
from shapecomplex.report.content import Plot, Table, as_text, curve, figure
from shapecomplex.report.words import counted, joined, millimetres, number
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array
from shapecomplex.version import __version__

RAVIKUMAR_2019 = (
    "Ravikumar N, Gooya A, Beltrachini L, Frangi AF, Taylor ZA (2019). Generalised coherent point "
    "drift for group-wise multi-dimensional analysis of diffusion brain MRI data. Medical Image "
    "Analysis 53."
)
QUALITY_TITLES = ("distance, mm", "axis error, rad", "FA error (RMS)")
_PAPERS_QUALITY = ("0.62 to 0.86", "0.05 to 0.12", "0.05 to 0.09")
QUALITY_MAPS = {  # title and unit. An error and its spread share a scale.
    "fa_rmse": ("FA: model error (RMS)", "FA"),
    "fa_spread": ("FA: spread between subjects (SD)", "FA"),
    "axis_error_rad": ("Axis: model error", "rad"),
    "axis_spread_rad": ("Axis: spread between subjects", "rad"),
    "distance_mm": ("Distance to the nearest voxel", "mm"),
}
_MOST_BINS = 40
_MOST_DOTS = 3000  # of a map
_DIRECTIONS = ("left to right", "back to front", "bottom to top")


def components_text(counts: Mapping[str, int]) -> str:
    return joined([f"{count:,} for {name}" for name, count in counts.items()])


def mixture_line(width: float | None, components: Mapping[str, int]) -> str:
    """Without a width there is no deformation."""
    shown = millimetres(width) if width else "none"
    return f"Deformation width: {shown}. Components: {components_text(components)}."


def quality_table(
    quality: Mapping[str, Mapping[str, Mapping[str, float]]], groups: Mapping[str, Sequence[str]]
) -> Table:
    rows = []
    for name in dict.fromkeys(name for regions in quality.values() for name in regions):
        for group, subjects in groups.items():
            if present := [quality[s][name] for s in subjects if name in quality[s]]:
                cells = (_with_spread([one[measure] for one in present]) for measure in QUALITIES)
                rows.append((name, group, *cells))
    rows.append(("Ravikumar et al.", "1.5 mm voxels", *_PAPERS_QUALITY))
    return Table("Model quality, mean ± SD", ("region", "group", *QUALITY_TITLES), rows)


def _with_spread(values: Sequence[float]) -> str:
    spread = f" ± {number(float(np.std(values, ddof=1)), digits=2)}" if len(values) > 1 else ""
    return number(float(np.mean(values)), digits=2) + spread


def methods_paragraph(model: Model) -> str:
    used = model.used
    counts = components_text(used["components"])
    what = "registered to a fixed" if model.registered else "registered group-wise by a"
    aligned = "no alignment" if used["align"] == "none" else f"{used['align']} alignment"
    deformed = "no deformation"
    if used["nonrigid"]:
        deformed = (
            f"a displacement with a Gaussian kernel of {used['deformation_width']:.3g} mm and a "
            f"flexibility of {used['flexibility']:.3g} mm"
        )
    weighed = "position alone" if used["read_out"] == "position" else "position, axis and FA"
    return (
        f"The voxels of {counted(len(model.study), 'subject')} were {what} mixture of "
        "Student's t, Watson and Gaussian distributions over position, fibre axis and FA "
        f"(Ravikumar et al. 2019), with ShapeComplex {__version__}. Its components numbered "
        f"{counts}. We used {aligned} and {deformed}. A subject's value at a component is the mean "
        f"of its voxels, weighted by their posteriors given {weighed}."
    )


def stacked_quality(
    fit: MixtureFit, residuals: Mapping[str, Residuals], rows: list[int]
) -> dict[str, Array]:
    each = [quality_maps(found, fit.readings[name], rows) for name, found in residuals.items()]
    return {field: np.concatenate([maps[field] for maps in each]) for field in QUALITY_MAPS}


def top_of(maps: Mapping[str, Array], unit: str) -> float:
    """A few stray components must not set the scale."""
    alike = [maps[field] for field, (_, map_unit) in QUALITY_MAPS.items() if map_unit == unit]
    return float(np.quantile(np.nan_to_num(alike), 0.99)) or 1.0


def quality_plots(model: Any, groups: Mapping[str, Sequence[str]]) -> list[Plot]:
    subjects = model.study.subjects
    rows = {name: [subjects.index(s) for s in members] for name, members in groups.items()}
    maps = {group: stacked_quality(model.fit, model.residuals, rows[group]) for group in rows}
    plots = [
        _histogram({group: found[field] for group, found in maps.items()}, title)
        for field, title in zip(QUALITIES, QUALITY_TITLES, strict=True)
    ]
    costs = figure([curve(model.fit.costs, mode="lines")], "iteration", "cost per voxel")
    caption = "The cost should level off."
    if model.settings.nonrigid:
        caption = "The alignment's cost, and then the deformation's. Each should level off."
    return [*plots, *_beside(stacked(model.template), maps), Plot("Convergence", caption, costs)]


def _histogram(values: dict[str, Any], title: str) -> Plot:
    top = float(np.quantile(np.nan_to_num(list(values.values())), 0.995)) or 1.0
    bins = min(round(1.5 * np.sqrt(max(map(len, values.values())))), _MOST_BINS)
    edges, traces = np.linspace(0, top, bins + 1), []
    for group, sample in values.items():  # as outlines, since bars would hide each other
        counts = np.histogram(np.minimum(sample[np.isfinite(sample)], top), edges)[0]
        steps = {"x": np.repeat(edges, 2).tolist(), "y": [0, *np.repeat(counts, 2).tolist(), 0]}
        traces.append(steps | {"name": as_text(group), "mode": "lines"})
    chart = figure(traces, title, {"title": "components", "rangemode": "tozero"})
    caption = "From each component to its nearest voxel, averaged over a group's subjects."
    return Plot(title[0].upper() + title[1:].partition(",")[0], caption, chart)


def _beside(points: Array, maps: dict[str, dict[str, Any]]) -> list[Plot]:
    """Seen along the anatomical axis in which the template is thinnest."""
    depth = int(points.std(axis=0).argmin())
    flat = sorted({0, 1, 2} - {depth}, key=lambda axis: -points[:, axis].std())
    order = np.argsort(points[:, depth])[:: len(points) // _MOST_DOTS + 1]
    x, y = ({"title": f"{_DIRECTIONS[axis]}, mm"} for axis in flat)
    stops, plots = SCALES["size"], []
    for group, group_maps in maps.items():
        for field, (title, unit) in list(QUALITY_MAPS.items())[:4]:
            shown = order[np.isfinite(group_maps[field][order])]
            marker = {
                "color": group_maps[field][shown].round(5).tolist(),
                "colorscale": [[i / (len(stops) - 1), c] for i, c in enumerate(stops)],
                "cmin": 0,
                "cmax": max(top_of(each, unit) for each in maps.values()),
                "colorbar": {"title": {"text": unit}, "thickness": 12},
                "size": 7,
            }
            dots = dict(zip("xy", points[shown][:, flat].T.round(2).tolist(), strict=True))
            trace = dots | {"mode": "markers", "marker": marker, "hoverinfo": "skip"}
            chart = figure([trace], x, y | {"scaleanchor": "x"})
            caption = "To be read beside the spread." * ("error" in title)
            plots.append(Plot(f"{title}, in {group}" if len(maps) > 1 else title, caption, chart))
    return plots
