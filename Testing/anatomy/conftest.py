from types import SimpleNamespace

import pytest
from support.scanned import write_scanned

import shapecomplex as sc


@pytest.fixture(scope="session")
def scanned(tmp_path_factory):
    """The files, and their fit with a comparison, saved as ``folder``."""
    files = tmp_path_factory.mktemp("scanned")
    table, poses = write_scanned(files)
    study = sc.read_study(table, mirror={"side": "left"})
    result = sc.fit_atlas(study, iterations=15, deformation_width=6, progress=False)
    test = sc.compare(result, by="group")
    result.save(folder := files / "result")
    return SimpleNamespace(files=files, poses=poses, result=result, test=test, folder=folder)
