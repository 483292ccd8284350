"""SLURM's jobs, with stand-ins for its three commands that run a job on this machine."""

import os
import sys
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from support.clusters import PATIENCE
from support.small_studies import QUICK, marks, numbers

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.errors import Problems
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.settings import AtlasSettings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need setsid")

# A job's number is its process group. It stays in the queue for longer than Dask's patience.
COMMANDS = {
    "sbatch": 'cp "$1" job.sh; setsid sh -c "sleep 3; exec bash job.sh" >>log 2>&1 </dev/null &\n'
    'echo $! >>jobs; echo "Submitted batch job $!"',
    "squeue": "cat jobs",
    "scancel": 'kill -9 -"$1"',
}
JOB = {"cores": 1, "processes": 1, "memory": "2GB", "scheduler-options": {"host": "127.0.0.1"}}
JOB["worker-extra-args"] = ["--host", "127.0.0.1", "--no-dashboard"]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Gives a function that rewrites commands."""

    def write(**commands):
        for name, text in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)

    write(**COMMANDS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(sc.__file__).parents[1]))
    import dask_jobqueue  # noqa: F401  (it adds its defaults to Dask's settings)

    with dask.config.set({f"jobqueue.slurm.{n}": v for n, v in JOB.items()} | {PATIENCE: "2s"}):
        yield write


def test_a_fit_waits_for_its_job_says_so_gives_the_same_numbers_and_cancels_it(slurm):
    steps = []
    result = sc.fit_atlas(marks(), scheduler="slurm:1", progress=steps.append, **QUICK)
    np.testing.assert_equal(numbers(result), numbers(sc.fit_atlas(marks(), **QUICK)))
    stages = list(dict.fromkeys(step.stage for step in steps if "SLURM" in step.stage))
    assert stages == ["Submitting 1 SLURM job", "Waiting for SLURM to start a job"]
    job = int(Path("jobs").read_text())
    assert not psutil.pid_exists(job) or psutil.Process(job).status() == "zombie"


@pytest.mark.parametrize(
    ("commands", "told"),
    [
        ({"sbatch": "echo invalid partition >&2; exit 1"}, "no job was taken .*invalid partition"),
        ({"sbatch": "echo 7", "squeue": "", "scancel": ""}, "jobs have ended, and left no"),
    ],
)
def test_jobs_that_are_refused_or_end_are_told(slurm, commands, told):
    slurm(**commands)
    with pytest.raises(sc.InputError, match=told):
        sc.fit_atlas(marks(), scheduler="slurm:2")


def test_a_job_without_a_size_is_told(slurm):
    told = r"the memory of a job.*jobqueue\.yaml"
    with dask.config.set({"jobqueue.slurm.memory": None}), pytest.raises(sc.InputError, match=told):
        sc.fit_atlas(marks(), scheduler="slurm")


def test_check_submits_nothing(slurm, tmp_path):
    assert main(["check", str(write_demo(marks(), tmp_path, False)), "--scheduler=slurm:2"]) == 0
    assert not Path("jobs").exists()


def test_a_host_of_that_name_is_not_taken_for_thousands_of_jobs():
    problems = Problems()
    AtlasSettings.checked({"scheduler": "slurm:8786"}, None, problems)
    assert "tcp://slurm:8786" in problems.found[0]
