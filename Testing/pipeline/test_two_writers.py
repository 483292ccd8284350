"""Two commands on one folder, with the first paused or killed at each step of its save."""

import json
import os
import shutil
import signal
import sys
import time
import traceback
from itertools import count
from pathlib import Path

import pytest
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io import locks
from shapecomplex.io.study.demo import write_demo
from shapecomplex.pipeline import saving

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="it forks, and stops processes by signals"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]

FIT = "atlas study.csv -o out --quiet --threads 1 --align none --deformation-width 40 --iterations"
TEST = "compare out --quiet --threads 1 --permutations 19 --by"
COMMANDS = {
    "fit 2": f"{FIT} 2 --overwrite",
    "fit 3": f"{FIT} 3 --overwrite",
    "extend 4": f"{FIT} 4 --resume",
    "test age": f"{TEST} age",
    "test size": f"{TEST} size",
}
PAIRS = [
    ("fit 2", "fit 3"),
    ("fit 2", "test age"),
    ("test age", "fit 2"),
    ("test age", "test size"),
    ("extend 4", "test age"),
    ("test age", "extend 4"),
]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """A study, and in "before" its fit of one iteration, with a test by group."""
    folder, study = tmp_path_factory.mktemp("racing"), marks()
    numbers = {
        name: {s: i * i % 7 + i / 9 for i, s in enumerate(study)} for name in ("age", "size")
    }
    write_demo(sc.Study(study, study.covariates | numbers), folder, False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(saving, "render", lambda *_: b"")  # most of a tiny run's time
        assert main(f"{FIT} 1".split()) == main(f"{TEST} group".split()) == 0
        Path("out").rename("before")
        yield folder


def started(command, step=None, signal_number=signal.SIGSTOP):
    """A process that stops itself whenever it waits for a lock, and at that change to the disk."""
    if process := os.fork():
        return process
    steps, status = count(), 1

    def counted(act):
        def wrapped(path, *more, **options):
            is_step = len(path.parts) < 4 and not path.name.startswith(".probe")
            if is_step and next(steps) == step:
                os.kill(os.getpid(), signal_number)
            return act(path, *more, **options)

        return wrapped

    try:
        for name in ("rename", "unlink", "mkdir"):
            setattr(Path, name, counted(getattr(Path, name)))
        if step is None:
            locks.time.sleep = lambda _: os.kill(os.getpid(), signal.SIGSTOP)
        status = main(COMMANDS[command].split())
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
    os._exit(status)


def stopped_or_ended(process):
    """None if it has stopped, and else its exit status."""
    _, status = os.waitpid(process, os.WUNTRACED)
    return None if os.WIFSTOPPED(status) else os.waitstatus_to_exitcode(status)


def run_to_its_end(process, status):
    while status is None:
        os.kill(process, signal.SIGCONT)
        status = stopped_or_ended(process)
    return status


def held_in(folder):
    """The fit's iterations, and the columns that were tested. All must be of that one fit."""
    result = sc.load(folder)
    tested = {finding.asked.by for finding in result._findings}
    assert tested == {path.name for path in Path(folder).glob("compare/*")}
    assert all(Path(folder, name).exists() for name in ("report.html", "fitted/s6/g.vtk"))
    return result.settings["iterations"], tested


def raced(first, second, step, signal_number):
    """The exit statuses, and whether a fit had begun; or None if the first has no such step."""
    shutil.rmtree("out", ignore_errors=True)
    shutil.copytree("before", "out")
    one = started(first, step, signal_number)
    if (status := stopped_or_ended(one)) == 0:
        return None
    begun = Path("out/.fitting.lock").exists()
    other = started(second)
    waiting = stopped_or_ended(other)
    return run_to_its_end(one, status), run_to_its_end(other, waiting), begun


@pytest.mark.parametrize(
    "signal_number", [signal.SIGSTOP, signal.SIGKILL] if os.name != "nt" else []
)
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_nothing_that_was_reported_as_written_is_lost(
    start, first, second, signal_number, full_size
):
    outcomes, begun = set(), False
    for step in count(0, 1) if full_size else count(PAIRS.index((first, second)), 19):
        if not (race := raced(first, second, step, signal_number)):
            break
        statuses, begun = race[:2], begun or race[2]
        outcomes.add(statuses)
        assert statuses in (
            {(0, 0), (0, 2), (2, 0)} if signal_number == signal.SIGSTOP else {(-9, 0)}
        )
        done = [name for name, status in zip((first, second), statuses, strict=True) if status == 0]
        limits = {int(name.split()[1]) for name in done if not name.startswith("test")}
        tests = {name.split()[1] for name in done if name.startswith("test")}
        iterations, tested = held_in("out")
        assert iterations in limits or not limits, step
        if iterations == 4:
            tested |= held_in("out/superseded/1-iterations")[1]
        if iterations in (1, 4):
            assert tested >= tests | {"group"}, step
        else:  # --overwrite gives up what was saved before it began, and no more
            assert "group" not in tested and (tested >= tests or not begun), step
        assert not list(Path("out").glob(".*.lock"))
    assert outcomes and begun != first.startswith("test")


def test_a_job_is_refused_by_cause_while_a_fit_runs_and_not_once_that_has_died(start, capsys):
    shutil.rmtree("out", ignore_errors=True)
    shutil.copytree("before", "out")
    result, (ready, tell) = sc.load("out"), os.pipe()
    if not (process := os.fork()):
        stall = lambda _: (os.write(tell, b"."), time.sleep(60))  # noqa: E731
        sc.fit_atlas(marks(), threads=1, output="out", overwrite=True, progress=stall)
        os._exit(0)
    try:
        os.read(ready, 1)
        assert [main(COMMANDS[name].split()) for name in ("fit 3", "test age")] == [2, 2]
        assert capsys.readouterr().err.count("Another job is fitting into out right now.") == 2
        with pytest.raises(sc.InputError, match="Another job is fitting"):
            result.save("out")
        assert held_in("out") == (1, {"group"})
    finally:
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)
    assert Path("out/.fitting.lock").exists()
    assert main(COMMANDS["test age"].split()) == 0
    assert held_in("out") == (1, {"group", "age"})


def test_saving_a_result_that_was_loaded_earlier_keeps_the_newer_answer(start):
    shutil.copytree("before", "twice")
    stale = sc.load("twice")
    assert main("compare twice --by group --ridge 0.5 --quiet".split()) == 0
    stale.save("twice")
    assert json.loads(Path("twice/compare/group/summary.json").read_bytes())["ridge"] == 0.5
