"""From a project's XML to its study and settings, in RAS like any other."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.io.frames import Frame, default_frame, turn
from shapecomplex.io.remarks import about
from shapecomplex.io.tables.cells import names_files
from shapecomplex.io.tables.covariates import read_covariates
from shapecomplex.io.tables.layout import read_table
from shapecomplex.methods.atlas.control_points import MOST
from shapecomplex.methods.deformetrica import formats
from shapecomplex.methods.deformetrica.formats import StoredMesh
from shapecomplex.methods.deformetrica.project import LONGITUDINAL, Named, Object, Project
from shapecomplex.methods.deformetrica.settings import NOISE_STD, ProjectSettings
from shapecomplex.methods.deformetrica.start import grid, noise_dimension
from shapecomplex.progress import Report
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.study import Covariate, Provenance, Source, Study
from shapecomplex.shapes.types import Array, Bundle

AGE, PERSON = "age", "person"  # the columns of a project's visits
_FLAT = 1e-10  # the spread of z below which Deformetrica takes a template for 2-D


@dataclass(frozen=True)
class Inputs:
    project: Project
    study: Study
    settings: ProjectSettings
    momenta: Array | None  # to start from
    templates: dict[str, StoredMesh]
    frame: Frame  # of every file


def read_inputs(
    project: Project, covariates: dict[str, Covariate], told: Frame | None, report: Report
) -> Inputs:
    """``told`` is the frame of the files, if none states one."""
    problems, notes = Problems(), list(project.notes)
    stored = _read_all(project, report)
    templates = {name: stored[spec.file] for name, spec in project.objects.items()}
    flat = all(mesh.points[:, 2].std() < _FLAT for mesh in templates.values())
    dimension = project.dimension or (2 if flat else 3)
    if dimension == 2:
        if raised := [file.text for file, mesh in stored.items() if mesh.points[:, 2].any()]:
            text = "The project is 2-D, so z was taken for 0 in {files}."
            notes.append(Note("flattened", text, files=raised))
        stored = {file: mesh.flattened() for file, mesh in stored.items()}
        templates = {name: mesh.flattened() for name, mesh in templates.items()}
    for name, declared in project.objects.items():
        if dimension == 2 and declared.kind == "SurfaceMesh":
            problems.add(f"{declared.file.place}: a SurfaceMesh needs <dimension>3</dimension>.")
        for file in (declared.file, *(files[name] for files in project.subjects.values())):
            with problems.collect(), about(file.text, file.place):
                stored[file] = _like(stored[file], templates[name], declared)
    problems.raise_any()

    frame = _frame(stored, told, notes)
    shapes, sources = {}, {}
    for subject, files in project.subjects.items():
        shapes[subject] = {
            name: stored[file].shape(frame, project.objects[name].metric == "landmark")
            for name, file in files.items()
        }
        for name, file in files.items():
            sources[subject, name] = Source(file.place, file.text, stored[file].sha256, frame)
    settings, momenta = _settings(project, templates, dimension, frame), None
    if project.momenta and project.model != LONGITUDINAL:
        paths = 1 if project.visits else len(shapes)
        count = len(np.asarray(settings.control_points))
        with about(project.momenta.text, project.momenta.place):
            momenta = turn(
                formats.read_momenta(project.momenta.path, paths, count, dimension), frame
            )
        if paths > 1:
            text = "{file} names no subjects, and was taken in the data set's order."
            notes.append(Note("unnamed-momenta", text, severity="info", file=project.momenta.text))
    if visits := project.visits.items():
        people, ages = ({row: visit[i] for row, visit in visits} for i in range(2))
        covariates = {**covariates, PERSON: people, AGE: ages}
    study = Study(shapes, covariates)
    study.provenance = Provenance(sources, tuple(notes), dict.fromkeys(templates, frame))
    return Inputs(project, study, settings, momenta, templates, frame)


def _read_all(project: Project, report: Report) -> dict[Named, StoredMesh]:
    kinds = {spec.file: spec.kind for spec in project.objects.values()}
    for files in project.subjects.values():
        kinds |= {file: project.objects[name].kind for name, file in files.items()}
    problems, stored = Problems(), {}
    for done, (file, kind) in enumerate(kinds.items()):
        report("Reading", done, len(kinds))
        with problems.collect(), about(file.text, file.place):
            stored[file] = formats.read_stored(file.path, kind)
    report("Reading", len(kinds), len(kinds))
    problems.raise_any()
    return stored


def _like(stored: StoredMesh, template: StoredMesh, spec: Object) -> StoredMesh:
    """Only the order of corresponding points counts, so they take the template's cells."""
    if spec.metric != "landmark":
        if not point_masses(stored.shape("ras", False)).any():
            raise InputError("has no area or length at all. Export it again.")
        return stored
    if len(stored.points) != len(template.points):
        raise InputError(
            f"has {len(stored.points)} points, but the template has {len(template.points)}. "
            "Landmarks need the same points in the same order; meshes can use Varifold."
        )
    return replace(stored, cells=template.cells)


