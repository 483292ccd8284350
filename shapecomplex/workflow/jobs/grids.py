"""A subject's deformation on a grid that reaches to where it has died away."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.mixture.mixture import MixtureFit
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array
from shapecomplex.workflow.population import Population

_NODES_PER_WIDTH, _MARGIN, _MOST_NODES = 4, 2.5, 4e6


def of_atlas(population: Population, subject: str) -> dict[str, Any]:
    """Its global deformation."""
    atlas, row = population.atlas, population.rows([subject])[0]
    deformation, fit = atlas.stages[GLOBAL].deformation, population.record.fit
    parameters = Parameters(atlas.control_points[GLOBAL], fit.momenta[GLOBAL][row])
    points = np.vstack([stacked(atlas.template), atlas.control_points[GLOBAL]])
    grid = _sampled(lambda own: deformation.apply(own, parameters), points, deformation.width)
    return grid | {"alignment": fit.alignments[row]}


def of_mixture(fit: MixtureFit, row: int) -> dict[str, Any]:
    points, field = stacked(fit.template), fit.mixture.field
    width = field.width if field else float(np.ptp(points)) or 1.0  # any will do for no deformation
    grid = _sampled(lambda own: fit.deformed(row, own), points, width)
    return grid | {"alignment": fit.alignments[row]}


def _sampled(deform: Callable[[Array], Array], points: Array, width: float) -> dict[str, Any]:
    low, high = points.min(axis=0) - _MARGIN * width, points.max(axis=0) + _MARGIN * width
    step = max(width / _NODES_PER_WIDTH, (np.prod(high - low) / _MOST_NODES) ** (1 / 3))
    size = np.ceil((high - low) / step).astype(int)[::-1] + 1
    nodes = np.indices(size).reshape(3, -1).T[:, ::-1] * step + low  # x runs fastest, as in VTK
    moved = [deform(part) for part in np.array_split(nodes, len(nodes) // 50_000 + 1)]
    return {
        "origin": low,
        "step": step,
        "displacements": (np.concatenate(moved) - nodes).reshape(*size, 3),
    }
