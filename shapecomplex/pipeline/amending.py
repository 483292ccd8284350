"""What is added to a result after its fit: covariates, measures and anatomy."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.io.atomic import write_atomically
from shapecomplex.io.lookup_tables import read_lookup_table
from shapecomplex.io.names import write_csv
from shapecomplex.io.references import parse_reference, path_text
from shapecomplex.io.remarks import about
from shapecomplex.io.study.anatomy_columns import anatomy_files, role_of
from shapecomplex.io.tables.cells import is_placeholder, names_files
from shapecomplex.io.tables.covariates import read_covariates
from shapecomplex.io.tables.layout import Table, read_table, table_of_frame
from shapecomplex.pipeline.anatomy import anatomy_of, digest_of, with_anatomy
from shapecomplex.plugins import sampling
from shapecomplex.plugins.added import SHAPE, Sampled, measure_of
from shapecomplex.plugins.interface import Finding, Model, Momenta
from shapecomplex.progress import Job, Report
from shapecomplex.shapes.anatomy import PARCELLATION, SCAN, Anatomy, AnatomyFiles
from shapecomplex.shapes.study import Covariate, Study, changed_study, is_frame
from shapecomplex.shapes.types import Array
from shapecomplex.stats.people import FROM_IDS
from shapecomplex.stats.terms import is_number, label_of, matching

LATER = "later-covariates"
_TAKEN = (SHAPE, "maps", "means", "discriminant", "arrows", "densities", "images")  # its folders


@dataclass(frozen=True)
class Changes:
    covariates: Mapping[str, Covariate] = field(default_factory=dict)  # only the cells that change
    measures: Mapping[str, Sampled] = field(default_factory=dict)
    anatomy: Anatomy | None = None

    def __bool__(self) -> bool:
        return bool(self.covariates or self.measures or self.anatomy)

    def __add__(self, later: "Changes") -> "Changes":
        covariates = _overlaid(self.covariates, later.covariates)
        both = self.anatomy and later.anatomy and self.anatomy + later.anatomy
        anatomy = both or self.anatomy or later.anatomy
        return Changes(covariates, {**self.measures, **later.measures}, anatomy)


def _overlaid(
    under: Mapping[str, Covariate], over: Mapping[str, Covariate]
) -> dict[str, Covariate]:
    return {name: {**under.get(name, {}), **over.get(name, {})} for name in {**under, **over}}


def amended(model: Model, changes: Changes) -> Model:
    before = model.study.covariates
    after = _overlaid(before, changes.covariates)
    after |= {name: _typed(after[name], before.get(name, {})) for name in changes.covariates}
    model = with_columns(model, after)
    model = with_anatomy(model, changes.anatomy) if changes.anatomy else model
    return replace(model, added={**model.added, **changes.measures})


def _typed(column: Covariate, before: Covariate) -> Covariate:
    """All numbers or all text. What was text only for a ">90" becomes numbers without it."""
    was_codes = any(isinstance(v, str) for v in before.values()) and all(
        map(is_number, before.values())
    )
    if all(map(is_number, column.values())) and before and not was_codes:
        return {subject: float(value) for subject, value in column.items()}
    if any(isinstance(value, str) for value in column.values()):
        return {subject: label_of(value) for subject, value in column.items()}
    return column


def with_columns(model: Model, covariates: Mapping[str, Covariate]) -> Model:
    """With these covariates in place of its own, and a note on those that differ."""
    before, study = model.study.covariates, changed_study(model.study, covariates=covariates)
    notes = [note for note in model.notes if note.code != LATER]
    later = later_columns(model)
    later += [name for name, values in study.covariates.items() if values != before.get(name, {})]
    if later:
        text = "Added or corrected after the fit: {columns:all}."
        notes.append(Note(LATER, text, severity="info", columns=tuple(dict.fromkeys(later))))
    return replace(model, study=study, notes=tuple(notes))


def later_columns(model: Model) -> list[str]:
    """Those that were added or corrected after the fit."""
    return [name for note in model.notes if note.code == LATER for name in note.values["columns"]]


def revision(model: Model) -> str:
    """Tells apart the states of one run's result."""
    digest = hashlib.sha256(json.dumps(model.study.covariates, sort_keys=True).encode())
    digest.update(json.dumps(_measure_digests(model), sort_keys=True).encode())
    digest.update(digest_of(model.anatomy))
    return digest.hexdigest()[:16]


def _measure_digests(model: Model) -> dict[str, list[str]]:
    return {
        name: [hashlib.sha256(own.tobytes()).hexdigest() for own in m.values.values()]
        for name, m in model.added.items()
    }


