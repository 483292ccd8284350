"""Studies of smooth random displacements, which go to the statistics without a fit."""

from dataclasses import replace

import numpy as np

from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.analyses.compare.shape_maps import overview
from shapecomplex.analyses.compare.shapes import compare
from shapecomplex.compute.workers import Workers
from shapecomplex.plugins.interface import Structure
from shapecomplex.progress import silent
from shapecomplex.shapes.topology import outward, point_normals
from shapecomplex.stats.classify import folds_for, leave_one_out, summarise, train
from shapecomplex.stats.question import ask
from support.reference import kernel
from support.shapes import ellipsoid

SURFACE = outward(ellipsoid((25, 12, 8), count=300))
POINTS, NORMALS = SURFACE.points, point_normals(SURFACE)
_CORNERS = np.eye(len(POINTS))[SURFACE.triangles].sum(axis=1)
CONTROL_POINTS = POINTS[::5]


def random_momenta(random, subjects):
    """Broad and fine variation, as anatomy has."""
    broad = kernel(CONTROL_POINTS, CONTROL_POINTS, 20) / 8
    fine, other = random.normal(size=(2, subjects, len(CONTROL_POINTS), 3))
    return 0.3 * fine + 0.5 * broad @ other


def structure(momenta, present=None):
    velocities, moves = (kernel(x, CONTROL_POINTS, 7) @ momenta for x in (CONTROL_POINTS, POINTS))
    return Structure(np.ones(len(momenta), bool) if present is None else present, velocities, moves)


def surface(momenta, present=None):
    """With all that an atlas gives of a closed surface."""
    bare = structure(momenta, present)
    corners = (POINTS + bare.displacements)[:, SURFACE.triangles]
    a, b, c = corners.transpose(2, 0, 1, 3)
    volumes = np.abs((np.cross(a, b) * c).sum(axis=(1, 2))) / 6
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=2) @ _CORNERS
    more = {"normals": NORMALS, "log_areas": np.log(areas), "volumes": volumes}
    return replace(bare, shape=SURFACE, corresponds=False, sizes=np.log(volumes), **more)


def planted(kind, random):
    """Momenta of a difference that is spread out, local, or one of size alone."""
    if kind == "spread out":
        return random_momenta(random, 1)[0]
    if kind == "local":
        at = random.integers(len(CONTROL_POINTS))
        return np.outer(np.arange(len(CONTROL_POINTS)) == at, NORMALS[5 * at])
    moves = kernel(POINTS, CONTROL_POINTS, 7)
    return np.linalg.solve(moves.T @ moves + 1e-3 * np.eye(moves.shape[1]), moves.T @ POINTS)


def question_of(columns, by="group", **asked):
    ids = [f"s{i:03d}" for i in range(len(next(iter(columns.values()))))]
    covariates = {
        name: {
            s: v if isinstance(v, str) else float(v)
            for s, v in zip(ids, values, strict=True)
            if v is not None
        }
        for name, values in columns.items()
    }
    return ask(ids, covariates, by, **asked)


def run(structures, columns, permutations=199, seed=0, anchor="auto", **asked):
    settings = CompareSettings(permutations=permutations, seed=seed, anchor=anchor)
    return compare(question_of(columns, **asked), structures, settings, Workers(1), silent, "rigid")


