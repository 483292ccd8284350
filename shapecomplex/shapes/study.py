"""A study: each subject's shapes, and what else is known of the subjects."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

from shapecomplex.errors import InputError, Note, Place, Problems, listed, suggestion
from shapecomplex.shapes import sides
from shapecomplex.shapes.anatomy import AnatomyFiles
from shapecomplex.shapes.types import Complex, Shape

if TYPE_CHECKING:
    from pandas import DataFrame

Covariate: TypeAlias = dict[str, str | float]  # by subject; a missing value has no entry


@dataclass(frozen=True)
class Source:
    """Where a shape was read from."""

    place: str  # for messages: 'study.csv, row 7 (subject s06), column "amygdala"'
    file: str  # as the table gives it, with its #label
    sha256: str
    frame: str = "ras"  # "ras" or "lps": the frame in which the file's coordinates were stored
    # Of a label map: its size, and then the top three rows of the affine from its indices to RAS.
    grid: tuple[float, ...] = ()
    landmarks: tuple[str, ...] = ()  # their names in the shape's order, if each has its own


@dataclass(frozen=True)
class Provenance:
    """What reading a study leaves behind besides the shapes."""

    sources: dict[tuple[str, str], Source] = field(default_factory=dict)  # by subject, structure
    notes: tuple[Note, ...] = ()  # what was assumed, dropped or mended
    untagged_frames: dict[str, str] = field(default_factory=dict)  # as taken, by structure
    anatomy: dict[str, AnatomyFiles] = field(default_factory=dict)  # by subject; read after a fit


class Study(Mapping[str, Complex]):
    """Each subject's shapes, and what else is known of the subjects.

    ``study[subject][structure]`` is a shape, and ``study.covariates[column][subject]`` a value. A
    subject may lack a structure, or a covariate's value.

    Parameters
    ----------
    shapes : dict
        ``{subject: {structure: shape}}``.
    covariates : DataFrame or dict, optional
        Indexed by subject, or ``{column: {subject: value}}``.

    Examples
    --------
    >>> marks = sc.Landmarks([(0, 0, 0), (5, 0, 0)])
    >>> sc.Study({"s01": {"marks": marks}}, covariates={"group": {"s01": "control"}})
    Study(1 subjects; marks)
    """

    def __init__(
        self,
        shapes: Mapping[str, Mapping[str, Shape | None]],
        covariates: "Mapping[str, Mapping[str, Any]] | DataFrame | None" = None,
    ) -> None:
        problems = Problems()
        if not isinstance(shapes, Mapping) or not shapes:
            raise InputError("The study has no subjects. Give {subject: {structure: shape}}.")
        self._shapes: dict[str, Complex] = {}
        for subject, structures in shapes.items():
            with problems.collect(f"Subject {subject}"):
                self._shapes[subject] = _checked_complex(subject, structures)
        self.covariates: dict[str, Covariate] = {}
        for column, values in _columns(covariates).items():
            with problems.collect(f'Covariate "{column}"'):
                self.covariates[str(column)] = _checked_covariate(values, shapes)
        problems.raise_any()
        self.provenance = Provenance()

    @property
    def subjects(self) -> list[str]:
        return list(self._shapes)

    @property
    def structures(self) -> list[str]:
        fullest_first = sorted(self._shapes.values(), key=len, reverse=True)
        return list(dict.fromkeys(name for shapes in fullest_first for name in shapes))

    def mirrored(self, /, **where: Any) -> "Study":
        """A copy in which the rows with that value in that column, as in ``side="left"``, are
        mirrored from left to right. A list gives several values, and ``subject`` names rows."""
        if not where:
            raise InputError('Say which rows to mirror, as in mirrored(side="left").')
        chosen = set(sides.selected_rows(where, self.subjects, self.covariates))
        shapes = (_mirror_images(self[row]) if row in chosen else self[row] for row in self)
        now = chosen ^ sides.mirrored_rows(self.provenance.notes)
        notes = sides.with_mirrored_rows(self.provenance.notes, [s for s in self if s in now])
        return changed_study(self, shapes, notes=notes)

    def by_side(self, pairs: Mapping[str, Sequence[str]]) -> "Study":
        """Two rows for each one, with the left mirrored, and the columns "person" and "side".
        ``pairs`` is ``{name: (left structure, right structure)}``. Other structures are left out.
        A row that was mirrored before has its sides exchanged."""
        return _by_side(self, sides.checked_pairs(pairs, self.structures))

    def __getitem__(self, subject: str) -> Complex:
        return dict(self._shapes[subject])

    def __iter__(self) -> Iterator[str]:
        return iter(self._shapes)

    def __len__(self) -> int:
        return len(self._shapes)

    def __repr__(self) -> str:
        return f"Study({len(self)} subjects; {', '.join(self.structures)})"


def changed_study(
    study: Study,
    shapes: Iterable[Complex] | None = None,
    covariates: Mapping[str, Covariate] | None = None,
    **provenance: Any,
) -> Study:
    """The same subjects, with other shapes, covariates or fields of the provenance."""
    by_subject = study if shapes is None else dict(zip(study, shapes, strict=True))
    changed = Study(by_subject, study.covariates if covariates is None else covariates)
    changed.provenance = replace(study.provenance, **provenance)
    return changed


def _mirror_images(shapes: Complex) -> Complex:
    return {name: sides.mirror_image(shape) for name, shape in shapes.items()}


class _Half(NamedTuple):
    """One side of a subject, which becomes a row."""

    subject: str
    anatomical_side: str  # as the table has it
    side: str  # the other one, if the subject was mirrored
    structures: dict[str, str]  # the table's, by the name of their pair


def _by_side(study: Study, pairs: Mapping[str, tuple[str, str]]) -> Study:
    old, halves = study.provenance, dict[str, _Half]()
    exchanged = sides.mirrored_rows(old.notes)
    for subject, shapes in study.items():
        for index, side in enumerate(sides.SIDES):
            if present := {n: pair[index] for n, pair in pairs.items() if pair[index] in shapes}:
                now = sides.SIDES[index ^ (subject in exchanged)]
                halves[f"{subject}_{side}"] = _Half(subject, side, now, present)

    def shapes_of(half: _Half) -> Complex:
        shapes = {name: study[half.subject][given] for name, given in half.structures.items()}
        return _mirror_images(shapes) if half.side == "left" else shapes

    split = Study({row: shapes_of(h) for row, h in halves.items()}, _sided_columns(study, halves))
    sources = {
        (row, name): old.sources[half.subject, given]
        for row, half in halves.items()
        for name, given in half.structures.items()
        if (half.subject, given) in old.sources
    }
    frames = old.untagged_frames
    frames = {name: frames[s] for name, pair in pairs.items() for s in pair if s in frames}
    files = {row: _sided_files(old.anatomy.get(h.subject, {}), h) for row, h in halves.items()}
    files = {row: own for row, own in files.items() if own}
    split.provenance = Provenance(sources, _sided_notes(study, pairs, halves), frames, files)
    return split


def _sided_files(files: AnatomyFiles, half: _Half) -> AnatomyFiles:
    """A file for one of the table's structures goes to that side alone."""
    names = {given: name for name, given in half.structures.items()}
    names |= {name: name for name in ("", *half.structures) if name not in names}
    known = {key: sides.known_name(key[1], names) for key in files}
    return {(key[0], names[name]): files[key] for key, name in known.items() if name is not None}


