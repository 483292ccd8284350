"""Names the template's points by a vote among the subjects' parcellations."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.spatial import KDTree

from shapecomplex.errors import InputError, Note, suggestion
from shapecomplex.io.lookup_tables import lookup_table_for, read_lookup_table
from shapecomplex.io.parcellations import Parcellation, read_parcellation
from shapecomplex.io.remarks import about
from shapecomplex.plugins import sampling
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job
from shapecomplex.shapes.anatomy import PARCELLATION, Anatomy, left_out
from shapecomplex.shapes.geometry import apply, cell_size
from shapecomplex.shapes.sides import MIRROR, known_name, mirrored_rows
from shapecomplex.shapes.thickness import Samples, facing_out
from shapecomplex.shapes.types import Array, Shape, Surface

# In voxels: below a surface, which is past the corner of a step; and from there to a label.
_DEPTH, _REACH = 0.9, 2.0
_LEAST_LABELLED = 0.05  # of a structure's points; fewer are only a neighbour's edge
_SIDE = re.compile(r"(?<![^\W_])(left|right|lh|rh|l|r)(?![^\W_])[-_ .]*", re.IGNORECASE)


class _Ballot(NamedTuple):
    """What one file says of some structures."""

    subject: str
    path: Path
    labels: dict[str, Array]  # at the template's points; 0 for none
    names: dict[int, str]
    renumbered: bool


def voted_parts(
    model: Model, files: Mapping[str, Mapping[str, Path]], names: Mapping[int, str], job: Job
) -> Anatomy:
    """``files`` is by subject, then by structure or "" for any. ``names`` beat the files' own.

    A file that cannot be used gets a note, and is left out.
    """
    mirrored, solids = mirrored_rows(model.notes), sampling.solids_of(model)

    def read(task: tuple[str, str]) -> _Ballot | str:
        (subject, structure), own = task, files[task[0]]
        try:
            with about(path := own[structure]):
                content = read_parcellation(path)
                wanted = _structures(model, subject, structure, content, [*own])
                fitted, labels = model.fitted(model.row_of(subject)), {}
                for name in wanted:
                    shape, normals = model.study[subject][name], None
                    if name in solids and isinstance(shape, Surface):
                        shape = facing_out(shape)
                        normals = sampling.normals_of(fitted[name], solids[name])
                    found = _at(content, shape, fitted[name].points, normals, subject in mirrored)
                    labels[name] = found * (np.mean(found != 0) >= _LEAST_LABELLED)
                if labels and not any(found.any() for found in labels.values()):
                    raise InputError(
                        "misses the subject's shapes: it has no label at or near them. Check that "
                        "it is this subject's, and in the space of its shapes."
                    )
        except InputError as error:
            return str(error)
        return _Ballot(subject, path, labels, content.names, content.renumbered)

    tasks = [(subject, key) for subject in model.study for key in files.get(subject, ())]
    found = job.map(read, tasks, "Reading the parcellations")
    failed = {task[0]: own for task, own in zip(tasks, found, strict=True) if isinstance(own, str)}
    notes = left_out(PARCELLATION, failed, [s for s in model.study if not files.get(s)])
    ballots = _named([own for own in found if isinstance(own, _Ballot)], names, notes)
    part_names, parts = _counted(model, ballots, mirrored)
    if unnamed := [name for name in part_names if re.fullmatch(r"label -?\d+", name)]:
        text = (
            "No lookup table names {labels:3} of the parcellation. Give one to shapecomplex "
            "anatomy, with --lookup-table."
        )
        notes.append(Note("parcellation-names", text, severity="info", labels=unnamed))
    return Anatomy(None, part_names, parts, tuple(notes))


def _structures(
    model: Model, subject: str, given: str, content: Parcellation, taken: list[str]
) -> list[str]:
    """Those that a file is for. One that is ``given`` for none leaves the ``taken`` ones alone."""
    shapes = {n: shape for n, shape in model.study[subject].items() if n in model.template}
    if given and not known_name(given, model.template):
        known = suggestion(given, model.template)
        raise InputError(f'is given for "{given}", which is no structure of the result. {known}')
    if given:
        wanted = [name for name in shapes if name == known_name(given, model.template)]
    else:
        free = {n: shape for n, shape in shapes.items() if not known_name(n, taken)}
        is_image = content.affine is not None
        wanted = [*free] if is_image else [sampling.matching_surface(len(content.labels), free)]
    for name in wanted if content.affine is None else ():
        source = model.study.provenance.sources.get((subject, name))
        sampling.check_vertices(content.labels, shapes[name], name, source.file if source else "")
    return wanted


def _at(
    content: Parcellation, shape: Shape, points: Array, normals: Array | None, mirrored: bool
) -> Array:
    """The labels at the fitted ``points``, which are first moved onto the subject's own surface.

    With ``normals`` that surface is closed and faces out.
    """
    outward = np.zeros_like(points)
    if isinstance(shape, Surface):
        samples = Samples(shape, 2 * cell_size(shape))
        nearest = samples.nearest(points, normals)
        points = samples.beside(nearest, points)
        outward = outward if normals is None else samples.normals[nearest]
    if content.affine is None:
        return np.asarray(content.labels[KDTree(shape.points).query(points)[1]])
    to_voxels = np.linalg.inv(content.affine) @ (MIRROR if mirrored else np.eye(4))
    inward = -outward @ to_voxels[:3, :3].T
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-12)
    at = apply(to_voxels, points) + _DEPTH * inward
    return _nearest_labels(content.labels, at, voxel_sizes(content.affine))


def _nearest_labels(labels: Array, at: Array, sizes: Array) -> Array:
    """Of the voxels at these indices, or else of the nearest within reach that has one."""
    cells, found = np.rint(at).astype(int), np.zeros(len(at), np.int64)
    inside = ((cells >= 0) & (cells < labels.shape)).all(axis=1)
    found[inside] = labels[tuple(cells[inside].T)]
    if not (blank := found == 0).any():
        return found
    reach = max(_REACH * float(np.median(sizes)), float(sizes.max()))
    low = np.maximum(at[blank].min(axis=0) - reach / sizes, 0).astype(int)
    high = np.maximum(at[blank].max(axis=0) + reach / sizes + 2, 0).astype(int)
    box = labels[tuple(map(slice, low, high))] != 0
    if len(near := np.argwhere(box) + low):
        tree = KDTree(near * sizes, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(at[blank] * sizes, distance_upper_bound=reach)[1]
        found[blank] = np.append(labels[tuple(near.T)], 0)[nearest]
    return found


def _named(ballots: list[_Ballot], given: Mapping[int, str], notes: list[Note]) -> list[_Ballot]:
    @cache
    def names_in(table: Path) -> dict[int, str]:
        try:
            with about(table):
                return read_lookup_table(table)
        except InputError as error:
            text = "No names were taken from the lookup table {problem}"
            notes.append(Note("parcellation-names", text, problem=str(error)))
            return {}

    tables = {b.path: lookup_table_for(b.path) for b in ballots if not (b.renumbered or given)}
    found = {path: names_in(table) for path, table in tables.items() if table}
    if used := [table.name for path, table in tables.items() if table and found[path]]:
        text = "The parcellation's names come from {files:2}."
        notes.append(Note("parcellation-names", text, severity="info", files=sorted({*used})))
    return [
        b if b.renumbered else b._replace(names={**found.get(b.path, {}), **given}) for b in ballots
    ]


def _counted(
    model: Model, ballots: list[_Ballot], mirrored: set[str]
) -> tuple[tuple[str, ...], dict[str, Array]]:
    """The vote goes by name, since files may number their parts differently."""
    both_sides = len({ballot.subject in mirrored for ballot in ballots}) == 2
    winners, parts = dict[str, int](), {}
    for structure, shape in model.template.items():
        votes, unmirrored = dict[str, Array](), set[str]()
        for ballot in (ballot for ballot in ballots if structure in ballot.labels):
            labels = ballot.labels[structure]
            for label in np.unique(labels[labels != 0]).tolist():
                name = ballot.names.get(label) or f"label {label}"
                name = (_SIDE.sub("", name).strip("-_ .") or name) if both_sides else name
                votes.setdefault(name, np.zeros(len(shape.points)))[labels == label] += 1
                unmirrored |= set() if ballot.subject in mirrored else {name}
        if votes:
            # What only mirrored rows have is the other side's number for a part, and must not tie.
            names = sorted(votes)
            counts = np.array([votes[n] * (1 if n in unmirrored else 1e-6) for n in names])
            best = np.where(counts.any(axis=0), counts.argmax(axis=0), -1)
            parts[structure] = np.full(len(best), -1, np.int32)
            for index in np.unique(best[best >= 0]):
                parts[structure][best == index] = winners.setdefault(names[index], len(winners))
    return tuple(winners), parts
