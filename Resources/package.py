"""Writes the zip that Slicer's Extensions Manager takes under "Install from file"."""

import argparse
import json
import re
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NAME = "ShapeComplex"


def module_files() -> dict[str, Path]:
    """By their place in Slicer's folder of scripted modules."""
    package = ROOT / "shapecomplex"
    shared = [*package.rglob("*.py"), *package.glob("report/assets/*"), ROOT / "LICENSE"]
    files = {path.relative_to(ROOT).as_posix(): path for path in shared}
    for module in re.findall(r"add_subdirectory\((\w+)\)", _cmake()):
        for name in (f"{module}.py", f"Resources/Icons/{module}.png"):
            files[name] = ROOT / module / name
    return dict(sorted(files.items()))


def _cmake() -> str:
    return (ROOT / "CMakeLists.txt").read_text("utf-8")


def description(version: str) -> str:
    entry = json.loads((ROOT / "Resources" / f"{NAME}.json").read_bytes())
    stated = dict(re.findall(r'^set\(EXTENSION_(\w+) "(.*)"\)', _cmake(), re.MULTILINE))
    lines = {
        "scm": "git",
        "scmurl": entry["scm_url"],
        "scmrevision": version,
        "depends": stated["DEPENDS"],
        "homepage": stated["HOMEPAGE"],
        "iconurl": stated["ICONURL"],
        "screenshoturls": stated["SCREENSHOTURLS"],
        "contributors": stated["CONTRIBUTORS"],
        "category": entry["category"],
        "description": stated["DESCRIPTION"],
        "enabled": "1",
    }
    return "".join(f"{key} {value}\n" for key, value in lines.items() if value)


def write_archive(slicer: str, folder: Path, macos_revision: int | None) -> Path:
    version = re.findall(r'"(.*)"', (ROOT / "shapecomplex/version.py").read_text("utf-8"))[0]
    top = f"{NAME}-{version}-Slicer-{slicer}"
    inside = top
    if macos_revision:
        top += f"-macos-{macos_revision}"
        inside = f"{top}/Slicer.app/Contents/Extensions-{macos_revision}/{NAME}"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{top}.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.mkdir(top)
        archive.writestr(f"{inside}/share/Slicer-{slicer}/{NAME}.s4ext", description(version))
        for name, source in module_files().items():
            archive.write(source, f"{inside}/lib/Slicer-{slicer}/qt-scripted-modules/{name}")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slicer", required=True, metavar="X.Y", help="Slicer's version")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FOLDER")
    parser.add_argument(
        "--macos", type=int, metavar="REVISION", help="for macOS: what slicer.app.revision prints"
    )
    arguments = parser.parse_args()
    if not (version := re.fullmatch(r"(\d+\.\d+)(\.\d+)?", arguments.slicer)):
        parser.error("--slicer takes a version such as 5.12")
    print(write_archive(version[1], arguments.output, arguments.macos))


if __name__ == "__main__":
    main()
