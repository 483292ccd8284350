"""A fit takes the alignment and the suspects from the check before it."""

import os
import time

import numpy as np
import pytest

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas import checks, fit
from shapecomplex.methods.atlas.demo import demo_study

QUICK = "--iterations", "1", "--deformation-width", "20", "--quiet", "--overwrite"


@pytest.fixture
def table(tmp_path):
    shapes = dict(demo_study(3, edge=4.0))
    shapes["s03"] = {n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes["s03"].items()}
    return str(write_demo(sc.Study(shapes), tmp_path, False))


@pytest.fixture
def calls(monkeypatch):
    made = []

    def counted(function):
        return lambda *arguments: made.append(function.__name__) or function(*arguments)

    monkeypatch.setattr(fit, "align_group", counted(fit.align_group))
    monkeypatch.setattr(checks, "suspects", counted(checks.suspects))
    return made


def fitted(table, folder, *more, command="atlas"):
    assert main([command, table, "-o", str(folder), *QUICK, *more]) == 0
    return sc.load(folder)


@pytest.mark.parametrize("command", ["atlas", "currents"])
def test_a_fit_after_a_check_repeats_nothing_and_gives_the_same(
    table, calls, cache, tmp_path, command
):
    alone = fitted(table, tmp_path / "alone", command=command)
    assert main(["check", table, "--model", command, "--quiet"]) == 0
    assert calls == ["align_group", "suspects"] * 2
    after = fitted(table, tmp_path / "after", command=command)
    assert len(calls) == 4 and not list(cache.rglob("*.npz"))
    np.testing.assert_array_equal(after.costs, alone.costs)
    assert after.notes == alone.notes and "swapped in s03" in " ".join(after.notes)


@pytest.mark.parametrize("change", ["a shape", "the alignment", "a day", "damage"])
def test_nothing_is_taken_after_a_change(table, calls, cache, tmp_path, change):
    main(["check", table, "--quiet"])
    if change == "a shape":
        shape = sc.read(path := tmp_path / "demo-shapes/s05_putamen.vtk")
        path.unlink()
        sc.write(shape.with_points(shape.points + 0.01), path)
    for path in cache.rglob("*.npz"):
        if change == "a day":
            os.utime(path, (time.time() - 25 * 3600,) * 2)
        elif change == "damage":
            path.write_bytes(path.read_bytes()[:100])
    fitted(table, tmp_path / "out", *["--align", "similarity"] * (change == "the alignment"))
    assert calls == ["align_group", "suspects"] * 2


def test_a_check_needs_no_cache_folder(table, monkeypatch):
    monkeypatch.setenv("SHAPECOMPLEX_CACHE", table)  # a file
    assert main(["check", table, "--quiet"]) == 0
