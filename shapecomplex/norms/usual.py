"""What is usual among the controls of a fit, and how it is carried to a new site."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.norms import readings as kinds
from shapecomplex.norms.covariates import Adjustment, Column, Values, adjustment_for
from shapecomplex.norms.quality import SUSPECT, far_out
from shapecomplex.norms.readings import Fields, Readings, readings_of, smoother_on
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import people, terms
from shapecomplex.stats.normative import (
    Norm,
    Scores,
    Smoother,
    Tail,
    Trend,
    fit_norm,
    p_of_largest,
    trend_of,
)
from shapecomplex.stats.question import as_list, is_control, picked

FEWEST, _FEWEST_AT_A_SITE, _ENOUGH = 10, 5, 30
_OTHER_SPREAD = 1.4
_OF_BOTH_SIDES = (kinds.ASYMMETRY, kinds.VOLUME_ASYMMETRY)

Scored = dict[str, dict[str, Scores]]  # by measure and structure. NaN in those who lack it.


class Whole(NamedTuple):
    """Joins the largest evidence on the map, the largest distance and the oddest volume."""

    distances: dict[str, Tail]  # by structure
    tails: tuple[Tail, ...]
    correlation: float


@dataclass(frozen=True)
class Usual:
    adjustment: Adjustment
    maps: dict[str, dict[str, Norm]]  # by measure and structure
    totals: dict[str, dict[str, Norm]]
    moves: dict[str, Trend]
    units: dict[str, tuple[str, float]]
    tails: dict[str, Tail]  # by map: of its largest evidence over all structures
    whole: Whole
    controls: int  # people
    site_controls: int = 0
    by_side: bool = False  # the left side is mirrored
    strays: dict[str, float] = field(default_factory=dict)  # the most area in further pieces

    @property
    def judged_by(self) -> str:
        return next(iter(self.maps))

    @cached_property
    def _smoothers(self) -> dict[str, Smoother]:
        return {}

    def covariates_of(self, people: Sequence[Values], measure: str = "") -> Array:
        """Both rows of a scan have one asymmetry, which was fitted on the right one."""
        side: Values = {kinds.SIDE: "right"} if measure in _OF_BOTH_SIDES else {}
        return self.adjustment.matrix([own | side for own in people])

    def scores(self, template: Complex, people: Sequence[Values], read: Readings) -> Scored:
        found: Scored = {}
        for measure, name, norm, values in self._matched(read):
            if norm.local_spread is not None and name not in self._smoothers:
                self._smoothers[name] = smoother_on(template[name])
            scores = norm.scores(
                self.covariates_of(people, measure), values, self._smoothers.get(name)
            )
            found.setdefault(measure, {})[name] = scores
        return found

    def _matched(self, read: Readings) -> Iterator[tuple[str, str, Norm, Array]]:
        given = read.totals | read.maps
        for measure, norms in (self.totals | self.maps).items():
            for name in (name for name in norms if name in given.get(measure, {})):
                yield measure, name, norms[name], given[measure][name]

    def p_values(self, scored: Scored) -> Array:
        parts = _parts(
            scored, self.judged_by, self.whole.distances, bool(self.totals[kinds.VOLUME])
        )
        z = np.fmax.reduce([t.z(own) for t, own in zip(self.whole.tails, parts, strict=True)])
        return p_of_largest(z, len(parts), self.whole.correlation)

    def p_fwe(self, measure: str, evidence: Array) -> Array:
        return ndtr(-self.tails[measure].z(evidence))


pin_tags({"Usual": Usual, "Whole": Whole, "Norm": Norm, "Trend": Trend, "Tail": Tail})
pin_tags({"Adjustment": Adjustment, "Column": Column})


def _has(values: Array) -> Array:
    return np.asarray(np.isfinite(values).any(axis=(1, 2)))


def _largest(scores: Mapping[str, Scores], count: int) -> Array:
    each = [np.fmax.reduce(own.evidence, axis=1) for own in scores.values()]
    return np.fmax.reduce([np.full(count, np.nan), *each])


def _parts(scored: Scored, by: str, distances: Mapping[str, Tail], volumes: bool) -> list[Array]:
    """Each is positive, with a logarithm that is roughly normal among controls."""
    own = scored[by]
    farthest = np.fmax.reduce([distances[name].z(own[name].distance) for name in own])
    parts = [_largest(own, len(farthest)), np.exp(farthest / 4)]
    oddest = _largest(scored.get(kinds.VOLUME, {}), len(farthest))
    return parts + [1 + oddest] * volumes


class Controls(NamedTuple):
    subjects: list[str]  # sorted, so that the table's order changes nothing
    blocks: Array
    adjustment: Adjustment
    covariates: Array


def controls_of(
    model: Model, adjust: Any, only: Any, exclude: Any, odd: Sequence[str] = ()
) -> tuple[Controls, list[Note]]:
    """Raises all that is wrong with the question. ``odd`` subjects are left out too."""
    study, problems, notes = model.study, Problems(), []
    covariates = {people.FROM_IDS: people.people_in_ids(study)} | study.covariates  # for exclude
    asked = [terms.term_of(term, study.covariates, problems) for term in as_list(adjust)]
    if kinds.both_sides(model) is not None:
        asked.append((terms.Factor(kinds.SIDE),))
    columns = list(dict.fromkeys(factor.column for term in asked for factor in term))
    kept, lacking, chosen = picked(study.subjects, covariates, columns, exclude, only, problems)
    if lacking:
        text = "Left out of the norms, for a missing covariate: {subjects}."
        notes.append(Note("left-out", text, lacking))
    subjects = sorted(set(kept) - set(odd))
    remedy = "Pick them, as in --only {}={}. To take everyone, name all its values there."
    _refuse_patients(study, subjects, [*columns, *dict(chosen)], remedy)
    blocks = _people(study, subjects, columns)
    _check_count(count := len(set(blocks)), 0)
    adjustment = adjustment_for(list(dict.fromkeys(asked)), covariates, subjects)
    values = [
        {n: c.checked(covariates[n][s]) for n, c in adjustment.columns.items()} for s in subjects
    ]
    _check_count(count, (matrix := adjustment.matrix(values)).shape[1])
    return Controls(subjects, blocks, adjustment, matrix), notes


def _people(study: Study, subjects: Sequence[str], used: Collection[str]) -> Array:
    """A number for each subject's person."""
    covariates = {people.FROM_IDS: people.people_in_ids(study)} | study.covariates
    tying = (
        people.ties_of(column, subjects)
        for name, column in covariates.items()
        if people.is_person(name) and name not in used and not people.is_answer(name, column)
    )
    return np.unique(min([*tying, subjects], key=lambda own: len(set(own))), return_inverse=True)[1]


