"""The worker process as Slicer sees it, its jobs, and the Runner that starts them one at a time.

Starting a worker takes seconds, so after a job it waits a while for the next, of any module.
"""

import json
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import qt
import slicer

from shapecomplex.errors import InputError, reworded
from shapecomplex.io.store.arrays import read_arrays, write_arrays
from shapecomplex.panels import dependencies
from shapecomplex.panels.scene.viewer import Preview
from shapecomplex.worker import ALIVE, DONE, PREVIEW, REPLY, REQUEST

_WAITING_MS = 300_000  # and then its memory is given back
_ENDING_MS = 3000
_POLL_MS = 100


class Worker:
    _waiting: ClassVar["Worker | None"] = None

    def __init__(self) -> None:
        self._arguments, self._unread, self._errors = dependencies.worker_arguments(), b"", b""
        self._process = qt.QProcess()
        self._process.start(dependencies.python(), self._arguments)
        if not self._process.waitForStarted():
            raise InputError(
                f"Slicer's Python could not be started: {self._process.errorString()}."
            )

    @classmethod
    def available(cls) -> "Worker":
        """The waiting worker if a new one would be no different, and else a new one."""
        waiting = cls._waiting
        if (
            waiting
            and waiting._arguments == dependencies.worker_arguments()
            and not waiting.has_ended()
        ):
            cls._waiting = None
            return waiting
        cls.dismiss()
        return cls()

    @classmethod
    def dismiss(cls) -> None:
        """End the one that waits."""
        if waiting := cls._waiting:
            cls._waiting = None
            waiting.end()

    def wait_for_more(self) -> None:
        Worker.dismiss()
        Worker._waiting = self
        _patience().start(_WAITING_MS)

    def give(self, job: Path) -> None:
        self._errors, line = b"", json.dumps([str(job), qt.QDir.currentPath()])
        self._process.write(qt.QByteArray(f"{line}\n".encode()))

    def lines(self) -> list[bytes]:
        """What it has printed since the last call."""
        self._errors = (self._errors + self._process.readAllStandardError().data())[-10_000:]
        printed = self._unread + self._process.readAllStandardOutput().data()
        *lines, self._unread = printed.split(b"\n")
        return [line.strip() for line in lines]

    def last_words(self) -> str:
        lines = self._errors.decode(errors="replace").strip().splitlines()
        return f"Its last words: {' '.join(lines[-2:])[-400:]}" if lines else ""

    def has_ended(self, milliseconds: int = 0) -> bool:
        self._process.waitForFinished(milliseconds)
        return bool(self._process.state() == qt.QProcess.NotRunning)

    def succeeded(self) -> bool:
        normal = self._process.exitStatus() == qt.QProcess.NormalExit
        return bool(normal and self._process.exitCode() == 0)

    def process_id(self) -> int:
        return int(self._process.processId())

    def end(self) -> None:
        """This kills only the launcher. Its Python ends with its input, or with its job."""
        self._process.closeWriteChannel()
        self._process.kill()
        self._process.waitForFinished(_ENDING_MS)


@cache
def _patience() -> Any:
    """One timer for all, since PythonQt would delete a worker's own in the midst of its signal."""
    timer = qt.QTimer()
    timer.setSingleShot(True)
    timer.connect("timeout()", Worker.dismiss)
    slicer.app.connect("aboutToQuit()", Worker.dismiss)
    return timer


