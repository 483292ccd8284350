"""What the fit of a mixture returns."""

from collections.abc import Sequence
from copy import deepcopy
from os import PathLike
from pathlib import Path

from shapecomplex.io.mixture_record import MixtureRecord
from shapecomplex.workflow.mixture import saving
from shapecomplex.workflow.result import SD, Result


class MixtureResult(Result):
    """Its shapes are HybridPoints. What ``fitted`` gives is NaN where a subject has no value."""

    _stored: MixtureRecord

    @property
    def quality(self) -> dict[str, dict[str, dict[str, float]]]:
        """By subject and region: "distance_mm", "axis_error_rad" and "fa_rmse"."""
        return deepcopy(self._stored.quality)

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, sd: Sequence[float] = SD
    ) -> None:
        """Write the result folder. A mixture has no modes, so ``sd`` does nothing."""
        saving.save(self._stored, self._analyses, Path(folder), overwrite)


def mixture_of(result: Result) -> MixtureRecord | None:
    return result._stored if isinstance(result, MixtureResult) else None
