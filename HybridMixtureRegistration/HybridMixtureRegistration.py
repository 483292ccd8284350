"""The Slicer module for the mixture. What all modules share is in shapecomplex.panels."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleTest

# Installed, the package lies beside this file. In a source checkout it is one folder up.
_CHECKOUT = Path(__file__).resolve().parents[1]
if (_CHECKOUT / "shapecomplex").is_dir() and str(_CHECKOUT) not in sys.path:
    sys.path.append(str(_CHECKOUT))

from shapecomplex.panels.logic.modules import MixtureLogic  # noqa: E402
from shapecomplex.panels.selftest import logic_with_example  # noqa: E402
from shapecomplex.panels.widgets.modules import MIXTURE_QUESTION  # noqa: E402
from shapecomplex.panels.widgets.panel import StudyPanel  # noqa: E402


class HybridMixtureRegistration(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "HybridMixtureRegistration"
        parent.categories = ["Shape Analysis"]
        parent.dependencies = []
        parent.contributors = ["The ShapeComplex contributors"]
        parent.helpText = (
            "Finds where groups differ in FA, diffusivity or fibre orientation, throughout a "
            "region of white matter. To see how, press <b>Example</b>, <b>Build the template</b>, "
            "<b>Compare</b> and <b>Add map</b>. Your own study needs a tensor volume per subject, "
            "and a segmentation or label map unless the region is all the white matter. "
            "It is for research, and is not a medical device."
        )
        parent.acknowledgementText = (
            "The method is the hybrid mixture model of Ravikumar et al., Medical Image Analysis "
            "2019. The report lists the papers to cite."
        )


class HybridMixtureRegistrationLogic(MixtureLogic):
    """Slicer finds a module's logic, and names its parameter node, by this class's name."""

    title = "HybridMixtureRegistration"


class HybridMixtureRegistrationWidget(StudyPanel):
    logic_kind = HybridMixtureRegistrationLogic
    questions = (MIXTURE_QUESTION,)
    build_text = "Build the template"
    basic_settings = ("components", "align", "nonrigid")


class HybridMixtureRegistrationTest(ScriptedLoadableModuleTest):
    """Clears the scene, runs the example, and looks for its planted lesion."""

    def runTest(self, **_: Any) -> None:
        self.test_the_example()

    def test_the_example(self) -> None:
        logic = logic_with_example(HybridMixtureRegistrationLogic, per_group=6)
        logic.fit(iterations=10)
        found = logic.compare("group", measure="fa", permutations=999)
        self.assertLess(found["fa"]["p_value"], 0.01)
        marked = slicer.util.arrayFromVolume(logic.addMap())
        self.assertAlmostEqual(float(np.quantile(marked[marked != 0], 0.25)), -0.1, delta=0.03)
        self.delayDisplay("The lesion was found.")
