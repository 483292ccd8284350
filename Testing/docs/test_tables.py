"""The manual's study tables are read, with made-up files where they point."""

import csv
import gzip
import io
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
from support.manual import PAGES, block, blocks
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.io.study.demo import as_images
from shapecomplex.methods.mixture.demo import demo_tensors

NO_STRUCTURES = {"tensor", "scan", "parcellation"}
TABLES = [
    pytest.param(text, id=page.name) for page in PAGES for own, text in blocks(page) if own == "csv"
]


def make(cell):
    name, _, picked = cell.partition("#")
    (path := Path(name)).parent.mkdir(exist_ok=True)
    if path.suffix == ".vtk":
        return sc.write(ellipsoid(), path)
    if path.suffix in (".trk", ".tck"):
        lines = nibabel.streamlines.Tractogram(arcs().streamlines, affine_to_rasmm=np.eye(4))
        return nibabel.streamlines.save(lines, path)
    if "T1" in name:
        values = np.random.default_rng(0).random((12, 12, 12), np.float32)
        return nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path)
    if "aseg" in name:
        labels = np.zeros((12, 12, 12), np.int16)
        labels[2:6, 2:10, 2:10], labels[6:10, 2:10, 2:10] = ([*map(int, picked.split("+")), 0])[:2]
        return nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), path)
    tensors, mask = as_images(demo_tensors(1, voxel=4.0)["s01"]["callosum"])
    if "tensor" in name:
        return path.write_bytes(tensors)
    image = nibabel.Nifti1Image.from_bytes(gzip.decompress(mask))
    inside = np.asarray(image.dataobj, np.int16)
    if path.suffix != ".nrrd":
        labels = inside * (3 + np.indices(inside.shape)[0] % 3).astype(np.int16)
        return nibabel.save(nibabel.Nifti1Image(labels, image.affine), path)
    header = {
        "space": "right-anterior-superior",
        "space directions": image.affine[:3, :3].T,
        "space origin": image.affine[:3, 3],
        **{
            "Segment0_ID": "1",
            "Segment0_Name": picked,
            "Segment0_LabelValue": 1,
            "Segment0_Layer": 0,
        },
    }
    return nrrd.write(name, inside, header)


def written(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    for cell in (cell for row in rows for cell in row.values() if "/" in cell):
        make(cell)
    Path("study.csv").write_text(text)
    return rows


@pytest.mark.parametrize("text", TABLES)
def test_a_table_gives_its_subjects_and_structures(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, study = written(text), sc.read_study("study.csv")
    assert {subject: set(shapes) for subject, shapes in study.items()} == {
        row["subject"]: {name for name, cell in row.items() if "/" in cell} - NO_STRUCTURES
        for row in rows
    }
    assert study.covariates["group"] == {row["subject"]: row["group"] for row in rows}


def test_a_missing_label_gets_the_message_that_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(next(table.values[0] for table in TABLES if table.id == "files.md"))
    make("012/aseg.mgz#17+18")
    with pytest.raises(sc.InputError) as caught:
        sc.read_study("study.csv")
    assert list(caught.value.problems) == block("files.md", "text").splitlines()
