"""Studies that fit in a moment, and the numbers by which two fits are compared."""

import shapecomplex as sc
from support.shapes import ellipsoid

QUICK = {"iterations": 2, "deformation_width": 25.0, "align": "none"}


def groups(count):
    return {"group": {f"s{i}": "ab"[i % 2] for i in range(count)}}


def nuclei(count=4):
    shapes = {f"s{i}": {"nucleus": ellipsoid((12 + i, 9, 7), count=40)} for i in range(count)}
    return sc.Study(shapes, groups(count))


def with_a_one_sided_surface():
    """A Möbius strip of five triangles lies beside one nucleus."""
    shapes = {subject: dict(own) for subject, own in nuclei().items()}
    points, triangles = shapes["s1"]["nucleus"].points, shapes["s1"]["nucleus"].triangles
    strip = [[len(points) + (first + step) % 5 for step in range(3)] for first in range(5)]
    shapes["s1"]["nucleus"] = sc.Surface([*points, *points[::8] / 3], [*triangles, *strip])
    return sc.Study(shapes, groups(len(shapes)))


def marks(count=7):
    shapes = [ellipsoid((20 + i, 14, 10 - i % 3), count=12).points for i in range(count)]
    return sc.Study({f"s{i}": {"g": sc.Landmarks(p)} for i, p in enumerate(shapes)}, groups(count))


def numbers(result):
    fitted = [own.points for s in result.subjects for own in result.fitted(s).values()]
    return [result.costs, *(own.points for own in result.template.values()), *fitted]
