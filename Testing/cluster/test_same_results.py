"""Threads and a cluster give the same numbers, also after a loss."""

import json
import os
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace

import dask
import numpy as np
import psutil
import pytest
from support.clusters import PATIENCE, Relay
from support.interruptions import interrupt, resumed
from support.projects import command, write_project
from support.shapes import arcs
from support.small_studies import QUICK, marks, nuclei, numbers

import shapecomplex as sc
from shapecomplex.analyses.cross_validate.folds import Plan
from shapecomplex.cli.main import main
from shapecomplex.compute.cluster import dispatch
from shapecomplex.io.store.checkpoint import read_checkpoint
from shapecomplex.methods.atlas.cost import SubjectCost
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.mixture import em
from shapecomplex.methods.mixture.demo import demo_tensors


def circuits():
    shapes = {s: {**own, "tract": arcs(i, 3, 3 * i)} for i, (s, own) in enumerate(marks(3).items())}
    return sc.Study(shapes)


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
        sc.register(result, result._model.study, iterations=2, **where)
    )


ONCE = {}  # what folds and sweeps start from


def folds(_, **where):
    scores, summary = [], Plan.summary
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Plan, "summary", lambda plan, own: scores.extend(own) or summary(plan, own))
        sc.cross_validate(ONCE["atlas"], "group", folds=3, progress=False, **where)
    return scores


def swept(_, threads, scheduler=None):
    where = {"threads": threads, "scheduler": scheduler, "progress": False}
    return [repr(sc.sweep(ONCE["atlas"], "group", permutations=19, **where).trials)]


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
    for kind in (SubjectCost, em.SubjectStep):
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
def test_threads_and_a_cluster_give_the_same_bits(
    name, client, address, work_here, tmp_path, full_size
):
    run, batch = JOBS[name]
    batch = batch if full_size or name == "atlas" else None
    if not ONCE:
        ONCE["atlas"] = sc.fit_atlas(marks(), **QUICK | {"iterations": 1})
    threaded = run(tmp_path, threads=2)
    expected = run(tmp_path, threads=1) if full_size else threaded
    assert work_here and expected
    work_here.clear()
    with killing(client, batch) if batch else nullcontext():
        clustered = run(tmp_path, threads=1, scheduler=address)
    assert len(work_here) == 6 * (name == "mixture")  # which starts from one subject's own fit
    if full_size:
        np.testing.assert_equal(threaded, expected)
    np.testing.assert_equal(clustered, expected)


def test_the_sweep_of_a_mixture_runs_on_the_cluster(address, work_here):
    settings = {"iterations": 1, "components": 12, "align": "none", "nonrigid": False}
    result = sc.fit_mixture(demo_tensors(2, voxel=4.0), **settings)
    expected = sc.sweep(result, progress=False).trials
    work_here.clear()
    assert repr(sc.sweep(result, scheduler=address, progress=False).trials) == repr(expected)
    assert not work_here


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
        kept = read_checkpoint(folder / "checkpoint.npz", "")
        assert kept.entries["trail"] and "scheduler" not in kept.settings
        result = resumed(folder, study, replace(settings, scheduler=scheduler))
        np.testing.assert_equal(numbers(result), numbers(expected))
    assert result._model.settings.scheduler is None
    result.save(tmp_path / "saved")
    for path in (tmp_path / "saved").rglob("*.json"):
        assert "scheduler" not in json.dumps(json.loads(path.read_text("utf-8")))