def holding(findings: Iterable[Finding], before: Model, after: Model) -> list[Finding]:
    """Those that rest on nothing that has changed."""
    then, now = before.study.covariates, after.study.covariates
    columns = {name for name in {**then, **now} if then.get(name) != now.get(name)}
    old, new = _measure_digests(before), _measure_digests(after)
    kept = [finding for finding in findings if columns.isdisjoint(finding.asked.columns)]
    stale = [
        f.asked for f in kept if old.get(f.asked.measure or "") != new.get(f.asked.measure or "")
    ]
    touched = {asked.question for asked in stale}
    return [f.alone() if f.asked.question in touched else f for f in kept if f.asked not in stale]


def _rows_by_id(
    model: Model, ids: Collection[str], source: str, of_sides: bool = False
) -> dict[str, list[str]]:
    """The subjects that each id means: itself, or all rows of that person.

    With ``of_sides`` it may also mean its two sides, as a visit's id does in a fit by side.
    """
    subjects, people = model.study.subjects, model.study.covariates.get(FROM_IDS, {})
    by_name: dict[str, list[str]] = {}
    for subject, person in people.items():
        by_name.setdefault(label_of(person), []).append(subject)
    stems = (row.rpartition("_")[0] for row in subjects if row.endswith(("_left", "_right")))
    for stem in stems if of_sides else ():
        by_name[stem] = [row for row in (f"{stem}_left", f"{stem}_right") if row in model.study]
    by_name |= {subject: [subject] for subject in subjects}
    found = {name: by_name[known] for name in ids if (known := matching(name, by_name))}
    covered = {subject for own in found.values() for subject in own}
    lacking, others = [s for s in subjects if s not in covered], [n for n in ids if n not in found]
    if lacking and (others or not found):
        raise InputError(
            f"The ids of {source} do not match: it lacks {listed(lacking)}"
            + f", and has {listed(others)}, whom the result lacks" * bool(others)
            + ". Write the ids as the result's subjects.csv has them, with an empty row for anyone "
            "who has no values."
        )
    return found


def _table(given: Any, problems: Problems) -> Table:
    if is_frame(given):
        return table_of_frame(given, problems, [])
    if not isinstance(given, str | PathLike):
        raise InputError("Give a table's file, a DataFrame, or {column: {subject: value}}.")
    return read_table(Path(given), problems, [])


def covariates_from(model: Model, given: Any) -> Changes:
    """Of a file, a DataFrame or a dict. Columns of files, and empty cells, are passed over."""
    problems, source = Problems(), "the covariates"
    if isinstance(given, Mapping):
        if not all(isinstance(values, Mapping) for values in given.values()):
            raise InputError("The covariates have no subjects. Give {column: {subject: value}}.")
        columns = {str(n): {label_of(s): v for s, v in by.items()} for n, by in given.items()}
        ids = list(dict.fromkeys(subject for values in columns.values() for subject in values))
    else:
        table = _table(given, problems)
        folder = Path() if is_frame(given) else Path(given).parent
        names = [
            c for c in table.columns if not names_files([r.cells[c] for r in table.rows], folder)
        ]
        columns, ids = read_covariates(table, names, problems, []), [r.subject for r in table.rows]
        source = source if is_frame(given) else Path(given).name
    problems.raise_any()
    if not columns:
        raise InputError(f"There is no column of values in {source}. Add one beside the ids.")
    rows, known = _rows_by_id(model, ids, source), model.study.covariates
    cells = {
        matching(name, known) or name: {s: v for i, v in values.items() for s in rows.get(i, ())}
        for name, values in columns.items()
    }
    return Changes(Study(model.study, cells).covariates)


def measure_from(model: Model, name: Any, files: Any, job: Job) -> Changes:
    """``files`` is {subject: file}, or {subject: {structure: file}}."""
    name = _measure_name(model, name)
    if not isinstance(files, Mapping) or not files:
        raise InputError(f'Give the files of "{name}" as {{subject: file}}.')
    given = {label_of(subject): own for subject, own in files.items()}
    paths: dict[str, Any] = {}
    for key, subjects in _rows_by_id(model, given, f'the files of "{name}"').items():
        own = given[key]
        try:
            own = {n: Path(f) for n, f in own.items()} if isinstance(own, Mapping) else Path(own)
        except TypeError:
            raise InputError(
                f'Subject {key}: "{name}" is {own!r}. Give the name of a file.'
            ) from None
        paths |= dict.fromkeys(subjects, own)
    values, notes = sampling.sampled(model, name, paths, job)
    return Changes(
        measures={name: Sampled({n: v.astype(np.float32) for n, v in values.items()}, tuple(notes))}
    )


def _measure_name(model: Model, given: Any) -> str:
    name = str(given).strip().lower()
    if name in (*_TAKEN, *model.measures) or not re.fullmatch(r"\w[\w .-]*", name):
        raise InputError(
            f'A measure cannot be called "{given}". Choose a name of letters and digits that this '
            "result does not use itself."
        )
    return name


