"""The permutation test of a difference: over the whole complex, at each point, and in volume."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.models.progress import Report
from shapecomplex.shapes.types import Array
from shapecomplex.stats import statistics
from shapecomplex.stats.axes import discriminant_weights, mean_weights
from shapecomplex.stats.cautions import cautions
from shapecomplex.stats.design import Design, design_for
from shapecomplex.stats.findings import Asked, Axes, Contrast, Density, Findings, Maps, Volume
from shapecomplex.stats.measures import Structure, features_of
from shapecomplex.stats.permutations import corrected_together, draw, share_reaching, smallest_p
from shapecomplex.stats.question import Question
from shapecomplex.stats.settings import AnalysisSettings, CompareSettings

_FAINT = 0.02  # of a bundle's peak density; where it is lower, a difference is not tested


@dataclass(frozen=True)
class Part:
    """Structures that the same subjects have, and so share a design."""

    names: list[str]
    design: Design


def asked_by(question: Question, deformation: str | None = None) -> Asked:
    return Asked(question.by, question.groups, question.adjust, question.blocks, deformation)


def parts_of(question: Question, present: Mapping[str, Array]) -> tuple[list[Part], list[str]]:
    """The parts that can be tested, the largest first, and why the others cannot."""
    design_for(question)  # if everyone together allows no test, that is the message
    sharing: dict[bytes, list[str]] = {}
    for name, mask in present.items():
        sharing.setdefault(mask.tobytes(), []).append(name)
    parts, reasons = [], []
    for names in sharing.values():
        try:
            parts.append(Part(names, design_for(question, present[names[0]])))
        except InputError as error:
            reasons.append(
                f"Not tested, since too few subjects have it: {', '.join(names)}. {error}"
            )
    if not parts:
        raise InputError(*reasons)
    return sorted(parts, key=lambda part: (-len(part.design.values), -len(part.names))), reasons


def compare(
    question: Question,
    structures: Mapping[str, Structure],
    settings: CompareSettings,
    workers: Workers,
    report: Report,
) -> Findings:
    parts, reasons = parts_of(question, {name: own.present for name, own in structures.items()})
    orders, exact = draw([part.design for part in parts], settings.permutations, settings.seed)
    designs = {name: (p.design, o) for p, o in zip(parts, orders, strict=True) for name in p.names}
    designs = {name: designs[name] for name in structures if name in designs}

    def family(measure: Callable[[Structure], Array | None]) -> Family:
        fields = {name: measure(structures[name]) for name in designs}
        return Family(
            {
                n: statistics.pointwise(*designs[n], f, workers)
                for n, f in fields.items()
                if f is not None
            }
        )

    report("Permuting", 0, 4)
    moves = family(lambda own: own.displacements)
    report("Permuting", 1, 4)
    areas = family(lambda own: own.log_areas)
    volumes = family(lambda own: None if own.volumes is None else own.volumes[:, None])
    reached = {name: _reached(structures[name]) for name in designs}
    ends = Family(
        {
            name: statistics.pointwise(
                *designs[name], _joined(structures[name].densities)[:, mask], workers
            )
            for name, mask in reached.items()
            if mask.any()
        }
    )
    report("Permuting", 2, 4)
    wholes = [
        (part.design, order, features_of([structures[name] for name in part.names]))
        for part, order in zip(parts, orders, strict=True)
    ]
    overall = [statistics.ridged_t2(*whole, settings.ridge, workers) for whole in wholes]
    report("Permuting", 3, 4)
    papers = [statistics.papers_t2(*whole, settings.modes, workers) for whole in wholes]
    templates = {
        name: statistics.plain_norm(*designs[name], own, workers)
        for name in designs
        if (own := structures[name].currents) is not None
    }
    p_fwe_templates, strongest = corrected_together(templates)
    report("Permuting", 4, 4)

    first = parts[0].design
    stops = stops_of(question, parts)
    contrasts = [
        Contrast(
            tuple(question.groups[group] for group in pair),
            {n: _maps(n, index, structures[n], designs[n][0], moves, areas) for n in designs},
            {
                n: total_of(n, index, structures[n].volumes, designs[n][0], volumes)
                for n in volumes.tests
            },
            {
                n: _densities(index, pair or stops, structures[n], designs[n][0], reached[n], p)
                for n, p in ends.p_fwe.items()
            },
        )
        for index, pair in enumerate(first.pairs or [()])
    ]
    axes = [
        Axes(
            tuple(part.names),
            question.subjects,
            np.array([mean_weights(design, stop) for stop in stops]),
            discriminant_weights(design, features, settings.ridge),
        )
        for part, (design, _, features) in zip(parts, wholes, strict=True)
    ]
    present = {name: structures[name].present for name in designs}
    return Findings(
        **common_fields(question, parts, len(orders[0]), exact, settings),
        asked=asked_by(question),
        p_value=smallest_p([*overall, moves.largest, *strongest]),
        p_templates=min(p_fwe_templates.values(), default=None),
        p_fwe_templates=p_fwe_templates,
        p_overall=smallest_p(overall),
        p_pointwise=smallest_p([moves.largest]),
        hotelling_t2=float(papers[0][0]),
        hotelling_p=smallest_p(papers),
        contrasts=tuple(contrasts),
        axes=tuple(axes),
        modes=settings.modes,
        notes=(*cautions(question, present, first, wholes[0][2]), *reasons),
    )


def _used(parts: Sequence[Part]) -> Array:
    return np.any([part.design.pooling.any(axis=0) for part in parts], axis=0)


def stops_of(question: Question, parts: Sequence[Part]) -> list[float]:
    """Where means are taken: in each group, or a standard deviation to each side of a number's."""
    values = question.values[_used(parts)]
    return list(range(len(question.groups))) or [
        values.mean() + side * values.std(ddof=1) for side in (-1, 1)
    ]


