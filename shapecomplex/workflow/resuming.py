"""A fit in a folder: it keeps a checkpoint there, and goes on from what the folder holds."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from shapecomplex.errors import ClusterError, InputError
from shapecomplex.io import result_folder
from shapecomplex.io.atomic import CHECKPOINT, clear_drafts, finish_swaps
from shapecomplex.io.checkpoint import Checkpoint, read_checkpoint, remove_drafts
from shapecomplex.io.mixture_record import MixtureRecord
from shapecomplex.io.record import Record
from shapecomplex.io.result_folder import AnyRecord, run_in
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import Journal, Preview, Report, Warn
from shapecomplex.report.words import joined
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import changes
from shapecomplex.workflow.atlas import extend_checked, fit_checked
from shapecomplex.workflow.keeper import Keeper, NotKept
from shapecomplex.workflow.loading import result_of
from shapecomplex.workflow.mixture.fit import extend_checked_mixture, fit_checked_mixture
from shapecomplex.workflow.result import Result, stored_in

AnySettings: TypeAlias = AtlasSettings | MixtureSettings
MODEL_NAMES = {
    "atlas": "a single atlas",
    "currents": "an atlas of currents",
    "double": "a double atlas",
    "mixture": "a mixture",
}
# The notes on what only the start of a fit sees, which an extension cannot work out again.
_LASTING_NOTES = ("Streamlines of ", "The prototypes of ", "Another pose fits ")
_CONTINUED = "This fit was continued under another limit"


class FolderFit:
    """Refuses at once what cannot be resumed. ``afresh`` says how the user would start again.

    Without ``resume`` it starts anew, and the caller has seen that what is there may go.
    """

    def __init__(
        self, folder: Path, study: Study, settings: AnySettings, resume: bool, afresh: str
    ) -> None:
        self._folder, self._study, self._settings, self._afresh = folder, study, settings, afresh
        self.finished: AnyRecord | None = None  # the result there, if it leaves nothing to do
        self.extended: AnyRecord | None = None  # the result there, if this fit goes on from it
        finish_swaps(folder)
        held, inputs = run_in(folder), changes.fingerprints(study)
        kept = read_checkpoint(folder, f"To start again, {afresh}.") if resume else None
        if kept and kept.run == held:  # the process ended between saving and tidying up
            clear_drafts(folder)
            result_folder.drop_checkpoint(folder)
            kept = None
        self.resumed = kept is not None
        if kept:
            self._check_checkpoint(kept, held, changes.since_checkpoint(study, inputs, kept.inputs))
        if resume and held and (not kept or kept.extends):
            self._take_up(result_folder.read_record(folder), checked=self.resumed)
        begun = kept or Checkpoint(
            uuid.uuid4().hex, held, bool(self.extended), settings.model, {}, inputs, (), 0.0, {}
        )
        limits = begun.limits or ((self.extended.settings.iterations,) if self.extended else ())
        limits += (settings.iterations,) * (limits[-1:] != (settings.iterations,))
        self._checkpoint = replace(begun, settings=settings.stored(), limits=limits)

    def _check_checkpoint(self, kept: Checkpoint, held: str | None, changed: list[str]) -> None:
        if held != kept.replaces and (held or kept.extends):
            raise InputError(
                f"{self._folder / CHECKPOINT} belongs to another result than "
                f"{'the one beside it' if held else 'any that is left there'}. "
                f"To start again, {self._afresh}."
            )
        self._check_model(kept.model)
        self._refuse(
            changes.in_settings(self._settings, kept.settings, self._study.structures) + changed
        )

    def _take_up(self, record: AnyRecord, checked: bool) -> None:
        study, more = self._study, self._settings.iterations > record.settings.iterations
        if not checked:
            if isinstance(record.settings, ProjectSettings):
                raise InputError(
                    f"{self._folder} holds the result of a Deformetrica project, which cannot be "
                    f"extended. To start again, {self._afresh}."
                )
            self._check_model(record.settings.model)
            if record.registered and (more or len(record.study) > 1):  # a lone subject always is
                raise InputError(
                    f"{self._folder} holds a registration to a fixed template, which cannot be "
                    f"extended. To start again, {self._afresh}."
                )
            found = changes.in_settings(self._settings, vars(record.settings), study.structures)
            self._refuse(found + changes.since_result(study, record))
        if more:
            self.extended = record
        else:  # a new result takes the covariates as they are now, but this one would not
            if found := changes.in_covariates(study, record.study):
                raise InputError(
                    *found,
                    "The fit is finished, and its result holds the old covariates. To go on from "
                    f"it with the new ones, allow over {record.settings.iterations} iterations.",
                )
            self.finished = record

    def _check_model(self, model: str) -> None:
        if model != self._settings.model:
            now, then = MODEL_NAMES[self._settings.model], MODEL_NAMES.get(model, model)
            self._refuse([f"The fit was of {then}, and this is {now}."])

    def _refuse(self, differences: Sequence[str]) -> None:
        if differences:
            raise InputError(
                *differences,
                "A fit goes on only with the inputs and settings that it was begun with. Put "
                f"them back, or to start again, {self._afresh}.",
            )

    def fit(
        self, report: Report, preview: Preview | None = None, warn: Warn | None = None
    ) -> Result:
        remove_drafts(self._folder)
        clear_drafts(self._folder)
        begun = self._checkpoint
        try:
            with Keeper(self._folder, begun).keeping() as journal:
                record = stored_in(self._fitted(report, preview, journal, warn))
        except (NotKept, ClusterError):
            raise
        except InputError:
            if not self.resumed:  # it would fail again, and stand in the way of a mended run
                result_folder.drop_checkpoint(self._folder)
            raise
        seconds = record.seconds + begun.seconds + (self.extended.seconds if self.extended else 0)
        notes = tuple(dict.fromkeys([*record.notes, *self._notes()]))
        return result_of(replace(record, run=begun.run, seconds=seconds, notes=notes))

    def _fitted(
        self, report: Report, preview: Preview | None, journal: Journal, warn: Warn | None
    ) -> Result:
        settings, earlier, study = self._settings, self.extended, self._study
        if earlier:  # its own shapes, which are what its state fits
            sources = earlier.study.provenance.sources
            study = Study(earlier.study, study.covariates)
            study.provenance = replace(self._study.provenance, sources=sources)
            earlier = replace(earlier, study=study)
        if isinstance(settings, MixtureSettings):
            if isinstance(earlier, MixtureRecord):
                return extend_checked_mixture(earlier, settings, report, preview, journal)
            return fit_checked_mixture(study, settings, report, preview, journal)
        if isinstance(earlier, Record):
            return extend_checked(earlier, settings, report, preview, journal)
        return fit_checked(study, settings, report, preview, journal, warn)

    def _notes(self) -> list[str]:
        before = self.extended.notes if self.extended else ()
        notes = [own for own in before if own.startswith((*_LASTING_NOTES, _CONTINUED))]
        if len(limits := self._checkpoint.limits) > 1:
            notes.append(
                f"{_CONTINUED} of iterations ({joined(list(map(str, limits)))}, in turn), so it "
                f"can differ from one run with {limits[-1]}."
            )
        return notes

    def save(self, result: Result, sd: Sequence[float]) -> Path | None:
        """In place of the checkpoint. Returns where an extended result went."""
        folder, held = self._folder, run_in(self._folder)
        if held not in (None, self._checkpoint.replaces):
            raise InputError(
                f"Another run has put its result into {folder} meanwhile. Move that result's files "
                "away."
            )
        aside = None
        if self.extended and held:
            name = f"{self.extended.settings.iterations}-iterations"
            aside = result_folder.set_aside(folder, name)
        if aside and any((aside / own).exists() for own in result_folder.ANALYSES):
            record = stored_in(result)
            note = (
                "The analyses from before this fit was extended do not hold for it. They were "
                f"moved to {aside.relative_to(folder).as_posix()}, with the shorter fit."
            )
            result = result_of(replace(record, notes=(*record.notes, note)))
        result.save(folder, overwrite=True, sd=sd)
        return aside
