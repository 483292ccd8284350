"""Norms and assessments as users have them: made, stored, opened and applied."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.io.atomic import check_writable, reading, staged
from shapecomplex.io.store.arrays import read_arrays, taking_apart, write_arrays
from shapecomplex.io.store.folder import ARRAYS, NORMS, SUMMARY, write_json
from shapecomplex.norms import pages
from shapecomplex.norms.assessment import GOOD, Assessment, assessed, row_of
from shapecomplex.norms.covariates import Adjustment, Values
from shapecomplex.norms.readings import readings_of
from shapecomplex.norms.usual import Usual, at_site, check_site, controls_of, fit_usual
from shapecomplex.pipeline import amending, saving
from shapecomplex.pipeline.fitting import checked_registration
from shapecomplex.pipeline.progress import load_kernels
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job
from shapecomplex.report.words import joined
from shapecomplex.shapes.sides import MIRRORED_ROWS
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.topology import is_solid
from shapecomplex.shapes.types import Bundle, Complex, Surface
from shapecomplex.version import __version__

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT, FORMAT_VERSION = "shapecomplex-norms", 1
_ENTRIES = (NORMS, "norms.npz", "template")


class Norms:
    """What is usual among controls, with no id and no one's own shape. ``fit_norms`` makes it.

    Examples
    --------
    >>> list(norms.template), norms.covariates
    (['hippocampus'], ['age'])
    """

    def __init__(self, base: Model, usual: Usual, notes: Sequence[Note] = ()) -> None:
        self._base, self._usual, self._notes = base, usual, tuple(notes)

    @property
    def template(self) -> Complex:
        """By structure. Every map has a value for each of its points."""
        return dict(self._base.template)

    @property
    def covariates(self) -> list[str]:
        """The columns that a person needs, to be assessed."""
        return list(self._usual.adjustment.columns)

    @property
    def measures(self) -> list[str]:
        """Those that are mapped. The p-value rests on the first, and on the volumes."""
        return list(self._usual.maps)

    @property
    def notes(self) -> list[str]:
        """Of their making. They may name subjects, and so are not saved."""
        return list(map(str, self._notes))

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that ``load`` opens. Only ``overwrite`` replaces other norms."""
        check_target(folder := Path(folder), overwrite)
        base, usual = self._base, self._usual
        summary = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "model": base.method.name,
            "controls": usual.controls,
            "site_controls": usual.site_controls,
            "structures": list(usual.moves),
            "measures": self.measures,
            "covariates": choices_of(self),
            "settings": base.used,
        }
        with staged(folder, _ENTRIES) as draft:
            write_json(draft / NORMS, summary)
            write_arrays(draft / _ENTRIES[1], {"base": saving.arrays_of(base), "usual": usual})
            base.write_shapes(base.template, draft / "template")

    def __str__(self) -> str:
        return f"Norms of {joined(list(self._usual.moves))}, from {pages.basis_of(self._usual)}"

    def __repr__(self) -> str:
        return f"<{self}>"


def choices_of(norms: Norms) -> dict[str, list[Any]]:
    """By covariate: its labels, or the two ends of its range."""
    columns = norms._usual.adjustment.columns.items()
    return {n: [c.site] if c.site else list(c.labels or (c.low, c.high)) for n, c in columns}


def _check_folder(folder: Path, entries: Sequence[str], what: str, overwrite: bool) -> None:
    check_writable(folder)
    clashes = [name for name in (*entries, SUMMARY, ARRAYS) if (folder / name).exists()]
    if clashes and (entries[0] not in clashes or SUMMARY in clashes):
        raise InputError(
            f"{folder} already has {listed(clashes)}. Give {what} a folder of their own."
        )
    if clashes and not overwrite:
        raise InputError(
            f"{folder} holds other {what}. Choose another folder, or pass --overwrite (in Python, "
            "overwrite=True) to replace them."
        )


