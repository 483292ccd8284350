"""The covariates that a folder has beside its shapes: BIDS's tables, and FreeSurfer's of visits."""

import os
from collections.abc import Mapping
from pathlib import Path

from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.references import file_bytes, is_file
from shapecomplex.io.study.roster import Roster, unused
from shapecomplex.io.tables.cells import as_name, is_missing
from shapecomplex.io.tables.covariates import covariate_cells
from shapecomplex.io.tables.decoding import decode_text
from shapecomplex.io.tables.layout import read_table

_PARTICIPANTS, _SESSIONS, _QDEC = "participants.tsv", "_sessions.tsv", "long.qdec.table.dat"
Visits = dict[str, dict[str, str]]  # by subject and column


def is_sidecar(file: Path) -> bool:
    """Of a path that is relative to the folder."""
    return file == Path(_PARTICIPANTS) or file.name == _QDEC or file.name.endswith(_SESSIONS)


def new_column(roster: Roster, name: str) -> str:
    taken = [column.casefold() for column in ("subject", *roster.structures, *roster.covariates)]
    return name + unused(name.casefold(), taken).removeprefix(name.casefold())


def add_covariate(roster: Roster, name: str, values: Mapping[str, str]) -> None:
    roster.covariates.append(column := new_column(roster, name))
    values = {as_name(subject).casefold(): value for subject, value in values.items()}
    for subject, row in roster.cells.items():
        row[column] = values.get(subject.casefold(), "")


def add_sidecars(roster: Roster, folder: Path, files: list[Path], notes: list[Note]) -> None:
    """A visit's own values come first: a participant's age is that at one visit only."""
    visits: Visits = {}
    used = []
    people = {subject.partition("_")[0] for subject in roster.cells}
    participants = _participants_of(folder, all(name.startswith("sub-") for name in people))
    if (root := participants.parent) != folder:
        own = {file.name for file in files}
        raw = (root / name / f"{name}{_SESSIONS}" for name in sorted(people))
        files = [*files, *(file for file in raw if file.name not in own and is_file(file))]
    for file in (file for file in files if file.name != _PARTICIPANTS):
        try:
            visits |= _visits_in(folder / file)
            used.append(file.name)
        except InputError as error:
            text = "No covariates were taken from {file}, which {problem}"
            notes.append(Note("visits-unusable", text, file=file.name, problem=str(error)))
    visits = {subject: visits[subject] for subject in roster.cells if subject in visits}
    columns = list(dict.fromkeys(name for row in visits.values() for name in row))
    for name in columns:
        add_covariate(roster, name, {subject: row.get(name, "") for subject, row in visits.items()})
    if columns:
        text = "Each visit's {columns:all} come from {files:2}."
        notes.append(Note("visits-used", text, severity="info", columns=columns, files=used))
    shown = Path(os.path.relpath(participants, folder)).as_posix()
    _add_participants(roster, participants, shown, notes, {name.casefold() for name in columns})


def _participants_of(folder: Path, is_bids: bool) -> Path:
    """The nearest one. BIDS keeps derivatives in derivatives/NAME, below the raw data's tables."""
    above = Path(os.path.normpath(folder)).parents[:2] if is_bids else ()
    found = (home / _PARTICIPANTS for home in (folder, *above))
    return next(filter(is_file, found), folder / _PARTICIPANTS)


def _visits_in(path: Path) -> Visits:
    lines = [
        line for line in decode_text(file_bytes(path), lambda _: 0)[0].splitlines() if line.strip()
    ]
    if path.name == _QDEC:
        rows = [line.split() for line in lines if "#" not in line]
        rows, key, prefix = [row for row in rows if row[0].upper() != "SUBJECTS_DIR"], "fsid", ""
    else:
        rows = [[cell.strip() for cell in line.split("\t")] for line in lines]
        key, prefix = "session_id", f"{path.name.removesuffix(_SESSIONS)}_ses-"
    if not rows or key not in (header := [name.lower() for name in rows[0]]):
        raise InputError(f'has no column "{key}".')
    found: Visits = {}
    for row in rows[1:]:
        if len(row) != len(header):
            raise InputError(f'has {len(row)} values for {len(header)} columns at "{row[0]}".')
        visit = row[header.index(key)]
        subject = prefix + visit.removeprefix("ses-") if prefix else visit.partition(".long.")[0]
        if subject in found:
            raise InputError(f'lists "{visit}" twice.')
        cells = zip(rows[0], row, strict=True)
        found[subject] = {
            name: "" if is_missing(cell) else cell
            for name, cell in cells
            if name.lower() not in (key, "fsid-base")
        }
    return found


def _add_participants(
    roster: Roster, path: Path, shown: str, notes: list[Note], known: set[str]
) -> None:
    """Adds the covariates of BIDS's participants.tsv, if there is a usable one."""
    if not path.is_file():
        return
    problems = Problems()
    with problems.collect():
        table = read_table(path, problems, notes)
        covariates = covariate_cells(table, table.columns, problems, notes)
    if problems.found:
        sentence = "No covariates were taken, because of {problem}"
        notes.append(Note("participants-unusable", sentence, problem=str(problems.found[0])))
        return
    ids = {row.subject.removeprefix("sub-"): row.subject for row in table.rows}
    rows = {
        subject: ids.get(subject.partition("_ses-")[0].removeprefix("sub-"))
        or ids.get(cells.get("person", "").removeprefix("sub-"), "")
        for subject, cells in roster.cells.items()
    }
    for name, values in covariates.items():
        title = f"participant's {name}" if name.casefold() in known else name
        add_covariate(roster, title, {s: values.get(row, "") for s, row in rows.items()})
    text = "Covariates come from {file}."
    notes.append(Note("participants-used", text, severity="info", file=shown))
    if absent := [subject for subject, row_id in rows.items() if not row_id]:
        sentence = "{file} does not list {subjects}."
        notes.append(Note("not-in-participants", sentence, absent, file=shown))
    if empty := [row_id for row_id in ids.values() if row_id not in rows.values()]:
        sentence = "No files were found for {subjects} of {file}."
        notes.append(Note("participants-without-files", sentence, empty, file=shown))
