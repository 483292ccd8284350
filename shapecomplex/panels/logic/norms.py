"""Norms from the selected result or from a folder, and one patient against them."""

import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import qt
import slicer

from shapecomplex.errors import InputError, suggestion
from shapecomplex.panels import dependencies, inputs
from shapecomplex.panels.logic.fitting import FittingLogic
from shapecomplex.panels.logic.subjects import File
from shapecomplex.panels.scene import patient
from shapecomplex.panels.scene.subjects import matching_part, parts_of
from shapecomplex.panels.worker import Job


class NormsLogic(FittingLogic):
    def loadExampleControls(self, wait: bool = True) -> None:
        """List made-up controls, and add a patient with a dent to the scene, as a segmentation."""
        self._gather("controls", dependencies.home() / "example" / "controls", wait)

    def makeNorms(
        self,
        folder: File,
        adjust: Any = None,
        only: Any = None,
        exclude: Any = None,
        overwrite: bool = False,
        wait: bool = True,
    ) -> Any:
        """As ``shapecomplex.fit_norms``, of the selected result. They are saved, and chosen."""
        request = {"task": "norms", "path": str(Path(folder).absolute()), "overwrite": overwrite}
        request |= {"asked": (adjust, only, exclude)}
        if self.lists_the_result():
            request["roster"] = self.state.get("roster")
        return self._on_result(request, self._choose_norms, wait)

    def openNorms(self, folder: File, wait: bool = True) -> Any:
        """Choose the norms in that folder. Returns their structures and covariates."""
        request = {"task": "open norms", "path": str(Path(folder).absolute())}
        return self.runner.run("Opening", lambda _: request, self._choose_norms, wait)

    def _choose_norms(self, job: Job, reply: dict[str, Any]) -> dict[str, Any]:
        self.state.set(norms=reply)
        return {name: list(reply[name]) for name in ("structures", "covariates", "notes")}

    def assess(
        self,
        shapes: Any,
        covariates: Mapping[str, Any] | None = None,
        name: str | None = None,
        mirror: bool = False,
        wait: bool = True,
    ) -> Any:
        """One patient against the chosen norms. Returns p_value, finding, notes and centiles.

        ``shapes`` is a segmentation whose segments have the structures' names, or by structure as
        in ``setSubjects``. With ``mirror`` they are of the other side than the norms.
        """
        if not (norms := self.state.get("norms")):
            raise InputError("There are no norms yet. Make some from a result, or open a folder.")
        if hasattr(shapes, "IsA"):
            name, parts = name or shapes.GetName(), parts_of(shapes)
            found = {n: matching_part(n, parts) for n in norms["structures"]}
            shapes = {structure: parts[part] for structure, part in found.items() if part}
        if not shapes:
            raise InputError(
                f"Choose which part of the patient is {', '.join(norms['structures'])}."
            )
        subject = str(name or "patient")

        def request(job: Job) -> dict[str, Any]:
            roster, job.names = inputs.exported_person(
                subject, shapes, covariates or {}, job.folder
            )
            return {
                "task": "assess",
                "path": norms["path"],
                "roster": roster,
                "names": job.names,
                "mirror": mirror,
            }

        def finish(job: Job, reply: dict[str, Any]) -> dict[str, Any]:
            patient.add(self.state, subject, reply["observed"], reply["expected"], reply["maps"])
            given = (own[0] if isinstance(own, tuple) else own for own in shapes.values())
            patient.uncover([node for node in given if hasattr(node, "IsA")])
            maps = [own | {"values": None} for own in reply["maps"]]
            told = {key: reply[key] for key in ("finding", "sentences", "notes")}
            told["covariates"] = {n: str(value) for n, value in (covariates or {}).items()}
            self.state.set(
                assessment=told | {"maps": maps}, assessment_page=reply["page"], assessment_view={}
            )
            self.showPatient(1.0, maps[0]["title"])
            patient.turn_to(reply["observed"], reply["peak"], reply["camera"])
            return {key: reply[key] for key in ("p_value", "finding", "notes", "centiles")}

        return self.runner.run("Assessing", request, finish, wait)

    def showPatient(self, position: float | None = None, colouring: str | None = None) -> None:
        """``position`` runs from the expected shape at 0 to the observed one at 1."""
        maps = {own["title"]: own for own in self._assessment()["maps"]}
        if colouring is not None and colouring not in maps:
            raise InputError(f"There is no map {colouring!r}. {suggestion(str(colouring), maps)}")
        if (shown := self.viewer.view).pop("own", None) or shown["scan"]:  # of other people
            self.state.set(view=shown | {"scan": False})
            self.viewer.update()
        view = self.state.get("assessment_view", {})
        view |= {"position": min(max(float(position), 0), 1)} if position is not None else {}
        view |= {"colouring": colouring} if colouring else {}
        patient.show(self.state, view["position"], maps[view["colouring"]], bool(colouring))
        self.state.set(assessment_view=view)

    def take_view(self, of_patient: bool = False) -> None:
        if not of_patient:
            super().take_view()
        elif self.patientNodes() and not self.state.shows_the_patient():
            self.showPatient()
            patient.look_at(self.state)

    def patientNodes(self) -> list[Any]:
        """The models that carry the map."""
        return patient.nodes(self.state)

    def openPatientPage(self) -> Path:
        """Show the printable page in the web browser. Returns its file."""
        self._assessment()
        page = Path(slicer.app.temporaryPath, f"ShapeComplex-{uuid.uuid4().hex[:8]}.html")
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(self.state.get("assessment_page"), "utf-8")
        qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(page)))
        return page

    def clearPatient(self) -> None:
        patient.clear(self.state)
        self.state.take_turn()
        self.state.set(assessment=None, assessment_page=None, assessment_view={})

    def _assessment(self) -> dict[str, Any]:
        if not (found := self.state.get("assessment")):
            raise InputError("Nobody has been assessed yet. Choose norms and a patient first.")
        return dict(found)
