"""One tensor file: its convention, its faults, and its mask."""

import nibabel as nib
import nrrd
import numpy as np
import pytest
from files.samples import ball, refusal
from files.tensor_samples import (
    COMPONENTS,
    SIZE,
    STEPS,
    assert_rings,
    basis,
    centres,
    degrees,
    grid,
    rings,
    save,
    save_nrrd,
    save_rings,
    save_tensors,
    speckle,
    tensors,
)

from shapecomplex.io.reading import read
from shapecomplex.io.writing import write
from shapecomplex.shapes.types import grid_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
GRID = grid()


@pytest.fixture
def scan(tmp_path):
    return save_tensors(tmp_path / "dt.nii.gz", "fsl", GRID)


@pytest.mark.parametrize("storage", STEPS)
@pytest.mark.parametrize("convention", COMPONENTS)
def test_each_convention_gives_the_true_axes(tmp_path, convention, storage):
    affine = grid(storage)
    path = save_tensors(tmp_path / "dt.nii", convention, affine)
    assert_rings(read(path), affine)
    assert_rings(read(path, tensor_convention=convention.upper()), affine)


@pytest.mark.parametrize("count", [6, 7, 9, 10])
@pytest.mark.parametrize("space", ["RAS", "LAS", "LPS"])
def test_nrrd_is_read_in_its_measurement_frame(tmp_path, count, space):
    path = save_nrrd(tmp_path / "dt.nrrd", GRID, count, space, last=count == 7)
    assert_rings(read(path), GRID)
    assert_rings(read(path, tensor_convention="mrtrix"), GRID)


def test_nrrd_without_a_measurement_frame_is_in_its_space(tmp_path):
    assert_rings(read(save_nrrd(tmp_path / "dt.nhdr", GRID, frame=None)), GRID)


def test_nrrd_voxels_without_confidence_are_empty(tmp_path):
    sure = rings(centres(GRID))[0] == 2
    assert_rings(read(save_nrrd(tmp_path / "dt.nrrd", GRID, 7, confidence=sure)), GRID, [2])


def test_a_wrong_measurement_frame_is_believed_with_a_warning(tmp_path):
    values, header = nrrd.read(str(save_nrrd(tmp_path / "dt.nrrd", GRID)))
    header["measurement frame"][1] *= -1
    nrrd.write(str(tmp_path / "dt.nrrd"), values, header)
    with pytest.warns(UserWarning, match="Check the directions.*y reversed"):
        read(tmp_path / "dt.nrrd")
    header["measurement frame"][1] = 0
    nrrd.write(str(tmp_path / "dt.nrrd"), values, header)
    assert "measurement frame is not three perpendicular" in refusal(tmp_path / "dt.nrrd")


def test_a_stated_convention_replaces_a_measurement_frame_that_the_fibres_rule_out(tmp_path):
    axes = basis("ants", GRID)
    values, header = nrrd.read(str(save_nrrd(tmp_path / "dt.nrrd", GRID, 9, "RAS", axes)))
    nrrd.write(str(tmp_path / "dt.nrrd"), values, header | {"measurement frame": np.eye(3)})
    with pytest.warns(UserWarning, match="Check the directions.*further in voxel axes"):
        read(tmp_path / "dt.nrrd")
    with pytest.warns(UserWarning, match="rules out the usual axes"):
        assert_rings(read(tmp_path / "dt.nrrd", tensor_convention="ants"), GRID)


def test_whole_matrices_in_nifti_are_read(tmp_path):
    axes = basis("dipy", GRID)
    assert_rings(read(save(tmp_path / "dt.nii", axes.T @ tensors(GRID) @ axes, GRID)), GRID)


@pytest.mark.parametrize(
    ("order", "axes", "stated"),
    [("dipy", "fsl", None), ("dipy", "fsl", "dipy"), ("ants", "fsl", None), ("fsl", "dipy", None)],
)
def test_the_fibres_reveal_which_way_x_runs(tmp_path, order, axes, stated):
    path = save_tensors(tmp_path / "dt.nii", order, GRID, axes=basis(axes, GRID))
    with pytest.warns(UserWarning, match="rules out the usual axes"):
        assert_rings(read(path, tensor_convention=stated), GRID)


def test_dipy_may_write_the_order_of_fsl(tmp_path):
    path = save_tensors(tmp_path / "dt.nii", "fsl", GRID, axes=basis("dipy", GRID))
    assert_rings(read(path, tensor_convention="dipy"), GRID)


def test_reversed_b_vectors_stop_the_reading_unless_the_convention_is_stated(tmp_path):
    path = save_tensors(tmp_path / "dt.nii", "mrtrix", GRID, axes=np.diag([1, 1, -1]))
    assert "further with z reversed" in refusal(path)
    with pytest.warns(UserWarning, match="Check the directions"):
        voxels = read(path, tensor_convention="mrtrix")
    assert degrees(voxels.axes * [1, 1, -1], rings(voxels.points)[1]).max() < 0.01


