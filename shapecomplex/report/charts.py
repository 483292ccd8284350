"""A section's plots, which are described for Plotly, drawn by Matplotlib for print."""

import textwrap
from html import unescape
from typing import Any

import numpy as np

from shapecomplex.report.colours import SERIES

_POINTS = 0.5  # in print, for each pixel of the page
_SYMBOLS = {"square": "s", "diamond": "D"}


def draw_chart(axes: Any, figure: dict[str, Any], columns: int) -> None:
    """Takes lines, dots, bars, bands and error bars. A title wraps after so many ``columns``."""
    layout, named = figure["layout"], []
    for index, trace in enumerate(figure["data"]):
        drawn = _trace(axes, trace, SERIES[index % len(SERIES)])
        if trace.get("name") and trace.get("showlegend", True):
            named.append((drawn, unescape(trace["name"])))
    for line in layout.get("shapes", ()):
        if line["type"] == "line" and line["x0"] == line["x1"]:
            axes.axvline(line["x0"], color="#999999", linestyle=":", linewidth=0.7)
    for name in "xy":
        _axis(axes, name, layout[f"{name}axis"], columns)
    axes.spines[["top", "right"]].set_visible(False)
    if len(named) > 1 and layout.get("showlegend", True):
        tight: dict[str, Any] = {"handlelength": 1.2, "handletextpad": 0.3, "borderaxespad": 0.2}
        if axes.yaxis.units is not None:  # its rows of names leave no corner free
            tight |= {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(named)}
        # Matplotlib would drop a name that starts with an underscore.
        legend = axes.legend([d for d, _ in named], ["x"] * len(named), framealpha=0.85, **tight)
        legend.get_frame().set(linewidth=0.4, edgecolor="#666666")  # or its keys pass for subjects
        for text, (_, name) in zip(legend.get_texts(), named, strict=True):
            text.set_text(name)


def _trace(axes: Any, trace: dict[str, Any], usual: str) -> Any:
    x, y = (_values(trace[name]) for name in "xy")
    marker, line, mode = trace.get("marker", {}), trace.get("line", {}), trace.get("mode") or ""
    colour = trace.get("fillcolor") or marker.get("color") or line.get("color") or usual
    if trace.get("fill") == "toself":
        return axes.fill(x, y, color=colour, alpha=trace.get("opacity", 1), linewidth=0)[0]
    if trace.get("type") == "bar":
        return axes.bar(x, y, color=colour)
    if bars := trace.get("error_y"):
        axes.errorbar(x, y, bars["array"], fmt="none", color=colour, linewidth=0.8, capsize=1.5)
    symbol, _, hollow = marker.get("symbol", "circle").partition("-")
    return axes.plot(
        x,
        y,
        color=colour,
        alpha=marker.get("opacity", 1),
        linestyle="" if mode == "markers" else ":" if "dash" in line else "-",
        linewidth=_POINTS * line.get("width", 2),
        marker=_SYMBOLS.get(symbol, "o") if "markers" in mode else "",
        markersize=0.8 * _POINTS * marker.get("size", 6),
        markerfacecolor="none" if hollow else colour,
        markeredgewidth=0.6 if hollow else 0,
        zorder=1.5 if mode == "lines" and not trace.get("showlegend", True) else 2,
    )[0]


def _values(given: list[Any]) -> Any:
    if any(isinstance(value, str) for value in given):
        return [unescape(str(value)) for value in given]
    return np.array(given, float)  # None lifts the pen, as NaN does


def _axis(axes: Any, name: str, about: dict[str, Any], columns: int) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis = getattr(axes, f"{name}axis")
    axis.set_label_text(textwrap.fill(unescape(about["title"]["text"]), columns))
    if about.get("type") == "log":
        axes.set(**{f"{name}scale": "log"})
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    elif "tickvals" in about:
        names = [unescape(text) for text in about["ticktext"]]
        crowded = max(map(len, names)) * len(names) > columns
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(about["tickvals"], [textwrap.fill(text, 18) for text in names], **slant)
    elif axis.units is None:  # it has numbers, and no names
        form = about.get("tickformat", "")
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=form == "d"))
        form = form if form.endswith("%") else ",.10g"
        axis.set_major_formatter(
            FuncFormatter(lambda v, _: f"{round(v, 12) + 0:{form}}".replace("-", "−"))
        )
    if "range" in about:
        axes.set(**{f"{name}lim": about["range"]})
    if about.get("autorange") == "reversed":
        axis.set_inverted(True)
