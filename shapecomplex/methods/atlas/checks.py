"""What stops the fit of an atlas, and what its user should know of the study and of the fit."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.alignment.suspects import Suspect, suspects
from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.io.store.handover import handed_over
from shapecomplex.methods.atlas import control_points
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Term, path_width
from shapecomplex.methods.atlas.defaults import metrics_of, shapes_of
from shapecomplex.methods.atlas.prepare import is_loose
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.distances import Width
from shapecomplex.plugins import checks
from shapecomplex.progress import Job
from shapecomplex.settings import for_structure
from shapecomplex.shapes.correspondence import out_of_order
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import cell_masses, has_mass, radius
from shapecomplex.shapes.streamlines import chained
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.topology import is_solid, pieces
from shapecomplex.shapes.types import KINDS, Array, Bundle, Complex, Current, Shape, Surface

_OTHER_COLUMN_UNITS = 100.0  # times another structure's radius
_OTHER_ORDER = (
    "are as many as the others', but stand in another order, so they do not correspond. The "
    "landmark metric needs one order; surfaces and curves can use varifold."
)
_MANY_OUTLIERS = 0.01  # of a bundle


def check_atlas(study: Study, settings: AtlasSettings, problems: Problems) -> None:
    if _holds_other_data(study, problems):
        return
    given = [isinstance(for_structure(settings.template, n), Shape) for n in study.structures]
    if len(study) < 2 and not all(given):
        problems.add(
            "An atlas needs two subjects or more. To fit one to an atlas, use register"
            + "; to fit it to meshes of your own, give a template for every structure"
            * ("template" in settings.descriptions())
            + "."
        )
    if settings.finer_width and (settings.bayesian or settings.kernel != "gaussian"):
        problems.add(
            'Setting "finer_width" needs the Gaussian kernel, and an atlas that is not Bayesian. '
            "Leave out one or the other."
        )
    for setting in ("control_points", "white_control_points"):
        wanted = getattr(settings, setting, 0)
        if (wanted if isinstance(wanted, int) else np.size(wanted) // 3) > control_points.MOST:
            problems.add(f'Setting "{setting}": the limit is {control_points.MOST}. Give fewer.')
    for name, metric in metrics_of(list(study.values()), settings).items():
        _check_structure(study, name, metric, settings, problems)
    sizes = checks.usual_sizes(study)
    _check_columns_units(study, sizes, problems)
    if settings.align in ("none", "rigid"):
        checks.check_units(study, sizes, problems)
    if isinstance(settings.template, Shape) and len(study.structures) > 1:
        problems.add(
            'Setting "template": one mesh cannot start several structures. Name its structure, '
            f"as in --template {study.structures[0]}=FILE."
        )


def _check_structure(
    study: Study, name: str, metric: str, settings: AtlasSettings, problems: Problems
) -> None:
    """Checks that its shapes, its metric and its starting template suit each other."""
    shapes = shapes_of(study.values(), name)
    usual = _usual(shapes, metric)
    _check_shapes(study, name, usual, metric, "most subjects have", problems)
    if metric == "landmark":
        _check_order(
            study, name, [s for s in shapes if len(s.points) == len(usual.points)], problems
        )
    if usual.kind == "landmarks" and metric != "landmark":
        remedy = f"Use --metric {name}=landmark."
        if "metric" not in settings.descriptions():
            remedy = "Leave it out, or build an atlas of meshes."
        problems.add(
            f'"{name}" has only points, and the {metric} metric needs triangles or lines. {remedy}'
        )
    elif usual.kind == "surface" and metric == WEIGHTED_CURRENT:
        problems.add(
            f'"{name}" is a surface, and the {metric} metric needs streamlines. Use --metric '
            f"{name}=varifold."
        )
    with problems.collect():
        _check_width(
            name, for_structure(settings.metric_width, name), metric, checks.size_of(usual)
        )
    start = for_structure(settings.template, name)
    if isinstance(start, Shape):
        with problems.collect(f'The template of "{name}"'):
            _check_shape(start, usual, metric, "the subjects have")
            alike = [shape for shape in shapes if len(shape.points) == len(start.points)]
            if metric == "landmark" and out_of_order([start], alike)[0]:
                raise InputError(f"its points {_OTHER_ORDER}")
    elif start == "ellipsoid" and (metric == "landmark" or not any(map(is_solid, shapes))):
        problems.add(
            f'"{name}" cannot start from an ellipsoid, which only stands in for closed '
            "surfaces without corresponding points. Give the template by structure."
        )


def _holds_other_data(study: Study, problems: Problems) -> bool:
    """Whether it holds voxels or Diracs, which is then added to the problems."""
    if checks.has_voxels(study):
        problems.add(
            "This study holds diffusion data, and an atlas needs surfaces or curves. Fit a mixture "
            "to it, or remove the columns of tensors, FA and V1 to compare the masks' shapes."
        )
        return True
    found = [(s, n) for s in study for n, shape in study[s].items() if isinstance(shape, Current)]
    cause = "it holds Diracs. Give the curves or the surface."
    for place in found:
        problems.add(place_of(study, *place).problem(cause))
    return bool(found)


def _check_width(name: str, width: Width | None, metric: str, size: float) -> None:
    if width is None or metric == "landmark":
        return
    if isinstance(width, tuple) and metric != WEIGHTED_CURRENT:
        raise InputError(
            f'Three metric widths are for a weighted current, and "{name}" has the {metric} '
            "metric. Give the widths by structure, as in --metric-width BUNDLE=7,10,5."
        )
    if not size / 100 < np.min(width) < size * 100:
        raise InputError(
            f'A metric width of {np.min(width):g} mm cannot see "{name}", whose radius is '
            f"{size:.3g} mm. Give about a third of that, or leave it to the default."
        )


def check_registration(study: Study, atlas: Atlas, problems: Problems) -> None:
    if _holds_other_data(study, problems):
        return
    if atlas.aligner.align in ("none", "rigid"):
        checks.check_units(
            study, {n: radius(shape) for n, shape in atlas.template.items()}, problems
        )
    for name in study.structures:
        if name in atlas.template:
            usual, metric = atlas.in_cells.template[name], atlas.terms[name].metric
            _check_shapes(study, name, usual, metric, "the atlas has", problems)
            if metric == "landmark":
                _check_order(study, name, [usual], problems)
        else:
            problems.add(
                f'The atlas has no structure "{name}". Rename or remove that column. '
                + suggestion(name, atlas.template)
            )


def _check_columns_units(study: Study, usual: Mapping[str, float], problems: Problems) -> None:
    """Finds a column in other units by its size. Landmarks are exempt: they may lie close."""
    marks = {n for s in study for n, shape in study[s].items() if shape.kind == "landmarks"}
    sizes = {name: size for name, size in usual.items() if size and name not in marks}
    if sizes and max(sizes.values()) > _OTHER_COLUMN_UNITS * min(sizes.values()):
        small, *_, large = sorted(sizes, key=sizes.__getitem__)
        problems.add(
            f'"{small}" has a radius of {sizes[small]:.2g} mm and "{large}" of {sizes[large]:.3g} '
            "mm, so one of them is probably in other units. Save its files in mm."
        )


def _usual(shapes: Sequence[Shape], metric: str) -> Shape:
    """A shape of the commonest kind, so that a message blames the odd ones."""
    keys = [(shape.kind, len(shape.points) * (metric == "landmark")) for shape in shapes]
    return shapes[keys.index(Counter(keys).most_common(1)[0][0])]


def _check_shapes(
    study: Study, name: str, usual: Shape, metric: str, whose: str, problems: Problems
) -> None:
    for subject, shapes in study.items():
        if name in shapes:
            with problems.collect(place_of(study, subject, name)):
                _check_shape(shapes[name], usual, metric, whose)


def _check_order(study: Study, name: str, usual: Sequence[Shape], problems: Problems) -> None:
    every = {subject: shapes[name] for subject, shapes in study.items() if name in shapes}
    alike = {s: shape for s, shape in every.items() if len(shape.points) == len(usual[0].points)}
    odd = list(compress(alike, out_of_order(list(alike.values()), usual)))
    if len(odd) > max(1, len(alike) / 2):
        problems.add(f'In {listed(odd)}, the points of "{name}" {_OTHER_ORDER}')
        return
    for subject in odd:
        problems.add(place_of(study, subject, name).problem(f"its points {_OTHER_ORDER}"))


def _check_shape(shape: Shape, usual: Shape, metric: str, whose: str) -> None:
    if shape.kind != usual.kind:
        raise InputError(
            f"it holds {KINDS[shape.kind]}, but {whose} {KINDS[usual.kind]}. Give the right file."
        )
    if metric == "landmark" and len(shape.points) != len(usual.points):
        raise InputError(
            f"it has {len(shape.points)} points, but {whose} {len(usual.points)}. The landmark "
            "metric needs the same points in the same order; surfaces and curves can use varifold."
        )
    if not has_mass(shape):
        raise InputError("it has no area or length at all. Export it again.")
    if isinstance(shape, Bundle) and metric == WEIGHTED_CURRENT and is_loose(chained(shape)):
        raise InputError(
            "it holds loose segments that do not join into streamlines, and a weighted current "
            "needs their ends. Export whole streamlines, or give it the varifold metric."
        )


def suspect_notes(study: Study, aligner: Aligner, poses: Sequence[Array], job: Job) -> list[Note]:
    inputs = list(study.values()), aligner, poses
    found = handed_over(inputs, lambda: [*suspects(*inputs, job.workers).items()], job.hands_over)
    named, notes = {study.subjects[index]: Suspect(*why) for index, why in found}, []
    if mirrored := [subject for subject, why in named.items() if why.mirrored]:
        text = (
            "Left and right may be swapped in {subjects}, who fit the others better in a mirror. "
            "Check their labels and frames. Nothing was mirrored."
        )
        notes.append(Note("mirrored", text, mirrored))
    for pair in dict.fromkeys(why.swapped for why in named.values() if why.swapped):
        swapped = [subject for subject, why in named.items() if why.swapped == pair]
        text = (
            '"{first}" and "{second}" may be swapped in {subjects}, who fit the others better the '
            "other way round. Check those cells of the table. Nothing was swapped."
        )
        notes.append(Note("swapped", text, swapped, first=pair[0], second=pair[1]))
    # Among few structures, the alignment spreads one's misfit to the others.
    wild = {
        subject: subject + f" ({', '.join(why.wild)})" * (len(study[subject]) >= 4 * len(why.wild))
        for subject, why in named.items()
        if why.wild
    }
    if wild:
        text = (
            "Far from the other subjects in shape or layout: {who}. Check their label numbers, "
            "sides and frames."
        )
        notes.append(Note("outlier", text, wild, who=list(wild.values())))
    if turned := [s for s, pose in zip(study, poses, strict=True) if aligner.is_turned_over(pose)]:
        text = (
            "Turned by over 60° to match the rest, which came in a common pose: {subjects}. "
            "Check that the frame and the side are right."
        )
        notes.append(Note("turned-over", text, turned))
    return notes


def crossing_notes(template: Complex, sequel: str) -> list[Note]:
    text = 'In the template, "{structure}" crosses {other}' + sequel
    return [
        Note("crossing", text, structure=a, other="itself" if a == b else f'"{b}"')
        for a, b in crossings(template)
    ]


def misfit_notes(
    name: str, term: Term, errors: Mapping[str, Mapping[str, float]], remedy: str
) -> list[Note]:
    limit = path_width(term.width) / 2 if term.width else np.inf
    poor = [subject for subject, error in errors.items() if error.get(name, 0.0) > limit]
    text = '"{structure}" fits poorly in {subjects}: more than {limit:.2g} mm off on average. '
    return [Note("poor-fit", text + remedy, poor, structure=name, limit=limit)] if poor else []


def fit_notes(study: Study, fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[Note]:
    notes, atlas = [], fit.atlas
    recent = fit.costs[-12:-4]  # before the last round
    if not fit.settled and (len(recent) < 2 or recent[-1] < (1 - 0.003 * len(recent)) * recent[0]):
        notes.append(checks.STILL_FALLING)
    notes += crossing_notes(
        atlas.template,
        ", as it did in the starting mesh. Unless they are meant to overlap, start from a mesh of "
        "your own that does not.",
    )
    for name, term in atlas.terms.items():
        notes += misfit_notes(name, term, errors, "Look at those files, and at the alignment.")
        if term.smoothing:
            text = (
                '"{structure}" is jagged, so it was smoothed for the fit. Fit errors are to the '
                "shapes as given."
            )
            notes.append(Note("smoothed", text, severity="info", structure=name))
        shape = atlas.template[name]
        surfaces = [s for shapes in study.values() if isinstance(s := shapes.get(name), Surface)]
        if term.width and isinstance(shape, Surface) and surfaces:
            count = pieces(shape).max()
            if all(pieces(surface).max() > count for surface in surfaces):
                text = (
                    '"{structure}" has more pieces in every subject than in the template. A small '
                    "piece that matters needs a column of its own."
                )
                notes.append(Note("more-pieces", text, structure=name))
    return notes


def _with_shares(code: str, text: str, name: str, shares: Mapping[str, float]) -> Note:
    who = [f"{subject} ({share:.0%})" for subject, share in shares.items()]
    return Note(code, text, shares, structure=name, who=who)


def bundle_notes(study: Study, fit: Fit, tolerance: float) -> list[Note]:
    notes = []
    for name, shape in fit.atlas.template.items():
        lengths = [cell_masses(shapes[name]).sum() for shapes in study.values() if name in shapes]
        if shape.kind == "tangent" and lengths and max(lengths) > checks.ODD_SIZE * min(lengths):
            text = (
                'The total length of "{structure}" varies over twofold between subjects, and a '
                "current counts that as shape. For tractography, build an atlas of meshes."
            )
            notes.append(Note("uneven-length", text, structure=name))
        found = {s: by[name] for s, by in zip(study, fit.reductions, strict=False) if name in by}
        if odd := {s: r.outliers for s, r in found.items() if r.outliers > _MANY_OUTLIERS}:
            text = 'Streamlines of "{structure}" that resemble no other were set aside in {who}.'
            notes.append(_with_shares("outlying-streamlines", text, name, odd))
        if rough := {s: r.error for s, r in found.items() if r.error > 1.1 * tolerance}:
            text = (
                'The prototypes of "{structure}" are at their limit, and miss the bundle by more '
                "than the tolerance in {who}. Widen its metric, or split the bundle."
            )
            notes.append(_with_shares("rough-prototypes", text, name, rough))
    return notes
