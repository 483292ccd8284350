"""How the subjects' shapes are made to fit into the page."""

import json

import numpy as np
import pytest
from scipy.spatial import KDTree
from support.shapes import arcs, ellipsoid

import shapecomplex as sc
from shapecomplex.report.content import Section
from shapecomplex.report.directions import ANATOMICAL
from shapecomplex.report.gallery import sketch
from shapecomplex.report.page import Answered, Page
from shapecomplex.report.view import View, camera_from
from shapecomplex.shapes.topology import volume


def test_a_sketch_of_a_surface_keeps_its_volume_with_fewer_points():
    shape = ellipsoid((20, 12, 9), count=8000)
    found = sketch(shape, 800)
    coarse = sc.Surface(found.points(shape), found.cells)
    assert 600 < len(coarse.points) < 1000
    assert volume(coarse) == pytest.approx(volume(shape), rel=0.03)


@pytest.mark.parametrize("shape", [arcs(count=200), sc.Landmarks(ellipsoid(count=4000).points)])
def test_a_sketch_of_lines_or_points_is_an_even_sample(shape):
    points = sketch(shape, 400).points(shape)
    assert 300 < len(points) <= 400 and KDTree(shape.points).query(points)[0].max() == 0
    assert KDTree(points).query(shape.points)[0].mean() < 1


@pytest.mark.parametrize(("count", "points", "limit"), [(120, 6000, 15e6), (1000, 3000, 25e6)])
def test_a_page_keeps_to_its_size_with_every_subject_in_it(count, points, limit):
    random, template = np.random.default_rng(0), {"stem": ellipsoid(count=1100)}
    own = ellipsoid(count=points)

    def shapes_of(_):
        rough = own.with_points(own.points + random.normal(0, 0.1, own.points.shape))
        return {"stem": rough}, template

    figure = ("data:," + "x" * 600_000, "")
    text = (
        Page(
            quality=Section("Shape", ""),
            overview=None,
            who="",
            fixed_template=False,
            fit_errors={f"s{n}": {"stem": 1 + n / count} for n in range(count)},
            notes=(),
            answers=[Answered(Section("", ""), "", True, True, figure)] * 4,
            later_notes=(),
            shapes=template,
            view=View(),
            camera=camera_from(np.ones(3)),
            caption="",
            see_through=False,
            directions=ANATOMICAL,
            template=template,
            shapes_of=shapes_of,
            people={},
        )
        .html()
        .decode()
    )
    subjects = json.loads(text.rpartition('id="subjects">')[2].partition("</script>")[0])[
        "subjects"
    ]
    sizes = [subject["parts"][0][1][0] for subject in subjects]
    assert len(text.encode()) < limit and len(subjects) == count
    assert sizes[0] > 2500 and min(sizes) > 400
