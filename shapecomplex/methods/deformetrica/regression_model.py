"""A Regression project that was run here, as the pipeline sees it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Problems
from shapecomplex.io.frames import turn
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.report import convergence_plot
from shapecomplex.methods.deformetrica import formats, output, report
from shapecomplex.methods.deformetrica.formats import REGRESSION, as_file_name
from shapecomplex.methods.deformetrica.inputs import AGE, Inputs
from shapecomplex.methods.deformetrica.regression import Nodes, Regression, fit_regression
from shapecomplex.methods.deformetrica.start import start_of
from shapecomplex.methods.longitudinal.clock import Clock
from shapecomplex.methods.longitudinal.fit import Course
from shapecomplex.methods.longitudinal.report import course_motion, rate_maps
from shapecomplex.plugins.checks import study_notes
from shapecomplex.plugins.interface import Finding
from shapecomplex.progress import Job
from shapecomplex.report.content import Section
from shapecomplex.report.view import View
from shapecomplex.report.words import counted
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.version import __version__

_CLOCK = Clock(AGE, f"unit of {AGE}", False)
_ONE_PATH = (
    "A Regression project has one path, and its visits have no deformations of their own to {}. "
    "Fit a table of them with shapecomplex longitudinal."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionModel(AtlasModel):
    fit: Regression
    inputs: Inputs | None = None  # only the run that read the project has them

    extends = False
    caption = ""

    @classmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        inputs, settings = settings.source.inputs, replace(settings, source=None)
        visits, nodes = list(study.values()), Nodes.of(settings)
        rate = 0 * settings.control_points if inputs.momenta is None else inputs.momenta[0]
        momenta = np.multiply.outer(np.array([*settings.ages.values()]) - nodes.t0, rate)
        atlas = start_of(visits, settings, job.workers, momenta).atlas
        if (doubts := report.orientation_notes(study, atlas)) and job.warn:
            job.warn(doubts)
        fit = fit_regression(visits, atlas, rate, settings, job)
        errors = dict(zip(study, cls.measured(study, fit, job)[1], strict=True))
        notes = *doubts, *report.fit_notes(fit, errors), *report.run_notes(inputs, fit)
        notes += tuple(study_notes(study, study.structures))
        return cls(
            study=study, settings=settings, fit=fit, errors=errors, notes=notes, inputs=inputs
        )

    def check_new(self, study: Study, problems: Problems) -> None:
        problems.add(_ONE_PATH.format("register others by"))

    def ask(self, *asked: Any) -> NoReturn:
        raise InputError(_ONE_PATH.format("test"))

    @property
    def _course(self) -> Course:
        nodes, rate = self.fit.nodes, self.fit.rate
        return Course(nodes.t0, nodes.first, nodes.last, 0 * rate, rate, 0 * rate)

    def rate(self, person: str | None = None, **group: Any) -> dict[str, Array]:
        """By structure, each template point's velocity at t0, in mm per unit of age."""
        _check_nobody(person, group)
        return {n: maps["rate"] for n, maps in rate_maps(self.fit.atlas, self.fit.rate).items()}

    def at(self, time: Any, person: str | None = None, **group: Any) -> Complex:
        """The shapes at that age. Beyond the data it warns."""
        _check_nobody(person, group)
        self._course.warn_beyond(_CLOCK, age := _CLOCK.time_of(time))
        return self.fit.at(age)

    def warp(self, row: int) -> tuple[Callable[[Array], Array], Array, float]:
        return partial(self.fit.moved, self.fit.times[row]), *super().warp(row)[1:]

    @property
    def used(self) -> dict[str, Any]:
        nodes = self.fit.nodes
        path = {"t0": nodes.t0, "concentration_of_timepoints": nodes.concentration}
        steps = {"steps": len(nodes.times) - 1}
        return super().used | steps | {"deformetrica": self.settings.about | path}

    def arrays(self) -> dict[str, Any]:
        fit = self.fit
        return super().arrays() | {"nodes": vars(fit.nodes), "times": fit.times, "rate": fit.rate}

    @classmethod
    def fields_from(cls, arrays: dict[str, Any]) -> dict[str, Any]:
        fields, nodes = super().fields_from(arrays), Nodes(**arrays["nodes"])
        more = {name: arrays[name] for name in ("times", "rate")}
        return fields | {"fit": Regression(**vars(fields["fit"]), nodes=nodes, **more)}

    def columns(self) -> dict[str, list[Any]]:
        return {}

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        if self.inputs:
            output.write_files(_files(self.inputs, self.fit), folder)

    def displaced(self, folder: Path) -> list[str]:
        if not self.inputs:
            return []
        output.check_free(folder, True)  # again, since Deformetrica may have run there meanwhile
        return output.earlier_output(folder)

    @property
    def who(self) -> str:
        return counted(len(self.study), "visit")

    def summary(self) -> Section:
        section, (misfit, energy) = super().summary(), self.fit.terms([*self.study.values()])
        lines = report.in_its_convention(self.fit.atlas, -misfit, -energy, with_cost=True)
        return replace(section, sentences=[*section.sentences, *lines])

    def overview(self, findings: Sequence[Finding]) -> Section:
        nodes = self.fit.nodes
        return Section(
            "Change over time",
            f"This is one geodesic through {self.who}, from age {nodes.first:g} to {nodes.last:g}.",
            [f"The template is the shape at age {nodes.t0:g}."],
        )

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        start = (
            f"A geodesic was regressed on {self.who} without alignment, under the model and "
            f"conventions of Deformetrica 4.3. It was fitted with ShapeComplex {__version__}, in "
            f"{counted(len(self.costs), 'iteration')} of L-BFGS."
        )
        plot = convergence_plot(self.costs, "cost", report.NEGATIVE_LOG_LIKELIHOOD)
        paragraph = " ".join([start, *report.setting_sentences(self)])
        return Section("Change", "", plots=[plot], methods=[paragraph], references=self.papers([]))

    def view(self, findings: Sequence[Finding], in_panel: bool) -> View:
        return View(
            [course_motion("The course", self.fit.atlas, self._course, _CLOCK, self.fit.at)]
        )

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        return {"control_points": self.control_points}


def _check_nobody(person: str | None, group: dict[str, Any]) -> None:
    if person is not None or group:
        raise InputError("This is one course through all the visits. Name no person or group.")


def _files(inputs: Inputs, fit: Regression) -> Iterator[tuple[str, str]]:
    """Their names and texts, as Deformetrica has them."""
    settings, nodes, start = inputs.settings, fit.nodes, f"{REGRESSION}__EstimatedParameters__"
    points, rate = (
        turn(each, inputs.frame)[:, : settings.dimension]
        for each in (fit.atlas.control_points[GLOBAL], fit.rate)
    )
    yield f"{start}ControlPoints.txt", formats.rows_text(points)
    yield f"{start}Momenta.txt", formats.momenta_text(rate[None])
    shown = [
        (f"{start}Template_", nodes.steps_to(nodes.first), nodes.t0),
        *((f"{REGRESSION}__GeodesicFlow__", *node) for node in enumerate(nodes.times)),
        *((f"{REGRESSION}__Reconstruction__", *visit) for visit in enumerate(np.sort(fit.times))),
    ]
    for stem, index, time in shown:
        for name, shape in fit.at(time).items():
            own = (like := inputs.templates[name]).points.copy()
            own[settings.file_points[name]] = turn(shape.points, inputs.frame)
            file = as_file_name(f"{stem}{name}__tp_{index}__age_{time:.2f}")
            yield f"{file}.vtk", formats.as_text(like, own)
