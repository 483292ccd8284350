"""Time and peak memory of reducing a made-up cortico-striatal bundle to prototypes.

python3 Testing/run.py python Testing/benchmarks/prototypes.py [STREAMLINES] [--verify]

``--verify`` also takes the exact error. It needs all pairs: try it with a few thousand.
"""

import argparse
import time

import numpy as np
from measuring import gigabytes

import shapecomplex as sc
from shapecomplex.metrics.orientation import running_alike
from shapecomplex.metrics.weighted_currents import default_widths, squared_norm


def fan(count, seed=0):
    """From a nucleus to patches of cortex in steps of 1 mm. Half run backward, and 1% stray."""
    rng = np.random.default_rng(seed)
    patches = rng.normal(0, (0.6, 0.25), (40, 2))
    lines = []
    for patch in rng.integers(len(patches), size=count):
        a, b = patches[patch] + rng.normal(0, 0.07, 2)
        outward = np.array([np.sin(a) * np.cos(b), np.sin(b), np.cos(a) * np.cos(b)])
        deep = outward * (14, 6, 4) + rng.normal(0, 2, 3)
        cortex = outward * rng.normal(65, 2.5)
        if rng.random() < 0.01:
            cortex += rng.normal(0, 30, 3)
        t = np.linspace(0, 1, int(np.linalg.norm(cortex - deep)) + 5)[:, None]
        line = deep + t * (cortex - deep) + np.sin(np.pi * t) * (0, 9, 3)
        line += np.sin(np.pi * t * [1, 2, 3]) @ rng.normal(0, 0.8, (3, 3))
        lines.append(line[:: rng.choice([1, -1])])
    return sc.Bundle(lines)


def main(count, verify):
    sc.prototypes(fan(50))  # compiles the kernels
    bundle = fan(count)
    started = time.perf_counter()
    few = sc.prototypes(bundle)
    cost = f"{time.perf_counter() - started:.0f} s and {gigabytes():.1f} GB"
    print(f"{count:,} streamlines become {len(few.weights)} prototypes in {cost}.")
    if verify:
        bundle = running_alike(bundle)
        widths = default_widths([bundle])
        missing = sc.squared_distance(few, bundle, metric="weighted-current", width=widths)
        print(f"exact error {np.sqrt(missing / squared_norm(bundle, widths)):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100_000)
    parser.add_argument("--verify", action="store_true")
    main(**vars(parser.parse_args()))
