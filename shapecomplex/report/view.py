"""The 3-D view, for the page and for Slicer alike: shapes, their motions and their colourings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.report.directions import up_for
from shapecomplex.shapes.diracs import corners_of
from shapecomplex.shapes.geometry import joint_moments, principal_axes
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import LEVEL, is_significant

# As ``effect`` makes it. That of a test also has "contrast", as in "patient minus control".
Colouring: TypeAlias = dict[str, Any]
NOT_COVERED = "not in this map"
Camera: TypeAlias = dict[str, list[float]]  # "eye" and "up"


@dataclass(frozen=True)
class Motion:
    """A path of the template, between whose frames the slider interpolates."""

    title: str
    kind: Literal["means", "discriminant", "mode", "subject", "still", "time"]
    low: float
    high: float
    # (evenly spaced stops, the stacked points that move, 3)
    frames: Array = field(default_factory=lambda: np.empty((0, 0, 3)))
    momenta: Array | None = None  # (2, control points, 3), at the two ends
    poses: Array | None = None  # (stops, 4, 4), that follow the deformation in each frame
    ends: tuple[str, ...] = ()  # the groups, or the subject
    maps: int | None = None  # the index of its layer in the view
    deformation: str = GLOBAL
    rows: Array | None = None  # the stacked points that move, unless all do
    shadings: Sequence[Colouring] = ()  # with a row of values per frame, or one
    # A course in time runs from 0 to 1. It has the times of its two ends, and their unit.
    times: tuple[float, float, str] | None = None
    labels: tuple[str, ...] = ()  # of evenly spaced positions


@dataclass(frozen=True)
class Layer:
    """What goes with the motions of one contrast, or of one set of maps."""

    colourings: Sequence[Colouring]  # the first is shown first
    camera: Camera
    arrows: tuple[Array, Array] | None = None  # points and vectors, in mm


@dataclass(frozen=True)
class ListedRegion:
    title: str  # in one line
    sentence: str
    layer: int
    colouring: int  # the index of the one that shows it, in that layer
    structure: str
    points: Array  # indices into the structure as it is drawn: its core, the peak first


@dataclass(frozen=True)
class View:
    """Frames and colourings have a row for each stacked point of the shapes that are drawn."""

    motions: Sequence[Motion] = ()
    layers: Sequence[Layer] = ()
    general: Sequence[Colouring] = ()  # they go with any motion

    def __add__(self, other: "View") -> "View":
        later = [
            motion if motion.maps is None else replace(motion, maps=motion.maps + len(self.layers))
            for motion in other.motions
        ]
        return View(
            [*self.motions, *later], [*self.layers, *other.layers], [*self.general, *other.general]
        )


def effect(
    title: str, unit: str, values: Array, signed: bool, marked: Array | None = None
) -> Colouring:
    """A colouring by these values, one row of them or a row for each frame.

    Points are grey where ``marked`` is false, and ``uncovered`` where they have no value at all.
    """
    top = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    shown = values if marked is None else np.where(marked, values, np.nan)
    return {
        "title": title,
        "unit": unit,
        "scale": "signed" if signed else "size",
        "low": -top * signed,
        "high": top,
        **_shown(values, shown, "no value" if marked is None else "not significant"),
    }


def _shown(values: Array, shown: Array, grey: str) -> dict[str, Any]:
    uncovered = np.isnan(np.atleast_2d(values)).all(axis=0)
    return {
        "values": shown,
        "grey": grey if (np.isnan(shown) & ~uncovered).any() else None,
        "uncovered": uncovered if uncovered.any() else None,
    }


def effect_sizes(standardised: Array, signed: bool) -> list[Colouring]:
    """A colouring by Hedges' g, if there is any."""
    known = not np.isnan(standardised).all()
    return [effect("Standardised effect", "Hedges' g", standardised, signed)] * known


def p_colourings(p_fwe: Array, p_fdr: Array, p_tfce: Array) -> list[Colouring]:
    """A colouring for each correction, by the negative logarithm of the significant p-values."""

    def colouring(p: Array, name: str) -> Colouring:
        logs = -np.log10(np.maximum(p, 1e-300))
        return {
            "title": f"Corrected p ({name})",
            "unit": "p",
            "scale": "p",
            "low": -np.log10(LEVEL),
            "high": max(3.0, float(np.nanmax(logs))),
            **_shown(p, np.where(is_significant(p), logs, np.nan), "not significant"),
        }

    maps = {"family-wise": p_fwe, "false discovery rate": p_fdr, "TFCE": p_tfce}
    return [colouring(p, name) for name, p in maps.items() if not np.isnan(p).all()]


def at_drawn_points(template: Complex, values: Mapping[str, Array | None]) -> Array:
    """Values by structure as one array, in which a Dirac counts once for each corner.

    NaN for the structures that have none.
    """
    parts = []
    for name, shape in template.items():
        found = values.get(name)
        found = np.full(len(shape.points), np.nan) if found is None else found
        parts.append(np.repeat(found, corners_of(shape)))
    return np.concatenate(parts)


def broadside(template: Complex) -> Array:
    """The direction in which the shapes are thinnest."""
    axes = principal_axes(joint_moments(template.values())[1])
    return axes[:, 2] * np.sign(axes[np.abs(axes[:, 2]).argmax(), 2])


def camera_from(eye: Array) -> Camera:
    eye = eye / np.linalg.norm(eye)
    return {"eye": eye.tolist(), "up": up_for(eye)}
