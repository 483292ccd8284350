"""Streamlines in a form that does not depend on how they were traced or stored."""

import hashlib
import math
from collections.abc import Iterator

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array, Bundle, bundle_of

_SEGMENTS = 16  # the kernel takes this many at once, so fewer would save nothing
_MOST_SEGMENTS = 256
_AT_ONCE = 2000  # streamlines, which bounds the temporary arrays
# A reader joins the segments that happen to follow each other, so a few may be longer.
_LOOSE_SHARE = 2 / 3


def ends(bundle: Bundle) -> Array:
    """The first and the last point of each streamline, as (n, 2, 3)."""
    return bundle.points[np.column_stack([bundle.offsets[:-1], bundle.offsets[1:] - 1])]


def lengths(bundle: Bundle) -> Array:
    return _over_steps(bundle, np.add)


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    # Equal weights often reach a round share exactly, and rounding would then decide.
    return float(np.quantile(values, share - 1e-9, weights=weights, method="inverted_cdf"))


def selected(bundle: Bundle, which: Array, weights: Array | None = None) -> Bundle:
    """The streamlines with these indices, with their own weights or with new ones."""
    if not len(which):
        return Bundle([])  # which says what is wrong
    return bundle_of(
        *gathered(bundle, which), bundle.weights[which] if weights is None else weights
    )


def gathered(bundle: Bundle, which: Array) -> tuple[Array, Array]:
    """The points and offsets of the streamlines with these indices."""
    counts = bundle.offsets[which + 1] - bundle.offsets[which]
    offsets = np.append(0, np.cumsum(counts))
    rows = np.repeat(bundle.offsets[which] - offsets[:-1], counts) + np.arange(offsets[-1])
    return bundle.points.take(rows, axis=0), offsets


def reversed_where(bundle: Bundle, which: Array) -> Bundle:
    if not which.any():
        return bundle
    counts, rows = np.diff(bundle.offsets), np.arange(len(bundle.points))
    mirrored = np.repeat(bundle.offsets[:-1] + bundle.offsets[1:] - 1, counts) - rows
    rows = np.where(np.repeat(which, counts), mirrored, rows)
    return bundle.with_points(bundle.points.take(rows, axis=0))


def canonical(bundle: Bundle) -> Bundle:
    """The same to the last bit, whatever the direction, order or repetition of the streamlines.

    Duplicates are merged, streamlines of no length dropped, and the weights sum to one.
    """
    merged = distinct(bundle, either_way=True)
    return bundle_of(merged.points, merged.offsets, merged.weights / math.fsum(merged.weights))


def distinct(bundle: Bundle, either_way: bool) -> Bundle:
    """``canonical`` on the bundle's own scale. Directions are kept unless ``either_way``."""
    if np.signbit(bundle.points[bundle.points == 0]).any():
        bundle = bundle.with_points(bundle.points + 0.0)  # -0.0 has other bytes than 0.0
    if either_way:  # each runs the way in which its bytes come first
        start, end = np.ascontiguousarray(ends(bundle)).view("S24").reshape(-1, 2).T
        backward = end < start
        for i in np.flatnonzero(end == start).tolist():
            backward[i] = _line(bundle, i)[::-1].tobytes() < _line(bundle, i).tobytes()
        bundle = reversed_where(bundle, backward)
    # By length, so that the order does not depend on the pose either. A digest breaks ties.
    each, weights = lengths(bundle), bundle.weights.copy()
    if not len(order := np.argsort(each)[np.count_nonzero(each == 0) :]):
        raise InputError("No streamline of the bundle has any length. Export the bundle again.")
    _, firsts, counts = np.unique(each[order], return_index=True, return_counts=True)
    for first, count in zip(firsts[counts > 1], counts[counts > 1], strict=True):
        found: dict[bytes, list[int]] = {}
        for i in order[first : first + count].tolist():
            key = hashlib.blake2b(_line(bundle, i).tobytes(), digest_size=16).digest()
            found.setdefault(key, []).append(i)
        order[first : first + count] = -1
        for place, key in enumerate(sorted(found), first):
            order[place], weights[found[key][0]] = found[key][0], math.fsum(weights[found[key]])
    return selected(bundle, order[order >= 0], weights[order[order >= 0]])


def resampled(bundle: Bundle, width: float) -> Bundle:
    """17, 33, 49 or more evenly spaced points each, no more than a width apart on nine in ten."""
    each, counts = lengths(bundle), np.diff(bundle.offsets) - 1
    long = weighted_quantile(each, bundle.weights, 0.9)
    needed = min(max(math.ceil(long / width / _SEGMENTS - 1e-9), 1) * _SEGMENTS, _MOST_SEGMENTS)
    # Resampling cuts corners, which leaves a streamline a little shorter and a little uneven.
    if counts[0] in (needed, needed + _SEGMENTS) and (counts == counts[0]).all():
        even = _over_steps(bundle, np.maximum) * counts <= 1.2 * each
        if np.average(even, weights=bundle.weights) > 0.5:
            return bundle
    points = even_points(bundle, needed + 1).reshape(-1, 3)
    return bundle_of(points, np.arange(0, len(points) + 1, needed + 1), bundle.weights)


