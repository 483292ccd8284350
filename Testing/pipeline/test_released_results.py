"""A result of every method, with all its analyses, as each format since 5 was written."""

import csv
import html
import json
import re
import shutil

import pytest
from support.interruptions import STORED

import shapecomplex as sc

METHODS = ("atlas", "registered", "currents", "double", "mixture", "deformetrica")
SAMPLES = [(version, method) for version in (5, 6) for method in METHODS]
SAMPLES += [(7, method) for method in ("atlas", "currents", "double", "mixture")]
SAMPLES += [(8, method) for method in ("atlas", "longitudinal", "regression")]
SAMPLES += [(9, method) for method in ("atlas", "mixture")]
SAMPLES += [(10, kind) for kind in ("finer", "sample")]


@pytest.fixture(scope="module")
def released(tmp_path_factory, request):
    """METHOD.json lists the files that the folder had, and the text of its report."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(STORED / f"results-{request.param}.zip", folder)
    return folder


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def content(path):
    if path.suffix == ".json":
        return json.loads(path.read_bytes())
    with path.open(encoding="utf-8-sig") as file:
        return [{n: number_or_text(c) for n, c in row.items()} for row in csv.DictReader(file)]


def assert_holds(new, old, place):
    """All that the old had. The new may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - {"format_version", "package_version", "model"}:
            assert_holds(new[key], old[key], f"{place} {key}")
    elif isinstance(old, list):
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{place} {index}")
    else:
        assert new == (pytest.approx(old, 1e-3, 1e-5) if isinstance(old, float) else old), place


@pytest.mark.parametrize(("released", "method"), SAMPLES, indirect=["released"])
def test_it_is_written_again_with_the_same_files_numbers_and_sentences(method, released, tmp_path):
    old, had = released / method, json.loads((released / f"{method}.json").read_bytes())
    sc.load(old).save(tmp_path)
    assert [name for name in had["files"] if not (tmp_path / name).exists()] == []
    for path in (*old.rglob("*.csv"), *old.rglob("*.json")):
        assert_holds(content(tmp_path / path.relative_to(old)), content(path), path)
    page = (tmp_path / "report.html").read_text("utf-8")
    said = html.unescape(page[page.index("<main>") : page.index("</main>")])
    # The charts' last digits depend on the processor, and the files above hold their numbers.
    texts = (text for text in had["report"] if not text.startswith('{"data"'))
    versionless = (re.split(r"ShapeComplex [\d.]*\d", text) for text in texts)
    assert [part for parts in versionless for part in parts if part not in said] == []
