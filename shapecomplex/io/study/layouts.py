"""Tells from the paths of a folder's files whose they are, and of which structure."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from shapecomplex.errors import Note
from shapecomplex.io.formats import extension_of, freesurfer
from shapecomplex.io.study.roster import subjects_and_structures, without_subject

UNNAMED = "shape"
_BIDS = re.compile(r"(?<![^\W_])(sub|ses)-([^\W_]+)")
_RUN = re.compile(r"(?<![^_])run-\d+_")
LONG_RUN = re.compile(r"(.+)\.long\.(.+)")  # a folder of FreeSurfer's: the scan, and its base
_REPEATED = Note(
    "repeated-sessions",
    'Each visit has a row, and "person" ties them. Tests take those as blocks. For rates of '
    "change, use shapecomplex longitudinal, with a column of ages or dates.",
)
_SIDE = re.compile(r"l|r|lh|rh|left|right", re.IGNORECASE)
_GROUP = re.compile(
    r"(control|ctrl|ctl|hc|nc|patient|case|healthy|group|cohort|site)s?", re.IGNORECASE
)
_BATCH = re.compile(r"(group|cohort|site|visit|session|time)[\W_]*\d+", re.IGNORECASE)
_ID = re.compile(r"([^\W\d_]{1,2}|(sub|subj|subject|participant|id)[\W_]?)\d+", re.IGNORECASE)
_SUBFIELD = re.compile(r"(?<![^\W_])CA[1-4](?![^\W_])")  # its digit is of no id
_DEEPEST_SUBJECT = 3  # folders


class Place(NamedTuple):
    subject: str
    structure: str


@dataclass
class Layout:
    """One way to read the paths, which are relative to the folder."""

    rule: str  # in words
    places: dict[Path, Place]
    covariates: dict[str, dict[str, str]] = field(default_factory=dict)  # by column and subject
    notes: list[Note] = field(default_factory=list)

    def example(self) -> str:
        file, place = next(iter(self.places.items()))
        return f'{file.as_posix()} is "{place.structure}" of the subject {place.subject}'


def layout_of(files: Sequence[Path]) -> Layout:
    """The reading that fills a table best. A rival that does as well is named in its notes."""
    runs = {
        file: next(filter(None, map(LONG_RUN.fullmatch, file.parts[:-1])), None) for file in files
    }
    if 2 * len(long := {file: run for file, run in runs.items() if run}) > len(files):
        return _long_runs(long)
    named = [file for file in files if "sub" in dict(_BIDS.findall(file.as_posix()))]
    if 2 * len(named) > len(files):
        return _bids(named)
    ranked = sorted(_candidates(files), key=lambda layout: _merit(layout, len(files)), reverse=True)
    if not ranked or _merit(ranked[0], len(files))[1] < 0.3:
        return _one_each(files)
    best, merit = ranked[0], _merit(ranked[0], len(files))
    for rival in ranked[1:]:
        if _merit(rival, len(files)) == merit and _grouping(rival) != _grouping(best):
            sentence = "The names can also be read so that {example}. Check the table."
            best.notes.append(Note("ambiguous-layout", sentence, example=rival.example()))
            break
    return best


def stem_of(file: Path) -> str:
    """The name without its extension, unless that names the structure: lh.pial gives lh_pial."""
    extension = extension_of(file.name) or ""
    stem = file.name[: len(file.name) - len(extension)]
    if extension in freesurfer.EXTENSIONS[1:]:
        return f"{stem}_{extension[1:]}"
    return stem.removesuffix(".seg").removesuffix(".surf")


def _bids(files: Sequence[Path]) -> Layout:
    entities = {file: dict(_BIDS.findall(file.as_posix())) for file in files}
    visits = {(tags["sub"], tags["ses"]) for tags in entities.values() if "ses" in tags}
    repeated = len(visits) > len(dict(visits))
    layout = Layout("The sub- in a path names the subject", {})
    for file, tags in entities.items():
        subject = participant = f"sub-{tags['sub']}"
        if repeated:
            subject += f"_ses-{tags['ses']}" if "ses" in tags else ""
            layout.covariates.setdefault("person", {})[subject] = participant
            layout.covariates.setdefault("session", {})[subject] = tags.get("ses", "")
        layout.places[file] = Place(subject, _without_entities(stem_of(file)) or UNNAMED)
    if repeated:
        layout.notes.append(_REPEATED)
    _join_runs(layout.places)
    _tell_apart(layout.places, {f: [*map(_without_entities, f.parts[:-1])] for f in files})
    return layout


def _join_runs(places: dict[Path, Place]) -> None:
    """One subject's run-1 and another's run-2, or none, are one column if nobody has two."""
    alike = defaultdict(list)
    for file, place in places.items():
        alike[_RUN.sub("", place.structure)].append(file)
    for name, files in alike.items():
        own = {places[file] for file in files}
        if len({p.structure for p in own}) > 1 and len({p.subject for p in own}) == len(own):
            places |= {file: Place(places[file].subject, name) for file in files}


def _long_runs(runs: dict[Path, re.Match[str]]) -> Layout:
    bases = Counter(scan for scan, _ in {run.groups() for run in runs.values()})
    places = {
        file: Place(
            run[1] if bases[run[1]] == 1 else run[0], without_subject(stem_of(file), run[1])
        )
        for file, run in runs.items()
    }
    depths = {file: file.parts.index(run[0]) for file, run in runs.items()}
    _tell_apart(places, {file: file.parts[depth + 1 : -1] for file, depth in depths.items()})
    rule = "Each folder SCAN.long.PERSON is a visit"
    layout = _with_folders_above(Layout(rule, places, notes=[_REPEATED]), min(depths.values()))
    people = {layout.places[file].subject: run[2] for file, run in runs.items()}
    layout.covariates = {"person": people} | layout.covariates
    return layout


def _without_entities(name: str) -> str:
    return re.sub("_+", "_", _BIDS.sub("", name)).strip(" _-.")


def _candidates(files: Sequence[Path]) -> Iterator[Layout]:
    """The possible layouts with two subjects or more, the most usual first."""
    for rule, places, depth in _readings(files):
        if len({place.subject for place in places.values()}) > 1:
            _tell_apart(places, {file: file.parts[:-1][depth:][1:] for file in places})
            yield _with_folders_above(Layout(rule, places), depth)


def _readings(files: Sequence[Path]) -> Iterator[tuple[str, dict[Path, Place], int]]:
    """Each rule, its places, and how many of a path's folders lie above the subject."""
    stems = {file: stem_of(file) for file in files}
    for depth in range(_DEEPEST_SUBJECT):
        inside = {file: file.parts[depth] for file in files if len(file.parts) > depth + 1}
        places = {f: Place(name, without_subject(stems[f], name)) for f, name in inside.items()}
        yield "Each subject has a folder", places, depth
    every = max(len(file.parts) for file in files)
    yield from (("The files' names hold the subject", places, every) for places in _by_name(stems))


