"""Runs the manual's examples. UPDATE_MANUAL=1 makes it rewrite the tables of settings."""

import os
import re
import shlex
from pathlib import Path

import pytest
from support.projects import write_project

from shapecomplex.cli.main import main
from shapecomplex.models.atlas.settings import AtlasSettings, DoubleSettings
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.settings import FitSettings
from shapecomplex.stats.settings import CompareSettings, MeasureSettings, ValidationSettings
from shapecomplex.workflow.demo import write_demo
from shapecomplex.workflow.demo_anatomy import demo_study
from shapecomplex.workflow.demo_circuit import demo_circuits
from shapecomplex.workflow.demo_sulci import demo_sulci
from shapecomplex.workflow.demo_tracts import demo_tensors

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
FEW = ["--permutations", "199"]
QUICKER = {
    "atlas": ["--iterations", "2", "--deformation-width", "12"],
    "currents": ["--iterations", "2", "--deformation-width", "30"],
    "double": ["--iterations", "2", "--deformation-width", "18"],
    "sweep": ["--iterations", "1", "--deformation-width", "20", "--metric-width", "7", *FEW],
    "compare": FEW,
    "mixture": ["--iterations", "2"],
}
BESIDES = {
    DoubleSettings: AtlasSettings,
    MixtureSettings: FitSettings,
    MeasureSettings: CompareSettings,
}
STUDIES = {
    "currents.md": lambda: demo_sulci(4),
    "double.md": lambda: demo_circuits(4, vertices=200, streamlines=30),
    **dict.fromkeys(["mixture.md", "files.md"], lambda: demo_tensors(4, voxel=4.0)),
}


def blocks(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_demo(STUDIES.get(page.name, lambda: demo_study(5, edge=3.0))(), tmp_path, overwrite=False)
    if page.name == "deformetrica.md":
        write_project(tmp_path)
    quicker = QUICKER | {"sweep": QUICKER["mixture"]} if page.name == "mixture.md" else QUICKER
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("settings.toml").write_text(text)
        else:
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "shapecomplex"
                assert main([*words, *quicker.get(words[0], [])]) == 0, line


@each_page
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[^)]*\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "kind",
    [
        AtlasSettings,
        DoubleSettings,
        MixtureSettings,
        CompareSettings,
        MeasureSettings,
        ValidationSettings,
    ],
)
def test_the_settings_tables_follow_the_code(kind):
    rows = ["| setting | values | meaning |", "|---|---|---|"]
    for name, about in kind.descriptions().items():
        if kind in BESIDES and name in BESIDES[kind].descriptions():
            continue
        values = about.metavar.replace("|", ", ") + "; by structure" * about.by_structure
        rows.append(f"| `{name}` | {values} | {kind.meaning(name)} |")
    page = ROOT / "docs/settings.md"
    before, start, rest = page.read_text("utf-8").partition(f"<!-- table of {kind.__name__} -->\n")
    expected = before + start + "\n".join([*rows, rest[rest.index("<!-- end -->") :]])
    if os.environ.get("UPDATE_MANUAL"):
        page.write_text(expected, "utf-8")
    assert page.read_text("utf-8") == expected
