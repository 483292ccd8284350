"""The Slicer module for the double atlas. What all modules share is in shapecomplex.panels."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleTest

# Installed, the package lies beside this file. In a source checkout it is one folder up.
_CHECKOUT = Path(__file__).resolve().parents[1]
if (_CHECKOUT / "shapecomplex").is_dir() and str(_CHECKOUT) not in sys.path:
    sys.path.append(str(_CHECKOUT))

from shapecomplex.deformation import GLOBAL, WHITE  # noqa: E402
from shapecomplex.panels.logic.modules import StudyLogic  # noqa: E402
from shapecomplex.panels.selftest import logic_with_example, moves  # noqa: E402
from shapecomplex.panels.widgets.modules import DOUBLE_QUESTION  # noqa: E402
from shapecomplex.panels.widgets.panel import StudyPanel  # noqa: E402


class DoubleDiffeo(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "DoubleDiffeo"
        parent.categories = ["Shape Analysis"]
        parent.dependencies = []
        parent.contributors = ["The ShapeComplex contributors"]
        parent.helpText = (
            "Tells a difference in connectivity (where a fibre bundle meets the grey matter) from "
            "one in shape. To see how, press <b>Example</b>, <b>Build the atlas</b> and "
            "<b>Compare</b>, and move the two sliders. Your own study needs at least one bundle "
            "and one grey structure, such as the cortex or a nucleus. SlicerDMRI is optional. "
            "It is for research, and is not a medical device."
        )
        parent.acknowledgementText = (
            "The method is that of Gori et al., Double diffeomorphism: combining morphometry and "
            "structural connectivity analysis, IEEE Transactions on Medical Imaging 2018. The "
            "report lists the papers to cite."
        )


class DoubleDiffeoLogic(StudyLogic):
    title = "DoubleDiffeo"


class DoubleDiffeoWidget(StudyPanel):
    logic_kind = DoubleDiffeoLogic
    questions = (DOUBLE_QUESTION,)
    sliders: Mapping[str, str] = {WHITE: "Connectivity", GLOBAL: "Shape"}
    basic_settings = (*StudyPanel.basic_settings, "metric")
    tips: Mapping[str, str] = {
        "cross-validate": "Classify each subject by the others, beside single deformations"
    }
    transform_note = (
        "A transform is the global deformation and the alignment. It leaves out how the bundles "
        "slide."
    )


class DoubleDiffeoTest(ScriptedLoadableModuleTest):
    """Clears the scene, runs the example, and looks for its planted slide."""

    def runTest(self, **_: Any) -> None:
        self.test_the_example()

    def test_the_example(self) -> None:
        logic = logic_with_example(DoubleDiffeoLogic, per_group=5)
        logic.fit(iterations=4, deformation_width=14)
        self.assertLess(logic.compare("group", permutations=999)[WHITE]["p_value"], 0.01)
        moved = moves(logic, position=1, deformation=WHITE)
        self.assertGreater(moved["bundle"].max(), 8)
        self.assertEqual(moved["cortex"].max(), 0)
        self.delayDisplay("The slide was found.")
