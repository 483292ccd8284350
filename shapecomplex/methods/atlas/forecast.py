"""The sizes that an atlas will have, and from them its time and memory.

The rates were measured stage by stage. Testing/benchmarks/studies.py checks the totals.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import MOST_STEPS
from shapecomplex.errors import Problems
from shapecomplex.methods.atlas import control_points, defaults
from shapecomplex.methods.atlas.cost import as_compared, path_width
from shapecomplex.methods.atlas.first_atlas import bundle_widths, default_widths
from shapecomplex.methods.atlas.prepare import guide_from, is_loose, prepared
from shapecomplex.methods.atlas.report import deformation_line, width_text
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.atlas.start import expected_points
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.distances import grid_nodes, grid_work
from shapecomplex.metrics.prototypes import reduce
from shapecomplex.metrics.weighted_currents import Widths
from shapecomplex.plugins.forecast import IDLE_BYTES, SURELY, Forecast, Work, bytes_here, held_bytes
from shapecomplex.report.words import millimetres
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import cell_masses, moments_of, radius
from shapecomplex.shapes.streamlines import resampled, selected
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Bundle, Complex, Landmarks, Shape, Surface

_POOLED = 1.4  # a template of currents covers where any subject lies
_TRIED_STREAMLINES, _MEASURED_STREAMLINES = 1000, 3000
_DIRACS = {"bundle": 2.2, "surface": 3.5}  # per width of length, or per squared width of area
_MANY = 500  # subjects
_FINER, _TO_REGISTER = 6, 20  # times the work; and evaluations
_FEWEST = 2.0
_FOR_ONE_WIDTH = 2.0  # further steps, if a subject must move that far
_Length = tuple[str, str | int]  # a structure, with another or with one of its axes


class _Size(NamedTuple):
    """Of one structure."""

    points: float  # of the template
    pairs: float = 0.0  # a distance's work, in pairs of the dense sum
    cells: float = 0.0  # of a subject, as it is compared
    nodes: float = 0.0  # of the grid that each subject keeps
    choosing: float = 0.0  # seconds for one subject's prototypes


class AtlasForecast(Forecast):
    _currents = False  # whether the template is of Diracs
    remedy = (
        "Give a larger deformation width or metric width, or fewer control points. Or build the "
        "atlas from a sample, such as 200 subjects, and register the rest."
    )

    def __init__(self, study: Study, settings: AtlasSettings) -> None:
        super().__init__(study, settings)
        subjects = list(study.values())
        self.metrics = defaults.metrics_of(subjects, settings)
        self._thinning: dict[str, float] = {}  # how many streamlines each of a sample stands for
        self._shapes = {name: self._sample(name, subjects) for name in self.metrics}
        bundles = [{n: shape} for n, some in self._shapes.items() for shape in some]
        self.deformation_width, self.metric_widths = default_widths(
            subjects, settings, bundle_widths(bundles, settings)
        )
        usual = {name: some[len(some) // 2] for name, some in self._shapes.items()}
        self._moved = settings.white_deformations(usual) | {GLOBAL: list(usual)}
        self.control_points = {name: self._count(name) for name in self._moved}
        widths = {name: width_text(self.metric_widths.get(name)) for name in self.metrics}
        self.columns = {"metric": self.metrics, "metric width": widths}

    def check(self, problems: Problems) -> None:
        name, count = max(self.control_points.items(), key=lambda pair: pair[1])
        if count > SURELY * control_points.MOST:
            problems.add(control_points.too_many(self.width_of(name), count, name == GLOBAL))
        else:
            super().check(problems)

    def lines(self) -> list[str]:
        lines = super().lines() + [
            deformation_line(name, self.width_of(name), f"about {self.control_points[name]}")
            for name in sorted(self.control_points, key=lambda name: name != GLOBAL)
        ]
        if len(self._study) > _MANY and not (self._settings.sample or self._currents):
            lines.append("With so many subjects, --sample 200 would save memory.")
        return lines

    def placeholders(self) -> dict[str, Any]:
        subjects = list(self._study.values())
        if white := defaults.white_of(subjects, self._settings):  # it needs whole streamlines
            subjects = [prepared(shapes, self.metrics, white) for shapes in subjects]
        width, widths = default_widths(subjects, self._settings)
        typed = {name: millimetres(each).removesuffix(" mm") for name, each in widths.items()}
        return {"deformation_width": width, "metric_width": typed}

    def width_of(self, deformation: str) -> float:
        white = None if deformation == GLOBAL else getattr(self._settings, "white_width", None)
        return white or self.deformation_width

    def _sample(self, name: str, subjects: Sequence[dict[str, Shape]]) -> list[Shape]:
        some = defaults.sample(defaults.shapes_of(subjects, name), 6)
        if self.metrics[name] != WEIGHTED_CURRENT:
            return some
        if isinstance(usual := some[len(some) // 2], Bundle):
            self._thinning[name] = max(len(usual.weights) / _MEASURED_STREAMLINES, 1.0)
        few = (_thinned(s, _MEASURED_STREAMLINES) if isinstance(s, Bundle) else s for s in some)
        return [prepared({name: shape}, self.metrics)[name] for shape in few]

    def _count(self, deformation: str) -> int:
        setting = "control_points" if deformation == GLOBAL else "white_control_points"
        if (given := getattr(self._settings, setting)) is not None:
            return given if isinstance(given, int) else len(given)
        width, names = self.width_of(deformation), self._moved[deformation]
        parts = [{n: shapes[n] for n in names if n in shapes} for shapes in self._study.values()]
        most = max(map(len, parts))
        full = [shapes for shapes in parts if len(shapes) == most][:9]
        usual = sorted(full, key=lambda shapes: radius(*shapes.values()))[len(full) // 2]
        outline = {name: Landmarks(_outline(shape, width)) for name, shape in usual.items()}
        count = len(control_points.lattice(dict(outline), width))
        return round(count * (_POOLED if self._currents else 1))

    def _size(self, name: str, timed: bool) -> _Size:
        shapes, width = self._shapes[name], self.metric_widths.get(name)
        usual, start = shapes[len(shapes) // 2], for_structure(self._settings.template, name)
        if width is None:
            return _Size(len(usual.points))
        if isinstance(width, tuple) and isinstance(usual, Bundle):
            return _prototypes(usual, self._thinning[name], width, self._settings.tolerance, timed)
        compared, corners = as_compared(usual, width, 0), usual.cells.shape[1]
        if isinstance(start, Shape):
            points, cells = float(len(start.points)), float(len(start.cells))
        elif self._currents:
            extent = cell_masses(usual).sum() / path_width(width) ** (corners - 1)
            cells = min(_DIRACS[usual.kind] * extent, len(compared.cells) * len(self._study))
            points = corners * cells
        else:
            finest = min(path_width(width), self.deformation_width / 2)
            points = expected_points(shapes if compared is usual else [compared], finest)
            cells = points * (1 + isinstance(usual, Surface))
        nodes = grid_nodes(usual.points / path_width(width))
        dense, grid = cells * (cells + len(compared.cells)), grid_work(nodes, cells)
        return _Size(points, min(dense, grid), len(compared.cells), nodes * (grid < dense))

    def bytes(self) -> float:
        sizes = [self._size(name, False) for name in self.metrics]
        count, counts = len(self._study), np.array(list(self.control_points.values()), float)
        built = min(self._settings.sample or count, count)
        points = sum(size.points for size in sizes)
        each = sum(26 * size.nodes + 60 * size.cells for size in sizes)
        descent = 70 * 24 * counts.sum()  # L-BFGS keeps some dozens of vectors
        hessians = 8 * (np.where(counts > 1200, 1, 9) * counts**2).sum() * 3 + 50e3 * counts.max()
        working = self.threads * (400 * points + 100 * max(size.nodes for size in sizes))
        return float(
            IDLE_BYTES
            + 2.2 * held_bytes(self._study)
            + built * descent
            + count * 60 * points
            + bytes_here(self._study, self._settings, built * each, 0)
            + hessians
            + working
        )

    def work(self) -> Work:
        sizes = {name: self._size(name, True) for name in self.metrics}
        count, settings = len(self._study), self._settings
        built, learns = min(settings.sample or count, count), settings.bayesian
        iterations = min(settings.iterations, 150)
        if self._currents:
            evaluations, rounds = 20 + 0.7 * iterations, 2 + iterations / 12
        else:
            needed = (30 if learns else 10) * (0.006 / max(settings.convergence, 1e-5)) ** 0.4
            evaluations, rounds = 14 + 1.2 * min(iterations, needed), 4 if learns else 2.5
        # With a sample, every subject is then registered.
        evaluations = built / count * evaluations * _FINER**settings.finer_width
        evaluations += _TO_REGISTER * (built < count)
        keeps_size = self._settings.align in ("none", "rigid")
        steps = expected_steps(list(self._study.values()), self.deformation_width, keeps_size)
        flows = scalings = 0.0
        for deformation, size in self.control_points.items():
            moved = sum(sizes[name].points for name in self._moved[deformation])
            flows += 2.6e-9 * steps * (moved + 2 * size) * size
            scalings += _scaling(moved, size, 3 if size <= 1200 else 1)
            scalings += _scaling(moved, min(2 * size, 2000), 1) * (not self._currents)
        points, pairs, cells, _, choosing = np.sum(list(sizes.values()), axis=0)
        calls = 1e-4 * (len(sizes) + 2 * len(self.control_points))
        given = held_bytes(self._study) / 48 / count  # about a subject's points
        once = 0.008 + 2e-6 * given + 1e-5 * points + 5e-7 * rounds * cells
        # Each new template of currents pulls every subject back, and its own Diracs to and fro.
        pulls = rounds * (4 + 2 * cells / points) * flows * self._currents
        return Work(
            count * (evaluations * (flows + 8e-10 * pairs) + choosing + pulls),
            count * (evaluations * calls + once),
            0.8 + rounds * scalings + 2e-4 * points + count * (0.003 + 4e-6 * points),
        )


def _outline(shape: Shape, width: float) -> Array:
    """Enough of its points to tell where control points go."""
    if isinstance(shape, Bundle):
        shape = _thinned(shape, 300)
    elif isinstance(shape, Surface):
        width = max(width, radius(shape) / 10)  # one this narrow is near the limit anyway
    points = as_compared(shape, width / 3, 0).points
    return points[:: len(points) // 100_000 + 1]


def _thinned(bundle: Bundle, most: int) -> Bundle:
    if len(bundle.weights) <= most or is_loose(bundle):
        return bundle
    return selected(bundle, np.random.default_rng(0).permutation(len(bundle.weights))[:most])


def _prototypes(
    bundle: Bundle, thinning: float, widths: Widths, tolerance: float, timed: bool
) -> _Size:
    """Their number decides the time, and only a trial tells it."""
    count, some = (
        thinning * len(bundle.weights),
        resampled(_thinned(bundle, _TRIED_STREAMLINES), widths[0]),
    )
    length, kept = len(some.points) / len(some.weights), min(count, 300.0)
    if timed:
        alike = guide_from(some, WEIGHTED_CURRENT)
        assert isinstance(alike, Bundle)
        kept = len(reduce(alike, widths, tolerance).bundle.weights)
        # A sample that needs most of its streamlines has not yet seen all that the bundle holds.
        kept = min(kept * (count / len(some.weights)) ** (kept / len(some.weights)), 2000)
    template, pair = min(1.2 * kept, 300), 0.85 * (length - 1) ** 2
    met = count * (count / 2 if count <= 7000 else 1200 + np.clip(36e6 / count, 1500, 3000))
    choosing = 1.1e-9 * pair * met + 1e-4 * count
    return _Size(template * length, pair * template * (template + kept), kept * length, 0, choosing)


def _scaling(points: float, size: float, axes: int) -> float:
    """Seconds for one Hessian and its factor."""
    points = min(points, 3000)
    products = axes * (axes + 1) / 2 * points * size**2 + 0.7 * (axes * size) ** 3
    return 3e-11 * products + 1.5e-8 * axes * points * size


def expected_steps(subjects: Sequence[Complex], width: float, keeps_size: bool) -> float:
    """The mean over subjects, each of whom takes its own, in steps of two velocities."""
    lengths, pooled = [_lengths(shapes) for shapes in subjects], defaultdict(list)
    for measured in lengths:
        for key, length in measured.items():
            pooled[key].append(length)
    usual, moves = {key: np.median(found) for key, found in pooled.items()}, []
    for measured in lengths:
        found, wanted = np.array([(length, usual[key]) for key, length in measured.items()]).T
        scale = 1 if keeps_size or not found.any() else wanted.sum() / found.sum()
        moves.append(np.abs(scale * found - wanted).max())
    return float(np.minimum(_FEWEST + _FOR_ONE_WIDTH * np.array(moves) / width, MOST_STEPS).mean())


def _lengths(shapes: Complex) -> dict[_Length, float]:
    """Half of each structure's extents and of their distances, which need no alignment."""
    parts = {name: moments_of(shape) for name, shape in shapes.items()}
    lengths: dict[_Length, float] = {
        (a, b): float(np.linalg.norm(parts[a][0] - parts[b][0])) / 2
        for a, b in combinations(sorted(parts), 2)
    }
    for name, (_, covariance) in parts.items():
        for axis, variance in enumerate(np.linalg.eigvalsh(covariance)):
            lengths[name, axis] = np.sqrt(3 * abs(variance))
    return lengths
