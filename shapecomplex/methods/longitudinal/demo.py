"""Made-up people who are scanned two to four times, while their hippocampus shrinks.

The anatomy is that of the atlas's demo. Each scan has its own pose, mesh and noise.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from shapecomplex.methods.atlas.demo import anatomy, dent, varied
from shapecomplex.shapes.geometry import affine, apply, rows_of, stacked, unstacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.topology import volume
from shapecomplex.shapes.types import Array, Complex

LOSS = {"control": 0.005, "patient": 0.02}  # of the hippocampus's volume, per year
THINNING = 0.2  # mm per year, in the patients
_SPREAD, _NOISE = 0.002, 0.04  # of the people's losses; and of a scan, against that between people
_COLUMNS = ("person", "group", "age", "years")
_NAMES, _MESHINGS = ("hippocampus", "amygdala"), 5


def demo_visits(per_group: int = 10, edge: float = 1.4, seed: int = 0) -> Study:
    random = np.random.default_rng(seed)
    shapes: dict[str, Complex] = {}
    columns: dict[str, dict[str, str | float]] = {name: {} for name in _COLUMNS}
    for index in range(2 * per_group):
        person, group = f"p{index + 1:02d}", list(LOSS)[index >= per_group]
        loss, start = LOSS[group] + random.normal(0, _SPREAD), random.integers(65, 80)
        years = np.cumsum([0, *random.uniform(0.8, 1.4, 1 + index % 3)]).round(1)
        own = random.integers(2**32)
        for visit, time in enumerate(years):
            meshed = anatomy(edge * (1 + 0.03 * ((index + visit) % _MESHINGS)))
            base = {name: meshed[name] for name in _NAMES}
            points = _aged(base, time * loss, time * THINNING * (group == "patient"))
            points = varied(points, np.random.default_rng(own))
            points += _NOISE * (varied(points, random) - points)
            turn = Rotation.from_rotvec(random.normal(0, 0.08, 3)).as_matrix()
            subject = f"{person}_v{visit + 1}"
            shapes[subject] = unstacked(base, apply(affine(turn, random.normal(0, 8, 3)), points))
            for name, value in zip(columns, (person, group, start + time, time), strict=True):
                columns[name][subject] = value
    return Study(shapes, columns)


def _aged(shapes: Complex, loss: float, depth: float) -> Array:
    """The stacked points, with a dent this deep, and ``loss`` off the hippocampus's log volume."""
    points, rows, before = stacked(shapes), rows_of(shapes)[_NAMES[0]], shapes[_NAMES[0]]
    dented = points[rows] + dent(points[rows], depth)
    left = volume(before.with_points(dented)) / volume(before)  # type: ignore[arg-type]
    centre = dented.mean(axis=0)
    points[rows] = centre + (dented - centre) * (np.exp(-loss) / left) ** (1 / 3)
    return points
