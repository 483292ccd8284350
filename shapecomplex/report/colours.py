"""The colours of every picture. The two palettes are Okabe and Ito's, for colour-blind readers."""

import numpy as np

from shapecomplex.shapes.types import Array

GREY = "#c9c6bd"  # tested, and not significant
UNCOVERED = "#8fb08c"  # what a map says nothing of. No scale has this dull green.
STRUCTURES = ("#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#D55E00")
# Of groups. The first are no colours of a signed map, beside which they stand.
SERIES = ("#009E73", "#E69F00", "#CC79A7", "#0072B2", "#D55E00", "#56B4E9", "#666666")
SCALES = {  # ColorBrewer's RdBu, and Matplotlib's viridis and plasma
    "signed": "#2166ac #4393c3 #92c5de #d1e5f0 #f7f7f7 #fddbc7 #f4a582 #d6604d #b2182b".split(),
    "size": "#440154 #472d7b #3b528b #2c728e #21918c #28ae80 #5ec962 #addc30 #fde725".split(),
    "p": "#fcce25 #f89540 #e16462 #b12a90 #6a00a8".split(),
}


def channels(colour: str) -> list[float]:
    """Red, green and blue, from 0 to 1."""
    return [value / 255 for value in bytes.fromhex(colour[1:])]


def colours_of(values: Array, scale: str, low: float, high: float) -> Array:
    """(points, 3), and grey where a value is NaN."""
    stops = np.array([channels(colour) for colour in SCALES[scale]])
    found = [np.interp(values, np.linspace(low, high, len(stops)), each) for each in stops.T]
    return np.where(np.isnan(values)[:, None], channels(GREY), np.column_stack(found))
