"""A method's Model, the Measures that it offers, and the Finding that an analysis makes of one."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Note, Problems, suggestion
from shapecomplex.io.atomic import write_atomically
from shapecomplex.io.names import file_names
from shapecomplex.io.references import path_text
from shapecomplex.io.store.folder import Rows
from shapecomplex.io.writing import write
from shapecomplex.plugins.checks import same_shape, study_notes
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.registry import MOMENTA, Method, method_of
from shapecomplex.progress import Job, Report
from shapecomplex.report import printing
from shapecomplex.report import view as views
from shapecomplex.report.content import Section
from shapecomplex.report.directions import ANATOMICAL, Directions, axis_words
from shapecomplex.report.figure import Figure
from shapecomplex.report.page import notebook_html
from shapecomplex.report.view import Camera, Colouring, Layer, Motion, View
from shapecomplex.report.words import counted
from shapecomplex.settings import FitSettings
from shapecomplex.shapes import topology
from shapecomplex.shapes.anatomy import Anatomy
from shapecomplex.shapes.correspondence import usual_names
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import apply, stacked
from shapecomplex.shapes.study import Provenance, Source, Study
from shapecomplex.shapes.types import Array, Complex, Shape, Surface
from shapecomplex.stats.classify import Products
from shapecomplex.stats.design import Design
from shapecomplex.stats.question import Asked, Question, ask, asked_by

if TYPE_CHECKING:
    from pandas import DataFrame

_SUBJECTS_SHOWN = 3  # on the page: those that fit worst
_NO_DOUBTS = ("large-covariance", "set-aside")  # warnings on files, which change no number


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """What a fit leaves behind. A subclass adds fields for its own numbers.

    Only the abstract members must be written. Arrays have one row per subject.
    """

    study: Study  # as prepared, in the subjects' own spaces
    settings: Any  # as given, so that a refit works its defaults out afresh
    notes: tuple[Note, ...] = ()
    registered: bool = False  # the subjects had no part in the template
    base: str | None = None  # the run that they were registered to
    run: str = ""  # tells this run's folder from another's
    seconds: float = 0.0  # that the fit took
    added: Mapping[str, Any] = field(default_factory=dict)  # measures from files, by name
    anatomy: Anatomy = field(default_factory=Anatomy)

    extends: ClassVar[bool] = False  # whether ``extended`` is written
    lasting_notes: ClassVar[tuple[str, ...]] = ()  # the codes that an extension cannot work out
    caption: ClassVar[str] = "Significant means a corrected p of 0.05 or less."  # of the 3-D view
    see_through: ClassVar[bool | None] = False
    glyphs: ClassVar[bool] = False  # whether each cell that is drawn stands for one point

    # Before a fit

    @classmethod
    def read(
        cls, arguments: Any, given: dict[str, Any], problems: Problems, report: Report
    ) -> tuple[Study, FitSettings]:
        """The study and settings, from a method's own arguments. Raises all problems so far."""
        raise NotImplementedError

    @classmethod
    def check(cls, study: Study, settings: Any, problems: Problems) -> None:
        """Adds what stops a fit."""
        return

    @classmethod
    def check_measure(cls, study: Study, name: str, problems: Problems) -> None:
        """Adds why a fit of this study lacks that measure, if that can be told without the fit."""
        return

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> Forecast | None:
        return None

    @classmethod
    def notes_ahead(cls, study: Study, settings: Any, job: Job | None = None) -> list[Note]:
        """Notes on the study before a fit. With a job, also those that take seconds to find."""
        return study_notes(study, study.structures)

    @classmethod
    def advice(cls, study: Study) -> str:
        """A sentence that ``check`` adds if the user named no method."""
        return ""

    # Fitting

    @classmethod
    def class_for(cls, settings: Any) -> type["Model"]:
        """The class that fits and holds a model with these settings, if a method has several."""
        return cls

    @classmethod
    @abstractmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        """Fits the study. What it keeps in the job's journal survives an interruption."""

    def extended(self, settings: Any, job: Job) -> Self:
        """Goes on with the fit. The settings are its own, with more iterations."""
        raise NotImplementedError

    def check_new(self, study: Study, problems: Problems) -> None:
        """Adds what stops ``with_new``."""
        problems.add(f"New subjects cannot be registered to {self.method.title}. Fit all together.")

    def with_new(self, study: Study, settings: Any, job: Job) -> Self:
        """New subjects, registered to the template."""
        raise NotImplementedError

    def anonymous(self) -> Self:
        """All that ``with_new`` needs, and nothing of any subject. Its one row is the template."""
        raise NotImplementedError

    def _template_alone(self, **settings: Any) -> dict[str, Any]:
        """The fields of ``anonymous`` that every model has."""
        study, frames = Study({"template": self.template}), self.study.provenance.sources.values()
        for frame, _ in Counter(source.frame for source in frames).most_common(1):
            sources = {
                ("template", name): Source("", "", "", frame, (), usual_names(self.study, name))
                for name in self.template
            }
            study.provenance = Provenance(sources)
        kept = replace(self.settings.lasting(), threads=None, device="auto", **settings)
        return {"study": study, "settings": kept}

    def other_sided(self, study: Study, job: Job) -> list[str]:
        """The new subjects who are mirror images of the template, if that can be told."""
        return []

    @property
    def untagged_frame(self) -> str | None:
        """The frame of new subjects' files, if no alignment would make up for another."""
        return None

    def same_shapes(self, study: Study) -> Callable[[str, str], bool]:
        """Tells by subject and structure whether the study has the shape that was fitted."""
        return lambda subject, name: same_shape(study[subject][name], self.study[subject][name])

    def swept(self, measure: Any, question: Question | None, settings: Any, job: Job) -> "Finding":
        """Fits again with other settings. Only a method with ``sweeps`` needs it."""
        raise NotImplementedError

    # What was fitted

    @property
    def method(self) -> Method:
        return method_of(self.settings)

    @property
    @abstractmethod
    def template(self) -> Complex: ...

    @abstractmethod
    def fitted(self, row: int) -> Complex:
        """The deformed template, in that subject's own space."""

    @property
    @abstractmethod
    def fit_errors(self) -> dict[str, dict[str, float]]:
        """In mm, by subject and structure."""

    @property
    @abstractmethod
    def measures(self) -> Mapping[str, "Measure"]:
        """What can be analysed, by name."""

    @property
    def alignments(self) -> Array:
        """(subjects, 4, 4), from template space to each subject's."""
        return np.tile(np.eye(4), (len(self.study), 1, 1))

    @property
    def costs(self) -> Array:
        return np.empty(0)

    @property
    def used(self) -> dict[str, Any]:
        """The settings that shaped the result, with the defaults filled in."""
        return {n: v for n, v in self.settings.stored().items() if n not in ("threads", "device")}

    @property
    def fixed_template(self) -> bool:
        return self.registered

    @property
    def can_go_on(self) -> bool:
        """Whether this very fit can be extended to more iterations."""
        return self.extends and not self.registered

    def warp(self, row: int) -> tuple[Callable[[Array], Array], Array, float] | None:
        """A subject's deformation of template space, the points where it acts, and its width."""
        return None

    def row_of(self, subject: str) -> int:
        if subject not in self.study:
            known = suggestion(str(subject), self.study)
            raise InputError(f"There is no subject {subject!r}. {known}")
        return self.study.subjects.index(subject)

    def measure_named(self, name: str | None) -> "Measure":
        """The measure of that name. None gives the global deformation, or else the first."""
        if name is None:
            return self.measures.get(GLOBAL) or next(iter(self.measures.values()))
        if not isinstance(name, str) or name not in self.measures:
            what = "deformation" if self.method.measures == MOMENTA else "measure"
            known = suggestion(str(name), self.measures)
            raise InputError(f"This result has no {what} {name!r}. {known}")
        return self.measures[name]

    def ask(self, *asked: Any) -> Question:
        """From by, groups, adjust, blocks, exclude and only. Its subjects are a measure's."""
        return ask(self.study.subjects, self.study.covariates, *asked)

    def as_tested(self, measure: "Measure") -> "Measure":
        """What is analysed of a further measure, which has a value for each row."""
        return measure

    def doubts(self, subjects: Collection[str]) -> list[Note]:
        """The fit's warnings that touch a finding on these subjects.

        All structures share an alignment and a deformation, so a doubt on one touches all.
        """
        return [
            note
            for note in self.notes
            if note.severity == "warning"
            and note.code not in _NO_DOUBTS
            and note not in self.anatomy.notes
            and (not note.subjects or any(subject in subjects for subject in note.subjects))
        ]

    def volumes(self, name: str, subjects: Sequence[str]) -> Array | None:
        """In mm³, of the shapes as given. If any has a hole, of the fits, to treat all alike."""
        if (key := (name, *subjects)) not in self._volumes:
            self._volumes[key] = self._measured_volumes(name, subjects)
        return None if (found := self._volumes[key]) is None else found.copy()

    @cached_property
    def _volumes(self) -> dict[tuple[str, ...], Array | None]:
        return {}

    def _measured_volumes(self, name: str, subjects: Sequence[str]) -> Array | None:
        shapes = [self.study[subject].get(name) for subject in subjects]
        if not all(shape is None or topology.is_solid(shape) for shape in shapes):
            if not topology.is_solid(self.template[name]):
                return None
            shapes = [self.fitted(self.row_of(subject))[name] for subject in subjects]

        def volume(shape: Shape | None) -> float:
            return topology.enclosed(shape) if isinstance(shape, Surface) else np.nan

        with Workers(self.settings.threads) as workers:
            return np.array(workers.map(volume, shapes))

    # Storing

    def arrays(self) -> dict[str, Any]:
        """The subclass's fields: plain values, arrays, shapes, and classes with a pinned tag."""
        return {name: getattr(self, name) for name in added_fields(type(self), Model)}

    @classmethod
    def fields_from(cls, arrays: dict[str, Any]) -> dict[str, Any]:
        """The inverse of ``arrays``, for every format that was released."""
        return {name: arrays[name] for name in added_fields(cls, Model) if name in arrays}

    def columns(self) -> dict[str, list[Any]]:
        """What the table of subjects gains, by title."""
        return {}

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        """Writes the method's own entries of a result folder."""
        return

    def displaced(self, folder: Path) -> list[str]:
        """Any further entries that go when the result is saved there."""
        return []

    def write_shapes(
        self,
        shapes: Mapping[str, Shape],
        folder: Path,
        subject: str | None = None,
        point_data: Mapping[str, Mapping[str, Array]] | None = None,
    ) -> None:
        """Writes VTK files in the inputs' frame, to overlay them even where the tag is ignored."""
        sources, names = self.study.provenance.sources, file_names(self.template)
        usual = Counter(source.frame for source in sources.values()).most_common(1)
        folder.mkdir(parents=True, exist_ok=True)
        for name, shape in shapes.items():
            source = sources.get((subject or "", name))
            frame = source.frame if source else usual[0][0] if usual else "ras"
            data = (point_data or {}).get(name)
            write(shape, folder / f"{names[name]}.vtk", frame=frame, point_data=data)

    # Showing

    @property
    def who(self) -> str:
        """As in "24 subjects"."""
        return counted(len(self.study), "subject")

    @property
    def scans_by_person(self) -> dict[str, tuple[str, ...]]:
        """Each person's subjects, where findings are of people."""
        return {}

    def summary(self) -> Section:
        """The fit in brief, for the terminal and a notebook."""
        return Section("Fit", f"Fitted {self.who}.")

    def overview(self, findings: Sequence["Finding"]) -> Section | None:
        """What the fit itself found, if that is more than a template. The report leads with it."""
        return None

    def quality_section(self, findings: Sequence["Finding"]) -> Section:
        """The report's section on the fit. Its title is the report's topic."""
        return Section("Shape", "")

    @classmethod
    def drawing(cls, template: Complex) -> Complex:
        """A template as surfaces, bundles and landmarks."""
        return drawn(template)

    @cached_property
    def drawn(self) -> Complex:
        return self.drawing(self.template)

    @property
    def camera(self) -> Camera:
        return views.camera_from(views.broadside(self.template))

    def view(self, findings: Sequence["Finding"], in_panel: bool) -> View:
        """What the slider offers after the findings' own motions."""
        errors = self.fit_errors
        worst = sorted(errors, key=lambda subject: -max(errors[subject].values()))
        return View([self.onto(s) for s in (self.study if in_panel else worst[:_SUBJECTS_SHOWN])])

    def onto(self, subject: str) -> Motion:
        row = self.row_of(subject)
        end = apply(np.linalg.inv(self.alignments[row]), stacked(self.fitted(row)))
        frames = np.array([stacked(self.template), end], np.float32)
        return Motion(f"Onto {subject}", "subject", 0, 1, frames, ends=(subject,))

    def for_panel(self, findings: Sequence["Finding"], view: View) -> dict[str, Any]:
        """Entries of the panel's presentation that the method adds or replaces."""
        return {}


