"""A mixture as it is drawn: a short line along each component's axis, its motions and colours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.io.mixture_record import MixtureRecord
from shapecomplex.methods.mixture.read_out import known_mean, mean_axes
from shapecomplex.report.content import Motion
from shapecomplex.report.mixture import colourings
from shapecomplex.report.mixture.content import View
from shapecomplex.report.words import title_of
from shapecomplex.shapes.geometry import stacked, unit
from shapecomplex.shapes.types import Array, Bundle, Complex, HybridPoints
from shapecomplex.stats.findings import MeasureFindings, MixtureAnalysis

_LENGTH = 1.1  # of a glyph, in gaps between components


def glyphs_of(template: Complex) -> Complex:
    """Each component is a streamline of two points."""
    voxels = {name: own for name, own in template.items() if isinstance(own, HybridPoints)}
    half = _half_length(stacked(voxels))
    return {
        name: Bundle(list(_tips(own.points, own.axes, half).reshape(-1, 2, 3)))
        for name, own in voxels.items()
    }


def view_of(
    record: MixtureRecord, analyses: Sequence[MixtureAnalysis], subjects: Sequence[str]
) -> View:
    """With a motion for each contrast of each test, and one onto each of these subjects."""
    postures = _Postures(record)
    motions: list[Motion] = []
    tests = [own for own in analyses if isinstance(own, MeasureFindings)]
    for test in tests:
        means = postures.means(test)
        for contrast in test.contrasts:
            ends = contrast.groups or test.mean_names
            title = f"From {ends[0]} to {ends[1]} ({title_of(test.asked)})"
            stops = [means[test.mean_names.index(name)] for name in ends]
            motions.append(postures.motion(title, "means", stops, ends, len(motions)))
    for subject in subjects:
        stops = [postures.template, postures.of_subject(record.study.subjects.index(subject))]
        motions.append(postures.motion(f"Onto {subject}", "subject", stops, (subject,), None))
    return View(
        glyphs_of(record.template),
        motions,
        [colourings.of_contrast(record.fit, own, test) for test in tests for own in test.contrasts],
        colourings.of_model(record.fit, record.residuals),
    )


def _half_length(centres: Array) -> float:
    gaps = KDTree(centres).query(centres, 2)[0][:, 1]
    return _LENGTH * float(np.median(gaps)) / 2 if len(centres) > 1 else 1.0


def _tips(centres: Array, axes: Array, half: float) -> Array:
    return np.stack([centres - half * axes, centres + half * axes], axis=1).reshape(-1, 3)


Posture = tuple[Array, Array, Array]  # centres, axes and FA, of all regions stacked


class _Postures:
    """In template space, so that only the deformation moves."""

    def __init__(self, record: MixtureRecord) -> None:
        self._record, self._fit, regions = record, record.fit, record.fit.template.values()
        centres, axes, values = (
            np.concatenate([getattr(own, field) for own in regions])
            for field in ("points", "axes", "values")
        )
        self.template, self._half = (centres, axes, values), _half_length(centres)

    def of_subject(self, row: int) -> Posture:
        centres, readings = self.template[0], self._fit.readings.values()
        axes = np.concatenate([own.axes[row] for own in readings])
        return (
            self._fit.deformed(row, centres),
            unit(np.einsum("jab,jb->ja", self._fit.jacobians(row, centres), axes)),
            np.concatenate([own.scalars["fa"][row] for own in readings]),
        )

    def means(self, test: MeasureFindings) -> list[Posture]:
        """The values that were tested, at the template's centres, since shape was not."""
        rows, found = [self._record.study.subjects.index(s) for s in test.weighed], []
        for stop in range(len(test.mean_names)):
            axes, values = [], []
            for name, own in self._fit.readings.items():
                weights = test.weights[name][stop] if name in test.weights else np.zeros(len(rows))
                axes.append(mean_axes(own.axes[rows], weights))
                values.append(known_mean(own.scalars["fa"][rows], weights))
            found.append((self.template[0], np.concatenate(axes), np.concatenate(values)))
        return found

    def motion(
        self,
        title: str,
        kind: Any,
        stops: Sequence[Posture],
        ends: tuple[str, ...],
        maps: int | None,
    ) -> Motion:
        frames, last = [], self.template[1]
        for centres, axes, _ in stops:  # each axis takes the sign that needs the least turn
            signed = axes * np.where((axes * last).sum(axis=1, keepdims=True) < 0, -1, 1)
            last = np.where(np.isfinite(axes), signed, last)
            frames.append(_tips(centres, last, self._half))
        shading = colourings.fa_along(np.array([own[2] for own in stops]))
        nothing = np.zeros((2, 0, 3), np.float32)
        return Motion(
            title, kind, 0, 1, np.array(frames, np.float32), nothing, ends, maps, shadings=[shading]
        )
