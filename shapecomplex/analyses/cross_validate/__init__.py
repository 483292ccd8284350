"""Can a subject's group be told from its shape? Nothing about a held-out subject is learnt from."""

from dataclasses import dataclass
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.plugins.registry import MOMENTA, Analysis
from shapecomplex.settings import SCHEDULER, AnalysisSettings, one_of, setting, whole
from shapecomplex.stats import LEAVE_ONE_OUT, LEAVE_TWO_OUT


def _folds(value: Any) -> int | str:
    if (word := str(value).strip().lower()) in (LEAVE_ONE_OUT, LEAVE_TWO_OUT):
        return word
    try:
        return whole(2)(value)
    except InputError:
        raise InputError(
            f'{value!r} will not do. Give 2 or more, "{LEAVE_ONE_OUT}" or "{LEAVE_TWO_OUT}".'
        ) from None


@dataclass(frozen=True, kw_only=True)
class ValidationSettings(AnalysisSettings):
    folds: int | str | None = setting(
        None,
        "Folds",
        "Leave-one-out is Gori's classifier, on the atlas as it is; the others build an atlas "
        "per fold. Default: leave-one-out for a double atlas, and otherwise leave-two-out up "
        "to 64 atlases and 10 folds beyond.",
        _folds,
        f"N|{LEAVE_ONE_OUT}|{LEAVE_TWO_OUT}",
    )
    likelihood: str = setting(
        "balanced",
        "Maximum likelihood",
        "Balanced judges the larger group by subsets of the smaller one's size. Durrleman's own "
        "rule favours the larger group. They agree where the groups are of one size.",
        one_of("balanced", "durrleman"),
        "balanced|durrleman",
    )
    permutations: int = setting(
        1000, "Permutations", "For the p-value of leave-one-out.", whole(19, 10**5), "N"
    )
    scheduler: str | None = setting(None, *SCHEDULER)


ANALYSIS = Analysis(
    name="cross-validate",
    purpose="tell the group of held-out subjects from their shapes",
    functions={MOMENTA: (ValidationSettings, f"{__name__}.folds:cross_validate")},
    rank=1,
)
