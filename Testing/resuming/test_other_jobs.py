"""Registrations, projects, sweeps and cross-validations go on to the bits of an undisturbed run."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.interruptions import STORED, commands_stopping_at, ctrl_c_at, first_step, stored_result
from support.projects import command, write_project
from support.small_studies import QUICK, marks, numbers

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.objective import Objective
from shapecomplex.pipeline import saving


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(saving, "render", lambda *_: b"")  # most of a tiny run's time


@pytest.fixture(scope="module")
def atlas():
    return sc.fit_atlas(marks(8), **QUICK | {"iterations": 1})


def stopped_and_resumed(run, stage, step):
    steps = []
    with pytest.raises(KeyboardInterrupt):
        run(output="out", progress=ctrl_c_at(stage, step))
    found = run(output="out", resume=True, progress=steps.append)
    assert first_step(steps, stage) == step
    assert not list(Path("out").glob("checkpoint*"))
    steps.clear()
    run(output="out", resume=True, progress=steps.append)
    assert steps == []
    return found


@pytest.mark.parametrize("model", ["atlas", "double", "mixture", "currents"])
def test_a_registration_goes_on_with_the_next_subject(model):
    study = stored_result(model, "base").study
    two, base = sc.Study(dict(list(study.items())[:2])), sc.load("base")

    def run(**how):
        return sc.register(base, two, iterations=2, threads=1, **how)

    np.testing.assert_equal(numbers(stopped_and_resumed(run, "Registering", 1)), numbers(run()))


def test_a_registration_goes_on_only_to_its_own_template_and_is_never_extended(atlas):
    other = sc.fit_atlas(marks(), **QUICK)
    with pytest.raises(KeyboardInterrupt):
        sc.register(atlas, marks(3), output="out", progress=ctrl_c_at("Registering", 1))
    with pytest.raises(sc.InputError, match="a registration to another result"):
        sc.register(other, marks(3), output="out", resume=True)
    with pytest.raises(sc.InputError, match='"iterations" was 60, and is now 5'):
        sc.register(atlas, marks(3), output="out", resume=True, iterations=5)
    sc.register(other, marks(3), output="out", iterations=5)  # as before it had checkpoints
    with pytest.raises(sc.InputError, match="a registration to another result"):
        sc.register(atlas, marks(3), output="out", resume=True, iterations=5)
    with pytest.raises(sc.InputError, match="cannot be extended"):
        sc.register(other, marks(3), output="out", resume=True, iterations=9)


def test_a_registration_leaves_the_checkpoint_of_a_fit_alone(atlas):
    with pytest.raises(KeyboardInterrupt):
        sc.fit_atlas(marks(), **QUICK, output="out", progress=ctrl_c_at("Fitting", 2))
    with pytest.raises(sc.InputError, match="interrupted"):
        sc.register(atlas, marks(3), output="out")


def test_a_cross_validation_goes_on_with_the_next_fold(atlas):
    def run(progress=False, **how):
        return sc.cross_validate(atlas, "group", folds=3, progress=progress, **how)

    assert stopped_and_resumed(run, "Building", 2).lda.scores == run().lda.scores
    assert Path("out/cross-validate/group/rates.csv").exists()
    steps = []
    run(output="out", resume=True, seed=1, progress=steps.append)
    assert first_step(steps, "Building") == 0


@pytest.mark.parametrize("model", ["atlas", "mixture"])
def test_a_sweep_goes_on_with_the_next_trial(model, atlas):
    if model == "mixture":
        study = sc.Study(dict(list(stored_result(model, "base").study.items())[:2]))
        atlas = sc.fit_mixture(study, iterations=1, components=12, align="none", nonrigid=False)

    def run(progress=False, **how):
        by = "group" if model == "atlas" else None
        return sc.sweep(atlas, by, permutations=19, progress=progress, **how)

    stage = "Building" if model == "atlas" else "Fitting 3"
    assert repr(stopped_and_resumed(run, stage, 3).trials) == repr(run().trials)


def test_checkpoints_of_format_two_go_on():
    """That release wrote them, and they never change."""
    shutil.unpack_archive(STORED / "checkpoints-2.zip", ".")
    atlas = sc.load("atlas")
    jobs = {
        "fit": ("Fitting", 4, partial(sc.fit_atlas, marks(8), **QUICK | {"iterations": 6})),
        "register": ("Registering", 2, partial(sc.register, atlas, marks(3), iterations=2)),
        "cross-validate": ("Building", 2, partial(sc.cross_validate, atlas, "group", folds=3)),
        "sweep": ("Building", 3, partial(sc.sweep, atlas, "group", permutations=19)),
    }
    for name, (stage, step, run) in jobs.items():
        steps = []
        run(output=name, resume=True, progress=steps.append)
        # Another machine may have to do a fit's round under way again.
        assert first_step(steps, stage) >= step - 3 * (name == "fit")
        assert not list(Path(name).glob("checkpoint*"))


@pytest.mark.parametrize(
    ("name", "how", "stage"),
    [("finer", {"finer_width": True}, "Fitting at the finer"), ("sample", {"sample": 4}, "Regis")],
)
def test_checkpoints_of_format_three_go_on(name, how, stage):
    shutil.unpack_archive(STORED / "checkpoints-3.zip", ".")
    run, steps = partial(sc.fit_atlas, marks(8), **QUICK | {"iterations": 6} | how), []
    resumed = run(output=name, resume=True, progress=steps.append)
    assert any(step.stage.startswith(stage) for step in steps)
    assert not any(step.stage == "Fitting" for step in steps)
    assert resumed.costs[-1] == pytest.approx(run().costs[-1], 0.02)


def test_the_sweeps_command_resumes_its_fit_and_then_its_trials(capsys):
    write_demo(marks(8), Path(), False)
    words = (
        "sweep study.csv -o out --by group --iterations 1 --align none --permutations 19".split()
    )
    words += ["--deformation-width", "30"]
    for stop, more in ((("Fitting", 3), []), (("Building", 2), ["--resume"])):
        with commands_stopping_at(*stop):
            assert main(words + more) == 130
    assert main([*words, "--resume"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("The last good state is in") == 2
    assert "Going on from" in printed.out and "This fit is finished" in printed.out
    assert [finding.analysis for finding in sc.load("out")._findings] == ["sweep", "compare"]


@pytest.mark.parametrize("kind", ["DeterministicAtlas", "BayesianAtlas"])
def test_a_project_goes_on_within_its_descent(kind, tmp_path, monkeypatch, capsys):
    options = {"max-iterations": 14, "convergence-tolerance": 1e-12}
    write_project(tmp_path, 2, model={"model-type": kind}, options=options)
    calls, call = [], Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda *given: calls.append(1) or call(*given))
    assert main(command(tmp_path, "whole")) == 0
    needed = len(calls)
    with commands_stopping_at("Fitting", 12):
        assert main(command(tmp_path, "out")) == 130
    calls.clear()
    assert main(command(tmp_path, "out", "--resume")) == 0
    assert len(calls) < needed / 2
    np.testing.assert_equal(numbers(sc.load("out")), numbers(sc.load("whole")))
    (name,) = (path.name for path in Path("whole").glob("*Momenta.txt"))
    assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()
    assert main(command(tmp_path, "out", "--resume")) == 0
    assert main(command(tmp_path, "out", "--resume", "--iterations", 20)) == 2
    printed = capsys.readouterr()
    assert "nothing was changed" in printed.out and "cannot be extended" in printed.err
