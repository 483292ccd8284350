"""1,000 and 10,000 made-up hippocampi, from their files to a comparison and the report.

python3 Testing/run.py python Testing/benchmarks/biobank.py [SUBJECTS ...]

Half of them have a dent of 0.1 mm. A sample of 200 builds the atlas.
"""

import csv
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import PROGRAM, header, measured, row
from scipy.spatial.transform import Rotation

import shapecomplex as sc
from shapecomplex.methods.atlas.demo import anatomy, dent, varied
from shapecomplex.shapes.geometry import affine, apply

DEPTH, SAMPLE = 0.1, 200


def write_subjects(count, folder):
    random = np.random.default_rng(0)
    for index in range(count):
        base = anatomy(1.0 + 0.03 * (index % 5))["hippocampus"]
        points = varied(base.points + index % 2 * dent(base.points, DEPTH), random)
        turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
        pose = affine(turn * random.normal(1, 0.025), random.normal(0, 8, 3))
        sc.write(base.with_points(apply(pose, points)), folder / f"s{index}.vtk")


def write_table(count, folder):
    with (table := folder / f"study-{count}.csv").open("w", newline="") as file:
        rows = ([f"s{i}", ("control", "patient")[i % 2], f"s{i}.vtk"] for i in range(count))
        csv.writer(file).writerows([["subject", "group", "hippocampus"], *rows])
    return table


def measure(count, folder):
    out, table = folder / f"out-{count}", write_table(count, folder)
    fit = measured(*PROGRAM, "atlas", table, "-o", out, "--sample", str(SAMPLE), "--quiet")
    test = measured(*PROGRAM, "compare", out, "--by", "group", "--quiet")
    megabytes = (out / "report.html").stat().st_size / 1e6
    return fit[0], test[0], max(fit[1], test[1]), megabytes, out


def main(counts):
    header("subjects", "fit", "comparison", "in all", "times the first", "peak memory", "page", "p")
    with tempfile.TemporaryDirectory() as name:
        write_subjects(max(counts), folder := Path(name))
        found = [measure(count, folder) for count in counts]
        for count, (fit, test, peak, page, out) in zip(counts, found, strict=True):
            summary = json.loads((out / "compare/group/summary.json").read_text("utf-8"))
            times = (f"{seconds:.0f} s" for seconds in (fit, test, fit + test))
            p = f"{summary['p_value']:.4f}"
            ratio = f"{(fit + test) / sum(found[0][:2]):.1f}"
            row(f"{count:,}", *times, ratio, f"{peak:.2f} GB", f"{page:.0f} MB", p)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [1000, 10_000])
