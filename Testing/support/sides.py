"""A made-up study with a left and a right hippocampus, for the manual's examples."""

import numpy as np

import shapecomplex as sc
from shapecomplex.shapes.sides import mirror_image
from support.shapes import egg


def both_hippocampi(count=6):
    random, shapes = np.random.default_rng(0), {}
    for index in range(count):
        left, right = (egg(random.normal((18, 9, 6), 0.4), (25, 0, 0), 60) for _ in range(2))
        shapes[f"s{index}"] = {"left_hippocampus": mirror_image(left), "right_hippocampus": right}
    sides = {subject: ("left", "right")[index % 2] for index, subject in enumerate(shapes)}
    return sc.Study(shapes, {"side": sides, "focus": sides})