def _by_name(stems: dict[Path, str]) -> Iterator[dict[Path, Place]]:
    numbered = {file: stem for file, stem in stems.items() if _has_digit(stem)}
    names = list(dict.fromkeys(numbered.values()))
    splits = [dict(zip(names, subjects_and_structures(names), strict=True))] if names else []
    splits += [{n: pair for n in names if (pair := _split(n, words))} for words in (1, 2, 3, 4, -1)]
    # The letters of s01, or of control_01 and patient_01, are part of an id and no structure.
    splits = [
        split
        for split in splits
        if not any(_ID.fullmatch(name) or _GROUP.fullmatch(pair[1]) for name, pair in split.items())
    ]
    for split in [*splits, {name: (name, UNNAMED) for name in names}]:
        yield {file: Place(*split[stem]) for file, stem in numbered.items() if stem in split}
    words = {file: re.split(r"[ _.-]+", stem, maxsplit=1) for file, stem in stems.items()}
    if not any(_SIDE.fullmatch(parts[0]) or _GROUP.fullmatch(parts[0]) for parts in words.values()):
        yield {
            file: Place(*parts) for file, parts in words.items() if len(parts) == 2 and all(parts)
        }
        last = {file: re.fullmatch(r"(.+?)[ _.-]+([^ _.-]+)", stem) for file, stem in stems.items()}
        yield {file: Place(match[1], match[2]) for file, match in last.items() if match}


