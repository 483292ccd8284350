"""Starts the Slicer application, and runs one function of a script beside this one in it."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

MODULES = ("ShapeComplexAtlas", "DoubleDiffeo", "HybridMixtureRegistration")
ROOT = Path(__file__).parents[2]
_SECONDS = 1800


class Application:
    """It runs on Slicer's temporary settings, and keeps extensions and packages in ``home``."""

    def __init__(self, executable: Path, home: Path) -> None:
        self.executable, self.home = executable, home

    def run(
        self, scenario: str, fresh: bool = False, script: str = "scenarios.py", **arguments: Any
    ) -> Any:
        """Its return value, from a new process. An exception or an error in the log fails."""
        request, reply = self.home / "request.json", self.home / "reply.json"
        reply.unlink(missing_ok=True)
        asked = {"scenario": scenario, "arguments": arguments, "reply": reply}
        request.write_text(json.dumps(asked, default=str), "utf-8")
        # Slicer has its own Python, and needs no extension server to install from a file.
        environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONHOME")}
        environment["SHAPECOMPLEX_REQUEST"] = str(request)
        for server in ("SERVER", "FRONTEND_SERVER"):
            environment[f"SLICER_EXTENSIONS_MANAGER_{server}_URL"] = (self.home / "none").as_uri()
        options = ["--no-splash", "--testing", *["--keep-temporary-settings"] * (not fresh)]
        with (self.home / f"{scenario}.log").open("w+", encoding="utf-8", errors="replace") as log:
            ended = subprocess.run(
                [self.executable, *options, "--python-script", Path(__file__).parent / script],
                env=environment,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                timeout=_SECONDS,
            )
            log.seek(0)
            printed = log.read()[-5000:]
        assert reply.exists(), f"Slicer ended with {ended.returncode}, and no reply:\n{printed}"
        answer = json.loads(reply.read_text("utf-8"))
        assert "failure" not in answer, f"{answer['failure']}\n{printed}"
        assert not answer["errors"], "\n".join(["Slicer logged errors:", *answer["errors"]])
        assert ended.returncode == 0, f"Slicer ended with {ended.returncode}:\n{printed}"
        return answer["value"]

    def archive(self, about: dict[str, Any]) -> Path:
        """Ours, for the Slicer that the scenario ``describe`` told of."""
        command = [sys.executable, ROOT / "Resources/package.py", "-o", self.home / "dist"]
        command += ["--slicer", about["version"]]
        command += ["--macos", about["revision"]] * (sys.platform == "darwin")
        return Path(subprocess.check_output(command, text=True).strip())
