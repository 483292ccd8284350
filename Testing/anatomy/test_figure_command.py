import shutil

import pytest

from shapecomplex.cli.main import main


@pytest.fixture
def figure(scanned, tmp_path, capsys):
    folder = shutil.copytree(scanned.folder, tmp_path / "result")

    def run(*words, status=0):
        target = ["-o", str(tmp_path / "figure.svg"), "--dpi", "50", "--quiet"]
        assert main(["figure", str(folder), *target, *words]) == status
        return "".join(capsys.readouterr())

    return run


def test_a_stored_finding_is_drawn_and_no_file_is_replaced_unasked(figure, tmp_path):
    stored = (path := tmp_path / "result/compare/group/arrays.npz").stat().st_mtime_ns
    said = figure("--by", "group", "--structures", "nucleus", "--width", "127")
    assert "Drew" in said and "was added" not in said and path.stat().st_mtime_ns == stored
    drawn = (tmp_path / "figure.svg").read_text("utf-8")
    assert 'width="360pt"' in drawn and "nucleus" in drawn
    assert "--overwrite" in figure("--by", "group", status=2)
    assert (tmp_path / "figure.svg").read_text("utf-8") == drawn


def test_a_finding_that_is_lacking_is_worked_out_and_added(figure, tmp_path):
    assert "was added" in figure("--by", "group", "--measure", "thickness")
    assert (tmp_path / "result/compare/group/thickness/images/template/difference.nii.gz").exists()
    said = figure("--by", "group", "--overwrite")
    assert "thickness" in said.splitlines()[0].lower() and "  2: Test of group" in said
    said = figure("--by", "group", "--measure", "shape", "--overwrite")
    assert "thickness" not in said.lower()


def test_a_misspelt_name_or_format_is_refused(figure):
    assert 'Did you mean "group"?' in figure("--by", "grop", status=2)
    assert 'Did you mean "nucleus"?' in figure("--by", "group", "--structures", "nuclus", status=2)
    assert ".png, .pdf or .svg" in figure("--by", "group", "-o", "figure.jpg", status=2)
