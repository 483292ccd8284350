"""Measures how often planted differences are found, and how well they are placed and sized.

python3 Testing/run.py python Testing/benchmarks/effects.py power|intervals|classifiers|anchor
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from scipy.stats import norm
from support import nuclei
from support.simulation import classified, covered, planted_study, question_of

import shapecomplex as sc
from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measure_finding import measure_overview
from shapecomplex.analyses.compare.measures import Measured, compare_values
from shapecomplex.compute.workers import Workers
from shapecomplex.progress import silent

FRESH = 50_000  # seeds that had no part in choosing a constant
SIZES = {"spread out": 0.55, "local": 2.0, "size": 0.022}  # near 80% power
STRUCTURES = ("hippocampus", "amygdala", "putamen")


def rejected(kind, size, seed):
    """Four single tests, the one against the surroundings, and the headline."""
    with Workers(1):
        found, _ = planted_study(kind, size, seed)
    singles = found.p_overall, found.p_pointwise, found.contrasts[0].volumes["x"].p
    return np.array([*singles, found.hotelling_p, found.p_local, found.p_value]) <= 0.05


def power(pool):
    print("effect: whole complex, strongest point, volume, paper's T², surroundings, headline")
    for kind, size in SIZES.items():
        for first, count in ((0, 200), (200, 400), (FRESH, 1000)):
            seeds = range(first, first + count)
            rates = np.mean(list(pool.map(partial(rejected, kind, size), seeds, chunksize=25)), 0)
            size *= 2.8 / (1.96 + norm.ppf(rates[:4].max()))  # towards 80% for the best of four
        print(f"{kind}:", rates.round(3), flush=True)


def covering(kind, size, anchor, seed):
    with Workers(1):
        return covered(kind, size, seed, anchor)


def lesion_covered(drop, seed):
    """Of values such as FA: the mean, the map, and the peak."""
    random, group = np.random.default_rng(seed), np.repeat([0, 1], 10)
    true = -drop * np.exp(-((np.arange(200) - 80) ** 2) / 12**2)
    smooth = np.exp(-((np.arange(200) - np.arange(200)[:, None]) ** 2) / 4**2)
    values = 0.6 + random.normal(0, 0.015, (20, 200)) @ smooth + np.outer(group, true)
    regions = {"x": Measured(values, values.mean(axis=1))}
    question, settings = question_of({"group": group}), MeasureSettings(permutations=99)
    (found,) = compare_values(question, regions, settings, Workers(1), silent).contrasts
    maps = found.maps["x"]
    at = np.abs(maps.difference).tolist().index(abs(measure_overview(maps).peak_difference))
    pairs = [
        (found.means["x"].interval, true.mean()),
        (maps.interval.T, true),
        (maps.peak.interval, true[at] * np.sign(maps.difference[at])),
    ]
    return [np.mean((low <= truth) & (truth <= high)) for (low, high), truth in pairs]


def intervals(pool):
    seeds = range(FRESH, FRESH + 1000)
    print("effect: volume, normal part, area, peak, what is ruled out")
    local = [("local", size, anchor) for anchor in ("all", "auto") for size in (0, 2, 4)]
    for planted in (*local, ("spread out", 0.55, "all")):
        found = list(pool.map(partial(covering, *planted), seeds, chunksize=25))
        print(*planted, np.mean(found, axis=0).round(3), flush=True)
    print("drop in FA: mean, map, peak")
    for drop in (0, 0.05, 0.1):
        found = list(pool.map(partial(lesion_covered, drop), seeds, chunksize=25))
        print(drop, np.mean(found, axis=0).round(3), flush=True)


def classifiers(pool):
    print("covered: sensitivity, specificity, balanced accuracy, AUC; the last two wholly above it")
    features = ((30, 0), (None, 0), (30, 2.2), (None, 6))
    for gori, sizes, (count, gap) in product((False, True), ((5, 5), (10, 10), (20, 20)), features):
        study = partial(classified, sizes, count, gap, gori)
        low, high, rates = np.array(
            list(pool.map(study, range(FRESH, FRESH + 1000), chunksize=50))
        ).T
        true = rates.mean(axis=1, keepdims=True) if gap else np.full((4, 1), 0.5)
        held, above = ((low <= true) & (true <= high)).mean(axis=1), (low > true).mean(axis=1)[2:]
        scheme = "leave-one-out" if gori else "default"
        print(scheme, sizes, count or "velocities", f"{true[2, 0]:.0%}", held, above, flush=True)


def mapped(planted, structures, seed):
    """For each anchor: the share shown, the far points marked by p_fwe and TFCE, and outward."""
    study, truth = nuclei.nuclei(planted, 30, FRESH + seed, STRUCTURES[:structures])
    result, rows = sc.fit_atlas(study, threads=1), []
    for anchor in ("all", "auto"):
        test = sc.compare(result, "group", anchor=anchor, permutations=1999, threads=1)
        outward = np.mean(np.concatenate([maps.normal for maps in test.maps.values()]) > 0)
        rows.append([*nuclei.shown(test, planted, *nuclei.in_the_anatomy(result, truth)), outward])
    return rows


def anchor(pool):
    study, depth = nuclei.demo_with_its_depth()
    result = sc.fit_atlas(study)
    read = (sc.compare(result, "group", anchor=a).maps["hippocampus"] for a in ("all", "auto"))
    print(f"The demo's dent of {depth:.2f} mm:", *(f"{-maps.normal.min():.2f}" for maps in read))
    for planted, structures, count in (
        (nuclei.tail, 3, 8),
        (nuclei.tail, 1, 8),
        (nuclei.larger, 1, 4),
    ):
        found = np.array(list(pool.map(partial(mapped, planted, structures), range(count))))
        print(planted.__name__, f"in {structures}: all, then auto; mean, least, most")
        print(*(f(found, axis=0).round(3) for f in (np.mean, np.min, np.max)), sep="\n", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        {f.__name__: f for f in (power, intervals, classifiers, anchor)}[sys.argv[1]](pool)
