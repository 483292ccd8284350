"""The roster of a folder of files, with notes on all that it leaves out."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path

from shapecomplex.errors import InputError, Note
from shapecomplex.io.diffusion.columns import FA, TENSOR, V1, Found, named_for_diffusion
from shapecomplex.io.diffusion.images import MaskFile, values_per_voxel
from shapecomplex.io.first import REFERENCE, is_first, likely_inputs, reference_beside
from shapecomplex.io.formats import IMAGES, READERS, extension_of, stands_alone
from shapecomplex.io.freesurfer_labels import FIRST_OF_CORTEX, is_renumbered
from shapecomplex.io.named_labels import names_of
from shapecomplex.io.reading import ShapeFile
from shapecomplex.io.study import fmriprep
from shapecomplex.io.study.entries import OnProgress, on_threads
from shapecomplex.io.study.layouts import LONG_RUN, layout_of
from shapecomplex.io.study.roster import Roster
from shapecomplex.io.study.sidecars import add_covariate, add_sidecars, is_sidecar, new_column
from shapecomplex.io.tables.cells import as_name

_DEEPEST = 7  # folders
_TRIED = 3  # files of a column. If none of them holds a shape, the column is of something else.
_ASEG = {  # FreeSurfer's labels, left and right
    "thalamus": (10, 49),
    "caudate": (11, 50),
    "putamen": (12, 51),
    "pallidum": (13, 52),
    "hippocampus": (17, 53),
    "amygdala": (18, 54),
    "accumbens": (26, 58),
}
_NUCLEI = {
    str(label): f"{side}_{name}"
    for name, labels in _ASEG.items()
    for side, label in zip(("left", "right"), labels, strict=True)
}
_RECON = {"mri/aseg.mgz", "surf/lh.white", "surf/rh.white", "surf/lh.pial", "surf/rh.pial"}

_info = partial(Note, severity="info")

Labels = list[str] | str  # what may follow a file's #, or why it cannot be read


def roster_of_folder(
    folder: Path, notes: list[Note] | None = None, on_progress: OnProgress | None = None
) -> Roster:
    """The subjects and structures in a folder, with absolute paths. Label maps are read."""
    notes = [] if notes is None else notes
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Choose the one that holds the subjects.")
    folder = folder.absolute()
    survey = _Survey(folder, notes)
    if not (files := survey.without_by_products(survey.files())):
        raise InputError(
            f"{folder} has no shapes. It needs a folder for each subject, or files such as "
            f"s01_amygdala.vtk, of the types {', '.join(READERS)}. {' '.join(notes)}".strip()
        )
    layout = layout_of(files)
    rule = _info("folder-layout", "{rule}: {example}.", rule=layout.rule, example=layout.example())
    notes[:0] = [rule, *layout.notes]
    unnamed = [file for file in files if file not in layout.places]
    survey.leave_out("files-without-subject", "as they name no subject", unnamed)
    found = [(*place, folder / file) for file, place in layout.places.items()]
    kept = named_for_diffusion(found := survey.spelt_alike(found))
    others = {file for _, _, file in found} - {file for _, _, file in kept}
    survey.leave_out("tensor-by-products", "as other results of the tensor fit", sorted(others))
    roster = survey.roster(survey.one_per_cell(kept), on_progress)
    if not roster.cells:
        raise InputError(f"{folder} has no file that holds a shape. {' '.join(notes[1:])}")
    for name, values in layout.covariates.items():
        add_covariate(roster, name, values)
    add_sidecars(roster, folder, survey.sidecars, notes)
    _ask_for_references(roster, notes)
    for name in roster.structures:
        if lacking := [subject for subject, row in roster.cells.items() if name not in row]:
            sentence = '"{column}" was not found for {subjects}.'
            notes.append(Note("structure-not-found", sentence, lacking, column=name))
    return roster


def _ask_for_references(roster: Roster, notes: list[Note]) -> None:
    """An empty column, if there are meshes of FSL FIRST that nothing places."""

    def is_unplaced(cell: str) -> bool:
        return is_first(file := Path(cell)) and not reference_beside(file) and not _reads(file)

    lacking = [
        subject for subject, row in roster.cells.items() if any(map(is_unplaced, row.values()))
    ]
    if lacking and REFERENCE not in (*roster.structures, *roster.covariates):
        roster.covariates.append(REFERENCE)
        text = (
            'The meshes of {subjects} are those of FSL FIRST. Fill the column "{column}" with the '
            "images that it was run on."
        )
        notes.append(Note("first-references", text, lacking, column=REFERENCE))


def _reads(file: Path) -> bool:
    try:
        ShapeFile(file)
    except InputError:
        return False
    return True


class _Survey:
    """The steps that may leave files out, each of which says so."""

    def __init__(self, folder: Path, notes: list[Note]) -> None:
        self.folder, self.notes = folder, notes
        self.sidecars: list[Path] = []

    def leave_out(
        self, code: str, why: str, files: Iterable[Path], who: Iterable[str] = ()
    ) -> None:
        if names := [self._name(file) for file in files]:
            self.notes.append(_info(code, "Left out, {why}: {files}.", who, why=why, files=names))

    def _name(self, file: Path) -> str:
        return (self.folder / file).relative_to(self.folder).as_posix()

    def files(self) -> list[Path]:
        """Relative to the folder. Hidden ones are passed over."""
        files: list[Path] = []
        closed: list[Path] = []
        results = []
        walk = os.walk(self.folder, True, lambda error: closed.append(Path(error.filename)), True)
        for parent, folders, names in walk:
            here = Path(parent).relative_to(self.folder)
            folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
            if here.parts and {"summary.json", "report.html"} <= set(names):
                results.append(here)
                folders.clear()
            elif len(here.parts) > _DEEPEST or _is_loop(Path(parent)):
                closed.append(here)
                folders.clear()
            else:
                files += [here / name for name in sorted(names) if not name.startswith(".")]
        self.leave_out("earlier-results", "as results of a fit", results)
        why = "as folders that are closed, too deep or linked in a circle"
        self.leave_out("folders-not-read", why, closed)
        files = [file for file in files if stands_alone(self.folder / file)]
        shapes = [file for file in files if extension_of(file.name)]
        self.sidecars = list(filter(is_sidecar, files))
        lookup_tables = [file for file in files if file.name.endswith("dseg.tsv")]
        foreign = set(files) - {*shapes, *self.sidecars, *lookup_tables}
        self.leave_out("other-formats", "as they are of no format of shapes", sorted(foreign))
        garbled = [file for file in shapes if not _is_text(file)]
        self.leave_out("names-not-text", "as their names are not text", garbled)
        return list(filter(_is_text, shapes))

    def without_by_products(self, files: list[Path]) -> list[Path]:
        """Of FreeSurfer's dozens of volumes and surfaces, those that studies of shape use."""
        spare = set(fmriprep.by_products(files))
        self.leave_out("fmriprep-extras", "as fMRIPrep's copies and other files", sorted(spare))
        scans = {scan for file in files for scan in likely_inputs(file)}.intersection(files)
        self.leave_out("first-inputs", "as the scans of FSL FIRST's meshes", sorted(scans))
        files = [file for file in files if file not in spare and file not in scans]
        homes = {file.parent.parent for file in files if file.parts[-2:] == ("mri", "aseg.mgz")}
        averages = {home for home in homes if home.name.startswith(("fsaverage", "cvs_avg"))}
        wanted = {home / name for home in homes - averages for name in _RECON}
        others = {
            file
            for file in files
            if file not in wanted
            and any(parent in homes for parent in file.parents)
            and (extension_of(file.name) in (".mgz", ".mgh") or file.parent.name == "surf")
        }
        self.leave_out(
            "freesurfer-extras", "as FreeSurfer's averages and other files", sorted(others)
        )
        return self._without_earlier_stages([f for f in files if f not in others], homes - averages)

    def _without_earlier_stages(self, files: list[Path], homes: set[Path]) -> list[Path]:
        """FreeSurfer's longitudinal stream has each scan twice, and a base that is no scan."""
        runs = [run for home in homes if (run := LONG_RUN.fullmatch(home.name))]
        names = {name for run in runs for name in run.groups()}
        rest = {home for home in homes if not LONG_RUN.fullmatch(home.name)}
        stages = {h for h in rest if h.name in names or (self.folder / h / "base-tps").is_file()}
        why = "as the bases and first passes of FreeSurfer's longitudinal runs"
        self.leave_out("freesurfer-stages", why, sorted(stages))
        if unfinished := sorted(rest - stages) * bool(runs):
            text = (
                "Left out, since they have no longitudinal run, and would differ from those who "
                "have: {folders}. Run recon-all -long on them."
            )
            self.notes.append(
                Note("freesurfer-unfinished", text, folders=[h.name for h in unfinished])
            )
        left_out = stages.union(unfinished)
        return [file for file in files if left_out.isdisjoint(file.parents)]

    def spelt_alike(self, found: list[Found]) -> list[Found]:
        """Gives one spelling to names that differ only by case, as a table needs."""
        usual: dict[tuple[int, str], str] = {}
        changed: dict[str, None] = {}

        def spelt(kind: int, name: str) -> str:
            first = usual.setdefault((kind, as_name(name).casefold()), as_name(name))
            if first != as_name(name):
                changed[f'"{name}" as "{first}"'] = None
            return first

        found = [(spelt(0, subject), spelt(1, name), file) for subject, name, file in found]
        if changed:
            sentence = "Spellings of a name were made one: {spellings}."
            self.notes.append(_info("name-spellings", sentence, spellings=[*changed]))
        return found

    def one_per_cell(self, found: list[Found]) -> list[Found]:
        """Of one shape in two formats, the format that most subjects have."""
        counts = Counter((name, extension_of(file.name)) for _, name, file in found)
        chosen: dict[tuple[str, str], Path] = {}
        doubles, subjects = [], []
        for subject, name, file in sorted(
            found, key=lambda item: -counts[item[1], extension_of(item[2].name)]
        ):
            if (first := chosen.setdefault((subject, name), file)) != file:
                doubles.append(f"{self._name(file)} (for {self._name(first)})")
                subjects.append(subject)
        if doubles:
            text = "Left out, as another file has that subject and structure: {files}."
            self.notes.append(Note("duplicate-files", text, dict.fromkeys(subjects), files=doubles))
        return [item for item in found if chosen[item[:2]] == item[2]]

    def roster(self, found: list[Found], on_progress: OnProgress | None) -> Roster:
        columns: dict[str, dict[str, Path]] = defaultdict(dict)
        for subject, name, file in found:
            columns[name][subject] = file
        labels = self._labels(columns, on_progress)
        roster = Roster({subject: {} for subject in sorted({item[0] for item in found})})
        for name, files in columns.items():
            before = len(roster.structures)
            self._add_structures(roster, name, files, labels, columns)
            if len(roster.structures) > before + 1:
                sentence = (
                    '"{column}" has a column for each label. In a cell, #1+2 would join labels.'
                )
                self.notes.append(_info("column-per-label", sentence, column=name))
        empty = [subject for subject, row in roster.cells.items() if not row]
        theirs = [file for subject, _, file in found if subject in empty]
        self.leave_out("subjects-without-shape", "as no shape is theirs", theirs, empty)
        roster.cells = {subject: row for subject, row in roster.cells.items() if row}
        return roster

    def _add_structures(
        self,
        roster: Roster,
        name: str,
        files: dict[str, Path],
        labels: dict[Path, Labels],
        others: Collection[str],
    ) -> None:
        """A column for the files or, if they are label maps of several labels, one for each."""
        known = {f: found for f in files.values() if isinstance(found := labels.get(f), list)}
        if all(file.name == "aseg.mgz" for file in files.values()) and any(
            _NUCLEI.keys() & found for found in known.values()
        ):
            prefix = name.removesuffix("aseg")
            titles = {
                file: {n: prefix + _NUCLEI[n] for n in _NUCLEI if n in found}
                for file, found in known.items()
            }
            order = list(_NUCLEI)
        elif any(len(found) > 1 for found in known.values()):
            # Below the cortex, it repeats the aseg.
            if name.endswith(fmriprep.APARC) and name.replace("aparcaseg", "aseg") in others:
                known = {file: [*filter(_is_cortex, found)] for file, found in known.items()}
            titles = self._titles(name, known, roster.structures)
            every = dict.fromkeys(label for found in known.values() for label in found)
            order = sorted(every, key=lambda n: (0, int(n)) if n.isdecimal() else (1, 0))
        else:
            titles, order = {file: {"": name} for file in files.values()}, [""]
        # By title, since each subject's lookup table may number its structures differently.
        columns: dict[str, tuple[str, str]] = {}
        for label in order:
            for title in (own[label] for own in titles.values() if label in own):
                if title.casefold() not in columns:
                    roster.structures.append(column := new_column(roster, title))
                    columns[title.casefold()] = column, label
        for subject, file in files.items():
            cells = dict(columns.values())  # for a file that cannot be read, which check explains
            if file in titles:
                cells = {columns[title.casefold()][0]: n for n, title in titles[file].items()}
            roster.cells[subject] |= {
                c: f"{file}#{n}" if n else str(file) for c, n in cells.items()
            }

    def _titles(
        self, name: str, known: dict[Path, list[str]], taken: list[str]
    ) -> dict[Path, dict[str, str]]:
        """By file and label, the name of a column: a segment's, or that in a lookup table."""
        titles, named, faults = {}, {}, []
        numbered = {
            file: [int(label) for label in labels if label.removeprefix("-").isdecimal()]
            for file, labels in known.items()
        }
        for file, numbers in numbered.items():
            try:
                if len(numbers) == len(known[file]) and (found := names_of(file, numbers)):
                    named[file] = found[0]
            except InputError as error:
                faults.append(f"{self._name(file)} {error}")
        sources, tables = {own.source for own in named.values()}, [*named.values()]
        # Where all others share their names, a few stray labels do not set a file apart.
        usual = tables[0].by_label if tables and tables.count(tables[0]) == len(tables) else {}
        for file, labels in known.items():
            numbers = numbered[file]
            borrowed = {} if is_renumbered(numbers) else usual
            names = named[file].by_label if file in named else borrowed
            counts = Counter(names[n].casefold() for n in numbers if n in names)
            titles[file] = {label: as_name(label) for label in labels}
            for label in (label for label in labels if label.removeprefix("-").isdecimal()):
                title = names.get(int(label), name)
                title += f" {label}" * (int(label) not in names or counts[title.casefold()] > 1)
                titles[file][label] = f"{name} {title}" if title in taken else title
        if sources:
            text = 'The labels of "{column}" were named by {sources:2}.'
            self.notes.append(_info("labels-named", text, column=name, sources=sorted(sources)))
        if faults:
            text = "Labels were left without names, since {problem}"
            self.notes.append(Note("labels-not-named", text, problem=faults[0]))
        return titles

    def _labels(
        self, columns: dict[str, dict[str, Path]], on_progress: OnProgress | None
    ) -> dict[Path, Labels]:
        """Takes the columns that hold no shapes, such as scans, out of ``columns``."""
        data = [name for name in (TENSOR, FA, V1) if name in columns]
        if not any(values_per_voxel(file) > 1 for name in data for file in columns[name].values()):
            data = []
        read = partial(_labels_in, as_mask=bool(data))
        labels: dict[Path, Labels] = {}
        for name in [name for name in columns if name not in data]:
            files = list(columns[name].values())
            for file in files[:: max(len(files) // _TRIED, 1)]:
                labels[file] = read(file)
                if isinstance(labels[file], list):
                    break
            else:
                why = f"{self._name(files[0])} {labels[files[0]]}"
                sentence = 'Left out, "{column}" of every subject, since {why}'
                self.notes.append(Note("column-without-shapes", sentence, column=name, why=why))
                del columns[name]
        rest = [f for name in columns if name not in data for f in columns[name].values()]
        images = [f for f in rest if f not in labels and extension_of(f.name) in IMAGES]
        labels |= on_threads({file: partial(read, file) for file in images}, None, on_progress)
        if faulty := [file for file in rest if isinstance(labels.get(file), str)]:
            sentence = "Listed, but not readable, which check explains: {files}."
            owners = {s: None for c in columns.values() for s, file in c.items() if file in faulty}
            names = list(map(self._name, faulty))
            self.notes.append(Note("unreadable-files", sentence, owners, files=names))
        return labels


def _is_loop(folder: Path) -> bool:
    return folder.is_symlink() and folder.resolve() in [
        parent.resolve() for parent in folder.parents
    ]


def _is_text(file: Path) -> bool:
    return not any(char < " " or "\ud800" <= char <= "\udfff" for char in str(file))


def _labels_in(file: Path, as_mask: bool) -> Labels:
    if is_first(file):  # a shape, though it may still lack its reference
        return []
    try:
        return MaskFile(file, None).labels() if as_mask else ShapeFile(file).labels()
    except InputError as error:
        return str(error)


def _is_cortex(label: str) -> bool:
    return label.isdecimal() and int(label) >= FIRST_OF_CORTEX
