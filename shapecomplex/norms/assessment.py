"""One person's scores against the norms, and what they come to in words."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note
from shapecomplex.norms import readings as kinds
from shapecomplex.norms.covariates import Values
from shapecomplex.norms.usual import Scored, Usual
from shapecomplex.plugins.added import THICKNESS
from shapecomplex.plugins.interface import Model
from shapecomplex.report.content import Section, Table
from shapecomplex.report.page import notebook_html
from shapecomplex.report.words import NONE, capital, joined, p_text, percent
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import apply, point_masses, radius
from shapecomplex.shapes.sides import mirror_image, mirrored_rows
from shapecomplex.shapes.types import Array, Bundle, Complex, Landmarks, Shape, Surface
from shapecomplex.stats import LEVEL, is_significant

GOOD, POOR_FIT, BROKEN = "good", "poor fit", "doubtful segmentation"
RESEARCH = "For research. This is no diagnosis."
_LEAST_P = 0.001  # a tail that was fitted to some dozens of controls says no more than "under this"
_FAR, _ODD, _TIMES = 3.5, 2.3, 2.0  # z, z, and times what is usual
_LARGE_FACE, _LARGE_ERROR = 0.025, 0.03  # of the area, and of the radius
_ENDS = (
    ("at its left end", "at its right end"),
    ("at the back", "at the front"),
    ("low down", "high up"),
)
_WAYS = (("left", "right"), ("back", "forward"), ("down", "up"))
_WORDS = {THICKNESS: ("thinner", "thicker"), kinds.AREA: ("smaller", "larger")}


@dataclass(frozen=True)
class PersonMap:
    """Each array has a value for each point of the norms' template, or NaN."""

    z: Array
    p_fwe: Array  # corrected over all points of all structures
    difference: Array  # from what is expected, in ``unit``. Of a vector, its length.
    unit: str


class Centile(NamedTuple):
    centile: float  # 0 to 100
    z: float
    value: float
    expected: float  # the median


@dataclass(frozen=True, repr=False)
class Assessment:
    subject: str
    covariates: Values
    p_value: float
    measures: dict[str, dict[str, PersonMap]]  # by measure and structure
    volumes: dict[str, Centile]  # mm³
    asymmetries: dict[str, Centile]  # of the volume: right over left
    observed: Complex  # the template's points on the person, in the person's own space
    expected: Complex
    quality: str
    notes: list[Note] = field(default_factory=list)

    @property
    def maps(self) -> dict[str, PersonMap]:
        """Of the measure that the p-value rests on."""
        return next(iter(self.measures.values()))

    @property
    def in_range(self) -> bool:
        """Whether each covariate lies within the controls' range."""
        return all(note.code != "out-of-range" for note in self.notes)

    @property
    def finding(self) -> str:
        """In a sentence."""
        p, marked = p_words(self.p_value), [n for n, own in self.maps.items() if _marks(own)]
        sizes = [n for n, own in self.volumes.items() if abs(own.centile - 50) > 50 * (1 - LEVEL)]
        if self.quality != GOOD:
            what = "segmentation looks broken" if self.quality == BROKEN else "fit is poor"
            return f"No finding can be given: the {what}. See the notes."
        if outside := [note.values["column"] for note in self.notes if note.code == "out-of-range"]:
            # A guess has a wide error, so a large p says nothing there.
            hint = f" Taken at face value, the anatomy is unusual ({p})." * is_significant(
                self.p_value
            )
            return (
                f"No firm finding, since no control is like this person in {joined(outside)}.{hint}"
            )
        if is_significant(self.p_value):
            where = (
                f", in the {joined(marked or sizes)}"
                if marked or sizes
                else ", though at no one place"
            )
            return f"This anatomy is unusual against the controls ({p}){where}."
        but = f", but a place on the {joined(marked)} stands out" if marked else ""
        return f"As a whole, this anatomy is within the controls' range ({p}){but}."

    def __repr__(self) -> str:
        return f"<{self.subject}: {self.finding}>"

    def _repr_html_(self) -> str:
        return notebook_html([section_of(self)], self.notes)


def p_words(p: float) -> str:
    return f"p < {_LEAST_P}" if p < _LEAST_P else f"p = {p_text(p)}"


def p_cell(p: float) -> str:
    return p_words(p).removeprefix("p ").removeprefix("= ")


def centile_words(centile: float) -> str:
    if not 0.1 <= centile <= 99.9:
        return "under 0.1" if centile < 50 else "over 99.9"
    return f"{centile:.0f}" if 5 <= centile <= 95 else f"{centile:.1f}"


def _marks(found: PersonMap) -> bool:
    return bool(is_significant(found.p_fwe).any())


def peak_of(found: PersonMap) -> int:
    return int(np.nan_to_num(found.p_fwe, nan=2).argmin())


