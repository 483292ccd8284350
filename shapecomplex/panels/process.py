"""Work in another process, so that the panel stays live and a crash cannot take the scene."""

import json
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.errors import InputError
from shapecomplex.files.arrays import read_arrays, write_arrays
from shapecomplex.panels import dependencies
from shapecomplex.workflow.jobs import ALIVE, PREVIEW, REPLY, REQUEST

_POLL_MS = 100


class Job:
    """One process at work in a folder of its own. ``on_end`` is called once, however it ends."""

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
        self.running, self.cancelled = False, False
        self.names: dict[str, str] = {}  # what the user calls the files that stand in for nodes
        self.on_step: Callable[[], None] = lambda: None
        self.on_end: Callable[[], None] = lambda: None
        self._unread, self._errors = b"", b""
        self._process, self._timer = qt.QProcess(), qt.QTimer()

    def start(self, request: dict[str, Any]) -> None:
        write_arrays(self.folder / REQUEST, request, compress=False)
        (self.folder / ALIVE).touch()
        self._process.start(dependencies.python(), dependencies.worker_arguments(self.folder))
        if not self._process.waitForStarted():
            raise InputError(
                f"Slicer's Python could not be started: {self._process.errorString()}."
            )
        self.running = True
        # Polling serves the event loop and ``wait`` alike, and needs no signal of the process.
        self._timer.connect("timeout()", self._poll)
        self._timer.start(_POLL_MS)

    def wait(self) -> None:
        while self.running:
            self._process.waitForFinished(_POLL_MS // 2)
            slicer.app.processEvents()
            self._poll()

    def cancel(self) -> None:
        if self.running:
            self.cancelled = True
            (self.folder / ALIVE).unlink(missing_ok=True)
            self._process.kill()
            self._process.waitForFinished(3000)
            self._end()

    def process_id(self) -> int:
        return int(self._process.processId())

    def reply(self) -> dict[str, Any]:
        """Of a worker that has ended."""
        if not (self.folder / REPLY).exists():
            raise InputError(
                "The computation ended unexpectedly, and nothing was changed. If memory ran out, "
                "close other programs or widen the deformation, and run it again. "
                f"{self.last_words()}"
            )
        reply = read_arrays(self.folder / REPLY)
        for key in reply.keys() & {"failure", "problems", "notes"}:
            reply[key] = [self._in_users_words(message) for message in reply[key]]
        if "failure" in reply:
            raise InputError(*reply["failure"])
        return reply

    def succeeded(self) -> bool:
        return (
            self._process.exitStatus() == qt.QProcess.NormalExit and self._process.exitCode() == 0
        )

    def last_words(self) -> str:
        lines = self._errors.decode(errors="replace").strip().splitlines()
        return f"Its last words: {' '.join(lines[-2:])[-400:]}" if lines else ""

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
        ended = self._process.state() == qt.QProcess.NotRunning
        self._errors = (self._errors + self._process.readAllStandardError().data())[-10_000:]
        *lines, self._unread = (self._unread + self._process.readAllStandardOutput().data()).split(
            b"\n"
        )
        for line in (line for line in lines if line.startswith(b'{"stage"')):
            self.step = json.loads(line)
        if ended:
            self._end()
        else:
            self.on_step()

    def _end(self) -> None:
        self.running = False
        self._timer.stop()
        self._timer.disconnect("timeout()", self._poll)
        try:
            self.on_end()
        finally:
            self.discard()
