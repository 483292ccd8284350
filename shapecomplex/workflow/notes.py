"""What the user should know of a study and of its fit."""

import hashlib
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.alignment.suspects import suspects
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import listed
from shapecomplex.methods.atlas.atlas import Fit
from shapecomplex.methods.atlas.cost import path_width
from shapecomplex.methods.atlas.defaults import metrics_of, white_of
from shapecomplex.methods.atlas.fit import align_by_grey
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import Report
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import cell_masses
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.topology import pieces
from shapecomplex.shapes.types import Array, Bundle, Complex, HybridPoints, Shape, Surface
from shapecomplex.workflow.check import relative_sizes, usual_sizes

STILL_FALLING = "The fit stopped at its limit with the cost still falling. Allow more iterations."
_ODD_SIZE = 2.0  # times the usual radius, or its inverse
_SMALLEST, _LARGEST = 0.15, 500  # mm of radius; a human brain in metres has 0.07
_MANY_OUTLIERS = 0.01  # of a bundle
_TOUCHING, _FAR = 5, 15  # mm, from a bundle's ends to grey matter
_MOST_ENDS = 2000
_FEWEST_POINTS = 4  # fewer landmarks may well coincide


def study_notes(study: Study, structures: Sequence[str]) -> list[str]:
    notes, usual = list(study.provenance.notes), usual_sizes(study)
    ratios = {subject: relative_sizes(shapes, usual) for subject, shapes in study.items()}
    for name in structures:
        if odd := [
            s for s, own in ratios.items() if not 1 / _ODD_SIZE < own.get(name, 1) < _ODD_SIZE
        ]:
            notes.append(f'"{name}" is over twice or under half the usual size in {listed(odd)}.')
        if lacking := [subject for subject, shapes in study.items() if name not in shapes]:
            notes.append(
                f'"{name}" is missing in {listed(lacking)}. The fit goes on without it there.'
            )
    if (size := max(usual.values())) and not _SMALLEST < size < _LARGEST:
        notes.append(
            f"The largest structure has a radius of {size:.2g} mm, so the files may be in other "
            "units. The tests would hold, but every length, area and volume would be wrong."
        )
    return notes + _repeats(study)


def _repeats(study: Study) -> list[str]:
    """By content, which also finds a file that was copied under another name."""
    holders: dict[bytes, list[str]] = {}
    for subject, shapes in study.items():
        for name, shape in shapes.items():
            if len(shape.points) >= _FEWEST_POINTS:
                digest = hashlib.blake2b(shape.points.tobytes())
                digest.update(shape.values.tobytes() if isinstance(shape, HybridPoints) else b"")
                holders.setdefault(digest.digest(), []).append(f'"{name}" of {subject}')
    if repeats := [" = ".join(own[:3]) for own in holders.values() if len(own) > 1]:
        return [f"Some shapes are identical: {listed(repeats)}. Check that no file is given twice."]
    return []


def suspect_notes(
    study: Study, aligner: Aligner, poses: Sequence[Array], workers: Workers
) -> list[str]:
    found = suspects(list(study.values()), aligner, poses, workers)
    named, notes = {study.subjects[index]: own for index, own in found.items()}, []
    if mirrored := [subject for subject, own in named.items() if own.mirrored]:
        notes.append(
            f"Left and right may be swapped in {listed(mirrored)}, who fit the others better in a "
            "mirror. Check their labels and frames. Nothing was mirrored."
        )
    for pair in dict.fromkeys(own.swapped for own in named.values() if own.swapped):
        swapped = [subject for subject, own in named.items() if own.swapped == pair]
        notes.append(
            f'"{pair[0]}" and "{pair[1]}" may be swapped in {listed(swapped)}, who fit the others '
            "better the other way round. Check those cells of the table. Nothing was swapped."
        )
    # Among few structures, the alignment spreads one's misfit to the others.
    wild = [
        subject + f" ({', '.join(own.wild)})" * (len(study[subject]) >= 4 * len(own.wild))
        for subject, own in named.items()
        if own.wild
    ]
    if wild:
        notes.append(
            f"Far from the other subjects in shape or layout: {listed(wild)}. Check their label "
            "numbers, sides and frames."
        )
    if turned := [s for s, pose in zip(study, poses, strict=True) if aligner.is_turned_over(pose)]:
        notes.append(
            f"Turned by over 60° to match the rest, which came in a common pose: {listed(turned)}. "
            "Check that the frame and the side are right."
        )
    return notes


