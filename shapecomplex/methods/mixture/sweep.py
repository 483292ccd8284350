"""Does a mixture's quality, or its finding, depend on the number of components?"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measure_finding import SHARE_SIGNIFICANT, measure_overview
from shapecomplex.analyses.compare.measures import compare_measure
from shapecomplex.compute.workers import Workers
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows
from shapecomplex.methods.mixture.measures import ReadOut
from shapecomplex.methods.mixture.mixture import voxels_of
from shapecomplex.methods.mixture.read_out import QUALITIES
from shapecomplex.methods.mixture.report import QUALITY_TITLES
from shapecomplex.plugins.interface import Finding, Measure
from shapecomplex.progress import Job
from shapecomplex.report.content import Section, Table
from shapecomplex.report.words import number, p_text, percent
from shapecomplex.stats import is_significant
from shapecomplex.stats.question import Asked, Question

_FACTORS = (0.25, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class ComponentTrial:
    """One region of one mixture in a sweep. The last two are NaN where nothing was tested."""

    factor: float
    region: str
    components: int
    distance_mm: float
    axis_error_rad: float
    fa_rmse: float
    p_value: float
    share_p_fdr: float


@dataclass(frozen=True, kw_only=True)
class ComponentSweep(Finding):
    trials: tuple[ComponentTrial, ...]

    def section(self, measure: Measure) -> Section:
        p_values = {trial.factor: trial.p_value for trial in self.trials}
        header = ["region", "components", *QUALITY_TITLES]
        rows = [
            [trial.region, f"{trial.components:,}", *(number(getattr(trial, n)) for n in QUALITIES)]
            for trial in self.trials
        ]
        headline = f"The mixture was fitted with {len(p_values)} numbers of components."
        sentences = [
            "The distance always falls with more components. Look for where it levels off."
        ]
        if self.asked.measure:
            count = sum(map(is_significant, p_values.values()))
            headline = (
                f"The headline p-value of {measure.title} is at most 0.05 with "
                f"{count} of {len(p_values)} numbers of components."
            )
            sentences.append("These p-values are exploratory: report the one as fitted.")
            header += ["headline p", SHARE_SIGNIFICANT]
            for row, tested in zip(rows, self.trials, strict=True):
                row += [p_text(tested.p_value), percent(tested.share_p_fdr)]
        table = Table("By the number of components", header, rows)
        return Section("Sweep over the number of components", headline, sentences, [table])

    def tables(self, measure: Measure) -> dict[str, Rows]:
        return {"sweep": [asdict(trial) for trial in self.trials]}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        return {"trials": tables["sweep"]}


pin_tags({"ComponentSweep": ComponentSweep, "ComponentTrial": ComponentTrial})


def sweep_components(
    measure: ReadOut, question: Question | None, settings: MeasureSettings, job: Job
) -> ComponentSweep:
    """Without a question, only the quality."""
    base, quietly = measure.model, Job(job.workers)
    subjects = voxels_of(base.study)

    def trials_at(factor: float) -> list[ComponentTrial]:
        counts = {}
        for name, count in base.used["components"].items():
            pooled = sum(len(regions[name].points) for regions in subjects if name in regions)
            counts[name] = min(max(round(factor * count), 1), pooled)
        model, test, trials = base, None, []
        if factor != 1:
            model = base.fitted_to(base.study, replace(base.settings, components=counts), quietly)
        if question:
            test = compare_measure(model.measures[measure.name], question, settings, quietly)
        for name, quality in model.mean_quality().items():
            maps = [c.maps[name] for c in test.contrasts if name in c.maps] if test else []
            share = max((measure_overview(each).share_p_fdr for each in maps), default=np.nan)
            tested = {"p_value": test.p_value if test else np.nan, "share_p_fdr": share}
            trials.append(ComponentTrial(factor, name, counts[name], **tested, **quality))
        return trials

    stage = f"Fitting {len(_FACTORS) - 1} more mixtures"
    each = job.map(trials_at, _FACTORS, stage, "trials", workers=Workers(1))
    trials = sorted((trial for some in each for trial in some), key=lambda trial: trial.region)
    asked = measure.asked(question) if question else Asked("components", (), (), None)
    return ComponentSweep(asked=asked, trials=tuple(trials))
