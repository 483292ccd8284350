import pytest

from shapecomplex.errors import InputError
from shapecomplex.io.settings_file import read_settings


def settings(tmp_path, text):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    return read_settings(tmp_path / "a.toml", ["template"])


def test_a_decimal_comma_is_read_unless_it_may_mark_thousands(tmp_path):
    found = settings(tmp_path, "noise = 2,5 # mm\nmetric_width = [7,10]\n")
    assert found == {"noise": 2.5, "metric_width": [7, 10]}
    with pytest.raises(InputError, match="line 1"):
        settings(tmp_path, "components = 2,000\n")


@pytest.mark.parametrize(
    "typed", [r'"data\new é.vtk"', r'"data\\new \u00e9.vtk"', r"'data\new é.vtk'"]
)
def test_a_windows_path_is_read_however_it_is_quoted(tmp_path, typed):
    found = settings(tmp_path, f"template = {typed}\n")
    assert found == {"template": str(tmp_path / "data/new é.vtk")}
