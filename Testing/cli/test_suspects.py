"""What `check` and a fit warn of."""

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_anatomy import demo_study


def test_a_mirrored_subject_and_a_repeated_shape_are_named(tmp_path, capsys):
    shapes = dict(demo_study(4, edge=3.0))
    shapes["s03"] = {n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes["s03"].items()}
    shapes["s05"]["amygdala"] = shapes["s06"]["amygdala"]
    assert main(["check", str(write_demo(sc.Study(shapes), tmp_path, False)), "--quiet"]) == 0
    fitted = sc.fit_atlas(sc.Study(shapes), iterations=1, deformation_width=20)
    for told in (capsys.readouterr().out, " ".join(fitted.notes)):
        assert "may be swapped in s03, who" in told
        assert 'identical: "amygdala" of s05 = "amygdala" of s06.' in told
