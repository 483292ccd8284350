"""Where fits keep their checkpoints: outside the scene, so that they outlast a crash of Slicer."""

import hashlib
import json
from pathlib import Path

from shapecomplex.io.atomic import CHECKPOINT
from shapecomplex.io.study.roster import Roster
from shapecomplex.panels import dependencies


def folder_of(model: str, roster: Roster) -> Path:
    """By names alone, so that it is found once the same subjects are listed again.

    The worker sees whether their shapes are still the same.
    """
    names = json.dumps([sorted(roster.cells), sorted(roster.structures)])
    digest = hashlib.sha256(names.encode()).hexdigest()[:12]
    return dependencies.home() / "checkpoints" / f"{model}-{digest}"


def is_kept(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists()
