"""Writes the project's public address wherever Slicer and its Extensions Index look for it."""

import argparse
import json
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def write_address(address: str) -> None:
    catalog, cmake = ROOT / "Resources/ShapeComplex.json", ROOT / "CMakeLists.txt"
    entry = json.loads(catalog.read_bytes()) | {"scm_url": address}
    files = f"{address}/raw/{entry['scm_revision']}/Resources"
    values = {
        "HOMEPAGE": address,
        "ICONURL": f"{files}/ShapeComplex.png",
        "SCREENSHOTURLS": f"{files}/Screenshots/atlas.png",
    }
    text = cmake.read_text("utf-8")
    for name, value in values.items():
        text = re.sub(rf'(?m)^(set\(EXTENSION_{name} )".*"', rf'\1"{value}"', text)
    cmake.write_text(text, "utf-8", newline="\n")
    catalog.write_text(json.dumps(entry, indent=2) + "\n", "utf-8", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="of the repository: https://HOST/OWNER/NAME")
    address = parser.parse_args().address.rstrip("/").removesuffix(".git")
    if not re.fullmatch(r"https://[\w.:-]+(/[\w.~-]+)+", address):
        parser.error("give the repository's address as https://HOST/OWNER/NAME")
    write_address(address)


if __name__ == "__main__":
    main()
