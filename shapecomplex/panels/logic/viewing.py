"""Shows and exports a result. None of it needs the worker."""

from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.names import file_names
from shapecomplex.io.study.roster import Roster, unused
from shapecomplex.panels.logic.subjects import File, SubjectsLogic
from shapecomplex.panels.scene import camera, charts, export, results
from shapecomplex.panels.scene.pose import Pose, key
from shapecomplex.panels.scene.state import remove_node
from shapecomplex.settings import finite


class ViewingLogic(SubjectsLogic):
    def resultNodes(self) -> list[Any]:
        return results.results_of(self.moduleName)

    def selectResult(self, node: Any) -> None:
        """Everything that is shown then belongs to this result."""
        with self.state.changing():
            presentation = self._refer_to(node)
            colouring = next(iter(Pose(presentation, {}).colourings()))
            self.state.set(view={"colouring": colouring}, revision=results.revision_of(node))
        charts.clear(self.state)
        self.state.take_turn()
        self.viewer.update()
        camera.clear_the_view()
        camera.look_at(presentation["template"], **presentation["camera"])

    def take_view(self) -> None:
        """Brings the selected result back into the view, if something else has taken its place."""
        if (presentation := self.viewer.presentation) and self.state.is_waiting():
            self.state.take_turn()
            camera.look_at(presentation["template"], **presentation["camera"])

    def _refer_to(self, node: Any) -> dict[str, Any]:
        """Returns its presentation, which the viewer reads once. A refusal changes nothing."""
        if node not in results.results_of():
            raise InputError("That is not a result in this scene. Take one of resultNodes().")
        before = self.state.node("result")
        self.state.refer("result", node)
        try:
            presentation = self._presentation()
            if (module := presentation["module"]) != self.title:
                raise InputError(f'Select "{node.GetName()}" in its own module, {module}.')
        except InputError:
            self.state.refer("result", before)
            raise
        return presentation

    def deleteResult(self, node: Any) -> None:
        self.runner.require_idle()
        selected = node is self.state.node("result")
        remove_node(node)
        if selected and (others := self.resultNodes()):
            self.selectResult(others[-1])
        self.viewer.update()

    def motions(self, deformation: str = GLOBAL) -> list[str]:
        """What ``show`` can move along."""
        sliders = self._presentation()["motions"]
        if deformation not in sliders:
            known = suggestion(str(deformation), sliders)
            raise InputError(f"There is no slider for the deformation {deformation!r}. {known}")
        return [motion["title"] for motion in sliders[deformation]]

    def show(
        self,
        motion: str | int | None = None,
        position: float | None = None,
        colouring: str | None = None,
        overlay: bool | None = None,
        arrows: bool | None = None,
        deformation: str = GLOBAL,
        scan: bool | None = None,
    ) -> None:
        """Change the view. A motion or colouring is named by the start of its title.

        ``deformation`` says whose motion and position are meant: "white" is connectivity. ``scan``
        puts the mean scan behind the slices, with the groups' outlines and the map on them.
        """
        titles, view = self.motions(deformation), self.viewer.view
        if motion is not None:
            view[key(deformation, "motion")] = _pick(motion, titles, "motion")
            view[key(deformation, "position")] = 0.0
            view.pop("own", None)
        pose = Pose(self._presentation(), view)
        if motion is not None or colouring is not None:
            titles = list(pose.colourings())
            wanted = colouring or self._colouring_for(pose, deformation, titles)
            view["colouring"] = titles[_pick(wanted, titles, "colouring")]
        if position is not None:
            chosen, at = pose.sliders[deformation].motion, finite(position)
            if not chosen["low"] <= at <= chosen["high"]:
                raise InputError(
                    f'"{chosen["title"]}" runs from {chosen["low"]} to {chosen["high"]}.'
                )
            view[key(deformation, "position")] = at
        if arrows and "control_points" not in self._presentation():
            raise InputError("This result has no momenta to show as arrows. Leave that out.")
        if scan and not self._presentation()["scan"]:
            raise InputError("This result has no scans. Add a table of them, with Add anatomy.")
        if scan is not None:
            view.pop("own", None)  # the slices have room for one scan
        switches = {"overlay": overlay, "arrows": arrows, "scan": scan}
        view |= {name: bool(on) for name, on in switches.items() if on is not None}
        self.state.set(view=view)
        if self.state.is_waiting():
            self.state.take_turn()
        self.viewer.update()
        if scan:
            self.viewer.bring_up_slices()

    def regions(self) -> list[str]:
        """Those of the last comparison, each in a line, as ``showRegion`` takes them."""
        return [region["title"] for region in self._presentation()["regions"]]

    def showRegion(self, region: str | int = 0) -> None:
        """Show the map that a region is of, and turn the view to it. An index counts from 0."""
        presentation = self._presentation()
        if not (titles := self.regions()):
            raise InputError("No region stands out, or nothing has been compared yet.")
        found = presentation["regions"][_pick(region, titles, "region")]
        layer, pose = found["layer"], self.viewer.pose
        for name, motions in presentation["motions"].items():
            layers = [motion["maps"] for motion in motions]
            if layer in layers and pose.sliders[name].motion["maps"] != layer:
                self.show(layers.index(layer), deformation=name)
            elif pose.sliders[name].motion["kind"] == "subject":
                self.show(0, deformation=name)
        self.show(colouring=presentation["colourings"][layer][found["colouring"]]["title"])
        self.viewer.turn_to(found["structure"], found["points"])

    def _colouring_for(self, pose: Pose, slider: str, titles: list[str]) -> str:
        """The present one, unless the new motion lacks it, or brings the maps of a test."""
        before, after = (p.sliders[slider].motion["maps"] for p in (self.viewer.pose, pose))
        present = self.viewer.view["colouring"]
        if present in titles and not (before is None and after is not None):
            return str(present)
        return next(iter(pose.colourings_of(slider)), titles[0])

    def modelNodes(self) -> dict[str, Any]:
        """By structure, as they are shown."""
        self._presentation()
        self.viewer.update()
        return self.viewer.model_nodes()

    def saveResult(self, folder: File) -> None:
        self._presentation()
        results.unpack(self.state.node("result"), Path(folder))

    def openReport(self) -> Path:
        self._presentation()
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

    def lists_the_result(self) -> bool:
        """Whether the table of subjects is that of the selected result."""
        return self.state.roster.continues(Roster.of(self._presentation()["roster"]))

    def caution(self) -> str:
        """Where the table and the selected result disagree."""
        presentation, now = self._presentation(), self.state.roster
        if not self.lists_the_result():
            other = "This result is not from the table of subjects, so edits there do not reach it."
            return other if now.cells else ""
        then, subjects = Roster.of(presentation["roster"]), presentation["subjects"]
        used = presentation["columns_used"]
        if all(now.column(name, subjects) == then.column(name, subjects) for name in used):
            return ""
        return "The table has changed, and these findings are still the old ones. Compare again."

    def _presentation(self) -> dict[str, Any]:
        if not self.viewer.presentation:
            raise InputError("There is no result yet. Run the fit, or open a result folder.")
        return self.viewer.presentation


def _pick(wanted: str | int, titles: list[str], what: str) -> int:
    if not isinstance(wanted, str) and wanted in range(len(titles)):
        return wanted
    for ending in ("", " (", " ", ",", ":"):  # "Mode 1" is not "Mode 10"
        for index, title in enumerate(titles):
            if title == wanted or (ending and title.startswith(f"{wanted}{ending}")):
                return index
    raise InputError(f"There is no {what} {wanted!r}. {suggestion(str(wanted), titles[:20])}")
