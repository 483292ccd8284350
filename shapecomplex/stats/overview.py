"""A structure's maps in a few numbers."""

from dataclasses import dataclass

import numpy as np

from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.types import Shape
from shapecomplex.stats.findings import ComponentMaps, Maps
from shapecomplex.stats.permutations import is_significant


@dataclass(frozen=True)
class Overview:
    """The peak is the largest displacement among the significant points, or else among all."""

    significant_share: float  # of the area or length
    smallest_p_fwe: float
    peak_point: int
    peak_mm: float
    peak_normal_mm: float | None


def overview(shape: Shape, maps: Maps) -> Overview:
    significant = is_significant(maps.p_fwe)
    peak = int((maps.magnitude * (significant | ~significant.any())).argmax())
    return Overview(
        float(np.average(significant, weights=point_masses(shape))),
        float(maps.p_fwe.min()),
        peak,
        float(maps.magnitude[peak]),
        None if maps.normal is None else float(maps.normal[peak]),
    )


@dataclass(frozen=True)
class ComponentOverview:
    """Shares are of the tested components. The peak is as in ``Overview``, but by ``p_fdr``."""

    tested: int
    share_p_fdr: float
    share_p_fdr_1_percent: float  # the level of Ravikumar et al.
    share_p_fwe: float
    peak_difference: float


def component_overview(maps: ComponentMaps) -> ComponentOverview:
    tested, marked = np.isfinite(maps.difference), is_significant(maps.p_fdr)
    peak = (np.abs(np.nan_to_num(maps.difference)) * (marked | ~marked.any()) + tested).argmax()
    fdr, strict, fwe = (
        float(own.sum() / max(tested.sum(), 1))
        for own in (marked, maps.p_fdr <= 0.01, is_significant(maps.p_fwe))
    )
    return ComponentOverview(int(tested.sum()), fdr, strict, fwe, float(maps.difference[peak]))