def measures_from(model: Model, path: Path, job: Job) -> Changes:
    """Of a table with a column of files for each measure, headed NAME or NAME:STRUCTURE."""
    problems, changes = Problems(), Changes()
    table, files = _table(path, problems), dict[str, dict[str, Any]]()
    for column in table.columns:
        if column in model.template or not names_files(
            [r.cells[column] for r in table.rows], path.parent
        ):
            continue
        name, _, structure = map(str.strip, column.partition(":"))
        by_subject = files.setdefault(name.lower(), {})
        for row in (row for row in table.rows if not is_placeholder(row.cells[column])):
            file = parse_reference(row.cells[column], path.absolute().parent).path
            own = dict.fromkeys([structure] if structure else model.template, file)
            if structure or row.subject in by_subject:
                earlier = by_subject.get(row.subject, {})
                earlier = (
                    earlier if isinstance(earlier, dict) else dict.fromkeys(model.template, earlier)
                )
                by_subject[row.subject] = earlier | own if structure else own | earlier
            else:
                by_subject[row.subject] = file
    if not files:
        problems.add(f'{path.name} has no column of images. Add one, such as "fa", beside the ids.')
    problems.raise_any()
    for name, by_subject in files.items():
        with problems.collect():
            changes += measure_from(model, name, by_subject, job)
    problems.raise_any()
    return changes


def anatomy_from(model: Model, given: Any, lookup_table: Any, report: Report) -> Changes:
    """Of a file, a DataFrame or ``{column: {subject: file}}``. Other columns are passed over.

    Raises if none of the scans, or none of the parcellations, can be used.
    """
    problems, names = Problems(), None
    if lookup_table is not None:
        with problems.collect(), about(path := Path(path_text(lookup_table))):
            names = read_lookup_table(path)
    with problems.collect():
        files = anatomy_files_in(model, given, problems)
    problems.raise_any()
    roles = {role for own in files.values() for role, _ in own}
    if names and PARCELLATION not in roles:
        raise InputError(f'A lookup table needs a column "{PARCELLATION}". Add one.')
    found = anatomy_of(model, files, report, names)
    for role, usable in {SCAN: found.scan, PARCELLATION: found.parts}.items():
        if role in roles and not usable:
            problems.add(f"No {role} can be used, so nothing was added.")
            problems.found += [str(note) for note in found.notes if note.code.startswith(role)]
    problems.raise_any()
    return Changes(anatomy=found)


def anatomy_files_in(model: Model, given: Any, problems: Problems) -> dict[str, AnatomyFiles]:
    """By the result's subjects."""
    if isinstance(given, Mapping):
        from pandas import DataFrame

        if not all(role_of(str(n)) and isinstance(by, Mapping) for n, by in given.items()):
            raise InputError(f'Give {{"{SCAN}": {{subject: file}}}}, or "{PARCELLATION}" likewise.')
        cells = {n: {label_of(s): str(f or "") for s, f in by.items()} for n, by in given.items()}
        given = DataFrame(cells).rename_axis("subject")
    table, folder = _table(given, problems), Path() if is_frame(given) else Path(given).parent
    columns = [
        column
        for column in table.columns
        if role_of(column) and names_files([row.cells[column] for row in table.rows], folder)
    ]
    if not columns:
        raise InputError(
            f'{table.name} has no column "{SCAN}" or "{PARCELLATION}" of files. Add one beside the '
            "ids."
        )
    files = anatomy_files(table, columns, folder)
    rows = _rows_by_id(model, files, table.name, of_sides=True)
    return {subject: files[key] for key, subjects in rows.items() for subject in subjects}


def write_values(model: Model, name: str | None, path: Path) -> int:
    """Writes ``value_columns`` as CSV, and returns the number of rows."""
    columns = value_columns(model, name)
    with TemporaryDirectory() as folder:
        rows = zip(*(np.asarray(own).tolist() for own in columns.values()), strict=True)
        write_csv(draft := Path(folder, "values.csv"), list(columns), rows)
        write_atomically(path, draft.read_bytes())
    return len(columns["point"])


def value_columns(model: Model, name: str | None) -> dict[str, Sequence[Any] | Array]:
    """A row for each subject and template point that has a value."""
    name = None if name is None else str(name).strip()
    is_shape = isinstance(model.measure_named(None), Momenta) and name == SHAPE
    measure = measure_of(
        model, None if is_shape else name if name in model.measures else name and name.lower()
    )
    stem, parts, subjects = "axis" if measure.is_axis else "move", [], measure.model.study.subjects
    for structure, values in measure.values.items():
        values = values.reshape(*values.shape[:2], -1)
        rows, points = np.nonzero(np.isfinite(values).all(axis=2))
        names = np.array(subjects, object)[rows], np.full(len(rows), structure, object)
        parts.append(
            [*names, points, *model.template[structure].points[points].T, *values[rows, points].T]
        )
    titles = [measure.name] if len(parts[0]) == 7 else [f"{stem}_{axis}" for axis in "ras"]
    header = ["subject", "structure", "point", "r", "a", "s", *titles]
    return dict(zip(header, map(np.concatenate, zip(*parts, strict=True)), strict=True))
