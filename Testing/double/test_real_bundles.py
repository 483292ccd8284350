import pytest

import shapecomplex as sc
from shapecomplex.shapes.geometry import with_unit_weight
from shapecomplex.shapes.streamlines import chained


@pytest.mark.full_size
def test_a_real_bundle_and_putamen_register_better_than_with_one_deformation(shared):
    folder = shared / "data/deformetrica-examples/bundles_cortico/data"
    subject, template = (
        {n: sc.read(folder / form.format(n), untagged_frame="lps") for n in ("bundle", "putamen")}
        for form in ("subject_{}.vtk", "{}_prototype.vtk")
    )
    settings = {"template": template, "metric": "varifold", "metric_width": 11, "align": "none"}
    double, single = (
        fit(sc.Study({"s": subject}), deformation_width=15, **settings)
        for fit in (sc.fit_double, sc.fit_atlas)
    )
    subject["bundle"] = with_unit_weight(chained(subject["bundle"]))
    for name, shape in subject.items():
        two, one = (
            sc.squared_distance(r.fitted("s")[name], shape, width=11) for r in (double, single)
        )
        assert two < 0.9 * one, name
        assert double.fit_errors["s"][name] < single.fit_errors["s"][name], name


@pytest.mark.full_size
def test_three_scans_of_one_callosum_fit_with_the_defaults(shared):
    result = sc.fit_double(sc.read_study(shared / "data/dti-tilted/tracks.csv"))
    assert result.settings["matter"] == {"brain": "grey", "callosum": "white"}
    assert max(e for own in result.fit_errors.values() for e in own.values()) < 1.5  # half a voxel
