"""A difference in shape is neither connectivity nor orientation. The benchmarks measure rates."""

import numpy as np
import pytest
from support import slow
from support.circuits import CORTEX, circuits, warped
from support.tracts import bent

import shapecomplex as sc
from shapecomplex.methods.double.population import Connectivity
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.methods.mixture.measures import Orientation


@pytest.mark.parametrize("slide", [0, slow(6)])
def test_a_warp_of_everything_is_no_connectivity_but_a_slide_on_top_is(slide, monkeypatch):
    study = warped(circuits(slide, 0, 6, 1, 150, 40), 9)
    result = sc.fit_double(study, metric=CORTEX, deformation_width=14, iterations=10)
    test = sc.compare(result, "group", deformation="white")
    maps = test.maps["bundle"]
    assert (test.p_value <= 0.05, min(maps.p_fwe.min(), maps.p_tfce.min()) <= 0.05) == (
        slide > 0,
    ) * 2
    assert maps.peak.interval[0] < slide < maps.peak.interval[1]
    monkeypatch.setattr(Connectivity, "margins", lambda *_: None)
    assert sc.compare(result, "group", deformation="white").p_value <= 0.05


@pytest.mark.parametrize("twist", [0, slow(15)])
def test_a_bend_is_no_orientation_but_a_turn_on_top_is(twist, monkeypatch):
    result = sc.fit_mixture(bent(demo_tensors(8, 1, 4.0, 0, twist), 4), iterations=15)
    test = sc.compare(result, "group", measure="orientation", permutations=399)
    maps = test.maps["callosum"]
    assert (test.p_value <= 0.05, min(maps.p_fwe.min(), maps.p_tfce.min()) <= 0.05) == (
        twist > 0,
    ) * 2
    assert (
        np.nanmean(
            (maps.interval[:, 0] < twist) == (twist < maps.interval[:, 1]), where=maps.margin >= 0
        )
        > 0.9
    )
    monkeypatch.setattr(Orientation, "margins", lambda *_: None)
    assert sc.compare(result, "group", measure="orientation", permutations=399).p_value <= 0.05
