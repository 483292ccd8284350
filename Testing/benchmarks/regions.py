"""How near a region's effect is to the true mean over it, and how often its interval holds that.

python3 Testing/run.py python Testing/benchmarks/regions.py [STUDIES]
"""

import sys

import numpy as np
from support import simulation

from shapecomplex.shapes.geometry import point_masses

PLANTED = [("local", 2.0), ("local", 3.0), ("local", 6.0), ("spread out", 1.0), ("spread out", 2.0)]


def regions_of(kind, size, seed):
    """For each: its rank, the truth, the map's own mean, the effect and its interval."""
    test, effect = simulation.planted_study(kind, size, seed, permutations=199)
    true = simulation.structure(effect[None]).displacements[0]
    seen, masses = test.contrasts[0].maps["x"].displacement, point_masses(simulation.SURFACE)
    for rank, patch in enumerate(test.regions):
        way = seen / np.linalg.norm(seen, axis=1, keepdims=True)
        way = patch.sign * simulation.NORMALS if patch.kind == "across" else way
        truth = np.average((true * way).sum(axis=1)[patch.points], weights=masses[patch.points])
        yield rank, truth, abs(patch.seen), patch.mean.effect, *patch.mean.interval


def main(studies):
    print("planted, which, regions, truth, the map's mean, effect, intervals that hold")
    for kind, size in PLANTED:
        rows = np.array([row for seed in range(studies) for row in regions_of(kind, size, seed)])
        for which, own in ("first", rows[rows[:, 0] == 0]), ("others", rows[rows[:, 0] > 0]):
            _, truth, seen, effect, low, high = own.T
            ratios = (f"{values.mean():.2f}" for values in (truth, seen, effect))
            held = f"{np.mean((low <= truth) & (truth <= high)):.0%}"
            print(f"{kind} {size}", which, len(own), *ratios, held, sep=", ")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
