"""Finds the stored finding that a figure is to show."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.plugins.added import SHAPE, measure_of
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.stats.terms import columns_in

_FORMATS = (".png", ".pdf", ".svg")


def check_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS or path.is_dir():
        raise InputError(f"{path} is no name for a figure. End it in .png, .pdf or .svg.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")


def findings_on(
    findings: Sequence[Finding],
    by: str,
    measure: str | None,
    deformation: str | None,
    analysis: str | None,
) -> list[Finding]:
    """In their order, but the very term before those that only contain its column."""
    found = [f for f in findings if (f.analysis == analysis if analysis else f.is_test)]
    if measure:
        found = [f for f in found if (f.asked.measure or SHAPE) == measure.strip().lower()]
    if deformation:  # "white" stands for "white:bundle" too, and a single atlas names none
        own = [(f, f.asked.deformation or ("" if f.asked.measure else "global")) for f in found]
        found = [f for f, name in own if deformation in (name, name.partition(":")[0])]
    wanted = by.strip().casefold()
    exact = [f for f in found if f.asked.by.casefold() == wanted]
    return exact or [f for f in found if wanted in map(str.casefold, columns_in(f.asked.by))]


def draw(model: Model, finding: Finding, path: Path, **options: Any) -> str:
    """Returns the caption. An option of None has its default."""
    answer = finding.answer(measure_of(model, finding.asked.aspect))
    return str(answer.figure(path, **{n: v for n, v in options.items() if v is not None}))


def as_viewed(
    model: Model, findings: Sequence[Finding], layer: int | None, colouring: int | None
) -> tuple[Finding, dict[str, Any]]:
    """The test that has this layer of the panel's view, or else the latest; and how to draw it."""
    for finding in findings if layer is not None else ():
        assert layer is not None
        view = finding.view(measure_of(model, finding.asked.aspect), False)
        if layer < len(view.layers):
            ends = next(motion.ends for motion in view.motions if motion.maps == layer)
            title = None if colouring is None else view.layers[layer].colourings[colouring]["title"]
            return finding, {"map": title, "contrast": ends if len(view.layers) > 1 else None}
        layer -= len(view.layers)
    if not (tests := [finding for finding in findings if finding.is_test]):
        raise InputError("A figure shows a finding, and there is none yet. Compare first.")
    return tests[0], {}
