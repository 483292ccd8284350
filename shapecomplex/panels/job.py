"""A request to the worker, from its start to its reply."""

import json
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.errors import InputError, reworded
from shapecomplex.io.store.arrays import read_arrays, write_arrays
from shapecomplex.panels.worker import Worker
from shapecomplex.worker import ALIVE, DONE, PREVIEW, REPLY, REQUEST

_POLL_MS = 100


class Job:
    """It has a folder of its own. ``on_end`` is called once, however it ends."""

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
        self._timer = qt.QTimer()

    def start(self, request: dict[str, Any]) -> None:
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
        """Of a job that has ended."""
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
