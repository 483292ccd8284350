"""A fitted double atlas, what it asks of a study, and its two sliders."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shapecomplex.deformation import GLOBAL, WHITE
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.methods.atlas.atlas import Atlas, Fit, rows_among
from shapecomplex.methods.atlas.defaults import white_of
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.population import Population, title_of_deformation
from shapecomplex.methods.double.population import (
    Connectivity,
    Densities,
    DoublePopulation,
    densities_on,
    single_deformations,
)
from shapecomplex.metrics.surface_distance import nearest_distances
from shapecomplex.plugins.checks import has_voxels
from shapecomplex.plugins.interface import Finding
from shapecomplex.progress import Job
from shapecomplex.report.content import Section
from shapecomplex.report.fields import FieldFit
from shapecomplex.report.view import Motion, View, camera_from
from shapecomplex.report.words import DENSITY_UNIT, GORI_2018, capital, joined, millimetres, titled
from shapecomplex.shapes.geometry import apply, principal_axes, radius, stacked
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import Array, Bundle, Complex, Landmarks, Shape

_TOUCHING, _FAR = 5, 15  # mm, from a bundle's ends to grey matter
_MOST_ENDS = 2000


def two_sliders(
    atlas: Atlas, motions: Sequence[Motion], colourings: Sequence[Sequence[dict[str, Any]]]
) -> dict[str, Any]:
    """The panel's entries for its two sliders. All white deformations share the first slider."""
    white = [motion for motion in motions if motion.deformation != GLOBAL]
    deformation, rows = atlas.deformation, rows_among(atlas.template, atlas.white)
    places = [stacked(atlas.template)[rows]]
    for motion in white:
        halfway = (motion.frames[1:] + motion.frames[:-1]) / 2
        places.append(np.concatenate([*motion.frames, *halfway]))
    fit = FieldFit(places, deformation.width)

    def fields(motion: Motion) -> Any:
        assert motion.momenta is not None
        assert motion.poses is not None
        momenta = np.linspace(motion.momenta[0], motion.momenta[1], len(motion.frames), dtype=float)
        shots = (Parameters(atlas.control_points[GLOBAL], alpha) for alpha in momenta)
        moved = map(apply, motion.poses, (deformation.apply(fit.samples, shot) for shot in shots))
        return np.array([fit.coefficients(places - fit.samples) for places in moved])

    tested = {motion.maps: motion.deformation for motion in motions}
    overall = [_entry(m) | {"fields": fields(m)} for m in motions if m.deformation == GLOBAL]
    sliding = {"structures": atlas.white, "rows": rows, "centres": fit.centres, "width": fit.width}
    return {
        "motions": {WHITE: [_entry(motion) for motion in white], GLOBAL: overall},
        "colourings": [
            [_labelled(colouring, tested[index]) for colouring in maps]
            for index, maps in enumerate(colourings)
        ],
        "camera": _camera(atlas, fit.samples),
        "sliding": sliding,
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
        "shadings": [_labelled(shading, motion.deformation) for shading in motion.shadings],
    }


def _labelled(colouring: dict[str, Any], deformation: str) -> dict[str, Any]:
    """One menu has the colourings of both sliders."""
    title = colouring["title"]
    if not colouring["unit"].startswith(DENSITY_UNIT):
        title = titled(title_of_deformation(deformation), title)
    return colouring | {"title": title}


