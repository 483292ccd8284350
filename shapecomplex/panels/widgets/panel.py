"""The panel of a module: its steps, kept in line with the scene."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import qt
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget
from vtkmodules.vtkCommonCore import vtkCommand

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, reworded
from shapecomplex.panels import dependencies
from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.panels.scene import camera, results
from shapecomplex.panels.widgets.parts import (
    Section,
    Step,
    bring_into_sight,
    in_panels_words,
    label,
    say,
)
from shapecomplex.panels.widgets.settings import SettingsForm
from shapecomplex.panels.widgets.steps import ChosenResult, Question, Steps
from shapecomplex.report.words import duration

_NEEDS = (
    "ShapeComplex computes with a few Python packages (about 100 MB), which are not installed yet. "
    "They go into a folder of its own, and Slicer's stay as they are."
)
_GPU_NEEDS = (
    "To compute on an NVIDIA GPU, ShapeComplex needs numba-cuda and NVIDIA's compiler (about "
    "800 MB on disk). They go into a folder of its own. The GPU's driver must be installed already."
)
_STYLE_CHANGED = "paletteChanged(QPalette)"
_ASK = "\n\nDownload and install them now?"


class Status(Section):
    """Progress and problems, below the step that is shown."""

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.stage, self.bar = self.text("stage"), qt.QProgressBar()
        self.cancel = self.button(
            "Cancel", "Stop, and leave the scene as it was", panel.logic.cancel
        )
        self.row(self.bar, self.cancel)
        self.problems = self.text("problems", warning=True)

    def refresh(self) -> None:
        job, problems = self.logic.runner.job, self.panel.problems
        self.box.setVisible(bool(job or problems))
        say(self.problems, self.panel.worded(problems))
        for widget in (self.stage, self.bar, self.cancel):
            widget.setVisible(bool(job))
        if job:
            step = job.step
            seconds = step["seconds_left"] or 0
            left = f": about {duration(seconds)} left" if seconds > 0.5 else ""
            self.stage.setText(step["stage"] + left)
            total = step["total"] if step["total"] > 1 else 0  # with no range, it only moves
            self.bar.setRange(0, total)
            self.bar.setValue(step["done"])
        is_long = bool(job) and job.task != "subject"  # a list must not move under the pointer
        if self.changed("news", (is_long, problems)) and (is_long or problems):
            bring_into_sight(self.box)  # an open fold may have pushed it away


class StudyPanel(ScriptedLoadableModuleWidget):
    logic_kind: type[FittingLogic]
    questions: Sequence[Question]
    build_text = "Build the atlas"
    sliders: Mapping[str, str] = {GLOBAL: "Move"}  # their labels, by deformation
    basic_settings: tuple[str, ...] = ("time", "person", "time_unit", "align", "deformation_width")
    tips: Mapping[str, str] = {
        "cross-validate": "Classify held-out subjects. It builds many atlases."
    }
    transform_note = ""

    def setup(self) -> None:
        super().setup()
        self.logic = self.logic_kind()
        self.presentation: dict[str, Any] = {}
        self.problems: tuple[str, ...] = ()
        self._then: Callable[[], object] | None = None  # what waits for the installation
        self._action: Callable[[], object] | None = None
        self._observed: list[tuple[Any, int]] = []
        self._styling: list[Callable[[], None]] = []
        self._add_banner()
        self.settings, pages = SettingsForm(self), dict[type[Step], Step]()
        self.steps = Steps(self, pages)
        for kind in dict.fromkeys(kind for question in self.questions for kind in question.steps):
            pages[kind] = kind(self)
        self.pages, self.status = list(pages.values()), Status(self)
        for section in (self.steps, chosen := ChosenResult(self), *self.pages, self.status):
            section.layout.grid.setContentsMargins(5, 0, 5, 0)  # Slicer leaves a module none
            self.layout.addWidget(section.box)
        self.layout.addStretch(1)
        self.sections: list[Section] = [self.steps, chosen, self.settings, *self.pages, self.status]
        self.logic.runner.listeners.append(self._on_job)
        slicer.app.connect(_STYLE_CHANGED, self._on_style)
        self._on_scene()

    def cleanup(self) -> None:
        self.exit()
        self.logic.runner.listeners.clear()
        self.logic.cancel()
        slicer.app.disconnect(_STYLE_CHANGED, self._on_style)
        self._stop_observing()

    def enter(self) -> None:
        self.banner.setVisible(bool(dependencies.missing()))  # another module may have installed
        shows_a_patient = self.logic.state.shows_the_patient()
        if self.presentation and not (self.logic.runner.job or shows_a_patient):
            self.logic.state.take_turn()
        self._refresh_for_nodes()  # segments may have been drawn or renamed meanwhile

    def exit(self) -> None:
        for page in self.pages:
            page.leave()

    def on_step(self) -> None:
        """Another step is to be shown. A problem stays, since its remedy may lie there."""
        self.exit()
        self._refresh()

    def follow_style(self, apply: Callable[[], None]) -> None:
        """Calls it now, and whenever Slicer's style changes."""
        self._styling.append(apply)
        apply()

    def _on_style(self, *_: object) -> None:
        for apply in self._styling:
            apply()

    def control(self, name: str) -> Any:
        """A widget by its text or name, for tests."""
        owners = [{"Install": self.install}, *(section.controls for section in self.sections)]
        return next(controls[name] for controls in owners if name in controls)

    def worded(self, messages: Iterable[str]) -> list[str]:
        labels = self.settings.labels()
        change = partial(in_panels_words, labels=labels, basic=self.basic_settings)
        return [reworded(message, change) for message in messages]

    def attempt(self, action: Callable[[], object]) -> None:
        """Run what the user asked for, and show in the panel why if it cannot be done."""
        self._action, had, self.problems = action, self.problems, ()
        try:
            action()
        except InputError as error:
            self.problems = error.problems
        if self.problems != had:
            self._refresh()

    def ready(self) -> bool:
        """Whether the worker can run. If not, offer to install, and then try the action again."""
        if not dependencies.missing():
            return True
        if slicer.util.confirmOkCancelDisplay(_NEEDS + _ASK):
            self.logic.installDependencies(wait=False)
            self._then = self._action
        return False

    def offer_gpu(self) -> None:
        """Offer to install what the device "cuda" needs, if that is missing."""
        if dependencies.missing(gpu=True):
            dependencies.require_cuda_platform()
            if slicer.util.confirmOkCancelDisplay(_GPU_NEEDS + _ASK):
                self.logic.installDependencies(wait=False, gpu=True)

    def _add_banner(self) -> None:
        self.banner, text, self.install = qt.QWidget(), label(), qt.QPushButton("Install")
        self.install.connect(
            "clicked()", lambda: self.attempt(lambda: self.logic.installDependencies(wait=False))
        )
        layout = qt.QVBoxLayout(self.banner)
        layout.addWidget(text)
        layout.addWidget(self.install)
        say(text, [_NEEDS])
        self.layout.addWidget(self.banner)
        self.banner.setVisible(bool(dependencies.missing()))

    def _on_job(self) -> None:
        runner = self.logic.runner
        self.install.setEnabled(not runner.job)
        if not runner.job:
            self.problems, missing = runner.problems, dependencies.missing()
            self.banner.setVisible(bool(missing))
            self._refresh()
            self.steps.follow(runner.finished)
            then, self._then = self._then, None
            if then and not missing:
                self.attempt(then)
        self._refresh()

    def _on_scene(self, *_: object) -> None:
        """After a scene is closed or loaded, the parameter node and the models may be others."""
        self._stop_observing()
        scene, events = slicer.mrmlScene, slicer.vtkMRMLScene
        watched = [
            (scene, events.EndCloseEvent, self._on_scene),
            (scene, events.EndImportEvent, self._on_scene),
            (scene, events.EndBatchProcessEvent, self._refresh),
            (scene, events.NodeRemovedEvent, self._refresh),
            (scene, events.NodeAddedEvent, self._refresh_soon),
            (self.logic.getParameterNode(), vtkCommand.ModifiedEvent, self._refresh),
        ]
        self._observed = [(node, node.AddObserver(event, call)) for node, event, call in watched]
        self.logic.state.remove_orphans()
        results.migrate_storage()
        self.logic.viewer.forget()
        self.attempt(self.logic.viewer.update)
        self._read_presentation()
        self.steps.start_over()
        if self.presentation:
            qt.QTimer.singleShot(0, camera.unclip)  # the view does not listen during an import

    def _stop_observing(self) -> None:
        for node, tag in self._observed:
            node.RemoveObserver(tag)
        self._observed = []

    def _refresh_soon(self, *_: object) -> None:
        """A node that was just added has no name or segments yet."""
        wanted = any(page.lists_nodes for page in self.pages)
        if wanted and not slicer.mrmlScene.IsBatchProcessing():
            qt.QTimer.singleShot(0, self._refresh_for_nodes)

    def _refresh_for_nodes(self) -> None:
        for page in self.pages if self._observed else ():
            if page.lists_nodes:
                page.refresh()

    def _refresh(self, *_: object) -> None:
        if not slicer.mrmlScene.IsBatchProcessing():
            self._read_presentation()
            for section in self.sections:
                section.refresh()

    def _read_presentation(self) -> None:
        had = self.presentation
        try:
            self.presentation = self.logic.viewer.presentation
        except InputError as error:
            self.presentation, self.problems = {}, error.problems
        if had and not self.presentation:  # the result was deleted, so what showed it goes too
            self.logic.viewer.clear()
