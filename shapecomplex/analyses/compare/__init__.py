"""Do the groups differ, and where?"""

from collections.abc import Collection
from dataclasses import dataclass

from shapecomplex.errors import Problems, suggestion
from shapecomplex.plugins.registry import MOMENTA, VALUES, Analysis
from shapecomplex.settings import PermutationSettings, setting, whole


@dataclass(frozen=True, kw_only=True)
class CompareSettings(PermutationSettings):
    modes: int | None = setting(
        None,
        "Modes in the paper's T²",
        "Default: those that hold 95% of the variance within groups.",
        whole(1),
        "N",
    )


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(PermutationSettings):
    measure: str | None = setting(
        None,
        "Measure",
        "What is compared: of a mixture, fa, md, ad, rd or orientation. Default: fa, and on "
        "the command line and in the panel orientation too.",
        lambda name: str(name).strip().lower(),
        "NAME",
    )
    subject_space: str | None = setting(
        None,
        "Subject for the images",
        "Maps are written in template space and in this subject's. Default: the first of the "
        "reference group.",
        str,
        "SUBJECT",
    )

    def check_against(self, subjects: Collection[str], problems: Problems) -> None:
        if (subject := self.subject_space) is not None and subject not in subjects:
            known = suggestion(subject, subjects)
            problems.add(f'Setting "subject_space": there is no subject {subject!r}. {known}')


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
