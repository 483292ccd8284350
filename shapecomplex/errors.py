"""Notes and problems as data, and the exception that carries problems."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from string import Formatter
from typing import Any, Literal, Self

# Something was assumed or mended; it deserves a look; it stops the work.
Severity = Literal["info", "warning", "problem"]


class Note(str):
    """A code, a severity, the subjects that it concerns, and its values. It reads as its sentence.

    ``sentence`` is a format string of ``subjects`` and the values, and must hold no user's text
    itself. A list is cut short after a few names, unless its format is ``all``.
    Logic goes by the attributes, and never by the sentence.
    """

    code: str
    severity: Severity
    subjects: tuple[str, ...]
    values: dict[str, Any]

    def __new__(
        cls,
        code: str,
        sentence: str,
        subjects: Iterable[str] = (),
        *,
        severity: Severity = "warning",
        **values: Any,
    ) -> Self:
        names = tuple(map(str, subjects))
        text = _Sentences().format(sentence, subjects=names, **values)
        return cls.restored(text, code, severity, names, values)

    @classmethod
    def restored(
        cls,
        text: str,
        code: str,
        severity: Severity,
        subjects: Iterable[str],
        values: dict[str, Any],
    ) -> Self:
        """The inverse of ``plain``."""
        note = str.__new__(cls, text)
        note.code, note.severity, note.values = code, severity, values
        note.subjects = tuple(subjects)
        return note

    def plain(self) -> dict[str, Any]:
        return {"text": str(self), **vars(self)}

    def reworded(self, change: Callable[[str], str]) -> Self:
        """With ``change`` applied to the sentence and to the values that are text."""

        def changed(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return tuple(map(changed, value))
            return change(value) if isinstance(value, str) else value

        values = {name: changed(value) for name, value in self.values.items()}
        return self.restored(change(self), self.code, self.severity, self.subjects, values)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restored, (str(self), self.code, self.severity, self.subjects, self.values)


class _Sentences(Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        if isinstance(value, list | tuple):
            return ", ".join(value) if spec == "all" else listed(value, int(spec or 8))
        return format(value, spec)


class Place(str):
    """Where in a study something is wrong: a subject's row, or one cell and perhaps its file."""

    where: str
    subject: str
    column: str | None
    file: str

    def __new__(
        cls, where: str, subject: str = "", column: str | None = None, file: str = ""
    ) -> Self:
        place = str.__new__(cls, f"{where}: {file}" if file else where)
        place.where, place.subject, place.column, place.file = where, subject, column, file
        return place

    def problem(self, cause: str) -> Note:
        return Note(
            "bad-input",
            "{where}: {cause}",
            [self.subject] if self.subject else [],
            severity="problem",
            where=self.where,
            column=self.column,
            cause=f"{self.file}: {cause}" if self.file else cause,
        )


class InputError(ValueError):
    """Input that cannot be used. Each of ``problems`` names its place, cause and remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ClusterError(InputError):
    """The cluster failed, and not the fit, which can go on from its checkpoint."""


class Problems:
    """Collects problems, so that the user mends them all in one go."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        self.found.append(problem)

    @contextmanager
    def collect(self, place: str = "") -> Iterator[None]:
        """Keep the problems of an InputError raised inside, with ``place`` before each."""
        try:
            yield
        except InputError as error:
            self.found += [at(place, problem) for problem in error.problems]

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def count_warnings(notes: Iterable[str]) -> int:
    """A plain sentence, as a plug-in may give, counts as one."""
    return sum(getattr(note, "severity", "warning") != "info" for note in notes)


def at(place: str, cause: str) -> str:
    """The problem with its place before it. A ``Place`` makes it a note on that subject."""
    if place and isinstance(place, Place):
        return place.problem(cause)
    return f"{place}: {cause}" if place else cause


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else the whole list."""
    by_folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    if close:
        return f'Did you mean "{by_folded[close[0]]}"?'
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There is none."


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def reworded(message: str, change: Callable[[str], str]) -> str:
    """The message with ``change`` applied. A Note stays a Note."""
    return message.reworded(change) if isinstance(message, Note) else change(message)
