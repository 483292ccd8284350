"""Does a mixture's quality, or its finding, depend on the number of components?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.progress import Report, silent
from shapecomplex.stats.findings import Asked, ComponentSweep, ComponentTrial
from shapecomplex.stats.overview import component_overview
from shapecomplex.workflow.mixture.comparison import find_measure
from shapecomplex.workflow.mixture.fit import fit_checked_mixture

_FACTORS = (0.25, 0.5, 1.0, 2.0)


def sweep_components(
    base: MixtureRecord,
    asked: Sequence[Any] | None,
    testing: Mapping[str, Any],
    report: Report,
    scheduler: str | None = None,
) -> ComponentSweep:
    """Without a question, only the quality."""
    trials, subjects, test = [], voxels_of(base.study), None
    stage = f"Fitting {len(_FACTORS) - 1} more mixtures"
    for done, factor in enumerate(_FACTORS):
        report(stage, done, len(_FACTORS))
        counts = {
            name: min(
                max(round(factor * count), 1),
                sum(len(own[name].points) for own in subjects if name in own),
            )
            for name, count in base.used["components"].items()
        }
        settings, record = replace(base.settings, components=counts, scheduler=scheduler), base
        if factor != 1:
            record = fit_checked_mixture(base.study, settings, silent)._stored
        test = find_measure(record, asked, testing, False) if asked else None
        for name, quality in record.mean_quality().items():
            maps = [own.maps[name] for own in test.contrasts if name in own.maps] if test else []
            shares = [component_overview(own).share_p_fdr for own in maps]
            trials.append(
                ComponentTrial(
                    factor,
                    name,
                    counts[name],
                    p_value=test.p_value if test else np.nan,
                    share_p_fdr=max(shares, default=np.nan),
                    **quality,
                )
            )
    report(stage, len(_FACTORS), len(_FACTORS))
    question = test.asked if test else Asked("components", (), (), None)
    return ComponentSweep(question, tuple(sorted(trials, key=lambda own: own.region)), ())
