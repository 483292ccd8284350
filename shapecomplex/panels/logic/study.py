"""What only an atlas has, single or double: modes and classifiers."""

from typing import Any

import slicer

from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.panels.scene import camera, charts


class StudyLogic(FittingLogic):
    def compare(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As ``shapecomplex.compare``. Returns p_value and the like; the maps go to the view.

        A double atlas tests each deformation, and returns these by deformation.
        """
        return self._analyse("compare", (by, groups, adjust, blocks), settings, wait)

    def crossValidate(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As ``shapecomplex.cross_validate``. Returns the rates of LDA, as ``compare`` does."""
        return self._analyse("cross-validate", (by, groups, adjust, blocks), settings, wait)

    def showScores(self) -> tuple[Any, Any]:
        """The table node and the chart node of the subjects' mode scores."""
        return self._plotted(*charts.scores(self.state, self._exhibit()))

    def showRoc(self) -> tuple[Any, Any]:
        """The table node of the classifiers' rates, and the chart node of their ROC curves."""
        return self._plotted(*charts.roc(self.state, self._exhibit()))

    def _plotted(self, table: Any, chart: Any) -> tuple[Any, Any]:
        camera.show_beside_a_plot()
        slicer.modules.plots.logic().ShowChartInLayout(chart)
        return table, chart
