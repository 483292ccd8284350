"""Settings and the checks of their values. Flags, forms and docs derive from them."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

from shapecomplex.compute.cluster import LOCAL, SLURM
from shapecomplex.errors import InputError, Problems, suggestion

Convert = Callable[[Any], Any]  # takes a value or its text, and raises InputError
YES_OR_NO = "yes|no"  # the metavar of a switch
COLUMN = "COLUMN"  # that of a setting which names a covariate
YES, NO = ("yes", "true", "on", "1"), ("no", "false", "off", "0")


class Description(NamedTuple):
    label: str  # a clinician's words first
    help: str
    convert: Convert
    metavar: str
    unit: str = ""
    by_structure: bool = False  # also takes {structure: value}

    @property
    def title(self) -> str:
        return f"{self.label}, {self.unit}" if self.unit else self.label


def setting(default: Any, *description: Any, **more: Any) -> Any:
    """A field of a settings class. The rest are the fields of its ``Description``."""
    return field(default=default, metadata={"description": Description(*description, **more)})


def _number(value: Any) -> float:
    with suppress(ValueError):
        if isinstance(value, str | Real) and not isinstance(value, bool):
            return float(value)
    return math.nan


def positive(value: Any) -> float:
    if not 0 < (number := _number(value)) < math.inf:
        raise InputError(f"{value!r} is not a positive number. Give one such as 5 or 2.5.")
    return number


def finite(value: Any) -> float:
    if not math.isfinite(number := _number(value)):
        raise InputError(f"{value!r} is not a number. Give one such as 2 or -1.5.")
    return number


def whole(least: int, most: int = 2**63) -> Convert:
    def convert(value: Any) -> int:
        if isinstance(value, str) and value.strip().isdecimal():
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
            raise InputError(f"{value!r} will not do. Give a whole number, {least} or more.")
        if int(value) > most:
            raise InputError(f"{value} is too many. The limit is {most}.")
        return int(value)

    return convert


def one_of(*choices: str) -> Convert:
    def convert(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise InputError(f"{value!r} is not known. {suggestion(word, choices)}")
        return word

    return convert


def yes_or_no(value: Any) -> bool:
    if (word := str(value).strip().lower()) not in YES + NO:
        raise InputError(f"{value!r} will not do. Give yes or no.")
    return word in YES


def share(value: Any) -> float:
    if not 0 < (number := _number(value)) < 1:
        raise InputError(f"{value!r} is not between 0 and 1. For 5%, give 0.05.")
    return number


def metric_width(value: Any) -> float | tuple[float, float, float]:
    """A positive number, or three (path, start, end) as a sequence or as "7,10,5" or "7 10 5"."""
    parts = _split(value) if isinstance(value, str) else _listed(value)
    if len(parts) == 1:
        return positive(parts[0])
    if len(parts) != 3:
        raise InputError(
            f"{value!r} holds {len(parts)} numbers. Give one width, or three for a weighted "
            "current (path, start, end), such as 7,10,5."
        )
    path, start, end = map(positive, parts)
    return path, start, end


def _listed(value: Any) -> Sequence[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _split(text: str) -> list[str]:
    inner = text.strip()
    if inner[:1] + inner[-1:] in ("()", "[]"):
        inner = inner[1:-1].strip()
    parts = re.split(r"\s*[,;]\s*|\s+", inner)
    # In "7,5" and "7,5 10" the comma may be a decimal one. Only in "7,5,10" can it not be.
    if re.search(r"\d,\d", inner) and not (len(parts) == 3 and ",".join(parts) == inner):
        raise InputError(
            f"{text!r} seems to have a decimal comma. Write decimals with a point, such as 7.5, "
            "and a weighted current's three widths as 7.5,10,5."
        )
    return parts


_MOST_JOBS = 1000


def _scheduler(value: Any) -> str | None:
    text = value.strip() if isinstance(value, str) else ""
    if text.lower() == "none":  # with it, a flag overrules a settings file
        return None
    if text.lower() == LOCAL:
        return LOCAL
    if jobs := re.fullmatch(rf"{SLURM}(?:[:=] *([0-9]{{1,5}}))?", text.lower()):
        if not 0 < int(jobs[1] or 1) <= _MOST_JOBS:  # as in slurm:8786, which is an address
            raise InputError(
                f"{value!r} asks for {int(jobs[1])} SLURM jobs. Give 1 to {_MOST_JOBS}, or for a "
                f"scheduler on a host of that name, tcp://{text}."
            )
        return f"{SLURM}:{int(jobs[1] or 1)}"
    found = re.fullmatch(r"((?:tcp|tls|ucx|wss?)://)?([\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", text)
    if not found or not 0 < int(found[3]) < 2**16:
        raise InputError(
            f'{value!r} is not an address. Give one such as tcp://node1:8786, or "{LOCAL}", or '
            f"{SLURM}:4 for four SLURM jobs."
        )
    return text


SCHEDULER = Description(
    "Dask scheduler",
    "Spreads the work over its cluster, over local processes, one for each thread, or over so "
    "many SLURM jobs. The result does not depend on it. Default: none.",
    _scheduler,
    f"ADDRESS|{LOCAL}|{SLURM}:JOBS|none",
)


def for_structure(value: Any, structure: str) -> Any:
    """A setting's value for one structure, or None where a dict leaves it to the default."""
    return value.get(structure) if isinstance(value, Mapping) else value


