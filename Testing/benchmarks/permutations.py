"""Times 10,000 permutations of 20 + 20 subjects of the demo's anatomy, maps included."""

import resource
import time

import shapecomplex as sc
from shapecomplex.methods.atlas.demo import demo_study

if __name__ == "__main__":
    result = sc.fit_atlas(demo_study(per_group=20), iterations=10)
    start = time.perf_counter()
    test = sc.compare(result, by="group", permutations=10_000)
    points = sum(len(maps.p_fwe) for maps in test.maps.values())
    seconds = time.perf_counter() - start
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"10,000 permutations of 40 subjects, with maps of {points:,} points, take "
        f"{seconds:.1f} s, and {gigabytes:.2f} GB with the fit."
    )
