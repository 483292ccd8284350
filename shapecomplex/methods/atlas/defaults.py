"""Default metrics, widths and noise, and the coarse levels that a fit begins with.

Each rule scales with the study, and ignores its pose.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.alignment.pose import cloud_of, overlap
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas.control_points import lattice
from shapecomplex.methods.atlas.cost import Term, path_width, times
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.distances import Width, distance_to
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import S, cell_masses, cell_size, radius, stacked
from shapecomplex.shapes.remeshing import smoothed, subdivided
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.types import Array, Bundle, Complex, Landmarks, Shape

_DEFORMATION_WIDTH = 0.55  # of the structures' radius
_METRIC_WIDTH = 0.3  # of the structure's radius
_FEWEST_CONTROL_POINTS, _MOST_CONTROL_POINTS = 80, 1000
_JAGGED = 0.04  # the share of its length or area that smoothing takes from a jagged shape
_CLOSENESS = 30.0  # a misfit costs this many times the deformation that would remove it
_LARGEST_MOVE = 1.0  # in deformation widths, that a subject's whole misfit could pay for
COARSE_ITERATIONS = 10
Stiffnesses = dict[tuple[str, Width], float]  # by structure and width


def shapes_of(subjects: Iterable[Complex], name: str) -> list[Shape]:
    """One structure of all subjects who have it."""
    return [subject[name] for subject in subjects if name in subject]


def deformation_width(subjects: Sequence[Complex], structures: Sequence[str]) -> float:
    radii = [_usual_radius(shapes_of(subjects, name)) for name in structures]
    most = max(map(len, subjects))
    full = [subject for subject in subjects if len(subject) == most]
    usual = sorted(full, key=lambda subject: radius(*subject.values()))[len(full) // 2]
    # Lone landmarks have no size of their own, only their distances from each other.
    everyone = Landmarks(np.concatenate([stacked(subject)[:1] for subject in subjects]))
    radii = [r for r in radii if r > 0] or [radius(*usual.values()) or 5 * radius(everyone) or 1.0]
    width = _DEFORMATION_WIDTH * float(np.exp(np.mean(np.log(radii))))
    fullest = {name: subdivided(shape, width / 3) for name, shape in usual.items()}
    has_cells = not all(isinstance(shape, Landmarks) for shape in fullest.values())
    for _ in range(14):  # a lone curve is large for the little that it holds
        if len(lattice(fullest, width)) >= _FEWEST_CONTROL_POINTS or not has_cells:
            break
        width /= 1.1
    while len(lattice(fullest, width)) > _MOST_CONTROL_POINTS:
        width *= 1.1
    return width


def residual_dimensions(template: Shape, width: Width | None) -> int:
    """Λ: the nodes of a grid over the structure at its metric width, or three per landmark."""
    if width is None:
        return template.points.size
    return len(lattice({"": template}, path_width(width)))


def metric_width(shapes: Sequence[Shape], deformation_width: float) -> float:
    """In mm. Coarse cells widen it a little, which saves subdividing them."""
    cells = float(np.median([cell_size(shape) for shape in sample(shapes, 6)]))
    size = _usual_radius(shapes)
    return max(min(_METRIC_WIDTH * size, 0.75 * deformation_width), min(cells, 0.4 * size))


def smoothing(shapes: Sequence[Shape], width: float, workers: Workers | None = None) -> int:
    """How many passes jagged shapes need, and none for others.

    A varifold counts the zigzag of voxels as length or area, and a smooth template would
    wrinkle to match it.
    """
    some = sample(shapes, 6)
    if np.median([cell_size(shape) for shape in some]) > 0.6 * width:
        return 0  # at this scale a corner is anatomy
    return (
        20
        if np.mean((workers or Workers(1)).map(_lost_by_smoothing, sample(some, 3))) > _JAGGED
        else 0
    )


def _lost_by_smoothing(shape: Shape) -> float:
    return float(1 - cell_masses(smoothed(shape, 20)).sum() / cell_masses(shape).sum())


def stiffness(shape: Shape, metric: str, width: Width | None) -> float:
    """d² for a small shift, over the squared shift, summed over the three directions."""
    distance, shift = distance_to(shape, shape, metric, width), 0.1 * path_width(width or 1.0)
    return sum(distance(shape.points + shift * axis)[0] for axis in np.eye(3)) / shift**2


def noise(
    template: Shape,
    shapes: Sequence[Shape],
    metric: str,
    width: Width | None,
    deformation_width: float,
    workers: Workers,
) -> float:
    """Balances the two halves of the cost, patch by patch of one deformation width.

    Shifting the structure by u costs about patches × u² as a deformation, and
    stiffness × u² / (2 noise²) as a misfit. Where subjects differ by more than a deformation can
    explain, as sparse bundles do, the noise rises so that the misfit cannot pay for a wild one.
    """
    cloud = cloud_of(template, deformation_width)
    patches = 1 / overlap(cloud, cloud, deformation_width)
    close = stiffness(template, metric, width) / _CLOSENESS
    some = sample(shapes, 16) + [template] * (len(shapes) == 1)
    pairs = zip(some, some[len(some) // 2 :], strict=False)
    apart = workers.map(lambda pair: distance_to(*pair, metric, width)(pair[1].points)[0], pairs)
    tame = float(np.median(apart)) / 2 / (_LARGEST_MOVE * deformation_width) ** 2
    return float(np.sqrt(max(close, tame) / (2 * patches)))


def metrics_of(subjects: Sequence[Complex], settings: AtlasSettings) -> dict[str, str]:
    """By structure, in the study's order."""
    return {
        name: for_structure(settings.metric, name) or _metric(shape, settings.is_white(name, shape))
        for name, shape in _examples(subjects).items()
    }


