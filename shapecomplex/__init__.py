"""Atlases and group statistics for complexes of brain structures and fibre bundles.

The names in ``__all__`` are the public interface. The modules behind them are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shapecomplex.errors import InputError
from shapecomplex.version import __version__

if TYPE_CHECKING:
    from shapecomplex.io.reading import read
    from shapecomplex.pipeline.norms import Norms
    from shapecomplex.pipeline.public import (
        assess,
        calibrate,
        compare,
        cross_validate,
        fit_atlas,
        fit_currents,
        fit_double,
        fit_longitudinal,
        fit_mixture,
        fit_norms,
        load,
        read_study,
        register,
        sweep,
        write,
    )
    from shapecomplex.pipeline.result import Result
    from shapecomplex.pipeline.tools import compress, deform, prototypes, squared_distance
    from shapecomplex.shapes.study import Study
    from shapecomplex.shapes.types import Bundle, Current, HybridPoints, Landmarks, Surface

__all__ = [
    "Bundle",
    "Current",
    "HybridPoints",
    "InputError",
    "Landmarks",
    "Norms",
    "Result",
    "Study",
    "Surface",
    "__version__",
    "assess",
    "calibrate",
    "compare",
    "compress",
    "cross_validate",
    "deform",
    "fit_atlas",
    "fit_currents",
    "fit_double",
    "fit_longitudinal",
    "fit_mixture",
    "fit_norms",
    "load",
    "prototypes",
    "read",
    "read_study",
    "register",
    "squared_distance",
    "sweep",
    "write",
]

_HOMES = {
    "shapes.study": ("Study",),
    "shapes.types": ("Bundle", "Current", "HybridPoints", "Landmarks", "Surface"),
    "io.reading": ("read",),
    "pipeline.norms": ("Norms",),
    "pipeline.result": ("Result",),
    "pipeline.tools": ("compress", "deform", "prototypes", "squared_distance"),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the import and ``--help`` need no SciPy, VTK or Numba."""
    if name in __all__:
        home = next((home for home, names in _HOMES.items() if name in names), "pipeline.public")
        return getattr(import_module(f"{__name__}.{home}"), name)
    if not name.startswith("_"):
        registry = import_module(f"{__name__}.plugins.registry")
        if plugin := registry.functions().get(name):
            return import_module(f"{__name__}.pipeline.public").plugin_function(name, plugin)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
