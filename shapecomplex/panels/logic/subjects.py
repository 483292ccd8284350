"""A module's state, its view and its worker, and the listing of its subjects."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from shapecomplex.errors import InputError, Note, suggestion
from shapecomplex.io.study.roster import Roster
from shapecomplex.panels import dependencies, inputs
from shapecomplex.panels.scene import patient
from shapecomplex.panels.scene.state import State, as_check
from shapecomplex.panels.scene.subjects import scans_in_scene, subjects_in_scene
from shapecomplex.panels.scene.viewer import Viewer
from shapecomplex.panels.worker import Job, Runner
from shapecomplex.plugins.registry import Method, table_methods
from shapecomplex.stats.question import label_of

File = str | PathLike[str]


class SubjectsLogic(ScriptedLoadableModuleLogic):
    title: str  # of the module, by which its methods name it

    def __init__(self) -> None:
        super().__init__()
        self.state = State(self.getParameterNode)
        self.methods = {m.choice or m.name: m for m in table_methods() if m.module == self.title}
        self.viewer = Viewer(self.state, next(iter(self.methods.values())).node.lower())
        self.runner = Runner()

    @property
    def method(self) -> Method:
        """That of the next fit. Each result knows its own."""
        first = next(iter(self.methods.values()))
        return self.methods.get(self.state.get("template_kind"), first)

    def isInstalled(self) -> bool:
        return not dependencies.missing()

    def installDependencies(self, wait: bool = True, gpu: bool = False) -> None:
        """Download what the worker needs into a private folder, if it is not there yet.

        With ``gpu`` that includes what the device "cuda" needs.
        """
        if gpu:
            dependencies.require_cuda_platform()
        if dependencies.missing(gpu):
            self.runner.install(wait, gpu)

    def cancel(self) -> None:
        self.runner.cancel()

    def loadTable(self, path: File, wait: bool = True) -> None:
        self._gather("table", Path(path), wait)

    def loadFolder(self, path: File, wait: bool = True) -> None:
        self._gather("folder", Path(path), wait)

    def loadExample(self, wait: bool = True) -> None:
        self._gather("example", dependencies.home() / "example" / self.method.name, wait)

    def useScene(self) -> None:
        self.setSubjects(scans_in_scene() if self.method.takes_tensors else subjects_in_scene())

    def setSubjects(
        self, subjects: Mapping[str, Mapping[str, Any]], covariates: Mapping[str, Any] | None = None
    ) -> None:
        """{subject: {structure: shape}}, and {covariate: {subject: value}}."""
        self.runner.require_idle()
        self._list(inputs.roster_of(self.state, subjects, covariates or {}), {})

    def setCovariate(self, name: str, values: Mapping[str, object]) -> None:
        """Add or change a covariate. It counts in the next comparison, without a new fit."""
        roster, name = self.state.roster, name.strip()
        if not name or name in roster.structures:
            raise InputError("Type a name for the covariate, other than a structure's.")
        for subject, value in values.items():
            if subject not in roster.cells:
                known = suggestion(subject, roster.cells)
                raise InputError(f"There is no subject {subject!r}. {known}")
            roster.cells[subject][name] = "" if value is None else label_of(value)
        roster.covariates += [name] * (name not in roster.covariates)
        self.state.set_roster(roster)

    def leaveOut(self, subjects: Sequence[str] = (), columns: Sequence[str] = ()) -> None:
        """Take subjects, structures or covariates off the list."""
        roster = self.state.roster
        subjects, columns = ([v] if isinstance(v, str) else v for v in (subjects, columns))
        listed = (subjects, roster.cells), (columns, [*roster.structures, *roster.covariates])
        for names, known_names in listed:
            for name in (name for name in names if name not in known_names):
                warnings.warn(
                    f"{name!r} is not on the list, so nothing was left out for it. "
                    f"{suggestion(str(name), known_names)}",
                    stacklevel=2,
                )
        roster.structures = [name for name in roster.structures if name not in columns]
        roster.covariates = [name for name in roster.covariates if name not in columns]
        roster.cells = {
            subject: {name: cell for name, cell in row.items() if name not in columns}
            for subject, row in roster.cells.items()
            if subject not in subjects
        }
        # What was wrong with the others still is. Without that, it takes a new check to tell.
        left = [
            problem
            for problem in self.state.problems
            if isinstance(problem, Note)
            and not set(problem.subjects) & set(subjects)
            and problem.values["column"] not in columns
        ]
        self.state.set_roster(roster, check=as_check({"problems": left} if left else {}))

    def _list(self, roster: Roster, check: dict[str, Any]) -> None:
        earlier = self.state.roster
        shared = () if roster.covariates else roster.shared_subjects(earlier)
        if shared:  # keep what was typed
            roster.covariates = [n for n in earlier.covariates if n not in roster.structures]
            for name in roster.covariates:
                for subject, text in zip(shared, earlier.column(name, shared), strict=True):
                    roster.cells[subject][name] = text
        if not roster.covariates and "group" not in roster.structures:
            roster.covariates = ["group"]
        self.state.set_roster(roster, check=as_check(check))

    def _gather(self, source: str, path: Path, wait: bool) -> None:
        request = {
            "task": "gather",
            "model": self.method.name,
            "source": source,
            "path": str(path.absolute()),
            "settings": {
                name: inputs.by_structure(text) or text.strip()
                for name, text in self.state.get("settings", {}).items()
            },
        }

        def finish(job: Job, reply: dict[str, Any]) -> None:
            if needed := reply.pop("settings"):
                self.state.set(settings=self.state.get("settings", {}) | needed)
            if person := reply.pop("patient"):
                patient.add_example(**person)
            self._list(Roster.of(reply.pop("roster")), reply)

        self.runner.run("Reading", lambda _: request, finish, wait)