def _split(name: str, words: int) -> tuple[str, str] | None:
    """The subject is the first words, or the last one, and ends in a word with a digit."""
    parts = re.split(r"([ _.-]+)", name)
    cut = 2 * words - 1 if words > 0 else -1
    subject, rest = (parts[:cut], parts[cut + 1 :]) if words > 0 else (parts[cut:], parts[:-2])
    return ("".join(subject), "".join(rest)) if any(rest) and _has_digit(subject[-1]) else None


def _tell_apart(places: dict[Path, Place], folders: dict[Path, Sequence[str]]) -> None:
    """Files of one name in several of a subject's folders take those folders' names."""
    homes = defaultdict(set)
    for file, place in places.items():
        homes[place].add(tuple(folders[file]))
    clashing = {place.structure for place, paths in homes.items() if len(paths) > 1}
    for file, (subject, structure) in places.items():
        if structure in clashing:
            places[file] = Place(subject, _joined([*folders[file], structure]))


def _with_folders_above(layout: Layout, depth: int) -> Layout:
    """Folders above the subjects are groups, or else structures."""
    above = {file: file.parts[:-1][:depth] for file in layout.places}
    levels = [{f: folders[i : i + 1] for f, folders in above.items()} for i in range(depth)]
    levels = [level for level in levels if len(set(level.values())) > 1]
    places = dict(layout.places)
    clash = len({(p, above[f]) for f, p in places.items()}) > len({*places.values()})
    twice = clash and all(place.structure != UNNAMED for place in places.values())
    groups, reusing, structures = [], [], []
    for level in levels:
        homes = {(places[file].subject, name) for file, name in level.items()}
        spread, names = (
            len(homes) > len(dict(homes)),
            {n for folders in level.values() for n in folders},
        )
        told = twice or any(map(_names_a_group, names))
        if spread and (not told or all(map(_SIDE.fullmatch, names))):
            structures.append(level)
        else:
            groups.append(level)
            reusing += [level] * spread
    for file, (subject, structure) in places.items():
        prefix, group, part = (
            [name for level in kind for name in level[file]]
            for kind in (reusing, groups, structures)
        )
        layout.places[file] = Place("_".join([*prefix, subject]), _joined([*part, structure]))
        if groups:
            by_subject = layout.covariates.setdefault("folder", {})
            by_subject[layout.places[file].subject] = "/".join(group)
    if reusing or structures:
        taken = "different subjects" if reusing else "one subject, and the folders for structures"
        sentence = "An id that is in several folders was taken for {taken}. Check that."
        layout.notes.append(Note("id-in-several-folders", sentence, taken=taken))
    return layout


def _names_a_group(name: str) -> bool:
    return bool(_BATCH.fullmatch(name)) or any(map(_GROUP.fullmatch, re.split(r"[ _.-]+", name)))


def _one_each(files: Sequence[Path]) -> Layout:
    rule = "The names tell no subject from its structure, so each file is a subject"
    places = {file: Place(stem_of(file), UNNAMED) for file in files}
    return _with_folders_above(Layout(rule, places), max(len(file.parts) for file in files))


def _merit(layout: Layout, files: int) -> tuple[bool, float, bool]:
    """Whether the ids look like ids, how full the table is, and whether structures have names."""
    cells = set(layout.places.values())
    subjects, columns = {p.subject for p in cells}, Counter(p.structure for p in cells)
    shared = sum(columns[p.structure] for p in layout.places.values()) / len(subjects) / files
    ids = [name for name in subjects if _has_digit(name) and not _BATCH.fullmatch(name)]
    if set(columns) == {UNNAMED} or len(cells) == len(subjects):
        shared *= 0.6  # one column is always full
    # V1 and L2 have digits too, but then many other files have none.
    numbered = 2 * len(ids) > len(subjects) and len(layout.places) > 0.7 * files
    return numbered and shared >= 0.3, round(shared, 6), UNNAMED not in columns


def _grouping(layout: Layout) -> set[frozenset[Path]]:
    files = defaultdict(set)
    for file, place in layout.places.items():
        files[place.subject].add(file)
    return set(map(frozenset, files.values()))


def _joined(names: Sequence[str]) -> str:
    return "_".join(name for name in names if name not in ("", UNNAMED)) or UNNAMED


def _has_digit(name: str) -> bool:
    return any(map(str.isdigit, _SUBFIELD.sub("", name)))
