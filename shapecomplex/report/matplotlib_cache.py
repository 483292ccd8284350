"""Loads Matplotlib quietly, also where it has no folder for its list of fonts."""

import logging
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path


def load_matplotlib() -> None:
    """Call it before importing Matplotlib, which by itself falls back to a temporary folder."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it tells of its cache
    if "matplotlib" in sys.modules:
        return
    try:
        tempfile.gettempdir()
    except OSError:
        _load_without_cache()


def _load_without_cache() -> None:
    """It insists on a writable folder, though it gets by if writing there fails."""
    spec = find_spec("matplotlib")
    assert spec and spec.origin
    defaults = str(Path(spec.origin).with_name("mpl-data") / "matplotlibrc")
    os.environ["MATPLOTLIBRC"] = defaults  # or the import looks for the user's own
    import matplotlib

    # A file in the folder's place: nothing is found there, and nothing can be written.
    matplotlib.get_cachedir = matplotlib.get_configdir = lambda: defaults