def _frame(stored: dict[Named, StoredMesh], told: Frame | None, notes: list[Note]) -> Frame:
    """One for all, since Deformetrica compares the coordinates as they are stored."""
    stated = Counter(mesh.frame for mesh in stored.values() if mesh.frame)
    if not stated:
        frame = told or default_frame(mesh.shape("ras", False) for mesh in stored.values())
        if not told:
            text = (
                "No file states its frame, so all were taken for {frame}. That decides only "
                "which side is called left or front. To change it, pass --untagged-frame."
            )
            notes.append(Note("untagged", text, severity="info", frame=frame.upper()))
        return frame
    frame = stated.most_common(1)[0][0]
    if told not in (None, frame):
        raise InputError(
            f"Files of the project state {frame.upper()}, and all of a project's files are taken "
            "in one frame. Leave --untagged-frame out."
        )
    if odd := [file.text for file, mesh in stored.items() if mesh.frame not in (None, frame)]:
        text = (
            "Most files state {frame}, but not {files}. As in Deformetrica, their coordinates "
            "were compared as stored. Check that they lie with the others."
        )
        notes.append(Note("mixed-frames", text, frame=frame.upper(), files=odd))
    return frame


def _settings(
    project: Project, templates: dict[str, StoredMesh], dimension: int, frame: Frame
) -> ProjectSettings:
    objects = project.objects
    # The last digit can decide on a row of the grid.
    read = [
        formats.as_vtk_reads(mesh.points, objects[name].file.path)
        for name, mesh in templates.items()
    ]
    points = np.concatenate(read)[:, :dimension]
    shapes = {n: templates[n].shape(frame, objects[n].metric == "landmark") for n in templates}
    return ProjectSettings(
        **project.settings,
        align="none",
        dimension=dimension,
        template=shapes,
        control_points=turn(_control_points(project, points), frame),
        metric={name: spec.metric for name, spec in objects.items()},
        metric_width={name: spec.width for name, spec in objects.items() if spec.width},
        noise={n: spec.noise_std / NOISE_STD for n, spec in objects.items() if spec.noise_std},
        file_points={
            name: templates[name].rows
            if isinstance(shape, Bundle)
            else np.arange(len(shape.points))
            for name, shape in shapes.items()
        },
        noise_dimensions={
            name: noise_dimension(points, spec.width)
            if spec.width
            else dimension * len(templates[name].points)
            for name, spec in objects.items()
        },
        noise_prior_dof={name: spec.prior_dof for name, spec in objects.items()},
        noise_prior_std={name: spec.prior_std for name, spec in objects.items() if spec.prior_std},
    )


def _control_points(project: Project, template: Array) -> Array:
    if not project.control_points:
        try:
            return formats.padded(grid(template, project.spacing))
        except InputError as error:
            raise InputError(f"{project.name}: {error}") from None
    with about(project.control_points.text, project.control_points.place):
        points = formats.read_points(project.control_points.path, template.shape[1])
        if len(points) > MOST:
            raise InputError(f"has {len(points)} points, and the limit is {MOST}. Give fewer.")
        gap = KDTree(formats.padded(template)).query(points)[0].min()
        if gap > 3 * project.settings["deformation_width"]:
            raise InputError(
                f"has no point within {gap:.3g} mm of the template, so nothing could move it. Give "
                "the points in the template's coordinates."
            )
    return points


def covariates_for(project: Project, path: Path) -> dict[str, Covariate]:
    """Of a table with a row for each of the data set's subjects, or else for each visit."""
    people = {row: project.visits.get(row, (row,))[0] for row in project.subjects}
    try:
        found = covariates_in(path, list(dict.fromkeys(people.values())), project.notes)
    except InputError as error:
        if project.visits:
            with suppress(InputError):
                return covariates_in(path, list(people), project.notes)
        raise error from None
    return {n: {row: by[p] for row, p in people.items() if p in by} for n, by in found.items()}


def covariates_in(path: Path, subjects: Sequence[str], notes: list[Note]) -> dict[str, Covariate]:
    """Rows are matched by id, and never by order. Columns of files are passed over."""
    problems = Problems()
    table = read_table(path, problems, notes)
    problems.raise_any()
    ids = {subject.casefold(): subject for subject in subjects}
    rows = [replace(r, subject=name) for r in table.rows if (name := ids.get(r.subject.casefold()))]
    others = [row.subject for row in table.rows if row.subject.casefold() not in ids]
    matched = {row.subject for row in rows}
    if lacking := [subject for subject in subjects if subject not in matched]:
        raise InputError(
            f"{path.name} has no row for {listed(lacking)}"
            + f", and has rows for {listed(others)}, who are not in the data set" * bool(others)
            + ". Give each subject a row under its id in the data set. Other cells may be empty."
        )
    if others:
        text = "{file} has rows for others, which were left out: {others}."
        notes.append(Note("other-rows", text, file=path.name, others=others))
    columns = [c for c in table.columns if not names_files([r.cells[c] for r in rows], path.parent)]
    covariates = read_covariates(replace(table, rows=rows), columns, problems, notes)
    problems.raise_any()
    return covariates