class Measure:
    """Something that every subject has at the template's points.

    ``values`` are (subjects, points) by structure, with NaN where a subject has none. With
    ``is_axis`` they are unit vectors without a sign, (subjects, points, 3).
    """

    is_axis = False
    is_usual = True  # tested unless the user names a measure
    factor = 1.0  # from the stored unit to the one that is shown
    point = "point"  # what the template's points are called
    mean_over = "each subject's own voxels"  # what ``means`` are taken over
    comparatives: tuple[str, str] | None = None  # as in "thicker" and "thinner"

    def __init__(
        self, model: Model, name: str, title: str, unit: str, values: Mapping[str, Array]
    ) -> None:
        self.model, self.name, self.title, self.unit = model, name, title, unit
        self._values = values

    @property
    def values(self) -> Mapping[str, Array]:
        return self._values

    def asked(self, question: Question) -> Asked:
        return replace(asked_by(question), measure=self.name)

    def rows(self, subjects: Iterable[str]) -> list[int]:
        rows = {subject: row for row, subject in enumerate(self.model.study)}
        return [rows[subject] for subject in subjects]

    def scan_of(self, subject: str) -> tuple[Model, str]:
        """The model and its subject in whose space this subject's maps are written."""
        return self.model, subject

    def weighted(self, question: Question) -> Question:
        """With the subjects' precisions, if some were measured better than others."""
        return question

    def means(self, structure: str, subjects: Sequence[str]) -> Array | None:
        """One number per subject for the whole structure, if that is to be tested too."""
        return None

    def cautions(self, question: Question) -> list[Note]:
        return []

    def scope(self) -> list[str]:
        """Sentences on what a test of it does and does not mean."""
        return []

    def doubt(self, test: Any) -> str:
        """A sentence for the headline of a significant test that was stored without margins."""
        return ""

    def margins(self, structure: str, subjects: Sequence[str], design: Design) -> Array | None:
        """(contrasts, points): how much of a difference may be one of shape, and does not count."""
        return None

    def drawn(self, values: Mapping[str, Array | None]) -> Array:
        """From values by structure to one for each point that is drawn."""
        return views.at_drawn_points(self.model.template, values)

    def between_means(self, test: Any, title: str, ends: tuple[str, ...]) -> Motion:
        """What moves between two of a test's means. By default nothing does."""
        frames = np.array([stacked(self.model.drawn)] * 2, np.float32)
        return Motion(title, "means", 0, 1, frames, ends=ends)

    def tables(self, test: Any) -> dict[str, Rows]:
        """Further tables for a test of this measure, by the names of their CSV files."""
        return {}

    def write(self, test: Any, folder: Path) -> None:
        """Writes further files into the folder of a test of this measure."""


