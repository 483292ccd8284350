"""Do the groups differ, and where?"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.plugins.registry import MOMENTA, VALUES, Analysis
from shapecomplex.report.directions import ANATOMICAL, axis_words
from shapecomplex.settings import PermutationSettings, setting, whole

AUTO, ALL = "auto", "all"


def _anchor(value: Any) -> str | tuple[str, ...]:
    names = (
        [value] if isinstance(value, str) else list(value) if isinstance(value, Iterable) else []
    )
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f'{value!r} will not do. Give "{AUTO}", "{ALL}", or names of structures.')
    word = names[0].strip().lower()
    return word if len(names) == 1 and word in (AUTO, ALL) else tuple(map(str.strip, names))


@dataclass(frozen=True, kw_only=True)
class ShapeTestSettings(PermutationSettings):
    modes: int | None = setting(
        None,
        "Modes in the paper's T²",
        "Default: those that hold 95% of the variance within groups.",
        whole(1),
        "N",
    )


@dataclass(frozen=True, kw_only=True)
class MapSettings(PermutationSettings):
    subject_space: str | None = setting(
        None,
        "Subject for the images",
        "Maps are written in template space and in this subject's. Default: the first of the "
        "reference group.",
        str,
        "SUBJECT",
    )
    axes: tuple[str, ...] | None = setting(
        None,
        "Names of the directions",
        "For places, figures and the report: ras takes the files' frames for anatomy; none says +x "
        "and the like; or six words, to stand for right, left, anterior, posterior, superior and "
        "inferior. Default: ras.",
        axis_words,
        "ras|none|WORD ...",
    )

    @property
    def axis_words(self) -> tuple[str, ...]:
        return self.axes or ANATOMICAL.words

    def check_against(self, subjects: Collection[str], problems: Problems) -> None:
        if (subject := self.subject_space) is not None and subject not in subjects:
            known = suggestion(subject, subjects)
            problems.add(f'Setting "subject_space": there is no subject {subject!r}. {known}')


@dataclass(frozen=True, kw_only=True)
class CompareSettings(MapSettings, ShapeTestSettings):
    anchor: str | tuple[str, ...] = setting(
        AUTO,
        "Hold still",
        "What the maps measure against: auto finds the part that stands still, once the headline "
        "is significant; all keeps the fit's alignment; or name structures.",
        _anchor,
        f"{AUTO}|{ALL}|STRUCTURE ...",
    )


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(MapSettings):
    measure: str | None = setting(
        None,
        "Measure",
        "What is compared: shape, thickness, or a measure that was added; of a mixture also fa, "
        "md, ad, rd or orientation. shape+fa tests both, and jointly. Default: shape, or of a "
        "mixture fa, and on the command line and in the panel orientation too.",
        lambda name: (
            "+".join(map(str, name) if isinstance(name, list | tuple) else [str(name)])
            .strip()
            .lower()
        ),
        "NAME",
    )


ANALYSIS = Analysis(
    name="compare",
    purpose="test whether the groups differ, and map where",
    functions={
        MOMENTA: (CompareSettings, f"{__name__}.shapes:compare_shapes"),
        VALUES: (MeasureSettings, f"{__name__}.measures:compare_measure"),
    },
    resumes=False,
    rank=0,
)
