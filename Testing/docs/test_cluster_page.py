"""The cluster page's commands and configuration, on this machine's loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
from dask_jobqueue.slurm import SLURMJob
from distributed import Client
from support import lacking
from support.manual import PAGES, block, command
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo


def free_port():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        return own.getsockname()[1]


def configuration(folder):
    """The page's, with a certificate that is its own authority."""
    if not shutil.which("openssl"):
        lacking("OpenSSL is not installed")
    request = (
        "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -keyout key.pem -out cert.pem"
    )
    subprocess.run(["openssl", *request.split()], cwd=folder, check=True, capture_output=True)
    shutil.copy(folder / "cert.pem", folder / "ca.pem")
    path = folder / "distributed.yaml"
    path.write_text(block("cluster.md", "yaml").replace("/path", folder.as_posix()))
    return path


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    path, address = configuration(folder), f"tls://127.0.0.1:{port}"
    scheduler = [word.replace(":8787", ":0") for word in command("dask scheduler")]
    scheduler += ["--host", "127.0.0.1", "--port", str(port)]
    worker = [*command("dask worker")[:-1], address, "--host", "127.0.0.1", "--no-nanny"]
    environment = os.environ | {"DASK_CONFIG": str(path), "DASK_TEMPORARY_DIRECTORY": str(folder)}
    with ExitStack() as stack:
        for words in (scheduler, [*worker, "--dashboard-address", "127.0.0.1:0"]):
            process = subprocess.Popen([sys.executable, "-m", *words], env=environment)
            stack.enter_context(process)
            stack.callback(process.kill)
        stack.enter_context(
            dask.config.set(dask.config.merge(dask.config.config, yaml.safe_load(path.read_text())))
        )
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
        yield address


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return sc.fit_atlas(sc.read_study(write_demo(marks(3), Path(), False))).costs


def test_a_scheduler_and_a_worker_behind_tls_give_the_numbers_of_threads(address, expected):
    assert main([*command("shapecomplex atlas study.csv -o atlas --sched")[1:-1], address]) == 0
    np.testing.assert_array_equal(sc.load("atlas").costs, expected)


def test_the_settings_for_slurm_reach_a_jobs_script():
    (page,) = (page for page in PAGES if page.name == "cluster.md")
    settings = yaml.safe_load(re.search("`(jobqueue: .*)`", page.read_text("utf-8"))[1])
    with dask.config.set(dask.config.merge(dask.config.config, settings)):
        script = SLURMJob(scheduler="tcp://127.0.0.1:8786").job_script()
    assert all(part in script for part in ("--cpus-per-task=8", "-t 02:00:00", "--interface ib0"))
