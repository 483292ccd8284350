"""ShapeWorks' projects as study tables."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files.samples import FLIP, ball, save_untagged

import shapecomplex as sc

IDENTITY = " ".join(map(str, np.eye(4).ravel()))
RADII = {"anna": 4, "ben": 5, "cem": 6}


@pytest.fixture
def subjects(tmp_path):
    """Each stage lies in another place, as it does after grooming and optimising."""
    rows = []
    for name, radius in RADII.items():
        row = {"name": name.upper(), "group_dx": "ab"[radius % 2], "image_quality": str(radius)}
        for domain, height in ("left", 10), ("right", 22):
            for prefix, x in ("shape", 20), ("groomed", 0):
                row[f"{prefix}_{domain}"] = file = f"{name}_{domain}_{prefix}.vtk"
                save_untagged(ball((x, 30, height), radius), tmp_path / file, "lps")
            for prefix, x in ("local_particles", 1), ("world_particles", 2), ("landmarks_file", 3):
                row[f"{prefix}_{domain}"] = file = f"{name}_{domain}_{prefix}.particles"
                np.savetxt(tmp_path / file, ball((x, 30, height), radius).points * FLIP)
            row |= {f"alignment_{domain}": IDENTITY, f"procrustes_{domain}": IDENTITY}
        rows.append(row | {"image_t1": "absent.nrrd", "constraints_left": "absent.json"})
    return rows


def saved(rows, path):
    if path.suffix == ".swproj":
        path.write_text(json.dumps({"data": rows, "optimize": {"iterations_per_split": "1000"}}))
        return path
    book = openpyxl.Workbook()
    book.active.title = "data"
    for cells in [rows[0], *(row.values() for row in rows)]:
        book.active.append(list(cells))
    book.create_sheet("optimize").append(["key", "value"])
    book.save(path)
    return path


def without(rows, *prefixes):
    return [{key: v for key, v in row.items() if not key.startswith(prefixes)} for row in rows]


@pytest.mark.parametrize("form", ["xlsx", "swproj", "frame"])
def test_only_the_original_shapes_are_structures(subjects, tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    rows = [
        row | {"fixed": "false", "excluded": str(row is subjects[1]).lower()} for row in subjects
    ]
    study = sc.read_study(
        pd.DataFrame(rows) if form == "frame" else saved(rows, tmp_path / f"project.{form}")
    )
    assert study.structures == ["shape_left", "shape_right"]
    assert study.covariates == {
        "group_dx": {"ANNA": "a", "CEM": "a"},
        "image_quality": {"ANNA": 4, "CEM": 6},
    }
    assert study["CEM"]["shape_right"].points == pytest.approx(ball((20, 30, 22), 6).points, 1e-4)
    told = " ".join(study.provenance.notes)
    assert "world_particles_right" in told and "excluded" in told


@pytest.mark.parametrize(
    ("lacking", "stage"),
    [
        (("shape",), "groomed"),
        (("shape", "groomed"), "local_particles"),
        (("shape", "groomed", "local"), "world_particles"),
    ],
)
def test_without_originals_the_next_stage_alone_is_read(subjects, tmp_path, lacking, stage):
    study = sc.read_study(saved(without(subjects, *lacking), tmp_path / "project.xlsx"))
    assert study.structures == [f"{stage}_left", f"{stage}_right"]


def test_without_names_the_files_name_the_subjects(subjects, tmp_path):
    alone = [{"shape_file": row["shape_left"]} for row in subjects]
    for rows in without(subjects, "name"), [row | {"name": ""} for row in subjects], alone:
        study = sc.read_study(saved(rows, tmp_path / "project.xlsx"))
        assert study.subjects == [f"{name}_left_shape" for name in RADII]


def test_a_project_that_was_retyped_and_reordered_is_still_one(subjects, tmp_path):
    keys = "image_quality", "shape_left", "groomed_left"
    rows = [{key.replace("_", " ").title(): row[key] for key in keys} for row in subjects]
    study = sc.read_study(saved(rows, tmp_path / "project.xlsx"))
    assert (study.structures, study.subjects[0]) == (["Shape Left"], "anna_left_shape")


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    for name, radius in RADII.items():
        sc.write(ball(radius=radius), tmp_path / "data" / name / "seg.vtk")
    rows = [{"shape_1": f"data\\{name}\\seg.vtk"} for name in RADII]
    assert sc.read_study(saved(rows, tmp_path / "project.xlsx")).subjects == list(RADII)


def test_a_table_of_the_users_own_keeps_all_its_columns(subjects, tmp_path):
    rows = [
        {"subject": row["name"], "name": "x", "fixed": "yes"}
        | {"shape_a": row["shape_left"], "image_b": row["shape_right"]}
        for row in subjects
    ]
    study = sc.read_study(saved(rows, tmp_path / "study.xlsx"))
    assert (study.structures, [*study.covariates]) == (["shape_a", "image_b"], ["name", "fixed"])


@pytest.mark.parametrize("ids", ["name", "code"])
def test_a_table_that_starts_with_its_ids_is_no_project(subjects, tmp_path, ids):
    rows = [
        {"code": row["name"], "name": "Smith"} if ids == "code" else {"name": row["name"]}
        for row in subjects
    ]
    for row, own in zip(rows, subjects, strict=True):
        row |= {"excluded": "yes" if own is subjects[1] else "no", "mesh_a": own["shape_left"]}
        row["segmentation_a"] = own["shape_right"]
    study = sc.read_study(saved(rows, tmp_path / "study.xlsx"))
    assert ([*study], study.structures) == (["ANNA", "BEN", "CEM"], ["mesh_a", "segmentation_a"])
    assert any("are studied too: 3." in note for note in study.provenance.notes)


@pytest.mark.parametrize("text", ['{"data": [{"na', "[]", '{"data": [1]}', "[" * 100_000], ids=len)
def test_a_damaged_project_is_refused(tmp_path, text):
    (tmp_path / "project.swproj").write_text(text)
    with pytest.raises(sc.InputError, match=r"project.swproj (is damaged|lists no subjects)"):
        sc.read_study(tmp_path / "project.swproj")
