"""Follows the walk-throughs in the Slicer that SHAPECOMPLEX_SLICER names, and saves their pictures.

python3 Testing/run.py python Testing/benchmarks/picture.py Resources/Screenshots [NAME ...]

A name is atlas, double, longitudinal, mixture or norms. The patient's page needs Chromium.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from application.driver import Application
from PIL import Image

VIEWS = {  # from left to right, as arguments of logic.show
    "atlas": [
        {"colouring": "Corrected p", "position": 0},
        {"colouring": "Change in area", "position": 2},
    ],
    "longitudinal": [
        {"motion": f"The course of {group}", "colouring": "Outward rate", "position": 1}
        for group in ("control", "patient")
    ],
    "double": [
        {"colouring": "Ends of bundle: difference", "position": 0, "deformation": "white"},
        {"colouring": "Shape: outward shift, where significant", "position": 0},
    ],
    "mixture": [{"colouring": "Direction"}, {"colouring": "Corrected p (false discovery rate)"}],
    "norms": [],
}


def draw(application: Application, name: str, folder: Path) -> None:
    views = VIEWS[name]
    application.run("walk_through", script="pictures.py", name=name, folder=folder, views=views)
    if views:
        parts = [Image.open(application.home / f"{name}-{i}.png") for i in range(len(views))]
        Image.fromarray(np.hstack(parts)).save(folder / f"{name}-views.png")
    for path in folder.glob(f"{name}*.png"):
        Image.open(path).convert("RGB").save(path, optimize=True)
    if name == "norms" and (browser := shutil.which("chromium")):
        flags = ["--headless", "--window-size=780,1060", *["--no-sandbox"] * (os.geteuid() == 0)]
        flags += ["--disable-background-networking", f"--screenshot={folder}/norms-page.png"]
        subprocess.run([browser, *flags, application.home / "page.html"], check=True)


def main(folder: Path, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as home:
        application = Application(Path(os.environ["SHAPECOMPLEX_SLICER"]).absolute(), Path(home))
        about = application.run("describe", fresh=True, home=home)
        application.run("install", archive=application.archive(about))
        application.run("first_use")
        for name in names:
            draw(application, name, folder)


if __name__ == "__main__":
    if not (sys.argv[1:] and "SHAPECOMPLEX_SLICER" in os.environ) or set(sys.argv[2:]) - set(VIEWS):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or list(VIEWS))
