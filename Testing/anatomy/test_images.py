import gzip
import zlib
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import binary_erosion
from scipy.spatial import KDTree
from support.scanned import BUMP

import shapecomplex as sc
from shapecomplex.io.sparse_gzip import sparse_gzip
from shapecomplex.pipeline.result import findings_of, model_of
from shapecomplex.plugins.images import write_images


def written_for(scanned, subject, folder):
    test = SimpleNamespace(**vars(findings_of(scanned.result)[0]) | {"subject_space": subject})
    write_images(test, model_of(scanned.result).measure_named(None), folder, [""])
    return folder / "images/subjects" / subject


@pytest.mark.parametrize("subject", ["s0", "s9"])  # the second is mirrored
def test_a_map_overlays_the_subjects_label_map(scanned, subject, tmp_path):
    folder = written_for(scanned, subject, tmp_path)
    labels, image = (
        nib.load(scanned.files / f"{subject}_labels.nii"),
        nib.load(folder / "normal.nii.gz"),
    )
    assert image.shape == labels.shape
    for form in (image.get_sform(), image.get_qform()):
        assert form == pytest.approx(labels.affine, abs=1e-4)
    values, labelled = image.get_fdata(), labels.get_fdata() > 0
    assert labelled[values != 0].mean() > 0.97
    assert (values != 0)[labelled & ~binary_erosion(labelled)].mean() > 0.97
    peak = apply_affine(image.affine, np.argwhere(values > 0.7 * values.max()).mean(axis=0))
    assert np.linalg.norm(peak - apply_affine(scanned.poses[subject], BUMP)) < 3
    assert (nib.load(folder / "p_fwe.nii.gz").get_fdata()[values == 0] == 1).all()
    points = nib.load(folder / "nucleus.surf.gii").agg_data("pointset")
    own = sc.read(scanned.files / f"{subject}_labels.nii#1").points
    assert KDTree(own).query(points)[0].mean() < 1


def test_the_templates_maps_lie_on_the_mean_scan_and_on_its_surfaces(scanned):
    folder, maps = scanned.folder / "compare/group/images/template", scanned.test.maps["nucleus"]
    scan, image = (
        nib.load(scanned.folder / "template/scan.nii.gz"),
        nib.load(folder / "normal.nii.gz"),
    )
    assert (image.shape, image.affine.tolist()) == (scan.shape, scan.affine.tolist())
    surface, read = scanned.result.template["nucleus"], sc.read(folder / "nucleus.surf.gii")
    assert read.points == pytest.approx(surface.points, abs=1e-4)
    assert np.array_equal(read.triangles, surface.triangles)
    for name in ("normal", "p_fwe"):
        found = nib.load(folder / f"nucleus.{name}.func.gii").agg_data()
        assert found == pytest.approx(getattr(maps, name), abs=1e-6)
    values = image.get_fdata()
    peak = apply_affine(image.affine, np.unravel_index(values.argmax(), values.shape))
    assert np.linalg.norm(peak - surface.points[maps.normal.argmax()]) < 2


def test_gifti_has_what_the_standard_and_freeview_ask_for(scanned):
    path = scanned.folder / "compare/group/images/template/nucleus.surf.gii"
    points, triangles = ElementTree.parse(path).iter("DataArray")
    types = points.get("DataType"), triangles.get("DataType")
    assert types == ("NIFTI_TYPE_FLOAT32", "NIFTI_TYPE_INT32")
    assert points.findtext(".//DataSpace") == "NIFTI_XFORM_SCANNER_ANAT"
    assert triangles.find("CoordinateSystemTransformMatrix") is None
    meta, header = nib.load(path).darrays[0].meta, nib.freesurfer.mghformat.MGHHeader()
    header.set_data_shape([int(meta[f"VolGeom{n}"]) for n in ("Width", "Height", "Depth")])
    header["delta"] = [float(meta[f"VolGeom{axis}size"]) for axis in "XYZ"]
    *header["Mdc"], header["Pxyz_c"] = (
        [float(meta[f"VolGeom{a}_{b}"]) for b in "RAS"] for a in "XYZC"
    )
    assert header.get_vox2ras_tkr() == pytest.approx(header.get_vox2ras())


def test_cropped_masks_get_a_grid_that_holds_them_all(scanned, tmp_path):
    image, cells = nib.load(scanned.files / "s0_labels.nii"), {}
    for label, name in enumerate(["nucleus", "satellite"], 1):
        at = np.argwhere(image.get_fdata() == label)
        part = image.slicer[tuple(map(slice, at.min(axis=0), at.max(axis=0) + 1))]
        nib.save(part, tmp_path / f"{name}.nii")
        cells[name] = f"{name}.nii#{label}"
    (tmp_path / "one.csv").write_text(f"subject,{','.join(cells)}\ns0,{','.join(cells.values())}")
    model = replace(model_of(scanned.result), study=sc.read_study(tmp_path / "one.csv"))
    write_images(findings_of(scanned.result)[0], model.measure_named(None), tmp_path, [""])
    folders = tmp_path, scanned.folder / "compare/group"
    images = [nib.load(folder / "images/subjects/s0/normal.nii.gz") for folder in folders]
    cropped, whole = (apply_affine(i.affine, np.argwhere(i.get_fdata())) for i in images)
    assert cropped == pytest.approx(whole, abs=1e-3)


@pytest.mark.parametrize("places", [[], [0, 1, 700_000], [3000, 3001, 3900, 299_999, 699_000]])
def test_a_sparse_array_is_one_sound_gzip_stream(places):
    places, dense = np.array(places, int), np.ones(700_001, "<f4")
    dense[places] = np.arange(len(places)) - 0.5
    data = sparse_gzip(b"start", len(dense), places, dense[places], 1.0)
    assert gzip.decompress(data) == zlib.decompress(data, 31) == b"start" + dense.tobytes()
