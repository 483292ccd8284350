"""What stops the fit of a mixture, found before it starts."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.errors import Problems, listed, suggestion
from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.methods.mixture.defaults import component_counts
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.geometry import radius
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import HybridPoints
from shapecomplex.workflow.check import check_units, usual_sizes

_FEWEST_VOXELS = 8


def check_mixture(study: Study, settings: MixtureSettings, problems: Problems) -> None:
    if len(study) < 2:
        problems.add("A mixture needs two subjects or more. To fit one to a mixture, use register.")
    if not _check_voxels(study, problems):
        return
    subjects = voxels_of(study)
    for name, count in component_counts(subjects, settings).items():
        if count > (pooled := sum(len(own[name].points) for own in subjects if name in own)):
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


def check_mixture_registration(study: Study, record: MixtureRecord, problems: Problems) -> None:
    template = record.template
    for name in study.structures:
        if name not in template:
            problems.add(
                f'The mixture has no region "{name}". Give masks of its regions, by name. '
                + suggestion(name, template)
            )
    if _check_voxels(study, problems) and record.settings.align != "similarity":
        check_units(study, {name: radius(own) for name, own in template.items()}, problems)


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
                problems.add(f"{place}: it has no axes and FA. Give a region of tensors.")
            elif not np.isfinite(shape.values).all():
                problems.add(f"{place}: some points have no value. Leave those out.")
            elif (count := len(np.unique(shape.points, axis=0))) < _FEWEST_VOXELS:
                problems.add(
                    f"{place}: the region has only {count} of the {_FEWEST_VOXELS} voxels that it "
                    "needs at least. Check the mask, or leave this cell empty."
                )
    return len(problems.found) == before


def _unconnected(study: Mapping[str, Mapping[str, object]]) -> list[str]:
    reached = max((set(own) for own in study.values()), key=len)
    while more := {n for own in study.values() if reached & own.keys() for n in own} - reached:
        reached |= more
    return [subject for subject, own in study.items() if not reached & own.keys()]
