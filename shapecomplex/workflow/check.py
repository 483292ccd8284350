"""What stops a fit, found before it starts, and what the user should know."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.models.atlas import control_points
from shapecomplex.models.atlas.fit import metrics_of
from shapecomplex.models.atlas.model import Atlas
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import cell_masses, cell_size
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import Shape

_MOST_NAMED = 8


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"The study is a {type(study).__name__}. Make one with read_study(table), or with "
            "Study({subject: {structure: shape}})."
        )


def check_atlas(study: Study, settings: AtlasSettings, problems: Problems) -> None:
    if len(study) < 2:
        problems.add("An atlas needs two subjects or more. To fit one to an atlas, use register.")
    wanted = settings.control_points
    if (
        wanted is not None
        and (wanted if isinstance(wanted, int) else len(wanted)) > control_points.MOST
    ):
        problems.add(f'Setting "control_points": the limit is {control_points.MOST}. Give fewer.')
    for name, metric in metrics_of(list(study.values()), settings).items():
        shapes = [own[name] for own in study.values() if name in own]
        usual = _usual(shapes, metric)
        _check_shapes(study, name, usual, metric, "most subjects have", problems)
        if usual.kind == "landmarks" and metric != "landmark":
            problems.add(
                f'"{name}" has only points, and the {metric} metric needs triangles or lines. '
                f"Use --metric {name}=landmark."
            )
        start = for_structure(settings.template, name)
        if isinstance(start, Shape):
            with problems.collect(f'The template of "{name}"'):
                _check_shape(start, usual, metric, "the subjects have")
        elif start == "ellipsoid" and (usual.kind != "surface" or metric == "landmark"):
            problems.add(
                f'"{name}" cannot start from an ellipsoid, which only stands in for surfaces '
                "without corresponding points. Give the template by structure."
            )
    if isinstance(settings.template, Shape) and len(study.structures) > 1:
        problems.add(
            'Setting "template": one mesh cannot start several structures. Name its structure, '
            f"as in --template {study.structures[0]}=FILE."
        )


def check_registration(study: Study, atlas: Atlas, problems: Problems) -> None:
    for name in study.structures:
        if name in atlas.template:
            metric = atlas.terms[name].metric
            _check_shapes(study, name, atlas.template[name], metric, "the atlas has", problems)
        else:
            problems.add(
                f'The atlas has no structure "{name}". Rename or remove that column. '
                + suggestion(name, atlas.template)
            )


def _usual(shapes: Sequence[Shape], metric: str) -> Shape:
    """One of the commonest kind, so that a message blames the odd ones."""
    keys = [(shape.kind, len(shape.points) * (metric == "landmark")) for shape in shapes]
    return shapes[keys.index(Counter(keys).most_common(1)[0][0])]


def _check_shapes(
    study: Study, name: str, usual: Shape, metric: str, whose: str, problems: Problems
) -> None:
    for subject, shapes in study.items():
        if name in shapes:
            with problems.collect(place_of(study, subject, name)):
                _check_shape(shapes[name], usual, metric, whose)


def _check_shape(shape: Shape, usual: Shape, metric: str, whose: str) -> None:
    words = {"surface": "a surface", "bundle": "curves", "landmarks": "only points"}
    if shape.kind != usual.kind:
        raise InputError(
            f"it holds {words[shape.kind]}, but {whose} {words[usual.kind]}. Give the right file."
        )
    if metric == "landmark" and len(shape.points) != len(usual.points):
        raise InputError(
            f"it has {len(shape.points)} points, but {whose} {len(usual.points)}. The landmark "
            "metric needs the same points in the same order; surfaces and curves can use varifold."
        )
    if not cell_masses(shape).any():
        raise InputError("it has no area or length at all. Export it again.")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def study_notes(study: Study, structures: Sequence[str]) -> list[str]:
    notes = list(study.provenance.notes)
    for name in structures:
        if lacking := [subject for subject, shapes in study.items() if name not in shapes]:
            notes.append(
                f'"{name}" is missing in {listed(lacking)}. The fit goes on without it there.'
            )
    return notes


def fit_notes(study: Study, atlas: Atlas, errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    notes = []
    for first, second in crossings(atlas.template):
        other = "itself" if first == second else f'"{second}"'
        notes.append(
            f'In the template, "{first}" crosses {other}, as it did in the starting mesh. Unless '
            "they are meant to overlap, give a template that does not."
        )
    for name, term in atlas.terms.items():
        if term.width is None:
            continue
        if poor := [s for s, own in errors.items() if own.get(name, 0.0) > term.width / 2]:
            notes.append(
                f'"{name}" fits poorly in {listed(poor)}: more than {term.width / 2:.2g} mm off on '
                "average. Look at those files, and at the alignment."
            )
        if term.smoothing:
            notes.append(
                f'"{name}" is jagged, so it was smoothed for the fit. '
                "Fit errors are to the shapes as given."
            )
        sizes = [cell_size(own[name]) for own in study.values() if name in own]
        if sizes and (size := float(np.median(sizes))) > 1.5 * term.width:
            notes.append(
                f'The cells of "{name}" are about {size:.2g} mm, and its metric width only '
                f"{term.width:.2g} mm, so the fit sees the mesh as well as the shape. Widen it."
            )
    return notes
