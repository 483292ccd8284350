"""Reads a study table, and every file that it names."""

from pathlib import Path
from typing import Any, NamedTuple

from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.diffusion.columns import diffusion_columns
from shapecomplex.io.diffusion.images import in_ras
from shapecomplex.io.diffusion.options import DiffusionOptions
from shapecomplex.io.frames import Frame, UntaggedFrame, frames_by_structure, turn_shape
from shapecomplex.io.references import path_text
from shapecomplex.io.remarks import summarise
from shapecomplex.io.study import cohort
from shapecomplex.io.study.anatomy_columns import anatomy_columns, anatomy_files
from shapecomplex.io.study.entries import OnProgress, find_entries, read_entries, reference_column
from shapecomplex.io.study.frames import check_frames, choose_frames
from shapecomplex.io.tables.cells import names_files
from shapecomplex.io.tables.covariates import read_covariates
from shapecomplex.io.tables.layout import Table, read_table, table_of_frame
from shapecomplex.shapes.correspondence import matched_by_name
from shapecomplex.shapes.sides import as_selection, checked_pairs, known_name, selected_rows
from shapecomplex.shapes.study import Covariate, Provenance, Source, Study, is_frame
from shapecomplex.shapes.types import Complex, Grid


class Sides(NamedTuple):
    """The settings ``mirror`` and ``by_side`` as they were given. They act in that order."""

    mirror: Any = None
    by_side: Any = None

    def check(
        self,
        table: Table,
        structures: list[str],
        covariates: dict[str, Covariate],
        problems: Problems,
    ) -> None:
        """Adds what is wrong with them, before any file is read."""
        if self.mirror is not None:
            with problems.collect('Setting "mirror"'):
                where = as_selection(self.mirror)
                if (
                    self.by_side
                    and known_name("side", where)
                    and not known_name("side", covariates)
                ):
                    raise InputError(
                        'the table has no column "side", and by_side mirrors the left side by '
                        "itself. Leave mirror out."
                    )
                selected_rows(where, [row.subject for row in table.rows], covariates)
        if self.by_side is not None and structures:  # tensors need no column of masks
            with problems.collect('Setting "by_side"'):
                checked_pairs(self.by_side, structures)

    def applied(self, study: Study) -> Study:
        if self.mirror is not None:
            study = study.mirrored(**as_selection(self.mirror))
        return study if self.by_side is None else study.by_side(self.by_side)


def read_study(
    path: Any,
    *,
    untagged_frame: UntaggedFrame = None,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
    mirror: Any = None,
    by_side: Any = None,
    threads: int | None = None,
    on_progress: OnProgress | None = None,
) -> Study:
    """The study in a DataFrame, or a CSV, TSV or xlsx file, with one row for each subject.

    ``untagged_frame`` is "ras" or "lps", or a dict of them by structure, for files that do not
    state their frame. ``on_progress(done, total)`` counts files, or scans, on the caller's thread.
    All that is wrong with the table and its files is raised at once, in one InputError.
    """
    problems = Problems()
    options = DiffusionOptions.checked(tensor_convention, fa_threshold)
    notes: list[Note] = []
    if is_frame(path):
        table, folder = table_of_frame(path, problems, notes), Path()
    else:
        path = Path(path_text(path))
        table, folder = read_table(path, problems, notes), path.parent
    structures, sides = structure_columns(table, folder, problems), Sides(mirror, by_side)
    return study_of(
        table,
        structures,
        folder,
        untagged_frame,
        options,
        sides,
        threads,
        on_progress,
        problems,
        notes,
    )


def study_of(
    table: Table,
    structures: list[str],
    folder: Path,
    untagged_frame: UntaggedFrame,
    options: DiffusionOptions,
    sides: Sides,
    threads: int | None,
    on_progress: OnProgress | None,
    problems: Problems,
    notes: list[Note],
) -> Study:
    """``problems`` and ``notes`` are those that were found so far."""
    covariates = read_covariates(
        table, [column for column in table.columns if column not in structures], problems, notes
    )
    images = reference_column(table, structures, folder)
    structures = [column for column in structures if column != images]
    around = anatomy_columns(table, structures, folder, notes)
    structures = [column for column in structures if column not in around]
    anatomy = anatomy_files(table, around, folder)
    told: dict[str, Frame] = {}
    with problems.collect():
        told = frames_by_structure(untagged_frame, structures)
    try:
        data = diffusion_columns(table, structures, folder)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None
    sides.check(table, [name for name in structures if name not in data], covariates, problems)
    if data:
        cells = cohort.subjects_cells(table, structures, data, folder, problems)
        scans = cohort.read_scans(cells, data, told, options, threads, on_progress, problems)
        problems.raise_any()
        regions, origins = cohort.gathered(scans, cells, data, notes)
        provenance = Provenance(origins, tuple(notes), dict(told), anatomy)
        return sides.applied(_study(regions, covariates, provenance))
    for name in options.given:
        problems.add(
            f'{table.name}: {name} is given, but no column "tensor", or "fa" with "v1", holds '
            "diffusion data. Name the column so, or leave the setting out."
        )
    entries = find_entries(table, structures, folder, problems, images)
    stored = read_entries(entries, threads, on_progress, problems)
    frames = choose_frames(stored, told, notes)

    shapes: dict[str, Complex] = {}
    sources = {}
    for entry, found in stored.items():
        subject, structure, frame = entry.subject, entry.structure, frames[entry]
        shapes.setdefault(subject, {})[structure] = turn_shape(found.shape, frame)
        grid = _as_numbers(found.grid, frame) if found.grid else ()
        sources[subject, structure] = Source(
            str(entry.place), entry.text, found.sha256, frame, grid, found.landmarks
        )
    untagged = {entry: frames[entry] for entry, found in stored.items() if not found.frame}
    check_frames(shapes, untagged, told, problems, notes)
    problems.raise_any()

    notes += summarise(
        (e.subject, e.reference.file, note) for e in stored for note in stored[e].notes
    )
    # What the user said also holds for files named later, such as a template.
    taken = {entry.structure: frame for entry, frame in untagged.items()} | told
    provenance = Provenance(sources, tuple(notes), dict(taken), anatomy)
    study = _study(shapes, covariates, provenance)
    study = matched_by_name(study, study, problems)
    problems.raise_any()
    return sides.applied(study)


def _as_numbers(grid: Grid, frame: Frame) -> tuple[float, ...]:
    return (*map(int, grid.size), *in_ras(grid.affine, frame)[:3].ravel().tolist())


def _study(
    shapes: dict[str, Complex], covariates: dict[str, Covariate], provenance: Provenance
) -> Study:
    study = Study(shapes, covariates)
    study.provenance = provenance
    return study


def structure_columns(table: Table, folder: Path, problems: Problems) -> list[str]:
    structures = [c for c in table.columns if names_files([r.cells[c] for r in table.rows], folder)]
    if not structures:
        problems.add(
            f"{table.name}: no column names files, so there is no shape. Add a column for each "
            "structure, with cells such as s01/amygdala.vtk or s01/aseg.mgz#53."
        )
    return structures
