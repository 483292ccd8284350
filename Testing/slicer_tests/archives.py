import subprocess
import sys
import zipfile
from pathlib import Path

MODULES = "lib/Slicer-5.12/qt-scripted-modules/"


def archive(folder, *more):
    script = Path(__file__).parents[2] / "Resources/package.py"
    command = [sys.executable, script, "--slicer", "5.12", "-o", folder, *more]
    return zipfile.ZipFile(subprocess.check_output(command, text=True).strip())
