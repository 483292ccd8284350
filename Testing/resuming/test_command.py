import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.store import checkpoint
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.estimate import Rounds
from shapecomplex.pipeline import saving
from shapecomplex.plugins.interface import Model

FIT = "atlas study.csv -o out --quiet --threads 1 --align none --deformation-width 20".split()
COMPARE = "compare out --by group --quiet --threads 1".split()


def fit(*flags, iterations=4):
    return main([*FIT, "--iterations", str(iterations), *flags])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(saving, "render", lambda *_: b"")  # most of a tiny run's time
    points, random = ellipsoid(count=8).points, np.random.default_rng(0)
    shapes = {f"s{i}": {"marks": sc.Landmarks(random.normal(points, 1))} for i in range(7)}
    groups = {subject: "ab"[i % 2] for i, subject in enumerate(shapes)}
    write_demo(sc.Study(shapes, {"group": groups}), tmp_path, False)


@pytest.fixture
def interrupted(monkeypatch, capsys):
    def ctrl_c(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "cost", ctrl_c)
        assert fit() == 130
    return capsys.readouterr().err


def undisturbed():
    study = sc.read_study("study.csv")
    return sc.fit_atlas(study, align="none", deformation_width=20, iterations=4, threads=1)


def test_ctrl_c_says_how_to_go_on_and_nothing_overwrites_the_checkpoint(interrupted, capsys):
    assert "run the same command with --resume" in interrupted
    before, expected = contents("out"), undisturbed()
    assert fit() == fit("--resume", "--overwrite") == main(COMPARE) == 2
    assert capsys.readouterr().err.count("run its command with --resume") == 2
    with pytest.raises(sc.InputError, match="interrupted"):
        expected.save("out")
    assert contents("out") == before
    assert fit("--resume") == 0
    np.testing.assert_array_equal(sc.load("out").costs, expected.costs)
    assert not Path("out/checkpoint.npz").exists()


def test_resume_starts_where_there_is_nothing_and_leaves_a_finished_fit_alone(capsys):
    assert fit("--resume") == 0
    before = contents("out")
    assert fit("--resume") == fit("--resume", iterations=2) == 0
    assert "nothing was changed" in capsys.readouterr().out
    Path("study.csv").write_bytes(Path("study.csv").read_bytes().replace(b"s2,a", b"s2,b"))
    assert fit("--resume") == 2
    assert '"group" has changed in s2' in capsys.readouterr().err
    assert contents("out") == before
    assert fit("--resume", iterations=6) == 0
    assert sc.load("out").covariates["group"]["s2"] == "b"


@pytest.mark.parametrize("finished", [False, True])
def test_what_has_changed_is_refused_by_name(interrupted, finished, capsys):
    assert not finished or fit("--resume") == 0
    before, table = contents("out"), Path("study.csv")
    header, *rows = table.read_text("utf-8-sig").splitlines()

    def refusal(*flags, rows=rows):
        table.write_text("\n".join([header, *rows]))
        assert fit("--resume", *flags, iterations=9) == 2
        return capsys.readouterr().err

    assert '"kernel" was gaussian, and is now cauchy' in refusal("--kernel", "cauchy")
    assert '"noise" of "marks" was left to the default, and is now 2' in refusal("--noise=marks=2")
    assert "no longer has s6" in refusal(rows=rows[:-1])
    assert "another order" in refusal(rows=rows[::-1])
    assert main(["currents", *FIT[1:], "--resume"]) == 2
    marks = sc.read(path := "demo-shapes/s3_marks.vtk")
    sc.write(marks.with_points(marks.points + 0.001 * np.eye(8, 3)), path)
    message = refusal()
    assert f'(subject s3), column "marks": {path} has changed' in message
    assert "s2" not in message
    assert contents("out") == before
    assert fit("--overwrite") == 0


def test_an_extension_sets_the_analyses_aside_with_the_fit_that_they_are_of(capsys):
    assert fit() == main(COMPARE) == 0
    short, test = sc.load("out"), Path("out/compare/group/summary.json").read_bytes()
    assert fit("--resume", iterations=9) == 0
    aside = Path("out/superseded/4-iterations")
    assert str(aside) in capsys.readouterr().out
    longer = sc.load("out")
    assert len(longer.costs) > len(short.costs)
    assert "superseded/4-iterations" in longer.notes[-1]
    assert not Path("out/compare").exists()
    assert (aside / "compare/group/summary.json").read_bytes() == test
    np.testing.assert_array_equal(sc.load(aside).costs, short.costs)


def test_an_extension_loses_nothing_that_the_user_put_into_the_result():
    assert fit() == 0
    Path("out/template/edited.vtk").write_text("mine")
    assert fit("--resume", iterations=9) == 0
    assert Path("out/superseded/4-iterations/template/edited.vtk").read_text() == "mine"


def test_a_full_disk_keeps_the_last_good_state(monkeypatch, capsys):
    write_archive, written = checkpoint.write_archive, []

    def filling(file, *parts, **how):
        if len(written) == 9:
            file.write(b"half")
            no_room()
        write_archive(file, *parts, **how)
        written.append(1)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_LATEST", 0)
        patch.setattr(checkpoint, "write_archive", filling)
        assert fit() == 2
    assert [path.name for path in Path("out").iterdir()] == ["checkpoint.npz"]
    with monkeypatch.context() as patch:
        patch.setattr(Model, "write_shapes", no_room)
        assert fit("--resume") == 2
    said = capsys.readouterr().err
    assert said.count("No space left") == said.count("The last good state is in") == 2
    assert fit("--resume") == 0
    np.testing.assert_array_equal(sc.load("out").costs, undisturbed().costs)


def test_a_kill_while_the_result_is_put_in_place_resumes(monkeypatch):
    """A copy of the folder before each move is what a kill at that moment would leave."""
    assert fit() == main(COMPARE) == 0
    left = []

    def copying(act):
        def wrapped(path, *more, **options):
            if path.suffix != ".tmp":
                left.append(shutil.copytree("out", f"killed-{len(left)}"))
            return act(path, *more, **options)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("rename", "unlink"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        assert fit("--resume", iterations=6) == 0
    costs, files = sc.load("out").costs, contents("out").keys()
    assert sum(not Path(folder, "summary.json").exists() for folder in left) > 10
    for folder in left[1:-2:3] + left[-2:]:
        shutil.rmtree("out")
        Path(folder).rename("out")
        assert fit("--resume", iterations=6) == 0
        np.testing.assert_array_equal(sc.load("out").costs, costs)
        assert contents("out").keys() == files, folder


def test_a_damaged_or_newer_checkpoint_says_so(interrupted, monkeypatch, capsys):
    path = Path("out/checkpoint.npz")
    with np.load(path, allow_pickle=False) as found:
        assert json.loads(found["contents"].tobytes())["format_version"] == 3
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "CHECKPOINT_VERSION", 0)
        assert fit("--resume") == 2
    assert "Update ShapeComplex" in capsys.readouterr().err
    path.write_bytes(path.read_bytes()[:3000])
    assert fit("--resume") == 2
    assert "is damaged" in capsys.readouterr().err


def test_a_setting_that_the_fit_refuses_leaves_nothing_in_the_way():
    assert fit("--control-points", "1000000") == 2
    assert fit() == 0