@pytest.mark.parametrize("convention", COMPONENTS)
def test_without_fibres_to_follow_the_order_gives_the_frame(tmp_path, convention):
    mask = save(tmp_path / "m.nii", np.ones(SIZE), GRID)
    voxels = read(save_tensors(tmp_path / "dt.nii", convention, GRID, speckle()), mask=mask)
    at = np.rint(nib.affines.apply_affine(np.linalg.inv(GRID), voxels.points)).astype(int)
    assert degrees(voxels.axes, np.linalg.eigh(speckle()[tuple(at.T)])[1][..., 2]).max() < 0.01


def test_an_order_that_is_open_must_be_stated(tmp_path):
    values = np.zeros((8, 8, 8, 6))
    values[2:6, 2:6, 2:6] = np.array([10, 0, 7, 3, 0, 10]) * 1e-4
    path = save(tmp_path / "dt.nii", values, np.diag([-2, 2, 2, 1]))
    assert "--tensor-convention with fsl or ants or dipy" in refusal(path)
    assert degrees(read(path, tensor_convention="fsl").axes, np.array([-1, 0, 1])).max() < 0.01


def test_a_stated_order_that_does_not_fit_is_refused(scan):
    message = refusal(scan, tensor_convention="mrtrix")
    assert "not in MRtrix's order" in message
    assert "100% in the order of fsl" in message


@pytest.mark.parametrize("factor", [1, 1e3, 1e6, 1e-6])
def test_diffusivities_come_in_mm2_per_second(tmp_path, factor):
    voxels = read(save_tensors(tmp_path / "dt.nii", "fsl", GRID, factor * tensors(GRID)))
    for name, value in {"md": 2.3e-3 / 3, "ad": 1.7e-3, "rd": 0.3e-3}.items():
        np.testing.assert_allclose(voxels.diffusivities[name], value, rtol=1e-5)


def test_a_background_of_tiny_tensors_does_not_set_the_unit(tmp_path):
    field = tensors(GRID)
    field[rings(centres(GRID))[0] == 0] = 1e-9 * np.eye(3)
    voxels = read(save_tensors(tmp_path / "dt.nii", "dipy", GRID, field))
    np.testing.assert_allclose(voxels.diffusivities["ad"], 1.7e-3, rtol=1e-5)


def test_the_grid_is_the_volumes(scan):
    affine, size = grid_of(read(scan))
    np.testing.assert_allclose(affine, GRID, atol=1e-5)
    assert size == SIZE


@pytest.mark.parametrize("change", [[[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, -1]]])
def test_the_order_of_points_does_not_depend_on_the_storage(tmp_path, change):
    path = save_tensors(tmp_path / "a.nii", "mrtrix", GRID)
    nib.save(nib.load(path).as_reoriented(np.array(change)), tmp_path / "b.nii")
    a, b = read(path), read(tmp_path / "b.nii")
    np.testing.assert_allclose(a.points, b.points, atol=1e-4)
    np.testing.assert_array_equal(a.axes, b.axes)


def test_faulty_voxels_of_the_region_are_left_out_and_counted(tmp_path):
    field, labels = tensors(GRID), rings(centres(GRID))[0]
    first, second = np.argwhere(labels == 1), np.argwhere(labels == 2)
    field[tuple(first[:3].T)] = field[tuple(second[:9].T)] = np.nan
    field[tuple(first[3:8].T)] = np.diag([1e-3, 1e-3, -1e-5])
    field[tuple(first[8:10].T)] = 0
    path = save_tensors(tmp_path / "dt.nii", "fsl", GRID, field)
    with pytest.warns(UserWarning, match="left out") as caught:
        voxels = read(path, mask=f"{save_rings(tmp_path / 'm.nii', GRID)}#1")
    said = " ".join(str(warning.message) for warning in caught)
    for words in (
        "infinite were left out: 3 ",
        "definite were left out: 5 ",
        "data were left out: 2 ",
    ):
        assert words in said
    assert len(voxels.points) == len(first) - 10


def test_a_mask_has_no_threshold_unless_one_is_given(tmp_path, scan):
    mask = save(tmp_path / "m.nii", np.ones(SIZE), GRID)
    assert len(read(scan, mask=mask).points) == np.prod(SIZE)
    assert_rings(read(scan, mask=mask, fa_threshold=0.5), GRID)


def test_noise_around_the_head_earns_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="may include noise"):
        read(save_tensors(tmp_path / "dt.nii", "fsl", GRID, speckle()))


@pytest.mark.parametrize(("storage", "scale"), [("las", 0.4), ("permuted", 0.5), ("ras", 1)])
def test_a_mask_may_be_on_another_grid(tmp_path, scan, storage, scale):
    size = (int(36 / scale),) * 3
    mask = save_rings(tmp_path / "m.nii", grid(storage, scale, size), size)
    found = rings(read(scan, mask=f"{mask}#1").points)[0]
    dice = 2 * (found == 1).sum() / (len(found) + (rings(centres(GRID))[0] == 1).sum())
    assert dice > 0.93


