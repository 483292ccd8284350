"""A project that was run here, or whose finished output was opened, as the pipeline sees it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Self

from shapecomplex.compute.devices import check_device
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.frames import as_frame
from shapecomplex.methods.atlas.atlas import Fit
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.report import convergence_plot
from shapecomplex.methods.deformetrica import output, report
from shapecomplex.methods.deformetrica.fit import Estimate, fit_project, register_to_project
from shapecomplex.methods.deformetrica.inputs import (
    AGE,
    PERSON,
    Inputs,
    covariates_for,
    read_inputs,
)
from shapecomplex.methods.deformetrica.output import Finished
from shapecomplex.methods.deformetrica.project import LONGITUDINAL, read_project
from shapecomplex.methods.deformetrica.regression_model import RegressionModel
from shapecomplex.methods.deformetrica.start import start_of
from shapecomplex.methods.longitudinal import LongitudinalSettings
from shapecomplex.methods.longitudinal.model import LongitudinalModel
from shapecomplex.plugins.checks import study_notes
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job, Report
from shapecomplex.report.content import Plot, Section
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study, changed_study
from shapecomplex.shapes.types import Complex


class ProjectFiles(NamedTuple):
    inputs: Inputs
    output: Path | None  # Deformetrica's own, if that is opened
    finished: Finished | None
    limit: int  # of iterations


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectModel(AtlasModel):
    # Only the run that read the project has them.
    files: ProjectFiles | None = None
    outcome: Estimate | None = None

    extends = False
    register = staticmethod(register_to_project)

    @classmethod
    def read(
        cls, arguments: Any, given: dict[str, Any], problems: Problems, report: Report
    ) -> tuple[Study, FitSettings]:
        run, folder = FitSettings.checked(given, None, problems), arguments.from_output
        with problems.collect():
            check_device(run.device)
        if folder and ("iterations" in given or arguments.resume):
            what = "--resume" if arguments.resume else "iterations"
            problems.add(f"--from-output fits nothing, so it takes no {what}. Leave one out.")
        if not folder:
            with problems.collect():
                output.check_free(arguments.output, arguments.overwrite or arguments.resume)
        inputs = _inputs(arguments, problems, report)
        if folder and inputs.project.visits:
            raise InputError(
                f"The output of a {inputs.project.model} cannot be opened. Leave --from-output "
                "out, and it is fitted here."
            )
        if inputs.project.model == LONGITUDINAL:
            return _as_longitudinal(inputs, run)
        if (state := inputs.project.state_file) and not folder:
            raise InputError(
                f"{state.place}: Deformetrica would resume from {state.text}, which is not "
                "supported. Remove the tag to start afresh, or name its output in "
                "<initial-momenta>, <initial-control-points> and the template's <filename>."
            )
        limit = run.iterations if "iterations" in given else inputs.settings.max_iterations
        files = ProjectFiles(inputs, folder, folder and output.read_finished(folder, inputs), limit)
        start = "" if inputs.momenta is None else sha256(inputs.momenta.tobytes()).hexdigest()
        run = replace(run, iterations=0 if folder else limit)
        settings = replace(inputs.settings, **vars(run), momenta_sha256=start, source=files)
        return inputs.study, settings

    @classmethod
    def class_for(cls, settings: Any) -> type[Model]:
        return RegressionModel if settings.ages else cls

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> None:
        return None

    @classmethod
    def notes_ahead(cls, study: Study, settings: Any, job: Job | None = None) -> list[Note]:
        return []

    @classmethod
    def prepared(
        cls, study: Study, settings: Any, workers: Workers, like: Self | None = None
    ) -> Study:
        """Its shapes count as they are given."""
        return study

    @staticmethod
    def estimate(subjects: Sequence[Complex], settings: Any, job: Job) -> Fit:
        start = start_of(subjects, settings, job.workers)
        return fit_project(subjects, start, settings, job).fit

    @classmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        files, started, workers = settings.source, time.monotonic(), job.workers
        subjects, settings, seconds = list(study.values()), replace(settings, source=None), 0.0
        start = start_of(subjects, settings, workers, files.inputs.momenta)
        doubts = report.orientation_notes(study, start.atlas)
        if files.output:
            outcome, more = output.opened(
                files.inputs, start, files.finished, files.output, workers
            )
            seconds = (time.monotonic() - started) * files.limit  # opening is about one iteration
        else:
            if job.warn:
                job.warn(doubts)
            outcome = fit_project(subjects, start, settings, job)
            more = report.run_notes(files.inputs, outcome.fit)
        fit, each = cls.measured(study, outcome.fit, job)
        errors = dict(zip(study, each, strict=True))
        notes = (
            doubts
            + report.fit_notes(fit, errors)
            + report.prior_notes(outcome, settings.dimension)
            + more
        )
        frozen = settings.freeze_template and settings.freeze_control_points
        return cls(
            study=study,
            settings=settings,
            fit=fit,
            errors=errors,
            notes=(*notes, *study_notes(study, study.structures)),
            registered=frozen and not settings.bayesian,  # only then had the subjects no say
            seconds=seconds,
            files=files,
            outcome=outcome,
        )

    def with_new(self, study: Study, settings: Any, job: Job) -> Self:
        model = super().with_new(study, settings, job)
        return replace(
            model, notes=(*model.notes, *report.orientation_notes(study, self.fit.atlas))
        )

    def at(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("Only a Regression project has a course in time, and this is an atlas.")

    rate = at

    @property
    def used(self) -> dict[str, Any]:
        return super().used | {"deformetrica": self.settings.about}

    @property
    def fixed_template(self) -> bool:
        return self.registered or self.settings.freeze_template

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        super().write(folder, sd)
        if self.files and self.outcome and not self.files.output:
            output.write_output(self.files.inputs, self.outcome, folder)

    def displaced(self, folder: Path) -> list[str]:
        if not self.files or (self.files.output and self.files.output.samefile(folder)):
            return []
        if not self.files.output:
            output.check_free(
                folder, True
            )  # again, since Deformetrica may have run there meanwhile
        return output.earlier_output(folder)

    def summary(self) -> Section:
        section = super().summary()
        if not (self.files and self.outcome):
            return section
        _, _, attachment, regularity, posterior = self.outcome
        terms = report.in_its_convention(self.fit.atlas, attachment, regularity, not posterior)
        lines = [*section.sentences, *terms]
        if self.files.output:
            first = f"Opened {self.files.output}. The fit below is the one that was saved there."
            lines.insert(0, first)
        return replace(section, sentences=lines)

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        return " ".join(report.sentences(self)), []

    def convergence_plots(self) -> list[Plot]:
        if not self.settings.iterations:  # Deformetrica's output has no history
            return []
        remark = report.NEGATIVE_LOG_LIKELIHOOD
        if self.used["bayesian"]:
            remark = "Up to a constant, it is twice the negative log-posterior."
        return [convergence_plot(self.costs, "cost", remark)]


def _as_longitudinal(inputs: Inputs, run: FitSettings) -> tuple[Study, FitSettings]:
    """Its study and widths, for our own model of change over time."""
    kept = ("align", "deformation_width", "metric", "metric_width", "template")
    taken = {name: getattr(inputs.settings, name) for name in kept}
    settings = LongitudinalSettings(time=AGE, person=PERSON, **taken, **vars(run))
    text = (
        "The model differs from Deformetrica's longitudinal atlas: each person has a rate of their "
        "own, and there are no sources, time shifts or accelerations. Only the project's visits, "
        "template, metrics and widths were used."
    )
    notes = Note("other-model", text, severity="info"), *inputs.study.provenance.notes
    study = changed_study(inputs.study, notes=notes)
    LongitudinalModel.check(study, settings, problems := Problems())
    problems.raise_any()
    return study, settings


def _inputs(arguments: Any, problems: Problems, report: Report) -> Inputs:
    """Raises all problems, those so far included."""
    frame, covariates, inputs = None, {}, None
    with problems.collect():
        frame = arguments.untagged_frame and as_frame(arguments.untagged_frame, "--untagged-frame")
    with problems.collect():
        project = read_project(arguments.model_xml, arguments.data_set_xml, arguments.parameters)
        with problems.collect():
            if arguments.covariates:
                covariates = covariates_for(project, arguments.covariates)
        inputs = read_inputs(project, covariates, frame, report)
    problems.raise_any()
    assert inputs
    return inputs
