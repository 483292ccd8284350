"""The entry point. Exit status 0 is success, and 2 is bad input."""

import atexit
import ctypes
import gc
import sys
from collections.abc import Sequence
from types import ModuleType

from shapecomplex.cli.parsers import parse
from shapecomplex.errors import InputError, Problems

_M_ARENA_MAX = -8  # glibc's number for how many heaps there may be


def _commands() -> ModuleType:
    """Late, so that --help is quick. The imports leave next to no garbage to look for."""
    if collecting := gc.isenabled():
        gc.disable()
    # nibabel would import pydicom, for a part of itself that no command uses.
    hidden = sys.modules.setdefault("pydicom", None) is None  # type: ignore[arg-type]
    try:
        from shapecomplex.cli import commands
    finally:
        if hidden:
            del sys.modules["pydicom"]
        if collecting:
            gc.enable()
    return commands


def main(words: Sequence[str] | None = None) -> int:
    gc.set_threshold(50_000)  # SciPy, Numba and VTK make each collection slow
    atexit.register(gc.freeze)  # and the last ones, of half a second, free nothing that matters
    if sys.platform == "linux":  # or what each thread has freed would be kept for it alone
        getattr(ctypes.CDLL(None), "mallopt", lambda *_: 0)(_M_ARENA_MAX, 1)
    for stream in (sys.stdout, sys.stderr):  # a console's code page may lack a subject's letters
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        problems = Problems()
        arguments = parse(sys.argv[1:] if words is None else words, problems)
        getattr(_commands(), f"run_{arguments.run}")(arguments, problems)
    except InputError as error:
        count = len(error.problems)
        heading = "There is a problem:" if count == 1 else f"There are {count} problems:"
        print(heading, *(f"- {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("Stopped.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return 130
    return 0
