"""Default counts of components, widths and limits, worked out from the voxels."""

from collections.abc import Sequence
from statistics import median_high

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.methods.mixture.em import Limits
from shapecomplex.methods.mixture.expectation import MOST_KAPPA
from shapecomplex.methods.mixture.mixture import Voxels
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.settings import for_structure
from shapecomplex.shapes.geometry import radius, unit

_VOXELS_PER_COMPONENT, _PAPERS_VOXELS = 5, 10_000
_WIDTH_PER_RADIUS, _WIDTH_IN_VOXELS = 0.8, (5.0, 10.0)
# Of the longest voxel edge, if voxels are cubes or thick slices. With less, subjects would align
# by their slices.
_LEAST_SIGMA, _ELONGATION = (0.5, 0.75), (1.0, 2.0)
# With sharper components, a deformation would shrink a lesion away, and slide a subject to where
# its axes match, in place of showing that they differ.
_LEAST_VALUE_SIGMA, _MOST_KAPPA_IF_NONRIGID = 0.3, 5.0  # the first is a share of the mean FA


def usual_counts(subjects: Sequence[Voxels]) -> dict[str, int]:
    """Median voxel counts, by region. A subject that has the most regions gives their order."""
    names = dict.fromkeys(n for subject in sorted(subjects, key=len, reverse=True) for n in subject)
    return {n: median_high(len(s[n].points) for s in subjects if n in s) for n in names}


def component_counts(subjects: Sequence[Voxels], settings: MixtureSettings) -> dict[str, int]:
    return {
        name: for_structure(settings.components, name)
        or max(round(min(count, np.sqrt(count * _PAPERS_VOXELS)) / _VOXELS_PER_COMPONENT), 1)
        for name, count in usual_counts(subjects).items()
    }


def spacing_of(subjects: Sequence[Voxels]) -> float:
    """The edge of a cubic voxel with as many neighbours as these have, in mm."""
    found = []
    for subject in subjects:
        points = max((voxels.points for voxels in subject.values()), key=len)
        some = points[:: len(points) // 500 + 1]
        # In a cubic lattice, the six nearest lie one edge away.
        tree = KDTree(points, 64, compact_nodes=False, balanced_tree=False)  # quick to build
        gaps = tree.query(some, range(2, min(len(points), 7) + 1))[0]
        found.append(np.quantile(gaps.mean(axis=1), 0.25))
    return float(np.median(found))


def edges_of(subject: Voxels) -> tuple[float, float]:
    """Its voxels' shortest, and their longest: the least step out of the nearest points' plane.

    Points that lie on no lattice have no slices to align by, and count as cubes.
    """
    points = max((voxels.points for voxels in subject.values()), key=len)
    some = points[:: len(points) // 100 + 1]
    nearest = KDTree(points).query(some, range(2, min(len(points), 200) + 1))[1]
    around = points[nearest] - some[:, None]
    ways, each = unit(around), np.arange(len(some))
    crossed = np.cross(ways[:, :1], ways)
    normals = unit(crossed[each, (np.linalg.norm(crossed, axis=2) > 0.5).argmax(axis=1)])
    leaving = np.abs(np.einsum("nka,na->nk", ways, normals)) > 0.5
    shortest = np.linalg.norm(around[:, 0], axis=1)
    longest = np.linalg.norm(around[each, leaving.argmax(axis=1)], axis=1)
    edge = np.median(shortest)
    on_lattice = np.median(np.abs(shortest - edge)) < 0.01 * edge
    return float(edge) or 1e-9, float(np.median(longest) if on_lattice else edge)


def limits_of(subjects: Sequence[Voxels], settings: MixtureSettings) -> Limits:
    values = np.concatenate([voxels.values for subject in subjects for voxels in subject.values()])
    edges = map(edges_of, subjects)
    return Limits(
        max(
            edge * float(np.interp(edge / short, _ELONGATION, _LEAST_SIGMA))
            for short, edge in edges
        ),
        _LEAST_VALUE_SIGMA * float(np.abs(values).mean() or 1),
        _MOST_KAPPA_IF_NONRIGID if settings.nonrigid else MOST_KAPPA,
    )


def deformation_width(
    subjects: Sequence[Voxels], settings: MixtureSettings, spacing: float
) -> float:
    size = np.median([max(map(radius, subject.values())) for subject in subjects])
    least, most = np.multiply(_WIDTH_IN_VOXELS, spacing)
    return settings.deformation_width or float(np.clip(_WIDTH_PER_RADIUS * size, least, most))
