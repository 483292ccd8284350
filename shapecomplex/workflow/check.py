"""What stops a fit, found before it starts."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from statistics import median_high

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Problems, listed, suggestion
from shapecomplex.methods.atlas import control_points
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.defaults import metrics_of, white_of
from shapecomplex.methods.atlas.prepare import is_loose
from shapecomplex.methods.atlas.settings import AtlasSettings, CurrentsSettings, DoubleSettings
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.distances import Width
from shapecomplex.settings import FitSettings, for_structure
from shapecomplex.shapes.geometry import point_masses, radius
from shapecomplex.shapes.streamlines import chained
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.topology import is_solid
from shapecomplex.shapes.types import KINDS, Bundle, Complex, Current, HybridPoints, Shape

_OTHER_UNITS = 5.0  # times the usual radius, or its inverse
_OTHER_COLUMN_UNITS = 100.0  # times another structure's radius


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"The study is a {type(study).__name__}. Make one with read_study(table), or with "
            "Study({subject: {structure: shape}})."
        )


def check_atlas(study: Study, settings: AtlasSettings, problems: Problems) -> None:
    if _holds_voxels(study, problems) or _holds_diracs(study, problems):
        return
    given = [isinstance(for_structure(settings.template, n), Shape) for n in study.structures]
    if len(study) < 2 and not all(given):
        problems.add(
            "An atlas needs two subjects or more. To fit one to an atlas, use register"
            + "; to fit it to meshes of your own, give a template for every structure"
            * ("template" in settings.descriptions())
            + "."
        )
    for setting in ("control_points", "white_control_points"):
        wanted = getattr(settings, setting, 0)
        if (wanted if isinstance(wanted, int) else np.size(wanted) // 3) > control_points.MOST:
            problems.add(f'Setting "{setting}": the limit is {control_points.MOST}. Give fewer.')
    if isinstance(settings, DoubleSettings):
        _check_matter(study, white_of(list(study.values()), settings), problems)
    for name, metric in metrics_of(list(study.values()), settings).items():
        _check_structure(study, name, metric, settings, problems)
    sizes = usual_sizes(study)
    _check_columns_units(study, sizes, problems)
    if settings.align in ("none", "rigid"):
        check_units(study, sizes, problems)
    if isinstance(settings.template, Shape) and len(study.structures) > 1:
        problems.add(
            'Setting "template": one mesh cannot start several structures. Name its structure, '
            f"as in --template {study.structures[0]}=FILE."
        )


def _check_structure(
    study: Study, name: str, metric: str, settings: AtlasSettings, problems: Problems
) -> None:
    """That its shapes, its metric and its starting template suit each other."""
    shapes = [own[name] for own in study.values() if name in own]
    usual = _usual(shapes, metric)
    _check_shapes(study, name, usual, metric, "most subjects have", problems)
    if usual.kind == "landmarks" and metric != "landmark":
        remedy = f"Use --metric {name}=landmark."
        if isinstance(settings, CurrentsSettings):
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
        _check_width(name, for_structure(settings.metric_width, name), metric, _radius(usual))
    start = for_structure(settings.template, name)
    if isinstance(start, Shape):
        with problems.collect(f'The template of "{name}"'):
            _check_shape(start, usual, metric, "the subjects have")
    elif start == "ellipsoid" and (metric == "landmark" or not any(map(is_solid, shapes))):
        problems.add(
            f'"{name}" cannot start from an ellipsoid, which only stands in for closed '
            "surfaces without corresponding points. Give the template by structure."
        )


def has_voxels(study: Study) -> bool:
    return any(
        isinstance(own, HybridPoints) for shapes in study.values() for own in shapes.values()
    )


def _holds_voxels(study: Study, problems: Problems) -> bool:
    if found := has_voxels(study):
        problems.add(
            "This study holds diffusion data, and an atlas needs surfaces or curves. Fit a mixture "
            "to it, or remove the columns of tensors, FA and V1 to compare the masks' shapes."
        )
    return found


def _holds_diracs(study: Study, problems: Problems) -> bool:
    found = [(s, n) for s, own in study.items() for n in own if isinstance(own[n], Current)]
    for place in found:
        problems.add(f"{place_of(study, *place)}: it holds Diracs. Give the curves or the surface.")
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
            problems.add(
                f"{place_of(study, subject, next(iter(shapes)))}: this subject has no grey matter, "
                "so its connectivity cannot be told from its shape. Give it some, or leave it out."
            )


def check_registration(study: Study, atlas: Atlas, problems: Problems) -> None:
    if _holds_voxels(study, problems) or _holds_diracs(study, problems):
        return
    _check_grey(study, atlas.white, problems)
    if atlas.aligner.align in ("none", "rigid"):
        check_units(
            study, {name: radius(shape) for name, shape in atlas.template.items()}, problems
        )
    for name in study.structures:
        if name in atlas.template:
            metric = atlas.terms[name].metric
            _check_shapes(
                study, name, atlas.in_cells.template[name], metric, "the atlas has", problems
            )
        else:
            problems.add(
                f'The atlas has no structure "{name}". Rename or remove that column. '
                + suggestion(name, atlas.template)
            )


def usual_sizes(study: Study) -> dict[str, float]:
    return {
        name: median_high(_radius(own[name]) for own in study.values() if name in own)
        for name in study.structures
    }


def _radius(shape: Shape) -> float:
    return radius(shape) if point_masses(shape).any() else 0.0


def relative_sizes(shapes: Complex, usual: Mapping[str, float]) -> dict[str, float]:
    radii = {name: _radius(shape) for name, shape in shapes.items() if usual.get(name)}
    return {name: radius / usual[name] for name, radius in radii.items() if radius}


def check_units(study: Study, usual: Mapping[str, float], problems: Problems) -> None:
    for subject, shapes in study.items():
        ratios = list(relative_sizes(shapes, usual).values())
        if ratios and (min(ratios) > _OTHER_UNITS or max(ratios) < 1 / _OTHER_UNITS):
            problems.add(
                f"{place_of(study, subject, next(iter(shapes)))}: this subject is "
                f"{np.median(ratios):.3g} times the usual size, so it is probably in other units. "
                'Save it in mm, or set align to "similarity".'
            )


def _check_columns_units(study: Study, usual: Mapping[str, float], problems: Problems) -> None:
    """Landmarks may lie as close together as they like."""
    marks = {n for own in study.values() for n, shape in own.items() if shape.kind == "landmarks"}
    sizes = {name: size for name, size in usual.items() if size and name not in marks}
    if sizes and max(sizes.values()) > _OTHER_COLUMN_UNITS * min(sizes.values()):
        small, *_, large = sorted(sizes, key=sizes.__getitem__)
        problems.add(
            f'"{small}" has a radius of {sizes[small]:.2g} mm and "{large}" of {sizes[large]:.3g} '
            "mm, so one of them is probably in other units. Save its files in mm."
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
    if shape.kind != usual.kind:
        raise InputError(
            f"it holds {KINDS[shape.kind]}, but {whose} {KINDS[usual.kind]}. Give the right file."
        )
    if metric == "landmark" and len(shape.points) != len(usual.points):
        raise InputError(
            f"it has {len(shape.points)} points, but {whose} {len(usual.points)}. The landmark "
            "metric needs the same points in the same order; surfaces and curves can use varifold."
        )
    if not point_masses(shape).any():
        raise InputError("it has no area or length at all. Export it again.")
    if isinstance(shape, Bundle) and metric == WEIGHTED_CURRENT and is_loose(chained(shape)):
        raise InputError(
            "it holds loose segments that do not join into streamlines, and a weighted current "
            "needs their ends. Export whole streamlines, or give it the varifold metric."
        )


def check_cluster(settings: FitSettings) -> None:
    """That its scheduler answers, and has workers that can be used."""
    with Workers.of(settings):
        pass
