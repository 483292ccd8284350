"""Made-up sulcal lines on a hemisphere, broken into other pieces in every subject."""

import numpy as np

from shapecomplex.methods.double.demo import varied
from shapecomplex.shapes.geometry import stacked, unit, unstacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Bundle, Complex

_RADII = np.array([62.0, 80.0, 58.0])
_COURSES = {  # each line's start and end as (forward, up) in radians, and how much it winds
    "central": [((-0.25, 1.25), (0.2, 0.25), 0.07)],
    "lateral": [((0.55, -0.2), (-0.55, 0.3), 0.03)],
    "frontal": [((0.35, 1.0), (1.2, 0.55), 0.04), ((0.5, 0.5), (1.15, 0.15), 0.04)],
    "temporal": [((0.45, -0.55), (-0.85, 0.05), 0.05)],
}
_POINTS = 60
SHIFT = 5.0  # mm, of the middle of the patients' central sulcus


def sulci(shift: float = 0.0) -> Complex:
    """Whole lines. The central sulcus bows forward by ``shift`` mm."""
    t, shapes = np.linspace(0, 1, _POINTS)[:, None], {}
    for name, courses in _COURSES.items():
        lines = []
        for start, end, winding in courses:
            run = np.subtract(end, start)
            angles = start + t * run + winding * np.sin(4 * np.pi * t) * unit(run[::-1] * (1, -1))
            forward, up = angles.T
            ball = [-np.cos(forward) * np.cos(up), np.sin(forward) * np.cos(up), np.sin(up)]
            bow = (name == "central") * shift * np.sin(np.pi * t) ** 2 * (0, 1, 0)
            lines.append(np.column_stack(ball) * _RADII + bow)
        shapes[name] = Bundle(lines)
    return dict(shapes)


def broken(line: Array, random: np.random.Generator, noise: float = 0.3) -> list[Array]:
    """Jittered, and with up to three gaps."""
    cuts = np.sort(random.choice(np.arange(4, len(line) - 4, 4), random.integers(4), replace=False))
    return np.split(line + random.normal(0, noise, line.shape), cuts)


def sulcal_subject(
    random: np.random.Generator, shift: float = 0.0, strength: float = 1.2
) -> Complex:
    whole = sulci(shift)
    moved = unstacked(whole, varied(stacked(whole), random, strength))
    return {
        name: Bundle([piece for line in bundle.streamlines for piece in broken(line, random)])
        for name, bundle in moved.items()
        if isinstance(bundle, Bundle)
    }


def demo_sulci(per_group: int = 10, seed: int = 0, shift: float = SHIFT) -> Study:
    random, shapes, groups, ages = np.random.default_rng(seed), {}, {}, {}
    for index in range(2 * per_group):
        subject, ill = f"s{index + 1:02}", index >= per_group
        shapes[subject] = sulcal_subject(random, shift * ill)
        groups[subject] = "patient" if ill else "control"
        ages[subject] = float(random.integers(40, 65))
    return Study(shapes, {"group": groups, "age": ages})