def even_points(bundle: Bundle, count: int) -> Array:
    """Points at equal steps along each streamline, from end to end, as (n, count, 3)."""
    parts = []
    for points, offsets, steps in _batches(bundle):
        along = np.concatenate([[0.0], np.cumsum(steps[:-1])])
        firsts, lasts = offsets[:-1, None], offsets[1:, None] - 1
        wanted = along[firsts] + (along[lasts] - along[firsts]) * np.linspace(0, 1, count)
        before = np.clip(np.searchsorted(along, wanted, side="right") - 1, firsts, lasts - 1)
        share = (wanted - along[before]) / np.where(steps[before] > 0, steps[before], 1.0)
        share = np.clip(share, 0, 1)[..., None]
        parts.append(points[before] + share * (points[before + 1] - points[before]))
    even = np.concatenate(parts)
    even[:, [0, -1]] = ends(bundle)
    return even


def chained(bundle: Bundle) -> Bundle:
    """Loose segments as curves, which stop at junctions and run as most of their segments did."""
    if np.mean(np.diff(bundle.offsets) == 2) <= _LOOSE_SHARE:
        return bundle
    points, nodes = np.unique(bundle.points + 0.0, axis=0, return_inverse=True)
    pairs = nodes.ravel()[bundle.cells]
    real = pairs[:, 0] != pairs[:, 1]
    pairs, given = pairs[real], bundle.cell_weights[real]
    codes, edge = np.unique(np.sort(pairs, axis=1) @ [len(points), 1], return_inverse=True)
    # Edge e has the tips 2e and 2e + 1.
    tips = np.column_stack(np.divmod(codes, len(points))).ravel()
    order = np.argsort(given, kind="stable")  # so that the order of repeats cannot change their sum
    weights = np.bincount(edge[order], given[order])
    partners = _partners(tips, weights)
    if (partners < 0).all():
        return bundle
    forward = np.bincount(edge, np.sign(pairs[:, 1] - pairs[:, 0]))
    votes = np.column_stack([forward, -forward]).ravel()
    lines, kept = [], []
    for walk in _walks(partners):
        line = points[tips[np.append(walk, walk[-1] ^ 1)]]
        lines.append(line if votes[walk].sum() >= 0 else line[::-1])
        kept.append(weights[walk[0] // 2])
    return Bundle(lines, kept)


def _partners(tips: Array, weights: Array) -> Array:
    """The tip that each is joined to, where just two edges of one weight meet, or else -1."""
    order = np.argsort(tips, kind="stable")
    a, b = order[np.bincount(tips)[tips[order]] == 2].reshape(-1, 2).T
    same = weights[a // 2] == weights[b // 2]
    partners = np.full(len(tips), -1)
    partners[a[same]], partners[b[same]] = b[same], a[same]
    return partners


def _walks(partners: Array) -> Iterator[Array]:
    """The tips by which each curve enters its edges: open curves first, then closed ones."""
    joined, seen = partners.tolist(), bytearray(len(partners) // 2)
    for starts in (np.flatnonzero(partners < 0).tolist(), range(0, len(joined), 2)):
        for tip in starts:
            walk = []
            while tip >= 0 and not seen[tip // 2]:
                seen[tip // 2] = True
                walk.append(tip)
                tip = joined[tip ^ 1]
            if walk:
                yield np.array(walk)


def _line(bundle: Bundle, index: int) -> Array:
    return bundle.points[bundle.offsets[index] : bundle.offsets[index + 1]]


def _batches(bundle: Bundle) -> Iterator[tuple[Array, Array, Array]]:
    """Points, offsets, and each point's distance to the next on its streamline, or zero."""
    for first in range(0, len(bundle.weights), _AT_ONCE):
        offsets = bundle.offsets[first : first + _AT_ONCE + 1]
        points, offsets = bundle.points[offsets[0] : offsets[-1]], offsets - offsets[0]
        vectors = np.diff(points, axis=0, append=points[-1:])
        steps = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        steps[offsets[1:] - 1] = 0
        yield points, offsets, steps


def _over_steps(bundle: Bundle, combine: np.ufunc) -> Array:
    parts = [combine.reduceat(steps, offsets[:-1]) for _, offsets, steps in _batches(bundle)]
    return np.concatenate(parts)
