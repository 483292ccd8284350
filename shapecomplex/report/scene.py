"""The data of the 3-D view: meshes, motions and colourings."""

import base64
from typing import Any

import numpy as np

from shapecomplex.report.content import Content, Motion
from shapecomplex.report.plots import as_text
from shapecomplex.report.words import title_of
from shapecomplex.shapes.geometry import joint_moments, principal_axes, rows_of, stacked
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface
from shapecomplex.stats.design import LEVEL
from shapecomplex.stats.findings import Contrast, Findings
from shapecomplex.stats.overview import overview
from shapecomplex.stats.permutations import is_significant


def scene(content: Content) -> dict[str, Any]:
    template, points = content.template, stacked(content.template)
    origin = (points.min(axis=0) + points.max(axis=0)) / 2
    tested = [own for own, _ in content.analyses if isinstance(own, Findings)]
    contrasts = [(own, contrast) for own in tested for contrast in own.contrasts]
    numbers = {id(contrast): index for index, (_, contrast) in enumerate(contrasts)}

    def maps_of(motion: Motion) -> int | None:
        return numbers[id(motion.findings.contrasts[motion.index])] if motion.findings else None

    return {
        "points": _packed(points - origin),
        "reach": (np.ptp(points, axis=0) / 2 + 0.12 * np.ptp(points, axis=0).max() + 1e-6).tolist(),
        "camera": _camera(template, contrasts[0][1] if contrasts else None),
        "structures": [
            _structure(name, template, rows) for name, rows in rows_of(template).items()
        ],
        "motions": [
            _motion(motion, content, len(tested) > 1)
            | {
                "frames": [_packed(frame - origin) for frame in motion.frames],
                "maps": maps_of(motion),
            }
            for motion in content.motions
        ],
        "maps": [_colourings(template, contrast, own.asked.by) for own, contrast in contrasts],
    }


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


def _motion(motion: Motion, content: Content, name_the_test: bool) -> dict[str, Any]:
    if motion.findings is None:
        variances = content.quality.variances
        share = variances[motion.index] / variances.sum()
        title = f"Mode {motion.index + 1} ({share:.0%} of the variance)"
    else:
        first, second = motion.ends
        title = (
            f"From {first} to {second}"
            if motion.kind == "means"
            else f"Discriminant axis of {first} and {second}"
        )
        title += f" ({title_of(motion.findings.asked)})" * name_the_test
    return {
        "title": title,
        "kind": motion.kind,
        "ends": motion.ends,
        "low": motion.stops[0],
        "high": motion.stops[-1],
    }


def _colourings(template: Complex, contrast: Contrast, by: str) -> list[dict[str, Any]]:
    """The first is shown first. NaN is drawn grey."""
    per = "" if contrast.groups else f" per unit of {by}"

    def gathered(field: str) -> Array:
        parts = [getattr(contrast.maps.get(name), field, None) for name in template]
        sizes = [len(shape.points) for shape in template.values()]
        return np.concatenate(
            [np.full(n, np.nan) if v is None else v for v, n in zip(parts, sizes, strict=True)]
        )

    normal, magnitude, area = (
        gathered("normal"),
        gathered("magnitude"),
        100 * np.expm1(gathered("log_area")),
    )
    marked, area_marked = (is_significant(gathered(p)) for p in ("p_fwe", "p_fwe_log_area"))
    surfaces = not np.isnan(normal).all()
    found = []
    if marked.any():
        found += [
            _effect("Outward shift, where significant", f"mm{per}", normal, True, marked)
        ] * surfaces
        place = 0 if np.isnan(normal[marked]).any() else len(found)
        found.insert(
            place, _effect("Displacement, where significant", f"mm{per}", magnitude, False, marked)
        )
    found += [_effect("Outward shift", f"mm{per}", normal, True)] * surfaces
    found.append(_effect("Displacement", f"mm{per}", magnitude, False))
    if area_marked.any():
        found.append(
            _effect("Change in area, where significant", f"%{per}", area, True, area_marked)
        )
    found += [_effect("Change in area", f"%{per}", area, True)] * surfaces
    for field, name in (("p_fwe", "family-wise"), ("p_fdr", "false discovery rate")):
        p = gathered(field)
        values = np.where(is_significant(p), -np.log10(p), np.nan)
        found.append(
            {
                "title": f"Corrected p ({name})",
                "unit": "p",
                "scale": "p",
                "low": -np.log10(LEVEL),
                "high": max(3.0, float(-np.log10(np.nanmin(p)))),
                "values": _packed(values),
                "grey": "not significant",
            }
        )
    return found


def _effect(
    title: str, unit: str, values: Array, signed: bool, marked: Array | None = None
) -> dict[str, Any]:
    top = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    shown = values if marked is None else np.where(marked, values, np.nan)
    grey = "no value" if marked is None else "not significant"
    return {
        "title": title,
        "unit": unit,
        "scale": "signed" if signed else "size",
        "low": -top * signed,
        "high": top,
        "values": _packed(shown),
        "grey": grey if np.isnan(shown).any() else None,
    }


def _camera(template: Complex, contrast: Contrast | None) -> dict[str, list[float]]:
    """Broadside on, from the side that shows the strongest difference."""
    axes = principal_axes(joint_moments(template.values())[1])
    eye = axes[:, 2] * np.sign(axes[np.abs(axes[:, 2]).argmax(), 2])
    if contrast:
        found = {name: overview(template[name], maps) for name, maps in contrast.maps.items()}
        name = min(found, key=lambda n: (found[n].smallest_p_fwe, -found[n].peak_mm))
        if isinstance(shape := template[name], Surface):
            facing = point_normals(outward(shape))[found[name].peak_point]
            eye = eye * (1 if eye @ facing >= 0 else -1) + 0.5 * facing
    eye = eye / np.linalg.norm(eye)
    return {"eye": eye.tolist(), "up": [0, 1, 0] if abs(eye[2]) > 0.9 else [0, 0, 1]}
