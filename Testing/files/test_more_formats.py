"""OFF, BYU, GIFTI, FreeSurfer, TRX and Slicer's markups."""

import json
import zipfile

import nibabel as nib
import numpy as np
import pytest
from files.other_writers import VOLUME, WRITERS, markup, save_freesurfer, save_gifti, save_trx
from files.samples import assert_same, ball, fibres, refusal

from shapecomplex.io.reading import read
from shapecomplex.io.study.table import read_study
from shapecomplex.shapes.types import Bundle, Landmarks


@pytest.mark.parametrize("name", WRITERS)
def test_a_shape_comes_back_from_another_programs_file(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found, shape = (
        read(tmp_path / name, untagged_frame="ras"),
        fibres() if "trx" in name else ball(),
    )
    np.testing.assert_allclose(found.points[found.cells], shape.points[shape.cells], atol=1e-3)


def test_a_freesurfer_surface_lies_on_its_volume_whatever_its_name(tmp_path):
    save_freesurfer(tmp_path / "lh.pial")
    (tmp_path / "study.csv").write_text("subject,cortex\na,lh.pial\n")
    assert_same(read_study(tmp_path / "study.csv")["a"]["cortex"], read(tmp_path / "lh.pial"))
    stored = nib.freesurfer.read_geometry(path := (tmp_path / "lh.pial").rename(tmp_path / "x.T1"))[
        0
    ]
    to_scanner = VOLUME.get_vox2ras() @ np.linalg.inv(VOLUME.get_vox2ras_tkr())
    assert np.abs(stored - ball().points).max() > 5
    np.testing.assert_allclose(
        read(path).points, nib.affines.apply_affine(to_scanner, stored), atol=1e-3
    )


def test_a_gifti_with_a_freesurfer_centre_is_taken_as_stored_with_a_warning(tmp_path):
    save_gifti(path := tmp_path / "a.gii", {"VolGeomC_R": "4.5"})
    with pytest.warns(UserWarning, match="taken as stored"):
        np.testing.assert_allclose(read(path).points, ball().points, atol=1e-4)
    nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(5, "f4"))]), path)
    assert "values on one" in refusal(path)


def test_the_older_trx_layout_reads_alike(tmp_path):
    save_trx(tmp_path / "new.trx")
    save_trx(tmp_path / "old.trx", last_offset=False)
    assert_same(read(tmp_path / "old.trx"), read(tmp_path / "new.trx"))


def test_markups_are_landmarks_or_curves_in_ras_and_millimetres(tmp_path):
    path, points = tmp_path / "a.mrk.json", np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 0]])

    def saved(*markups):
        path.write_text(json.dumps({"markups": markups}))
        return path

    in_lps = points * (-1, -1, 1)
    assert_same(read(saved(markup("Fiducial", in_lps))), Landmarks(points))
    in_um = markup("Curve", 1000 * points, coordinateSystem="RAS", coordinateUnits="um")
    curves = read(saved(markup("ClosedCurve", in_lps), in_um))
    assert_same(curves, Bundle([points[[0, 1, 2, 0]], points]))
    skipped = markup("Fiducial", points)
    skipped["controlPoints"][1] |= {"label": "genu", "positionStatus": "missing"}
    assert "not placed: genu" in refusal(saved(skipped))
    assert "holds ROI" in refusal(saved(markup("ROI", points)))
    assert "holds no points" in refusal(saved(markup("ClosedCurve", points[:0])))


def test_what_a_file_says_of_itself_but_is_not_applied_is_warned_of(tmp_path):
    save_trx(path := tmp_path / "a.trx")
    with zipfile.ZipFile(path, "a") as archive:
        for number, name in enumerate(["AF_L", "AF_R"]):
            archive.writestr(f"groups/{name}.uint32", np.array(number, "<u4").tobytes())
    with pytest.warns(UserWarning, match="read as one bundle"):
        read(path)
    save_gifti(path := tmp_path / "a.gii")
    image = nib.load(path)
    image.darrays[0].coordsys = nib.gifti.GiftiCoordSystem(0, 1, np.diag([2, 2, 2, 1]))
    nib.save(image, path)
    with pytest.warns(UserWarning, match="without the transform"):
        read(path)


def test_a_freesurfer_surface_may_lack_the_empty_line(tmp_path):
    save_freesurfer(path := tmp_path / "lh.pial")
    path.write_bytes(path.read_bytes().replace(b"made up\n\n", b"made up\n"))
    assert_same(read(path), ball(), 1e-3)
