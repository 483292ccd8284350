"""What stops the fit of a mixture, and what its user should know of the fit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from shapecomplex.alignment.pose import angle
from shapecomplex.errors import Note, Problems, listed, suggestion
from shapecomplex.methods.mixture.defaults import component_counts
from shapecomplex.methods.mixture.mixture import MixtureFit, voxels_of
from shapecomplex.methods.mixture.read_out import volume_of
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.plugins.checks import STILL_FALLING, check_units, usual_sizes
from shapecomplex.plugins.interface import Model
from shapecomplex.shapes.geometry import radius, unit
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import Array, HybridPoints
from shapecomplex.stats.statistics import angles_between

_FEWEST_VOXELS = 8
_TURNED_OVER, _TWISTED = np.radians(60), np.radians(15)
_COVERING = 0.8  # of a region's components
_ODD_VOLUME = 1.5  # times the median, or its inverse
_FALLING = 1e-3  # per voxel and iteration


def check_mixture(study: Study, settings: MixtureSettings, problems: Problems) -> None:
    if len(study) < 2:
        problems.add("A mixture needs two subjects or more. To fit one to a mixture, use register.")
    if not _check_voxels(study, problems):
        return
    subjects = voxels_of(study)
    for name, count in component_counts(subjects, settings).items():
        pooled = sum(len(voxels[name].points) for voxels in subjects if name in voxels)
        if count > pooled:
            problems.add(
                f'"{name}" has {pooled:,} voxels in all subjects together, which cannot carry '
                f"{count:,} components. Give fewer, or leave it to the default."
            )
    if settings.align != "none" and (apart := _unconnected(study)):
        problems.add(
            f"{listed(apart)} share no region with the other subjects, so they cannot be aligned "
            "to them. Fit them in a study of their own."
        )
    if settings.align != "similarity":
        check_units(study, usual_sizes(study), problems)


def check_mixture_registration(study: Study, model: Model, problems: Problems) -> None:
    template = model.template
    for name in study.structures:
        if name not in template:
            problems.add(
                f'The mixture has no region "{name}". Give masks of its regions, by name. '
                + suggestion(name, template)
            )
    if _check_voxels(study, problems) and model.settings.align != "similarity":
        check_units(study, {name: radius(shape) for name, shape in template.items()}, problems)


def _distinct(points: Array) -> int:
    """How many there are, or any number that is enough."""
    first = len(np.unique(points[:_FEWEST_VOXELS], axis=0))
    return first if first == _FEWEST_VOXELS else len(np.unique(points, axis=0))


def _check_voxels(study: Study, problems: Problems) -> bool:
    before = len(problems.found)
    if not any(voxels_of(study)):
        problems.add(
            'A mixture needs diffusion data, and this study has none. Add a column "tensor", '
            'or the pair "fa" and "v1"; the other columns of files are then the masks of regions.'
        )
        return False
    for subject, shapes in study.items():
        for name, shape in shapes.items():
            place = place_of(study, subject, name)
            if not isinstance(shape, HybridPoints):
                problems.add(place.problem("it has no axes and FA. Give a region of tensors."))
            elif not np.isfinite(shape.values).all():
                problems.add(place.problem("some points have no value. Leave those out."))
            elif (count := _distinct(shape.points)) < _FEWEST_VOXELS:
                cause = (
                    f"the region has only {count} of the {_FEWEST_VOXELS} voxels that it needs at "
                    "least. Check the mask, or leave this cell empty."
                )
                problems.add(place.problem(cause))
    return len(problems.found) == before


def _unconnected(study: Mapping[str, Mapping[str, object]]) -> list[str]:
    """Those outside the largest set of subjects that shared regions tie together."""

    def apart_from(region: str) -> list[str]:
        reached = {region}
        while more := {n for s in study if reached & study[s].keys() for n in study[s]} - reached:
            reached |= more
        return [subject for subject, shapes in study.items() if not reached & shapes.keys()]

    regions = sorted({name for shapes in study.values() for name in shapes})
    return min(map(apart_from, regions), key=len)


def fit_notes(study: Study, fit: MixtureFit, doubtful: Sequence[str]) -> list[Note]:
    notes, subjects = [], study.subjects

    def note(code: str, flags: Iterable[bool], text: str, **values: Any) -> None:
        if named := [subject for subject, flag in zip(subjects, flags, strict=True) if flag]:
            notes.append(Note(code, text, named, **values))

    if not fit.settled and (len(fit.costs) < 3 or fit.costs[-2] - fit.costs[-1] > _FALLING):
        notes.append(STILL_FALLING)
    note(
        "doubtful-pose",
        [subject in doubtful for subject in subjects],
        "Another pose fits about as well in {subjects}, so one end may be taken for the other. "
        "Look at those fits, or add a region that breaks the symmetry.",
    )
    note(
        "turned-over",
        [fit.mixture.upright and angle(pose, np.eye(4)) > _TURNED_OVER for pose in fit.alignments],
        "Turned by over 60° to match the rest, which came in a common pose: {subjects}. Check that "
        "the frame and the side are right, and that the regions are not round.",
    )
    note(
        "twisted-axes",
        _twists(fit) > _TWISTED,
        "In {subjects}, the fibres run over 15° from the others' once the regions are aligned. "
        "Check that the mask is in its place, and then the b-vectors and the tensor convention.",
    )
    centres = np.concatenate([region.centres for region in fit.mixture.regions.values()])
    note(
        "folded",
        [np.linalg.det(fit.jacobians(row, centres)).min() <= 0 for row in range(len(subjects))],
        "The deformation folds in {subjects}. Check those masks, or lower the flexibility.",
    )
    for name, reading in fit.readings.items():
        covered = np.isfinite(reading.scalars["fa"]).mean(axis=1)
        present = np.array([name in study[subject] for subject in subjects])
        note(
            "uncovered",
            present & (covered < _COVERING),
            'In {subjects}, over a fifth of "{structure}" has no value. Check those masks.',
            structure=name,
        )
        volumes = np.array([volume_of(v[name]) if name in v else np.nan for v in voxels_of(study)])
        note(
            "odd-size",
            np.abs(np.log(volumes / np.nanmedian(volumes))) > np.log(_ODD_VOLUME),
            'In {subjects}, "{structure}" is far from the usual volume. If a mask is cut short, '
            "the template is squeezed into it, and the wrong places are compared.",
            structure=name,
        )
    return notes


def _twists(fit: MixtureFit) -> Array:
    """Each subject's fibre angle to the most central one, since an outlier would drag a mean."""
    axes = np.concatenate([region.axes for region in fit.mixture.regions.values()])
    turned = unit(axes[:: len(axes) // 100 + 1] @ fit.turns @ fit.alignments[:, :3, :3])
    among = [axes[:: len(axes) // 100 + 1], *turned]  # the template too, for a lone new subject
    apart = np.array([np.median(angles_between(reference, turned), axis=1) for reference in among])
    return apart[apart.sum(axis=1).argmin() if len(turned) > 2 else 0]
