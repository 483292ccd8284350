import importlib
import sys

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
