"""One file, so that all tests share one cluster of two processes."""

import json
import os
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from threading import Lock

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from support.clusters import Relay
from support.interruptions import interrupt, resumed
from support.projects import command, write_project
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.compute.cluster import dispatch, members, remote
from shapecomplex.compute.cluster.local import local_cluster
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.files.checkpoint import read_checkpoint
from shapecomplex.models.atlas.cost import SubjectCost
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.mixture import step
from shapecomplex.models.progress import silent
from shapecomplex.stats.settings import CompareSettings
from shapecomplex.workflow.comparison import checked
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_sulci import demo_sulci
from shapecomplex.workflow.demo_tracts import demo_tensors
from shapecomplex.workflow.forecast import machine, outlook
from shapecomplex.workflow.mixture.sweep import sweep_components
from shapecomplex.workflow.result import population_of
from shapecomplex.workflow.sweep import sweep
from shapecomplex.workflow.validation import Plan

QUICK = {"iterations": 2, "deformation_width": 25.0, "align": "none"}
PATIENCE = "distributed.comm.timeouts.connect"


@pytest.fixture(scope="module")
def shared_cluster():
    with local_cluster(2) as address, Client(address, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_cluster):
    shared_cluster.wait_for_workers(2, timeout=60)  # one may just have been killed
    return shared_cluster


@pytest.fixture
def address(client):
    return client.scheduler.address


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:  # bound, so that nobody else has it, but not listening
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


def groups(count):
    return {"group": {f"s{i}": "ab"[i % 2] for i in range(count)}}


def nuclei(count=4):
    shapes = {f"s{i}": {"nucleus": ellipsoid((12 + i, 9, 7), count=40)} for i in range(count)}
    return sc.Study(shapes, groups(count))


def marks(count=7):
    shapes = [ellipsoid((20 + i, 14, 10 - i % 3), count=12).points for i in range(count)]
    return sc.Study({f"s{i}": {"g": sc.Landmarks(p)} for i, p in enumerate(shapes)}, groups(count))


def circuits():
    shapes = {s: {**own, "tract": arcs(i, 3, 3 * i)} for i, (s, own) in enumerate(marks(3).items())}
    return sc.Study(shapes)


def numbers(result):
    fitted = [own.points for s in result.subjects for own in result.fitted(s).values()]
    return [result.costs, *(own.points for own in result.template.values()), *fitted]


def fitted_and_registered(fit, study, **settings):
    def run(_, **where):
        result = fit(study(), **settings, **where)
        two = sc.Study(dict(list(study().items())[:2]))
        return numbers(result) + numbers(sc.register(result, two, iterations=2, **where))

    return run


def project(folder, **where):
    write_project(folder, 3, model={"model-type": "BayesianAtlas"}, options={"max-iterations": 2})
    flags = [word for name, own in where.items() for word in (f"--{name}", own)]
    assert main(command(folder, folder / "out", "--overwrite", *flags)) == 0
    result = sc.load(folder / "out")
    return numbers(result) + numbers(
        sc.register(result, result._stored.study, iterations=2, **where)
    )


ONCE = {}  # what folds and sweeps start from


def folds(_, **where):
    scores, summary = [], Plan.summary
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Plan, "summary", lambda plan, own: scores.extend(own) or summary(plan, own))
        sc.cross_validate(ONCE["atlas"], "group", folds=3, progress=False, **where)
    return scores


def swept(_, threads, scheduler=None):
    population, given = population_of(ONCE["atlas"]), {"permutations": 19, "threads": threads}
    asked = checked(population.record.study, ["group"], CompareSettings, given)
    found = sweep(population, *asked, silent, scheduler)
    return [repr(found)]


# Each with the number of the batch before which its worker is killed. A new one takes seconds
# to start, so none is killed where another job already covers that kind of exchange.
JOBS = {
    "atlas": (fitted_and_registered(sc.fit_atlas, nuclei, **QUICK | {"align": "rigid"}), 15),
    "double": (fitted_and_registered(sc.fit_double, circuits, **QUICK), None),
    "currents": (
        fitted_and_registered(
            sc.fit_currents, lambda: demo_sulci(2), **QUICK, metric_width=3.0, tolerance=0.1
        ),
        15,
    ),
    "mixture": (
        fitted_and_registered(
            sc.fit_mixture, lambda: demo_tensors(2, voxel=4.0), iterations=3, components=30
        ),
        15,
    ),
    "project": (project, None),
    "folds": (folds, 3),
    "sweep": (swept, None),
}


@pytest.fixture
def work_here(monkeypatch):
    """The subjects' steps that this process takes. The workers' code is not patched."""
    calls = []
    for kind in (SubjectCost, step.SubjectStep):
        call = kind.__call__
        monkeypatch.setattr(kind, "__call__", lambda *own, f=call: calls.append(1) or f(*own))
    return calls


@contextmanager
def killing(client, batch):
    """The worker that is about to get that batch. Afterwards, its work must have been lost."""
    pids, sent, killed, lost = client.run(os.getpid), [], [], []
    send, lose = dispatch.Cluster.send, dispatch._Exchange._lose

    def sending(cluster, member, jobs):
        sent.append(member.address)
        if len(sent) == batch:
            psutil.Process(pids[member.address]).kill()
            killed.append(member.address)
        return send(cluster, member, jobs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch.Cluster, "send", sending)
        patch.setattr(
            dispatch._Exchange,
            "_lose",
            lambda *own: lost.append(own[1].member.address) or lose(*own),
        )
        yield
    assert set(sent[: batch - 1]) == set(pids) and len(sent) > batch
    assert killed and set(lost) == set(killed)


