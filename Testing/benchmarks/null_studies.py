"""Measures how often the statistics find something where there is nothing.

python3 Testing/run.py python Testing/benchmarks/null_studies.py simulated|fitted|shuffled
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from support.shapes import ellipsoid
from support.simulation import MAPS, NULL_DESIGNS, rejections

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas.demo import demo_study


def simulated(design: str, seed: int) -> np.ndarray:
    with Workers(1):
        return rejections(design, 30_000 + seed, permutations=199)


def fitted(seed: int) -> list[bool]:
    """The demo's anatomy without its dent, through alignment, atlas and test."""
    study = demo_study(per_group=6, depth=0, edge=3.0, seed=seed)
    result = sc.fit_atlas(study, deformation_width=10, metric_width=5, iterations=12, threads=1)
    test = sc.compare(result, by="group", threads=1)
    return [test.p_value <= 0.05, min(own.p_fwe.min() for own in test.maps.values()) <= 0.05]


def shuffled(seed: int) -> list[float]:
    """Two clearly different groups under shuffled labels, with an atlas per fold."""
    random, ids = np.random.default_rng(0), [f"s{i:02d}" for i in range(16)]
    shapes = {
        s: {
            "x": sc.Landmarks(
                ellipsoid((10, 7 + 2 * (i % 2), 5), count=20).points
                + random.normal(0, 0.3, (20, 3))
            )
        }
        for i, s in enumerate(ids)
    }
    labels = np.random.default_rng(seed).permutation(list("ab" * 8))
    study = sc.Study(shapes, {"group": dict(zip(ids, labels, strict=True))})
    result = sc.fit_atlas(study, iterations=8, align="none", threads=1)
    scores = sc.cross_validate(result, by="group", folds=4, seed=seed, progress=False, threads=1)
    return [scores.lda.balanced_accuracy, scores.ml.balanced_accuracy]


def main(which: str) -> None:
    with ProcessPoolExecutor() as pool:
        if which == "simulated":
            print(f"| 1,000 studies of | headline | {' | '.join(MAPS)} | paper's T² |")
            for design in sys.argv[2:] or NULL_DESIGNS:
                rates = np.mean(
                    list(pool.map(partial(simulated, design), range(1000), chunksize=50)), axis=0
                )
                print(f"| {design} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)
        elif which == "fitted":
            headline, maps = np.sum(list(pool.map(fitted, range(100))), axis=0)
            print(
                f"Of 100 fitted studies, the headline rejects {headline}, and the p_fwe map {maps}."
            )
        elif which == "shuffled":
            lda, ml = np.mean(list(pool.map(shuffled, range(100))), axis=0)
            print(
                f"Mean balanced accuracy over 100 shuffles: LDA {lda:.1%}, maximum likelihood "
                f"{ml:.1%}."
            )


if __name__ == "__main__":
    main(sys.argv[1])
