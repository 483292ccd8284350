"""The subjects' scans, carried into template space by their fits, and averaged."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from shapecomplex.errors import InputError, Note
from shapecomplex.io.remarks import Remark, summarise
from shapecomplex.io.scalars import Scan, read_scan
from shapecomplex.plugins.interface import Model
from shapecomplex.plugins.sampling import check_image, checked_points
from shapecomplex.progress import Job
from shapecomplex.shapes.anatomy import SCAN, Anatomy, MeanScan, left_out
from shapecomplex.shapes.fields import Lattice
from shapecomplex.shapes.geometry import affine, stacked
from shapecomplex.shapes.sides import MIRROR, mirrored_rows
from shapecomplex.shapes.types import Array, Complex

_MARGIN = 0.3  # of the template's longest side
_VOXELS = 750_000  # at most
_FINER = 0.75  # than the scans' voxels, since their mean has more detail than one of them
_NODES_PER_WIDTH = 3  # at which a deformation is worked out
_AT_ONCE = 8  # scans in memory
_MOST_SAMPLES = 20_000
_UNLIKE = 0.5  # of the usual correlation with the other scans


class _Carried(NamedTuple):
    values: Array  # on the lattice, less ``level`` and in units of ``spread``; NaN outside
    level: float
    spread: float
    remarks: tuple[Remark, ...]


def checked_scan(path: Path, shapes: Complex, is_mirrored: bool) -> Scan:
    """Raises unless the scan holds these shapes. An error leaves out the file's name."""
    scan, misses = read_scan(path), []
    for name, shape in shapes.items():
        try:
            points = checked_points(shape) * (-1 if is_mirrored else 1, 1, 1)
            check_image(scan.image, points, name, shared=False)
        except InputError as error:
            misses.append(error)
    if 2 * len(misses) >= len(shapes) + (len(shapes) > 1):  # a slab may hold only some of them
        raise misses[0]
    return scan


def mean_scan(model: Model, files: Mapping[str, Path], job: Job) -> Anatomy:
    """A file that cannot be used gets a note, and is left out."""
    lattice, core = _lattice(model, _voxel_size(model, files))
    mirrored, subjects = mirrored_rows(model.notes), [s for s in model.study if s in files]

    def carried(subject: str) -> _Carried | str:
        try:
            scan = checked_scan(files[subject], model.study[subject], subject in mirrored)
            values = _resampled(model, subject, subject in mirrored, scan, lattice)
            return _standardised(values, core, scan.image.notes)
        except InputError as error:
            return str(error)

    sums, counts = np.zeros(lattice.size), np.zeros(lattice.size, np.int32)
    used, failed = dict[str, _Carried](), dict[str, str]()
    job.report(stage := "Averaging the scans", 0, len(subjects))
    for start in range(0, len(subjects), _AT_ONCE):
        batch = subjects[start : start + _AT_ONCE]
        for subject, found in zip(batch, job.workers.each(carried, batch), strict=True):
            if isinstance(found, str):
                failed[subject] = f"{files[subject]} {found}"
            else:
                known = np.isfinite(found.values)
                sums += np.where(known, found.values, 0)
                counts += known
                used[subject] = found._replace(values=found.values.ravel()[core])
            job.report(stage, len(used) + len(failed), len(subjects))
    notes = left_out(SCAN, failed, [s for s in model.study if s not in files])
    if not used:
        return Anatomy(notes=tuple(notes))
    level, spread = np.median([(own.level, own.spread) for own in used.values()], axis=0)
    mean = np.where(2 * counts >= len(used), sums / np.maximum(counts, 1), np.nan)
    # Rounded far below the noise, which halves the stored size.
    values = (level + spread * np.round(mean * 256) / 256).astype(np.float32)
    remarks = ((s, files[s].name, remark) for s, own in used.items() for remark in own.remarks)
    notes += [
        Note("scan-remark", "Scans: {text}", n.subjects, severity=n.severity, text=str(n))
        for n in summarise(remarks)
    ]
    scan = MeanScan(values, affine(lattice.step * np.eye(3), lattice.corner), tuple(used))
    return Anatomy(scan, notes=(*notes, *_unlike(used)))


