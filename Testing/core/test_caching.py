import errno
import importlib
import os
import subprocess
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

from shapecomplex.compute import caching

KERNEL = """
from shapecomplex.compute.cpu.lanes import jit
from shared_part import VALUE

@jit
def kernel():
    return VALUE
"""


def test_a_kernel_comes_from_the_cache_until_a_file_beside_it_changes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own_part.py").write_text(KERNEL)

    def in_a_new_process(value):
        (tmp_path / "shared_part.py").write_text(f"VALUE = {value}")
        caching._digest.cache_clear()
        importlib.invalidate_caches()
        kernel = importlib.import_module("own_part").kernel
        found = kernel(), kernel.stats.cache_hits.total()
        del sys.modules["own_part"], sys.modules["shared_part"]
        return found

    assert [in_a_new_process(value) for value in (1, 1, 2)] == [(1, 0), (1, 1), (2, 0)]


def test_a_kernel_runs_though_the_disk_is_too_full_to_keep_it(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "unkept.py").write_text(
        KERNEL.replace("from shared_part import VALUE", "VALUE = 3")
    )
    assert importlib.import_module("unkept").kernel() == 3


READ_ONLY = """
import sys, tempfile
from shapecomplex.report.matplotlib_cache import load_matplotlib
if sys.argv[1] == "none":
    tempfile._candidate_tempdir_list = list
from own_part import kernel
load_matplotlib()
import matplotlib.figure
print(kernel(), kernel.stats.cache_path)
"""


@pytest.mark.parametrize("temporary", ["writable", "none"])
def test_kernels_and_figures_need_no_writable_cache_folder(tmp_path, temporary):
    """Permissions do not stop root, but a file in a folder's place does."""
    (tmp_path / "own_part.py").write_text(KERNEL)
    (tmp_path / "shared_part.py").write_text("VALUE = 4")
    (blocked := tmp_path / "__pycache__").touch()
    names = "HOME", "USERPROFILE", "LOCALAPPDATA", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"
    closed = dict.fromkeys((*names, "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), str(blocked / "below"))
    done = subprocess.run(
        [sys.executable, "-c", READ_ONLY, temporary],
        cwd=tmp_path,
        env=os.environ | closed,
        capture_output=True,
        text=True,
    )
    assert (done.stdout.split(), done.stderr) == (["4", "None"], "")