def notes_ahead(
    study: Study, settings: AtlasSettings | MixtureSettings, report: Report
) -> list[str]:
    """All that can be known without a fit. For that, shapes are aligned."""
    if isinstance(settings, MixtureSettings):
        return input_notes(study, settings)
    subjects = list(study.values())
    metrics, white = metrics_of(subjects, settings), white_of(subjects, settings)
    with Workers(settings.threads) as workers:
        aligner, poses = align_by_grey(subjects, settings.align, metrics, white, workers, report)
        return input_notes(study, settings) + suspect_notes(study, aligner, poses, workers)


def fit_notes(study: Study, fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    notes, atlas = [], fit.atlas
    recent = fit.costs[-12:-4]  # before the last round
    if not fit.settled and (len(recent) < 2 or recent[-1] < (1 - 0.003 * len(recent)) * recent[0]):
        notes.append(STILL_FALLING)
    for first, second in crossings(atlas.template):
        other = "itself" if first == second else f'"{second}"'
        notes.append(
            f'In the template, "{first}" crosses {other}, as it did in the starting mesh. Unless '
            "they are meant to overlap, start from a mesh of your own that does not."
        )
    for name, term in atlas.terms.items():
        if term.width is None:
            continue
        limit = path_width(term.width) / 2
        if poor := [s for s, own in errors.items() if own.get(name, 0.0) > limit]:
            notes.append(
                f'"{name}" fits poorly in {listed(poor)}: more than {limit:.2g} mm off on '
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


def bundle_notes(study: Study, fit: Fit, settings: AtlasSettings) -> list[str]:
    notes, atlas = [], fit.atlas
    for name, shape in atlas.template.items():
        lengths = [cell_masses(own[name]).sum() for own in study.values() if name in own]
        if shape.kind == "tangent" and lengths and max(lengths) > _ODD_SIZE * min(lengths):
            notes.append(
                f'The total length of "{name}" varies over twofold between subjects, and a current '
                "counts that as shape. For tractography, build an atlas of meshes."
            )
        found = {s: own[name] for s, own in zip(study, fit.reductions, strict=False) if name in own}
        if odd := [
            f"{s} ({r.outliers:.0%})" for s, r in found.items() if r.outliers > _MANY_OUTLIERS
        ]:
            notes.append(
                f'Streamlines of "{name}" that resemble no other were set aside in {listed(odd)}.'
            )
        rough = [
            f"{s} ({r.error:.0%})" for s, r in found.items() if r.error > 1.1 * settings.tolerance
        ]
        if rough:
            notes.append(
                f'The prototypes of "{name}" are at their limit, and miss the bundle by more than '
                f"the tolerance in {listed(rough)}. Widen its metric, or split the bundle."
            )
    return notes


def input_notes(study: Study, settings: AtlasSettings | MixtureSettings) -> list[str]:
    """What is known at a glance."""
    if isinstance(settings, MixtureSettings):
        return study_notes(study, study.structures)
    subjects = list(study.values())
    metrics, white = metrics_of(subjects, settings), white_of(subjects, settings)
    return study_notes(study, study.structures) + matter_notes(study, metrics, white)


def matter_notes(study: Study, metrics: Mapping[str, str], white: Collection[str]) -> list[str]:
    """Of a double atlas: how the bundles meet the grey matter."""
    notes, reached = [], set()
    for bundle in white:
        gaps = {s: _gaps(own[bundle], own, white) for s, own in study.items() if bundle in own}
        reached |= {name for own in gaps.values() for name, gap in own.items() if gap < _TOUCHING}
        if far := [s for s, own in gaps.items() if min(own.values(), default=0) > _FAR]:
            notes.append(
                f'"{bundle}" ends over {_FAR} mm from all grey matter in {listed(far)}. Check that '
                "both are in one space. For files that state no frame, see --untagged-frame."
            )
    grey = [name for name in metrics if name not in white]
    drifting = [name for name in grey if metrics[name] != "landmark"]
    if white and drifting == grey:
        notes.append(
            "No grey matter has corresponding points. It can then drift along itself, so part of "
            "a bundle's slide counts as shape, and part of such a drift as connectivity. If the "
            "points of the cortex do correspond, give it the landmark metric."
        )
    elif met := [name for name in drifting if name in reached]:
        notes.append(
            f"Bundles end on grey matter without corresponding points: {listed(met)}. A drift "
            "along it can pass for a small shift of their ends."
        )
    return notes


def _gaps(bundle: Shape, shapes: Complex, white: Collection[str]) -> dict[str, float]:
    """By grey structure: within how many mm of its points a tenth of the bundle's ends lie."""
    tips = ends(bundle).reshape(-1, 3) if isinstance(bundle, Bundle) else bundle.points
    tips = tips[np.random.default_rng(0).integers(len(tips), size=min(len(tips), _MOST_ENDS))]
    return {
        name: float(np.quantile(KDTree(shape.points).query(tips)[0], 0.1))
        for name, shape in shapes.items()
        if name not in white
    }