class Job:
    """One request to the worker, in its own folder. ``on_end`` is called once, however it ends."""

    def __init__(self, stage: str, parent: Path | None = None) -> None:
        parent = parent or Path(slicer.app.temporaryPath)
        try:
            parent.mkdir(parents=True, exist_ok=True)
            self.folder = Path(tempfile.mkdtemp(prefix="ShapeComplex-", dir=parent))
        except OSError as error:
            raise InputError(
                f"{parent} cannot be written ({error.strerror}). Choose other temporary and cache "
                "folders in Slicer's settings."
            ) from error
        self.step: dict[str, Any] = {"stage": stage, "done": 0, "total": 0, "seconds_left": None}
        self.running, self.cancelled, self.task = False, False, ""
        self.names: dict[str, str] = {}  # what the user calls the files that stand in for nodes
        self.on_step: Callable[[], None] = lambda: None
        self.on_end: Callable[[], None] = lambda: None
        self._timer = qt.QTimer()

    def start(self, request: dict[str, Any]) -> None:
        self.task = request.get("task", "")
        write_arrays(self.folder / REQUEST, request, compress=False)
        (self.folder / ALIVE).touch()
        self.worker = Worker.available()
        self.worker.give(self.folder)
        self.running = True
        # Polling serves the event loop and ``wait`` alike, and needs no signal of the process.
        self._timer.connect("timeout()", self._poll)
        self._timer.start(_POLL_MS)

    def wait(self) -> None:
        while self.running:
            self.worker.has_ended(_POLL_MS // 2)
            slicer.app.processEvents()
            self._poll()

    def cancel(self) -> None:
        if self.running:
            self.cancelled = True
            (self.folder / ALIVE).unlink(missing_ok=True)
            self.worker.end()
            self._end()

    def reply(self) -> dict[str, Any]:
        """The reply of a job that has ended. Raises InputError if the job failed."""
        if not (self.folder / REPLY).exists():
            raise InputError(
                "The computation ended unexpectedly, and nothing was changed. If memory ran out, "
                "close other programs or widen the deformation, and run it again. "
                f"{self.worker.last_words()}"
            )
        reply = read_arrays(self.folder / REPLY)
        for key in reply.keys() & {"failure", "problems", "notes"}:
            reply[key] = [reworded(message, self._in_users_words) for message in reply[key]]
        if "failure" in reply:
            raise InputError(*reply["failure"])
        return reply

    def take_preview(self) -> dict[str, Any] | None:
        with suppress(InputError, OSError):
            return read_arrays((self.folder / PREVIEW).replace(self.folder / f"shown-{PREVIEW}"))
        return None

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _in_users_words(self, message: str) -> str:
        for file in sorted(self.names, key=len, reverse=True):
            message = message.replace(file, self.names[file])
        return message

    def _poll(self) -> None:
        if not self.running:
            return
        ended, lines = self.worker.has_ended(), self.worker.lines()
        steps = [line for line in lines if line.startswith(b'{"stage"')]
        if steps:
            self.step = json.loads(steps[-1])
        if DONE.encode() in lines:
            self.worker.wait_for_more()
            self._end()
        elif ended:
            self._end()
        elif steps or (self.folder / PREVIEW).exists():
            self.on_step()

    def _end(self) -> None:
        self.running = False
        self._timer.stop()
        self._timer.disconnect("timeout()", self._poll)
        try:
            self.on_end()
        finally:
            self.discard()


class Runner:
    def __init__(self) -> None:
        self.job: Job | None = None
        self.problems: tuple[str, ...] = ()  # of the last job
        self.finished = ""  # the task of the last job, if that went well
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
            if not wait:
                compile_kernels()

        def compile_kernels() -> None:
            """Now, while the user is waiting anyway, and not at the first click."""
            self.run("Compiling", lambda _: {"task": "compile"}, lambda *_: None, wait)

        self.require_idle()
        Worker.dismiss()  # pip needs a new process, with the proxy as it is set now
        job = Job("Installing packages", dependencies.home())
        request = {"pip": dependencies.pip_arguments(job.folder / "packages", gpu)}
        self._drive(job, lambda _: request, finish, wait)
        if wait:
            compile_kernels()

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
        return self._drive(Job(stage), request, lambda job: finish(job, job.reply()), wait, preview)

    def _drive(
        self,
        job: Job,
        request: Callable[[Job], dict[str, Any]],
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
                    self.finished = job.task
            except InputError as error:
                self.problems = error.problems
            finally:
                self._notify()

        job.on_step, job.on_end, self.problems, self.finished = on_step, on_end, (), ""
        try:
            job.start(request(job))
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
