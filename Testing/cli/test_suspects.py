"""What `check` and a fit warn of."""

import re

import numpy as np
import pytest

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.plugins.registry import loaded, methods


def test_each_planted_mistake_is_named_and_no_sound_subject(tmp_path, capsys):
    shapes = dict(demo_study(5, edge=3.0))
    shapes["s01"] |= {"putamen": shapes["s01"]["amygdala"], "amygdala": shapes["s01"]["putamen"]}
    shapes["s03"] = {n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes["s03"].items()}
    shapes["s05"]["amygdala"] = shapes["s06"]["amygdala"]
    moved = shapes["s08"]["amygdala"]
    shapes["s08"]["amygdala"] = moved.with_points(moved.points + (0, 12, 0))
    assert main(["check", str(write_demo(sc.Study(shapes), tmp_path, False)), "--quiet"]) == 0
    told = capsys.readouterr().out
    assert '"amygdala" and "putamen" may be swapped in s01, who' in told
    assert "Left and right may be swapped in s03, who" in told
    assert 'identical: "amygdala" of s05 = "amygdala" of s06.' in told
    assert "in shape or layout: s08." in told
    assert set(re.findall(r"s\d\d", told)) == {"s01", "s03", "s05", "s06", "s08"}


@pytest.mark.parametrize("model", ["atlas", "currents"])
def test_a_fit_tells_what_check_does_before_its_long_work(model, tmp_path, capsys, monkeypatch):
    shapes = dict(demo_study(3, edge=3.0))
    shapes["s03"] = {n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes["s03"].items()}
    shapes["s05"]["amygdala"] = shapes["s06"]["amygdala"]

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(loaded(methods()[model].model), "estimate", interrupted)
    table = write_demo(sc.Study(shapes), tmp_path, False)
    assert main([model, str(table), "-o", str(tmp_path / "out")]) == 130
    told = capsys.readouterr()
    assert "control points." in told.out
    assert "GB of memory" in told.out
    assert "Left and right may be swapped in s03, who" in told.err
    assert 'identical: "amygdala" of s05 = "amygdala" of s06.' in told.err


def test_landmarks_in_another_order_stop_a_fit_and_in_another_layout_get_a_note():
    random = np.random.default_rng(0)
    points = 10 * random.normal(size=(80, 3)) + 0.2 * random.normal(size=(8, 80, 3))

    def fitted(order):
        own = {f"s{i}": marks[order] if i == 2 else marks for i, marks in enumerate(points)}
        study = sc.Study({subject: {"marks": sc.Landmarks(p)} for subject, p in own.items()})
        return sc.fit_atlas(study, iterations=1)

    for order in (np.arange(80)[::-1], np.r_[1, 0, 2:80]):
        with pytest.raises(sc.InputError, match=r"s2.*another order"):
            fitted(order)
    points[2] *= (1, 1.4, 1)
    assert "unlike the others: s2 (marks)" in " ".join(fitted(np.arange(80)).notes)


@pytest.mark.full_size
def test_real_subjects_with_other_label_numbers_are_named(shared, tmp_path, capsys):
    """In these three the labels from 7 on are one lower, so right ones pick left structures."""
    odd, folder = {"192540", "361941", "523032"}, shared / "data/hoa2-subcortical"
    header, *rows = (folder / "hundred.csv").read_text().splitlines()
    rows = rows[:9] + [row for row in rows if row[:6] in odd]
    text = "\n".join([header, *rows]).replace("labels/", f"{folder}/labels/")
    (tmp_path / "study.csv").write_text(text)
    assert main(["check", str(tmp_path / "study.csv"), "--quiet"]) == 0
    (note,) = (line for line in capsys.readouterr().out.splitlines() if "sides" in line)
    assert set(re.findall(r"\d{6}", note)) == odd


def test_two_mirrored_subjects_are_both_named(tmp_path, capsys):
    shapes = dict(demo_study(3, edge=3.0))
    for subject in ("s02", "s03"):
        shapes[subject] = {
            n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes[subject].items()
        }
    assert main(["check", str(write_demo(sc.Study(shapes), tmp_path, False)), "--quiet"]) == 0
    assert "may be swapped in s02, s03, who" in capsys.readouterr().out


@pytest.mark.full_size
def test_subjects_with_one_mistake_do_not_hide_each_other(shared, tmp_path, capsys):
    folder = shared / "data/hoa2-subcortical"
    rows = ["subject,hippocampus,amygdala,putamen"]
    for index, row in enumerate((folder / "sixteen.csv").read_text().splitlines()[1:7]):
        file, labels = f"{folder}/labels/{row[:6]}_dseg.nii.gz", (20, 22, 11)
        rows.append(",".join([f"s{index}", *(f"{file}#{n + (index in (1, 2))}" for n in labels)]))
    (tmp_path / "study.csv").write_text("\n".join(rows))
    assert main(["check", str(tmp_path / "study.csv"), "--quiet"]) == 0
    assert "may be swapped in s1, s2, who" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("subjects", "names", "factors", "status", "told"),
    [
        ("123456", ["amygdala"], 1e-3, 2, '"amygdala" has a radius of 0.00'),
        ("123456", ["hippocampus", "amygdala", "putamen"], 1e-3, 0, "may be in other units"),
        ("2", ["hippocampus", "amygdala", "putamen"], (-1, -1, 1), 0, "common pose: s02."),
    ],
)
def test_check_tells_of_other_units_and_frames(
    subjects, names, factors, status, told, tmp_path, capsys
):
    shapes = dict(demo_study(3, edge=3.0))
    for own in (shapes[f"s0{digit}"] for digit in subjects):
        own |= {name: own[name].with_points(own[name].points * factors) for name in names}
    assert main(["check", str(write_demo(sc.Study(shapes), tmp_path, False)), "--quiet"]) == status
    assert told in "".join(capsys.readouterr())