@dataclass(frozen=True, kw_only=True, eq=False)
class DoubleModel(AtlasModel):
    see_through = True
    modes_in_panel = 10  # each has frames of a whole cortex

    @classmethod
    def check(cls, study: Study, settings: Any, problems: Problems) -> None:
        if not has_voxels(study):
            _check_matter(study, white_of(list(study.values()), settings), problems)
        super().check(study, settings, problems)

    def check_new(self, study: Study, problems: Problems) -> None:
        _check_grey(study, self.fit.atlas.white, problems)
        super().check_new(study, problems)

    @classmethod
    def advice(cls, study: Study) -> str:
        return ""

    @classmethod
    def layout_notes(
        cls, study: Study, metrics: Mapping[str, str], white: Collection[str]
    ) -> list[Note]:
        """How the bundles meet the grey matter."""
        notes, reached = [], set()
        for bundle in white:
            gaps = {
                s: _gaps(study[s][bundle], study[s], white) for s in study if bundle in study[s]
            }
            reached |= {name for by in gaps.values() for name, gap in by.items() if gap < _TOUCHING}
            if far := [s for s, by in gaps.items() if min(by.values(), default=0) > _FAR]:
                text = (
                    '"{structure}" ends over {limit} mm from all grey matter in {subjects}. Check '
                    "that both are in one space. For files that state no frame, see "
                    "--untagged-frame."
                )
                notes.append(Note("far-from-grey", text, far, structure=bundle, limit=_FAR))
        grey = [name for name in metrics if name not in white]
        drifting = [name for name in grey if metrics[name] != "landmark"]
        if drifting == grey:
            text = (
                "No grey matter has corresponding points. It can then drift along itself, so part "
                "of a bundle's slide counts as shape, and part of such a drift as connectivity. If "
                "the points of the cortex do correspond, give it the landmark metric."
            )
            notes.append(Note("drifting-grey", text))
        elif met := [name for name in drifting if name in reached]:
            text = (
                "Bundles end on grey matter without corresponding points: {structures}. A drift "
                "along it can pass for a small shift of their ends."
            )
            notes.append(Note("drifting-ends", text, structures=met))
        return notes

    @cached_property
    def measures(self) -> dict[str, Population]:
        kinds = dict.fromkeys(self.fit.atlas.stages, Connectivity) | {GLOBAL: DoublePopulation}
        return {name: kind(self, name) for name, kind in kinds.items()}

    def single_deformations(self, job: Job) -> dict[str, Fit]:
        """They are fitted once, for all deformations and questions."""
        if not self._singles:
            subjects = list(self.study.values())
            self._singles.update(single_deformations(self.fit, subjects, self.settings, job))
        return self._singles

    @cached_property
    def _singles(self) -> dict[str, Fit]:
        return {}

    @property
    def used(self) -> dict[str, Any]:
        atlas = self.fit.atlas
        first = {name: stage for name, stage in atlas.stages.items() if name != GLOBAL}
        return super().used | {
            "matter": {name: "white" if name in atlas.white else "grey" for name in atlas.terms},
            "per_bundle": self.settings.per_bundle,
            "white_width": next(iter(first.values())).deformation.width,
            "white_control_points": {name: len(atlas.control_points[name]) for name in first},
            "white_steps": {name: stage.deformation.steps for name, stage in first.items()},
        }

    def after_white(self, subject: str) -> Complex:
        """The template between the two deformations, in template space."""
        fit, index = self.fit, self.row_of(subject)
        return fit.atlas.deformed({n: fit.momenta[n][index] for n in fit.momenta if n != GLOBAL})

    def end_density(self, shapes: Mapping[str, Shape]) -> Densities:
        """Where the bundles end: by bundle and grey surface, in % of the streamlines per cm².

        ``shapes`` are the template, a mode, a group's mean, or what ``after_white`` gives.
        """
        atlas, given = self.fit.atlas, dict(shapes) if isinstance(shapes, Mapping) else {}
        found = densities_on(atlas, given, atlas.white)(given)
        if not found:
            raise InputError(
                "A density needs a bundle and a grey surface, under the atlas's names. Give all "
                "structures, as in result.end_density(result.template)."
            )
        return found

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        return replace(super().quality_section(findings), title="Connectivity and shape")

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        used = self.used
        counts = joined([str(count) for count in used["white_control_points"].values()])
        sentences = [
            f"Before that deformation, {'one each' if used['per_bundle'] else 'another'} moved "
            f"{joined(self.fit.atlas.white)} alone (a double diffeomorphism, Gori et al. 2018), "
            f"with a kernel of {millimetres(used['white_width'])} and {counts} control points."
        ]
        sentences += ["Only the grey matter was used to align."] * (used["align"] != "none")
        return super().methods_paragraph(*sentences)[0], [GORI_2018]

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        colourings = [layer.colourings for layer in view.layers]
        sliders = two_sliders(self.fit.atlas, view.motions, colourings)
        return super().for_panel(findings, view) | sliders


def _check_matter(study: Study, white: Collection[str], problems: Problems) -> None:
    names = study.structures
    if not white:
        problems.add(
            f"A double atlas needs a fibre bundle, and none of {listed(names)} counts as white "
            "matter. Add a column of streamline files, or build a single atlas."
        )
    elif len(white) == len(names):
        problems.add(
            f"A double atlas needs grey matter for the bundles to slide over, and all of "
            f"{listed(names)} counts as white. Add a column with the cortex or a nucleus, name "
            "curves that are grey as in --matter NAME=grey, or build a single atlas."
        )
    else:
        _check_grey(study, white, problems)


def _check_grey(study: Study, white: Collection[str], problems: Problems) -> None:
    for subject, shapes in study.items():
        if all(name in white for name in shapes):
            cause = (
                "this subject has no grey matter, so its connectivity cannot be told from its "
                "shape. Give it some, or leave it out."
            )
            problems.add(place_of(study, subject, next(iter(shapes))).problem(cause))


def _gaps(bundle: Shape, shapes: Complex, white: Collection[str]) -> dict[str, float]:
    """By grey structure: within how many mm of its points a tenth of the bundle's ends lie."""
    tips = ends(bundle).reshape(-1, 3) if isinstance(bundle, Bundle) else bundle.points
    tips = tips[np.random.default_rng(0).integers(len(tips), size=min(len(tips), _MOST_ENDS))]
    return {
        name: float(np.quantile(nearest_distances(tips, Landmarks(shape.points)), 0.1))
        for name, shape in shapes.items()
        if name not in white
    }
