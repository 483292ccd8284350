import os
import subprocess
import sys
from pathlib import Path

from files.corrupting import KINDS

from shapecomplex.io.formats import READERS, extension_of

TESTING = Path(__file__).parents[1]


def test_a_cut_or_corrupt_file_gives_a_shape_or_a_message_within_the_caps(tmp_path):
    folders = os.pathsep.join(map(str, [TESTING, TESTING.parent]))
    child = subprocess.run(
        [sys.executable, "-m", "files.corrupting", tmp_path, "15", "0"],
        # Each thread of a pool reserves memory of its own, so that the cap would count cores.
        env=os.environ | {"PYTHONPATH": folders, "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (child.returncode, child.stderr) == (0, "")
    assert child.stdout.split() == list(KINDS)


def test_every_reader_is_among_those_corrupted():
    assert {READERS.get(extension_of(name)) for name in KINDS} >= set(READERS.values())
