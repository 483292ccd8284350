"""What the modules' self-tests share."""

from collections import defaultdict
from typing import Any, TypeVar

import numpy as np
import slicer

from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.shapes.types import Array

Logic = TypeVar("Logic", bound=FittingLogic)


def logic_with_example(kind: type[Logic], per_group: int | None = None) -> Logic:
    """In a cleared scene. Where a subject takes seconds, a few per group are enough."""
    slicer.mrmlScene.Clear()
    logic = kind()
    if not logic.isInstalled() and slicer.util.confirmOkCancelDisplay(
        "The test needs to download some Python packages into a folder of its own. Go on?"
    ):
        logic.installDependencies()
    logic.loadExample()
    if per_group:
        groups = defaultdict(list)
        for subject, row in logic.state.roster.cells.items():
            groups[row["group"]].append(subject)
        logic.leaveOut([subject for members in groups.values() for subject in members[per_group:]])
    return logic


def moves(logic: FittingLogic, **view: Any) -> dict[str, Array]:
    """By structure, how far each point goes when this view is shown, in mm."""
    points = slicer.util.arrayFromModelPoints
    before = {name: points(node).copy() for name, node in logic.modelNodes().items()}
    logic.show(**view)
    return {
        name: np.linalg.norm(points(node) - before[name], axis=1)
        for name, node in logic.modelNodes().items()
    }
