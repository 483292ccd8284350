"""The methods and the analyses. Their declarations import nothing heavy, so Slicer can read them.

Each package in ``methods/`` has a METHOD, and each in ``analyses/`` an ANALYSIS. Another
distribution names its own in the entry points "shapecomplex.methods" and "shapecomplex.analyses".
"""

import pkgutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple, TypeAlias

from shapecomplex.io.diffusion.options import CONVENTIONS
from shapecomplex.settings import Description, FitSettings, Settings, finite, one_of
from shapecomplex.shapes.sides import as_pairs, as_selection

# The kinds of measure: the subjects' deformations, and values at the template's points.
MOMENTA, VALUES = "momenta", "values"

Code: TypeAlias = str | Callable[..., Any]  # or "module:name", to import it on first use

READING = {
    "untagged_frame": Description(
        "Frame of files that state none",
        "Default: lps, as Slicer reads models, or ras if all are bundles.",
        one_of("ras", "lps"),
        "ras|lps",
        by_structure=True,
    ),
    "mirror": Description(
        "Rows to mirror",
        "Mirrors from left to right the rows that have this value in this column, as in side=left.",
        as_selection,
        "COLUMN=VALUE",
    ),
    "by_side": Description(
        "Left and right structures",
        "Gives each subject two rows, with the left mirrored, and the columns person and side. "
        "Name each pair, as in hippocampus=left hippocampus,right hippocampus.",
        as_pairs,
        "NAME=LEFT,RIGHT",
    ),
    "fa_threshold": Description(
        "Lowest FA",
        "Only voxels with a higher FA are used. Default: 0.2 without a mask, none with one.",
        finite,
        "FA",
    ),
    "tensor_convention": Description(
        "Program that wrote the tensors",
        "For files. Default: worked out for each, from its header and the course of its fibres.",
        one_of(*CONVENTIONS),
        "|".join(CONVENTIONS),
    ),
}


class Demo(NamedTuple):
    study: Code  # a function that makes it up
    planted: str
    metric: Mapping[str, str] = {}  # where the default is not the one to use
    settings: Mapping[str, str] = {}  # that its fit needs
    for_norms: Code | None = None  # makes up controls, and people to assess
    with_scans: bool = False  # made up from its closed surfaces


@dataclass(frozen=True, kw_only=True)
class Method:
    name: str  # of its command, and in stored files
    title: str  # as in "a single atlas"
    purpose: str
    settings: type[FitSettings]  # which no other method has
    model: Code  # its subclass of Model
    measures: str = VALUES  # their kind
    attributes: tuple[str, ...] = ()  # those of its model that a Result offers too
    entries: tuple[str, ...] = ()  # what its model adds to a result folder
    takes_tensors: bool = False  # a study's other structures are then masks
    sweeps: bool = False
    has_norms: bool = False  # its model then has ``anonymous``
    demo: Demo | None = None
    # With arguments of its own, for argparse, its model reads the study in place of a table.
    arguments: Mapping[tuple[str, ...], Mapping[str, Any]] = field(default_factory=dict)
    module: str = "ShapeComplex Atlas"  # the title of the Slicer module that offers it
    choice: str = ""  # what that module's menu calls it, if not by its name
    node: str = "Atlas"  # the name of its results in the scene
    rank: int = 99  # in lists. Of those that suit a study equally, the first is taken.


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Each function takes a measure, a question, its settings and a job, and returns a Finding."""

    name: str  # of its command, and of its folder in a result
    purpose: str
    functions: Mapping[str, tuple[type[Settings], Code]]  # by the kind of measure that it takes
    varies_the_fit: bool = False  # its command then starts from a study, and needs no question
    resumes: bool = True  # whether it may take long enough to offer that
    rank: int = 99

    def takes(self, method: Method) -> bool:
        return method.measures in self.functions and (method.sweeps or not self.varies_the_fit)

    @property
    def settings(self) -> list[type[Settings]]:
        return [kind for kind, _ in self.functions.values()]


def loaded(code: Code) -> Any:
    return pkgutil.resolve_name(code) if isinstance(code, str) else code


def methods() -> dict[str, Method]:
    return _found("shapecomplex.methods", "METHOD")


def analyses() -> dict[str, Analysis]:
    return _found("shapecomplex.analyses", "ANALYSIS")


def table_methods() -> list[Method]:
    """Those that start from a study table."""
    return [method for method in methods().values() if not method.arguments]


def method_of(settings: FitSettings) -> Method:
    return next(method for method in methods().values() if method.settings is type(settings))


@cache
def _found(group: str, name: str) -> dict[str, Any]:
    packages = pkgutil.iter_modules(import_module(group).__path__, f"{group}.")
    found = [getattr(import_module(package.name), name) for package in packages]
    for point in metadata.entry_points(group=group):
        try:
            found.append(point.load())
        except Exception as error:  # noqa: BLE001  (a broken plug-in must not stop the rest)
            warnings.warn(f"The plug-in {point.value} was left out: {error!r}", stacklevel=1)
    by_name = {plugin.name: plugin for plugin in reversed(found)}  # ours keep their names
    return dict(sorted(by_name.items(), key=lambda item: (item[1].rank, item[0])))


def functions() -> dict[str, Method | Analysis]:
    """By the name of the Python function that runs each."""
    named = {f"fit_{method.name}": method for method in table_methods()} | analyses()
    return {name.replace("-", "_"): plugin for name, plugin in named.items()}