@pytest.mark.parametrize("name", JOBS)
def test_threads_and_a_cluster_give_the_same_bits(name, client, address, work_here, tmp_path):
    run, batch = JOBS[name]
    if not ONCE:
        ONCE["atlas"] = sc.fit_atlas(marks(), **QUICK | {"iterations": 1})
    expected, threaded = run(tmp_path, threads=1), run(tmp_path, threads=2)
    assert work_here and expected
    work_here.clear()
    with killing(client, batch) if batch else nullcontext():
        clustered = run(tmp_path, threads=1, scheduler=address)
    assert len(work_here) == 6 * (name == "mixture")  # which starts from one subject's own fit
    np.testing.assert_equal(threaded, expected)
    np.testing.assert_equal(clustered, expected)


def test_the_sweep_of_a_mixture_runs_on_the_cluster(address, work_here):
    settings = {"iterations": 1, "components": 12, "align": "none", "nonrigid": False}
    record = sc.fit_mixture(demo_tensors(2, voxel=4.0), **settings)._stored
    expected = sweep_components(record, None, {}, silent)
    work_here.clear()
    assert repr(sweep_components(record, None, {}, silent, address)) == repr(expected)
    assert not work_here


def test_items_travel_once_and_what_is_made_of_them_stays_until_it_is_unused(client, address):
    def held_there():
        return sum(client.run(lambda: sum(map(len, remote._stores.values()))).values())

    until(lambda: not held_there())
    items = [np.full(100_000, float(i)) for i in range(4)]
    with closing(Relay(address)) as relay, Workers(1, relay.address) as workers:
        held = workers.hold(items)
        for factor in range(3):
            made = held.prepared(lambda own, f=factor: (Lock(), f * own))  # a lock has no pickle
            found = made.map(lambda own, more: (own[1][0] + more, os.getpid()), [0, 0, 0, 7])
            assert [value for value, _ in found] == [0, factor, 2 * factor, 3 * factor + 7]
            assert list(Counter(pid for _, pid in found).values()) == [2, 2]
        out, back = relay.bytes
        assert 3.2e6 < out < 3.3e6 and back < 1e5
        assert held_there() == 8
    until(lambda: not held_there())


def until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("It never came to pass.")


def test_a_worker_that_dies_in_its_work_is_replaced_and_takes_its_share_again(
    client, address, tmp_path, monkeypatch
):
    def fatal_once(item):
        if item == 1 and not (mark := tmp_path / "died").exists():
            mark.write_text(str(os.getpid()))
            os._exit(1)
        return item

    monkeypatch.setattr(dispatch, "_MOST_BYTES", 1)  # so that items move one by one
    with Workers(1, address) as workers:
        held = workers.hold(range(6))
        before = set(held.map(lambda _: os.getpid()))
        assert held.map(fatal_once) == [*range(6)]
        until(lambda: len(set(held.map(lambda _: os.getpid()))) == 2)
        after = set(held.map(lambda _: os.getpid()))
        assert before - after == {int((tmp_path / "died").read_text())}
        monkeypatch.setattr(dispatch, "_MOST_LOSSES", 0)
        client.run(lambda: remote._stores.clear())  # as in workers that were started again
        with pytest.raises(sc.InputError, match=r"died or paused on the same.*lack memory"):
            held.map(abs)


def test_the_first_items_error_is_raised_as_on_threads(address):
    def refuse(item):
        if item:
            raise sc.InputError(f"No {item}.")

    with Workers(1, address) as workers, pytest.raises(sc.InputError) as caught:
        workers.hold(range(4)).map(refuse)
    assert caught.value.problems == ("No 1.",)


def test_threads_see_the_callers_context():
    variable = ContextVar("variable", default="unset")
    with Workers(2) as workers:
        variable.set("set")
        assert workers.map(lambda _: variable.get(), range(4)) == ["set"] * 4


def test_a_fit_survives_ctrl_c_and_a_lost_scheduler_and_stores_no_address(address, tmp_path):
    study, settings = marks(), AtlasSettings(**QUICK | {"iterations": 8})
    expected = sc.fit_atlas(study, **QUICK | {"iterations": 8})
    first, second = tmp_path / "first", tmp_path / "second"
    interrupt(first, study, replace(settings, scheduler=address), "Fitting", 3)
    with (
        closing(Relay(address)) as relay,
        dask.config.set({PATIENCE: "2s"}),
        pytest.raises(sc.InputError, match=f"scheduler at {relay.address} was lost"),
    ):
        resumed(
            second,
            study,
            replace(settings, scheduler=relay.address),
            lambda stage, done, _: (stage, done) == ("Fitting", 3) and relay.close(),
        )
    for folder, scheduler in ((first, None), (second, address)):
        kept = read_checkpoint(folder, "")
        assert kept.entries["trail"] and "scheduler" not in kept.settings
        result = resumed(folder, study, replace(settings, scheduler=scheduler))
        np.testing.assert_equal(numbers(result), numbers(expected))
    assert result._stored.settings.scheduler is None
    result.save(tmp_path / "saved")
    for path in (tmp_path / "saved").rglob("*.json"):
        assert "scheduler" not in json.dumps(json.loads(path.read_text("utf-8")))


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
    assert not steps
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
        outlook.forecast_of(study, replace(settings, scheduler=own))
        for own in (None, "local", closed_port)
    )
    assert far.bytes() < alone.bytes() < local.bytes() - 16 * 100e6
    assert "the time is not forecast" in outlook.expectation(far)
    monkeypatch.setattr(machine, "memory", lambda: 2 * alone.bytes())
    outlook.check_room(study, replace(settings, scheduler="local"), problems := Problems())
    assert "give fewer threads" in problems.found[0]