def null_study(design, seed):
    """Structures, covariates and the question, for a design in which nothing is to be found."""
    random = np.random.default_rng(seed)
    if design in FURTHER_DESIGNS:
        momenta, mains, columns, asked = _further_study(design, random)
        return {"x": _plus(surface(momenta), mains)}, columns, asked
    sizes = {"unequal spreads": (30, 10), "three groups": (8, 8, 8), "uneven score": (30, 10)}.get(
        design, (10, 10)
    )
    group = np.repeat(np.arange(len(sizes)), sizes)
    momenta, columns, asked = (
        random_momenta(random, len(group)),
        {"group": [f"g{g}" for g in group]},
        {},
    )
    if design in ("confounder", "number"):
        columns["age"] = random.normal(60 + 8 * group, 6)
    if design == "confounder":
        momenta += columns["age"][:, None, None] * 0.15 * random_momenta(random, 1)
        asked = {"adjust": ["age"]}
    elif design == "number":
        momenta += group[:, None, None] * random_momenta(random, 1)
        asked = {"by": "age", "adjust": ["group"]}
    elif design in ("paired scans", "repeat scans"):
        person = (
            np.arange(20) % 10
            if design == "paired scans"
            else np.repeat(np.arange(10), [1, 2, 3, 2, 2] * 2)
        )
        momenta += 3 * random_momenta(random, 10)[person]
        columns["person"], asked = person, {"blocks": "person"}
    elif design == "small sites":
        columns["site"] = list("aaaabbcdefaaaabbghhh")
        columns["scanner"] = list("xyzxxxxxxxxxxxxxxxxx")
        momenta += 2 * random_momenta(random, 8)[np.unique(columns["site"], return_inverse=True)[1]]
        asked = {"adjust": ["site", "scanner"]}
    elif design in ("rescanned visits", "own trends"):
        person, visit = np.arange(32) // 4, np.arange(32) % 4
        time = visit // 2 if design == "rescanned visits" else visit + random.uniform(0, 0.5, 32)
        momenta = 0.3 * random_momenta(random, 32) + 2 * random_momenta(random, 8)[person]
        momenta += time[:, None, None] * random_momenta(random, 8)[person]
        columns, asked = {"group": time, "person": person}, {"blocks": "person"}
    elif design == "unequal spreads":
        momenta[group == 1] *= 1.5
    elif design == "uneven score":
        momenta[group == 1] *= 2
        columns = {"group": group * random.uniform(5, 20, 40)}
    structures = {"x": surface(momenta)}
    if design == "missing structure":  # mostly in one group, and with nothing fitted there
        present = ~np.isin(np.arange(20), [0, 12, 13, 14, 15])
        other = (momenta + random_momenta(random, 20) + 2) * present[:, None, None]
        structures["y"] = surface(other, present)
    return structures, columns, asked


def _plus(structure, momenta):
    """To first order, or effects that add up in the momenta would interact in areas and volumes."""
    ahead, back = surface(1e-4 * momenta), surface(-1e-4 * momenta)
    names = ("velocities", "displacements", "log_areas", "volumes", "sizes")
    added = {name: (getattr(ahead, name) - getattr(back, name)) / 2e-4 for name in names}
    return replace(structure, **{name: getattr(structure, name) + added[name] for name in names})


def _further_study(design, random):
    """All that is not tested has a strong effect."""
    count = 48 if design in ("time by group", "side by sex") else 32
    rows, own = np.arange(count), random_momenta(random, count)
    first, second, third = 1.5 * random_momenta(random, 3)

    def along(values, effect):
        return (values - np.mean(values))[:, None, None] * effect

    group, age = rows >= 20, random.normal(size=count)
    columns, asked = {"group": np.where(group, "b", "a"), "age": 60 + 8 * (age + 0.5 * group)}, {}
    if design == "group by age":
        mains = along(group, first) + along(columns["age"] / 8, second)
        asked = {"by": "group:age"}
    elif design == "group by sex":
        columns["sex"] = np.where(rows % 3 == 0, "m", "f")
        mains = along(group, first) + along(rows % 3 == 0, second)
        asked = {"by": "group:sex"}
    elif design == "two numbers":
        columns["dose"] = random.uniform(0, 3, count)
        mains = along(columns["dose"], first) + along(columns["age"] / 8, second)
        asked = {"by": "dose:age"}
    elif design in ("time by group", "side by sex"):
        each = 3 if design == "time by group" else 2
        person, time = rows // each, rows % each + (each == 3) * random.uniform(0, 0.6, count)
        group = person >= 0.6 * person.max()
        own = 0.4 * own + 2 * random_momenta(random, 24)[person]
        own += time[:, None, None] * 0.5 * random_momenta(random, 24)[person]
        mains = along(group, first) + along(time, second)
        columns = {"group": np.where(group, "b", "a"), "time": time, "person": person}
        asked = {"by": "time:group"}
    elif design == "a curve adjusted for":
        bent = (columns["age"] / 8 - 7.5) ** 2
        mains = along(bent, 0.3 * first) + along(columns["age"] / 8, second)
        asked = {"adjust": ["spline(age)"]}
    elif design == "a curve tested":
        mains, asked = along(group, first), {"by": "spline(age)", "adjust": ["group"]}
    elif design == "sites of unlike spread":
        columns["site"] = site = np.r_[[1] * 14, [2] * 6, [1] * 5, [2] * 7]
        own, mains = own * np.where(site == 2, 2.5, 1)[:, None, None], along(site, third)
        asked = {"adjust": ["category(site)"]}
    return own, mains, columns, asked


