"""Checks, fits and tests, in the worker."""

import hashlib
import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.store.folder import CHECKPOINT
from shapecomplex.panels import dependencies, inputs
from shapecomplex.panels.logic.subjects import File
from shapecomplex.panels.logic.viewing import ViewingLogic
from shapecomplex.panels.scene import results
from shapecomplex.panels.scene.pose import fit_of, shows
from shapecomplex.panels.scene.state import as_check, shown_nodes
from shapecomplex.panels.scene.viewer import Preview
from shapecomplex.panels.scene.volumes import transform_node
from shapecomplex.panels.worker import Job
from shapecomplex.plugins.registry import analyses
from shapecomplex.settings import COLUMN
from shapecomplex.stats.terms import label_of
from shapecomplex.worker import ARCHIVE, START


class FittingLogic(ViewingLogic):
    """The methods in camelCase are the public ones. Bad input raises InputError.

    Those that compute wait for the worker, unless ``wait`` is false. The panel then hears of the
    end, and of any problems, through ``runner``.
    """

    by_measure = True  # whether an analysis returns its numbers by deformation or measure
    caption = ""  # of a figure, until the panel has shown it

    def check(self, wait: bool = True, **settings: Any) -> list[str]:
        """Read every shape, and return the problems."""

        def finish(job: Job, reply: dict[str, Any]) -> list[str]:
            self.state.set(check=as_check(reply))
            return list(map(str, reply["problems"]))

        return self._with_shapes("check", "Checking", settings, finish, wait)

    def fit(self, wait: bool = True, **settings: Any) -> Any:
        """Takes the settings of the model's fit, and of reading. Returns the result's node."""
        return self._fit(settings, wait, resume=False)

    def is_interrupted(self) -> bool:
        """Whether a fit of the listed subjects has left a checkpoint."""
        return (self._checkpoints() / CHECKPOINT).exists()

    def go_on(self, wait: bool = True, **settings: Any) -> Any:
        """Resumes the interrupted fit, or else extends a copy of the selected result."""
        if self.is_interrupted():
            return self._fit(settings, wait, resume=True)
        self._presentation()
        return self._fit(settings, wait, True, results.archive_of(self.state.node("result")))

    def refit(self, without: Sequence[str], wait: bool = True, **settings: Any) -> Any:
        """Take these off the list, and fit the rest from the selected result's template."""
        if not self.lists_the_result():
            raise InputError(
                "This result is not from the table of subjects. List its subjects first."
            )
        archive = results.archive_of(self.state.node("result"))
        people = self._presentation()["covariates"].get("person", {})
        listed = self.state.roster.cells
        self.leaveOut([s if s in listed else label_of(people.get(s, s)) for s in without])
        return self._fit(settings, wait, False, archive)

    def _checkpoints(self) -> Path:
        """The fit's folder, outside the scene so that it outlasts a crash of Slicer.

        It goes by names alone, to be found once the same subjects are listed again. The worker
        sees whether their shapes are still the same.
        """
        roster = self.state.roster
        names = json.dumps([sorted(roster.cells), sorted(roster.structures)])
        digest = hashlib.sha256(names.encode()).hexdigest()[:12]
        return dependencies.home() / "checkpoints" / f"{self.method.name}-{digest}"

    def _fit(
        self, settings: dict[str, Any], wait: bool, resume: bool, archive: bytes | None = None
    ) -> Any:
        folder = self._checkpoints()
        listed = [n for n in inputs.nodes_in(self.state) if not n.IsA("vtkMRMLVolumeNode")]
        preview, volumes = Preview([*shown_nodes(), *listed]), inputs.source_volumes(self.state)

        def finish(job: Job, reply: dict[str, Any]) -> Any:
            for node in listed:  # they lie where the template is, and would cover it
                node.SetDisplayVisibility(False)
            added = self._add_result(job, reply)
            results.keep_volume_places(added, {s: own["affine"] for s, own in volumes.items()})
            shutil.rmtree(folder, ignore_errors=True)
            return added

        def more(job: Job) -> dict[str, Any]:
            if archive:
                (job.folder / (ARCHIVE if resume else START)).write_bytes(archive)
            return {"checkpoints": str(folder), "resume": resume}

        return self._with_shapes("fit", "Starting", settings, finish, wait, preview, more)

    def openResult(self, folder: File, wait: bool = True) -> Any:
        """Bring a result folder into the scene. Returns its node."""
        path = str(Path(folder).absolute())
        request = {"task": "open", "module": self.title, "path": path}
        return self.runner.run("Opening", lambda _: request, self._add_result, wait)

    def addMeasures(self, table: File, wait: bool = True) -> list[str]:
        """Add the measures of a table of images to the selected result. Returns their names."""
        return self._add_table(table, True, wait)

    def addCovariates(self, table: File, wait: bool = True) -> list[str]:
        """Add or correct covariates of a result that is not from the table of subjects."""
        if self.lists_the_result():
            raise InputError("Type covariates into the table of subjects, or load it anew.")
        return self._add_table(table, False, wait)

    def addAnatomy(self, table: File, lookup_table: File | None = None, wait: bool = True) -> None:
        """Add the scans or parcellations of a table to the selected result, and show the scan."""
        node = self.state.node("result")

        def finish(job: Job, reply: dict[str, Any]) -> None:
            results.store(node, job.folder / ARCHIVE)
            self.selectResult(node)
            self.show(scan=reply["scan"])

        names = lookup_table and str(Path(lookup_table).absolute())
        request = {"task": "anatomy", "path": str(Path(table).absolute()), "names": names}
        self._on_result(request, finish, wait)

    def showSubject(self, subject: str | None, wait: bool = True) -> None:
        """Show a subject's own shapes in white, over its fit and any scan. None hides them."""
        presentation = self._presentation()
        if subject is None:
            self.state.set(view=self.viewer.view | {"own": None})
            return self.viewer.update()

        def finish(job: Job, reply: dict[str, Any]) -> None:
            sliders = fit_of(presentation, subject, reply["fitted"])
            for slider, (motion, at) in sliders.items():
                self.show(motion, at, deformation=slider)
            scan, fault = reply["scan"], reply["fault"]
            if not (scan or fault):
                scan, fault = self._scan_in_scene(subject)
            self.state.set(view=self.viewer.view | {"own": subject})
            is_fit = shows(presentation, sliders, reply["fitted"])
            self.viewer.show_own(subject, reply["shapes"], scan, reply["to_template"], is_fit)
            if fault:
                raise InputError(f"The scan of {subject} cannot be shown: {fault}")

        self._on_result({"task": "subject", "subject": subject}, finish, wait)

    def _scan_in_scene(self, subject: str) -> tuple[dict[str, Any] | None, str]:
        """The volume that the subject's segmentation was drawn on, or else any reason why not."""
        then = results.volume_places(self.state.node("result")).get(subject)
        scan = inputs.source_volumes(self.state).get(subject)
        if not (then and scan and self.lists_the_result()):
            return None, ""
        if not np.allclose(scan["affine"], then, atol=1e-3):
            return None, f"{scan['name']} has moved since the fit. Move it back, or fit again."
        return scan, ""

    def savePrintFigure(self, path: File, wait: bool = True, **options: Any) -> Any:
        """The finding and map in the view as PNG, PDF or SVG, for a journal. Returns the caption.

        It takes the keywords of a finding's ``figure``.
        """
        self._presentation()
        layer, colouring = self.viewer.pose.layer_of(self.viewer.view["colouring"])
        request = {"task": "figure", "path": str(Path(path).absolute()), "options": options}

        def finish(job: Job, reply: dict[str, Any]) -> str:
            self.caption = f"Saved {path}. {reply['caption']}"
            return str(reply["caption"])

        return self._on_result(request | {"layer": layer, "colouring": colouring}, finish, wait)

    def _add_table(self, table: File, measures: bool, wait: bool) -> Any:
        node = self.state.node("result")

        def finish(job: Job, reply: dict[str, Any]) -> list[str]:
            results.store(node, job.folder / ARCHIVE)
            self.selectResult(node)
            return list(reply["added"])

        request = {"task": "add", "path": str(Path(table).absolute()), "measures": measures}
        return self._on_result(request, finish, wait)

    def saveValues(self, path: File, measure: str | None = None, wait: bool = True) -> Any:
        """Write each subject's value at each point as CSV. Returns the number of rows."""
        request = {"task": "values", "path": str(Path(path).absolute()), "measure": measure}
        return self._on_result(request, lambda _, reply: reply["rows"], wait)

    def addTransform(self, subject: str, inverse: bool = False, wait: bool = True) -> Any:
        """A transform node from the template to a subject, or with ``inverse`` back.

        Of a double atlas it is the global deformation: no one warp can slide bundles over cortex.
        """
        name = f"{subject} to template" if inverse else f"template to {subject}"
        name += " (global deformation)" * bool(self._presentation()["sliding"])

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

        # The columns that were chosen belong to the table, as the covariates do.
        typed, known = self.state.get("settings", {}), self.method.settings.descriptions().items()
        chosen = {n: typed[n] for n, about in known if about.metavar == COLUMN and typed.get(n)}
        settings = chosen | settings

        def request(job: Job) -> dict[str, Any]:
            as_masks = self.method.takes_tensors
            files, job.names = inputs.exported(self.state, roster, job.folder, as_masks)
            return {
                "task": task,
                "model": self.method.name,
                "roster": files,
                "names": job.names,
                "listed": asdict(roster),
                "settings": inputs.plain(settings, job.folder),
            } | more(job)

        return self.runner.run(stage, request, finish, wait, preview)

    def _add_result(self, job: Job, reply: dict[str, Any]) -> Any:
        node = results.new_result(self.moduleName, reply["node"])
        results.store(node, job.folder / ARCHIVE)
        self.selectResult(node)
        return node

    def _on_result(self, request: dict[str, Any], finish: Callable[..., Any], wait: bool) -> Any:
        scans = self._presentation()["scan_files"]

        def prepared(job: Job) -> dict[str, Any]:
            (job.folder / ARCHIVE).write_bytes(results.archive_of(self.state.node("result")))
            return request | {"scan_files": scans}

        return self.runner.run("Starting", prepared, finish, wait)

    def compare(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As the command does. Returns p_value and the like; the maps go to the view."""
        return self.analyse("compare", by, groups, adjust, blocks, wait, **settings)

    def analyse(
        self,
        analysis: str,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> Any:
        """Any analysis, by the name of its command. Returns its main numbers."""
        node, asked = self.state.node("result"), (by, groups, adjust, blocks)
        if analysis not in analyses():
            known = suggestion(str(analysis), analyses())
            raise InputError(f"There is no analysis {analysis!r}. {known}")

        def finish(job: Job, reply: dict[str, Any]) -> dict[str, Any]:
            results.store(node, job.folder / ARCHIVE)
            self.selectResult(node)
            return reply if self.by_measure or len(reply) > 1 else next(iter(reply.values()))

        request: dict[str, Any] = {"task": "analyse", "analysis": analysis, "asked": asked}
        checkpoints = dependencies.home() / "checkpoints" / "analyses"
        request |= {"settings": settings, "checkpoints": str(checkpoints)}
        if self.lists_the_result():
            roster = self.state.roster
            if by in roster.covariates and not any(roster.column(by, roster.cells)):
                raise InputError(f"Type each subject's {by} into the table of subjects first.")
            request["roster"] = asdict(roster)
        return self._on_result(request, finish, wait)
