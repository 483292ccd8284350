import json
import re
import subprocess
import sys

import numpy as np
import pytest
from files.samples import save_untagged
from support.shapes import ellipsoid, two_nuclei

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.cli.parsers import parsers

QUICK = ["--iterations", "3", "--quiet"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["subject,group,big,small"]
    for subject, shapes in two_nuclei(3).items():
        for name, shape in shapes.items():
            sc.write(shape, f"{subject}_{name}.vtk", frame="lps")
        rows.append(f"{subject},a,{subject}_big.vtk,{subject}_small.vtk")
    (tmp_path / "study.csv").write_text("\n".join(rows))
    return tmp_path / "study.csv"


@pytest.fixture(scope="module")
def marks(tmp_path_factory):
    """The folder of an atlas of landmarks, which have no area and no volume."""
    points, random = ellipsoid(count=8).points, np.random.default_rng(0)
    shapes = {f"s{i}": {"marks": sc.Landmarks(random.normal(points, 1))} for i in range(7)}
    study = sc.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(shapes)}})
    folder = tmp_path_factory.mktemp("marks")
    sc.fit_atlas(study, align="none", deformation_width=20, iterations=1).save(folder)
    return folder


def test_check_describes_a_good_study_and_names_the_model(table, capsys):
    assert main(["check", "study.csv"]) == 0
    told = capsys.readouterr().out
    assert "3 subjects" in told
    assert told.endswith("No problems found for a single atlas.\n")


def test_the_methods_claim_only_what_was_tested(marks):
    assert main(["compare", str(marks), "--by", "group", "--quiet"]) == 0
    methods = (marks / "report.html").read_text("utf-8").partition("<h2>Methods")[2][:2000]
    assert "We tested group: b against a" in methods
    assert "volumes" not in methods.lower()
    assert re.search(r"noise [\d.]+ mm\)", methods)


def test_a_setting_of_another_model_is_not_called_unknown(marks, capsys):
    words = ["--by", "group", "--measure", "thickness", "--anchor", "all"]
    assert main(["compare", str(marks), *words]) == 2
    assert '"anchor" is not for the test of a measure' in capsys.readouterr().err


def test_atlas_and_register_write_results_in_the_inputs_frame(table, capsys):
    assert main(["atlas", "study.csv", "-o", "out", "--iterations", "3"]) == 0
    printed = capsys.readouterr()
    assert "Fitting" in printed.err
    assert "mean fit error" in printed.out
    assert re.search(r"big +varifold +[\d.]+ mm +[\d.]+ mm² ", printed.out)
    assert "with --resume, and with more than 3 --iterations" in printed.out
    assert b"SPACE=LPS" in (table.parent / "out/fitted/s1/big.vtk").read_bytes()[:200]
    assert len(json.loads((table.parent / "out/summary.json").read_bytes())["inputs"]) == 6
    assert main(["register", "out", "study.csv", "-o", "more", *QUICK]) == 0
    np.testing.assert_array_equal(
        sc.load("more").template["big"].points, sc.load("out").template["big"].points
    )
    assert main(["register", "out", "study.csv", "-o", "out", "--overwrite"]) == 2
    assert main(["atlas", "study.csv", "-o", "out", *QUICK]) == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_a_settings_file_whose_paths_are_its_own(table, encoding):
    (table.parent / "own").mkdir()
    text = "Deformation-Width = 7\r\nalign = “none”\r\n"
    text += "[noise]\r\nbig = 2\r\nsmall = 3\r\n[template]\r\nbig = '../s0_big.vtk'"
    (table.parent / "own/s.toml").write_bytes(text.encode(encoding))
    flags = ["--settings", "own/s.toml", "--noise", "small=4", "--iterations", "1", "--quiet"]
    assert main(["atlas", "study.csv", "-o", "out", *flags]) == 0
    used = sc.load("out").settings
    assert (used["deformation_width"], used["align"]) == (7, "none")
    assert used["noise"] == {"big": 2, "small": 4}
    assert used["template"] == {"big": "given", "small": "mean"}


def test_all_bad_input_is_reported_at_once_and_nothing_is_written(table, capsys):
    (table.parent / "s0_big.vtk").unlink()
    (table.parent / "s1_big.vtk").write_bytes(b"")
    broken = table.parent / "s2_small.vtk"
    broken.write_bytes(broken.read_bytes()[:500])
    table.write_text(table.read_text() + "\ns1,a,s2_big.vtk,s1_small.vtk")
    status = main(
        ["atlas", "--metric-widht", "3", "study.csv", "-o", "out", "--noise", "-1", "--quiet"]
    )
    message = capsys.readouterr().err
    assert status == 2
    assert "There are 6 problems" in message
    for words in ("s0_big.vtk", "s1_big.vtk", "s2_small.vtk", "row 5", '"--metric-width"', "noise"):
        assert words in message
    assert not (table.parent / "out").exists()


@pytest.mark.parametrize(
    "words",
    [
        ["atlas", "study.csv"],
        ["atlas", "absent.csv", "-o", "out"],
        ["atlas", "study.csv", "-o", "study.csv"],
        ["atlas", "study.csv", "-o", "out", "--settings", "study.csv"],
        ["atlas", "study.csv", "-o", "out", "--noise", "1", "--noise", "big=2"],
        ["register", "absent", "study.csv", "-o", "out"],
        ["demo", "-o", ".", "--overwrite"],
        ["atlass"],
    ],
    ids=" ".join,
)
def test_a_wrong_command_line_ends_with_status_two(table, capsys, words):
    before = table.read_bytes()
    assert main(words) == 2
    assert "problem" in capsys.readouterr().err
    assert table.read_bytes() == before


@pytest.mark.parametrize("command", parsers()[1])
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: shapecomplex {command} " in capsys.readouterr().out


def test_the_result_is_saved_when_nobody_reads_the_output(table):
    flags = ["-o", "out", "--align", "none", "--iterations", "1", "--quiet"]
    command = [sys.executable, "-u", "-m", "shapecomplex", "atlas", "study.csv", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert len(sc.load("out").subjects) == 3


def test_an_empty_settings_file_is_not_taken_for_the_defaults(table, capsys):
    (table.parent / "s.toml").touch()
    assert main(["check", "study.csv", "--settings", "s.toml"]) == 2
    assert "s.toml is empty" in capsys.readouterr().err


def test_an_unaligned_atlas_registers_untagged_files_in_its_own_frame(tmp_path):
    random, table = np.random.default_rng(0), tmp_path / "study.csv"
    for subject in "abc":
        points = random.normal(ellipsoid(count=12).points + 30, 0.3)
        save_untagged(sc.Landmarks(points), tmp_path / f"{subject}.vtk", "ras")
    table.write_text("subject,marks\na,a.vtk\nb,b.vtk\nc,c.vtk\n")
    atlas = sc.fit_atlas(sc.read_study(table, untagged_frame="ras"), align="none", iterations=3)
    atlas.save(tmp_path / "atlas")
    command = ["register", str(tmp_path / "atlas"), str(table), "-o", str(tmp_path / "more")]
    assert main([*command, "--quiet"]) == 0
    more, turned = sc.load(tmp_path / "more"), sc.register(atlas, sc.read_study(table))
    assert max(own["marks"] for own in more.fit_errors.values()) < 1
    assert "untagged_frame to" not in " ".join(more.notes)
    assert 'untagged_frame to "ras"' in " ".join(turned.notes)
