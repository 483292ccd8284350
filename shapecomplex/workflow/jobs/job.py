"""What a task takes, and what it returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shapecomplex.io.study.roster import Roster
from shapecomplex.progress import Report

Reply = dict[str, Any]


@dataclass(frozen=True)
class Job:
    folder: Path
    request: dict[str, Any]
    report: Report

    @property
    def roster(self) -> Roster:
        return Roster.of(self.request["roster"])