def common_fields(
    question: Question, parts: Sequence[Part], orders: int, exact: bool, settings: AnalysisSettings
) -> dict[str, Any]:
    """Those of an ``Outcome`` that say who was tested, and how."""
    used, stops, subjects = _used(parts), stops_of(question, parts), np.array(question.subjects)
    members = {
        name: tuple(subjects[used & (question.values == index)].tolist())
        for index, name in enumerate(question.groups)
    }
    return {
        "mean_values": tuple(map(float, stops)),
        "mean_names": question.groups
        or tuple(f"{question.by} {float(f'{stop:.4g}'):.12g}" for stop in stops),
        "subjects": tuple(subjects[used].tolist()),
        "sizes": {name: len(own) for name, own in members.items()},
        "members": members,
        "left_out": question.left_out,
        "paired": parts[0].design.paired,
        "blocks_used": len(np.unique(question.block[used])),
        "permutations": orders - (not exact),
        "exact": exact,
        "ridge": settings.ridge,
        "added_ridge": statistics.added_ridge(parts[0].design),
        "seed": settings.seed,
    }


class Family:
    """Point-wise tests that are corrected together: over all points, structures and pairs."""

    def __init__(self, tests: dict[str, statistics.Pointwise]) -> None:
        self.tests = tests
        self.p_fwe: dict[str, Array] = {}
        self.p_fdr: dict[str, Array] = {}
        if tests:
            self.largest = np.max([test.largest for test in tests.values()], axis=0)
            self.p_fwe = {
                n: share_reaching(self.largest, test.observed) for n, test in tests.items()
            }
            self.p_fdr = dict(
                zip(tests, yekutieli([test.p for test in tests.values()]), strict=True)
            )


def yekutieli(p_values: Sequence[Array]) -> list[Array]:
    from scipy.stats import false_discovery_control  # late: it is slow to import

    joined = np.concatenate(p_values, axis=1)
    corrected = false_discovery_control(joined.ravel(), method="by").reshape(joined.shape)
    return np.split(corrected, np.cumsum([own.shape[1] for own in p_values])[:-1], axis=1)


def _maps(
    name: str, index: int, structure: Structure, design: Design, moves: Family, areas: Family
) -> Maps:
    displacement = design.effects(structure.displacements)[index]
    normals, log_areas = structure.normals, structure.log_areas
    return Maps(
        displacement,
        None if normals is None else (displacement * normals).sum(axis=1),
        None if log_areas is None else design.effects(log_areas)[index],
        moves.p_fwe[name][index],
        moves.p_fdr[name][index],
        None if log_areas is None else areas.p_fwe[name][index],
    )


def _joined(densities: Mapping[str, Array]) -> Array:
    return np.hstack(list(densities.values()))


def _reached(structure: Structure) -> Array:
    """Which points of all surfaces a bundle's ends come near, whatever the groups."""
    if not structure.densities:
        return np.zeros(0, bool)
    mean = _joined(structure.densities)[structure.present].mean(axis=0)
    return mean > _FAINT * mean.max()


def _densities(
    index: int,
    stops: Sequence[float],
    structure: Structure,
    design: Design,
    reached: Array,
    p_fwe: Array,
) -> dict[str, Density]:
    p = np.ones(len(reached))
    p[reached] = p_fwe[index]
    parts = np.split(p, np.cumsum([own.shape[1] for own in structure.densities.values()])[:-1])
    first, second = (mean_weights(design, stop) for stop in stops)
    return {
        name: Density(first @ own, second @ own, design.effects(own)[index], own_p)
        for (name, own), own_p in zip(structure.densities.items(), parts, strict=True)
    }


def total_of(name: str, index: int, values: Array | None, design: Design, family: Family) -> Volume:
    """Of one number per subject."""
    assert values is not None
    rows = design.rows(values)
    return Volume(
        float(
            rows[design.values == design.pairs[index][0]].mean() if design.pairs else rows.mean()
        ),
        float(design.effects(values)[index]),
        float(family.tests[name].p[index, 0]),
        float(family.p_fwe[name][index, 0]),
    )