@dataclass(frozen=True)
class Structure:
    """What a deformation does to one structure. Arrays have a row per subject of a question."""

    present: Array  # whether the subject has this structure
    velocities: Array  # (subjects, control points nearest to this structure, 3), mm
    displacements: Array  # (subjects, points, 3), mm
    normals: Array | None = None  # (points, 3), outward; for surfaces
    log_areas: Array | None = None  # (subjects, points); for surfaces
    volumes: Array | None = None  # mm³; for closed surfaces
    densities: dict[str, Array] = field(default_factory=dict)  # of its ends, on each surface
    currents: Array | None = None  # (subjects, numbers), whose norm is roughly the current's
    shape: Shape | None = None  # in the template
    corresponds: bool = True  # whether the fit sees its points slide along it
    sizes: Array | None = None  # logarithms: of the fit's volume, or else of its cubed radius
    # Where all of these are rates of change:
    usual_volume: float | None = None  # mm³, of which ``volumes`` are the change
    span: float = 1.0  # the time over which a motion follows them


class Posture(NamedTuple):
    """The template somewhere along a motion."""

    shapes: Complex
    momenta: Array
    pose: Array = np.eye(4)  # that follows the deformation, to hold an anchor still


class Momenta(Measure, ABC):
    """One of the subjects' deformations. Its ``values`` are displacements, in mm."""

    names: list[str]  # the structures that it is judged by
    probes, surface = "at the control points", "template"  # where velocities and maps are read
    usual_folds: str | None = None
    align: str | None = None  # what the alignment removed, if an anchor can take its place

    @abstractmethod
    def tested(
        self, subjects: Sequence[str], workers: Workers, test: Callable[[dict[str, Structure]], Any]
    ) -> Any:
        """Runs the test on the structures that any of the subjects has, and completes it."""

    @abstractmethod
    def between(self, test: Any, first: int, second: int, position: float) -> Posture:
        """The posture between two of the test's means: ``first`` at 0, and ``second`` at 1."""

    @abstractmethod
    def discriminant(self, test: Any, position: float, in_sd: bool = False) -> Posture:
        """From midway between the first two means, in units of their distance or of the spread."""

    @abstractmethod
    def motion(self, still: Motion, posture: Callable[[float], Posture], stops: int) -> Motion:
        """``still`` with its frames filled in, from ``stops`` evenly spaced postures."""

    @abstractmethod
    def write_posture(self, shapes: Complex, folder: Path) -> None: ...

    @abstractmethod
    def velocities(self) -> dict[str, Array]:
        """(subjects, probes, 3), by the nearest structure."""

    @abstractmethod
    def refitted(
        self, training: Mapping[str, Complex], unseen: Mapping[str, Complex], workers: Workers
    ) -> tuple[Any, dict[str, Array], dict[str, Array]]:
        """An atlas of the training subjects alone, their velocities, and those of the others."""

    def start_for(
        self, common: Mapping[str, Complex], others: Mapping[str, Complex], workers: Workers
    ) -> Any:
        """A start, shaped by ``common`` alone, for folds that hold out only ``others``. Or None."""
        return None

    def refitted_from(
        self,
        start: Any,
        training: Mapping[str, Complex],
        unseen: Mapping[str, Complex],
        workers: Workers,
    ) -> tuple[Any, dict[str, Array], dict[str, Array]]:
        """As ``refitted``, from what ``start_for`` gave."""
        return self.refitted(training, unseen, workers)

    @abstractmethod
    def inner_products(self, subjects: Sequence[str], job: Job) -> dict[str, Products]:
        """For Gori's classifier: under "lda", and for any deformations to set beside it."""

    def suffice(self, structures: Collection[str]) -> bool:
        """Whether an atlas of only these has this deformation."""
        return bool(set(structures) & set(self.names))

    def classifier_wording(self) -> tuple[str, list[str], list[Note]]:
        """What Gori's classifier is said to use, with sentences and notes on that."""
        return self.title, [], []


