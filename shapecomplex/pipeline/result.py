"""What a fit returns."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.pipeline import amending, saving
from shapecomplex.pipeline.amending import Changes
from shapecomplex.pipeline.showing import section_of
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.plugins.registry import methods
from shapecomplex.progress import Job, silent
from shapecomplex.report.content import Section
from shapecomplex.report.page import notebook_html
from shapecomplex.settings import finite
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array, Complex

if TYPE_CHECKING:
    from pandas import DataFrame

SD = (2.0,)
_FIXED_COVARIATES = (
    "A result's covariates cannot be changed in place. Use result.with_covariates(...), or work "
    "on copy.deepcopy(result.covariates)."
)


class NotOffered(InputError, AttributeError):
    """An attribute that the result lacks or cannot change. ``hasattr`` sees an AttributeError."""


class _ReadOnly(dict[str, Any]):
    """A copy of it is a plain dict."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotOffered(_FIXED_COVARIATES)

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Result:
    """A template, and each subject's fit to it. A fit or ``load`` makes one.

    What it hands out are copies. Each method adds attributes of its own, such as ``momenta`` and
    ``mode``: ``dir(result)`` lists them.

    Examples
    --------
    >>> result.template["hippocampus"].points.shape[1]
    3
    """

    def __init__(self, model: Model, findings: Sequence[Finding] = ()) -> None:
        self._model = model
        self._new: list[Finding] = []  # the latest first
        self._earlier = list(findings)  # as they were loaded
        self._changes = Changes()  # since then

    @property
    def _findings(self) -> list[Finding]:
        return saving.merged(self._new, self._earlier)

    @property
    def subjects(self) -> list[str]:
        """The ids, in the table's order."""
        return self._model.study.subjects

    @property
    def covariates(self) -> dict[str, Covariate]:
        """By column, then by subject. They are read-only."""
        return _ReadOnly({name: _ReadOnly(by) for name, by in self._model.study.covariates.items()})

    @property
    def template(self) -> Complex:
        """By structure, in template space."""
        return dict(self._model.template)

    @property
    def costs(self) -> Array:
        """The cost after each iteration."""
        return self._model.costs.copy()

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        """The mean distance of the fit in mm, by subject, then by structure."""
        return deepcopy(self._model.fit_errors)

    @property
    def settings(self) -> dict[str, Any]:
        """The values that were used, defaults included."""
        return deepcopy(self._model.used)

    @property
    def notes(self) -> list[str]:
        """What was assumed, and what deserves a look."""
        return list(map(str, self._model.notes))

    def fitted(self, subject: str) -> Complex:
        """The deformed template by structure, in that subject's own space."""
        return dict(self._model.fitted(self._model.row_of(subject)))

    def alignment(self, subject: str) -> Array:
        """The 4×4 from template space to that subject's space."""
        return self._model.alignments[self._model.row_of(subject)].copy()

    def table(self) -> "DataFrame":
        """What subjects.csv holds, indexed by subject.

        Its columns are the covariates, fit errors in mm, mode scores in standard deviations,
        "<structure> volume" in mm³ and "<structure> area" in mm².
        """
        from pandas import DataFrame

        columns = saving.subject_columns(self._model).items()
        filled = {name: [np.nan if v is None else v for v in values] for name, values in columns}
        return DataFrame(filled).set_index("subject")

    def values(self, measure: str | None = None) -> "DataFrame":
        """Each subject's value at each template point, with a row for each, as R wants them.

        ``measure`` is as in ``compare``. Shape is the displacement in mm, in the fit's alignment.
        """
        from pandas import DataFrame

        return DataFrame(amending.value_columns(self._model, measure))

    def with_covariates(
        self, covariates: "str | PathLike[str] | DataFrame | Mapping[str, Any]"
    ) -> "Result":
        """A result with these covariates added or corrected. Nothing is fitted again.

        They are a table's file, a DataFrame, or ``{column: {subject: value}}``. An empty cell
        changes nothing. Findings that rest on a changed column are not carried over.
        """
        return changed(self, amending.covariates_from(self._model, covariates))

    def with_measure(self, name: str, files: Mapping[str, Any]) -> "Result":
        """A result with a further measure for ``compare``, read at the template's points.

        ``files`` is ``{subject: file}`` or ``{subject: {structure: file}}``: scalar images,
        tensors for fa, md, ad or rd, or a value for each vertex of the subject's own mesh.
        """
        with Workers(self._model.settings.threads) as workers:
            return changed(self, amending.measure_from(self._model, name, files, Job(workers)))

    def with_anatomy(
        self,
        files: "str | PathLike[str] | DataFrame | Mapping[str, Any]",
        *,
        lookup_table: str | PathLike[str] | None = None,
    ) -> "Result":
        """A result with a mean scan, or with names for its parts. Its findings are kept.

        ``files`` is a table's file, a DataFrame or ``{column: {subject: file}}``, with a column
        "scan", "parcellation" or both. ``lookup_table`` names the parcellation's labels. A file
        that cannot be used is left out, and named in ``notes``.
        """
        return changed(self, amending.anatomy_from(self._model, files, lookup_table, silent))

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, sd: Sequence[float] = SD
    ) -> None:
        """Write the result folder, with the report and the analyses that were run on this result.

        Another run's result is replaced only with ``overwrite``. ``sd`` says at which standard
        deviations, to either side, the meshes of the modes are written.
        """
        sd = standard_deviations(sd)
        saving.save(
            self._model, self._new, self._earlier, Path(folder), overwrite, sd, self._changes
        )

    def __getattr__(self, name: str) -> Any:
        offering = [method for method in methods().values() if name in method.attributes]
        if not offering:
            raise AttributeError(f"A result has no attribute {name!r}.", name=name, obj=self)
        if (method := self._model.method) not in offering:
            raise NotOffered(
                f"This result is {method.title}, which has no {name}. That needs "
                f"{offering[0].title}{', or the like' * (len(offering) > 1)}. Fit one with "
                f"fit_{offering[0].name}."
            )
        return getattr(self._model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covariates":
            raise NotOffered(_FIXED_COVARIATES)
        if any(name in method.attributes for method in methods().values()):
            raise NotOffered(f"A result's {name} cannot be changed. Work on a copy.")
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._model.method.attributes]

    def __repr__(self) -> str:
        return f"Result({self._model.who}; {', '.join(self.template)})"

    def _repr_html_(self) -> str:
        headlines = [section_of(self._model, finding).headline for finding in self._findings]
        sections = [self._model.summary(), *(Section("", headline) for headline in headlines)]
        return notebook_html(sections, self.notes)