def check_target(folder: Path, overwrite: bool) -> None:
    _check_folder(folder, _ENTRIES, "norms", overwrite)


def check_assessments_target(folder: Path, overwrite: bool) -> None:
    _check_folder(folder, pages.ENTRIES, "assessments", overwrite)


def read_norms(folder: Path) -> Norms:
    with reading(folder):
        try:
            summary = json.loads((folder / NORMS).read_bytes())
            version, method = summary["format_version"], summary["model"]
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            remedy = "Give the folder that shapecomplex norms wrote."
            if (folder / SUMMARY).exists():
                remedy = "It is a result. Make norms of it first, with shapecomplex norms."
            raise InputError(f"{folder} holds no norms. {remedy}") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{folder} has format version {version}, and ShapeComplex {__version__} reads "
                f"norms up to {FORMAT_VERSION}. Update ShapeComplex."
            )
        method, arrays = saving.method_named(method, folder), read_arrays(folder / _ENTRIES[1])
    with taking_apart(folder / _ENTRIES[1]):
        return Norms(saving.model_from(method, arrays["base"]), arrays["usual"])


def norms_of(
    model: Model, adjust: Any, only: Any, exclude: Any, threads: int | None, job: Job
) -> Norms:
    if not model.method.has_norms:
        raise InputError(
            f"Norms cannot be made of {model.method.title}. Fit the controls with shapecomplex "
            "atlas, and make norms of that."
        )
    base = model.anonymous()
    controls_of(model, adjust, only, exclude)  # which raises before the long work
    with Workers(threads) as workers:
        job = replace(job, workers=workers)
        if model.used.get("bayesian"):  # its covariance is not kept, so all are fitted without it
            again = base.with_new(model.study, base.settings, job)
            model = replace(again, notes=model.notes, added=model.added)
        usual, notes = fit_usual(model, adjust, only, exclude, job)
    return Norms(base, usual, notes + _likeness_notes(model))


def _likeness_notes(model: Model) -> list[Note]:
    """Only closed surfaces and corresponding points start from a mean."""
    metrics = model.used.get("metric", {})
    names = [
        name
        for name, shape in model.template.items()
        if isinstance(shape, Surface | Bundle)
        and not is_solid(shape)
        and metrics[name] != "landmark"
    ]
    text = (
        "The template of {structures:all} started from real subjects' shapes, and may still be "
        "close to one. Look at it before you pass the norms on."
    )
    return [Note("template-likeness", text, structures=names)] * bool(names)


def _checked(norms: Any, study: Any) -> None:
    if not isinstance(norms, Norms):
        raise InputError(
            f"The norms are a {type(norms).__name__}. Give those of fit_norms or of load."
        )
    if not isinstance(study, Study):
        raise InputError(f"The study is a {type(study).__name__}. Make one with read_study(table).")


def _registered(
    norms: Norms,
    study: Study,
    adjustment: Adjustment,
    measures: Any,
    given: Mapping[str, Any],
    problems: Problems,
    job: Job,
) -> tuple[Model, dict[str, Values]]:
    """Raises all that is wrong first. ``measures`` is a table's file, or by name and subject."""
    base, values = norms._base, adjustment.values_in(study, problems)
    if lacking := [s for s in study if not study[s].keys() & norms._usual.moves.keys()]:
        problems.add(
            f"The norms are of {joined(list(norms._usual.moves))}, and {listed(lacking)} have "
            "none of that. Name the columns so."
        )
    for name in measures if isinstance(measures, Mapping) else ():
        if str(name).strip().lower() not in norms.measures:
            problems.add(
                f'The norms have no measure "{name}". {suggestion(str(name), norms.measures)}'
            )
    settings = checked_registration(
        base, study, {"iterations": base.settings.iterations, **given}, problems
    )
    with Workers.of(settings) as workers:
        job = replace(job, workers=workers)
        load_kernels(job.report)
        for subject in base.other_sided(study, job):
            cause = (
                "it fits the norms clearly better in a mirror, so it is probably of the other "
                "side. Check its label and its frame. To assess it all the same, mirror it, as in "
                f"--mirror subject={subject}."
            )
            problems.add(place_of(study, subject, next(iter(study[subject]))).problem(cause))
        problems.raise_any()
        model = replace(base.with_new(study, settings, job), registered=True)
        model = replace(model, notes=(*model.notes, *study.provenance.notes))
        if isinstance(measures, Mapping):
            each = (amending.measure_from(model, n, files, job) for n, files in measures.items())
            model = amending.amended(model, sum(each, amending.Changes()))
        elif measures is not None:
            model = amending.amended(model, amending.measures_from(model, Path(measures), job))
    return model, values


