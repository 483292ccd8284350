"""Runs one job at a time, and changes the scene only once that has succeeded."""

from collections.abc import Callable
from typing import Any

import slicer

from shapecomplex.errors import InputError
from shapecomplex.panels import dependencies
from shapecomplex.panels.job import Job
from shapecomplex.panels.scene.preview import Preview
from shapecomplex.panels.worker import Worker


class Runner:
    def __init__(self) -> None:
        self.job: Job | None = None
        self.problems: tuple[str, ...] = ()  # of the last job
        self.listeners: list[Callable[[], None]] = []  # called at each step, and at the end

    def require_idle(self) -> None:
        if self.job:
            raise InputError("A computation is under way. Wait for it, or cancel it.")

    def cancel(self) -> None:
        if self.job:
            self.job.cancel()

    def install(self, wait: bool, gpu: bool = False) -> None:
        def finish(job: Job) -> None:
            if not job.worker.succeeded():
                again = "choose cuda" if gpu else "press Install"
                raise InputError(
                    "The packages could not be downloaded, and nothing was changed. Check the "
                    f"network and any proxy, and {again} again. {job.worker.last_words()}"
                )
            if not dependencies.folder(gpu).exists():
                (job.folder / "packages").rename(dependencies.folder(gpu))

        self.require_idle()
        Worker.dismiss()  # pip needs a new process, with the proxy as it is set now
        job = Job("Installing packages", dependencies.home())
        self._drive(
            job,
            lambda: job.start({"pip": dependencies.pip_arguments(job.folder / "packages", gpu)}),
            finish,
            wait,
        )

    def run(
        self,
        stage: str,
        request: Callable[[Job], dict[str, Any]],
        finish: Callable[[Job, dict[str, Any]], Any],
        wait: bool,
        preview: Preview | None = None,
    ) -> Any:
        self.require_idle()
        if dependencies.missing():
            raise InputError(
                "ShapeComplex needs some Python packages first. Press Install in its panel, or "
                "call installDependencies()."
            )
        job = Job(stage)
        return self._drive(
            job,
            lambda: job.start(request(job)),
            lambda _: finish(job, job.reply()),
            wait,
            preview,
        )

    def _drive(
        self,
        job: Job,
        start: Callable[[], None],
        finish: Callable[[Job], Any],
        wait: bool,
        preview: Preview | None = None,
    ) -> Any:
        scene, answers = slicer.mrmlScene, list[Any]()

        def on_step() -> None:
            if preview and (template := job.take_preview()):
                preview.show(template)
            self._notify()

        def on_end() -> None:
            self.job = None
            scene.RemoveObserver(observer)
            try:
                if preview:
                    preview.close()
                if not job.cancelled:
                    answers.append(finish(job))
            except InputError as error:
                self.problems = error.problems
            finally:
                self._notify()

        job.on_step, job.on_end, self.problems = on_step, on_end, ()
        try:
            start()
        except BaseException:
            job.discard()
            raise
        self.job = job
        observer = scene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, lambda *_: job.cancel())
        self._notify()
        if not wait:
            return None
        job.wait()
        if not answers:
            raise InputError(*self.problems or ["The computation was cancelled."])
        return answers[0]

    def _notify(self) -> None:
        for listener in self.listeners:
            listener()
