import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support.interruptions import FORMATS, STORED, interrupt, resumed, stored_result
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.io.store.checkpoint import read_checkpoint, write_checkpoint
from shapecomplex.methods.atlas.objective import Objective
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.currents import CurrentsSettings
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double import DoubleSettings
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.methods.mixture.settings import MixtureSettings

each_model = pytest.mark.parametrize("model", FORMATS)


def circuit():
    def grey(i):
        return sc.Landmarks(ellipsoid((20 + i, 14, 10 - i), count=12).points)

    return sc.Study({f"s{i}": {"grey": grey(i), "tract": arcs(i, 3, 3 * i)} for i in range(3)})


FULLY = {"align": "none", "convergence": 2e-4}  # so that rounds reach the steps below
# A study, its settings, and where it is stopped: in each kind of round, and between two.
CASES = {
    "atlas": (
        circuit,
        AtlasSettings(iterations=12, metric_width=2.0, deformation_width=20.0, **FULLY),
        [("Starting", 0), ("Fitting", 3), ("Fitting", 7), ("Fitting", 17), ("Fitting", 24)],
    ),
    "double": (
        circuit,
        DoubleSettings(iterations=26, deformation_width=25.0, **FULLY),
        [("Choosing", 1), ("Fitting", 4), ("Fitting", 9), ("Fitting", 37), ("Fitting", 46)],
    ),
    "currents": (
        lambda: demo_sulci(2),
        CurrentsSettings(iterations=12, metric_width=3.0, deformation_width=30.0, tolerance=0.1),
        [("Starting", 0), ("Fitting", 3), ("Fitting", 8), ("Fitting", 14)],
    ),
    "mixture": (
        lambda: demo_tensors(2, voxel=4.0),
        MixtureSettings(iterations=6, components=40),
        [("Aligning", 2), ("Aligning, 40", 0), ("Deforming", 3), ("Deforming, 40", 4)],
    ),
}


@each_model
def test_a_fit_that_is_stopped_again_and_again_ends_as_an_undisturbed_one(model, tmp_path):
    make, settings, stops = CASES[model]
    study, settings, steps = make(), replace(settings, threads=1), []
    given = {name: getattr(settings, name) for name in settings.descriptions()}
    expected = getattr(sc, f"fit_{model}")(study, **given)
    for stop in stops:
        interrupt(tmp_path, study, settings, *stop)
    result = resumed(tmp_path, study, replace(settings, threads=2), lambda *own: steps.append(own))
    np.testing.assert_array_equal(result.costs, expected.costs)
    assert (result.fit_errors, result.notes) == (expected.fit_errors, expected.notes)
    stage, step = stops[-1]
    assert min(done for name, done, _ in steps if name.startswith(stage)) >= step


@pytest.fixture
def evaluations(monkeypatch):
    calls, call = [], Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda *own: calls.append(1) or call(*own))
    return calls


@pytest.mark.parametrize("factor", [1 + 1e-9, -1])
def test_a_descent_is_retraced_despite_rounding_but_not_along_another_function(
    factor, tmp_path, evaluations
):
    study = sc.Study({subject: {"grey": own["grey"]} for subject, own in circuit().items()})
    settings = AtlasSettings(iterations=4, noise=0.1, threads=1, **FULLY)
    expected, needed = resumed(tmp_path / "whole", study, settings), len(evaluations)
    interrupt(tmp_path, study, settings, "Fitting", 8)
    kept = read_checkpoint(tmp_path / "checkpoint.npz", "")
    trail = tuple(own._replace(gradient=factor * own.gradient) for own in kept.entries["trail"])
    kept.entries["trail"] = trail
    write_checkpoint(tmp_path / "checkpoint.npz", kept)
    evaluations.clear()
    assert resumed(tmp_path, study, settings).costs[-1] == pytest.approx(expected.costs[-1], 1e-3)
    assert (len(evaluations) < needed - 5) == (factor > 0)


@each_model
def test_a_stored_result_is_extended_from_where_it_ended(model, tmp_path):
    record = stored_result(model, tmp_path)
    settings, before = replace(record.settings, iterations=12, threads=1), record.fit.costs
    interrupt(tmp_path, record.study, settings, *(("Def", 2) if model == "mixture" else ("Fit", 8)))
    result = resumed(tmp_path, record.study, settings)
    np.testing.assert_array_equal(result.costs[: len(before)], before)
    assert result.costs[-1] < result.costs[len(before)] < 1.001 * before[-1]
    assert result.settings["iterations"] == 12
    assert f"({record.settings.iterations} and 12, in turn)" in result.notes[-1]


def test_an_extension_keeps_the_notes_on_prototypes_and_knows_their_bundles(tmp_path):
    shapes = dict(circuit())
    lines = arcs(0, 60).streamlines
    shapes["s0"]["tract"] = sc.Bundle([*lines, lines[0] + (0, 60, 0)])
    settings = {"iterations": 1, "deformation_width": 25.0, "align": "none", "threads": 1}
    first = sc.fit_double(sc.Study(shapes), **settings)
    (note,) = (own for own in first.notes if "set aside in s0" in own)
    first.save(tmp_path)
    longer = DoubleSettings(**settings | {"iterations": 3})
    other = shapes | {"s1": shapes["s1"] | {"tract": arcs(9, 3)}}
    with pytest.raises(sc.InputError, match='Subject s1, "tract" has changed'):
        resumed(tmp_path, sc.Study(other), longer)
    assert note in resumed(tmp_path, sc.Study(shapes), longer).notes


@each_model
def test_a_checkpoint_of_format_one_goes_on(model, tmp_path):
    """They are of the stored results' studies, were written by that release, and never change."""
    record, steps = stored_result(model, tmp_path / "old"), []
    shutil.unpack_archive(STORED / "checkpoints-1.zip", tmp_path)
    values = json.loads((tmp_path / "values.json").read_bytes())[model]
    settings = replace(record.settings, iterations=8, threads=1)
    result = resumed(tmp_path / model, record.study, settings, lambda *own: steps.append(own))
    assert result.costs[-1] == pytest.approx(values["cost"], 0.01)
    stage, step = values["stop"]
    # Another release may have to do the round under way again, but none before it.
    assert min(done for name, done, _ in steps if name.startswith(stage)) >= step - 3
    assert not any(
        name.startswith(("Aligning", "Choosing", "Finding")) and done < total
        for name, done, total in steps
    )
