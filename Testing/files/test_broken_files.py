from contextlib import suppress

import nibabel as nib
import nrrd
import numpy as np
import pytest
from files.image_samples import IMAGE_MAKERS
from files.other_writers import OF_BUNDLES, WRITERS, save_mif
from files.samples import (
    assert_same,
    ball,
    fibres,
    refusal,
    save_nifti,
    save_untagged,
    save_with,
    two_blocks,
)
from vtkmodules.vtkIOGeometry import vtkSTLWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from shapecomplex.errors import InputError
from shapecomplex.io.formats import READERS
from shapecomplex.io.reading import read
from shapecomplex.io.writing import write
from shapecomplex.shapes.polydata import to_polydata


def save_lz4(path):
    writer = vtkXMLPolyDataWriter()
    writer.SetCompressorTypeToLZ4()
    writer.EncodeAppendedDataOff()
    save_with(writer, to_polydata(ball()), path)


MAKERS = {
    **{f"a.{e}": lambda path: write(ball(), path) for e in ("vtk", "vtp", "stl", "ply", "obj")},
    **{f"a.{e}": lambda path: write(fibres(), path) for e in ("trk", "tck")},
    **{f"a.{e}": lambda path: save_nifti(path, two_blocks()) for e in ("nii", "nii.gz")},
    "a.mgz": lambda path: nib.save(nib.MGHImage(two_blocks(), np.eye(4)), path),
    "a.nrrd": lambda path: nrrd.write(str(path), two_blocks(), {"spacings": [1, 1, 1]}),
    **{f"a.{e}": lambda p: save_mif(p, two_blocks(), np.eye(4)) for e in ("mif", "mif.gz")},
    "text.vtk": lambda path: save_untagged(ball(), path),
    "text.stl": lambda path: save_with(vtkSTLWriter(), to_polydata(ball()), path),
    "lz4.vtp": save_lz4,
    **WRITERS,
    **IMAGE_MAKERS,
    **OF_BUNDLES,
}
KINDS_OF_MESH = [
    n for n in MAKERS if n in WRITERS | OF_BUNDLES or n[-3:] in "vtk vtp stl ply obj trk tck"
]
OF_PYNRRD = "ignore:datetime.datetime.utcnow"  # as it writes a sample, from Python 3.12 on
OF_SIDES = "ignore:(With no orientation.*as in ITK|Analyze files)"  # every GIPL and Analyze file


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.filterwarnings("error", OF_PYNRRD, OF_SIDES)
def test_a_cut_file_never_gives_part_of_a_shape(tmp_path, capfd, name):
    MAKERS[name](path := tmp_path / name)
    data, whole = path.read_bytes(), read(path)
    for length in [*range(1, len(data), len(data) // 23), *range(len(data) - 12, len(data))]:
        path.write_bytes(data[:length])
        with suppress(InputError):
            assert_same(read(path), whole)  # only what follows the data was lost
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.filterwarnings("error", "ignore::UserWarning", OF_PYNRRD)
def test_corrupt_bytes_give_a_shape_or_a_message_and_no_noise(tmp_path, capfd, caplog, name):
    MAKERS[name](path := tmp_path / name)
    data, random = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    for reach in [min(len(data), 350), len(data)] * 20:
        corrupt = data.copy()
        corrupt[random.integers(reach, size=2)] = random.integers(256, size=2)
        path.write_bytes(corrupt.tobytes())
        with suppress(InputError):
            read(path)
    assert capfd.readouterr() == ("", "") and not caplog.records


@pytest.mark.parametrize("name", KINDS_OF_MESH)
@pytest.mark.filterwarnings("error")
def test_a_file_whose_tail_is_zeros_never_gives_another_shape(tmp_path, name):
    """As an interrupted copy leaves it. In an image, zeros are background and cannot be told."""
    MAKERS[name](path := tmp_path / name)
    data, whole = path.read_bytes(), read(path)
    for length in [*range(1, len(data) - 16, len(data) // 61), len(data) - 16]:
        path.write_bytes(data[:length].ljust(len(data), b"\0"))
        with suppress(InputError):
            assert_same(read(path), whole)


@pytest.mark.parametrize("extension", READERS)
def test_a_missing_empty_or_foreign_file_is_named_with_its_cause(tmp_path, extension):
    path = tmp_path / f"a{extension}"
    assert refusal(path).startswith(f"{path} does not exist.")
    path.touch()
    assert refusal(path).startswith(f"{path} is empty.")
    path.write_text("<html>Not found</html>\n" * 30)
    assert refusal(path).startswith((f"{path} is not", f"{path} is damaged"))


def test_a_trk_file_that_ends_between_streamlines_is_refused(tmp_path):
    write(fibres(), path := tmp_path / "a.trk")
    path.write_bytes(path.read_bytes()[: -(4 + 14 * 12)])
    assert "cut short" in refusal(path)


def test_damage_that_only_the_checksum_shows_is_found(tmp_path):
    path = save_nifti(tmp_path / "a.nii.gz", two_blocks())
    data = bytearray(path.read_bytes())
    data[-6] ^= 1
    path.write_bytes(data)
    assert "damaged" in refusal(path)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("POLYDATA\nPOINTS 2 float\n0 0 0 nan 1 1\n", "NaN or infinite coordinates in 1 of its 2"),
        ("POLYDATA\nPOINTS 2 float\n0 0 0 1 1 1\nLINES 1 3\n2 0 2\n", "not among its 2 points"),
        ("POLYDATA\nPOINTS 2 float\n0 0 0 1 1 1\nLINES 1 2\n1 0\n", "no streamline of two"),
        ("POLYDATA\nPOINTS 99999999999999999999 float\n0 0 0\n", "the limit is"),
        ("POLYDATA\nPOINTS 99999 float\n0 0 0\n", "cut short"),
        ("POLYDATA\nPOINTS 0 float\n", "no points"),
        ("UNSTRUCTURED_GRID\n", "not POLYDATA"),
    ],
)
def test_faulty_content_is_explained(tmp_path, body, cause):
    path = tmp_path / "a.vtk"
    path.write_text(f"# vtk DataFile Version 2.0\n\nASCII\nDATASET {body}")
    assert cause in refusal(path)


def test_a_wrong_name_gets_a_remedy(tmp_path):
    write(ball(), tmp_path / "Amygdala.vtk")
    (tmp_path / "a.xyz").write_text("0 0 0")
    assert 'Did you mean "Amygdala.vtk"?' in refusal(tmp_path / "amygdla.vtk")
    assert "not a label map" in refusal(tmp_path / "Amygdala.vtk#1")
    assert "Convert it to one of" in refusal(tmp_path / "a.xyz")
    assert "is a folder" in refusal(tmp_path)
    assert "Give a path" in refusal(None)
