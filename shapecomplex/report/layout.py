"""Lays a figure out on the page, and writes its caption. Lengths are in mm from the top left."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy import ndimage

from shapecomplex.report import slices
from shapecomplex.report.charts import draw_chart
from shapecomplex.report.colours import GREY, UNCOVERED, channels, colours_of
from shapecomplex.report.directions import ANATOMICAL
from shapecomplex.report.figure import Figure, Label
from shapecomplex.report.picture import Frame, Painted, direction_of, rendered
from shapecomplex.report.view import NOT_COVERED, Colouring, broadside
from shapecomplex.report.words import capital, joined
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import stacked, unit
from shapecomplex.shapes.types import Array, Complex, Landmarks, Surface

_EYES = np.array([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)], float)
_ONE_OF_EACH = (0, 3, 4)  # the right is then on the right, wherever it shows
_FLAT = 0.01  # of a shape's length
_EDGE, _TITLE, _FOOT, _LEGEND, _PLOT = 1.5, 4.5, 8.0, 10.0, 44.0
_NARROWEST_VIEW, _NARROWEST_PLOT, _MOST_PLOTS, _MOST_LABELS = 24.0, 38.0, 4, 9
_COARSE = 90  # pixels, to tell what is in sight
_QUIET, _ARROWS = "#555555", "#c2185b"
_LETTER = 1.35  # the width of one


@dataclass
class Page:
    """Draws downward on a canvas, whose height is known only at the end."""

    canvas: Any  # Matplotlib's figure
    axes: Any  # that cover it
    figure: Figure
    width: float
    pixels: float  # a mm
    top: float = _EDGE

    def __post_init__(self) -> None:
        self._caption: list[str] = [self.figure.headline]
        self._charts: list[tuple[Any, float, float, float, float]] = []
        self._panels = 0

    def draw(self) -> str:
        """Returns the caption."""
        figure = self.figure
        if figure.shown:
            self._views()
            self._in_context()
        if figure.plots:
            self._plots()
        if figure.shown and figure.directions.caveat:
            self._caption.append(
                "R, L, A, P, S and I are right, left, anterior, posterior, superior and inferior, "
                "as the files' frames have them."
            )
        height = self.top + _EDGE
        self.canvas.set_size_inches(self.width / 25.4, height / 25.4)
        self.axes.set(xlim=(0, self.width), ylim=(height, 0), aspect="auto")
        for axes, left, top, wide, high in self._charts:
            box = left / self.width, 1 - (top + high) / height, wide / self.width, high / height
            axes.set_position(box)
        return " ".join(self._caption)

    # Small parts

    def _text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.axes.text(x, y, text, **{"va": "center", "clip_on": False} | style)

    def _image(self, image: Array, left: float, top: float, width: float, height: float) -> None:
        box = left, left + width, top + height, top
        self.axes.imshow(image, extent=box, interpolation="none", aspect="auto")

    def _line(self, points: Any, colour: str = "black", width: float = 0.6, **style: Any) -> None:
        self.axes.plot(*np.transpose(points), color=colour, linewidth=width, **style)

    def _panel(self, caption: Sequence[str]) -> None:
        letter = "abc"[self._panels]
        figure = self.figure
        has_more = figure.plots or figure.means or figure.scan or self._has_whole
        if figure.shown and has_more:
            self._text(_EDGE, self.top + 1.8, letter, fontweight="bold", fontsize=10)
            self._caption.append(f"({letter})")
        self._panels += 1
        self._caption += caption

    def _scale_bar(self, right: float, y: float, scale: float) -> None:
        """``scale`` is in mm of the page for each of the shapes'."""
        power = 10 ** np.floor(np.log10(14 / scale))
        length = max(step * power for step in (1, 2, 5) if step * power * scale <= 14.001)
        self._line([(right - length * scale, y), (right, y)], width=1.4, solid_capstyle="butt")
        self._text(right - length * scale - 1, y, f"{length:g} mm", ha="right")

    def _marks(self, frame: Frame, left: float, y: float) -> None:
        """Two small axes, which name the directions to the right and upward."""
        if marks := self.figure.directions.marks:
            right, up = (_short(marks[direction_of(axis)], 9) for axis in frame.axes[:2])
            self._line([(left + 0.6, y - 2.4), (left + 0.6, y), (left + 3, y)], _QUIET)
            self._text(left + 3.4, y, right, color=_QUIET, fontsize=6)
            self._text(left - 0.1, y - 3.7, up, color=_QUIET, fontsize=6)

    def _seen_from(self, frame: Frame, side: int) -> str:
        directions, way = self.figure.directions, direction_of(frame.axes[2])
        if directions != ANATOMICAL:
            return f"from {_short(directions.words[way], 12)}"
        return directions.word(way // 2, 1 - 2 * (way % 2), side)

    # The views of each structure

    @cached_property
    def _painted(self) -> dict[str, Painted]:
        found = {}
        for name, shape in self.figure.shapes.items():
            values, covered = self.figure.values(name)
            colouring = self.figure.shown.get(name, {"scale": "size", "low": 0, "high": 1})
            colours = colours_of(values, colouring["scale"], colouring["low"], colouring["high"])
            colours[~covered] = channels(UNCOVERED)
            marked = np.isfinite(values) if colouring.get("grey") else None
            found[name] = Painted(shape, colours, marked)
        return found

    @cached_property
    def _rows(self) -> list[list[str]]:
        return self.figure.rows(is_narrow=self.width < 6 * _NARROWEST_VIEW + 2 * _EDGE)

    def _views(self) -> None:
        figure, rows = self.figure, self._rows
        names = [name for row in rows for name in row]
        maps = joined(list(dict.fromkeys(_in_words(figure.shown[name]) for name in names)))
        on = joined(names) if len(names) < 6 else f"{len(names)} structures"
        said = [f"{capital(maps)}, on the template of {on}.", *figure.remarks]
        if any(self._painted[name].has_lines_in_front for name in names):
            said.append("What is significant of lines and points is drawn in front of the rest.")
        self._panel(said + self._on_what_is_not_shown(names))
        hidden = []
        for _, alike in groupby(rows, lambda row: figure.shown[row[0]]["title"]):
            for row in (together := list(alike)):
                hidden += self._row(row, float(np.clip(88 / len(rows), 22, 60)))
            self._legend(figure.shown[together[0][0]], [name for row in together for name in row])
        if hidden:
            self._caption.append(f"Hidden from all these sides: region {joined(hidden)}.")

    def _on_what_is_not_shown(self, names: Sequence[str]) -> list[str]:
        figure, said = self.figure, []
        maps, labels = [figure.shown[name] for name in names], figure.labels[:_MOST_LABELS]
        if any(own["scale"] != "p" and "significant" not in own["title"] for own in maps):
            said.append("The map is not thresholded.")
        elif other := [
            label.text
            for label in labels
            if label.structure in names and label.map != figure.shown[label.structure]["title"]
        ]:
            said.append(f"Another map has the effect in region {joined(other)}.")
        if rest := dict.fromkeys(
            own.structure for own in figure.labels if own.structure not in names
        ):
            said.append(f"There are also regions in {joined(list(rest))}.")
        return said

    def _row(self, names: Sequence[str], tallest: float) -> list[str]:
        """Returns the labels that no view shows."""
        figure, room = self.figure, self.width - 2 * _EDGE
        shapes = {name: figure.shapes[name] for name in names}
        frames = [Frame.around(stacked(shapes), eye, square=False) for eye in _eyes_for(shapes)]
        across = len(frames) if len(frames) * _NARROWEST_VIEW <= room else 3
        lines = [frames[start : start + across] for start in range(0, len(frames), across)]
        scale = min(tallest * (1.2 if len(frames) == 1 else 1) / frame.height for frame in frames)
        while max(_cells(line, scale).sum() for line in lines) > room and scale > 1e-12:
            scale *= 0.98
        title = _short(joined(names), int((room - 30) / 1.5))
        self._text(_EDGE + 4.5, self.top + 1.8, title, fontsize=8)
        self._scale_bar(self.width - _EDGE, self.top + 1.8, scale)
        self.top += _TITLE
        labels = [own for own in figure.labels[:_MOST_LABELS] if own.structure in names]
        spots = [_spots(shapes, labels, frame) for frame in frames]
        best = {
            own.text: max(range(len(frames)), key=lambda view: spots[view][own.text][0])
            for own in labels
        }
        sides = {figure.sides.get(name, 0) for name in names}
        side = sides.pop() if len(sides) == 1 else 0
        lower = 3.0 * any(len(mark) > 1 for mark in figure.directions.marks)  # words need a line
        for index, line in enumerate(lines):
            cells, height = _cells(line, scale), scale * max(frame.height for frame in line)
            cells += (room - cells.sum()) / len(cells)
            for view, (frame, right, cell) in enumerate(
                zip(line, cells.cumsum(), cells, strict=True), index * across
            ):
                middle = np.array([_EDGE + right - cell / 2, self.top + height / 2])
                self._view([self._painted[name] for name in names], frame, middle, scale)
                self._arrows(names, frame, middle, scale)
                wide, foot = max(scale * frame.width, _NARROWEST_VIEW - 3), self.top + height + 3.5
                title = self._seen_from(frame, side)
                self._text(middle[0] + 2, foot + lower, title, ha="center", color=_QUIET)
                self._marks(frame, max(middle[0] - wide / 2, middle[0] - 13), foot + 0.2)
                seen = {t: s[1] for t, s in spots[view].items() if best[t] == view and s[0]}
                self._labels(seen, middle, scale)
            self.top += height + _FOOT + lower - 1
        return [text for text, view in best.items() if not spots[view][text][0]]

    def _view(self, parts: Sequence[Painted], frame: Frame, middle: Array, scale: float) -> None:
        width, height = scale * frame.width, scale * frame.height
        image = rendered(parts, frame, scale * self.pixels)
        self._image(image, middle[0] - width / 2, middle[1] - height / 2, width, height)

    def _arrows(self, names: Sequence[str], frame: Frame, middle: Array, scale: float) -> None:
        style = {"arrowstyle": "-|>", "color": _ARROWS, "linewidth": 0.7, "mutation_scale": 5}
        for points, vectors in filter(None, map(self.figure.arrows.get, names)):
            tails, tips = (frame.flat(points + end * vectors)[:, :2] for end in (-0.5, 0.5))
            for tail, tip in middle + scale * np.stack([tails, tips], axis=1) * (1, -1):
                self.axes.annotate("", tip, tail, arrowprops=style | {"shrinkA": 0, "shrinkB": 0})

    def _labels(self, spots: dict[str, Array], middle: Array, scale: float) -> None:
        """Each number stands beside its region, which it would hide."""
        taken = [middle + scale * spot * (1, -1) for spot in spots.values()]
        turns = np.exp(1j * np.radians([0, 45, -45, 90, -90, 135, -135, 180]))
        for text, at in zip(spots, list(taken), strict=True):
            away = complex(*(unit(at - middle) if (at != middle).any() else (1, 0))) * turns * 4.5
            places = at + np.column_stack([away.real, away.imag])
            gaps = np.linalg.norm(places[:, None] - taken, axis=2).min(axis=1)
            gaps[places[:, 1] < self.top + 1] = 0  # where the title is
            taken.append(place := places[np.minimum(gaps, 3.6).argmax()])
            self._line([at, place], width=0.5)
            ring = {"boxstyle": "circle,pad=0.18", "facecolor": "white", "linewidth": 0.5}
            self._text(
                place[0], place[1], text, ha="center", va="center_baseline", fontsize=6.5, bbox=ring
            )

    def _legend(self, colouring: Colouring, names: Sequence[str]) -> None:
        low, high, scale = colouring["low"], colouring["high"], colouring["scale"]
        title = colouring["title"].removesuffix(", where significant")
        title += f", {colouring['unit']}" * (scale != "p" and colouring["unit"] not in title)
        title += f": {colouring['contrast']}" if colouring.get("contrast") else ""
        title += " (nowhere significant)" * (self.figure.is_null and scale != "p")
        lines = textwrap.wrap(title, int((self.width - 2 * _EDGE) / _LETTER))
        for line in lines:
            self._text(self.width / 2, self.top + 1.5, line, ha="center")
            self.top += 3.2
        length, y = min(50, self.width - 34), self.top + 0.8
        left = (self.width - length) / 2
        self._image(
            colours_of(np.linspace(low, high, 128), scale, low, high)[None], left, y, length, 2.4
        )
        for value, text in _ticks(low, high, scale):
            x = left + length * (value - low) / (high - low)
            self._line([(x, y + 2.4), (x, y + 3.1)], width=0.5)
            self._text(x, y + 4.7, text, ha="center")
        for way, x, side in zip(
            colouring.get("ways") or (),
            (left + length + 1.5, left - 1.5),
            ("left", "right"),
            strict=False,
        ):
            self._text(x, y + 1.2, way, ha=side, color=_QUIET)
        self.top += _LEGEND - 3
        each = [self.figure.values(name) for name in names]
        keys = {colouring["grey"]: GREY} if any((np.isnan(v) & c).any() for v, c in each) else {}
        keys |= {NOT_COVERED: UNCOVERED} if not all(covered.all() for _, covered in each) else {}
        if self.width > 150:
            for index, (text, colour) in enumerate(keys.items()):
                self._key(left + length + 20, y + 1.2 + 3.4 * index, text, colour)
        elif keys:
            self._keys(keys)

    def _key(self, x: float, y: float, text: str, colour: str, width: float = 6) -> None:
        self._line([(x, y), (x + 3, y)], colour, width, solid_capstyle="butt")
        self._text(x + 4, y, text)

    def _keys(self, keys: dict[str, str], width: float = 6) -> None:
        """On lines of their own."""
        lengths = [7 + _LETTER * len(text) for text in keys]
        x = start = max(_EDGE, (self.width - sum(lengths)) / 2)
        for (text, colour), length in zip(keys.items(), lengths, strict=True):
            if x > start and x + length > self.width:
                x, self.top = start, self.top + 3.5
            self._key(x, self.top + 1.8, text, colour, width)
            x += length
        self.top += 4.5

    # The whole, and slices

    @property
    def _has_whole(self) -> bool:
        """Whether no row of views shows all structures together."""
        return self._rows != [list(self.figure.shapes)]

    def _in_context(self) -> None:
        figure, room = self.figure, self.width - 2 * _EDGE
        name = figure.labels[0].structure if figure.labels else next(iter(figure.shown))
        shape, has_whole = figure.shapes[name], self._has_whole
        peak = shape.points[figure.labels[0].points[0]] if figure.labels else None
        eyes = _eyes_for(figure.shapes) if _is_flat(figure.shapes) else _EYES[list(_ONE_OF_EACH)]
        index = int(figure.labels[0].points[0]) if figure.labels else None
        frames = slices.frames(figure, name, eyes, index) if figure.means or figure.scan else []
        if not (count := has_whole + len(frames)):
            return
        across = count if count * 26 <= room else 2
        size = min(room / across - 2, 60 if count == 1 else 46 if across == count else 34)
        self._panel(self._on_the_context(name, bool(frames), has_whole))
        self.top += _TITLE
        for index, frame in enumerate([None] * has_whole + frames):
            self.top += (size + 7) * (index > 0 and index % across == 0)
            middle = np.array([_EDGE + room * (index % across + 0.5) / across, self.top + size / 2])
            if frame is None:
                self._whole(middle, size, peak)
                continue
            self._slice(frame, middle, size)
            self._marks(frame, middle[0] - size / 2, self.top + size + 5.6)
            if index == count - 1:
                self._scale_bar(middle[0] + size / 2, self.top + size + 3, size / frame.width)
        self.top += size + 6.5
        keys = dict(zip(figure.means, figure.mean_colours, strict=False))
        if keys and frames:
            self._keys(keys, 1.5)
        if not all(figure.values(own)[1].any() for own in figure.shapes):
            self._keys({NOT_COVERED: UNCOVERED})

    def _on_the_context(self, name: str, has_slices: bool, has_whole: bool) -> list[str]:
        figure, said = self.figure, ["Left: all structures together."] * has_whole
        if not has_slices:
            return ["All structures together."]
        where = (
            f"at the peak of region {figure.labels[0].text}" if figure.labels else f"through {name}"
        )
        what = [f"the mean scan of {len(figure.scan.subjects)} subjects"] if figure.scan else []
        what += [f"the mean shapes of {joined(list(figure.means))}{figure.means_when}"] * bool(
            figure.means
        )
        if _is_flat(figure.shapes):
            return [*said, f"{capital(joined(what))}."]
        what = ["the map"] * (isinstance(figure.shapes[name], Surface) or not figure.means) + what
        lines = not all(isinstance(shape, Surface) for shape in figure.shapes.values())
        said.append(f"Slices {where}, with {joined(what)}.")
        return said + ["Curves and points are drawn at every depth."] * (
            lines and bool(figure.means)
        )

    def _whole(self, middle: Array, size: float, peak: Array | None) -> None:
        points, eye = stacked(self.figure.shapes), broadside(self.figure.shapes)
        if peak is not None and not _is_flat(self.figure.shapes):
            towards = unit(peak - points.mean(axis=0))
            eye = eye * (1 if eye @ towards >= 0 else -1) + 0.3 * towards
        frame = Frame.around(points, eye)
        self._view(list(self._painted.values()), frame, middle, size / frame.width)
        self._marks(frame, middle[0] - size / 2, middle[1] + size / 2 + 5.6)
        self._scale_bar(middle[0] + size / 2 - 2, middle[1] + size / 2 + 3, size / frame.width)

    def _slice(self, frame: Frame, middle: Array, size: float) -> None:
        from matplotlib.collections import LineCollection
        from matplotlib.patches import Rectangle

        figure, scale = self.figure, size / frame.width * np.array([1, -1])
        box = Rectangle(
            tuple(middle - size / 2), size, size, fill=False, linewidth=0.4, color="#999999"
        )
        self.axes.add_patch(box)
        if figure.scan:
            image = slices.scan_on(figure.scan, frame, min(int(size * self.pixels), 600))
            self._image(image, middle[0] - size / 2, middle[1] - size / 2, size, size)

        def add(segments: Array, colours: Any, width: float, opacity: float = 1.0) -> None:
            lines = LineCollection(list(middle + scale * segments), colors=colours, alpha=opacity)
            lines.set(linewidth=width, capstyle="round", rasterized=len(segments) > 3000)
            self.axes.add_collection(lines, autolim=False).set_clip_path(box)

        for name, shape in figure.shapes.items():
            segments, points = slices.section(shape, frame)
            values, colouring = figure.values(name)[0][points], figure.shown.get(name)
            # The groups' curves would be taken for the map's.
            is_clear = isinstance(shape, Surface) or not figure.means
            if colouring and is_clear and (known := np.isfinite(values)).any():
                ends = colouring["scale"], colouring["low"], colouring["high"]
                width = 3.2 if isinstance(shape, Surface) else 1.4
                longer = [(0, 0), (0.5 / scale[0] * isinstance(shape, Landmarks), 0)]
                add(segments[known] + longer, colours_of(values[known], *ends), width)
            if not figure.means and isinstance(shape, Surface):
                add(segments, "white", 0.5)
        # The first is wider, and so still shows where the second lies on it.
        for shapes, colour, wider in zip(
            figure.means.values(), figure.mean_colours, (1.5, 0.8), strict=False
        ):
            for shape in shapes.values():
                segments, _ = slices.section(shape, frame, every_depth=True)
                width, opacity = slices.pen_for(shape)
                if isinstance(shape, Landmarks):
                    dots = {
                        "s": (wider * width) ** 2,
                        "linewidths": 0,
                        "alpha": opacity,
                        "zorder": 2,
                    }
                    self.axes.scatter(
                        *(middle + scale * segments[:, 0]).T, color=colour, **dots
                    ).set_clip_path(box)
                else:
                    add(segments, colour, wider * width, opacity)

    # Plots

    def _plots(self) -> None:
        plots, room = self.figure.plots[:_MOST_PLOTS], self.width - 2 * _EDGE
        if self.figure.shown:  # one line of them
            plots = plots[: min(int(room / _NARROWEST_PLOT), 2 if plots[0].wide else _MOST_PLOTS)]
        sentences = (s for plot in plots for s in plot.caption.replace(". ", ".\n").splitlines())
        self._panel([f"{'; '.join(plot.title for plot in plots)}.", *dict.fromkeys(sentences)])
        across = min(len(plots), max(1, int(room / _NARROWEST_PLOT)))
        cell = min(room / across, 110 if any(plot.wide for plot in plots) else 70)
        for index, plot in enumerate(plots):
            layout, height = plot.figure["layout"], _PLOT
            names = [y for trace in plot.figure["data"] for y in trace["y"] if isinstance(y, str)]
            if not self.figure.shown:
                cell = room / across if names else cell
                height = max(0.9 * min(cell, 70), 0.15 * layout["height"] * bool(names))
            self.top += height * (index > 0 and index % across == 0)
            left = _EDGE + (room - across * cell) / 2 + cell * (index % across)
            margin = max(14, min(0.55 * cell, 3 + _LETTER * max(map(len, names), default=0)))
            axes = self.canvas.add_axes((0, 0, 1, 1))
            draw_chart(axes, plot.figure, int((min(cell, height) - 12) / _LETTER) + 2)
            title = textwrap.fill(
                plot.title, int((cell - 10) / _LETTER), max_lines=2, placeholder="…"
            )
            axes.set_title(title, fontsize=7, pad=3)
            self._charts.append((axes, left + margin, self.top + 7, cell - margin - 2, height - 17))
        self.top += height


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _in_words(colouring: Colouring) -> str:
    title = colouring["title"]
    title = title if title[1:2].isupper() else title[:1].lower() + title[1:]
    return title + f" ({colouring.get('contrast')})" * bool(colouring.get("contrast"))


def _is_flat(shapes: Complex) -> bool:
    points = stacked(shapes)
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(spreads) < 3 or bool(spreads[2] <= _FLAT * spreads[0])


def _eyes_for(shapes: Complex) -> Array:
    """Only a closed surface, or one of Diracs, hides its far side."""
    if _is_flat(shapes):
        return _EYES[[_ONE_OF_EACH[direction_of(broadside(shapes)) // 2]]]
    hides = any(
        isinstance(s, Surface) and (len(s.points) == s.triangles.size or topology.is_solid(s))
        for s in shapes.values()
    )
    return _EYES if hides else _EYES[list(_ONE_OF_EACH)]


def _cells(frames: Sequence[Frame], scale: float) -> Array:
    return np.maximum([scale * frame.width + 1 for frame in frames], _NARROWEST_VIEW)


def _spots(shapes: Complex, labels: Sequence[Label], frame: Frame) -> dict[str, tuple[int, Array]]:
    """By label: how many pixels of its region are in sight, and the middle one of them in mm."""
    found, pixels = {}, _COARSE / max(frame.width, frame.height)
    for start in range(0, len(labels), 3):  # each takes one of red, green and blue
        colours = {name: np.zeros((len(shape.points), 3)) for name, shape in shapes.items()}
        for channel, label in enumerate(labels[start : start + 3]):
            colours[label.structure][label.points, channel] = 1
        parts = [
            Painted(shape, own, None if isinstance(shape, Surface) else own.sum(axis=1) > 0)
            for shape, own in zip(shapes.values(), colours.values(), strict=True)
        ]
        image = rendered(parts, frame, pixels, lit=False)
        for channel, label in enumerate(labels[start : start + 3]):
            seen = (image[..., channel] > 100) & (image[..., 3] > 100)
            depth = ndimage.distance_transform_edt(np.pad(seen, 1))[1:-1, 1:-1]
            row, column = np.unravel_index(depth.argmax(), depth.shape)
            at = np.array([column + 0.5 - seen.shape[1] / 2, seen.shape[0] / 2 - row - 0.5])
            found[label.text] = int(seen.sum()), at / pixels
    return found


def _ticks(low: float, high: float, scale: str) -> list[tuple[float, str]]:
    from matplotlib.ticker import MaxNLocator

    if scale == "p":  # which holds the negative logarithm
        powers = np.arange(2, int(high + 1e-9) + 1, max(1, int(high) // 3))
        return [(value, f"{10.0**-value:.2g}") for value in (low, *powers)]
    values = np.round(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high), 12) + 0
    inside = (value for value in values if low - 1e-12 <= value <= high + 1e-12)
    return [(v, f"{v:{'+' * bool(low < 0 and v)}g}".replace("-", "−")) for v in inside]
