"""Fits that are stopped on the way, and the stored results as small studies to fit."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

import shapecomplex as sc
from shapecomplex.pipeline.fitting import Fitting, Output
from shapecomplex.pipeline.progress import reporting
from shapecomplex.progress import Job

STORED = Path(__file__).parents[1] / "stored"
FORMATS = {"atlas": 1, "double": 2, "mixture": 3, "currents": 4}


def stored_result(model, folder):
    shutil.unpack_archive(STORED / f"result-{FORMATS[model]}.zip", folder)
    return sc.load(folder)._model


def resumed(folder, study, settings, report=lambda *_: None):
    with Fitting(study, settings, Output(folder, resume=True)) as fitting:
        return fitting.run(Job(report=report))


def interrupt(folder, study, settings, stage, step):
    """Ctrl-C, once a stage whose name starts so has done so many steps."""

    def report(name, done, total):
        if name.startswith(stage) and step <= done < total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resumed(folder, study, settings, report)


def ctrl_c_at(stage, step):
    """A progress function, for the public functions."""

    def progress(now):
        if now.stage.startswith(stage) and step <= now.done < now.total:
            raise KeyboardInterrupt

    return progress


@contextmanager
def commands_stopping_at(stage, step):
    with pytest.MonkeyPatch.context() as patch:
        stopping = ctrl_c_at(stage, step)
        patch.setattr("shapecomplex.cli.commands.reporting", lambda _: reporting(stopping))
        yield


def first_step(steps, stage):
    return min(now.done for now in steps if now.stage.startswith(stage))
