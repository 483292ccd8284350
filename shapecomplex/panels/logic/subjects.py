"""Lists and edits the subjects."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, suggestion
from shapecomplex.io.study.roster import Roster
from shapecomplex.panels import dependencies, inputs
from shapecomplex.panels.job import Job
from shapecomplex.panels.logic.base import BaseLogic, File
from shapecomplex.panels.scene.subjects import scans_in_scene, subjects_in_scene
from shapecomplex.panels.typed import by_structure
from shapecomplex.stats.question import label_of


class SubjectsLogic(BaseLogic):
    def loadTable(self, path: File, wait: bool = True) -> None:
        self._gather("table", Path(path), wait)

    def loadFolder(self, path: File, wait: bool = True) -> None:
        self._gather("folder", Path(path), wait)

    def loadExample(self, wait: bool = True) -> None:
        self._gather("example", dependencies.home() / "example" / self.chosen_kind.model, wait)

    def useScene(self) -> None:
        self.setSubjects(scans_in_scene() if self.takes_tensors else subjects_in_scene())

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
            raise InputError("Type a name for the covariate, other than a structure's.")
        for subject, value in values.items():
            if subject not in roster.cells:
                raise InputError(
                    f"There is no subject {subject!r}. {suggestion(subject, roster.cells)}"
                )
            roster.cells[subject][name] = "" if value is None else label_of(value)
        roster.covariates += [name] * (name not in roster.covariates)
        self.state.set_roster(roster)

    def leaveOut(self, subjects: Sequence[str] = (), columns: Sequence[str] = ()) -> None:
        """Take subjects, structures or covariates off the list."""
        roster = self.state.roster
        subjects, columns = ([own] if isinstance(own, str) else own for own in (subjects, columns))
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
        gone = [f"Subject {s}{end}" for s in subjects for end in ",:"]
        gone += [f'Subject {s}, "{name}"' for s in roster.cells for name in columns]
        known = self.state.get("check", {}).get("problems", ())
        left = [p for p in known if p.startswith("Subject ") and not p.startswith(tuple(gone))]
        self.state.set_roster(roster, check={"problems": left} if left else {})

    def _list(self, roster: Roster, check: dict[str, Any]) -> None:
        earlier = self.state.roster
        if not roster.covariates and (
            shared := roster.shared_subjects(earlier)
        ):  # keep what was typed
            roster.covariates = [
                name for name in earlier.covariates if name not in roster.structures
            ]
            for name in roster.covariates:
                for subject, text in zip(shared, earlier.column(name, shared), strict=True):
                    roster.cells[subject][name] = text
        if not roster.covariates and "group" not in roster.structures:
            roster.covariates = ["group"]
        self.state.set_roster(roster, check=check)

    def _gather(self, source: str, path: Path, wait: bool) -> None:
        request = {
            "task": "gather",
            "model": self.chosen_kind.model,
            "source": source,
            "path": str(path.absolute()),
            "settings": {
                name: by_structure(text) or text.strip()
                for name, text in self.state.get("settings", {}).items()
            },
        }

        def finish(job: Job, reply: dict[str, Any]) -> None:
            self._list(Roster.of(reply.pop("roster")), reply)

        self.runner.run("Reading", lambda _: request, finish, wait)
