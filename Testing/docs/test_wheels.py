"""The README promises an install without a compiler or PyTorch."""

import re
import tomllib
from pathlib import Path

import pytest

PACKAGES = tomllib.loads((Path(__file__).parents[2] / "uv.lock").read_text("utf-8"))["package"]


def needed_by(name):
    direct = {
        own["name"] for p in PACKAGES if p["name"] == name for own in p.get("dependencies", ())
    }
    return direct.union(*map(needed_by, direct))


@pytest.mark.parametrize("system", ["manylinux.*x86_64", "macosx.*(arm64|universal2)", "win_amd64"])
def test_every_dependency_has_a_wheel_for_slicers_python(system):
    needed, fitting = needed_by("shapecomplex"), rf"(py3-none-any|(cp312|abi3)-{system})\.whl"
    served = {
        p["name"] for p in PACKAGES for own in p.get("wheels", ()) if re.search(fitting, own["url"])
    }
    assert "llvmlite" in needed and "torch" not in needed
    assert needed - served == set()