def _converted(description: Description, value: Any, structures: Collection[str] | None) -> Any:
    if not isinstance(value, Mapping):
        return description.convert(value)
    if not description.by_structure:
        raise InputError("it holds for all structures at once. Give one value.")
    problems, values = Problems(), {}
    for name, item in value.items():
        if structures is not None and name not in structures:
            known = suggestion(str(name), structures)
            problems.add(f'the study has no structure "{name}". {known}')
        if item is not None:
            with problems.collect(f'"{name}"'):
                values[name] = description.convert(item)
    problems.raise_any()
    return values


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base of all settings. A value of None is worked out from the data or the machine."""

    threads: int | None = setting(
        None, "Threads", "The result does not depend on it. Default: every core.", whole(1), "N"
    )

    @classmethod
    def descriptions(cls) -> dict[str, Description]:
        return {f.name: f.metadata["description"] for f in fields(cls)}

    def check_against(self, subjects: Collection[str], problems: Problems) -> None:
        """Adds what is wrong with settings that name subjects."""

    @classmethod
    def naming_files(cls) -> list[str]:
        return [name for name, about in cls.descriptions().items() if "FILE" in about.metavar]

    @classmethod
    def meaning(cls, name: str) -> str:
        about, default = cls.descriptions()[name], getattr(cls(), name)
        default = YES_OR_NO.split("|")[not default] if isinstance(default, bool) else default
        return f"{about.title}. {about.help}" + ("" if default is None else f" Default: {default}.")

    @classmethod
    def checked(
        cls, given: Mapping[str, Any], structures: Collection[str] | None, problems: Problems
    ) -> Self:
        """The settings that are right. What is wrong with the others goes to ``problems``."""
        known, values = cls.descriptions(), {}
        for name, value in given.items():
            if name not in known:
                problems.add(f'There is no setting "{name}". {suggestion(name, known)}')
            elif value is not None:
                with problems.collect(f'Setting "{name}"'):
                    values[name] = _converted(known[name], value, structures)
        return cls(**values)


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    iterations: int = setting(
        60, "Most iterations", "The fit stops sooner once the cost settles.", whole(1), "N"
    )
    device: str = setting(
        "auto",
        "Device",
        "Where the sums run: cuda is an NVIDIA GPU, and auto takes one if it passes a check.",
        one_of("auto", "cpu", "cuda"),
        "auto|cpu|cuda",
    )
    scheduler: str | None = setting(None, *SCHEDULER)

    def lasting(self) -> Self:
        """As a result keeps them, without what belongs to one run."""
        return replace(self, scheduler=None)

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "scheduler"}


@dataclass(frozen=True, kw_only=True)
class AnalysisSettings(Settings):
    seed: int = setting(0, "Seed", "Fixes the random draws.", whole(0), "N")
    ridge: float = setting(
        0.1,
        "Ridge",
        "What is added to a covariance before it is inverted, as a share of its mean eigenvalue.",
        positive,
        "SHARE",
    )


@dataclass(frozen=True, kw_only=True)
class PermutationSettings(AnalysisSettings):
    permutations: int = setting(
        10_000,
        "Permutations",
        "If there are no more labellings than this, all are used.",
        whole(19, 10**6),
        "N",
    )
