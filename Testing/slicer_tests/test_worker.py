"""The worker between jobs."""

import os
import signal

import pytest
from slicer_tests.processes import ends, python_of

# It answers every job at once, as the real one would after seconds of imports.
TASKS = """
import sys, types
from contextlib import nullcontext
for name, own in {
    "worker.tasks": {
        "TASKS": {"nothing": lambda task: {}, "gpu": lambda task: use_cuda()},
        "Task": lambda *_: None,
    },
    "pipeline.progress": {"reporting": nullcontext},
}.items():
    sys.modules[f"shapecomplex.{name}"] = types.SimpleNamespace(**own)

def use_cuda():
    sys.modules["numba.cuda"] = None
    return {}
"""


@pytest.fixture
def run(host, monkeypatch):
    """Runs a job for a new logic, and returns its worker. The real one steps aside meanwhile."""
    from shapecomplex.panels import dependencies
    from shapecomplex.panels.worker import Worker

    flag, code, *paths = dependencies.worker_arguments()
    monkeypatch.setattr(dependencies, "worker_arguments", lambda: [flag, TASKS + code, *paths])
    monkeypatch.setattr(Worker, "_waiting", None)

    def run(task="nothing"):
        runner = host.module.ShapeComplexAtlasLogic().runner
        return runner.run("Testing", lambda _: {"task": task}, lambda job, _: job.worker, True)

    yield run
    Worker.dismiss()


def test_one_worker_serves_job_after_job_until_slicer_quits(host, run, monkeypatch, tmp_path):
    process = python_of(run())
    monkeypatch.chdir(tmp_path)  # a setting may name a file from there
    host.idle(300)  # in which it would miss the folder of its last job
    assert python_of(run()) == process
    assert tmp_path.samefile(f"/proc/{process}/cwd")
    host.quit()
    assert ends(host, process)


def test_a_worker_that_died_is_replaced(run):
    first = run()
    os.kill(python_of(first), signal.SIGKILL)
    assert first.has_ended(3000)
    assert run() is not first


def test_a_worker_that_waits_too_long_ends(host, run, monkeypatch):
    monkeypatch.setattr("shapecomplex.panels.worker._WAITING_MS", 200)
    assert ends(host, python_of(run()))


def test_a_worker_ends_with_its_input_as_when_slicer_crashes(host, run):
    worker = run()
    process = python_of(worker)
    worker._process.closeWriteChannel()
    assert ends(host, process)


def test_a_worker_does_not_hold_on_to_a_gpu(run):
    assert run("gpu").has_ended()
