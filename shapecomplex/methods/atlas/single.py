"""What one deformation makes of the subjects of a double atlas."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.fit import register
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.progress import Report
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Complex


def single_deformations(
    fit: Fit, subjects: Sequence[Complex], settings: AtlasSettings, workers: Workers, report: Report
) -> dict[str, Fit]:
    """Of everything, and of the bundles alone. Template, poses, metrics and noise stay."""
    atlas, found = fit.atlas, {}
    aligned = list(map(transformed_complex, np.linalg.inv(fit.alignments), subjects))
    first = next(iter(atlas.stages)) if len(atlas.stages) == 2 else GLOBAL
    steps = max(stage.deformation.steps for stage in atlas.stages.values())
    for title, names, like in (
        ("everything", [*atlas.template], GLOBAL),
        ("bundles", atlas.white, first),
    ):
        stage = atlas.stages[like]
        single = Atlas(
            {name: atlas.template[name] for name in names},
            {name: atlas.terms[name] for name in names},
            {
                GLOBAL: replace(
                    stage, moves=None, deformation=replace(stage.deformation, steps=steps)
                )
            },
            {GLOBAL: atlas.control_points[like]},
            replace(atlas.aligner, align="none"),
        )
        own = [{name: shapes[name] for name in names if name in shapes} for shapes in aligned]
        stage_name = f"Fitting a single deformation of {'the ' * (title == 'bundles')}{title}"
        found[title] = register(single, own, settings, workers, report, stage_name)
    return found
