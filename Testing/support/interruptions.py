"""Fits that are stopped on the way, and the stored results as small studies to fit."""

import shutil
from pathlib import Path

import pytest

import shapecomplex as sc
from shapecomplex.workflow.resuming import FolderFit

STORED = Path(__file__).parents[1] / "stored"
FORMATS = {"atlas": 1, "double": 2, "mixture": 3, "currents": 4}


def stored_result(model, folder):
    shutil.unpack_archive(STORED / f"result-{FORMATS[model]}.zip", folder)
    return sc.load(folder)._stored


def resumed(folder, study, settings, report=lambda *_: None):
    return FolderFit(folder, study, settings, True, "start again").fit(report)


def interrupt(folder, study, settings, stage, step):
    """Ctrl-C, once a stage whose name starts so has done so many steps."""

    def report(name, done, total):
        if name.startswith(stage) and step <= done < total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resumed(folder, study, settings, report)