def calibrated(
    norms: Norms,
    study: Study,
    measures: Any,
    given: Mapping[str, Any],
    problems: Problems,
    job: Job,
) -> Norms:
    _checked(norms, study)
    with problems.collect():
        check_site(norms._usual, study)
    usual = replace(norms._usual, adjustment=norms._usual.adjustment.at_new_site(study))
    model, values = _registered(norms, study, usual.adjustment, measures, given, problems, job)
    with Workers(model.settings.threads) as workers:
        people = assessed(usual, model, read := readings_of(model, workers), values, workers)
    odd = [one for one in people.values() if one.quality != GOOD]
    if 0 < 2 * len(odd) < len(people):  # if most look so, that is how the site segments
        told = (f"Subject {o.subject} is no control to calibrate by. {o.notes[0]}" for o in odd)
        raise InputError(*told)
    return Norms(norms._base, *at_site(usual, model, read, values))


class Assessments(Mapping[str, Assessment]):
    """What ``assess`` found, by subject."""

    def __init__(self, norms: Norms, people: dict[str, Assessment], model: Model) -> None:
        self._norms, self._people, self._threads = norms, people, model.settings.threads
        sources = model.study.provenance.sources.items()
        self._frames = {subject: source.frame for (subject, _), source in sources}
        told = (*model.study.provenance.notes, *(n for m in model.added.values() for n in m.notes))
        # What was mirrored is mirrored back, so that note does not hold here.
        self.notes: list[str] = [str(note) for note in told if note.code != MIRRORED_ROWS]

    def __getitem__(self, subject: str) -> Assessment:
        return self._people[subject]

    def __iter__(self) -> Iterator[str]:
        return iter(self._people)

    def __len__(self) -> int:
        return len(self._people)

    def __repr__(self) -> str:
        return f"<{pages.cohort_sentence([*self.values()])}>"

    def table(self) -> "DataFrame":
        """What assessments.csv holds, indexed by subject."""
        from pandas import DataFrame

        return DataFrame(map(row_of, self.values())).set_index("subject")

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write each person's page and meshes, the table, and the cohort's page."""
        write_assessments(self, Path(folder), overwrite, Job())


def write_assessments(found: Assessments, folder: Path, overwrite: bool, job: Job) -> Path:
    """Returns the page to open."""
    check_assessments_target(folder, overwrite)
    norms, people = found._norms, [*found.values()]
    with staged(folder, pages.ENTRIES) as draft, Workers(found._threads) as workers:
        job = replace(job, workers=workers)
        pages.write_assessments(norms._usual, norms.template, people, found._frames, draft, job)
    return folder / pages.first_page(people)


def assessments_of(
    norms: Norms,
    study: Study,
    measures: Any,
    given: Mapping[str, Any],
    problems: Problems,
    job: Job,
) -> Assessments:
    _checked(norms, study)
    usual = norms._usual
    model, values = _registered(norms, study, usual.adjustment, measures, given, problems, job)
    with Workers(model.settings.threads) as workers:
        people = assessed(usual, model, readings_of(model, workers), values, workers)
    return Assessments(norms, people, model)