def load_result(folder: str | PathLike[str]) -> Result:
    return Result(*saving.read_result(Path(folder)))


def model_of(result: object) -> Model:
    if not isinstance(result, Result):
        raise InputError(
            f"The result is a {type(result).__name__}. Give what a fit returned, or load(folder)."
        )
    return result._model


def changed(result: Result, changes: Changes) -> Result:
    before, model = result._model, amending.amended(result._model, changes)
    found = Result(model, amending.holding(result._earlier, before, model))
    found._new, found._changes = (
        amending.holding(result._new, before, model),
        result._changes + changes,
    )
    return found


def add_to_folder(result: Result, findings: Sequence[Finding], folder: Path) -> list[Path]:
    """Adds the findings, and the result's changes. Returns the findings' subfolders."""
    return saving.add(result._model, findings, folder, result._changes)


def findings_of(result: Result) -> list[Finding]:
    """The findings that were loaded with it or run on it, the latest first."""
    return result._findings


def remember(result: Result, findings: Sequence[Finding]) -> None:
    result._new = saving.merged(findings, result._new)


def standard_deviations(sd: Any) -> list[float]:
    values = sd if isinstance(sd, Sequence) and not isinstance(sd, str) else [sd]
    return sorted({abs(finite(value)) for value in values} - {0})
