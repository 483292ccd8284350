"""The motions and colourings of a double atlas, as its two sliders take them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shapecomplex.deformation import GLOBAL, WHITE
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.methods.atlas.atlas import Atlas, rows_among
from shapecomplex.methods.atlas.population import title_of_deformation
from shapecomplex.report.fields import FieldFit
from shapecomplex.report.view import Motion, camera_from
from shapecomplex.report.words import DENSITY_UNIT, capital, titled
from shapecomplex.shapes.geometry import principal_axes, radius, stacked
from shapecomplex.shapes.types import Array


def two_sliders(
    atlas: Atlas, motions: Sequence[Motion], colourings: Sequence[Sequence[dict[str, Any]]]
) -> dict[str, Any]:
    """The entries of the exhibit. All white deformations share the first slider."""
    white = [own for own in motions if own.deformation != GLOBAL]
    deformation, rows = atlas.stages[GLOBAL].deformation, rows_among(atlas.template, atlas.white)
    places = [stacked(atlas.template)[rows]]
    for motion in white:
        halfway = (motion.frames[1:] + motion.frames[:-1]) / 2
        places.append(np.concatenate([*motion.frames, *halfway]))
    fit = FieldFit(places, deformation.width)

    def fields(motion: Motion) -> Any:
        assert motion.momenta is not None
        momenta = np.linspace(motion.momenta[0], motion.momenta[1], len(motion.frames), dtype=float)
        shots = (Parameters(atlas.control_points[GLOBAL], own) for own in momenta)
        moves = (deformation.apply(fit.samples, own) - fit.samples for own in shots)
        return np.array([fit.coefficients(own) for own in moves])

    tested = {own.maps: own.deformation for own in motions}
    return {
        "motions": {
            WHITE: [_entry(own) for own in white],
            GLOBAL: [
                _entry(own) | {"fields": fields(own)}
                for own in motions
                if own.deformation == GLOBAL
            ],
        },
        "colourings": [
            [_labelled(own, tested[index]) for own in maps] for index, maps in enumerate(colourings)
        ],
        "camera": _camera(atlas, fit.samples),
        "sliding": {
            "structures": atlas.white,
            "rows": rows,
            "centres": fit.centres,
            "width": fit.width,
        },
    }


def _camera(atlas: Atlas, reach: Array) -> dict[str, list[float]]:
    """Broadside on to where the bundles slide, and from under the cortex, which would hide them."""
    side = principal_axes(np.cov(reach.T))[:, 2]
    widest = max((s for n, s in atlas.template.items() if n not in atlas.white), key=radius)
    white = stacked({name: atlas.template[name] for name in atlas.white})
    outward = widest.points.mean(axis=0) - white.mean(axis=0)
    outward -= side * (side @ outward)
    eye = side * np.sign(side[np.abs(side).argmax()])
    eye = eye - 0.6 * outward / max(float(np.linalg.norm(outward)), 1e-6)
    return camera_from(eye)


def _entry(motion: Motion) -> dict[str, Any]:
    """Its slider's label tells the aspect already, but not the bundle."""
    title = motion.title.removeprefix(f"{capital(title_of_deformation(motion.deformation))}: ")
    bundle = motion.deformation.partition(":")[2]
    return vars(motion) | {
        "title": title[0].upper() + title[1:] + f", of {bundle}" * bool(bundle),
        "shadings": [_labelled(own, motion.deformation) for own in motion.shadings],
    }


def _labelled(colouring: dict[str, Any], deformation: str) -> dict[str, Any]:
    """One menu has the colourings of both sliders, and each test leaves some structures out."""
    title, grey = colouring["title"], colouring["grey"]
    if not colouring["unit"].startswith(DENSITY_UNIT):
        title = titled(title_of_deformation(deformation), title)
    return colouring | {
        "title": title,
        "grey": "not significant or untested" if grey == "not significant" else grey,
    }
