"""What only some modules have: classifiers and modes, a choice of method, maps as volumes."""

from typing import Any

import slicer

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, suggestion
from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.panels.logic.norms import NormsLogic
from shapecomplex.panels.scene import camera, charts, sequences, volumes
from shapecomplex.panels.scene.pose import is_direction
from shapecomplex.panels.worker import Job


class StudyLogic(FittingLogic):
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
        return self.analyse("cross-validate", by, groups, adjust, blocks, wait, **settings)

    def showScores(self) -> tuple[Any, Any]:
        """The table node and the chart node of the subjects' mode scores."""
        return self._plotted(*charts.scores(self.state, self._presentation()))

    def showRoc(self) -> tuple[Any, Any]:
        """The table node of the classifiers' rates, and the chart node of their ROC curves."""
        return self._plotted(*charts.roc(self.state, self._presentation()))

    def _plotted(self, table: Any, chart: Any) -> tuple[Any, Any]:
        camera.show_beside_a_plot()
        slicer.modules.plots.logic().ShowChartInLayout(chart)
        return table, chart


class AtlasLogic(StudyLogic, NormsLogic):
    by_measure = False

    def setTemplateKind(self, kind: str) -> None:
        """The next example, check and fit are of "mesh", "currents" or "change over time"."""
        self.runner.require_idle()
        if not (isinstance(kind, str) and kind in self.methods):
            known = suggestion(str(kind), self.methods)
            raise InputError(f"There is no kind of template {kind!r}. {known}")
        if self.methods[kind] is not self.method:
            self.state.set(template_kind=kind, check={})  # the other kind has other problems

    def addSequence(self) -> Any:
        """The course that is shown, as a sequence for each structure. Returns their browser."""
        template = self._presentation()["template"]
        if not self.shows_a_course():
            raise InputError("The view shows no course in time. Choose one to move along.")
        browser = sequences.add_sequences(template, self.viewer.pose)
        self.state.keep_waiting()  # our own models lie in the same place
        return browser

    def shows_a_course(self) -> bool:
        return bool(
            self.viewer.presentation and self.viewer.pose.sliders[GLOBAL].motion.get("times")
        )


class MixtureLogic(FittingLogic):
    def addMap(self, subject: str | None = None, wait: bool = True) -> Any:
        """The view's colours as a volume node over the slices, in template space or a subject's."""
        self._presentation()
        pose = self.viewer.pose
        colouring = pose.colourings()[self.viewer.view["colouring"]]
        if colouring is None or is_direction(colouring):
            raise InputError("This colouring has no values to map. Choose FA, a difference or p.")
        values = pose.values(colouring, pose.points())[::2]  # both ends of a glyph have the same

        def finish(job: Job, reply: dict[str, Any]) -> Any:
            return volumes.add_map(reply, colouring, subject)

        request = {"task": "paint", "subject": subject, "values": values}
        return self._on_result(request, finish, wait)