@dataclass(frozen=True, kw_only=True)
class Finding(ABC):
    """What an analysis found. A subclass adds fields for its numbers, and pins a tag for them.

    The terminal, the result folder, the page and the panel are all made from its methods, each of
    which gets the measure that was analysed. Only ``section`` must be written.
    """

    asked: Asked
    notes: tuple[Note, ...] = ()
    analysis: str = ""  # the pipeline fills in these two
    task: str = ""  # a digest of all that it depends on

    is_test: ClassVar[bool] = False  # tests lead the page, which counts them

    @abstractmethod
    def section(self, measure: Any) -> Section: ...

    @property
    def directions(self) -> Directions:
        """What the directions of space are called in it."""
        return ANATOMICAL

    @classmethod
    def together(cls, findings: Sequence[Any], titles: Sequence[str]) -> list[Any]:
        """The findings of one run, each allowing for the others. ``titles`` are their measures'."""
        return list(findings)

    def alone(self) -> Self:
        """Without what ``together`` took from the others, one of which no longer holds."""
        return self

    def tables(self, measure: Any) -> dict[str, Rows]:
        """Each becomes a CSV file and a DataFrame."""
        return {}

    def maps(self, measure: Any) -> dict[str, dict[str, Array]]:
        """By title and structure, a value at each template point, in the measure's unit."""
        return {}

    def numbers(self) -> dict[str, Any]:
        """The main numbers by name, as Slicer's console returns them."""
        found = {name: getattr(self, name) for name in added_fields(type(self), Finding)}
        return {n: v for n, v in found.items() if isinstance(v, str | int | float)}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        """What the finding's summary.json holds."""
        return self.numbers()

    def write(self, measure: Any, folder: Path) -> None:
        """Writes meshes and images into the finding's folder."""
        maps, template = self.maps(measure), measure.model.template
        data = {n: {title: by[n] for title, by in maps.items() if n in by} for n in template}
        if maps:
            measure.model.write_shapes(template, folder / "maps", point_data=data)

    def figure(self, measure: Any, directions: Directions, groups: Any = None) -> Figure:
        """What its figure for print holds. ``groups`` are the pair that the user chose, if any."""
        if groups is not None:
            raise InputError("This finding has no contrasts to choose from. Leave that out.")
        section, colourings = self.section(measure), self._colourings(measure)
        return Figure(
            headline=section.headline,
            shapes=measure.model.drawn,
            colourings=colourings,
            scan=measure.model.anatomy.scan,
            plots=section.plots,
            directions=directions,
        ).showing(colourings)

    def write_figure(self, measure: Any, folder: Path) -> tuple[str, str] | None:
        """Returns it as a data URL, with its caption; or None if there is nothing to draw."""
        figure = self.figure(measure, self.directions)
        return printing.keep_figure(figure, folder) if figure.shown or figure.plots else None

    def _colourings(self, measure: Any) -> list[Colouring]:
        drawn = {title: measure.drawn(values) for title, values in self.maps(measure).items()}
        return [views.effect(t, measure.unit, v, bool((v < 0).any())) for t, v in drawn.items()]

    def view(self, measure: Any, among_others: bool) -> View:
        """Its motions and colourings. ``among_others``: the measure has more such findings."""
        if not (colourings := self._colourings(measure)):
            return View()
        frames = np.array([stacked(measure.model.drawn)] * 2, np.float32)
        still = Motion(self.section(measure).title, "still", 0, 1, frames, maps=0)
        return View([still], [Layer(colourings, measure.model.camera)])

    def in_brief(self, measure: Any, among_others: bool) -> list[str]:
        """The headline and sentences for the panel, which lists all measures together."""
        section = self.section(measure)
        return [section.headline, *section.sentences]

    def listed_regions(self, measure: Any, among_others: bool) -> list[views.ListedRegion]:
        """Those that the panel offers to turn the view to, with the layers of ``view``."""
        return []

    @classmethod
    def for_panel(cls, model: Model, latest: Sequence[Self]) -> dict[str, Any]:
        """Entries of the panel's presentation, from the answers to the last question."""
        return {}

    def answer(self, measure: Any) -> "Answer":
        copied = deepcopy(self)
        answer = Answer(self, measure)
        vars(answer).update({n: getattr(copied, n) for n in added_fields(type(self), Finding)})
        return answer