def _place(shape: Shape, point: int) -> str:
    """As in ", at the front, facing down". A bare "left" or "right" would read as the side."""
    along = shape.points[:, axis := int(np.ptp(shape.points, axis=0).argmax())]
    share = (along[point] - along.min()) / (np.ptp(along) + 1e-9)
    words = [_ENDS[axis][int(share > 0.5)] if abs(share - 0.5) > 0.2 else "in the middle"]
    if (normal := kinds.normal_near(shape, point)) is not None:
        words.append(f"facing {_WAYS[axis := int(np.abs(normal).argmax())][int(normal[axis] > 0)]}")
    return "".join(f", {word}" for word in words)


def sentences_of(person: Assessment) -> Iterator[str]:
    """On each map's peak, where that is significant."""
    for measure, maps in person.measures.items():
        for name, found in maps.items():
            if not _marks(found):
                continue
            point, shape = peak_of(found), person.observed[name]
            size, masses = found.difference[point], point_masses(shape)
            amount = f"{abs(size):.2g}{' ' * (found.unit not in ('', '%'))}{found.unit}"
            if measure == kinds.AREA:
                amount = f"{abs(np.expm1(size / 100)):.0%}"
            lower, higher = _WORDS.get(measure, ("lower", "higher"))
            what = f"{measure} is {amount} {lower if size < 0 else higher} than expected"
            if measure == kinds.DISPLACEMENT:
                way = ("inside", "outside")[int(size > 0)] if isinstance(shape, Surface) else "from"
                what = f"it lies {amount} {way} the expected shape"
            elif measure == kinds.ASYMMETRY:
                what = f"right less left is {amount} {lower if size < 0 else higher} than expected"
            elif measure == THICKNESS:
                what = f"it is {amount} {lower if size < 0 else higher} than expected"
            share = masses @ is_significant(found.p_fwe) / masses.sum()
            where, p = _place(person.expected[name], point), p_words(found.p_fwe[point])
            yield (
                f"{capital(name)}{where}: {what} (z = {found.z[point]:.1f}, corrected {p}). "
                f"{capital(percent(share))} of it stands out."
            )


def section_of(person: Assessment) -> Section:
    rows = []
    for name, found in person.maps.items():
        row = [name, f"{found.z[peak_of(found)]:+.1f}", p_cell(found.p_fwe[peak_of(found)])]
        if person.volumes:
            own = person.volumes.get(name)
            told = own and (f"{own.value:,.0f}", f"{own.expected:,.0f}", centile_words(own.centile))
            row += told or [NONE] * 3
        if person.asymmetries:
            own = person.asymmetries.get(name)
            row += (f"{own.value:.2f}", centile_words(own.centile)) if own else [NONE] * 2
        rows.append(row)
    header = ["structure", "z at the peak", "corrected p"]
    header += ["volume, mm³", "expected", "centile"] * bool(person.volumes)
    header += ["right / left", "centile"] * bool(person.asymmetries)
    sentences = list(sentences_of(person)) if person.quality == GOOD else []
    return Section(person.subject, person.finding, sentences, [Table("", header, rows)])


def row_of(person: Assessment) -> dict[str, Any]:
    """Of the cohort's table."""
    row: dict[str, Any] = {"p_value": person.p_value, "quality": person.quality}
    row["in_range"] = person.in_range
    for measure, maps in person.measures.items():
        for name, found in maps.items():
            row[f"{name} {measure} z"] = float(found.z[peak_of(found)])
            row[f"{name} {measure} p_fwe"] = float(found.p_fwe[peak_of(found)])
    for what, totals in (("volume", person.volumes), ("right / left", person.asymmetries)):
        for name, own in totals.items():
            row |= {f"{name} {what}": own.value, f"{name} {what} centile": own.centile}
    covariates = {n + " (covariate)" * (n in row): value for n, value in person.covariates.items()}
    return {"subject": person.subject} | covariates | row | {"finding": person.finding}


def assessed(
    usual: Usual, model: Model, read: kinds.Readings, values: Mapping[str, Values], workers: Workers
) -> dict[str, Assessment]:
    """The model's subjects are registered to the norms' template."""
    template = model.template
    scored = usual.scores(template, [values[subject] for subject in model.study], read)
    p_values, mirrored = usual.p_values(scored), mirrored_rows(model.study.provenance.notes)

    def person(row: int) -> Assessment:
        subject = model.study.subjects[row]
        size = float(np.cbrt(abs(np.linalg.det(model.alignments[row]))))
        own = _Row(usual, scored, read, values[subject], row, size)
        measures = {m: found for m in usual.maps if (found := own.maps(m))}
        if not (names := list(measures.get(usual.judged_by, ()))):
            raise InputError(
                f"Subject {subject}: no control who has {joined(list(model.study[subject]))} has "
                f"these values of {joined(list(own.values))}. Add such controls, or drop that row."
            )
        observed, expected = (
            {
                n: _placed(template[n], by[n], model.alignments[row], subject in mirrored)
                for n in names
            }
            for by in (
                {name: read.moves[name][row] for name in names},
                {name: usual.moves[name].expected(own.covariates()) for name in names},
            )
        )
        quality, notes = _quality(model, subject, own)
        notes += usual.adjustment.range_notes(subject, values[subject])
        lacking = [n for n in template if n not in names] + [
            m for m in usual.maps if m not in measures
        ]
        if abs(size - 1) > 1e-4 and usual.judged_by == kinds.DISPLACEMENT:
            text = (
                "The alignment removes size, so the expected shape is drawn at this person's size."
            )
            notes.append(Note("size-removed", text, [subject], severity="info"))
        if lacking:
            text = "Not assessed, since this person or comparable controls lack it: {lacking:all}."
            notes.append(Note("not-assessed", text, [subject], severity="info", lacking=lacking))
        totals = own.centiles(kinds.VOLUME), own.centiles(kinds.VOLUME_ASYMMETRY)
        scores = float(p_values[row]), measures, *totals
        return Assessment(subject, values[subject], *scores, observed, expected, quality, notes)

    return dict(zip(model.study, workers.map(person, range(len(model.study))), strict=True))


