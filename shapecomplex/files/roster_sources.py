"""Rosters from a table or a folder, and the study that a roster describes."""

from pathlib import Path

from shapecomplex.errors import Problems
from shapecomplex.files.diffusion.options import DiffusionOptions
from shapecomplex.files.entries import OnProgress
from shapecomplex.files.folder_roster import roster_of_folder
from shapecomplex.files.frames import UntaggedFrame
from shapecomplex.files.references import parse_reference
from shapecomplex.files.roster import Roster
from shapecomplex.files.study_table import structure_columns, study_of
from shapecomplex.files.tables.cells import TypedNumber, is_placeholder
from shapecomplex.files.tables.covariates import read_covariates
from shapecomplex.files.tables.layout import Row, Table, read_table
from shapecomplex.shapes.study import Covariate, Study
from shapecomplex.stats.question import label_of

__all__ = ["covariates_of", "roster_of_folder", "roster_of_table", "study_of_roster"]


class _RosterTable(Table):
    def place(self, row: Row, column: str | None = None) -> str:
        return f'Subject {row.subject}, "{column}"' if column else f"Subject {row.subject}"


def roster_of_table(path: Path, notes: list[str]) -> Roster:
    """Its files are named in full, and its numbers with a decimal point. They are not read."""
    problems = Problems()
    table = read_table(path, problems, notes)
    structures = structure_columns(table, path.parent, problems)
    others = [column for column in table.columns if column not in structures]
    covariates = read_covariates(table, others, problems, notes)
    problems.raise_any()
    roster = Roster({row.subject: {} for row in table.rows}, structures, others)
    for row in table.rows:
        for name in (name for name in structures if not is_placeholder(row.cells[name])):
            _, file, selector = parse_reference(row.cells[name], path.absolute().parent)
            roster.cells[row.subject][name] = (
                f"{file}#{selector}" if selector is not None else str(file)
            )
    for name, values in covariates.items():
        for subject, value in values.items():
            roster.cells[subject][name] = label_of(value)
    return roster


def _table(roster: Roster) -> Table:
    columns = roster.structures + roster.covariates
    rows = [
        Row(number, subject, {column: _cell(cells.get(column, "")) for column in columns})
        for number, (subject, cells) in enumerate(roster.cells.items(), 1)
    ]
    return _RosterTable("Subjects", ",", columns, rows)


def _cell(text: str) -> str:
    """In a roster, a point is always a decimal point."""
    text = text.strip()
    return (
        TypedNumber(text)
        if text.lstrip("-").replace(".", "", 1).isdecimal() and "." in text
        else text
    )


def covariates_of(roster: Roster) -> dict[str, Covariate]:
    problems = Problems()
    covariates = read_covariates(_table(roster), roster.covariates, problems, [])
    problems.raise_any()
    return covariates


def study_of_roster(
    roster: Roster,
    untagged_frame: UntaggedFrame,
    on_progress: OnProgress,
    notes: list[str],
    *,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
) -> Study:
    return study_of(
        _table(roster),
        roster.structures,
        Path(),
        untagged_frame,
        DiffusionOptions.checked(tensor_convention, fa_threshold),
        None,
        on_progress,
        Problems(),
        notes,
    )
