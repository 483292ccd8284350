"""Measures how often the statistics find something where there is nothing.

python3 Testing/run.py python Testing/benchmarks/null_studies.py simulated|fitted|shuffled|intervals
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from support.shapes import ellipsoid
from support.simulation import NULL_DESIGNS, question_of, rejections

import shapecomplex as sc
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.stats.classify import folds_for, leave_one_out, summarise, train


def simulated(design: str, seed: int) -> np.ndarray:
    with Workers(1):
        return rejections(design, 10_000 + seed, permutations=399)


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


def beyond_chance(per_group: int, gori: bool, seed: int) -> list[bool]:
    """Whether the intervals of balanced accuracy and of AUC lie above a half, and below."""
    features = np.random.default_rng(seed).normal(size=(2 * per_group, 30))
    question = question_of({"group": list("ab" * per_group)})
    if gori:
        found = leave_one_out(question, lambda _: features @ features.T, 1, seed)
    else:
        folds, labels = folds_for(question, None, seed)[1], question.values.astype(int)
        none = np.empty((len(labels), 0))
        scores = [
            train(features[~held], labels[~held], none[~held], 0.1).scores(
                features[held], none[held]
            )
            for held in folds
        ]
        found = summarise(question, np.nonzero(folds)[1], np.concatenate(scores)[:, 0], seed)
    ends = [found.intervals[rate] for rate in ("balanced_accuracy", "auc")]
    return [beyond for low, high in ends for beyond in (low > 0.5, high < 0.5)]


def main(which: str) -> None:
    with ProcessPoolExecutor() as pool:
        if which == "simulated":
            print("| 1,000 studies of | headline | p_fwe map | p_fdr map | paper's T² |")
            for design in NULL_DESIGNS:
                rates = np.mean(
                    list(pool.map(partial(simulated, design), range(1000), chunksize=50)), axis=0
                )
                print(f"| {design} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)
        elif which == "fitted":
            headline, maps = np.sum(list(pool.map(fitted, range(100))), axis=0)
            print(
                f"Of 100 fitted studies, the headline rejects {headline}, and the p_fwe map {maps}."
            )
        elif which == "intervals":
            print("| folds | per group | balanced accuracy: above, below | AUC: above, below |")
            for gori, size in product((False, True), (5, 10, 20)):
                found = list(pool.map(partial(beyond_chance, size, gori), range(500), chunksize=50))
                print(
                    "leave-one-out" if gori else "default",
                    size,
                    *(f"{rate:.1%}" for rate in np.mean(found, axis=0)),
                    flush=True,
                )
        elif which == "shuffled":
            lda, ml = np.mean(list(pool.map(shuffled, range(100))), axis=0)
            print(
                f"Mean balanced accuracy over 100 shuffles: LDA {lda:.1%}, maximum likelihood "
                f"{ml:.1%}."
            )


if __name__ == "__main__":
    main(sys.argv[1])
