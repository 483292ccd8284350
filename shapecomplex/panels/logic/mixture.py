"""What only a mixture has: a choice of measure, and maps as volumes."""

from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.panels.job import Job
from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.panels.scene import volumes
from shapecomplex.panels.scene.pose import is_direction


class MixtureLogic(FittingLogic):
    settings_kind = MixtureSettings
    result_name = "Mixture"
    takes_tensors = True

    def compare(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As ``shapecomplex.compare``, but of FA and orientation unless ``measure`` names one.

        Returns p_value and the like, by measure. The maps go to the view.
        """
        return self._analyse("compare-measures", (by, groups, adjust, blocks), settings, wait)

    def addMap(self, subject: str | None = None, wait: bool = True) -> Any:
        """The view's colours as a volume node over the slices, in template space or a subject's."""
        self._exhibit()
        pose = self.viewer.pose
        colouring = pose.colourings()[self.viewer.view["colouring"]]
        if colouring is None or is_direction(colouring):
            raise InputError("This colouring has no values to map. Choose FA, a difference or p.")
        values = pose.values(colouring, pose.points())[::2]  # both ends of a glyph have the same

        def finish(job: Job, reply: dict[str, Any]) -> Any:
            return volumes.add_map(reply, colouring, subject)

        request = {"task": "paint", "subject": subject, "values": values}
        return self._on_result(request, finish, wait)
