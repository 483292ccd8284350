import numpy as np
import pytest
from support import reference, slow
from support.shapes import posed, random_pose

import shapecomplex as sc


def mean_error(result):
    return np.mean([error for own in result.fit_errors.values() for error in own.values()])


@pytest.fixture(scope="module")
def nuclei(real_study):
    study = real_study(
        "hoa2-subcortical/sixteen.csv", subjects=3, structures=["hippocampus", "amygdala"]
    )
    return study, sc.fit_atlas(study)


def test_real_nuclei_fit_closely_with_a_centred_template_that_does_not_cross(nuclei):
    study, result = nuclei
    assert mean_error(result) <= 0.30
    first = result.subjects[0]
    measured = reference.vtk_mean_distance(
        result.fitted(first)["amygdala"], study[first]["amygdala"]
    )
    assert result.fit_errors[first]["amygdala"] == pytest.approx(measured, rel=0.1)
    assert not reference.vtk_crossings(result.template.values())
    momenta = result.momenta["global"]
    assert np.linalg.norm(momenta.mean(0)) < 0.1 * np.linalg.norm(momenta, axis=(1, 2)).mean()


@pytest.mark.full_size
def test_real_nuclei_give_one_template_in_any_pose_and_scale(nuclei):
    (study, result), random = nuclei, np.random.default_rng(0)
    poses = {s: np.diag([10.0, 10, 10, 1]) @ random_pose(random) for s in study}
    other = sc.fit_atlas(sc.Study({s: posed(pose, study[s]) for s, pose in poses.items()}))
    first = result.subjects[0]
    back = np.linalg.inv(poses[first] @ result.alignment(first)) @ other.alignment(first)
    for name, shape in posed(back, other.template).items():
        assert reference.vtk_mean_distance(shape, result.template[name]) < 0.1


@pytest.mark.parametrize(
    ("folder", "most"), [slow("dipy-bundles", 1.6), ("schizophrenia-outlines", 0.6)]
)
def test_real_curves_fit_with_the_defaults(real_study, folder, most):
    assert mean_error(sc.fit_atlas(real_study(f"{folder}/study.csv", subjects=12))) < most