def white_of(subjects: Sequence[Complex], settings: AtlasSettings) -> list[str]:
    return [name for name, shape in _examples(subjects).items() if settings.is_white(name, shape)]


def _examples(subjects: Sequence[Complex]) -> Complex:
    fullest_first = sorted(subjects, key=len, reverse=True)
    return {name: shape for shapes in fullest_first for name, shape in shapes.items()}


def _metric(shape: Shape, white: bool) -> str:
    if white and isinstance(shape, Bundle):
        return WEIGHTED_CURRENT
    return "landmark" if isinstance(shape, Landmarks) else "varifold"


def _usual_radius(shapes: Sequence[Shape]) -> float:
    return float(np.median([radius(shape) for shape in shapes]))


def sample(shapes: Sequence[S], most: int) -> list[S]:
    """Up to ``most`` shapes, spread over the sizes so that the table's order does not matter."""
    ordered, count = sorted(shapes, key=radius), min(most, len(shapes))
    return [ordered[int((i + 0.5) * len(shapes) / count)] for i in range(count)]


def sampled_rows(subjects: Sequence[Complex], count: int) -> list[int]:
    """So many subjects, spread over the sizes, and more if under two of those have a structure."""
    order = sorted(
        range(len(subjects)), key=lambda i: (-len(subjects[i]), radius(*subjects[i].values()))
    )
    rows = {order[int((i + 0.5) * len(order) / count)] for i in range(count)}
    for name in _examples(subjects):
        having = [row for row in order if name in subjects[row]]
        if len(rows.intersection(having)) < 2:
            rows |= {having[len(having) // 3], having[2 * len(having) // 3]}
    return sorted(rows)


def doublings(template: Complex, terms: Mapping[str, Term], subject: Complex) -> dict[str, int]:
    """How often each metric's width must be doubled to reach from the template to the subject."""
    gaps = {
        name: _widths_apart(template[name], subject[name], term.width)
        for name, term in terms.items()
        if term.width is not None and name in subject
    }
    return {n: int(np.clip(np.ceil(np.log2(max(gap, 1e-9))), 0, 4)) for n, gap in gaps.items()}


def usual_doublings(each: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Those that all but a tenth of the subjects need."""
    return {
        name: int(np.quantile([own[name] for own in each if name in own], 0.9, method="higher"))
        for name in {name for own in each for name in own}
    }


def levels_of(
    needed: Mapping[str, int], template: Complex, terms: Mapping[str, Term], known: Stiffnesses
) -> list[dict[str, Term]]:
    """Terms with doubled widths, the widest first. ``known`` caches this template's stiffness."""
    return [
        {
            name: _widened(template, name, term, min(level, needed.get(name, 0)), known)
            for name, term in terms.items()
        }
        for level in range(max(needed.values(), default=0), 0, -1)
    ]


def coarse_levels(
    subjects: Sequence[Complex],
    template: Complex,
    terms: Mapping[str, Term],
    workers: Workers,
    known: Stiffnesses | None = None,
) -> list[dict[str, Term]]:
    """``levels_of`` what any of the subjects needs."""
    each = workers.map(partial(doublings, template, terms), subjects)
    most = {name: max((own.get(name, 0) for own in each), default=0) for name in terms}
    return levels_of(most, template, terms, {} if known is None else known)


def _widths_apart(first: Shape, second: Shape, width: Width) -> float:
    gap = _gap(first.points, second.points) / path_width(width)
    if isinstance(width, tuple) and isinstance(first, Bundle) and isinstance(second, Bundle):
        # The kernels multiply, so that the gaps at both ends and along the path add up.
        at_ends = np.array(width)[1:, None]
        scaled = ((ends(bundle) / at_ends).reshape(-1, 6) for bundle in (first, second))
        return max(float(np.hypot(gap, _gap(*scaled))), 2.0)
    return gap


def _gap(first: Array, second: Array) -> float:
    """How far apart the worse tenth of two shapes is."""
    first, second = (points[:: len(points) // 2000 + 1] for points in (first, second))
    gaps = (
        KDTree(end, balanced_tree=False).query(start[:: len(start) // 400 + 1])[0]
        for start, end in ((first, second), (second, first))
    )
    return float(max(np.quantile(one_way, 0.9) for one_way in gaps))


def _widened(template: Complex, name: str, term: Term, doublings: int, known: Stiffnesses) -> Term:
    """The noise follows, so that a shift of 1 mm costs the same."""
    if term.width is None or doublings == 0:
        return term
    width = times(2**doublings, term.width)
    for size in (width, term.width):
        if (name, size) not in known:
            known[name, size] = stiffness(template[name], term.metric, size)
    ratio = known[name, width] / known[name, term.width]
    return replace(term, width=width, noise=term.noise * float(np.sqrt(ratio)))
