"""Atlases and group statistics for complexes of brain structures and fibre bundles.

The names in ``__all__`` are the public interface. The modules behind them are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shapecomplex.errors import InputError
from shapecomplex.version import __version__

if TYPE_CHECKING:
    from shapecomplex.io.reading import read
    from shapecomplex.shapes.study import Study
    from shapecomplex.shapes.types import Bundle, Current, HybridPoints, Landmarks, Surface
    from shapecomplex.workflow.atlas import fit_atlas, fit_currents, fit_double, register
    from shapecomplex.workflow.comparison import compare
    from shapecomplex.workflow.inputs import read_study, write
    from shapecomplex.workflow.loading import load
    from shapecomplex.workflow.mixture.fit import fit_mixture
    from shapecomplex.workflow.result import Result
    from shapecomplex.workflow.tools import compress, deform, prototypes, squared_distance
    from shapecomplex.workflow.validation import cross_validate

__all__ = [
    "Bundle",
    "Current",
    "HybridPoints",
    "InputError",
    "Landmarks",
    "Result",
    "Study",
    "Surface",
    "__version__",
    "compare",
    "compress",
    "cross_validate",
    "deform",
    "fit_atlas",
    "fit_currents",
    "fit_double",
    "fit_mixture",
    "load",
    "prototypes",
    "read",
    "read_study",
    "register",
    "squared_distance",
    "write",
]

_HOMES = {
    "shapes.study": ("Study",),
    "shapes.types": ("Bundle", "Current", "HybridPoints", "Landmarks", "Surface"),
    "workflow.atlas": ("fit_atlas", "fit_currents", "fit_double", "register"),
    "workflow.comparison": ("compare",),
    "workflow.validation": ("cross_validate",),
    "workflow.inputs": ("read", "read_study", "write"),
    "workflow.result": ("Result",),
    "workflow.loading": ("load",),
    "workflow.mixture.fit": ("fit_mixture",),
    "workflow.tools": ("compress", "deform", "prototypes", "squared_distance"),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the import and ``--help`` need no SciPy, VTK or Numba."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
