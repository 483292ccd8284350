"""What a fit returns."""

from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, suggestion
from shapecomplex.files import result_folder
from shapecomplex.files.record import Record
from shapecomplex.files.staging import staged
from shapecomplex.models.atlas.model import settings_used
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex


class Result:
    """A template, and each subject's deformation of it. Made by a fit, or by ``load``.

    What it hands out are copies, so changing them changes nothing here.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def subjects(self) -> list[str]:
        """The ids, in the table's order."""
        return self._record.study.subjects

    @property
    def covariates(self) -> dict[str, Covariate]:
        """By column, then by subject."""
        return deepcopy(self._record.study.covariates)

    @property
    def template(self) -> Complex:
        """By structure, in template space."""
        return dict(self._record.fit.atlas.template)

    @property
    def control_points(self) -> dict[str, Array]:
        """(n, 3), by deformation."""
        return deepcopy(self._record.fit.atlas.control_points)

    @property
    def momenta(self) -> dict[str, Array]:
        """(subjects, n, 3), by deformation."""
        return deepcopy(self._record.fit.momenta)

    @property
    def costs(self) -> Array:
        """The cost after each iteration."""
        return self._record.fit.costs.copy()

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        """The mean surface distance of the fit in mm, by subject, then by structure."""
        return deepcopy(self._record.fit_errors)

    @property
    def settings(self) -> dict[str, Any]:
        """The values that were used, defaults included."""
        return settings_used(self._record.fit.atlas, self._record.settings)

    @property
    def notes(self) -> list[str]:
        """What was assumed, and what deserves a look."""
        return list(self._record.notes)

    def fitted(self, subject: str) -> Complex:
        """The deformed template, in that subject's own space."""
        return self._record.fit.fitted(self._index(subject))

    def alignment(self, subject: str) -> Array:
        """The 4×4 from template space to that subject's space."""
        return self._record.fit.alignments[self._index(subject)].copy()

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result folder. Another run's result is replaced only with ``overwrite``."""
        folder = Path(folder)
        result_folder.check_target(folder, overwrite, self._record.run)
        with staged(folder, result_folder.ENTRIES) as draft:
            result_folder.write_record(self._record, draft)
            result_folder.write_subjects(self._record, draft, {})

    def _index(self, subject: str) -> int:
        if subject not in self._record.study:
            raise InputError(
                f"There is no subject {subject!r}. {suggestion(str(subject), self.subjects)}"
            )
        return self.subjects.index(subject)

    def __repr__(self) -> str:
        return f"Result({len(self.subjects)} subjects; {', '.join(self.template)})"


def load(folder: str | PathLike[str]) -> Result:
    """Open a result folder. It needs none of the study's files."""
    return Result(result_folder.read_record(Path(folder)))


def record_of(result: object) -> Record:
    if not isinstance(result, Result):
        raise InputError(
            f"The result is a {type(result).__name__}. Give what a fit returned, or load(folder)."
        )
    return result._record
