"""The Slicer module for the atlas. What all modules share is in shapecomplex.panels."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleTest

# Installed, the package lies beside this file. In a source checkout it is one folder up.
_CHECKOUT = Path(__file__).resolve().parents[1]
if (_CHECKOUT / "shapecomplex").is_dir() and str(_CHECKOUT) not in sys.path:
    sys.path.append(str(_CHECKOUT))

from shapecomplex.panels.logic.modules import AtlasLogic  # noqa: E402
from shapecomplex.panels.selftest import logic_with_example, moves  # noqa: E402
from shapecomplex.panels.widgets.modules import ATLAS_QUESTIONS  # noqa: E402
from shapecomplex.panels.widgets.panel import StudyPanel  # noqa: E402


class ShapeComplexAtlas(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "ShapeComplex Atlas"
        parent.categories = ["Shape Analysis"]
        parent.dependencies = []
        parent.contributors = ["The ShapeComplex contributors"]
        parent.helpText = (
            "Builds the mean anatomy of several structures, tests whether groups differ, and shows "
            "where. Choose the question, press <b>Example</b>, and follow the coloured button of "
            "each step. For your own study, give a table with one row per subject, a folder with a "
            "subfolder per subject, or the scene's nodes in a folder per subject. For curves in "
            "pieces, or surfaces of differing topology, set <b>Model</b> to currents in step 2. It "
            "is for research, and is not a medical device."
        )
        parent.acknowledgementText = (
            "The method is that of Durrleman et al., Morphometry of anatomical shape complexes "
            "with dense deformations and sparse parameters, NeuroImage 2014. The report lists the "
            "papers to cite, also for a template of currents."
        )


class ShapeComplexAtlasLogic(AtlasLogic):
    """Slicer finds a module's logic by this name."""

    title = "ShapeComplex Atlas"


class ShapeComplexAtlasWidget(StudyPanel):
    logic_kind = ShapeComplexAtlasLogic
    questions = ATLAS_QUESTIONS


class ShapeComplexAtlasTest(ScriptedLoadableModuleTest):
    """Clears the scene, runs the example, and looks for its planted dent."""

    def runTest(self, **_: Any) -> None:
        self.test_the_example()

    def test_the_example(self) -> None:
        logic = logic_with_example(ShapeComplexAtlasLogic)
        logic.fit(iterations=10)
        self.assertLess(logic.compare("group", permutations=999)["p_value"], 0.01)
        moved = moves(logic, position=1)["hippocampus"]
        self.assertGreater(moved.max(), 1.5)
        self.assertLess(np.median(moved), 0.6)
        self.delayDisplay("The dent was found.")
