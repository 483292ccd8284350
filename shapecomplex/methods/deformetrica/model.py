"""A project that was run here, or whose finished output was opened, as the pipeline sees it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from shapecomplex.compute.devices import check_device
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.frames import as_frame
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.checks import crossing_notes, misfit_notes
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.report import convergence_plot
from shapecomplex.methods.deformetrica import output
from shapecomplex.methods.deformetrica.fit import Estimate, fit_project, register_to_project
from shapecomplex.methods.deformetrica.inputs import Inputs, covariates_in, read_inputs
from shapecomplex.methods.deformetrica.output import Finished
from shapecomplex.methods.deformetrica.project import read_project
from shapecomplex.methods.deformetrica.settings import NOISE_STD
from shapecomplex.methods.deformetrica.start import start_of, variances_of
from shapecomplex.metrics.distances import distance_to
from shapecomplex.metrics.orientation import pieces_of, pieces_reversed
from shapecomplex.plugins.checks import study_notes
from shapecomplex.progress import Job, Report
from shapecomplex.report.content import Plot, Section
from shapecomplex.report.words import counted, joined, millimetres
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.version import __version__

_STEPS = {
    "euler": "Euler steps",
    "midpoint": "steps (midpoint for the control points, Euler for the shapes)",
    "rk2": "second-order Runge-Kutta steps",
}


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
        doubts = _orientation_notes(study, start.atlas)
        if files.output:
            outcome, more = output.opened(
                files.inputs, start, files.finished, files.output, workers
            )
            seconds = (time.monotonic() - started) * files.limit  # opening is about one iteration
        else:
            if job.warn:
                job.warn(doubts)
            outcome = fit_project(subjects, start, settings, job)
            more = _run_notes(files.inputs, outcome.fit)
        fit, each = cls.measured(study, outcome.fit, job)
        errors = dict(zip(study, each, strict=True))
        notes = doubts + _fit_notes(fit, errors) + _prior_notes(outcome, settings.dimension) + more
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
        return replace(model, notes=(*model.notes, *_orientation_notes(study, self.fit.atlas)))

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
        lines = [*section.sentences, *_in_its_convention(self.outcome)]
        if self.files.output:
            first = f"Opened {self.files.output}. The fit below is the one that was saved there."
            lines.insert(0, first)
        return replace(section, sentences=lines)

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        return " ".join(_sentences(self)), []

    def convergence_plots(self) -> list[Plot]:
        if not self.settings.iterations:  # Deformetrica's output has no history
            return []
        remark = "It is the negative of Deformetrica's log-likelihood."
        if self.used["bayesian"]:
            remark = "Up to a constant, it is twice the negative log-posterior."
        return [convergence_plot(self.costs, "cost", remark)]


def _inputs(arguments: Any, problems: Problems, report: Report) -> Inputs:
    """Raises all problems, those so far included."""
    frame, covariates, inputs = None, {}, None
    with problems.collect():
        frame = arguments.untagged_frame and as_frame(arguments.untagged_frame, "--untagged-frame")
    with problems.collect():
        project = read_project(arguments.model_xml, arguments.data_set_xml, arguments.parameters)
        with problems.collect():
            if arguments.covariates:
                subjects = list(project.subjects)
                covariates = covariates_in(arguments.covariates, subjects, project.notes)
        inputs = read_inputs(project, covariates, frame, report)
    problems.raise_any()
    assert inputs
    return inputs


def _in_its_convention(estimate: Estimate) -> list[str]:
    attachment, regularity, atlas = estimate.attachment, estimate.regularity, estimate.fit.atlas
    noises = zip(atlas.terms, variances_of(atlas) ** 0.5, strict=True)
    cost = "" if estimate.posterior else f"cost {-attachment - regularity:.6g}, "
    return [
        f"In Deformetrica's convention: {cost}log-likelihood {attachment + regularity:.6g} "
        f"(attachment {attachment:.6g}, regularity {regularity:.6g}).",
        "Its noise-std is the noise below times 1.414: "
        + ", ".join(f"{noise:.4g} for {name}" for name, noise in noises)
        + ".",
    ]


def _orientation_notes(study: Study, first: Atlas) -> list[Note]:
    """A current sees which way a shape faces, and a project's shapes are never turned over."""
    notes = []
    for name, term in first.terms.items():
        if term.metric != "current":
            continue
        template, against = first.template[name], []
        turned = pieces_reversed(template, np.ones(pieces_of(template).max() + 1, bool))
        for subject, shapes in ((s, shapes) for s, shapes in study.items() if name in shapes):
            given, other = (
                distance_to(shapes[name], mesh, term.metric, term.width)(mesh.points)[0]
                for mesh in (template, turned)
            )
            against += [subject] * (other < 0.9 * given)
        if against:
            text = (
                '"{structure}" faces or runs the other way than its template in {subjects}. A '
                "current counts that as a misfit, so this fit is not to be trusted. Turn the "
                "meshes over, or make the <attachment-type> Varifold."
            )
            notes.append(Note("other-orientation", text, against, structure=name))
    return notes


