"""The table itself: how it may be saved, and what its cells mean."""

import openpyxl
import pytest
from files.samples import ball

from shapecomplex.errors import InputError
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write

PLAIN = (
    "subject,group,age,nucleus\n"
    "007,contrôle,71.5,Müller/a.vtk\n"
    "s02,patient,64,b.vtk\n"
    "s03,contrôle,58.25,b.vtk\n"
)
COVARIATES = {
    "group": {"007": "contrôle", "s02": "patient", "s03": "contrôle"},
    "age": {"007": 71.5, "s02": 64.0, "s03": 58.25},
}
SAVED = {
    **{e: PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{e: PLAIN.encode(e) for e in ("cp1252", "mac_roman", "cp850")},
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".5", ",5").replace(".25", ",25"),
    "quoted decimal commas": PLAIN.replace("71.5", '"71,5"'),
    "stated separator": "sep=;\r\n" + PLAIN.replace(",", ";"),
    "title": "Our study, from list.xlsx\n,,,\n" + PLAIN,
    "empty rows and columns": "".join(f",{line},,\r\n\r\n" for line in PLAIN.splitlines()),
    "old line ends": PLAIN.replace("\n", "\r"),
    "spaces": PLAIN.replace(",", " ,\xa0"),
    "case": PLAIN.replace("subject", "Subject ID").replace("007,contrôle", "007,Contrôle"),
    "backslashes": PLAIN.replace("Müller/", ".\\Müller\\"),
    "split accents": PLAIN.replace("ü", "u\u0308").replace("ô", "o\u0302", 1),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.splitlines())),
    "comment": PLAIN + "# checked in May\n",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for name in ("Müller/a.vtk", "b.vtk", "Иванов.vtk"):
        write(ball(), folder / name)
    return folder


def study_of(folder, content):
    (folder / "study.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_study(folder / "study.csv")


def with_column(folder, cells, separator=","):
    rows = [
        ("subject", "x", "nucleus"),
        *((f"s{i}", f'"{c}"', "b.vtk") for i, c in enumerate(cells)),
    ]
    return study_of(folder, "\n".join(map(separator.join, rows)))


@pytest.mark.parametrize("way", SAVED)
def test_a_table_means_the_same_however_it_was_saved(folder, way):
    study = study_of(folder, SAVED[way])
    assert (study.subjects, study.structures) == (["007", "s02", "s03"], ["nucleus"])
    assert study.covariates == COVARIATES


def test_the_files_on_disk_settle_the_code_page_and_a_note_says_so(folder):
    study = study_of(folder, "subject,nucleus\nЯ1,Иванов.vtk\n".encode("cp1251"))
    assert study.subjects == ["Я1"]
    assert "cp1251" in study.provenance.notes[0]


def test_a_workbook_is_read_as_it_is_shown(folder):
    book = openpyxl.Workbook()
    book.active.append(["Remarks", "on the study"])
    sheet = book.create_sheet("Subjects")
    sheet.append(["Our study"])
    sheet.append(["subject", "group", "fa", "nucleus"])
    sheet.append([7, "control", 1.234, "b.vtk"])
    sheet.append([100307.0, None, "0,5", "b.vtk"])
    sheet["A3"].number_format = "000"
    sheet.merge_cells("B3:B4")
    book.save(folder / "study.xlsx")
    assert read_study(folder / "study.xlsx").covariates == {
        "group": {"007": "control", "100307": "control"},
        "fa": {"007": 1.234, "100307": 0.5},
    }
    sheet["C4"] = "=C3*2"
    book.save(folder / "study.xlsx")
    with pytest.raises(InputError, match="formula without a result in the cell C4"):
        read_study(folder / "study.xlsx")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234.5", "−1e3"], [1234, 1234.5, -1000]),
        (["1.234,5", "1 234,5"], [1234.5, 1234.5]),
        (["3", "NA", "", "-", "NaN", "#N/A"], [3]),
        (["none", "lithium", "n/a"], ["none", "lithium"]),
        (["+", "-"], ["+", "-"]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"]),
        (["Control", "control.", "Control"], ["Control"] * 3),
        (["26-30", "36"], ["26-30", "36"]),
        (["12345678901234567", "12345678901234568"], ["12345678901234567", "12345678901234568"]),
        (["left/right", "01/02/2024", "J.Smith"], ["left/right", "01/02/2024", "J.Smith"]),
    ],
)
def test_a_covariate_is_all_numbers_or_all_text(folder, cells, values):
    assert list(with_column(folder, cells).covariates["x"].values()) == values


def test_a_slip_that_turns_numbers_into_text_is_noted(folder):
    study = with_column(folder, ["71", "6O", "58"])
    assert study.covariates["x"]["s0"] == "71"
    assert '"6O" in row 3' in study.provenance.notes[0]


@pytest.mark.parametrize(("cell", "separator"), [("1,234", ","), ("1.234", ";")])
def test_a_number_that_can_be_read_in_two_ways_is_refused(folder, cell, separator):
    with pytest.raises(InputError, match=r'row 2 \(subject s0\), column "x".* 1.234 or 1234'):
        with_column(folder, [cell, "12"], separator)


@pytest.mark.parametrize(
    "cells",
    [["gone.vtk"], ["b.vkt"], ["s1/lh.pial"], ["Müller/a"], ["a.nii.gs#5"], ["B.GII", "7"]],
    ids=str,
)
def test_a_column_of_files_that_cannot_be_read_is_no_covariate(folder, cells):
    with pytest.raises(InputError, match=r'column "x": .* does not exist'):
        with_column(folder, cells)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("subject,nucleus\n", "has no subjects"),
        ("s01,b.vtk\ns02,b.vtk\n", "has no header"),
        ("subject nucleus\ns01 b.vtk\n", "does not have two columns"),
        ("left,right\nb.vtk,b.vtk\n", "no column of subjects"),
        ("subject,age\ns01,70\n", "no column names files"),
        ("subject,nucleus,age\ns01,b.vtk,70,5\n", '"5" stands in column 4, which has no name'),
        ('subject,nucleus,note\ns01,b.vtk,"tall\ns02,b.vtk,\n', "quote .* in row 2"),
        ("subject,nucleus,bmi\ns01,b.vtk,#DIV/0!\n", "spreadsheet's error"),
        (PLAIN.encode() + b"s\xe9,patient,1,b.vtk\n", "line 5"),
        (b"PK\3\4 and no more", "not an xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx or CSV"),
    ],
)
def test_a_faulty_table_is_explained(folder, content, cause):
    with pytest.raises(InputError, match=cause):
        study_of(folder, content)


def test_a_group_named_id_is_not_taken_for_the_header(folder):
    study = study_of(folder, "case,group,nucleus\nc1,ID,b.vtk\nc2,control,b.vtk\n")
    assert study.subjects == ["c1", "c2"]
    assert '"case", gives the ids' in study.provenance.notes[0]
