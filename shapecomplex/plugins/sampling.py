"""Measures on the template's points: thickness, and values from each subject's own files.

The fit only says where on a subject a template point lies. The value is taken from the subject's
own shape there, so that an error of the fit does not move it into other tissue.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, Place, Problems, suggestion
from shapecomplex.io.remarks import Remark, about, summarise
from shapecomplex.io.scalars import FROM_TENSORS, Image, read_scalars
from shapecomplex.metrics.orientation import against_the_rest
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_size, point_masses, radius, unit
from shapecomplex.shapes.sides import mirrored_rows
from shapecomplex.shapes.streamlines import even_points, lengths, selected
from shapecomplex.shapes.thickness import Samples, facing_out, thickness, with_lids
from shapecomplex.shapes.types import (
    Array,
    Bundle,
    Complex,
    Current,
    HybridPoints,
    Landmarks,
    Shape,
    Surface,
)

# In lengths of the bundle: the standard deviations of the weights, and how far a streamline may be.
_ALONG, _ACROSS, _FARTHEST = 0.01, 0.03, 0.15
_MOST_NODES = 40_000  # of a subject's streamlines; beyond that, a sample by weight is read
_NEIGHBOURS = 128  # nodes that are averaged
_AT_ONCE = 2048  # template points
_COURSE_NODES = 200
_MOST_CHECKED = 5000  # points of a shape, to tell whether an image misses it
_MOST_LACKING = 0.05  # of a structure's points, before that gets a note
_MOST_LONGER = 1.1  # the longest subject's bundle over the shortest, before that gets a note
_MOST_RATIO = 5.0  # between subjects' diffusion measures: free water is about 4 times white matter


def thickness_of(model: Model, workers: Workers) -> dict[str, Array]:
    """For each closed surface, (subjects, template points) in mm at each subject's own size.

    NaN where a subject lacks the structure. Openings in a subject's mesh are closed first.
    """
    solids = solids_of(model)

    def of(row: int) -> dict[str, Array]:
        shapes, fitted = model.study[model.study.subjects[row]], model.fitted(row)
        return {
            name: thickness(surface, fitted[name].points, normals_of(fitted[name], solids[name]))
            for name in solids
            if isinstance(surface := shapes.get(name), Surface)
        }

    rows = workers.map(of, range(len(model.study))) if solids else []
    return _by_structure(model.template, rows)


def solids_of(model: Model) -> dict[str, Array | None]:
    """The structures that are closed in the template or in most subjects, with outward triangles.

    A template of Diracs has no triangles.
    """
    found: dict[str, Array | None] = {}
    for name, shape in model.template.items():
        given = [shapes[name] for shapes in model.study.values() if name in shapes]
        if topology.is_solid(shape) or 2 * sum(map(topology.is_solid, given)) > len(given):
            found[name] = None
            if isinstance(shape, Surface):
                found[name] = with_lids(shape).triangles[: len(shape.triangles)]
    return found


def normals_of(fitted: Shape, triangles: Array | None) -> Array | None:
    if triangles is not None:
        return topology.point_normals(Surface(fitted.points, triangles))
    return unit(fitted.vectors) if isinstance(fitted, Current) else None


def _by_structure(template: Complex, rows: list[dict[str, Array]]) -> dict[str, Array]:
    return {
        name: np.array([row.get(name, np.full(len(shape.points), np.nan)) for row in rows])
        for name, shape in template.items()
        if any(name in row for row in rows)
    }


def sampled(
    model: Model, name: str, files: Mapping[str, Path | Mapping[str, Path]], job: Job
) -> tuple[dict[str, Array], list[Note]]:
    """By structure, (subjects, template points) with NaN where there is no value; and notes.

    ``files`` has for each subject one file, or one by structure: an image, tensors if ``name`` is
    fa, md, ad or rd, or a value for each vertex. All problems are raised in one InputError.
    """
    problems = Problems()
    _check_names(model, name, files, problems)
    mirrored = mirrored_rows(model.notes)
    solids = solids_of(model)

    def of(subject: str) -> _Subject:
        found = _Subject(model, subject, subject in mirrored, solids)
        for path, structures in _by_file(files.get(subject, {}), model.study[subject]).items():
            found.read(path, name, structures, only_check=bool(problems.found))
        return found

    subjects = job.map(of, model.study.subjects, f"Reading {name}")
    problems.found += [problem for subject in subjects for problem in subject.problems.found]
    problems.raise_any()
    values = _by_structure(model.template, [subject.values for subject in subjects])
    if not values:
        raise InputError(
            f'No file is given for "{name}" on a structure that its subject has. Give one.'
        )
    notes = summarise(remark for subject in subjects for remark in subject.remarks)
    notes += _notes_on_gaps(model, name, subjects) + _notes_on_units(name, subjects)
    return values, notes + _notes_on_sliding(model)


def _check_names(
    model: Model, name: str, files: Mapping[str, Path | Mapping[str, Path]], problems: Problems
) -> None:
    for subject, given in files.items():
        paths = given.values() if isinstance(given, Mapping) else [given]
        if subject not in model.study:
            problems.add(
                f'"{name}": {", ".join(map(str, paths))} is given for {subject!r}, but the result '
                f"has no such subject. {suggestion(str(subject), model.study)}"
            )
        for structure, path in given.items() if isinstance(given, Mapping) else ():
            if structure not in model.template:
                problems.add(
                    f'Subject {subject}, "{name}": {path} is given for "{structure}", which is no '
                    f"structure of the result. {suggestion(str(structure), model.template)}"
                )


def _by_file(given: Path | Mapping[str, Path], shapes: Complex) -> dict[Path, list[str] | None]:
    """The structures that each file is named for. None leaves that to the file."""
    if not isinstance(given, Mapping):
        return {Path(given): None}
    named = {name: Path(path) for name, path in given.items() if name in shapes}
    return {path: [name for name in named if named[name] == path] for path in named.values()}


@dataclass
class _Subject:
    """Reads one subject's files, and keeps its values at the template's points."""

    model: Model
    subject: str
    is_mirrored: bool
    solids: Mapping[str, Array | None]
    values: dict[str, Array] = field(default_factory=dict)
    remarks: list[tuple[str, str, Remark]] = field(default_factory=list)
    problems: Problems = field(default_factory=Problems)

    def read(self, path: Path, name: str, structures: list[str] | None, only_check: bool) -> None:
        place = Place(f'Subject {self.subject}, "{name}"', self.subject, name)
        shapes = self.model.study[self.subject]
        with self.problems.collect(), about(path, place):
            content = read_scalars(path, name)
            if isinstance(content, Image):
                self.remarks += [(self.subject, str(path), note) for note in content.notes]
                wanted = structures or [n for n in shapes if n in self.model.template]
            else:
                wanted = structures or [matching_surface(len(content), shapes)]
            for structure in wanted:
                with self.problems.collect(), about(path, place):
                    self._check(content, structure, shared=structures is None and len(shapes) > 1)
            if not only_check and not self.problems.found:
                fitted = self.model.fitted(self.model.row_of(self.subject))
                self.values |= {n: self._carried(content, n, fitted[n]) for n in wanted}

    def _as_scanned(self, points: Array) -> Array:
        return points * (-1, 1, 1) if self.is_mirrored else points

    def _check(self, content: Image | Array, structure: str, shared: bool) -> None:
        shape = self.model.study[self.subject][structure]
        if isinstance(content, Image):
            check_image(content, self._as_scanned(checked_points(shape)), structure, shared)
        else:
            source = self.model.study.provenance.sources.get((self.subject, structure))
            check_vertices(content, shape, structure, source.file if source else "")

    def _carried(self, content: Image | Array, structure: str, fitted: Shape) -> Array:
        shape = self.model.study[self.subject][structure]
        if isinstance(shape, Surface):
            normals = None  # an open surface may face either way
            if structure in self.solids:
                shape, normals = facing_out(shape), normals_of(fitted, self.solids[structure])
            if isinstance(content, Image):
                places = Samples(shape, 2 * cell_size(shape)).projected(fitted.points, normals)
                return content.at(self._as_scanned(places))
            # Fine enough to interpolate within the triangles of a coarse mesh.
            samples = Samples(shape, radius(shape) / 20, content)
            found = samples.values[samples.nearest(fitted.points, normals)]
            return np.where(np.isfinite(found), found, np.nan)
        assert isinstance(content, Image)
        if isinstance(shape, Bundle):
            length = np.sqrt(12) * radius(self.model.template[structure])  # if it were straight
            nodes = _Nodes.of(shape, length or float(lengths(shape).max()))
            return nodes.averaged(content.at(self._as_scanned(nodes.points)), fitted.points)
        if isinstance(shape, HybridPoints):
            return _by_component(content.at(self._as_scanned(shape.points)), shape, fitted.points)
        corresponds = isinstance(shape, Landmarks) and len(shape.points) == len(fitted.points)
        return content.at(self._as_scanned((shape if corresponds else fitted).points))


def checked_points(shape: Shape) -> Array:
    """Enough of its points to tell whether an image misses it."""
    used = shape.points[point_masses(shape) > 0]
    return used[:: len(used) // _MOST_CHECKED + 1]


def check_image(image: Image, points: Array, structure: str, shared: bool) -> None:
    remedy = "Check that it is this subject's, and register it to the scan that the shape is from."
    remedy += " If it is not meant for this structure, give the files by structure." * shared
    if (outside := 1 - image.covers(points).mean()) > 0.5:
        raise InputError(
            f'misses "{structure}", of which {outside:.0%} lies outside its field of view. {remedy}'
        )
    if not np.nan_to_num(image.at(points)).any():
        raise InputError(f'misses "{structure}": it is 0 or NaN all over it. {remedy}')


def matching_surface(count: int, shapes: Complex) -> str:
    """The one surface with so many vertices."""
    sizes = {name: len(s.points) for name, s in shapes.items() if isinstance(s, Surface)}
    alike = [name for name, size in sizes.items() if size == count]
    if len(alike) > 1:
        both = " and ".join(f'"{name}"' for name in alike)
        raise InputError(
            f"has {count:,} values, and {both} each have as many vertices. "
            "Give the files by structure."
        )
    if not alike:
        raise _other_mesh(count, sizes)
    return alike[0]


def _other_mesh(count: int, sizes: Mapping[str, int]) -> InputError:
    if not sizes:
        return InputError("has values for vertices, which only a surface has. Give an image.")
    meshes = ", ".join(f'"{name}" has {size:,}' for name, size in sizes.items())
    dropped = (
        " If it is that mesh's, the fit dropped vertices that were repeated or in no triangle: "
        "remove those from both files."
    )
    return InputError(
        f"has values for {count:,} vertices, but {meshes}. Give the file for the very mesh that "
        "was fitted, not for a resampled one." + dropped * (count > min(sizes.values()))
    )


def check_vertices(values: Array, shape: Shape, structure: str, mesh_file: str) -> None:
    """A fit keeps the order of a mesh's points, and drops only those that no triangle uses."""
    if not isinstance(shape, Surface) or len(shape.points) != len(values):
        sizes = {structure: len(shape.points)} if isinstance(shape, Surface) else {}
        raise _other_mesh(len(values), sizes)
    if mesh_file.lower().endswith(".stl"):
        raise InputError(
            f'has a value for each vertex, but "{structure}" was read from {mesh_file}, and STL '
            "does not keep the vertices' order. Fit the mesh that the values were made for."
        )
    if not values[np.isfinite(values)].any():
        raise InputError("is 0 or NaN at every vertex. Compute the values again.")


