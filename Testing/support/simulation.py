"""Studies of smooth random displacements, which go to the statistics without a fit."""

import numpy as np

from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.analyses.compare.shapes import compare
from shapecomplex.compute.workers import Workers
from shapecomplex.plugins.interface import Structure
from shapecomplex.progress import silent
from shapecomplex.stats.question import ask
from support.reference import kernel
from support.shapes import ellipsoid

POINTS = ellipsoid((25, 12, 8), count=300).points
CONTROL_POINTS = POINTS[::5]


def random_momenta(random, subjects):
    """Broad and fine variation, as anatomy has."""
    broad = kernel(CONTROL_POINTS, CONTROL_POINTS, 20) / 8
    fine, other = random.normal(size=(2, subjects, len(CONTROL_POINTS), 3))
    return 0.3 * fine + 0.5 * broad @ other


def structure(momenta, present=None):
    velocities, moves = (kernel(x, CONTROL_POINTS, 7) @ momenta for x in (CONTROL_POINTS, POINTS))
    return Structure(np.ones(len(momenta), bool) if present is None else present, velocities, moves)


def question_of(columns, by="group", **asked):
    ids = [f"s{i:03d}" for i in range(len(columns[by]))]
    covariates = {
        name: {
            s: v if isinstance(v, str) else float(v)
            for s, v in zip(ids, values, strict=True)
            if v is not None
        }
        for name, values in columns.items()
    }
    return ask(ids, covariates, by, **asked)


def run(structures, columns, permutations=199, seed=0, **asked):
    settings = CompareSettings(permutations=permutations, seed=seed)
    return compare(question_of(columns, **asked), structures, settings, Workers(1), silent)


def null_study(design, seed):
    """Structures, covariates and the question, for a design in which nothing is to be found."""
    random = np.random.default_rng(seed)
    sizes = {"unequal spreads": (30, 10), "three groups": (8, 8, 8)}.get(design, (10, 10))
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
    structures = {"x": structure(momenta)}
    if design == "missing structure":  # mostly in one group, and with nothing fitted there
        present = ~np.isin(np.arange(20), [0, 12, 13, 14, 15])
        other = (momenta + random_momenta(random, 20) + 2) * present[:, None, None]
        structures["y"] = structure(other, present)
    return structures, columns, asked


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
)


def rejections(design, seed, permutations=199):
    """Whether the headline, either corrected map, and the paper's T² reject at 5%."""
    structures, columns, asked = null_study(design, seed)
    found = run(structures, columns, permutations, seed, **asked)
    maps = [own for contrast in found.contrasts for own in contrast.maps.values()]
    p_fwe, p_fdr = (min(getattr(own, name).min() for own in maps) for name in ("p_fwe", "p_fdr"))
    return np.array([found.p_value, p_fwe, p_fdr, found.hotelling_p]) <= 0.05 + 1e-12