FURTHER_DESIGNS = (
    "group by age",
    "group by sex",
    "two numbers",
    "time by group",
    "side by sex",
    "a curve adjusted for",
    "a curve tested",
    "sites of unlike spread",
)
NULL_DESIGNS = (
    "two groups",
    "confounder",
    "paired scans",
    "unequal spreads",
    "repeat scans",
    "three groups",
    "number",
    "missing structure",
    "small sites",
    "rescanned visits",
    "own trends",
    "uneven score",
    *FURTHER_DESIGNS,
)


MAPS = ("p_fwe", "p_fdr", "p_tfce", "p_fwe_log_area")


def rejections(design, seed, permutations=199):
    """Whether the headline, each kind of map, and the paper's T² reject at 5%."""
    structures, columns, asked = null_study(design, seed)
    found = run(structures, columns, permutations, seed, **asked)
    maps = [own for contrast in found.contrasts for own in contrast.maps.values()]
    least = [min(getattr(own, name).min() for own in maps) for name in MAPS]
    return np.array([found.p_value, *least, found.hotelling_p]) <= 0.05 + 1e-12


def planted_study(kind, size, seed, sizes=(10, 10), permutations=199, anchor="all"):
    """The test, and the momenta of the true difference."""
    random, group = np.random.default_rng(seed), np.repeat([0, 1], sizes)
    effect = size * planted(kind, random)
    momenta = random_momenta(random, len(group)) + group[:, None, None] * effect
    columns = {"group": [f"g{g}" for g in group]}
    return run({"x": surface(momenta)}, columns, permutations, seed, anchor), effect


def covered(kind, size, seed, anchor="all"):
    """How many of the intervals hold the truth: volume, normal part, area, peak; and the bound."""
    found, effect = planted_study(kind, size, seed, permutations=99, anchor=anchor)
    others = random_momenta(np.random.default_rng(1), 30)
    first, second = (surface(np.vstack([others, -others]) + own) for own in (0, effect))
    volume, moves, area = (
        (getattr(second, name) - getattr(first, name)).mean(axis=0)
        for name in ("volumes", "displacements", "log_areas")
    )
    maps = found.contrasts[0].maps["x"]
    at = overview(SURFACE, maps).peak_point
    pairs = [
        (found.contrasts[0].volumes["x"].interval, volume),
        (maps.normal_interval.T, (moves * NORMALS).sum(axis=1)),
        (maps.log_area_interval.T, area),
        (maps.peak.interval, moves[at] @ maps.displacement[at] / maps.magnitude[at]),
        ((0, maps.ruled_out), np.linalg.norm(moves, axis=1).max()),
    ]
    return [np.mean((low <= true) & (true <= high)) for (low, high), true in pairs]


def classified(sizes, features, gap, gori, seed):
    """The rates' intervals, and the rates that the classifier of all subjects has on new ones.

    ``features`` is a number of independent ones, or None for velocities.
    """
    random, labels = np.random.default_rng(seed), np.repeat([0, 1], sizes)

    def drawn(labels, random=random):
        if features:
            return random.normal(size=(len(labels), features))
        momenta = random_momenta(random, len(labels))
        return (kernel(CONTROL_POINTS, CONTROL_POINTS, 7) @ momenta).reshape(len(labels), -1)

    (axis,), fresh = drawn([0], np.random.default_rng(9)), np.arange(200) % 2
    own, new = (drawn(g) + np.outer(g, gap * axis / np.linalg.norm(axis)) for g in (labels, fresh))
    question, none = question_of({"group": [f"g{g}" for g in labels]}), np.empty((200, 0))
    if gori:
        found = leave_one_out(question, lambda _: own @ own.T, 1, seed)
        first, second = (own[labels == group].mean(axis=0) for group in (0, 1))
        scores = (new - (first + second) / 2) @ (second - first)
    else:
        folds = folds_for(question, None, seed)[1]
        rules = [train(own[~held], labels[~held], none[: sum(~held)], 0.1) for held in folds]
        each = [
            r.scores(own[held], none[: sum(held)]) for r, held in zip(rules, folds, strict=True)
        ]
        found = summarise(question, np.nonzero(folds)[1], np.concatenate(each)[:, 0])
        scores = rules[0].scores(new, none)[:, 0]
    rates = [np.mean(scores[1::2] > 0), np.mean(scores[::2] < 0)]
    rates += [np.mean(rates), np.mean(scores[1::2, None] > scores[::2])]
    return np.column_stack([list(found.intervals.values()), rates])
