"""All that a module does, without a widget. The console calls it, and so does the panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from shapecomplex.errors import InputError, suggestion
from shapecomplex.files.names import file_names
from shapecomplex.files.roster import Roster, as_cell, unused
from shapecomplex.models.settings import Settings, finite
from shapecomplex.panels import dependencies, inputs
from shapecomplex.panels.process import Job
from shapecomplex.panels.runner import Runner
from shapecomplex.panels.scene import camera, charts, export, results
from shapecomplex.panels.scene.preview import Preview
from shapecomplex.panels.scene.state import State
from shapecomplex.panels.scene.subjects import subjects_in_scene
from shapecomplex.panels.scene.transforms import transform_node
from shapecomplex.panels.scene.viewer import Viewer
from shapecomplex.workflow.jobs import PARCEL

File = str | PathLike[str]


class StudyLogic(ScriptedLoadableModuleLogic):
    """The methods in camelCase are the public ones. Bad input raises InputError.

    Those that compute wait for the worker, unless ``wait`` is false. The panel then hears of the
    end, and of any problems, through ``runner``.
    """

    settings_kind: type[Settings]
    result_name: str

    def __init__(self) -> None:
        super().__init__()
        self.state = State(self.getParameterNode)
        self.viewer, self.runner = Viewer(self.state), Runner()

    def isInstalled(self) -> bool:
        return not dependencies.missing()

    def installDependencies(self, wait: bool = True) -> None:
        """Download what the worker needs into a private folder, if it is not there yet."""
        if dependencies.missing():
            self.runner.install(wait)

    def cancel(self) -> None:
        self.runner.cancel()

    # Subjects

    def loadTable(self, path: File, wait: bool = True) -> None:
        self._gather("table", Path(path), wait)

    def loadFolder(self, path: File, wait: bool = True) -> None:
        self._gather("folder", Path(path), wait)

    def loadExample(self, wait: bool = True) -> None:
        self._gather("example", dependencies.home() / "example", wait)

    def useScene(self) -> None:
        self.setSubjects(subjects_in_scene())

    def setSubjects(
        self, subjects: Mapping[str, Mapping[str, Any]], covariates: Mapping[str, Any] | None = None
    ) -> None:
        """{subject: {structure: shape}}, and {covariate: {subject: value}}."""
        self.runner.require_idle()
        roster = inputs.roster_of(self.state, subjects, covariates or {})
        self._list(roster, {})

    def setCovariate(self, name: str, values: Mapping[str, object]) -> None:
        """Add or change a covariate. It counts in the next comparison, without a new fit."""
        roster, name = self.state.roster, name.strip()
        if not name or name in roster.structures:
            raise InputError("A covariate needs a name that no structure has.")
        for subject, value in values.items():
            if subject not in roster.cells:
                raise InputError(
                    f"There is no subject {subject!r}. {suggestion(subject, roster.cells)}"
                )
            roster.cells[subject][name] = "" if value is None else as_cell(value)
        roster.covariates += [name] * (name not in roster.covariates)
        self.state.set_roster(roster)

    def leaveOut(self, subjects: Sequence[str] = (), columns: Sequence[str] = ()) -> None:
        """Take subjects, structures or covariates off the list."""
        roster = self.state.roster
        roster.structures = [name for name in roster.structures if name not in columns]
        roster.covariates = [name for name in roster.covariates if name not in columns]
        roster.cells = {
            subject: {name: cell for name, cell in row.items() if name not in columns}
            for subject, row in roster.cells.items()
            if subject not in subjects
        }
        self.state.set_roster(roster, check={})

    def check(self, wait: bool = True, **settings: Any) -> list[str]:
        """Read every shape, and return the problems."""

        def finish(job: Job, reply: dict[str, Any]) -> list[str]:
            self.state.set(check=reply)
            return list(reply["problems"])

        return self._with_shapes("check", "Checking", settings, finish, wait)

    # Computing

    def fit(self, wait: bool = True, **settings: Any) -> Any:
        """Takes the settings of ``shapecomplex.fit_atlas``. Returns the result's node."""
        ours = [n for role in ("model", "overlay") for n in self.state.numbered(role).values()]
        preview = Preview(ours + list(filter(None, [self.state.node("arrows")])))
        return self._with_shapes("fit", "Starting", settings, self._add_result, wait, preview)

    def openResult(self, folder: File, wait: bool = True) -> Any:
        """Bring a result folder into the scene. Returns its node."""
        request = {"task": "open", "path": str(Path(folder).absolute())}
        return self.runner.run("Opening", lambda _: request, self._add_result, wait)

    def compare(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As ``shapecomplex.compare``. Returns p_value and the like; the maps go to the view."""
        return self._analyse("compare", (by, groups, adjust, blocks), settings, wait)

    def crossValidate(
        self,
        by: str,
        groups: Any = None,
        adjust: Any = None,
        blocks: str | None = None,
        wait: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """As ``shapecomplex.cross_validate``. Returns the rates of LDA."""
        return self._analyse("cross-validate", (by, groups, adjust, blocks), settings, wait)

    # Exploring

    def resultNodes(self) -> list[Any]:
        return results.results_of(self.moduleName)

    def selectResult(self, node: Any) -> None:
        """Everything that is shown then belongs to this result."""
        exhibit = results.exhibit_of(node)
        charts.clear(self.state)
        colouring = exhibit["colourings"][0][0]["title"] if exhibit["colourings"] else None
        with self.state.changing():
            self.state.refer("result", node)
            self.state.set(
                view={"colouring": colouring} if colouring else {},
                revision=results.revision_of(node),
            )
        self.viewer.update()
        camera.look_at(exhibit["template"], **exhibit["camera"])

    def motions(self) -> list[str]:
        """What ``show`` can move along."""
        return [motion["title"] for motion in self._exhibit()["motions"]]

    def show(
        self,
        motion: str | int | None = None,
        position: float | None = None,
        colouring: str | None = None,
        overlay: bool | None = None,
        arrows: bool | None = None,
    ) -> None:
        """Change the view. A motion or colouring is named by the start of its title."""
        motions, view = self._exhibit()["motions"], self.viewer.view
        if motion is not None:
            view |= {"motion": _pick(motion, self.motions(), "motion"), "position": 0.0}
        own = motions[view["motion"]]
        if motion is not None or colouring is not None:
            titles = list(self.viewer.colourings(own))
            kept = view["colouring"] if view["colouring"] in titles else titles[0]
            view["colouring"] = titles[_pick(colouring or kept, titles, "colouring")]
        if position is not None:
            view["position"] = finite(position)
            if not own["low"] <= view["position"] <= own["high"]:
                raise InputError(f'"{own["title"]}" runs from {own["low"]} to {own["high"]}.')
        switches = {"overlay": overlay, "arrows": arrows}
        self.state.set(
            view=view | {name: bool(on) for name, on in switches.items() if on is not None}
        )
        self.viewer.update()

    def modelNodes(self) -> dict[str, Any]:
        """By structure, as they are shown."""
        self._exhibit()
        self.viewer.update()
        return self.viewer.model_nodes()

    def showScores(self) -> tuple[Any, Any]:
        """The table node and the chart node of the subjects' mode scores."""
        return self._plotted(*charts.scores(self.state, self._exhibit()))

    def showRoc(self) -> tuple[Any, Any]:
        """The table node of the classifiers' rates, and the chart node of their ROC curves."""
        return self._plotted(*charts.roc(self.state, self._exhibit()))

    # Exporting

    def saveResult(self, folder: File) -> None:
        self._exhibit()
        results.unpack(self.state.node("result"), Path(folder))

    def openReport(self) -> Path:
        self._exhibit()
        name = f"ShapeComplex-{results.revision_of(self.state.node('result'))}"
        report = Path(slicer.app.temporaryPath, file_names([name])[name], "report.html")
        if not report.exists():
            self.saveResult(report.parent)
        qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(report)))
        return report

    def saveMeshes(self, folder: File) -> list[Path]:
        """The models as they are shown, with their colour values. No file is replaced."""
        nodes, paths = self.modelNodes(), list[Path]()
        taken = {path.stem for path in Path(folder).glob("*.vtk")}
        for node, name in zip(nodes.values(), file_names(nodes).values(), strict=True):
            paths.append(Path(folder, f"{unused(name, taken)}.vtk"))
            export.write_mesh(node.GetPolyData(), paths[-1])
        return paths

    def saveFigure(self, path: File) -> None:
        """The first 3-D view, as PNG."""
        camera.save_figure(Path(path))

    def addTransform(self, subject: str, inverse: bool = False, wait: bool = True) -> Any:
        """A transform node from the template to a subject, or with ``inverse`` back."""

        def finish(job: Job, grid: dict[str, Any]) -> Any:
            node = transform_node(
                grid, f"{subject} to template" if inverse else f"template to {subject}"
            )
            if inverse:
                node.Inverse()
            return node

        return self._on_result({"task": "transform", "subject": subject}, finish, wait)

    def _exhibit(self) -> dict[str, Any]:
        if not self.viewer.exhibit:
            raise InputError("There is no result yet. Run the fit, or open a result folder.")
        return self.viewer.exhibit

    def _plotted(self, table: Any, chart: Any) -> tuple[Any, Any]:
        slicer.modules.plots.logic().ShowChartInLayout(chart)
        return table, chart

    def _list(self, roster: Roster, check: dict[str, Any]) -> None:
        if not roster.covariates and "group" not in roster.structures:
            roster.covariates = ["group"]
        self.state.set_roster(roster, check=check)

    def _gather(self, source: str, path: Path, wait: bool) -> None:
        frame = self.state.get("settings", {}).get("untagged_frame") or None
        request = {
            "task": "gather",
            "source": source,
            "path": str(path.absolute()),
            "settings": {"untagged_frame": frame},
        }

        def finish(job: Job, reply: dict[str, Any]) -> None:
            self._list(Roster.of(reply.pop("roster")), reply)

        self.runner.run("Reading", lambda _: request, finish, wait)

    def _with_shapes(
        self,
        task: str,
        stage: str,
        settings: dict[str, Any],
        finish: Callable[..., Any],
        wait: bool,
        preview: Preview | None = None,
    ) -> Any:
        roster = self.state.roster
        if not roster.cells:
            raise InputError("There are no subjects yet. Load a table, a folder or the example.")

        def request(job: Job) -> dict[str, Any]:
            files, job.names = inputs.exported(self.state, roster, job.folder)
            return {"task": task, "roster": files, "settings": inputs.plain(settings, job.folder)}

        return self.runner.run(stage, request, finish, wait, preview)

    def _add_result(self, job: Job, _: dict[str, Any]) -> Any:
        node = results.new_result(self.moduleName, self.result_name)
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
            return reply

        request = {
            "task": task,
            "asked": asked,
            "settings": settings,
            "roster": asdict(self.state.roster),
        }
        return self._on_result(request, finish, wait)


def _pick(wanted: str | int, titles: list[str], what: str) -> int:
    if not isinstance(wanted, str) and wanted in range(len(titles)):
        return wanted
    for ending in ("", " (", " ", ","):  # "Mode 1" is not "Mode 10"
        for index, title in enumerate(titles):
            if title == wanted or (ending and title.startswith(f"{wanted}{ending}")):
                return index
    raise InputError(f"There is no {what} {wanted!r}. {suggestion(str(wanted), titles[:20])}")
