"""What the setting "scheduler" accepts, starts and refuses."""

import os
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster
from support.clusters import PATIENCE
from support.small_studies import marks, nuclei

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.compute.cluster import members, remote
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.pipeline.fitting import forecast_of


def test_local_needs_no_main_guard_listens_on_loopback_alone_and_leaves_nothing(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, psutil\n"
        "from shapecomplex.compute.workers import Workers\n"
        "with Workers(1, 'local') as workers:\n"
        "    family = psutil.Process().children(recursive=True)\n"
        "    assert workers.hold([0]).map(lambda _: os.getpid())[0] in [p.pid for p in family]\n"
        "    print(*{own.laddr.ip for p in family for own in p.net_connections()})\n"
        "def runs(process):\n"
        "    return process.is_running() and process.status() != 'zombie'\n"
        "while any(map(runs, psutil.wait_procs(family, 0.1)[1])):\n"
        "    pass\n"
    )
    (scratch := tmp_path / "scratch").mkdir()
    where = {"PYTHONPATH": str(Path(sc.__file__).parents[1]), "TMPDIR": str(scratch)}
    done = subprocess.run(
        [sys.executable, script],
        env=os.environ | where,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "127.0.0.1\n", "")
    assert not any(scratch.iterdir())


def refusal(scheduler):
    steps = []
    with pytest.raises(sc.InputError) as caught:
        sc.fit_atlas(marks(), scheduler=scheduler, progress=steps.append)
    assert all("Dask" in step.stage or "SLURM" in step.stage for step in steps)
    return str(caught.value)


@pytest.mark.parametrize("scheduler", ["node1", "tcp://node1:99999", "http://node1:8787", 8786])
def test_what_is_no_address_is_refused(scheduler):
    problems = Problems()
    AtlasSettings.checked({"scheduler": scheduler}, None, problems)
    assert "is not an address. Give one such as tcp://node1:8786" in problems.found[0]


def test_an_unreachable_scheduler_is_told_by_a_fit_and_by_check(closed_port, tmp_path, capsys):
    table = write_demo(nuclei(), tmp_path, False)
    (tmp_path / "settings.toml").write_text(f'scheduler = "{closed_port}"')
    with dask.config.set({PATIENCE: "0.2s"}):
        told = refusal(closed_port)
        assert "check your TLS configuration" in refusal(closed_port.replace("tcp", "tls"))
        assert main(["check", str(table), "--settings", str(tmp_path / "settings.toml")]) == 2
    assert f"no Dask scheduler can be reached at {closed_port}" in told and "Check the" in told
    assert f"can be reached at {closed_port}" in capsys.readouterr().err


def test_a_port_that_is_open_and_silent_is_told():
    with socket.create_server(("127.0.0.1", 0)) as other, dask.config.set({PATIENCE: "0.2s"}):
        told = refusal(f"127.0.0.1:{other.getsockname()[1]}")
    assert "no Dask scheduler can be reached" in told and "not the dashboard's" in told


def test_a_flag_turns_off_the_scheduler_of_a_settings_file(closed_port, tmp_path):
    table, file = write_demo(nuclei(), tmp_path, False), tmp_path / "settings.toml"
    file.write_text(f'scheduler = "{closed_port}"')
    assert main(["check", str(table), "--settings", str(file), "--scheduler", "none"]) == 0


def test_a_missing_dask_is_told(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[cluster]"' in refusal("local")


def test_workers_of_another_version_are_told(address, monkeypatch):
    monkeypatch.setattr(members, "__version__", "0.0.0")
    told = refusal(address)
    assert f"has ShapeComplex {sc.__version__} on" in told and "is ShapeComplex 0.0.0" in told


def test_no_workers_and_workers_without_the_package_are_told_and_threads_are_used(monkeypatch):
    with LocalCluster(
        n_workers=0,
        threads_per_worker=3,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    ) as cluster:
        address = cluster.scheduler_address
        with dask.config.set({PATIENCE: "1s"}):
            assert "has had no worker for 1 s. Start some" in refusal(address)
        cluster.scale(1)
        monkeypatch.setattr(remote, "_limit_blas", lambda: None)  # this worker is in our process
        with Workers(1, address) as workers:
            assert list(workers.anywhere.each(lambda own: -own, range(5))) == [0, -1, -2, -3, -4]
            assert workers.hold(range(5)).prepared(abs).map(pow, [2] * 5) == [0, 1, 4, 9, 16]
        monkeypatch.setitem(sys.modules, "shapecomplex.version", None)
        assert "has no ShapeComplex on Python" in refusal(address)


def test_the_forecast_counts_only_the_memory_of_this_machine(monkeypatch, closed_port):
    study, settings = nuclei(), AtlasSettings(threads=16)
    alone, local, far = (
        forecast_of(study, replace(settings, scheduler=own)) for own in (None, "local", closed_port)
    )
    assert far.bytes() < alone.bytes() < local.bytes() - 16 * 100e6
    assert "the time is not forecast" in far.expectation()
    monkeypatch.setattr("shapecomplex.plugins.forecast.memory", lambda: 2 * alone.bytes())
    local.check(problems := Problems())
    assert "give fewer threads" in problems.found[0]
