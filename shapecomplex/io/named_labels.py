"""Names for the labels of an image that has none itself, as in ``aseg.mgz#Left-Hippocampus``."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from shapecomplex.errors import InputError, listed, suggestion
from shapecomplex.io import freesurfer_labels as freesurfer
from shapecomplex.io.label_maps import LabelMap, label_names
from shapecomplex.io.lookup_tables import lookup_table_for, read_lookup_table, without_extension
from shapecomplex.io.remarks import Remark, about

_NUMBER = re.compile(r"-?[0-9]+")


class Names(NamedTuple):
    by_label: dict[int, str]
    source: str  # in words


_FREESURFERS = Names(freesurfer.NAMES, "FreeSurfer's numbering")


def names_of(path: Path, labels: Collection[int]) -> list[Names]:
    """What names the image with these labels: its lookup table first, and then FreeSurfer."""
    evident = freesurfer.is_freesurfers(without_extension(path), labels)
    table = lookup_table_for(path, shared=not evident, installed=evident)
    if not evident:
        return [_of_table(table)] if table else []
    found = [_FREESURFERS, _FREESURFERS._replace(by_label=freesurfer.OLDER_NAMES)]
    with suppress(InputError):  # DataLad leaves a placeholder until a file is fetched
        # A table higher up may be that of other images, such as the three classes of tissue.
        if table and 2 * len((own := _of_table(table)).by_label.keys() & labels) > len(labels):
            return [own, *found]
    return found


def _of_table(table: Path) -> Names:
    with about(f"has the lookup table {table}, which"):
        return Names(read_lookup_table(table), table.name)


def by_numbers(
    selector: str | None, path: Path, image: LabelMap
) -> tuple[str | None, list[Remark]]:
    """The text after ``#`` with labels in place of names. Numbers and segments stay as they are."""
    parts = [part.strip() for part in (selector or "").split("+")]
    if not selector or image.segments or all(map(_NUMBER.fullmatch, parts)):
        return selector, []
    present = [int(label) for label in label_names(image)]
    if not (known := names_of(path, present)):
        raise InputError(
            f'does not name its labels, so "{selector}" picks nothing. Give a number, as in #53 or '
            f"#1+2, or put a lookup table {without_extension(path)}.tsv beside it. Its labels are "
            f"{listed([*map(str, present)], 200)}."
        )
    if any(_called(selector, names) for names in known):  # a name may hold a plus sign
        parts = [selector]
    found = {part: _label(part, known, present) for part in parts if not _NUMBER.fullmatch(part)}
    remarks = [
        Remark("labels-named", f"Labels were picked by their names in {source}")
        for source in dict.fromkeys(source for _, source in found.values())
    ]
    return "+".join(str(found[part][0]) if part in found else part for part in parts), remarks


def _label(name: str, known: list[Names], present: list[int]) -> tuple[int, str]:
    """The label, and the source of its name."""
    absent = ""
    for names in known:
        labels = _called(name, names)
        if len(there := [label for label in labels if label in present]) > 1:
            raise InputError(
                f'has the labels {listed([*map(str, there)])}, which are all "{name}" in '
                f"{names.source}. Pick one by its number, or join them, as in #1+2."
            )
        if there:
            return there[0], names.source
        if labels and not absent:
            absent = f'has no voxel of "{name}", which is the label {labels[0]} in {names.source}.'
    first = known[0]
    choices = [first.by_label[label] for label in present if label in first.by_label]
    if absent:  # a near name would be that of the other side
        raise InputError(f"{absent} Pick among {listed(choices or [*map(str, present)], 200)}.")
    raise InputError(f'has no label "{name}" in {first.source}. {suggestion(name, choices)}')


def _called(name: str, names: Names) -> list[int]:
    alike = [label for label, own in names.by_label.items() if _plain(own) == _plain(name)]
    return [label for label in alike if names.by_label[label] == name] or alike


def _plain(name: str) -> str:
    """Programs differ in what they put between words."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()
