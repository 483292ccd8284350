"""The settings of sides in the panel of ShapeComplex Atlas."""

from support.sides import both_hippocampi

from shapecomplex.io.study.demo import write_demo


def test_sides_are_typed_among_the_expert_settings(host, panel, tmp_path):
    panel.logic.loadTable(write_demo(both_hippocampi(), tmp_path, False))
    typed = {
        "mirror": "focus=left",
        "by_side": "hippocampus=left_hippocampus,right_hippocampus",
        "iterations": "1",
        "deformation_width": "20",
    }
    for name, text in typed.items():
        panel.control(name).setText(text)
    host.click(panel, "Build the atlas")
    assert list(panel.presentation["subjects"][:2]) == ["s0_left", "s0_right"]
    assert "anatomical_side" in panel.presentation["covariates"]
    found = panel.logic.compare("side", blocks="person", permutations=99)
    assert list(found["groups"]) == ["left", "right"]