def _voxel_size(model: Model, files: Mapping[str, Path]) -> float:
    """In template space: the shortest edge of the first scan that can be read."""
    for row, subject in enumerate(model.study):
        with suppress(InputError, KeyError):
            to_template = np.linalg.solve(
                model.alignments[row], read_scan(files[subject]).image.affine
            )
            return float(voxel_sizes(to_template).min())
    return 0.0


def _lattice(model: Model, voxel: float) -> tuple[Lattice, Array]:
    """The voxels of the mean scan, and the flat indices of some that lie near the template."""
    points = stacked(model.template)
    margin = _MARGIN * (float(np.ptp(points, axis=0).max()) or 100.0)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    finest = np.cbrt(np.prod(high - low) / _VOXELS)
    step = float(f"{np.clip(_FINER * voxel, finest, 2 * finest):.2g}")
    lattice = Lattice.around(low, high, step, 0)
    touched = np.zeros(lattice.size, bool)
    touched[tuple(np.rint((points - lattice.corner) / lattice.step).astype(int).T)] = True
    core = np.flatnonzero(ndimage.maximum_filter(touched, max(3, round(margin / lattice.step))))
    return lattice, core[:: len(core) // _MOST_SAMPLES + 1]


def _resampled(model: Model, subject: str, mirrored: bool, scan: Scan, lattice: Lattice) -> Array:
    """The subject's values where its fit takes the lattice's nodes."""
    from scipy.interpolate import CubicSpline  # slow to import

    row = model.row_of(subject)
    deform, _, width = model.warp(row) or (np.asarray, None, np.inf)
    to_scan = (MIRROR if mirrored else np.eye(4)) @ model.alignments[row]
    to_voxels = np.linalg.solve(scan.image.affine, to_scan)
    # A deformation is smooth, so it is worked out at a few nodes and interpolated.
    stride = max(width / _NODES_PER_WIDTH / lattice.step, 2)
    knots = [np.linspace(0, n - 1, max(int(np.ceil(n / stride)) + 1, 4)) for n in lattice.size]
    nodes = np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1)
    moved = deform(nodes.reshape(-1, 3) * lattice.step + lattice.corner)
    at = (to_voxels[:3, :3] @ moved.T + to_voxels[:3, 3:]).reshape(3, *nodes.shape[:3])
    for own, count in zip(knots, lattice.size, strict=True):  # each turn moves an axis to the end
        weights = CubicSpline(own, np.eye(len(own)))(np.arange(count))
        at = np.tensordot(at.astype(np.float32), weights.astype(np.float32), (1, 1))
    values = ndimage.map_coordinates(scan.values, at, np.float32, order=1, mode="nearest")
    for index, count in zip(at, scan.values.shape, strict=True):
        values[(index < -0.5) | (index > count - 0.5)] = np.nan
    return np.asarray(values)


def _standardised(values: Array, core: Array, remarks: tuple[Remark, ...]) -> _Carried:
    """By the mean and spread near the template, where all scans show the same tissue."""
    near = values.ravel()[core].astype(float)
    if len(near := near[np.isfinite(near)]):
        trimmed = near.clip(*np.quantile(near, (0.01, 0.99)))
        near = trimmed if np.ptp(trimmed) else near
    if not (len(near) and near.std() > 1e-6 * abs(near.mean())):
        raise InputError("has one value all around the shapes. Give a scan that shows them.")
    level, spread = float(near.mean()), float(near.std())
    return _Carried((values - level) / spread, level, spread, remarks)


def _unlike(scans: Mapping[str, _Carried]) -> list[Note]:
    """Another contrast, or another person's scan, can cover the shapes and still be wrong."""
    samples = np.nan_to_num([own.values for own in scans.values()])
    if len(samples) < 4:
        return []
    others = samples.sum(axis=0) - samples
    lengths = np.linalg.norm(samples, axis=1) * np.linalg.norm(others, axis=1)
    alike = (samples * others).sum(axis=1) / np.maximum(lengths, 1e-12)
    odd = [s for s, own in zip(scans, alike, strict=True) if own < _UNLIKE * np.median(alike)]
    text = (
        "Around the shapes, the scan of {subjects} looks unlike the others, and blurs their mean. "
        "Check that it is of the same kind, and that the shapes overlay it."
    )
    return [Note("scan-unlike", text, odd)] if odd else []
