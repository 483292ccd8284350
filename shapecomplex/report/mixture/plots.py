"""The charts of a mixture's quality."""

from typing import Any

import numpy as np

from shapecomplex.methods.mixture.read_out import QUALITIES
from shapecomplex.report.colours import SCALES
from shapecomplex.report.mixture.colourings import QUALITY_MAPS, stacked_quality, top_of
from shapecomplex.report.mixture.content import MixtureContent
from shapecomplex.report.mixture.sections import QUALITY_TITLES
from shapecomplex.report.plots import Plot, as_text, curve, figure
from shapecomplex.shapes.geometry import stacked

_MOST_BINS = 40
_MOST_DOTS = 3000  # of a map
_DIRECTIONS = ("left to right", "back to front", "bottom to top")


def quality_plots(content: MixtureContent) -> list[Plot]:
    subjects = list(content.quality)
    rows = {name: [subjects.index(s) for s in own] for name, own in content.groups.items()}
    maps = {
        name: stacked_quality(content.fit, content.residuals, own) for name, own in rows.items()
    }
    plots = [
        _histogram({group: own[field] for group, own in maps.items()}, title)
        for field, title in zip(QUALITIES, QUALITY_TITLES, strict=True)
    ]
    costs = figure([curve(content.fit.costs, mode="lines")], "iteration", "cost per voxel")
    caption = "The cost should level off."
    if content.settings["nonrigid"]:
        caption = "The alignment's cost, and then the deformation's. Each should level off."
    return [*plots, *_beside(content, maps), Plot("Convergence", caption, costs)]


def _histogram(values: dict[str, Any], title: str) -> Plot:
    top = float(np.quantile(np.nan_to_num(list(values.values())), 0.995)) or 1.0
    bins = min(round(1.5 * np.sqrt(max(map(len, values.values())))), _MOST_BINS)
    edges, traces = np.linspace(0, top, bins + 1), []
    for group, own in values.items():  # as outlines, since bars would hide each other
        counts = np.histogram(np.minimum(own[np.isfinite(own)], top), edges)[0]
        steps = {"x": np.repeat(edges, 2).tolist(), "y": [0, *np.repeat(counts, 2).tolist(), 0]}
        traces.append(steps | {"name": as_text(group), "mode": "lines"})
    chart = figure(traces, title, {"title": "components", "rangemode": "tozero"})
    caption = "From each component to its nearest voxel, averaged over a group's subjects."
    return Plot(title[0].upper() + title[1:].partition(",")[0], caption, chart)


def _beside(content: MixtureContent, maps: dict[str, dict[str, Any]]) -> list[Plot]:
    """Seen along the anatomical axis in which the template is thinnest."""
    points = stacked(content.fit.template)
    depth = int(points.std(axis=0).argmin())
    flat = sorted({0, 1, 2} - {depth}, key=lambda axis: -points[:, axis].std())
    order = np.argsort(points[:, depth])[:: len(points) // _MOST_DOTS + 1]
    x, y = ({"title": f"{_DIRECTIONS[axis]}, mm"} for axis in flat)
    stops, plots = SCALES["size"], []
    for group, own in maps.items():
        for field, (title, unit) in list(QUALITY_MAPS.items())[:4]:
            shown = order[np.isfinite(own[field][order])]
            marker = {
                "color": own[field][shown].round(5).tolist(),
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
