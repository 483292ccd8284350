"""A fitted mixture as the pipeline sees it, and its forecast."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from shapecomplex.analyses.compare.measure_finding import MeasureTest
from shapecomplex.errors import Problems
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.methods.mixture import checks, defaults, em, measures, read_out, report
from shapecomplex.methods.mixture.fit import Outcome, extend_mixture, fit_mixture, register
from shapecomplex.methods.mixture.levels import Poses, counts_of
from shapecomplex.methods.mixture.measures import Glyphs, LocalVolume, Orientation, ReadOut
from shapecomplex.methods.mixture.mixture import (
    ORIENTATION,
    Field,
    Mixture,
    MixtureFit,
    Reading,
    Region,
    voxels_of,
)
from shapecomplex.methods.mixture.read_out import QUALITIES, Owners, Residuals
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.methods.mixture.sweep import sweep_components
from shapecomplex.plugins.added import SHAPE
from shapecomplex.plugins.checks import study_notes
from shapecomplex.plugins.forecast import IDLE_BYTES, Forecast, Work, bytes_here, held_bytes
from shapecomplex.plugins.interface import Finding, Measure, Model
from shapecomplex.progress import Job
from shapecomplex.report.content import Section
from shapecomplex.report.view import Camera, Motion, View, broadside, camera_from, effect
from shapecomplex.settings import one_of
from shapecomplex.shapes.geometry import apply, stacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, Complex, HybridPoints, grid_of
from shapecomplex.stats.question import Question

_LEVELS = ("rigid_levels", "nonrigid_levels")
# It has no values: each glyph is red, green and blue as its axis runs along R, A and S.
_DIRECTION = {"title": "Direction", "unit": "", "scale": "direction", "low": 0, "high": 1}

pin_tags(
    {
        "poses": Poses,
        "region": Region,
        "field": Field,
        "mixture state": em.State,
        "stride": em.Stride,
        "descent": em.Descent,
    }
)


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureModel(Model):
    """Its shapes are HybridPoints. What ``fitted`` gives is NaN where a subject has no value."""

    fit: MixtureFit

    extends = True
    lasting_notes = ("doubtful-pose",)
    caption = (
        "Each line is a component, along its fibre axis. Unless the legend says family-wise, "
        "significant means a false discovery rate of 0.05 or less."
    )
    see_through = None
    glyphs = True

    @classmethod
    def check(cls, study: Study, settings: Any, problems: Problems) -> None:
        checks.check_mixture(study, settings, problems)

    @classmethod
    def check_measure(cls, study: Study, name: str, problems: Problems) -> None:
        with problems.collect('Setting "measure"'):
            one_of("fa", *DIFFUSIVITIES, ORIENTATION, SHAPE)(name)
        regions = (region for subject in voxels_of(study) for region in subject.values())
        if name in DIFFUSIVITIES and not any(name in region.diffusivities for region in regions):
            problems.add(
                f"{name.upper()} needs tensors, and this study has only FA and axes. Test fa or "
                'orientation, or fit again with a column "tensor".'
            )

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> Forecast:
        return MixtureForecast(study, settings)

    @classmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        return cls._of(study, settings, job, fit_mixture)

    def extended(self, settings: Any, job: Job) -> Self:
        fit, allowed = self.fit.of(np.array(_order(self.study))), self.settings.iterations
        return self._of(self.study, settings, job, partial(extend_mixture, fit, allowed))

    def check_new(self, study: Study, problems: Problems) -> None:
        checks.check_mixture_registration(study, self, problems)

    def with_new(self, study: Study, settings: Any, job: Job) -> Self:
        return self._of(study, settings, job, partial(register, self.fit.mixture))

    def anonymous(self) -> Self:
        readings = {
            name: Reading({"fa": region.values[None]}, region.axes[None])
            for name, region in self.fit.mixture.regions.items()
        }
        at_rest = np.eye(4)[None], np.eye(3)[None], 0 * self.fit.weights[:1]
        fit = MixtureFit(self.fit.mixture, *at_rest, readings, np.empty(0), 0, True)
        return type(self)(**self._template_alone(), fit=fit)

    @classmethod
    def _of(cls, study: Study, settings: Any, job: Job, fitting: Callable[..., Outcome]) -> Self:
        subjects, order = voxels_of(study), _order(study)
        fit, doubtful = fitting([subjects[row] for row in order], settings, job)
        fit = fit.of(np.argsort(order))
        notes = study_notes(study, list(fit.readings))
        notes += checks.fit_notes(study, fit, [study.subjects[order[row]] for row in doubtful])
        return cls(study=study, settings=settings, fit=fit, notes=tuple(notes))

    def swept(self, measure: Any, question: Question | None, settings: Any, job: Job) -> Finding:
        return sweep_components(measure, question, settings, job)

    @property
    def template(self) -> Complex:
        return dict(self.fit.template)

    def fitted(self, row: int) -> Complex:
        return dict(self.fit.fitted(row))

    @cached_property
    def measures(self) -> dict[str, Measure]:
        scalars = {name: ReadOut(self, name) for name in ("fa", *DIFFUSIVITIES)}
        given = (measure for measure in scalars.values() if measure.values)
        return {measure.name: measure for measure in (*given, Orientation(self), LocalVolume(self))}

    @property
    def alignments(self) -> Array:
        return self.fit.alignments

    @property
    def costs(self) -> Array:
        return self.fit.costs

    @property
    def used(self) -> dict[str, Any]:
        mixture, field, settings = self.fit.mixture, self.fit.mixture.field, self.settings
        return {
            "components": counts_of(mixture.regions),
            "align": settings.align,
            "nonrigid": settings.nonrigid,
            "deformation_width": field.width if field else None,
            "flexibility": mixture.flexibility if field else None,
            "anchors": len(field.anchors) if field else 0,
            "read_out": settings.read_out,
            "iterations": settings.iterations,
            "seed": settings.seed,
        }

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        return read_out.residuals_of(self.fit, voxels_of(self.study))

    @cached_property
    def _quality(self) -> dict[str, dict[str, dict[str, float]]]:
        each = {name: found.of_subjects() for name, found in self.residuals.items()}
        return {
            subject: {
                name: {measure: float(values[measure][row]) for measure in QUALITIES}
                for name, values in each.items()
                if name in shapes
            }
            for row, (subject, shapes) in enumerate(self.study.items())
        }

    @property
    def fit_errors(self) -> dict[str, dict[str, float]]:
        return {
            subject: {name: quality["distance_mm"] for name, quality in regions.items()}
            for subject, regions in self._quality.items()
        }

    def mean_quality(self, subjects: Any = None) -> dict[str, dict[str, float]]:
        """By region and measure, over these subjects or all."""
        chosen = [self._quality[subject] for subject in subjects or self.study]
        return {
            name: {m: float(np.nanmean([quality[m] for quality in present])) for m in QUALITIES}
            for name in self.fit.readings
            if (present := [regions[name] for regions in chosen if name in regions])
        }

    @property
    def quality(self) -> dict[str, dict[str, dict[str, float]]]:
        """By subject and region: "distance_mm", "axis_error_rad" and "fa_rmse"."""
        return deepcopy(self._quality)

    def volumes(self, name: str, subjects: Sequence[str]) -> Array:
        regions = (self.study[subject].get(name) for subject in subjects)
        return np.array(
            [read_out.volume_of(r) if isinstance(r, HybridPoints) else np.nan for r in regions]
        )

    def warp(self, row: int) -> tuple[Callable[[Array], Array], Array, float]:
        points, field = stacked(self.template), self.fit.mixture.field
        # Without a field, any width will do.
        width = field.width if field else float(np.ptp(points)) or 1.0
        return partial(self.fit.deformed, row), points, width

    def owners(self, subject: str | None) -> Owners:
        """The component of each voxel, in a subject's space or else in the template's."""
        if subject is None:
            return read_out.in_template(self.fit, voxels_of(self.study))
        row = self.row_of(subject)
        return read_out.in_subject(self.fit, row, voxels_of(self.study)[row])

    def painted(self, values: Array, subject: str | None) -> dict[str, Any]:
        """A value per component as an image, and FA on the same grid. Where there is none, 0."""
        owners = self.owners(subject)
        regions = self.fit.template if subject is None else self.fit.fitted(self.row_of(subject))
        fa = owners.painted(np.concatenate([region.values for region in regions.values()]), 0.0)
        for voxels in (
            () if subject is None else voxels_of(self.study)[self.row_of(subject)].values()
        ):
            if (grid := grid_of(voxels)) and np.array_equal(grid.affine, owners.grid.affine):
                cells = np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int)
                fa[tuple(cells.T)] = voxels.values  # as measured, which is sharper than as modelled
        return {
            "run": self.run,
            "affine": owners.grid.affine,
            "map": owners.painted(values, 0.0).astype(np.float32),
            "fa": fa.astype(np.float32),
        }

    def arrays(self) -> dict[str, Any]:
        fit, mixture = self.fit, self.fit.mixture
        levels = {
            stage: [{n: vars(region) for n, region in at.items()} for at in getattr(mixture, stage)]
            for stage in _LEVELS
        }
        return {
            "mixture": vars(mixture) | levels | {"field": mixture.field and asdict(mixture.field)},
            "fit": {n: v for n, v in vars(fit).items() if n not in ("mixture", "readings")},
            "readings": {name: vars(reading) for name, reading in fit.readings.items()},
        }

    @classmethod
    def fields_from(cls, arrays: dict[str, Any]) -> dict[str, Any]:
        stored = arrays["mixture"]
        parts: dict[str, Any] = {
            stage: tuple({n: Region(**fields) for n, fields in at.items()} for at in stored[stage])
            for stage in _LEVELS
        }
        parts["field"] = stored["field"] and Field(**stored["field"])
        readings = {name: Reading(**fields) for name, fields in arrays["readings"].items()}
        mixture = Mixture(**stored | parts)
        return {"fit": MixtureFit(mixture=mixture, readings=readings, **arrays["fit"])}

    def columns(self) -> dict[str, list[Any]]:
        return {
            f"{measure}_{name}": [by.get(name, {}).get(measure) for by in self._quality.values()]
            for name in self.template
            for measure in ("axis_error_rad", "fa_rmse")
        }

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        """The mean FA as an image to lay the maps over, and the quality at each component."""
        measures.write_image(self.owners(None), self._fa, 0.0, folder / "template" / "fa.nii.gz")
        self.write_quality(self.study.subjects, folder / "template" / "quality")

    def write_quality(self, subjects: Sequence[str], folder: Path) -> None:
        rows, readings = list(map(self.row_of, subjects)), self.fit.readings
        maps = {
            n: read_out.quality_maps(found, readings[n], rows)
            for n, found in self.residuals.items()
        }
        self.write_shapes(self.template, folder, point_data=maps)

    @property
    def _fa(self) -> Array:
        return np.concatenate([region.values for region in self.fit.template.values()])

    def summary(self) -> Section:
        headline = f"{super().summary().headline} Alignment: {self.settings.align}."
        line = report.mixture_line(self.used["deformation_width"], self.used["components"])
        table = report.quality_table(self._quality, self._groups([]))
        return Section("Fit", headline, [line], [table])

    def _groups(self, findings: Sequence[Finding]) -> Mapping[str, Sequence[str]]:
        """Those that were last compared, or else everyone as one."""
        groups = (test.members for test in findings if isinstance(test, MeasureTest))
        return next(filter(None, groups), {"all": tuple(self.study)})

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        groups = self._groups(findings)
        return Section(
            "FA and fibre axes",
            "",
            tables=[report.quality_table(self._quality, groups)],
            plots=report.quality_plots(self, groups),
            methods=[report.methods_paragraph(self)],
            references=[report.RAVIKUMAR_2019],
        )

    @classmethod
    def drawing(cls, template: Complex) -> Complex:
        return measures.glyphs_of(template)

    @property
    def camera(self) -> Camera:
        return {"eye": [0.53, 0.4, 0.75], "up": [0.0, 0.0, 1.0]}  # end on, a glyph would vanish

    def view(self, findings: Sequence[Finding], in_panel: bool) -> View:
        general = [_DIRECTION | {"values": np.zeros(0), "grey": None}]
        general.append(effect("FA of the template", "FA", measures.at_tips(self._fa), False))
        maps = report.stacked_quality(self.fit, self.residuals, list(range(len(self.study))))
        for name, (title, unit) in report.QUALITY_MAPS.items():
            scale = {"high": report.top_of(maps, unit)}
            general.append(effect(title, unit, measures.at_tips(maps[name]), False) | scale)
        return replace(super().view(findings, in_panel), general=general)

    def onto(self, subject: str) -> Motion:
        glyphs = Glyphs(self.fit)
        stops = [glyphs.template, glyphs.of_subject(self.row_of(subject))]
        return glyphs.motion(f"Onto {subject}", "subject", stops, (subject,))

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        table = report.quality_table(self._quality, self._groups(findings))
        return {"camera": camera_from(broadside(self.drawn)), "quality": asdict(table)}


def _order(study: Study) -> list[int]:
    """That of the ids, so that the table's order changes nothing."""
    return sorted(range(len(study)), key=study.subjects.__getitem__)