def _sided_columns(study: Study, halves: Mapping[str, _Half]) -> dict[str, Covariate]:
    given = dict(study.covariates)
    people = sides.people_of(study, given.pop(sides.known_name("person", given) or "", {}))
    if side := sides.known_name("side", given):
        given["side_in_table"] = given.pop(side)
    columns: dict[str, Covariate] = {
        "person": {row: people[half.subject] for row, half in halves.items()},
        "side": {row: half.side for row, half in halves.items()},
    }
    if any(half.side != half.anatomical_side for half in halves.values()):
        columns["anatomical_side"] = {row: half.anatomical_side for row, half in halves.items()}
    return columns | {
        name: {row: values[h.subject] for row, h in halves.items() if h.subject in values}
        for name, values in given.items()
        if name not in columns
    }


def _sided_notes(
    study: Study, pairs: Mapping[str, tuple[str, str]], halves: Mapping[str, _Half]
) -> tuple[Note, ...]:
    """The study's notes, which now concern both rows of their subjects, and what was decided."""
    notes = []
    for note in study.provenance.notes:
        rows = [row for row, half in halves.items() if half.subject in note.subjects]
        if rows or not note.subjects:
            notes.append(Note.restored(note, note.code, note.severity, rows, note.values))

    def tell(code: str, text: str, rows: Iterable[str] = (), **values: Any) -> None:
        notes.append(Note(code, text, rows, severity="info", **values))

    if unpaired := [s for s in study.structures if not any(s in pair for pair in pairs.values())]:
        text = (
            "Left out, for being in no pair of sides: {structures}. To keep a structure of the "
            "midline, name it as both sides of a pair."
        )
        tell("unpaired-structures", text, structures=unpaired)
    if midline := [left for left, right in pairs.values() if left == right]:
        text = "Named as both sides, and so set against its own mirror image: {structures}."
        tell("midline-structures", text, structures=midline)
    both = [f"{subject}_{side}" for subject in study for side in sides.SIDES]
    if lacking := [row for row in both if row not in halves]:
        tell("missing-side", "There is no shape for {sides}, and so no row.", sides=lacking)
    if column := sides.known_name("side", study.covariates):
        text = 'The table\'s column "{column}" is now called "side_in_table".'
        tell("renamed-column", text, column=column)
    if exchanged := [row for row, half in halves.items() if half.side != half.anatomical_side]:
        text = (
            'Left and right are exchanged in the column "side" of {subjects}, who were mirrored '
            'first. Their ids and "anatomical_side" tell the side in the body.'
        )
        tell("exchanged-sides", text, exchanged)
    # Whether a subject was mirrored first or not, its left side has now been mirrored once.
    left = [row for row, half in halves.items() if half.anatomical_side == "left"]
    return sides.with_mirrored_rows(notes, left)