class Answer:
    """A finding as Python's user gets it. Changing it changes nothing in the result."""

    def __init__(self, finding: Finding, measure: Any) -> None:
        self._finding, self._measure = finding, measure
        self.groups: tuple[str, ...] = finding.asked.groups
        self.notes: list[str] = list(map(str, finding.notes))

    @cached_property
    def tables(self) -> "dict[str, DataFrame]":
        """Each table of the finding as a DataFrame, by the name of its CSV file."""
        from pandas import DataFrame

        tables = self._finding.tables(self._measure)
        return {name: DataFrame(list(rows)) for name, rows in tables.items() if rows}

    def figure(
        self,
        path: str | PathLike[str],
        *,
        width: float = printing.WIDTH,
        dpi: float = printing.DPI,
        axes: str | Sequence[str] | None = None,
        map: str | None = None,
        structures: str | Sequence[str] | None = None,
        contrast: Sequence[Any] | None = None,
    ) -> str:
        """Write the figure for print as .png, .pdf or .svg, and return its caption.

        The caption is also written beside it, as NAME-caption.txt. ``width`` is in mm, and ``axes``
        is as in ``compare``. ``map`` is the start of a colouring's title in the report,
        ``structures`` are those that get views, and ``contrast`` is a pair among several groups.
        """
        directions = self._finding.directions if axes is None else Directions(axis_words(axes))
        figure = self._finding.figure(self._measure, directions, contrast).chosen(map, structures)
        if not (figure.shown or figure.plots):
            raise InputError("This finding has no map and no plot to draw. Use its tables.")
        data, caption = printing.figure_file(figure, path := Path(path_text(path)), width, dpi)
        write_atomically(path, data)
        write_atomically(printing.caption_beside(path), f"{caption}\n".encode())
        return caption

    def _repr_html_(self) -> str:
        return notebook_html([self._finding.section(self._measure)], self.notes)

    def __repr__(self) -> str:
        return f"<{self._finding.section(self._measure).headline}>"

    if TYPE_CHECKING:  # the rest depends on the analysis and on the measure

        def __getattr__(self, name: str) -> Any: ...

        def __getitem__(self, key: Any) -> Self: ...  # several come as a dict


def added_fields(kind: Any, base: Any) -> list[str]:
    inherited = {field.name for field in fields(base)}
    return [field.name for field in fields(kind) if field.name not in inherited]