class _Row(NamedTuple):
    usual: Usual
    scored: Scored
    read: kinds.Readings
    values: Values
    row: int
    size: float  # of the person, over the template's

    def covariates(self, measure: str = "") -> Array:
        return np.asarray(self.usual.covariates_of([self.values], measure)[0])

    def _known(self, measure: str) -> list[str]:
        scores = self.scored.get(measure, {})
        return [name for name in scores if np.isfinite(scores[name].z[self.row]).any()]

    def maps(self, measure: str) -> dict[str, PersonMap]:
        (unit_name, factor), found = self.usual.units[measure], {}
        factor *= self.size if measure == kinds.DISPLACEMENT else 1
        for name in self._known(measure):
            scores, trend = self.scored[measure][name], self.usual.maps[measure][name].trend
            gaps = self.read.maps[measure][name][self.row] - trend.expected(
                self.covariates(measure)
            )
            gaps = gaps[:, 0] if gaps.shape[1] == 1 else np.linalg.norm(gaps, axis=1)
            p_fwe = self.usual.p_fwe(measure, scores.evidence[self.row])
            found[name] = PersonMap(scores.z[self.row], p_fwe, factor * gaps, unit_name)
        return found

    def centiles(self, measure: str) -> dict[str, Centile]:
        found = {}
        for name in self._known(measure):
            z = self.scored[measure][name].z[self.row].item()
            value = self.read.totals[measure][name][self.row]
            median = self.usual.totals[measure][name].trend.expected(self.covariates(measure))
            found[name] = Centile(
                float(100 * ndtr(z)), z, *np.exp([value, median]).ravel().tolist()
            )
        return found


def _placed(shape: Shape, moves: Array, alignment: Array, is_mirrored: bool) -> Shape:
    points = apply(alignment, shape.points + moves)
    placed = shape.with_points(points) if isinstance(shape, Surface | Bundle) else Landmarks(points)
    return mirror_image(placed) if is_mirrored else placed


def _quality(model: Model, subject: str, own: _Row) -> tuple[str, list[Note]]:
    """A broken label has a cut face or more pieces, which unusual anatomy has not."""

    def far(measure: str, small: Collection[str] = ()) -> dict[str, Centile]:
        found = ((n, c) for n, c in own.centiles(measure).items() if c.value > _TIMES * c.expected)
        return {n: c for n, c in found if c.z > (_ODD if n in small else _FAR)}

    # Healthy structures have flat places too, but not together with a volume that is missing.
    small = [name for name, volume in own.centiles(kinds.VOLUME).items() if volume.z < -_ODD]
    faces = far(kinds.FLAT_FACE, small).items()
    notes, cut = [], {name: face.value for name, face in faces if face.value > _LARGE_FACE}
    holes = []
    for name, shape in model.study[subject].items():
        usual, signs = model.template[name], []
        if name in cut:
            signs.append(f"a flat face on {cut[name]:.0%} of its surface, as if it were cut off")
        if isinstance(shape, Surface) and topology.is_solid(usual):
            stray = kinds.stray_share(shape, usual)
            if stray > own.usual.strays.get(name, kinds.STRAY_STEP):
                signs.append(f"{stray:.0%} of its surface in further pieces")
            if not topology.is_solid(shape):
                text = '"{structure}" has a hole, so its volume is that of the fit.'
                holes.append(Note("hole", text, [subject], structure=name))
        if signs:
            text = '"{structure}" has {signs}. Correct the segmentation, and assess it again.'
            notes.append(Note("broken", text, [subject], structure=name, signs=joined(signs)))
    broken = {note.values["structure"] for note in notes}
    rough = {
        name: error
        for name, error in far(kinds.FIT_ERROR).items()
        if name not in broken and error.value > _LARGE_ERROR * radius(model.template[name])
    }
    told = (note for note in model.notes if note.code == "poor-fit" and subject in note.subjects)
    poor = rough.keys() & {note.values["structure"] for note in told}
    for name, error in rough.items():
        text = (
            'The template fits "{structure}" to {error:.2g} mm, against {usual:.2g} mm as a rule. '
        )
        text += "Check its label and its frame." if name in poor else "Look at its segmentation."
        values: dict[str, Any] = {"structure": name, "error": error.value, "usual": error.expected}
        notes.append(Note("poor-fit", text, [subject], **values))
    return BROKEN if broken else POOR_FIT if poor else GOOD, notes + holes
