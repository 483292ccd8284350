"""Planted atrophy in real hippocampi, held-out visits of rats, and the time of a fit.

python3 Testing/run.py python Testing/benchmarks/change_over_time.py WHAT [STUDIES]

WHAT is planted, null, power, rats or speed. "power" needs statsmodels.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measuring import PROGRAM, data, header, measured, row
from support import atrophy
from support.atrophy import Plan

import shapecomplex as sc

PLANTED = {"control": Plan(0.005), "patient": Plan(0.02, 0.2)}
NULL = {"control": Plan(0.0125, 0.1, (3, 4), 0.003), "patient": Plan(0.0125, 0.1, (2,), 0.003)}
POWER = {
    "2% against 0.5%": ({"control": Plan(0.005), "patient": Plan(0.02)}, 1 / 6),
    "0.85% against 0.5%": (
        {"control": Plan(0.005, 0, spread=0.003), "patient": Plan(0.0085, spread=0.003)},
        1,
    ),
    "a thinning of 0.06 mm alone": ({"control": Plan(0.005), "patient": Plan(0.005, 0.06)}, 1 / 2),
}
TIMES = {"time": "age", "person": "person"}


def hippocampi():
    return atrophy.anatomies(data("").parent)


def planted(studies=5):
    header("seed", "difference, % a year", "in the map", "peak, mm a year", "off by, mm", "p")
    for seed in range(studies):
        study, truth = atrophy.study_of(hippocampi(), PLANTED, seed)
        result = sc.fit_longitudinal(study, **TIMES)
        test = sc.compare(result, by="group")
        percent = test.tables["volumes"].percent[0]
        mapped, peak, gap = atrophy.read_from_the_map(result, test, truth)
        row(
            seed,
            f"{percent:.3f}",
            f"{mapped:.3f}",
            f"{peak:.3f}",
            f"{gap:.1f}",
            f"{test.p_value:.2g}",
        )


def null(studies=100):
    found = []
    for seed in range(studies):
        study, _ = atrophy.study_of(hippocampi(), NULL, 1000 + seed)
        test = sc.compare(sc.fit_longitudinal(study, **TIMES), by="group", permutations=999)
        volume, maps = test.volumes["hippocampus"], test.maps["hippocampus"]
        missed = not volume.interval[0] <= 0 <= volume.interval[1]
        found.append([p <= 0.05 for p in (test.p_value, maps.p_fwe.min(), volume.p)] + [missed])
        print(seed, np.sum(found, axis=0), file=sys.stderr, flush=True)
    header("studies", "headline", "corrected map", "volume", "its interval misses zero")
    row(studies, *np.sum(found, axis=0))


def mixed_model(result):
    """The p-value of group by time, with a level and a slope for each person."""
    from statsmodels.formula.api import mixedlm

    table = result.table().rename(columns={"hippocampus volume": "volume"})
    table["size"] = 100 * np.log(table.volume)
    table["years"] = table.age - table.groupby("person").age.transform("min")
    with warnings.catch_warnings(action="ignore"):  # a variance of zero is on the boundary
        model = mixedlm("size ~ years * group", table, groups="person", re_formula="~years")
        # Each optimiser sometimes stops short, so the likeliest of their fits counts.
        fits = [model.fit(method=method) for method in ("lbfgs", "powell", "nm")]
    best = max((fit for fit in fits if np.isfinite(fit.llf)), key=lambda fit: fit.llf)
    return best.pvalues["years:group[T.patient]"]


def power(studies=40):
    header(
        "planted", "studies", "headline", "its test of volume", "atlas with blocks", "mixed model"
    )
    for title, (plans, share) in POWER.items():
        found = []
        for seed in range(round(share * studies)):
            study, _ = atrophy.study_of(hippocampi(), plans, 2000 + seed)
            result = sc.fit_longitudinal(study, **TIMES)
            test = sc.compare(result, by="group", permutations=999)
            plain = sc.compare(sc.fit_atlas(study), "group:age", blocks="person", permutations=999)
            ours = test.p_value, test.volumes["hippocampus"].p
            found.append([*ours, plain.p_value, mixed_model(result)])
            print(title, seed, np.round(found[-1], 3), file=sys.stderr, flush=True)
        row(title, len(found), *(np.array(found) <= 0.05).sum(axis=0))


def rats():
    study = sc.read_study(data("vilmann-rats/study.csv"))
    gaps = np.vstack([atrophy.held_out_visits(study, shift) for shift in range(8)])
    header("held-out visit", "own course", "nearest visit", "mean course")
    for title, visits in {
        "any": range(8),
        "2nd to 7th": range(1, 7),
        "first": 0,
        "last": 7,
    }.items():
        row(title, *gaps[np.isin(gaps[:, 0], visits), 1:].mean(axis=0).round(1))


def three_visits(folder):
    plans = {group: plan._replace(visits=(3,)) for group, plan in PLANTED.items()}
    return atrophy.as_files(hippocampi(), plans, 0, folder)[0]


def speed():
    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            table = pool.submit(three_visits, Path(name)).result()
        header("120 label maps to the report", "time", "peak memory")
        for command in (["atlas"], ["longitudinal", "--time", "age", "--person", "person"]):
            words = [*command, table, "-o", f"{name}/out", "--overwrite", "--quiet"]
            seconds, peak = min(measured(*PROGRAM, *words) for _ in range(2))
            row(command[0], f"{seconds:.1f} s", f"{peak:.2f} GB")


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (planted, null, power, rats, speed)}
    benchmarks[sys.argv[1]](*map(int, sys.argv[2:]))
