"""A module's state, its view and its worker."""

from collections.abc import Mapping
from os import PathLike

from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.panels import dependencies
from shapecomplex.panels.runner import Runner
from shapecomplex.panels.scene.state import State
from shapecomplex.panels.scene.viewer import Viewer

File = str | PathLike[str]


class BaseLogic(ScriptedLoadableModuleLogic):
    settings_kind: type[AtlasSettings] | type[MixtureSettings]
    template_kinds: Mapping[str, type[AtlasSettings]] = {}  # where the user has a choice
    result_name: str
    takes_tensors = False  # its other structures are then masks

    def __init__(self) -> None:
        super().__init__()
        self.state = State(self.getParameterNode)
        self.viewer, self.runner = Viewer(self.state, self.result_name.lower()), Runner()

    @property
    def chosen_kind(self) -> type[AtlasSettings] | type[MixtureSettings]:
        """The settings of the next fit. Each result knows its own."""
        return self.template_kinds.get(self.state.get("template_kind"), self.settings_kind)

    def isInstalled(self) -> bool:
        return not dependencies.missing()

    def installDependencies(self, wait: bool = True, gpu: bool = False) -> None:
        """Download what the worker needs into a private folder, if it is not there yet.

        With ``gpu`` that includes what the device "cuda" needs.
        """
        if gpu:
            dependencies.require_cuda_platform()
        if dependencies.missing(gpu):
            self.runner.install(wait, gpu)

    def cancel(self) -> None:
        self.runner.cancel()
