"""The size of a change in orientation, against planted angles."""

import numpy as np
from support.simulation import question_of

from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measures import Measured, compare_values
from shapecomplex.compute.workers import Workers
from shapecomplex.progress import silent


def test_axes_that_turn_with_age_give_their_degrees_per_year():
    random, ages = np.random.default_rng(0), np.linspace(50, 80, 12)
    rates = np.array([0.1, 0.3])
    angles = np.radians(np.outer(ages, rates))
    axes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=2)
    region = Measured(axes * random.choice([-1, 1], (12, 2, 1)), None)
    settings = MeasureSettings(measure="orientation", permutations=99)
    question = question_of({"age": ages}, "age")
    found = compare_values(question, {"r": region}, settings, Workers(1), silent)
    np.testing.assert_allclose(found.contrasts[0].maps["r"].difference, rates, rtol=0.01)
