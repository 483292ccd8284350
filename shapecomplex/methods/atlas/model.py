"""A fitted atlas as the pipeline sees it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.alignment.handedness import is_mirror_image
from shapecomplex.alignment.pose import Cloud, Reference
from shapecomplex.analyses.compare.shape_finding import ShapeTest
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL, TWO_WIDTH
from shapecomplex.deformation.geodesic import Deformation, Parameters, Stage
from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.names import file_names
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.methods.atlas import checks, objective, report
from shapecomplex.methods.atlas.atlas import Atlas, Fit, fit_errors
from shapecomplex.methods.atlas.bayes import Prior
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.methods.atlas.defaults import metrics_of, sampled_rows, white_of
from shapecomplex.methods.atlas.estimate import Estimates, Position
from shapecomplex.methods.atlas.fit import (
    atlas_alignment,
    extend_atlas,
    fit_atlas,
    register,
)
from shapecomplex.methods.atlas.forecast import AtlasForecast
from shapecomplex.methods.atlas.objective import RecordedStep
from shapecomplex.methods.atlas.population import MODES_SHOWN, Population
from shapecomplex.methods.atlas.prepare import left_loose, prepared
from shapecomplex.methods.atlas.sweep import sweep_atlas
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.prototypes import Reduction
from shapecomplex.plugins.checks import SAME_NUMBER, checksum_of, same_shape, study_notes
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.progress import Job, Journal
from shapecomplex.report.content import Plot, Section
from shapecomplex.report.view import Motion, View
from shapecomplex.report.words import DURRLEMAN_2014, GORI_2018
from shapecomplex.settings import finite, for_structure
from shapecomplex.shapes.correspondence import matched_by_name
from shapecomplex.shapes.geometry import stacked, transformed
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.study import Study, changed_study
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape
from shapecomplex.stats.question import Question, members_of

_MODES_OF_A_GROUP, _MOST_SCORES = 2, 10
# Format 1 lacks these, and means them empty. Fields that dataclasses gained have such defaults too.
_ADDED_SINCE_FORMAT_1 = ("priors", "learnt", "misfits", "usual_costs")

pin_tags(
    {
        "aligner": Aligner,
        "reference": Reference,
        "cloud": Cloud,
        "reduction": Reduction,
        "atlas": Atlas,
        "term": Term,
        "stage": Stage,
        "deformation": Deformation,
        "prior": Prior,
        "state": objective.State,
        "estimates": Estimates,
        "position": Position,
        "footprint": RecordedStep,
    }
)


@dataclass(frozen=True, kw_only=True, eq=False)
class AtlasModel(Model):
    fit: Fit
    errors: dict[str, dict[str, float]]

    extends = True
    lasting_notes = ("outlying-streamlines", "rough-prototypes")
    caption = (
        "Significant means a corrected p of 0.05 or less. Alignment spreads a displacement, so to "
        "see where tissue was lost, look at the change in area too."
    )
    population: ClassVar[type[Population]] = Population
    modes_in_panel: ClassVar[int] = 50
    cost_remark: ClassVar[str] = "Its last few values leave out the template's own term."

    # The steps in which atlases differ. Subjects are prepared, and in their own spaces.
    align: ClassVar[Any] = staticmethod(atlas_alignment)  # estimate finds it in the journal
    estimate: ClassVar[Any] = staticmethod(fit_atlas)
    extend: ClassVar[Any] = staticmethod(extend_atlas)
    register: ClassVar[Any] = staticmethod(register)

    @classmethod
    def prepared(
        cls, study: Study, settings: Any, workers: Workers, like: Self | None = None
    ) -> Study:
        """``like`` is the atlas that the subjects are registered to."""
        study = matched_by_name(study, like.study, Problems()) if like else study
        subjects = list(study.values())
        metrics = like.fit.atlas.metrics if like else metrics_of(subjects, settings)
        white = like.fit.atlas.white if like else white_of(subjects, settings)
        loose = left_loose(like.study.values() if like else ())
        ready = workers.map(lambda shapes: prepared(shapes, metrics, white, loose), subjects)
        return changed_study(study, ready)

    @staticmethod
    def measured(study: Study, fit: Fit, job: Job) -> tuple[Fit, list[dict[str, float]]]:
        """The fit, and each subject's errors in mm by structure."""
        subjects, stage = list(study.values()), "Measuring the fit"
        return fit, job.map(lambda i: fit_errors(fit, i, subjects[i]), range(len(study)), stage)

    @classmethod
    def layout_notes(
        cls, study: Study, metrics: Mapping[str, str], white: Collection[str]
    ) -> list[Note]:
        return []

    # Fitting

    @classmethod
    def check(cls, study: Study, settings: Any, problems: Problems) -> None:
        checks.check_atlas(study, settings, problems)

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> Forecast | None:
        return AtlasForecast(study, settings)

    @classmethod
    def notes_ahead(cls, study: Study, settings: Any, job: Job | None = None) -> list[Note]:
        subjects = list(study.values())
        metrics, white = metrics_of(subjects, settings), white_of(subjects, settings)
        notes = study_notes(study, study.structures) + cls.layout_notes(study, metrics, white)
        if job:
            ready = cls.prepared(study, settings, job.workers)
            aligner, poses = cls.align(list(ready.values()), settings, job)
            notes += checks.suspect_notes(ready, aligner, poses, job)
        return notes

    @classmethod
    def advice(cls, study: Study) -> str:
        kinds = {shape.kind for shapes in study.values() for shape in shapes.values()}
        return "To check for a double atlas, add --model double." * (kinds > {"bundle"})

    @classmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        study = cls.prepared(study, settings, job.workers)
        subjects = list(study.values())
        suspects = None
        if not settings.takes_a_sample(len(study)):  # before the long work
            aligner, poses = cls.align(subjects, settings, job)
            suspects = checks.suspect_notes(study, aligner, poses, job)
            if job.warn:
                job.warn(suspects)
            if not job.journal.is_kept:  # so that the fit finds the alignment there
                job = replace(job, journal=Journal({"alignment": (aligner, poses)}))
        model = cls._of(study, settings, cls.estimate(subjects, settings, job), job, suspects)
        return replace(model, registered=len(study) == 1)

    @property
    def sampled(self) -> int | None:
        """How many of its subjects built the atlas, if not all did."""
        if self.registered or not self.settings.sample:
            return None
        subjects = self.candidates()
        if not self.settings.takes_a_sample(len(subjects)):
            return None
        return len(sampled_rows(subjects, self.settings.sample))

    def candidates(self) -> list[Complex]:
        """The subjects from whom a sample is drawn."""
        return list(self.study.values())

    @property
    def can_go_on(self) -> bool:
        return super().can_go_on and not self.sampled

    def extended(self, settings: Any, job: Job) -> Self:
        fit = self.extend(self.fit, self.settings.iterations, [*self.study.values()], settings, job)
        return self._of(self.study, settings, fit, job)

    def check_new(self, study: Study, problems: Problems) -> None:
        checks.check_registration(
            matched_by_name(study, self.study, problems), self.fit.atlas, problems
        )

    def with_new(self, study: Study, settings: Any, job: Job) -> Self:
        study = self.prepared(self.with_frame_note(study), settings, job.workers, self)
        fit = self.register(self.fit.atlas, list(study.values()), settings, job)
        return self._of(study, settings, fit, job)

    def anonymous(self) -> Self:
        atlas = replace(self.fit.atlas, learnt={})  # which are the subjects' own momenta
        at_rest = {name: 0 * own[:1] for name, own in self.fit.momenta.items()}
        fit = Fit(atlas, np.eye(4)[None], at_rest, np.empty(0), True)
        # A starting mesh may be a subject's own.
        starts = {"template": "mean"} if hasattr(self.settings, "template") else {}
        return type(self)(**self._template_alone(**starts), fit=fit, errors={})

    def other_sided(self, study: Study, job: Job) -> list[str]:
        aligner = self.fit.atlas.aligner
        found = job.map(
            lambda shapes: is_mirror_image(aligner.known(shapes), aligner.reference),
            list(study.values()),
            "Checking the side",
        )
        return [subject for subject, is_other in zip(study, found, strict=True) if is_other]

    def with_frame_note(self, study: Study) -> Study:
        """New subjects, with a note if they were read in another frame and nothing aligns them."""
        frame, taken = self.untagged_frame, set(study.provenance.untagged_frames.values())
        if frame and taken - {frame}:
            text = (
                "The atlas's files were {upper}, and nothing is aligned. New files that state no "
                "frame were read in the other one. If they are like the atlas's, set "
                'untagged_frame to "{frame}".'
            )
            note = Note("other-frame", text, upper=frame.upper(), frame=frame)
            study = changed_study(study, notes=(*study.provenance.notes, note))
        return study

    @classmethod
    def _of(
        cls, study: Study, settings: Any, fit: Fit, job: Job, suspects: list[Note] | None = None
    ) -> Self:
        subjects, atlas = list(study.values()), fit.atlas
        # Prototypes are all that the fit saw of a bundle, and a small share of its size.
        for shapes, alignment, found in zip(subjects, fit.alignments, fit.reductions, strict=False):
            shapes |= {name: transformed(alignment, few.bundle) for name, few in found.items()}
        study = changed_study(study, subjects)
        fit, each = cls.measured(study, fit, job)
        errors, poses = dict(zip(study, each, strict=True)), list(np.linalg.inv(fit.alignments))
        if suspects is None:
            suspects = checks.suspect_notes(study, atlas.aligner, poses, job)
        notes = (
            *study_notes(study, list(atlas.template)),
            *suspects,
            *cls.layout_notes(study, atlas.metrics, atlas.white),
            *checks.fit_notes(study, fit, errors),
            *checks.bundle_notes(study, fit, settings.tolerance),
        )
        return cls(study=study, settings=settings, fit=fit, errors=errors, notes=notes)

    @property
    def untagged_frame(self) -> str | None:
        frames = {source.frame for source in self.study.provenance.sources.values()}
        return frames.pop() if len(frames) == 1 and self.fit.atlas.aligner.align == "none" else None

    def same_shapes(self, study: Study) -> Callable[[str, str], bool]:
        """A result holds the shapes as they were prepared, and only the prototypes of some."""
        ready = self.prepared(study, self.settings, Workers(1), self)

        def is_same(subject: str, name: str) -> bool:
            new, old = ready[subject][name], self.study[subject][name]
            if same_shape(new, old) or same_shape(study[subject][name], old):
                return True
            checksum = checksum_of(self.study, subject, name)
            same_file = checksum in ("", checksum_of(study, subject, name))
            reduced = isinstance(self.fit.atlas.terms[name].width, tuple)
            return reduced and same_file and _is_drawn_from(new, old)

        return is_same

    def swept(self, measure: Any, question: Question | None, settings: Any, job: Job) -> Finding:
        assert question
        return sweep_atlas(measure, question, settings, job)

    # What was fitted

    @property
    def template(self) -> Complex:
        return dict(self.fit.atlas.template)

    def fitted(self, row: int) -> Complex:
        return self.fit.fitted(row)

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        return self.errors

    @cached_property
    def measures(self) -> dict[str, Population]:
        """By deformation, in the order in which they act."""
        return {name: self.population(self, name) for name in self.fit.atlas.stages}

    @property
    def alignments(self) -> Array:
        return self.fit.alignments

    @property
    def costs(self) -> Array:
        return self.fit.costs

    @property
    def used(self) -> dict[str, Any]:
        atlas = self.fit.atlas
        deformation, terms = atlas.deformation, atlas.terms
        starts = {name: for_structure(self.settings.template, name) or "mean" for name in terms}
        finer = deformation.kernel == TWO_WIDTH
        optional: dict[str, Any] = {"finer_width": finer, "sample": self.sampled}
        if self.settings.convergence != type(self.settings).convergence:
            optional["convergence"] = self.settings.convergence
        return {
            "align": atlas.aligner.align,
            "deformation_width": deformation.width,
            "metric": {name: term.metric for name, term in terms.items()},
            "metric_width": {name: term.width for name, term in terms.items() if term.width},
            "noise": {name: term.noise for name, term in terms.items()},
            "template": {n: s if isinstance(s, str) else "given" for n, s in starts.items()},
            "control_points": len(atlas.control_points[GLOBAL]),
            "kernel": "gaussian" if finer else deformation.kernel,
            "steps": deformation.steps,
            "iterations": self.settings.iterations,
            "seed": self.settings.seed,
            "bayesian": bool(atlas.priors),
            "tolerance": self.settings.tolerance,
        } | {name: value for name, value in optional.items() if value}

    def warp(self, row: int) -> tuple[Callable[[Array], Array], Array, float]:
        """The global deformation."""
        atlas = self.fit.atlas
        deformation, points = atlas.deformation, atlas.control_points[GLOBAL]
        parameters = Parameters(points, self.fit.momenta[GLOBAL][row])
        reach = np.vstack([stacked(atlas.template), points])
        return lambda nodes: deformation.apply(nodes, parameters), reach, deformation.finest

    @property
    def control_points(self) -> dict[str, Array]:
        """(n, 3), by deformation."""
        return deepcopy(self.fit.atlas.control_points)

    @property
    def momenta(self) -> dict[str, Array]:
        """(subjects, n, 3), by deformation."""
        return deepcopy(self.fit.momenta)

    def mode(
        self,
        index: int,
        sd: float = 2.0,
        *,
        deformation: str = GLOBAL,
        by: str | None = None,
        group: str | float | None = None,
    ) -> Complex:
        """The subjects' mean, moved ``sd`` standard deviations along a principal mode (from 0).

        With ``by`` and ``group``, mean and modes are those of one group. The subject who is
        farthest along a mode is on its positive side.
        """
        population = self.measures[self.measure_named(deformation).name]
        if (by is None) != (group is None):
            raise InputError(
                'Give both the column and the group, as in by="group", group="control".'
            )
        if by is not None:
            members = members_of(self.study.subjects, self.study.covariates, by, group)
            population = population.among(members)
        count = len(population.modes.variances)
        if not isinstance(index, Integral) or not 0 <= index < count:
            raise InputError(f"There is no mode {index!r}. The {count} modes count from 0.")
        return population.mode(index, finite(sd)).shapes

    # Storing

    def arrays(self) -> dict[str, Any]:
        fit, atlas, reference = self.fit, self.fit.atlas, self.fit.atlas.aligner.reference
        return {
            "template": atlas.template,
            "terms": {name: asdict(term) for name, term in atlas.terms.items()},
            "stages": {name: asdict(stage) for name, stage in atlas.stages.items()},
            "control_points": atlas.control_points,
            "priors": {name: asdict(prior) for name, prior in atlas.priors.items()},
            "learnt": atlas.learnt,
            "usual_costs": atlas.usual_costs,
            "misfits": fit.misfits,
            "align": atlas.aligner.align,
            "upright": atlas.aligner.upright,
            "reference": [reference.clouds, reference.widths, reference.size],
            "alignments": fit.alignments,
            "momenta": fit.momenta,
            "costs": fit.costs,
            "settled": fit.settled,
            "fit_errors": self.errors,
        }

    @classmethod
    def fields_from(cls, arrays: dict[str, Any]) -> dict[str, Any]:
        plain: dict[str, Any] = {name: {} for name in _ADDED_SINCE_FORMAT_1} | arrays
        clouds, widths, size = plain["reference"]
        reference = Reference({name: Cloud(*cloud) for name, cloud in clouds.items()}, widths, size)
        stored = plain["stages"].items()
        atlas = Atlas(
            plain["template"],
            {name: Term(**term) for name, term in plain["terms"].items()},
            {name: Stage(Deformation(**s["deformation"]), s["moves"]) for name, s in stored},
            plain["control_points"],
            Aligner(plain["align"], reference, plain["upright"]),
            {name: Prior(**prior) for name, prior in plain["priors"].items()},
            plain["learnt"],
            plain["usual_costs"],
        )
        each = {n: plain[n] for n in ("alignments", "momenta", "costs", "settled", "misfits")}
        return {"fit": Fit(atlas, **each), "errors": plain["fit_errors"]}

    def columns(self) -> dict[str, list[Any]]:
        return {n: v for each in self.measures.values() for n, v in each.columns().items()}

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        for name, part in file_names(self.measures).items():
            population = self.measures[name]
            population.write_modes(sd, folder / "modes" / (part if population.label else ""))

    # Showing

    def summary(self) -> Section:
        atlas, fitted = self.fit.atlas, super().summary().headline
        lines = [
            report.deformation_line(
                n,
                stage.deformation.width,
                str(len(atlas.control_points[n])),
                stage.deformation.kernel == TWO_WIDTH,
            )
            for n, stage in sorted(atlas.stages.items(), key=lambda item: item[0] != GLOBAL)
        ]
        headline = f"{fitted} Alignment: {atlas.aligner.align}."
        if count := self.sampled:
            lines.insert(0, f"A sample of {count} built the atlas, and all were registered to it.")
        return Section("Fit", headline, lines, [report.fit_table(self)])

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        tested = next((finding.asked for finding in findings if finding.is_test), None)
        populations = self.measures.values()
        tables, notes = report.unusual_subjects(populations)
        plots = [plot for each in populations for plot in report.mode_plots(each, tested)]
        paragraph, papers = self.methods_paragraph()
        return Section(
            "Shape",
            "Every mode is in the folder modes.",
            tables=tables,
            plots=plots + self.convergence_plots(),
            methods=[paragraph],
            references=self.papers(papers),
            notes=notes,
        )

    def papers(self, more: Sequence[str]) -> list[str]:
        """Those to cite."""
        used = self.used
        gori = bool(used.get("bayesian") or WEIGHTED_CURRENT in used["metric"].values())
        return [DURRLEMAN_2014, *[GORI_2018] * gori, *more, *report.papers_on_metrics(used)]

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        """The paragraph, with ``more`` sentences in it, and the further papers that it cites."""
        rest = report.estimation_sentences(self.used, self.registered)
        return " ".join([report.atlas_sentences(self), *more, *rest]), []

    def convergence_plots(self) -> list[Plot]:
        return [report.convergence_plot(self.costs, "cost, mm²", self.cost_remark)]

    def view(self, findings: Sequence[Finding], in_panel: bool) -> View:
        """Each deformation's modes, those of the groups that were last compared, and subjects."""
        motions: list[Motion] = []
        for population in self.measures.values():
            motions += population.along_modes(self.modes_in_panel if in_panel else MODES_SHOWN)
            tests = (f for f in findings if isinstance(f, ShapeTest))
            # The one deformation of a single atlas has no label, and shows no group's modes.
            latest = next((t for t in tests if t.asked.deformation == population.name), None)
            for group, subjects in latest.members.items() if latest else ():
                within = population.among(subjects)
                motions += within.along_modes(_MODES_OF_A_GROUP, f" within {group}")
        if in_panel:
            motions += [each.onto(s) for each in self.measures.values() for s in self.study]
        return View(motions)

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        scores = {}  # (subjects, modes), by what the modes are called. NaN for who lacks them.
        for population in self.measures.values():
            known = population.modes.standard_scores[:, :_MOST_SCORES]
            name = f"{population.title} mode" if population.label else "mode"
            scores[name] = np.full((len(self.study), known.shape[1]), np.nan)
            scores[name][population.rows(population.subjects)] = known
        return {"control_points": self.control_points, "scores": scores}


def _is_drawn_from(bundle: Shape, prototypes: Shape) -> bool:
    """Prototypes are real streamlines, resampled between the same two ends."""
    if not (isinstance(bundle, Bundle) and isinstance(prototypes, Bundle)):
        return False
    gaps = KDTree(ends(bundle).reshape(-1, 3)).query(ends(prototypes).reshape(-1, 3))[0]
    return bool(gaps.max() <= SAME_NUMBER * np.abs(bundle.points).max())
