"""Gives a model its mean scan and the names of its parts, from the subjects' files."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note
from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.parcellations import read_parcellation
from shapecomplex.io.references import file_bytes, is_file
from shapecomplex.plugins.interface import Model
from shapecomplex.plugins.mean_scan import checked_scan, mean_scan
from shapecomplex.plugins.parts import voted_parts
from shapecomplex.progress import Job, Report
from shapecomplex.shapes.anatomy import PARCELLATION, SCAN, Anatomy, AnatomyFiles, left_out
from shapecomplex.shapes.sides import mirrored_rows
from shapecomplex.shapes.study import Study

SCAN_FILE, LOST = "scan.nii.gz", "anatomy-lost"


def anatomy_of(
    model: Model,
    files: Mapping[str, AnatomyFiles],
    report: Report,
    names: Mapping[int, str] | None = None,
) -> Anatomy:
    """``files`` is by subject, and ``names`` by label. What cannot be used only gets a note."""
    scans = {subject: own[SCAN, ""] for subject, own in files.items() if (SCAN, "") in own}
    labels = {
        subject: {structure: path for (role, structure), path in own.items() if role != SCAN}
        for subject, own in files.items()
    }
    with Workers(model.settings.threads) as workers:
        job, found = Job(workers, report), Anatomy()
        if scans:
            found += mean_scan(model, scans, job)
        if any(labels.values()):
            found += voted_parts(model, labels, names or {}, job)
    return found


def with_anatomy(model: Model, later: Anatomy) -> Model:
    """Its notes join the model's, in place of those on what it replaces."""
    anatomy = model.anatomy + later
    others = (n for n in model.notes if n not in model.anatomy.notes and n.code != LOST)
    return replace(model, anatomy=anatomy, notes=(*others, *anatomy.notes))


def notes_ahead(study: Study, job: Job | None) -> list[Note]:
    """On the files that are missing. With a job all are read, and scans set against the shapes."""
    files, mirrored = study.provenance.anatomy, mirrored_rows(study.provenance.notes)

    def problem(task: tuple[str, str, Path]) -> str:
        subject, role, path = task
        try:
            if not is_file(path):
                file_bytes(path)
            elif job and role == SCAN:
                checked_scan(path, study[subject], subject in mirrored)
            elif job:
                read_parcellation(path)
        except InputError as error:
            return f"{path} {error}"
        return ""

    tasks = [(s, role, path) for s, own in files.items() for (role, _), path in own.items()]
    found = job.map(problem, tasks, "Reading the scans") if job and tasks else map(problem, tasks)
    failed: dict[str, dict[str, str]] = {SCAN: {}, PARCELLATION: {}}
    for (subject, role, _), cause in zip(tasks, found, strict=True):
        failed[role] |= {subject: cause} if cause else {}
    return [note for role, causes in failed.items() for note in left_out(role, causes, [])]


def digest_of(anatomy: Anatomy) -> bytes:
    """Empty if there is no anatomy, so that a result without any keeps its revision."""
    if not (anatomy.scan or anatomy.parts):
        return b""
    digest = hashlib.sha256("\0".join([*anatomy.part_names, *anatomy.notes]).encode())
    for array in [*anatomy.parts.values(), *([anatomy.scan.values] if anatomy.scan else [])]:
        digest.update(array.tobytes())
    return digest.digest()


def write_scan(anatomy: Anatomy, folder: Path) -> None:
    if scan := anatomy.scan:
        # Not every viewer takes NaN.
        values = np.nan_to_num(scan.values, nan=min(0.0, float(np.nanmin(scan.values))))
        (folder / SCAN_FILE).write_bytes(nifti_bytes(values, scan.affine, "mean scan", level=1))
