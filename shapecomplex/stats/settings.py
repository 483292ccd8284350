"""The settings of the analyses."""

from dataclasses import dataclass
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.methods.mixture import MEASURES
from shapecomplex.settings import SCHEDULER, Description, Settings, one_of, positive, setting, whole

LEAVE_ONE_OUT, LEAVE_TWO_OUT = "leave-one-out", "leave-two-out"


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
class AnalysisSettings(Settings):
    seed: int = setting(0, Description("Seed", "Fixes the random draws.", whole(0), "N"))
    ridge: float = setting(
        0.1,
        Description(
            "Ridge",
            "What is added to a covariance before it is inverted, as a share of its mean "
            "eigenvalue.",
            positive,
            "SHARE",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class PermutationSettings(AnalysisSettings):
    permutations: int = setting(
        10_000,
        Description(
            "Permutations",
            "If there are no more labellings than this, all are used.",
            whole(19, 10**6),
            "N",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(PermutationSettings):
    measure: str = setting(
        "fa",
        Description(
            "Measure",
            "What a mixture's groups are compared in. Unless told, the command line and the panel "
            "test orientation too.",
            one_of(*MEASURES),
            "|".join(MEASURES),
        ),
    )
    subject_space: str | None = setting(
        None,
        Description(
            "Subject for the images",
            "Maps are written in template space and in this subject's. Default: the first of the "
            "reference group.",
            str,
            "SUBJECT",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class CompareSettings(PermutationSettings):
    modes: int | None = setting(
        None,
        Description(
            "Modes in the paper's T²",
            "Default: those that hold 95% of the variance within groups.",
            whole(1),
            "N",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class ValidationSettings(AnalysisSettings):
    folds: int | str | None = setting(
        None,
        Description(
            "Folds",
            "Leave-one-out is Gori's classifier, on the atlas as it is; the others build an atlas "
            "per fold. Default: leave-one-out for a double atlas, and otherwise leave-two-out up "
            "to 64 atlases and 10 folds beyond.",
            _folds,
            f"N|{LEAVE_ONE_OUT}|{LEAVE_TWO_OUT}",
        ),
    )
    permutations: int = setting(
        1000,
        Description("Permutations", "For the p-value of leave-one-out.", whole(19, 10**5), "N"),
    )
    scheduler: str | None = setting(None, SCHEDULER)
