"""The data of the 3-D view: meshes, motions and colourings."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from shapecomplex.report.colourings import colourings
from shapecomplex.report.colours import GREY, SCALES, STRUCTURES
from shapecomplex.report.content import Content, Motion
from shapecomplex.report.plots import as_text
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import (
    joint_moments,
    principal_axes,
    radius,
    rows_of,
    stacked,
    unit,
)
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface
from shapecomplex.stats.findings import Contrast, Findings
from shapecomplex.stats.overview import overview
from shapecomplex.stats.permutations import is_significant

_ARROW = 0.3  # a structure's longest, in radii of the whole


def scene(content: Content) -> dict[str, Any]:
    template, analyses = content.template, [own for own, _ in content.analyses]
    contrasts = [c for own in analyses if isinstance(own, Findings) for c in own.contrasts]
    cameras = [camera(template, own) for own in contrasts] or [camera(template, None)]
    found = scene_of(drawn(template), cameras, content.motions, colourings(template, analyses))
    origin, tests = _middle(drawn(template)), [a for a in analyses if isinstance(a, Findings)]
    each = (arrows_of(template, own, test) for test in tests for own in test.contrasts)
    return found | {
        "arrows": [
            [(own[0] - origin).T.tolist(), own[1].T.tolist()] if own else None for own in each
        ]
    }


def arrows_of(template: Complex, contrast: Contrast, test: Findings) -> tuple[Array, Array] | None:
    """Points and vectors, in mm, of the templates' differences that are significant."""
    points, vectors = [], []
    for name, own in contrast.differences.items():
        if is_significant(test.p_fwe_templates[name]):
            longest = np.linalg.norm(own.arrows.vectors, axis=1).max() or 1.0
            points.append(own.arrows.points)
            vectors.append(own.arrows.vectors * (_ARROW * radius(*template.values()) / longest))
    return (np.concatenate(points), np.concatenate(vectors)) if points else None


def _middle(template: Complex) -> Array:
    points = stacked(template)
    return (points.min(axis=0) + points.max(axis=0)) / 2


def scene_of(
    template: Complex,
    cameras: Sequence[dict[str, list[float]]],
    motions: Sequence[Motion],
    maps: Sequence[Sequence[dict[str, Any]]],
    general: Sequence[dict[str, Any]] = (),
) -> dict[str, Any]:
    """``cameras`` and ``maps`` are by contrast. The ``general`` colourings go with any motion."""
    points, origin = stacked(template), _middle(template)
    return {
        "points": _packed(points - origin),
        "reach": (np.ptp(points, axis=0) / 2 + 0.12 * np.ptp(points, axis=0).max() + 1e-6).tolist(),
        "cameras": cameras,
        "arrows": [],
        "structures": [
            _structure(name, template, rows) for name, rows in rows_of(template).items()
        ],
        "motions": [_motion(own, origin) for own in motions],
        "maps": [list(map(_colouring, choices)) for choices in maps],
        "general": list(map(_colouring, general)),
        "scales": SCALES,
        "grey": GREY,
        "palette": STRUCTURES,
    }


def _motion(motion: Motion, origin: Array) -> dict[str, Any]:
    return vars(motion) | {
        "frames": [_packed(frame - origin) for frame in motion.frames],
        "momenta": None,
        "rows": None if motion.rows is None else motion.rows.tolist(),
        "shadings": list(map(_colouring, motion.shadings)),
    }


def _colouring(colouring: dict[str, Any]) -> dict[str, Any]:
    return colouring | {"values": list(map(_packed, np.atleast_2d(colouring["values"])))}


def _packed(values: Array) -> str:
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def _structure(name: str, template: Complex, rows: slice) -> dict[str, Any]:
    shape = template[name]
    about = {
        "name": name,
        "label": as_text(name),
        "kind": shape.kind,
        "start": rows.start,
        "end": rows.stop,
    }
    if isinstance(shape, Surface):
        return about | {"triangles": shape.triangles.T.tolist()}
    return about | {"offsets": shape.offsets.tolist() if isinstance(shape, Bundle) else None}


def camera(template: Complex, contrast: Contrast | None) -> dict[str, list[float]]:
    """Broadside on, from the side that shows the strongest difference."""
    axes = principal_axes(joint_moments(template.values())[1])
    eye = axes[:, 2] * np.sign(axes[np.abs(axes[:, 2]).argmax(), 2])
    if contrast and contrast.densities:  # from above the place where the ends differ most
        on = [pair for own in contrast.densities.values() for pair in own.items()]
        name, density = max(on, key=lambda pair: np.abs(pair[1].difference).max())
        peak = template[name].points[np.abs(density.difference).argmax()]
        eye = eye + 0.6 * unit(peak - joint_moments(template.values())[0])
    elif contrast:
        found = {name: overview(template[name], maps) for name, maps in contrast.maps.items()}
        name = min(found, key=lambda n: (found[n].smallest_p_fwe, -found[n].peak_mm))
        if isinstance(shape := template[name], Surface):
            facing = point_normals(outward(shape))[found[name].peak_point]
            eye = eye * (1 if eye @ facing >= 0 else -1) + 0.5 * facing
    eye = eye / np.linalg.norm(eye)
    return {"eye": eye.tolist(), "up": [0, 1, 0] if abs(eye[2]) > 0.9 else [0, 0, 1]}
