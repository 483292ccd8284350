"""The command demo, on a smaller study than its own."""

from functools import partial

import pytest

from shapecomplex.cli.main import main
from shapecomplex.plugins.registry import loaded, methods


def run_demo(name, folder, flags, **sizes):
    study = methods()[name].demo.study
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study.replace(":", "."), partial(loaded(study), **sizes))
        assert main(["demo", name, "-o", str(folder / "demo"), "--quiet", *flags.split()]) == 0
    return folder
