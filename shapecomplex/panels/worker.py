"""The other process, which keeps the panel live and cannot take the scene with it if it crashes.

Starting one takes seconds, so after a job it waits a while for the next, of any module.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import qt
import slicer

from shapecomplex.errors import InputError
from shapecomplex.panels import dependencies

_WAITING_MS = 300_000  # and then its memory is given back
_ENDING_MS = 3000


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
        """The one that waits, if a new one would be no different."""
        own = cls._waiting
        if own and own._arguments == dependencies.worker_arguments() and not own.has_ended():
            cls._waiting = None
            return own
        cls.dismiss()
        return cls()

    @classmethod
    def dismiss(cls) -> None:
        """End the one that waits."""
        if own := cls._waiting:
            cls._waiting = None
            own.end()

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
        return bool(
            self._process.exitStatus() == qt.QProcess.NormalExit and self._process.exitCode() == 0
        )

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