class MixtureForecast(Forecast):
    remedy = (
        "Give fewer components, a larger deformation width or smaller masks. Or fit some of the "
        "subjects, and register the rest in batches."
    )

    def __init__(self, study: Study, settings: MixtureSettings) -> None:
        super().__init__(study, settings)
        subjects = voxels_of(study)
        self.components = defaults.component_counts(subjects, settings)
        self._voxels = defaults.usual_counts(subjects)
        spacing = defaults.spacing_of(subjects)
        self.deformation_width = defaults.deformation_width(subjects, settings, spacing)
        fullest = max(subjects, key=lambda subject: sum(len(r.points) for r in subject.values()))
        points = np.concatenate([region.points for region in fullest.values()])
        boxes = np.unique((points // (0.9 * self.deformation_width)).astype(int), axis=0)
        self._anchors = min(len(boxes), 1000) * settings.nonrigid

    def lines(self) -> list[str]:
        width = self.deformation_width if self._settings.nonrigid else None
        return [*super().lines(), report.mixture_line(width, self.components)]

    def placeholders(self) -> dict[str, Any]:
        counts = {name: str(count) for name, count in self.components.items()}
        return {"components": counts, "deformation_width": self.deformation_width}

    def bytes(self) -> float:
        components = sum(self.components.values())
        return (
            IDLE_BYTES
            + 1.5 * held_bytes(self._study)
            + len(self._study) * components * 700
            + components * self._anchors * (24 + 24 * self.threads)
            + bytes_here(self._study, self._settings, 0, 24 * components * self._anchors)
        )

    def work(self) -> Work:
        count, components = len(self._study), sum(self.components.values())
        iterations = min(self._settings.iterations, 27)
        pairs = sum(self._voxels[name] * number for name, number in self.components.items())
        step = 4e-10 * pairs + 2e-6 * components + 1e-10 * components * self._anchors**2
        calls = 3 * 6e-4 * len(self.components)  # on three levels
        return Work(
            count * 1.8 * iterations * step,
            count * (0.2 + iterations * calls),
            1 + 1e-3 * components + count * 1e-5 * components,
        )
