"""Which deformation moves which structures."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from shapecomplex.deformation.cascade import Stage
from shapecomplex.models.atlas import WHITE
from shapecomplex.models.atlas.settings import AtlasSettings, DoubleSettings
from shapecomplex.shapes.geometry import rows_of
from shapecomplex.shapes.types import Array, Complex


def white_deformations(shapes: Complex, settings: AtlasSettings) -> dict[str, list[str]]:
    """The structures of each deformation that comes before the global one."""
    white = [name for name, shape in shapes.items() if settings.is_white(name, shape)]
    if isinstance(settings, DoubleSettings) and settings.per_bundle:
        return {f"{WHITE}:{name}": [name] for name in white}
    return {WHITE: white} if white else {}


def rows_among(template: Complex, names: Collection[str]) -> Array:
    """The indices of these structures' points in ``stacked(template)``."""
    rows = rows_of(template)
    return np.concatenate([np.r_[rows[name]] for name in template if name in names])


def moved_by(stage: Stage, template: Complex) -> list[str]:
    return [
        n for n, r in rows_of(template).items() if stage.moves is None or r.start in stage.moves
    ]


def restaged(stages: Mapping[str, Stage], before: Complex, after: Complex) -> dict[str, Stage]:
    """For a template whose structures have other points."""
    return {
        name: stage
        if stage.moves is None
        else replace(stage, moves=rows_among(after, moved_by(stage, before)))
        for name, stage in stages.items()
    }