def _run_notes(inputs: Inputs, fit: Fit) -> list[Note]:
    """Notes on a project that was fitted here, and not opened."""
    notes, method = [], inputs.project.method
    if method != "ScipyLBFGS":
        text = (
            "The project asks for {method}. The same cost was minimised by L-BFGS, which "
            "usually gets further in as many iterations."
        )
        notes.append(Note("other-optimiser", text, severity="info", method=method))
    if not fit.settled:
        text = (
            "The fit stopped at its limit of {count} iterations, short of its tolerance. "
            "To go further, raise <max-iterations> or pass --iterations."
        )
        notes.append(Note("unsettled", text, count=len(fit.costs)))
    rows = inputs.settings.dimension * len(fit.atlas.control_points[GLOBAL])
    if inputs.settings.bayesian and rows > output.MOST_COVARIANCE_ROWS:
        text = "CovarianceMomentaInverse.txt would have {rows} rows, and was not written."
        notes.append(Note("large-covariance", text, rows=rows))
    return notes


def _prior_notes(estimate: Estimate, dimension: int) -> list[Note]:
    """The prior is so weak that a direction with little variance is drawn to none at all."""
    momenta = estimate.fit.momenta[GLOBAL]
    most = min(len(momenta) - 1, dimension * momenta.shape[1])
    if not estimate.posterior or (kept := estimate.posterior.directions(momenta)) >= most:
        return []
    text = (
        "The Bayesian prior has left the subjects {kept} of {most} directions to differ in, and "
        "modes and tests see only those. A DeterministicAtlas keeps them all."
    )
    return [Note("collapsed-prior", text, kept=kept, most=most)]


def _fit_notes(fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[Note]:
    notes = crossing_notes(
        fit.atlas.template,
        ". Nothing in a project keeps it from that. Look at the template before you trust maps on "
        "it.",
    )
    remedy = "A project's shapes are not aligned, so check that they lie together."
    for name, term in fit.atlas.terms.items():
        notes += misfit_notes(name, term, errors, remedy)
    return notes


def _sentences(model: ProjectModel) -> Iterator[str]:
    """The methods paragraph, in the terms of the XML files."""
    used, project, fixed = model.used, model.settings.about, model.fixed_template
    yield (
        f"The {'2-D ' * (project['dimension'] == 2)}shapes of "
        f"{counted(len(model.fit_errors), 'subject')} were "
        f"{'registered to a fixed template' if fixed else 'used to build an atlas'} (Durrleman et "
        "al. 2014) without alignment, under the model and conventions of Deformetrica 4.3."
    )
    if project["opened"]:
        yield f"The fit was read from the project's output files with ShapeComplex {__version__}."
    else:
        yield (
            f"It was fitted with ShapeComplex {__version__}, in "
            f"{counted(len(model.costs), 'iteration')} of L-BFGS."
        )
    held = model.registered or project["freeze_control_points"]
    yield (
        f"Deformations had a Gaussian kernel of {used['deformation_width']:.3g} mm, "
        f"{used['control_points']} {'fixed' if held else 'estimated'} control points and "
        f"{used['steps']} {_STEPS[project['scheme']]}."
    )
    if not fixed and (width := project["sobolev_width"]):
        yield f"The template's changes were smoothed by a Gaussian kernel of {millimetres(width)}."
    widths = {name: f"width {millimetres(size)}, " for name, size in used["metric_width"].items()}
    terms = [
        f"{name} by the {metric} metric ({widths.get(name, '')}noise-std "
        f"{NOISE_STD * used['noise'][name]:.3g})"
        for name, metric in used["metric"].items()
    ]
    yield f"We compared {joined(terms)}."
    if used["bayesian"]:
        yield (
            "The covariance of the momenta and each noise were "
            f"{'those of the atlas, ' * model.registered}estimated under inverse Wishart priors."
        )
