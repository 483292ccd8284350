"""Made-up people who are scanned several times, with a change that is known in closed form."""

import numpy as np

import shapecomplex as sc
from support.shapes import arcs, egg, posed, random_pose

MARKS = np.random.default_rng(3).uniform(-12, 12, (14, 3))
MARKS -= MARKS.mean(axis=0)
TIMES = {"time": "age", "person": "person"}
QUICK = TIMES | {"deformation_width": 9, "iterations": 15}


def people(shapes_at, count=12, visits=(2, 3, 4), seed=0):
    """``shapes_at(index, years from that person's mean time, random)`` gives one scan.

    Each comes in a pose of its own. The groups a and b alternate.
    """
    random, shapes, rows = np.random.default_rng(seed), {}, {}
    for index in range(count):
        years = np.cumsum(random.uniform(0.7, 1.3, visits[index // 2 % len(visits)]))
        start = random.uniform(68, 71)
        for visit, time in enumerate(years):
            subject = f"p{index:02}_v{visit}"
            shapes[subject] = posed(
                random_pose(random), shapes_at(index, time - years.mean(), random)
            )
            rows[subject] = f"p{index:02}", "ab"[index % 2], "FM"[index // 2 % 2], start + time
    names = enumerate(("person", "group", "sex", "age"))
    return sc.Study(shapes, {n: {s: row[i] for s, row in rows.items()} for i, n in names})


def growing_marks(growth=(0.01, 0.03), noise=0.01, spread=0.4):
    """Landmarks that move away from their centre, in each group at its own share a year."""

    def shapes_at(index, years, random):
        own = MARKS + np.random.default_rng(index).normal(0, spread, MARKS.shape)
        moved = own + growth[index % 2] * years * MARKS + random.normal(0, noise, MARKS.shape)
        return {"marks": sc.Landmarks(moved)}

    return shapes_at


def shrinking_eggs(losses=(0.005, 0.03), noise=0.002, bundle=False):
    """A closed surface whose log volume falls by that much a year, each time in another mesh."""

    def shapes_at(index, years, random):
        own = np.array([10, 7, 5]) * np.random.default_rng(index).uniform(0.88, 1.12, 3)
        shape = egg(own, (0, 0, 0), 300 + int(random.integers(12)))
        scale = np.exp(-losses[index % 2] * years / 3 + random.normal(0, noise / 3))
        lines = {"arcs": arcs(index, 4, lift=0.5 * years * (index % 2))} if bundle else {}
        return {"egg": shape.with_points(scale * shape.points)} | lines

    return shapes_at


def with_columns(study, **columns):
    return sc.Study(dict(study), study.covariates | columns)


def rows_of(study, subjects):
    columns = {n: {s: by[s] for s in subjects if s in by} for n, by in study.covariates.items()}
    return sc.Study({subject: study[subject] for subject in subjects}, columns)


def growth_of(result, velocities):
    """The share a year by which these make the landmarks move away from their centre."""
    arms = result.template["marks"].points - result.template["marks"].points.mean(axis=0)
    return np.vdot(velocities["marks"], arms) / np.vdot(arms, arms)
