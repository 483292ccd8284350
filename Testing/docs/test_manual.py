"""The manual's links, and what is made from the code, which UPDATE_MANUAL=1 rewrites."""

import os
import re

import pytest
from support import python_reference
from support.manual import PAGES, ROOT

import shapecomplex as sc
from shapecomplex.analyses.compare import CompareSettings, MeasureSettings
from shapecomplex.analyses.cross_validate import ValidationSettings
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.double import DoubleSettings
from shapecomplex.methods.longitudinal import LongitudinalSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.settings import FitSettings

BESIDES = {
    DoubleSettings: AtlasSettings,
    LongitudinalSettings: AtlasSettings,
    MixtureSettings: FitSettings,
    MeasureSettings: CompareSettings,
}


def links(page):
    found = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8"))
    return [((page.parent / (name or page.name)).resolve(), anchor) for name, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", own.lower()).replace(" ", "-") for own in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    assert [
        (path.name, anchor)
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ] == []


def test_the_readme_leads_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(PAGES[0])}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {sc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize(
    "kind",
    [
        AtlasSettings,
        DoubleSettings,
        LongitudinalSettings,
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


def test_the_python_reference_follows_the_docstrings():
    page, expected = ROOT / "docs/reference.md", python_reference.page()
    if os.environ.get("UPDATE_MANUAL"):
        page.write_text(expected, "utf-8")
    assert page.read_text("utf-8") == expected