@dataclass(frozen=True)
class _Nodes:
    """Evenly spaced points of a subject's streamlines."""

    points: Array
    tangents: Array
    weights: Array
    length: float  # of the bundle, in mm

    @classmethod
    def of(cls, bundle: Bundle, length: float) -> "_Nodes":
        count = int(np.clip(np.ceil(lengths(bundle).max() / (_ALONG * length)), 1, 1000)) + 1
        if len(bundle.weights) > (most := _MOST_NODES // count):
            order = np.argsort(lengths(bundle), kind="stable")  # whatever the order in the file
            shares = np.cumsum(bundle.weights[order]) / bundle.weights.sum()
            drawn = order[np.searchsorted(shares, (np.arange(most) + 0.5) / most)]
            bundle = selected(bundle, *np.unique(drawn, return_counts=True))
        paths = even_points(bundle, count)
        tangents = unit(np.gradient(paths, axis=1))
        weights = np.repeat(bundle.weights * lengths(bundle), count)
        return cls(paths.reshape(-1, 3), tangents.reshape(-1, 3), weights, length)

    def averaged(self, values: Array, places: Array) -> Array:
        """The mean of the nodes' values where the streamlines pass each place. NaN if none does.

        The weights are narrow along a streamline, so a lesion keeps its edges, and wider across.
        """
        tree, found = KDTree(self.points), []
        ranks = range(1, min(_NEIGHBOURS, len(values)) + 1)
        known, values = np.isfinite(values), np.nan_to_num(values)
        for batch in np.array_split(places, len(places) // _AT_ONCE + 1):
            gaps, near = tree.query(batch, ranks)
            along = np.einsum(
                "ikj,ikj->ik", self.points[near] - batch[:, None], self.tangents[near]
            )
            gaps, along = gaps / self.length, along / self.length
            squares = (along / _ALONG) ** 2 + (gaps**2 - along**2) / _ACROSS**2
            passes = (np.abs(along) < 3 * _ALONG) & (gaps < _FARTHEST)
            weights = self.weights[near] * np.exp(-squares / 2) * passes
            totals = (weights * known[near]).sum(axis=1)
            enough = totals > 0.25 * weights.sum(axis=1)
            sums = (weights * values[near]).sum(axis=1)
            found.append(np.divide(sums, totals, np.full(len(batch), np.nan), where=enough))
        return np.concatenate(found)


def _by_component(values: Array, voxels: HybridPoints, centres: Array) -> Array:
    """The mean over the voxels that are nearest to each centre, or else its nearest voxel's."""
    known = np.isfinite(values)
    owner = KDTree(centres).query(voxels.points[known])[1]
    counts = np.bincount(owner, minlength=len(centres))
    nearest = values[KDTree(voxels.points).query(centres)[1]]
    sums = np.bincount(owner, values[known], len(centres))
    return np.divide(sums, counts, nearest, where=counts > 0)


def _notes_on_gaps(model: Model, name: str, subjects: list[_Subject]) -> list[Note]:
    notes = []
    if without := [each.subject for each in subjects if not each.values]:
        text = 'No file gives "{name}" for {subjects}, so tests of it leave them out.'
        notes.append(Note("no-measure-file", text, without, name=name))
    for structure in model.template:
        having = [s for s in subjects if s.values and structure in model.study[s.subject]]
        given = {s.subject: s.values[structure] for s in having if structure in s.values}
        if given and (without := [s.subject for s in having if s.subject not in given]):
            text = 'No file gives "{name}" on "{structure}" for {subjects}.'
            notes.append(Note("no-measure-file", text, without, name=name, structure=structure))
        shares = {subject: float(np.isnan(values).mean()) for subject, values in given.items()}
        if gappy := [subject for subject, share in shares.items() if share > _MOST_LACKING]:
            text = (
                '"{name}" has no value on up to {share:.0%} of "{structure}" in {subjects}. There '
                "the file has none, or the subject's shape does not reach."
            )
            share = max(shares.values())
            notes.append(
                Note("measure-gaps", text, gappy, name=name, structure=structure, share=share)
            )
    return notes


def _notes_on_units(name: str, subjects: list[_Subject]) -> list[Note]:
    """Maps of diffusion come in several units, and only tensors are converted."""
    pooled = {s.subject: np.concatenate([*s.values.values()]) for s in subjects if s.values}
    medians = {s: np.nanmedian(v) for s, v in pooled.items() if np.isfinite(v).any()}
    if name.casefold() not in FROM_TENSORS or not medians:
        return []
    usual = sorted(medians.values())[len(medians) // 2]
    odd = [s for s, m in medians.items() if not usual / _MOST_RATIO <= m <= usual * _MOST_RATIO]
    text = (
        '"{name}" is over {ratio:.0f} times as high or as low in {subjects} as in the others, so '
        "the files' units probably differ. Scale them alike."
    )
    return [Note("measure-units", text, odd, name=name, ratio=_MOST_RATIO)] if odd else []


def _notes_on_sliding(model: Model) -> list[Note]:
    """An alignment by one bundle takes a cut end for a shift along it."""
    name, *others = model.template
    bundles = [b for shapes in model.study.values() if isinstance(b := shapes.get(name), Bundle)]
    if others or not bundles or np.allclose(model.alignments, model.alignments[0]):
        return []
    each = [float(np.average(lengths(b), weights=b.weights)) for b in bundles]
    text = (
        '"{structure}" is from {shortest:.0f} to {longest:.0f} mm long, and nothing else aligned '
        "the subjects. If it was only traced to different ends, places along it may be off by "
        "half that difference or more. Fit it together with a structure nearby or, if the scans "
        "are in one space, with no alignment."
    )
    note = Note("bundle-may-slide", text, structure=name, shortest=min(each), longest=max(each))
    return [note] if max(each) > _MOST_LONGER * min(each) else []


def positions_along(bundle: Bundle) -> Array:
    """Each point's position along the bundle's mean course, in mm from the first of them.

    It increases along the RAS axis over which the course's ends differ most. Beyond its ends the
    course goes straight on.
    """
    paths = even_points(bundle, _COURSE_NODES)
    against = against_the_rest(bundle)
    paths[against] = paths[against, ::-1]
    course = np.average(paths, axis=0, weights=bundle.weights * lengths(bundle))
    span, quarter = course[-1] - course[0], _COURSE_NODES // 4
    if np.abs(span).max() <= 1e-9 * np.ptp(course):  # a closed curve
        span = course[-1 - quarter] - course[quarter]
    if span[np.abs(span).argmax()] < 0:
        course = course[::-1]
    steps = np.linalg.norm(np.diff(course, axis=0), axis=1)
    node = KDTree(course).query(bundle.points)[1]
    tangents = unit(np.gradient(course, axis=0))
    beyond = np.einsum("ij,ij->i", bundle.points - course[node], tangents[node])
    beyond = beyond.clip(-np.append(np.inf, steps)[node], np.append(steps, np.inf)[node])
    positions = np.append(0, np.cumsum(steps))[node] + beyond
    return np.asarray(positions - positions.min())
