"""What the user may say about diffusion data."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

from shapecomplex.errors import InputError, Problems, suggestion

CONVENTIONS = {
    "fsl": "FSL",
    "mrtrix": "MRtrix",
    "ants": "ANTs",
    "dipy": "DIPY",
    "tortoise": "TORTOISE",
}
WHITE_MATTER_FA = 0.2


@dataclass(frozen=True)
class DiffusionOptions:
    tensor_convention: str | None = None
    fa_threshold: float | None = None

    @classmethod
    def checked(cls, tensor_convention: object, fa_threshold: object) -> Self:
        problems, convention, threshold = Problems(), None, None
        with problems.collect():
            convention = None if tensor_convention is None else _convention(tensor_convention)
        with problems.collect():
            threshold = None if fa_threshold is None else _threshold(fa_threshold)
        problems.raise_any()
        return cls(convention, threshold)

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


def _convention(value: object) -> str:
    name = str(value).strip().lower()
    if name not in CONVENTIONS:
        raise InputError(f"tensor_convention is {value!r}. {suggestion(name, CONVENTIONS)}")
    return name


def _threshold(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise InputError(
            f"fa_threshold is {value!r}. Give a number from 0 to below 1, such as 0.2."
        )
    return float(value)