def is_frame(value: object) -> "TypeGuard[DataFrame]":
    """Without importing pandas, which is slow, and which Slicer lacks."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _columns(covariates: Any) -> Mapping[str, Any]:
    if not is_frame(covariates):
        if not isinstance(covariates, Mapping | None):
            raise InputError("Give the covariates as a DataFrame, or {column: {subject: value}}.")
        return covariates or {}
    frame = covariates.set_index("subject") if "subject" in covariates else covariates
    frame = frame.rename(index=lambda name: str(name).strip(), columns=str)
    for what, names in (("subject", frame.index), ("column", frame.columns)):
        if twice := list(names[names.duplicated()].unique()):
            raise InputError(f"The covariates have the {what} {listed(twice)} twice. Keep one.")
    return {column: values.dropna().to_dict() for column, values in frame.items()}


def place_of(study: Study, subject: str, structure: str) -> Place:
    """How a message points at one shape of a study."""
    if source := study.provenance.sources.get((subject, structure)):
        return Place(source.place, subject, structure, source.file)
    return Place(f'Subject {subject}, "{structure}"', subject, structure)


def _checked_complex(subject: object, structures: object) -> Complex:
    if not isinstance(subject, str) or not subject.strip():
        raise InputError('the id is not text, or is empty. Use an id such as "s01".')
    if not isinstance(structures, Mapping):
        raise InputError("the shapes have no names. Give {structure: shape}.")
    present = {name: shape for name, shape in structures.items() if shape is not None}
    if not present:
        raise InputError("there is no shape at all. Give one, or leave the subject out.")
    problems = Problems()
    for name, shape in present.items():
        if not isinstance(name, str) or not name.strip():
            problems.add(f"the structure {name!r} is not named by text. Give it a name.")
        elif not isinstance(shape, Shape):
            problems.add(
                f'"{name}" is a {type(shape).__name__}. Give a Surface, a Bundle, Landmarks or '
                "HybridPoints; shapecomplex.read makes one from a file."
            )
    problems.raise_any()
    return present


def _checked_covariate(values: object, subjects: Mapping[str, object]) -> Covariate:
    if not isinstance(values, Mapping):
        raise InputError("the values have no subjects. Give {subject: value}.")
    checked: Covariate = {}
    for subject, value in values.items():
        if subject not in subjects:
            known = suggestion(str(subject), map(str, subjects))
            raise InputError(f"the study has no subject {subject!r}. {known}")
        if isinstance(value, Real) and not isinstance(value, bool):
            if math.isinf(value):
                raise InputError(f"the value of {subject} is infinite. Give a number, or None.")
            if not math.isnan(value):
                checked[subject] = float(value)
        elif value is not None and str(value).strip():
            checked[subject] = str(value).strip()
    return checked
