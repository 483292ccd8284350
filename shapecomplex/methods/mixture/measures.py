"""FA, diffusivities and fibre axes as the analyses see them, and as glyphs and images."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.analyses.compare.measure_finding import MeasureTest
from shapecomplex.analyses.compare.outcome import contrast_folders
from shapecomplex.errors import Note
from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.names import file_names
from shapecomplex.io.store.folder import Rows
from shapecomplex.methods.mixture.defaults import edges_of
from shapecomplex.methods.mixture.mixture import ORIENTATION, MixtureFit
from shapecomplex.methods.mixture.read_out import Owners
from shapecomplex.plugins.added import SHAPE
from shapecomplex.plugins.interface import Measure
from shapecomplex.report.view import Motion, effect
from shapecomplex.shapes.geometry import stacked, unit
from shapecomplex.shapes.sides import MIRROR, mirrored_rows
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, Bundle, Complex, HybridPoints
from shapecomplex.stats import is_significant
from shapecomplex.stats.design import Design
from shapecomplex.stats.intervals import margins_near
from shapecomplex.stats.question import Question
from shapecomplex.stats.statistics import known_mean, mean_axes

_LENGTH = 1.1  # of a glyph, in gaps between components
_SAME_VOXELS = 1.15  # the longest edge, over the shortest subject's
_LEAK_DEGREES = 10.0  # a tract that was only bent has been measured to leave over half of this
_MOST_PLACES = 2000
_MISPLACED = 1.5  # of a value's spread over the region, for each unit of strain
# With their values where untested.
_IMAGES = {"difference": 0.0, "standardised": 0.0, "p_fwe": 1.0, "p_fdr": 1.0, "p_tfce": 1.0}

Pose: TypeAlias = tuple[Array, Array, Array]  # centres, axes and FA, of all regions stacked


class ReadOut(Measure):
    """FA or a diffusivity, at the components."""

    model: Any  # a MixtureModel
    point = "component"

    def __init__(self, model: Any, name: str) -> None:
        readings = model.fit.readings.items()
        values = {n: r.of(name) for n, r in readings if self.is_axis or name in r.scalars}
        super().__init__(model, name, name.upper(), "", values)
        if name in DIFFUSIVITIES:
            self.unit, self.factor, self.is_usual = "µm²/ms", 1e3, False

    def means(self, structure: str, subjects: Sequence[str]) -> Array | None:
        """Over each subject's own voxels."""
        regions = (self.model.study[subject].get(structure) for subject in subjects)
        each = ({"fa": r.values, **r.diffusivities}.get(self.name) if r else None for r in regions)
        return np.array([np.nan if values is None else values.mean() for values in each])

    def cautions(self, question: Question) -> list[Note]:
        edges = [edges_of(self.model.study[subject])[1] for subject in question.subjects]
        if max(edges) < _SAME_VOXELS * min(edges):
            return []
        text = (
            "The subjects' voxels are from {shortest:.2g} to {longest:.2g} mm long. If that goes "
            "with {by}, it can pass for a difference. Adjust for the protocol."
        )
        note = Note("uneven-voxels", text, shortest=min(edges), longest=max(edges), by=question.by)
        return [note]

    def margins(self, structure: str, subjects: Sequence[str], design: Design) -> Array | None:
        """The rest of a bend reads each value a little beside its place, where it is another."""
        strains, means = (
            self._strains(structure, subjects, design),
            known_mean(self.values[structure]),
        )
        return None if strains is None else _MISPLACED * np.nanstd(means) * strains

    def _strains(self, structure: str, subjects: Sequence[str], design: Design) -> Array | None:
        """The difference in strain near each component. The deformation follows part of a bend."""
        fit = self.model.fit
        if fit.mixture.field is None:
            return None
        centres = fit.template[structure].points
        places = centres[:: len(centres) // _MOST_PLACES + 1]
        strains = np.array([fit.jacobians(r, places).reshape(-1, 9) for r in self.rows(subjects)])
        return margins_near(design, strains, places, centres, fit.mixture.field.width)

    def drawn(self, values: Mapping[str, Array | None]) -> Array:
        return at_tips(super().drawn(values))

    def between_means(self, test: MeasureTest, title: str, ends: tuple[str, ...]) -> Motion:
        glyphs = Glyphs(self.model.fit)
        means = glyphs.means(test, self.rows(test.weighed))
        return glyphs.motion(title, "means", [means[test.mean_names.index(e)] for e in ends], ends)

    def tables(self, test: MeasureTest) -> dict[str, Rows]:
        quality = [
            {"group": group, "region": region, **found}
            for group, members in test.members.items()
            for region, found in self.model.mean_quality(members).items()
        ]
        return {"quality": quality}

    def write(self, test: MeasureTest, folder: Path) -> None:
        model, subject = self.model, test.subject_space
        own = model.owners(subject)
        if subject in mirrored_rows(model.notes):  # back, so that it overlays the subject's files
            own = own._replace(grid=own.grid._replace(affine=MIRROR @ own.grid.affine))
        spaces = {
            "template": model.owners(None),
            f"subjects/{file_names(model.study)[subject]}": own,
        }
        for contrast, part in zip(test.contrasts, contrast_folders(test), strict=True):
            for name, outside in _IMAGES.items():
                values = super().drawn({n: getattr(m, name) for n, m in contrast.maps.items()})
                if getattr(next(iter(contrast.maps.values())), name) is None:  # an earlier format
                    continue
                for space, owners in spaces.items():
                    path = folder / "images" / part / space / f"{name}.nii.gz"
                    write_image(owners, values, outside, path)
        for group, name in file_names(test.members).items():
            model.write_quality(test.members[group], folder / "quality" / name)


class Orientation(ReadOut):
    is_axis = True

    def __init__(self, model: Any) -> None:
        super().__init__(model, ORIENTATION)
        self.title, self.unit = "fibre orientation", "°"

    def means(self, structure: str, subjects: Sequence[str]) -> None:
        return None

    def scope(self) -> list[str]:
        rigid = "Nothing was deformed, so a tract of another shape counts as turned fibres."
        sentences = ["An angle between mean axes has no sign, so noise alone makes it positive."]
        return sentences + [rigid] * (self.model.fit.mixture.field is None)

    def margins(self, structure: str, subjects: Sequence[str], design: Design) -> Array | None:
        """The rest of a bend shows as turned fibres."""
        strains = self._strains(structure, subjects, design)
        return None if strains is None else np.degrees(strains)

    def doubt(self, test: MeasureTest) -> str:
        """The registration turns the axes, so what moves it shows as a small angle."""
        maps = [found for contrast in test.contrasts for found in contrast.maps.values()]
        angles = np.concatenate([found.difference for found in maps]) * test.step
        marked = np.concatenate([is_significant(np.minimum(m.p_fdr, m.p_fwe)) for m in maps])
        usual = float(np.nanmedian(angles[marked] if marked.any() else angles))
        if usual > _LEAK_DEGREES:
            return ""
        return (
            f" But the angle is typically only {usual:.2g}°, which a difference in shape, FA or "
            "voxel size can cause."
        )


class LocalVolume(ReadOut):
    """A mixture's shape: how much each subject's transform expands it around a component."""

    is_usual = False

    def __init__(self, model: Any) -> None:
        Measure.__init__(self, model, SHAPE, "local volume", "%", {})
        self.factor = 100.0

    @cached_property
    def values(self) -> dict[str, Array]:
        fit, found = self.model.fit, {}
        for name, region in fit.template.items():
            each = [fit.jacobians(row, region.points) for row in range(len(fit.alignments))]
            ratios = np.linalg.det(each) * np.linalg.det(fit.alignments)[:, None]
            known = np.isfinite(fit.readings[name].scalars["fa"])
            found[name] = np.where(known, np.log(np.maximum(ratios, 1e-6)), np.nan)
        return found

    def means(self, structure: str, subjects: Sequence[str]) -> None:
        return None

    def margins(self, structure: str, subjects: Sequence[str], design: Design) -> None:
        return None

    def scope(self) -> list[str]:
        return [
            "The shape of a tract is its local volume here, as a logarithm. A bend is not seen."
        ]


def write_image(owners: Owners, values: Array, outside: float, path: Path) -> None:
    volume, title = owners.painted(values, outside), f"ShapeComplex {path.name.partition('.')[0]}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(nifti_bytes(volume, owners.grid.affine, title))


def glyphs_of(template: Complex) -> Complex:
    """Each component is a streamline of two points."""
    voxels = {name: shape for name, shape in template.items() if isinstance(shape, HybridPoints)}
    half = _half_length(stacked(voxels))
    return {
        name: Bundle(list(_tips(region.points, region.axes, half).reshape(-1, 2, 3)))
        for name, region in voxels.items()
    }


def _half_length(centres: Array) -> float:
    gaps = KDTree(centres).query(centres, 2)[0][:, 1]
    return _LENGTH * float(np.median(gaps)) / 2 if len(centres) > 1 else 1.0


def _tips(centres: Array, axes: Array, half: float) -> Array:
    return np.stack([centres - half * axes, centres + half * axes], axis=1).reshape(-1, 3)


class Glyphs:
    """A short line along each component's axis, in template space."""

    def __init__(self, fit: MixtureFit) -> None:
        self._fit, regions = fit, fit.template.values()
        centres, axes, values = (
            np.concatenate([getattr(region, field) for region in regions])
            for field in ("points", "axes", "values")
        )
        self.template, self._half = (centres, axes, values), _half_length(centres)

    def of_subject(self, row: int) -> Pose:
        centres, readings = self.template[0], self._fit.readings.values()
        axes = np.concatenate([reading.axes[row] for reading in readings])
        return (
            self._fit.deformed(row, centres),
            unit(np.einsum("jab,jb->ja", self._fit.jacobians(row, centres), axes)),
            np.concatenate([reading.scalars["fa"][row] for reading in readings]),
        )

    def means(self, test: MeasureTest, rows: Sequence[int]) -> list[Pose]:
        """The values that were tested, at the template's centres, since shape was not."""
        found = []
        for stop in range(len(test.mean_names)):
            axes, values = [], []
            for name, reading in self._fit.readings.items():
                weights = test.weights[name][stop] if name in test.weights else np.zeros(len(rows))
                axes.append(mean_axes(reading.axes[rows], weights))
                values.append(known_mean(reading.scalars["fa"][rows], weights))
            found.append((self.template[0], np.concatenate(axes), np.concatenate(values)))
        return found

    def motion(self, title: str, kind: Any, stops: Sequence[Pose], ends: tuple[str, ...]) -> Motion:
        frames, last = [], self.template[1]
        for centres, axes, _ in stops:  # each axis takes the sign that needs the least turn
            signed = axes * np.where((axes * last).sum(axis=1, keepdims=True) < 0, -1, 1)
            last = np.where(np.isfinite(axes), signed, last)
            frames.append(_tips(centres, last, self._half))
        fa = at_tips(np.array([stop[2] for stop in stops], np.float32))
        shadings = [effect("FA, as it moves", "FA", fa, False)]
        return Motion(title, kind, 0, 1, np.array(frames, np.float32), ends=ends, shadings=shadings)


def at_tips(values: Array) -> Array:
    """Both ends of a glyph have its component's value."""
    return np.repeat(values, 2, axis=-1)
