"""Odd states of a result folder, and odd uses of a result."""

import csv
import errno
import pickle
import sys
from argparse import Namespace

import pytest
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli import commands
from shapecomplex.io import atomic
from shapecomplex.io.store.folder import write_rows


@pytest.fixture(scope="module")
def result():
    return sc.fit_atlas(marks(), align="none", deformation_width=40, iterations=1, threads=1)


def test_a_fit_clears_a_killed_save_before_it_needs_room_for_checkpoints(tmp_path):
    (left := tmp_path / ".writing-0123abcd").mkdir()
    (left / "arrays.npz").write_bytes(b"half")
    with atomic.claimed(tmp_path, ""):
        assert not left.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
@pytest.mark.parametrize("target", ["notes.txt", "gone/lock"])
def test_a_result_whose_lock_is_a_link_opens_and_the_links_target_stays(result, tmp_path, target):
    (notes := tmp_path / "notes.txt").touch(0o600)
    result.save(tmp_path / "out")
    (tmp_path / "out" / ".writing.lock").symlink_to(tmp_path / target)
    assert sc.load(tmp_path / "out").subjects == result.subjects
    assert notes.stat().st_mode & 0o777 == 0o600


def test_assigning_to_a_methods_attribute_raises(result):
    with pytest.raises(AttributeError, match="momenta cannot be changed"):
        result.momenta = {}
    assert "global" in result.momenta


def test_rows_go_by_their_keys_and_not_by_their_order(tmp_path):
    write_rows(tmp_path / "rows.csv", [{"a": 1, "b": 2}, {"b": 4, "a": 3}, {"c": 5}])
    lines = (tmp_path / "rows.csv").read_text("utf-8-sig").splitlines()
    assert list(csv.reader(lines)) == [
        ["a", "b", "c"],
        ["1", "2", ""],
        ["3", "4", ""],
        ["", "", "5"],
    ]


def test_an_analysis_without_the_resume_flag_says_how_to_go_on(tmp_path):
    (tmp_path / "checkpoint.npz").touch()
    with pytest.raises(KeyboardInterrupt) as stop, commands._resumable(Namespace(), tmp_path):
        raise KeyboardInterrupt
    assert stop.value.__notes__[0].endswith("run the same command again.")


def test_a_result_opens_where_no_lock_can_be_made(result, tmp_path, monkeypatch):
    def read_only(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    result.save(tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr("os.open", read_only)
        assert sc.load(tmp_path / "out").subjects == result.subjects


def test_a_result_can_be_pickled(result):
    assert pickle.loads(pickle.dumps(result)).momenta.keys() == result.momenta.keys()
