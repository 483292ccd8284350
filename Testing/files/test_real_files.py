"""Files that other programs wrote."""

import nibabel as nib
import numpy as np
import pytest
from files.samples import farthest, is_closed_and_oriented, refusal, save_untagged, volume

from shapecomplex.errors import InputError
from shapecomplex.io.reading import read
from shapecomplex.io.study.table import read_study

AGREEING = [
    ["written-here/*"],
    ["rorden/example.*"],
    ["freesurferformats/lh.tinysurface.*"],
    ["nibabel/standard.*"],
    ["nibabel/simple*"],
    ["mrtrix/tracks*", "mrtrix/out0.vtk"],
    ["mrtrix/in_*.vtk"],
    ["slicerdmri/fiber_*"],
]


@pytest.mark.parametrize("patterns", AGREEING, ids=lambda patterns: patterns[0])
@pytest.mark.filterwarnings("ignore:Streamlines of a single point")
def test_encodings_of_one_shape_agree(shared, patterns):
    paths = [path for p in patterns for path in (shared / "data/formats").glob(p)]
    first, *others = [read(p, untagged_frame="ras") for p in paths]
    assert others
    for shape in others:
        assert repr(shape) == repr(first)
        np.testing.assert_allclose(shape.points[shape.cells], first.points[first.cells], atol=5e-3)


@pytest.mark.parametrize("name", ["empty.trk", "empty.tck"])
def test_empty_tractograms_are_refused(shared, name):
    assert "holds no points" in refusal(shared / "data/formats/nibabel" / name)


def test_real_nuclei_have_the_volume_and_place_of_their_voxels(shared, tmp_path):
    path = shared / "data/hoa2-subcortical/labels/100307_dseg.nii.gz"
    (tmp_path / "study.csv").write_text(f"subject,21,23,12\ns,{path}#21,{path}#23,{path}#12\n")
    image = nib.load(path)
    voxels = np.asarray(image.dataobj)
    for label, surface in read_study(tmp_path / "study.csv")["s"].items():
        centres = nib.affines.apply_affine(image.affine, np.argwhere(voxels == int(label)))
        assert is_closed_and_oriented(surface)
        assert volume(surface) == pytest.approx(len(centres) * 0.7**3, rel=1e-3)
        corners = surface.points[surface.triangles]
        centre = np.average(corners.sum(axis=1) / 4, axis=0, weights=np.linalg.det(corners))
        np.testing.assert_allclose(centre, centres.mean(axis=0), atol=0.05)


def test_a_slicer_segment_is_the_same_with_and_without_layers(shared):
    folder = shared / "data/formats/slicerio"
    flat = read(folder / "Segmentation.seg.nrrd#right lung")
    layered = read(folder / "SegmentationOverlapping.seg.nrrd#right lung")
    assert farthest(flat.points, layered.points) < 1e-6
    assert flat.points[:, 0].mean() > 50  # on the right


@pytest.mark.parametrize("structure", ["hippocampus", "amygdala", "putamen"])
def test_a_real_structure_in_the_wrong_frame_is_found(shared, tmp_path, structure):
    names = ["hippocampus", "amygdala", "putamen", "caudate", "thalamus"]
    for name in names:
        shape = read(shared / f"data/hoa2-subcortical/meshes/100307_L_{name}.vtk")
        save_untagged(shape, tmp_path / f"{name}.vtk", "ras" if name == structure else "lps")
    path = tmp_path / "study.csv"
    path.write_text(f"subject,{','.join(names)}\ns,{','.join(f'{n}.vtk' for n in names)}\n")
    with pytest.raises(InputError, match=f"{structure}.vtk lies") as caught:
        read_study(path)
    assert len(caught.value.problems) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_file_loads_or_is_told_why_not(shared):
    refused = {}
    for path in (shared / "data/formats").glob("*/*"):
        if not path.name.startswith(("LICENSE", "License", "COPYING")):
            try:
                read(path)
            except InputError as error:
                refused[path.name] = str(error)
    empty = {"empty.trk", "empty.tck", "Closed_curve.mrk.json", "Open_curve.mrk.json"}
    causes = dict.fromkeys(empty, "holds no points") | {
        "base64bin.gii": "not among its 10 points",  # the sample was shortened
        "first.vtk": "mesh of FSL FIRST",  # without its image
        "helix-DTI.raw.gz": "not of a supported format",  # the voxels of helix-DTI.nhdr
    }
    assert refused.keys() == causes.keys()
    assert all(causes[name] in why for name, why in refused.items())
