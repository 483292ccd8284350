"""Headers that promise too much, and data that expand too far."""

import base64
import gzip
import re
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import openpyxl
import pytest
from files.other_writers import save_gifti, save_trx
from files.samples import ball, refusal, two_blocks

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.reading import read
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write

NRRD = "NRRD0004\ntype: uint8\ndimension: 3\nsizes: {0} {0} {0}\nencoding: gzip\n\n"
MIF = (
    "mrtrix image\ndim: {0},{0},{0}\nvox: 1,1,1\nlayout: 0,1,2\ndatatype: UInt8\nfile: . 99\nEND\n"
)
VTP = (
    '<VTKFile type="PolyData" compressor="vtkZLibDataCompressor"><PolyData>'
    '<Piece NumberOfPoints="{}"><Points><DataArray type="Float32" format="binary">{}</DataArray>'
    "</Points></Piece></PolyData></VTKFile>"
)


def image(extension, side, voxels):
    """A compressed file whose header gives a cube of this side. ``voxels`` are gzipped."""
    if extension == "nrrd":
        return NRRD.format(side).encode() + voxels
    if extension == "mif.gz":
        return gzip.compress(MIF.format(side).encode().ljust(99)) + voxels
    header = nib.Nifti1Header() if extension == "nii.gz" else nib.MGHImage.header_class()
    header.set_data_shape((side,) * 3)
    header.set_data_dtype(np.uint8)
    return gzip.compress(header.binaryblock.ljust(352, b"\0")) + voxels


def refusal_and_megabytes(path):
    tracemalloc.start()
    try:
        return refusal(path), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("extension", ["nii.gz", "mgz", "mif.gz", "nrrd"])
@pytest.mark.parametrize(
    ("side", "cause", "most"), [(2000, "the limit is", 3), (1000, "cut short", 3), (9, "more", 99)]
)
def test_an_image_is_not_expanded_beyond_its_header(tmp_path, extension, side, cause, most):
    path = tmp_path / f"a.{extension}"
    path.write_bytes(image(extension, side, 300 * gzip.compress(bytes(10**6))))
    message, megabytes = refusal_and_megabytes(path)
    assert cause in message and megabytes < most


def test_an_array_is_not_expanded_beyond_its_count(tmp_path):
    zeros = zlib.compress(bytes(2 * 10**7))
    for stated in 12, 2 * 10**7:
        block = np.array([1, stated, 0, len(zeros)], "<u4").tobytes() + zeros
        (tmp_path / f"{stated}.vtp").write_text(VTP.format(1, base64.b64encode(block).decode()))
    save_gifti(path := tmp_path / "a.gii")
    data = b"<Data>" + base64.b64encode(zeros)
    path.write_bytes(re.sub(rb"<Data>[^<]*", data, path.read_bytes()))
    with zipfile.ZipFile(tmp_path / "a.trx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", '{"NB_VERTICES": 2, "NB_STREAMLINES": 1}')
        archive.writestr("positions.3.float32", bytes(2 * 10**7))
    for path in tmp_path.iterdir():
        message, megabytes = refusal_and_megabytes(path)
        assert "damaged" in message and megabytes < 3, path


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.vtp", VTP.format(10**9, "")),
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex 1000000000\nend_header\n"),
        ("a.off", "OFF\n3 1000000000 0\n"),
        ("a.byu", "1 1000000000 1 3\n1 1\n"),
        ("a.asc", "#!ascii\n1000000000 1\n"),
        ("a.gii", '<GIFTI><DataArray Dimensionality="1" Dim0="1000000000"/></GIFTI>'),
    ],
)
def test_a_count_over_the_limit_is_refused_from_the_header(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert re.search("1,000,000,000 .* the limit is 100,000,000", refusal(tmp_path / name))


def test_what_states_no_count_is_limited_too(tmp_path, monkeypatch):
    write(ball(), tmp_path / "a.obj")
    save_trx(tmp_path / "a.trx")
    nib.save(nib.Nifti1Image(two_blocks(), np.eye(4)), tmp_path / "a.nii")
    monkeypatch.setattr(limits, "CELLS", limits.CELLS._replace(most=100))
    assert "116 faces" in refusal(tmp_path / "a.obj")
    assert "the limit is 100." in refusal(tmp_path / "a.nii")
    monkeypatch.setattr(limits, "BYTES", limits.BYTES._replace(most=100))
    assert "bytes, and the limit is 100." in refusal(tmp_path / "a.trx")


def test_a_workbook_is_as_large_as_its_values(tmp_path):
    write(ball(), tmp_path / "a.vtk")
    book, path = openpyxl.Workbook(), tmp_path / "study.xlsx"
    book.active.append(["subject", "ball"])
    book.active.append(["a", "a.vtk"])
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert len(read_study(path)["a"]["ball"].points) == len(read(tmp_path / "a.vtk").points)
    book.active["XFD1048576"] = "stray"
    book.save(path)
    with pytest.raises(InputError, match="1,048,576 rows, and the limit"):
        read_study(path)
    book.active.merged_cells.ranges.add(openpyxl.worksheet.cell_range.CellRange("C3:ZZ999999"))
    book.save(path)
    with pytest.raises(InputError, match="cells, and the limit"):
        read_study(path)


def test_a_text_table_has_a_limit_on_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", limits.TABLE_ROWS._replace(most=10))
    (tmp_path / "study.csv").write_text("subject,a\n" + "s,a\n,\n" * 10)
    with pytest.raises(InputError, match="11 rows"):
        read_study(tmp_path / "study.csv")


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[2] / "docs/file-details.md").read_text("utf-8")
    stated = [own for own in vars(limits).values() if isinstance(own, limits.Limit)]
    assert stated and [own for own in stated if f" {own.most:,} {own.unit}" not in page] == []