def _refuse_patients(
    study: Study, subjects: Sequence[str], used: Collection[str], remedy: str
) -> None:
    for name, column in study.covariates.items():
        labels = sorted({terms.label_of(column[s]) for s in subjects if s in column})
        control = next(filter(is_control, labels), "")
        if control and len(labels) > 1 and name not in used:
            raise InputError(
                f'"{name}" has {listed(labels)}, and norms are of controls alone. '
                + remedy.format(name, control)
            )


def _check_count(count: int, coefficients: int) -> None:
    if count < FEWEST + coefficients:
        why = f", with {coefficients} for what is adjusted for" * bool(coefficients)
        raise InputError(
            f"Norms need at least {FEWEST + coefficients} controls{why}, and there are {count}. "
            f"Add controls{', or adjust for less' * bool(coefficients)}."
        )


def fit_usual(
    model: Model, adjust: Any, only: Any, exclude: Any, job: Job
) -> tuple[Usual, list[Note]]:
    """The notes name subjects, and so are no part of the norms."""
    controls, notes = controls_of(model, adjust, only, exclude)
    job.report("Measuring the controls", 0, 1)
    read = readings_of(model, job.workers)
    job.report("Measuring the controls", 1, 1)
    odd = {s for note in model.notes if note.code in SUSPECT for s in note.subjects}
    judged = dict([next(iter(read.maps.items()))])
    for scores in next(iter(_fitted(model, controls, judged, job)[1].values()), {}).values():
        known = np.isfinite(scores.distance)
        odd |= set(
            np.array(controls.subjects)[known][far_out(scores.distance[known] + 1e-3)].tolist()
        )
    if left_out := sorted(odd & set(controls.subjects)):
        text = (
            "Left out of the norms, for being very unlike the other controls: {subjects:all}. "
            "Check their segmentations."
        )
        notes.append(Note("odd-controls", text, left_out))
        controls = controls_of(model, adjust, only, exclude, left_out)[0]
    (maps, scored), (totals, more) = (
        _fitted(model, controls, f, job) for f in (read.maps, read.totals)
    )
    by, count = next(iter(maps)), len(controls.subjects)
    if lacking := [name for name in model.template if name not in maps[by]]:
        raise InputError(
            f"Too few controls have {listed(lacking)}, or it is the same in all of them. Add "
            "controls, or fit again without that column."
        )
    # One who lacks a structure has a smaller largest value than one who has all.
    has = np.sum([np.isfinite(scores.distance) for scores in scored[by].values()], axis=0)
    full = has >= np.sort(has)[-max(FEWEST, count // 2)]
    tails = {m: _tail(_largest(own, count), full) for m, own in scored.items() if own}
    distances = {name: Tail.of(scores.distance) for name, scores in scored[by].items()}
    parts = _parts(scored | more, by, distances, bool(totals[kinds.VOLUME]))
    rows = list(map(model.row_of, controls.subjects))
    moves = {
        name: trend_of(controls.covariates[_has(own)], own[_has(own)])
        for name, own in ((name, read.moves[name][rows]) for name in maps[by])
    }
    maps = {measure: norms for measure, norms in maps.items() if norms}
    whole, people_count = _whole(parts, distances, full), len(set(controls.blocks))
    if people_count < _ENOUGH:
        text = "With only {count} controls, only large deviations show. {enough} do better."
        notes.append(
            Note("few-controls", text, severity="info", count=people_count, enough=_ENOUGH)
        )
    usual = Usual(
        controls.adjustment,
        maps,
        totals,
        moves,
        read.units,
        tails,
        whole,
        people_count,
        by_side=kinds.both_sides(model) is not None,
        strays=kinds.stray_limits(model, controls.subjects),
    )
    return usual, notes


def _tail(statistics: Array, full: Array) -> Tail:
    return Tail.of(
        statistics[full] if np.isfinite(statistics[full]).sum() >= FEWEST else statistics
    )


def _whole(parts: Sequence[Array], distances: dict[str, Tail], full: Array) -> Whole:
    tails = tuple(_tail(own, full) for own in parts)
    z = np.nan_to_num([tail.z(own) for tail, own in zip(tails, parts, strict=True)])
    z /= np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
    correlation = (z @ z.T)[np.triu_indices(len(z), 1)].mean()
    return Whole(distances, tails, float(np.clip(correlation, 0, 0.9)))


def _fitted(
    model: Model, controls: Controls, fields: Fields, job: Job
) -> tuple[dict[str, dict[str, Norm]], Scored]:
    rows = np.array([*map(model.row_of, controls.subjects)])
    sides, fewest = kinds.both_sides(model), FEWEST + controls.covariates.shape[1]

    def fitted(key: tuple[str, str]) -> tuple[Norm, Scores] | None:
        measure, name = key
        has = _has(values := fields[measure][name][rows])
        if measure in _OF_BOTH_SIDES and sides is not None:  # both rows of a scan hold the same
            has &= sides[rows, 1] == rows
        if len(set(controls.blocks[has])) < fewest:
            return None
        leads = measure == next(iter(fields)) and measure != kinds.VOLUME
        smoother = smoother_on(model.template[name]) if leads and values.shape[2] == 1 else None
        given = controls.covariates[has], values[has], controls.blocks[has]
        norm, scores = fit_norm(*given, leads, smoother)
        if not np.isfinite(scores.z).any():  # nothing varies
            return None
        everyone = Scores(*(np.full((len(rows), *part.shape[1:]), np.nan) for part in scores))
        for whole, part in zip(everyone, scores, strict=True):
            whole[has] = part
        return norm, everyone

    keys = [(measure, name) for measure, by in fields.items() for name in by]
    found = dict(zip(keys, job.map(fitted, keys, "Fitting the norms"), strict=True))
    return tuple(  # type: ignore[return-value]
        {m: {n: own[part] for n in by if (own := found[m, n])} for m, by in fields.items()}
        for part in (0, 1)
    )


def check_site(usual: Usual, study: Study) -> None:
    columns = usual.adjustment.columns
    _refuse_patients(study, study.subjects, columns, "Keep the rows whose {} is {}.")
    whole = [subject for subject in study if study[subject].keys() >= usual.moves.keys()]
    if (count := len(set(_people(study, whole, columns)))) < _FEWEST_AT_A_SITE:
        raise InputError(
            f"A site is calibrated from at least {_FEWEST_AT_A_SITE} of its controls, each with "
            f"{listed(list(usual.moves))}, and there are {count}. Add people."
        )


def at_site(
    usual: Usual, model: Model, read: Readings, given: Mapping[str, Values]
) -> tuple[Usual, list[Note]]:
    """With each mean moved to that of the model's subjects, who are the site's controls."""
    notes, own = [], [given[s] for s in model.study]
    blocks = _people(model.study, model.study.subjects, usual.adjustment.columns)

    def recentred(trend: Trend, values: Array, measure: str = "") -> Trend:
        has = _has(values)
        return trend.recentred(
            usual.covariates_of(own, measure)[has], values[has], len(set(blocks[has]))
        )

    moved: dict[str, dict[str, Norm]] = {measure: {} for measure in usual.totals}
    for measure, name, norm, values in usual._matched(read):
        if len(set(blocks[_has(values)])) >= _FEWEST_AT_A_SITE:
            trend = recentred(norm.trend, values, measure)
            moved.setdefault(measure, {})[name] = replace(norm, trend=trend)
    if lost := [m for m in usual.maps if m not in moved]:
        text = "The site's controls lack {measures:all}, so the calibrated norms do too."
        notes.append(Note("not-calibrated", text, measures=lost))
    moves = {name: recentred(trend, read.moves[name]) for name, trend in usual.moves.items()}
    maps, totals = ({m: moved[m] for m in by if m in moved} for by in (usual.maps, usual.totals))
    usual = replace(
        usual, maps=maps, totals=totals, moves=moves, site_controls=(count := len(set(blocks)))
    )
    z = np.hstack(
        [each.z for each in usual.scores(model.template, own, read)[usual.judged_by].values()]
    )
    spread = float(np.sqrt(np.nanmean(z**2) * (count + 1) / (count - 1)))
    if not 1 / _OTHER_SPREAD < spread < _OTHER_SPREAD:
        text = (
            "The site's controls vary {ratio:.1f} times as much as those of the norms, and only "
            "the means were calibrated. Check their segmentations, or make the site's own norms."
        )
        notes.append(Note("site-spread", text, ratio=spread))
    return usual, notes
