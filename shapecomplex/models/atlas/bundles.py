"""Bundles as weighted currents: each subject's prototypes, and the template from all of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from shapecomplex.metrics.prototypes import Reduction, reduce
from shapecomplex.metrics.weighted_currents import Widths, squared_norm
from shapecomplex.models.atlas.defaults import sample
from shapecomplex.shapes.streamlines import resampled
from shapecomplex.shapes.types import Bundle, Complex

_MOST_OF_A_SUBJECT, _MOST_OF_THE_TEMPLATE = 2000, 300  # prototypes
_MOST_POOLED = 40  # subjects


def reduced(
    shapes: Complex, widths: Mapping[str, Widths], tolerance: float
) -> tuple[Complex, dict[str, Reduction]]:
    """A subject with prototypes in place of its oriented bundles that have widths."""
    found = {
        name: reduce(resampled(shape, own[0]), own, tolerance, _MOST_OF_A_SUBJECT)
        for name, shape in shapes.items()
        if isinstance(shape, Bundle) and (own := widths.get(name))
    }
    return shapes | {name: own.bundle for name, own in found.items()}, found


def pooled_template(bundles: Sequence[Bundle], widths: Widths, tolerance: float) -> Bundle:
    """The prototypes of all bundles together, scaled to their mean norm."""
    bundles = sample(bundles, _MOST_POOLED)
    lines = [line for bundle in bundles for line in bundle.streamlines]
    pooled = resampled(Bundle(lines, np.concatenate([b.weights for b in bundles])), widths[0])
    template = reduce(pooled, widths, tolerance, _MOST_OF_THE_TEMPLATE, drop_outliers=False).bundle
    usual = np.mean([np.sqrt(squared_norm(bundle, widths)) for bundle in bundles])
    scale = usual / np.sqrt(squared_norm(template, widths))
    return Bundle(template.streamlines, scale * template.weights)
