"""Runs each page's examples, in their order, on a small made-up study."""

import shlex
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support.manual import PAGES, blocks
from support.projects import write_project
from support.sides import both_hippocampi
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.longitudinal.demo import demo_visits
from shapecomplex.methods.mixture.demo import demo_tensors

RUN_HERE = {"sh", "python", "toml"}
FEW = {"permutations": 199}
COARSE = {"iterations": 1, "deformation-width": 20}
QUICKER = {
    "atlas": COARSE,
    "currents": {"iterations": 2, "deformation-width": 30},
    "double": {"iterations": 2, "deformation-width": 18, "tolerance": 0.3},
    "longitudinal": COARSE,
    "sweep": COARSE | FEW,
    "compare": FEW,
    "mixture": {"iterations": 2, "components": 30},
}


def with_a_design():
    study, rows = marks(16), {f"s{index}": index for index in range(16)}
    Path("more.csv").write_text(
        "subject,site\n" + "".join(f"{s},{i // 8}\n" for s, i in rows.items())
    )
    return sc.Study(
        study, study.covariates | {"age": {s: 50 + i * i % 17 for s, i in rows.items()}}
    )


def with_images():
    study, grid = hippocampi(), np.diag([20.0, 20, 20, 1])
    grid[:3, 3] = -110
    for index, subject in enumerate(study):
        values = np.random.default_rng(index).uniform(0.3, 0.6, (12, 12, 12))
        Path(subject).mkdir()
        nibabel.save(nibabel.Nifti1Image(values, grid), f"{subject}/fa.nii.gz")
    Path("images.csv").write_text("subject,fa\n" + "".join(f"{s},{s}/fa.nii.gz\n" for s in study))
    return study


def with_patients():
    study = hippocampi(12)
    write_demo(study, Path(), overwrite=False)
    head, *rows = Path("study.csv").read_text("utf-8").splitlines()
    Path("patients.csv").write_text(f"{head}\np01{rows[-1][3:]}\n", "utf-8")
    Path("site-controls.csv").write_text("\n".join([head, *rows[:5]]), "utf-8")
    return study


def with_scans():
    write_demo(study := hippocampi(), Path(), overwrite=False, with_scans=True)
    Path("demo-shapes").rename("scans")
    Path("scans.csv").write_bytes(Path("study.csv").read_bytes().replace(b"demo-shapes", b"scans"))
    Path("study.csv").unlink()
    return study


STUDIES = {
    "anatomy.md": with_scans,
    "figures.md": lambda: hippocampi(5),
    "norms.md": with_patients,
    "currents.md": lambda: demo_sulci(4),
    "double.md": lambda: demo_circuits(4, vertices=120, streamlines=15),
    "longitudinal.md": lambda: demo_visits(6, edge=4.0),
    "mixture.md": lambda: demo_tensors(4, voxel=5.0),
    "files.md": lambda: demo_tensors(1, voxel=4.0),
    "cluster.md": marks,
    "python.md": lambda: hippocampi(5),
    "settings.md": lambda: demo_study(1, edge=4.0),
    "designs.md": with_a_design,
    "measures.md": with_images,
    "sides.md": both_hippocampi,
    "statistics.md": lambda: with_ages(marks(8)),
}


def with_ages(study):
    ages = {subject: 50 + index * index % 7 for index, subject in enumerate(study)}
    return sc.Study(study, study.covariates | {"age": ages})


def hippocampi(per_group=4):
    study = demo_study(per_group, edge=4.0)
    shapes = {subject: {"hippocampus": own["hippocampus"]} for subject, own in study.items()}
    return sc.Study(shapes, study.covariates)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if RUN_HERE & dict(blocks(page)).keys()],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch, sized):
    monkeypatch.chdir(tmp_path)
    for command in sized(("atlas", "currents", "double", "longitudinal", "mixture", "compare"), ()):
        name = command if command == "compare" else f"fit_{command}"
        keywords = {flag.replace("-", "_"): value for flag, value in QUICKER[command].items()}
        monkeypatch.setattr(sc, name, partial(getattr(sc, name), **keywords))
    write_demo(STUDIES.get(page.name, hippocampi)(), tmp_path, overwrite=True)
    if page.name == "deformetrica.md":
        write_project(tmp_path)
    quicker = QUICKER | {"sweep": QUICKER["mixture"]} if page.name == "mixture.md" else QUICKER
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("settings.toml").write_text(text)
        elif language == "sh":
            for line in text.splitlines():
                program, command, *words = shlex.split(line, comments=True)
                assert program == "shapecomplex"
                more = [
                    f"--{n}={v}"
                    for n, v in quicker.get(command, {}).items()
                    if f"--{n}" not in words
                ]
                assert main([command, *words, *more]) == 0, line


def test_no_example_escapes_the_tests():
    elsewhere = {
        "console",  # test_commands.py
        "csv",  # test_tables.py, as is the message
        "text",
        "yaml",  # test_cluster_page.py
        "pycon",  # pipeline/test_python.py
        "python slicer",  # slicer_tests/
    }
    assert {language for page in PAGES for language, _ in blocks(page)} == RUN_HERE | elsewhere
