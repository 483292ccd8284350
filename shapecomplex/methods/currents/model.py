"""A fitted atlas of currents, with differences of templates, outliers and departures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from shapecomplex.analyses.compare.shape_finding import ShapeTest
from shapecomplex.analyses.compare.shape_maps import Contrast, Difference
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.io.names import file_names
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.forecast import AtlasForecast
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.population import Population
from shapecomplex.methods.currents import residuals
from shapecomplex.methods.currents.alternation import Round, width_of
from shapecomplex.methods.currents.fit import (
    currents_alignment,
    extend_currents,
    fit_currents,
    register_currents,
)
from shapecomplex.methods.currents.prepare import prepared_currents
from shapecomplex.methods.currents.residuals import GroupTemplates, Outlier, own_field
from shapecomplex.metrics.currents import squared_norm, strongest
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.interface import Finding, Structure
from shapecomplex.progress import Job
from shapecomplex.report.content import STANDS_OUT, Section, Table, usual
from shapecomplex.report.view import Motion, View, effect
from shapecomplex.report.words import joined, number
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.study import Study, changed_study
from shapecomplex.shapes.types import Array

_ARROWS, _ENOUGH = 12, 0.4  # per structure; fewer if they miss no more than this share of the norm
_OUTLIERS_LISTED, _OUTLIERS_SHOWN = 8, 3
_FORWARD = (
    "Durrleman S, Pennec X, Trouvé A, Ayache N (2008). A forward model to build unbiased atlases "
    "from curves and surfaces. Mathematical Foundations of Computational Anatomy."
)

pin_tags({"round": Round})


class CurrentsForecast(AtlasForecast):
    _currents = True


class CurrentsPopulation(Population):
    def tested(
        self, subjects: Sequence[str], workers: Workers, test: Callable[[dict[str, Structure]], Any]
    ) -> ShapeTest:
        shapes = [self.model.study[subject] for subject in subjects]
        groups = GroupTemplates(self.fit, self.rows(subjects), shapes, workers)
        structures = self.structures(subjects).items()
        found = test({n: replace(s, currents=groups.features(n)) for n, s in structures})
        return _with_differences(self.atlas, found, groups)

    def _normals(self, name: str) -> Array | None:
        is_surface = self.atlas.template[name].kind == "normal"
        return unit(own_field(self.atlas, name)) if is_surface else None

    def onto(self, subject: str) -> Motion:
        """Coloured on one scale for all subjects."""
        row, title = self.model.row_of(subject), "Departure from the model"
        shapes, fitted = self.model.study[subject], self.fit.fitted(row)
        values = self.drawn(residuals.departures(self.fit, row, shapes, fitted))
        shown = effect(title, "1 for a missing part", values, False)
        return replace(super().onto(subject), shadings=[shown | {"high": 1.0}])


@dataclass(frozen=True, kw_only=True, eq=False)
class CurrentsModel(AtlasModel):
    caption = (
        "The template has no mesh: each segment or triangle is one of its Diracs. "
        + AtlasModel.caption
    )
    glyphs = True
    cost_remark = "It drops each time that the template is estimated anew."
    population = CurrentsPopulation
    align, estimate = staticmethod(currents_alignment), staticmethod(fit_currents)
    extend, register = staticmethod(extend_currents), staticmethod(register_currents)

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> Forecast:
        return CurrentsForecast(study, settings)

    @classmethod
    def prepared(
        cls, study: Study, settings: Any, workers: Workers, like: Self | None = None
    ) -> Study:
        return changed_study(study, workers.map(prepared_currents, study.values()))

    @staticmethod
    def measured(study: Study, fit: Fit, job: Job) -> tuple[Fit, list[dict[str, float]]]:
        fit = residuals.with_misfits(fit, list(study.values()), job.workers)
        return fit, residuals.shift_errors(fit)

    @property
    def used(self) -> dict[str, Any]:
        used = {n: v for n, v in super().used.items() if n not in ("template", "bayesian", "seed")}
        return used | {"diracs": {name: len(shape.points) for name, shape in self.template.items()}}

    @property
    def outliers(self) -> dict[str, Outlier]:
        """By subject: ``score``, ``deformation``, ``residual``, and the oddest ``structure``."""
        return dict(zip(self.study, residuals.outliers(self.fit), strict=True))

    def departure(self, subject: str) -> dict[str, Array]:
        """How much is left unexplained at each of a subject's points, by structure.

        1 is as much as a missing or an extra part would leave.
        """
        row = self.row_of(subject)
        shapes = self.study[subject]
        return residuals.departures(self.fit, row, shapes, shapes)

    def columns(self) -> dict[str, list[Any]]:
        titles = ("outlier_score", "cost_of_deformation", "cost_of_residual", "outlier_structure")
        values = map(list, zip(*self.outliers.values(), strict=True))
        return super().columns() | dict(zip(titles, values, strict=True))

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        super().write(folder, sd)
        for subject, name in file_names(self.study).items():
            data = {n: {"departure": values} for n, values in self.departure(subject).items()}
            self.write_shapes(self.study[subject], folder / "departures" / name, subject, data)

    def summary(self) -> Section:
        section, diracs = super().summary(), sum(self.used["diracs"].values())
        return replace(
            section,
            sentences=[*section.sentences, f"The template has {diracs:,} Diracs."],
            tables=[*section.tables, _outlier_table(self.outliers)],
        )

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        section, outliers = super().quality_section(findings), self.outliers
        far = [subject for subject, found in outliers.items() if found.score > STANDS_OUT]
        text = "The outlier score is over 2 in {who}. See departures/."
        notes = [Note("outlier", text, far, who=joined(far))] * bool(far)
        tables = [*section.tables, _outlier_table(outliers)]
        return replace(section, tables=tables, notes=[*section.notes, *notes])

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        used = self.used
        sentence = (
            f"The template was a sum of {sum(used['diracs'].values()):,} Diracs, estimated under a "
            "forward model and by matching pursuit (Durrleman et al. 2008), with a tolerance of "
            f"{100 * used['tolerance']:.3g}%."
        )
        return super().methods_paragraph(sentence)[0], [_FORWARD]

    def view(self, findings: Sequence[Finding], in_panel: bool) -> View:
        outliers = self.outliers
        worst = sorted(outliers, key=lambda subject: -outliers[subject].score)[:_OUTLIERS_SHOWN]
        more = [] if in_panel else [self.measures[GLOBAL].onto(subject) for subject in worst]
        return super().view(findings, in_panel) + View(more)

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        outliers = self.outliers
        scores, table = (
            [found.score for found in outliers.values()],
            asdict(_outlier_table(outliers)),
        )
        return super().for_panel(findings, view) | {"outliers": {"scores": scores, "table": table}}


def _with_differences(atlas: Atlas, test: ShapeTest, groups: GroupTemplates) -> ShapeTest:
    """Adds the differences of the groups' templates; along a number, per standard deviation."""
    means = {n: axes.means for axes in test.axes for n in axes.structures}

    def difference(name: str, contrast: Contrast) -> Difference:
        ends = [test.mean_names.index(group) for group in contrast.groups or test.mean_names]
        templates = [groups.template(name, means[name][end]) for end in ends]
        whole = summed(templates, np.array([-1, 1]) / (1 if contrast.groups else test.steps_apart))
        width = width_of(atlas.terms[name])
        size = squared_norm(whole, width) / squared_norm(current_of(atlas.template[name]), width)
        return Difference(*strongest(whole, width, _ARROWS, _ENOUGH), float(np.sqrt(size)))

    contrasts = (
        replace(contrast, differences={name: difference(name, contrast) for name in contrast.maps})
        for contrast in test.contrasts
    )
    return replace(test, contrasts=tuple(contrasts))


def _outlier_table(outliers: Mapping[str, Outlier]) -> Table:
    ranked = sorted(outliers.items(), key=lambda pair: -pair[1].score)[:_OUTLIERS_LISTED]
    rows = [
        (s, f"{row.score:.2f}", number(row.deformation), number(row.residual), row.structure)
        for s, row in ranked
    ]
    header = ("subject", "score", "deformation", "residual", "most unusual")
    title = "Highest outlier scores (each structure against its usual cost)"
    scores = (found.score for found in outliers.values())
    return Table(title, header, rows, usual(scores, "{:.2f}", STANDS_OUT))
