"""Checks, fits and tests, in the worker."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.panels import checkpoints, inputs
from shapecomplex.panels.job import Job
from shapecomplex.panels.logic.base import File
from shapecomplex.panels.logic.viewing import ViewingLogic
from shapecomplex.panels.scene import results, turns
from shapecomplex.panels.scene.preview import Preview
from shapecomplex.panels.scene.transforms import transform_node
from shapecomplex.workflow.jobs import PARCEL


class FittingLogic(ViewingLogic):
    """The methods in camelCase are the public ones. Bad input raises InputError.

    Those that compute wait for the worker, unless ``wait`` is false. The panel then hears of the
    end, and of any problems, through ``runner``.
    """

    def check(self, wait: bool = True, **settings: Any) -> list[str]:
        """Read every shape, and return the problems."""

        def finish(job: Job, reply: dict[str, Any]) -> list[str]:
            self.state.set(check=reply)
            return list(reply["problems"])

        return self._with_shapes("check", "Checking", settings, finish, wait)

    def fit(self, wait: bool = True, **settings: Any) -> Any:
        """Takes the settings of the model's fit, and of reading. Returns the result's node."""
        return self._fit(settings, wait, resume=False)

    def is_interrupted(self) -> bool:
        """Whether a fit of the listed subjects has left a checkpoint."""
        return checkpoints.is_kept(self._checkpoints())

    def go_on(self, wait: bool = True, **settings: Any) -> Any:
        """With the interrupted fit, or else from the selected result, which stays as it is."""
        if self.is_interrupted():
            return self._fit(settings, wait, resume=True)
        self._exhibit()
        return self._fit(settings, wait, True, results.parcel_of(self.state.node("result")))

    def _checkpoints(self) -> Path:
        return checkpoints.folder_of(self.chosen_kind.model, self.state.roster)

    def _fit(
        self, settings: dict[str, Any], wait: bool, resume: bool, parcel: bytes | None = None
    ) -> Any:
        folder = self._checkpoints()
        listed = [n for n in inputs.nodes_in(self.state) if not n.IsA("vtkMRMLVolumeNode")]
        preview = Preview([*turns.shown_nodes(), *listed])

        def finish(job: Job, reply: dict[str, Any]) -> Any:
            for node in listed:  # they lie where the template is, and would cover it
                node.SetDisplayVisibility(False)
            added = self._add_result(job, reply)
            shutil.rmtree(folder, ignore_errors=True)
            return added

        def more(job: Job) -> dict[str, Any]:
            if parcel:
                (job.folder / PARCEL).write_bytes(parcel)
            return {"checkpoints": str(folder), "resume": resume}

        return self._with_shapes("fit", "Starting", settings, finish, wait, preview, more)

    def openResult(self, folder: File, wait: bool = True) -> Any:
        """Bring a result folder into the scene. Returns its node."""
        path = str(Path(folder).absolute())
        request = {"task": "open", "model": self.settings_kind.model, "path": path}
        return self.runner.run("Opening", lambda _: request, self._add_result, wait)

    def addTransform(self, subject: str, inverse: bool = False, wait: bool = True) -> Any:
        """A transform node from the template to a subject, or with ``inverse`` back.

        Of a double atlas it is the global deformation: no one warp can slide bundles over cortex.
        """
        name = f"{subject} to template" if inverse else f"template to {subject}"
        name += " (global deformation)" * bool(self._exhibit()["sliding"])

        def finish(job: Job, grid: dict[str, Any]) -> Any:
            node = transform_node(grid, name)
            if inverse:
                node.Inverse()
            return node

        return self._on_result({"task": "transform", "subject": subject}, finish, wait)

    def _with_shapes(
        self,
        task: str,
        stage: str,
        settings: dict[str, Any],
        finish: Callable[..., Any],
        wait: bool,
        preview: Preview | None = None,
        more: Callable[[Job], dict[str, Any]] = lambda _: {},
    ) -> Any:
        roster = self.state.roster
        if not roster.cells:
            raise InputError("There are no subjects yet. Load a table, a folder or the example.")

        def request(job: Job) -> dict[str, Any]:
            files, job.names = inputs.exported(self.state, roster, job.folder, self.takes_tensors)
            return {
                "task": task,
                "model": self.chosen_kind.model,
                "roster": files,
                "names": job.names,
                "listed": asdict(roster),
                "settings": inputs.plain(settings, job.folder),
            } | more(job)

        return self.runner.run(stage, request, finish, wait, preview)

    def _add_result(self, job: Job, reply: dict[str, Any]) -> Any:
        name = self.result_name + " of currents" * (reply["model"] == "currents")
        node = results.new_result(self.moduleName, name)
        results.store(node, job.folder / PARCEL)
        self.selectResult(node)
        return node

    def _on_result(self, request: dict[str, Any], finish: Callable[..., Any], wait: bool) -> Any:
        self._exhibit()

        def prepared(job: Job) -> dict[str, Any]:
            (job.folder / PARCEL).write_bytes(results.parcel_of(self.state.node("result")))
            return request

        return self.runner.run("Starting", prepared, finish, wait)

    def _analyse(
        self, task: str, asked: Sequence[Any], settings: dict[str, Any], wait: bool
    ) -> Any:
        node = self.state.node("result")

        def finish(job: Job, reply: dict[str, Any]) -> dict[str, Any]:
            results.store(node, job.folder / PARCEL)
            self.selectResult(node)
            return reply[GLOBAL] if self.settings_kind.model == "atlas" else reply

        request = {"task": task, "asked": asked, "settings": settings}
        if self.lists_the_result():
            roster = self.state.roster
            if asked[0] in roster.covariates and not any(roster.column(asked[0], roster.cells)):
                raise InputError(
                    f"Type each subject's {asked[0]} into the table of subjects first."
                )
            request["roster"] = asdict(roster)
        return self._on_result(request, finish, wait)