def test_a_mask_shifted_by_half_a_voxel_keeps_its_volume(tmp_path):
    affine, block = grid("las"), np.zeros(SIZE)
    block[5:9, 6:11, 7:13] = 1
    path = save_tensors(tmp_path / "dt.nii", "fsl", affine)
    affine[0, 3] += 1
    assert len(read(path, mask=save(tmp_path / "m.nii", block, affine)).points) == 120


def test_a_mask_of_probabilities_is_cut_at_one_half(tmp_path, scan):
    chances = np.array([np.nan, 0.6, 0.4])[rings(centres(GRID))[0]]
    assert_rings(read(scan, mask=save(tmp_path / "m.nii", chances, GRID)), GRID, [1])
    assert "no voxel above 0.3" in refusal(scan, mask=save(tmp_path / "m.nii", chances / 2, GRID))


def test_a_mask_outside_the_volume_is_cut_or_refused(tmp_path, scan):
    def moved(voxels):
        shift = nib.affines.from_matvec(np.eye(3), [voxels, 0, 0])
        return save(tmp_path / "m.nii", np.ones(SIZE), GRID @ shift)

    with pytest.warns(UserWarning, match="cut at its edge"):
        assert len(read(scan, mask=moved(29)).points) == 32 * 34
    assert "m.nii misses the diffusion volume: the region's centre lies 66 mm" in refusal(
        scan, mask=moved(30)
    )


def test_empty_regions_are_explained(tmp_path, scan):
    labels = rings(centres(GRID))[0]
    water = save(tmp_path / "m.nii", labels == 0, GRID)
    assert "m.nii has an empty region" in refusal(scan, mask=water, fa_threshold=0.2)
    assert "the highest is 0.80" in refusal(scan, fa_threshold=0.9)
    assert "every voxel is 0" in refusal(scan, mask=save(tmp_path / "0.nii", 0 * labels, GRID))
    speck = save(tmp_path / "s.nii", np.ones((1, 1, 1)), grid(scale=0.2, size=(1, 1, 1)))
    assert "fills no voxel" in refusal(scan, mask=speck)
    bare = tensors(GRID) * (labels > 0)[..., None, None]
    path = save_tensors(tmp_path / "dt.nii", "fsl", GRID, bare)
    assert "has usable diffusion data" in refusal(path, mask=water)


def test_a_mesh_is_neither_a_mask_nor_tensors(tmp_path, scan):
    write(ball(), tmp_path / "a.vtk")
    assert "a.vtk is not an image" in refusal(scan, mask=tmp_path / "a.vtk")
    assert "a.vtk is not a NIfTI, NRRD or" in refusal(tmp_path / "a.vtk", fa_threshold=0.2)


@pytest.mark.parametrize("count", [6, 7, 9, 33])
def test_a_diffusion_weighted_series_is_named(tmp_path, count):
    gradients = np.random.default_rng(count).normal(size=(count, 3))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    gradients[0] = 0
    signal = 900 * np.exp(
        -1000 * np.einsum("ni,...ij,nj->...n", gradients, tensors(GRID), gradients)
    )
    path = save(tmp_path / "dwi.nii", signal, GRID)
    assert "diffusion-weighted series" in refusal(path)
    assert "probably a diffusion-weighted series" in refusal(path, tensor_convention="fsl")
    header = {"kinds": ["domain"] * 3 + ["list"], "DWMRI_gradient_0000": "0 0 0"}
    nrrd.write(str(tmp_path / "dwi.nrrd"), signal, header | {"encoding": "raw"})
    assert "is a diffusion-weighted series" in refusal(tmp_path / "dwi.nrrd", fa_threshold=0.2)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.full(SIZE, 0.5), "like an FA map"),
        (np.full((*SIZE, 3), 0.5), "like V1"),
        (np.zeros((*SIZE, 6)), "holds no tensor"),
        (np.full((*SIZE, 6), [-7, 0, 0, -7, 0, -7]), "at most 0% of its voxels"),
        (np.full((*SIZE, 6), [0.03, 0, 0, 0.03, 0, 0.03]), "in none of the units"),
    ],
)
def test_other_images_are_not_taken_for_tensors(tmp_path, values, words):
    assert words in refusal(save(tmp_path / "a.nii", values, GRID), fa_threshold=0.2)


def test_a_cut_file_is_damaged(scan):
    scan.write_bytes(scan.read_bytes()[:-500])
    assert "cut short" in refusal(scan)


@pytest.mark.parametrize(
    "setting",
    [{"tensor_convention": "camino"}, *({"fa_threshold": v} for v in (1, -1, "a", np.nan, True))],
)
def test_bad_settings_are_named(scan, setting):
    assert refusal(scan, **setting).startswith(f"{next(iter(setting))} is")
