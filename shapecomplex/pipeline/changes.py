"""How a study and its settings differ from those that a fit was begun with.

Each function returns one sentence for each difference.
"""

import hashlib
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from shapecomplex.errors import listed
from shapecomplex.io.store.checkpoint import Fingerprint
from shapecomplex.plugins.checks import SAME_NUMBER, checksum_of, numbers_of, same_array, same_shape
from shapecomplex.plugins.interface import Model
from shapecomplex.settings import FitSettings, for_structure
from shapecomplex.shapes.study import Study, place_of
from shapecomplex.shapes.types import Shape

Inputs = dict[str, dict[str, Fingerprint]]  # by subject and structure
_MOST_NAMED = 8


def fingerprints(study: Study) -> Inputs:
    return {s: {name: _fingerprint(study, s, name) for name in study[s]} for s in study}


def _fingerprint(study: Study, subject: str, name: str) -> Fingerprint:
    """Checkpoints store it, so it must stay what it is."""
    shape = study[subject][name]
    digest, moments = hashlib.sha256(shape.kind.encode()), []
    for part in numbers_of(shape):
        digest.update(np.ascontiguousarray(part + 0.0, "<f8").tobytes())  # without -0.0
        rows = part.reshape(len(part), -1).T.astype(float, order="C")
        moments += [len(part), *rows.mean(axis=1), *np.sqrt((rows**2).mean(axis=1))]
    return Fingerprint(checksum_of(study, subject, name), digest.hexdigest(), np.array(moments))


def since_checkpoint(study: Study, now: Inputs, then: Inputs) -> list[str]:
    def is_same(subject: str, name: str) -> bool:
        new, old = now[subject][name], then[subject][name]
        if new.sha256 == old.sha256:
            return True
        return (
            bool(new.file_sha256)
            and new.file_sha256 == old.file_sha256
            and new.moments.shape == old.moments.shape
            and np.allclose(new.moments, old.moments, SAME_NUMBER, SAME_NUMBER)
        )

    return _in_layout(study, then) or _in_shapes(
        study, is_same, lambda s, n: then[s][n].file_sha256
    )


def since_result(study: Study, model: Model) -> list[str]:
    return _in_layout(study, model.study) or _in_shapes(
        study, model.same_shapes(study), partial(checksum_of, model.study)
    )


def _in_layout(study: Study, then: Mapping[str, Collection[str]]) -> list[str]:
    found = []
    if gone := [subject for subject in then if subject not in study]:
        found.append(f"The study no longer has {listed(gone)}.")
    if new := [subject for subject in study if subject not in then]:
        found.append(f"The study has gained {listed(new)}.")
    if found:
        return found
    if moved := [a for a, b in zip(study, then, strict=True) if a != b]:
        return [f"The subjects are in another order, from {moved[0]} on."]
    for name in dict.fromkeys([*study.structures, *(n for row in then.values() for n in row)]):
        if gone := [s for s in study if name in then[s] and name not in study[s]]:
            found.append(f'"{name}" is now missing in {listed(gone)}.')
        if new := [s for s in study if name not in then[s] and name in study[s]]:
            found.append(f'"{name}" is new in {listed(new)}.')
    if not found and (odd := [s for s in study if list(study[s]) != list(then[s])]):
        return [f"The structures are in another order. It was: {', '.join(then[odd[0]])}."]
    return found


def _in_shapes(
    study: Study, is_same: Callable[[str, str], bool], old_sha: Callable[[str, str], str]
) -> list[str]:
    changed = [(s, name) for s, row in study.items() for name in row if not is_same(s, name)]
    found = [
        f"{place_of(study, *key)} is the same file, but gives another shape. Check its label, and "
        "the settings untagged_frame, tensor_convention and fa_threshold."
        if old_sha(*key) and old_sha(*key) == checksum_of(study, *key)
        else f"{place_of(study, *key)} has changed, or the cell names another file than before."
        for key in changed[:_MOST_NAMED]
    ]
    more = len(changed) - _MOST_NAMED
    return found + [f"Of the other shapes, {more} changed too."] * (more > 0)


def in_settings(
    now: FitSettings, then: Mapping[str, Any], structures: Collection[str]
) -> list[str]:
    """Those of FitSettings may change. A setting that ``then`` lacks was at its default."""
    found, defaults = [], vars(type(now)())
    for name in now.stored():
        if name in FitSettings.descriptions():
            continue
        new, old = getattr(now, name), then.get(name, defaults[name])
        each = isinstance(new, Mapping) or isinstance(old, Mapping)
        for structure in structures if each else [""]:
            values = [for_structure(value, structure) for value in (new, old)]
            ours, theirs = (defaults[name] if value is None else value for value in values)
            if not _same_value(ours, theirs):
                which = f'Setting "{name}"' + f' of "{structure}"' * each
                was, is_now = _in_words(theirs), _in_words(ours)
                change = "has changed" if was == is_now else f"was {was}, and is now {is_now}"
                found.append(f"{which} {change}.")
    return found


def _same_value(first: Any, second: Any) -> bool:
    if isinstance(first, Shape) and isinstance(second, Shape):
        return same_shape(first, second)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return same_array(first, second)
    first, second = (v.item() if isinstance(v, np.generic) else v for v in (first, second))
    return type(first) is type(second) and bool(first == second)


def _in_words(value: Any) -> str:
    if isinstance(value, Shape | np.ndarray):
        return f"a file of {len(value.points if isinstance(value, Shape) else value):,} points"
    if isinstance(value, tuple):
        return ",".join(map(_in_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "left to the default" if value is None else str(value).removesuffix(".0")


def in_covariates(study: Study, stored: Study, later: Collection[str]) -> list[str]:
    """But for the ``later`` ones, which the result is known to have from elsewhere."""
    found = []
    now, then = ({n: v for n, v in s.covariates.items() if n not in later} for s in (study, stored))
    for name in now | then:
        new, old = now.get(name, {}), then.get(name, {})
        if changed := [subject for subject in study if new.get(subject) != old.get(subject)]:
            found.append(f'The covariate "{name}" has changed in {listed(changed)}.')
    return found
