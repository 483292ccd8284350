"""What stops a fit, found before it starts, and what the user should know."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median_high

import numpy as np

from shapecomplex.errors import InputError, Problems, listed, suggestion
from shapecomplex.models.atlas import control_points
from shapecomplex.models.atlas.fit import metrics_of
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import point_masses, radius
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.topology import is_solid, pieces
from shapecomplex.shapes.types import Complex, Shape, Surface

_OTHER_UNITS, _ODD_SIZE = 5.0, 2.0  # times the usual radius, or its inverse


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
        width, size = for_structure(settings.metric_width, name), _radius(usual)
        if width and metric != "landmark" and not size / 100 < width < size * 100:
            problems.add(
                f'A metric width of {width:g} mm cannot see "{name}", whose radius is {size:.3g} '
                "mm. Give about a third of that, or leave it to the default."
            )
        start = for_structure(settings.template, name)
        if isinstance(start, Shape):
            with problems.collect(f'The template of "{name}"'):
                _check_shape(start, usual, metric, "the subjects have")
        elif start == "ellipsoid" and (metric == "landmark" or not any(map(is_solid, shapes))):
            problems.add(
                f'"{name}" cannot start from an ellipsoid, which only stands in for closed '
                "surfaces without corresponding points. Give the template by structure."
            )
    if settings.align in ("none", "rigid"):
        _check_units(study, _sizes(study), problems)
    if isinstance(settings.template, Shape) and len(study.structures) > 1:
        problems.add(
            'Setting "template": one mesh cannot start several structures. Name its structure, '
            f"as in --template {study.structures[0]}=FILE."
        )


def check_registration(study: Study, atlas: Atlas, problems: Problems) -> None:
    if atlas.aligner.align in ("none", "rigid"):
        _check_units(
            study, {name: radius(shape) for name, shape in atlas.template.items()}, problems
        )
    for name in study.structures:
        if name in atlas.template:
            metric = atlas.terms[name].metric
            _check_shapes(study, name, atlas.template[name], metric, "the atlas has", problems)
        else:
            problems.add(
                f'The atlas has no structure "{name}". Rename or remove that column. '
                + suggestion(name, atlas.template)
            )


def _sizes(study: Study) -> dict[str, float]:
    return {
        name: median_high(_radius(own[name]) for own in study.values() if name in own)
        for name in study.structures
    }


def _radius(shape: Shape) -> float:
    return radius(shape) if point_masses(shape).any() else 0.0


def _relative_sizes(shapes: Complex, usual: Mapping[str, float]) -> dict[str, float]:
    radii = {name: _radius(shape) for name, shape in shapes.items() if usual.get(name)}
    return {name: radius / usual[name] for name, radius in radii.items() if radius}


def _check_units(study: Study, usual: Mapping[str, float], problems: Problems) -> None:
    for subject, shapes in study.items():
        ratios = list(_relative_sizes(shapes, usual).values())
        if ratios and (min(ratios) > _OTHER_UNITS or max(ratios) < 1 / _OTHER_UNITS):
            problems.add(
                f"{place_of(study, subject, next(iter(shapes)))}: this subject is "
                f"{np.median(ratios):.3g} times the usual size, so it is probably in other units. "
                'Save it in mm, or set align to "similarity".'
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
    if not point_masses(shape).any():
        raise InputError("it has no area or length at all. Export it again.")


def study_notes(study: Study, structures: Sequence[str]) -> list[str]:
    notes, usual = list(study.provenance.notes), _sizes(study)
    ratios = {subject: _relative_sizes(shapes, usual) for subject, shapes in study.items()}
    for name in structures:
        if odd := [
            s for s, own in ratios.items() if not 1 / _ODD_SIZE < own.get(name, 1) < _ODD_SIZE
        ]:
            notes.append(f'"{name}" is over twice or under half the usual size in {listed(odd)}.')
        if lacking := [subject for subject, shapes in study.items() if name not in shapes]:
            notes.append(
                f'"{name}" is missing in {listed(lacking)}. The fit goes on without it there.'
            )
    return notes


def fit_notes(study: Study, fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    notes, atlas = [], fit.atlas
    recent = fit.costs[-12:-4]  # before the last round
    if not fit.settled and (len(recent) < 2 or recent[-1] < (1 - 0.003 * len(recent)) * recent[0]):
        notes.append(
            "The fit stopped at its limit with the cost still falling. Allow more iterations."
        )
    poses = zip(study, np.linalg.inv(fit.alignments), strict=True)
    if turned := [subject for subject, pose in poses if atlas.aligner.is_turned_over(pose)]:
        notes.append(
            f"Turned by over 60° to match the rest, which came in a common pose: {listed(turned)}. "
            "Check that the frame and the side are right."
        )
    for first, second in crossings(atlas.template):
        other = "itself" if first == second else f'"{second}"'
        notes.append(
            f'In the template, "{first}" crosses {other}, as it did in the starting mesh. Unless '
            "they are meant to overlap, start from a mesh of your own that does not."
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
        shape = atlas.template[name]
        surfaces = [s for own in study.values() if isinstance(s := own.get(name), Surface)]
        if isinstance(shape, Surface) and surfaces:
            count = pieces(shape).max()
            if all(pieces(surface).max() > count for surface in surfaces):
                notes.append(
                    f'"{name}" has more pieces in every subject than in the template. A small '
                    "piece that matters needs a column of its own."
                )
    return notes
