"""The table that says what a project's XML cannot: each subject's group, age and so on."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shapecomplex.errors import InputError, Problems, listed
from shapecomplex.files.tables.cells import names_files
from shapecomplex.files.tables.covariates import read_covariates
from shapecomplex.files.tables.layout import read_table
from shapecomplex.shapes.study import Covariate


def covariates_in(path: Path, subjects: Sequence[str], notes: list[str]) -> dict[str, Covariate]:
    """Rows are matched by id, and never by order. Columns of files are passed over."""
    problems = Problems()
    table = read_table(path, problems, notes)
    problems.raise_any()
    ids = {subject.casefold(): subject for subject in subjects}
    rows = [replace(r, subject=own) for r in table.rows if (own := ids.get(r.subject.casefold()))]
    others = [row.subject for row in table.rows if row.subject.casefold() not in ids]
    matched = {row.subject for row in rows}
    if lacking := [subject for subject in subjects if subject not in matched]:
        raise InputError(
            f"{path.name} has no row for {listed(lacking)}"
            + f", and has rows for {listed(others)}, who are not in the data set" * bool(others)
            + ". Give each subject a row under its id in the data set. Other cells may be empty."
        )
    if others:
        notes.append(f"{path.name} has rows for others, which were left out: {listed(others)}.")
    columns = [c for c in table.columns if not names_files([r.cells[c] for r in rows], path.parent)]
    covariates = read_covariates(replace(table, rows=rows), columns, problems, notes)
    problems.raise_any()
    return covariates
