"""The most that one file may hold: well above real studies. docs/file-details.md lists the same."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from shapecomplex.errors import InputError
from shapecomplex.io.remarks import damaged


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def check(self, count: int) -> int:
        """Returns ``count``, or raises an InputError if it is above the limit."""
        if count > self.most:
            raise InputError(
                f"is too large, or damaged: it comes to {count:,} {self.unit}, and the limit is "
                f"{self.most:,}. {self.remedy}"
            )
        return count


_THIN = "Decimate the surface, or save one bundle per file and thin it."
_TRIM = "Save only the study's rows and columns as a new table."

BYTES = Limit(4_000_000_000, "bytes", "Crop the image, or thin the shape.")  # also once expanded
POINTS = Limit(100_000_000, "points", _THIN)
CELLS = Limit(100_000_000, "faces or lines", _THIN)
VOXELS = Limit(2_000_000_000, "voxel values", "Crop the image, or resample it.")
TABLE_BYTES = Limit(200_000_000, "bytes", _TRIM)  # also once expanded
TABLE_ROWS = Limit(100_000, "rows", _TRIM)
TABLE_COLUMNS = Limit(20_000, "columns", _TRIM)
TABLE_CELLS = Limit(5_000_000, "cells", _TRIM)
SETTINGS_BYTES = Limit(10_000_000, "bytes", "Name the file of settings, in TOML.")


def image_values(sizes: Iterable[int]) -> int:
    """How many values an image of these sizes has."""
    whole = [int(size) for size in sizes]  # NumPy's integers would overflow
    if min(whole, default=0) < 1:
        raise damaged("its header gives the image no size")
    return VOXELS.check(math.prod(whole))


def check_table(rows: int, columns: int) -> None:
    TABLE_CELLS.check(TABLE_ROWS.check(rows) * TABLE_COLUMNS.check(columns))
