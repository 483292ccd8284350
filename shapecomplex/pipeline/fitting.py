"""Checks a fit's inputs and runs it. In a folder it keeps a checkpoint, and goes on from one."""

import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from shapecomplex.compute.devices import check_device
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import ClusterError, InputError, Note, Problems, listed
from shapecomplex.io.atomic import claimed, removed_if_unused, writing
from shapecomplex.io.reading import read
from shapecomplex.io.settings_file import names_a_file
from shapecomplex.io.store import checkpoint
from shapecomplex.io.store.checkpoint import Checkpoint, CheckpointWriter, NotKept, read_checkpoint
from shapecomplex.io.store.folder import CHECKPOINT, run_in
from shapecomplex.norms.quality import outlier_notes
from shapecomplex.pipeline import anatomy, changes, saving
from shapecomplex.pipeline.amending import later_columns
from shapecomplex.pipeline.progress import load_kernels
from shapecomplex.pipeline.result import SD, Result, standard_deviations
from shapecomplex.plugins.checks import handedness_notes, has_voxels
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.plugins.registry import Method, analyses, loaded, method_of, methods
from shapecomplex.progress import Job, Report
from shapecomplex.report.words import joined
from shapecomplex.settings import FitSettings, Settings
from shapecomplex.shapes.anatomy import Anatomy
from shapecomplex.shapes.sides import MIRRORED_ROWS, mirrored_rows
from shapecomplex.shapes.study import Study, changed_study

AFRESH = "pass --overwrite in place of --resume, or choose another folder"
_MIRRORED = " mirrored"  # ends the checksum of a mirrored row's file, in a checkpoint


def suggested(study: Study | None, given: Collection[str], among: Sequence[Method]) -> Method:
    """The first method that takes the study's kind of data, and the most of these settings."""
    suited = [m for m in among if study is None or m.takes_tensors == has_voxels(study)]
    return max(suited, key=lambda method: len(method.settings.descriptions().keys() & given))


def refuse_others(
    given: dict[str, Any], kind: type[Settings], what: str, problems: Problems
) -> None:
    """Takes out the settings of other methods. --help lists them, so they are not unknown."""
    kinds: list[type[Settings]] = [method.settings for method in methods().values()]
    kinds += [settings for analysis in analyses().values() for settings in analysis.settings]
    others = {name for each in kinds for name in each.descriptions()} - kind.descriptions().keys()
    for name in [name for name in given if name in others]:
        problems.add(f'Setting "{name}" is not for {what}. Leave it out.')
        del given[name]


def checked_inputs(
    method: Method, study: Study | None, given: Mapping[str, Any], problems: Problems
) -> tuple[Study, FitSettings]:
    """The study and the settings, with their files read. Raises all problems, old and new."""
    given, untagged = dict(given), study.provenance.untagged_frames if study else {}

    def with_files(setting: str, value: Any, structure: str | None) -> Any:
        if isinstance(value, Mapping):
            return {name: with_files(setting, each, name) for name, each in value.items()}
        if not names_a_file(value):
            return value
        with problems.collect(f'Setting "{setting}"'):
            frames = [untagged.get(structure or ""), *untagged.values(), None]
            return read(value, untagged_frame=frames[0] or frames[1])
        return None

    for name in (name for name in method.settings.naming_files() if name in given):
        given[name] = with_files(name, given[name], None)
    settings = method.settings.checked(given, study.structures if study else None, problems)
    with problems.collect():
        check_device(settings.device)
    if study:
        loaded(method.model).check(study, settings, problems)
    problems.raise_any()
    assert study  # or its absence would have been among the problems
    if forecast := forecast_of(study, settings):
        forecast.check(problems)
    problems.raise_any()
    return study, settings


def checked_registration(
    base: Model | None, study: Study | None, given: Mapping[str, Any], problems: Problems
) -> FitSettings:
    """The base's settings, with those of this run. Raises all problems, those so far included."""
    settings = FitSettings.checked(given, None, problems)
    with problems.collect():
        check_device(settings.device)
    if base and study:
        base.check_new(study, problems)
    problems.raise_any()
    assert base
    return replace(base.settings, **vars(settings))


def forecast_of(study: Study, settings: FitSettings) -> Forecast | None:
    with Workers(1):  # for its limit on BLAS's threads, which crawl on a busy machine
        return loaded(method_of(settings).model).forecast(study, settings)


def notes_ahead(study: Study, settings: FitSettings, report: Report | None = None) -> list[Note]:
    """What is known without a fit. With ``report``, that includes what takes seconds to find."""
    with Workers(settings.threads) as workers:
        job = Job(workers, report, hands_over=True) if report else None
        notes = loaded(method_of(settings).model).notes_ahead(study, settings, job)
        notes += anatomy.notes_ahead(study, job)
        return notes + (_handedness(study, settings, workers) if job else [])


def _handedness(study: Study, settings: FitSettings, workers: Workers) -> list[Note]:
    """Not for a method that reads its own study, which cannot be told to mirror."""
    if method_of(settings).arguments:
        return []
    return handedness_notes(study, getattr(settings, "metric", None), workers)


def _fingerprints(study: Study) -> changes.Inputs:
    """Those of mirrored rows are marked: a centred shape has the moments of its mirror image."""
    inputs = changes.fingerprints(study)
    for subject in mirrored_rows(study.provenance.notes) & inputs.keys():
        inputs[subject] = {
            name: mark._replace(file_sha256=mark.file_sha256 + _MIRRORED)
            for name, mark in inputs[subject].items()
        }
    return inputs


def _marked_rows(inputs: changes.Inputs) -> set[str]:
    return {
        s for s in inputs for mark in inputs[s].values() if mark.file_sha256.endswith(_MIRRORED)
    }


def _changes_in_mirroring(study: Study, then: Collection[str]) -> list[str]:
    now, found = mirrored_rows(study.provenance.notes), []
    if new := [subject for subject in study if subject in now and subject not in then]:
        found.append(f"Mirrored now, and not before: {listed(new)}.")
    if gone := [subject for subject in study if subject in then and subject not in now]:
        found.append(f"Mirrored before, and not now: {listed(gone)}.")
    return found


@dataclass(frozen=True)
class Output:
    """Where a fit goes, and what may become of what is there."""

    folder: Path
    resume: bool = False
    overwrite: bool = False
    sd: Sequence[float] = SD
    # The commands that once kept no checkpoint must still run again without a flag. They go on
    # from their own if it suits, and otherwise start anew.
    guarded: bool = True
    afresh: str = AFRESH  # how the user would start again

    def check(self, problems: Problems) -> None:
        if self.resume and self.overwrite:
            problems.add(
                "--resume goes on from what is there, and --overwrite gives it up. Choose one."
            )
        with problems.collect():
            saving.check_target(self.folder, self.overwrite or self.resume, guarded=self.guarded)
        with problems.collect("--sd"):
            standard_deviations(self.sd)


class Fitting:
    """A fit, or with ``base`` a registration to that model. Use it in a ``with`` block.

    Entering refuses what cannot be resumed. From then on, no other job writes to the folder.
    """

    def __init__(
        self, study: Study, settings: FitSettings, output: Output | None, base: Model | None = None
    ) -> None:
        self._study, self._settings, self._output, self._base = study, settings, output, base
        self._method, self._claim = method_of(settings), ExitStack()
        self._kind: type[Model] = loaded(self._method.model)  # which pins its checkpoints' tags
        self._checkpoint = Checkpoint(
            uuid4().hex, self._method.name, base=base.run if base else None
        )
        self.resumed = False  # from a checkpoint
        self.finished: Result | None = None  # the result there, if it leaves nothing to do
        self.extended: Model | None = None  # the result there, if this fit goes on from it

    def __enter__(self) -> Self:
        if output := self._output:
            with ExitStack() as stack:
                stack.enter_context(removed_if_unused(output.folder))
                with writing(output.folder):
                    output.check(problems := Problems())  # again, since reading takes a while
                    problems.raise_any()
                    self._take_stock(output)
                    if not self.finished:
                        stack.enter_context(claimed(output.folder, saving.ELSEWHERE))
                self._claim = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._claim.close()

    def _take_stock(self, output: Output) -> None:
        held, inputs = run_in(output.folder), _fingerprints(self._study)
        kept = None
        if output.resume:
            kept = self._kept(output, held, inputs)
        elif not (output.guarded or output.overwrite):
            with suppress(InputError):
                kept = self._kept(output, held, inputs)
        self.resumed = kept is not None
        if output.resume and held and (not kept or kept.extends):
            self._take_up(output, *saving.read_result(output.folder))
        begun = kept or replace(
            self._checkpoint,
            replaces=held,
            extends=bool(self.extended),
            guarded=output.guarded,
            inputs=inputs,
        )
        limits = begun.limits or ((self.extended.settings.iterations,) if self.extended else ())
        limits += (self._settings.iterations,) * (limits[-1:] != (self._settings.iterations,))
        self._checkpoint = replace(begun, settings=self._settings.stored(), limits=limits)

    def _kept(self, output: Output, held: str | None, inputs: changes.Inputs) -> Checkpoint | None:
        """The folder's checkpoint, if it has one to go on from. Raises if that does not suit."""
        path, remedy = output.folder / CHECKPOINT, f"To start again, {output.afresh}."
        if not (kept := read_checkpoint(path, remedy, entries=False)):
            return None
        if kept.run == held:  # the process ended between saving and tidying up
            saving.drop_checkpoints(output.folder, [path])
            return None
        if held != kept.replaces and (held or kept.extends):
            other = "the one beside it" if held else "any that is left there"
            raise InputError(f"{path} belongs to another result than {other}. {remedy}")
        self._check_same_work(output, kept.model, kept.base)
        found = changes.in_settings(self._settings, kept.settings, self._study.structures)
        before, now = kept.settings["iterations"], self._settings.iterations
        if self._base and before != now:
            found.append(f'Setting "iterations" was {before}, and is now {now}.')
        turned = _changes_in_mirroring(self._study, _marked_rows(kept.inputs))
        found += turned or changes.since_checkpoint(self._study, inputs, kept.inputs)
        self._refuse(output, found)
        return read_checkpoint(path, remedy)

    def _take_up(self, output: Output, model: Model, findings: Sequence[Finding]) -> None:
        """Sets ``finished`` or ``extended`` from the folder's result, or raises why not."""
        study, allowed = self._study, model.settings.iterations
        more, anew = self._settings.iterations > allowed, f"To start again, {output.afresh}."
        if not self.resumed:
            # Up to format 5 a registration named no base. A lone subject is always registered.
            unnamed = model.registered and model.extends and len(model.study) > 1
            if (more and not model.can_go_on) or (unnamed and not model.base):
                what = f"the result of {model.method.title}"
                what = "a registration to a fixed template" if model.registered else what
                what = "an atlas from a sample" if "sample" in model.used else what
                raise InputError(f"{output.folder} holds {what}, which cannot be extended. {anew}")
            self._check_same_work(output, model.method.name, model.base)
            found = changes.in_settings(self._settings, model.settings.stored(), study.structures)
            turned = _changes_in_mirroring(study, mirrored_rows(model.notes))
            self._refuse(output, found + (turned or changes.since_result(study, model)))
        if more:
            self.extended = model
        elif found := changes.in_covariates(study, model.study, later_columns(model)):
            remedy = f"To go on from it with the new ones, allow over {allowed} iterations."
            remedy = remedy if model.can_go_on else anew
            raise InputError(
                *found, f"The fit is finished, and its result holds the old covariates. {remedy}"
            )
        else:
            self.finished = Result(model, findings)

    def _check_same_work(self, output: Output, method: str, base: str | None) -> None:
        if base != self._checkpoint.base:
            result = "another result" if self._base else "a result"
            what = "a fit" if base is None else f"a registration to {result}"
            self._refuse(output, [f"{output.folder} holds {what}, and this is not that."])
        if method != self._method.name:
            then = methods()[method].title if method in methods() else method
            self._refuse(output, [f"The fit was of {then}, and this is {self._method.title}."])

    def _refuse(self, output: Output, differences: Sequence[str]) -> None:
        if differences:
            raise InputError(
                *differences,
                "A fit goes on only with the inputs and settings that it was begun with. Put "
                f"them back, or to start again, {output.afresh}.",
            )

    def run(self, job: Job) -> Result:
        """Fits, or returns the finished result. It gives the job its workers and its journal."""
        if self.finished:
            return self.finished
        if not self._output:
            return Result(self._fitted(job))
        path = self._output.folder / CHECKPOINT
        checkpoint.remove_drafts(path.parent)
        try:
            with CheckpointWriter(path, self._checkpoint).keeping() as journal:
                return Result(self._fitted(replace(job, journal=journal)))
        except (NotKept, ClusterError):
            raise
        except InputError:
            if not self.resumed:  # it would fail again, and stand in the way of a mended run
                saving.drop_checkpoints(path.parent, [path])
            raise

    def _fitted(self, job: Job) -> Model:
        study, settings = self._study, self._settings
        begun, earlier = self._checkpoint, self.extended
        with Workers.of(settings, job.report) as workers:
            job, started = replace(job, workers=workers), load_kernels(job.report)
            job.report("Checking the subjects", 0, 1)
            handed = _handedness(study, settings, workers)
            if handed and job.warn:
                job.warn(handed)
            if self._base:
                model = replace(self._base.with_new(study, settings, job), registered=True)
            elif earlier:  # its own shapes, which are what its state fits
                sources = earlier.study.provenance.sources
                study = changed_study(study, earlier.study.values(), sources=sources)
                model = replace(earlier, study=study).extended(settings, job)
            else:
                model = self._kind.class_for(settings).fitted_to(study, settings, job)
            odd = outlier_notes(model, workers) if self._method.has_norms else []
        seconds = (model.seconds or time.monotonic() - started) + begun.seconds
        lasting = (*model.lasting_notes, "continued")
        notes = [*model.notes, *handed, *odd]
        # A plug-in may keep none of the study's notes, and this one is needed to read more files.
        notes += [note for note in study.provenance.notes if note.code == MIRRORED_ROWS]
        notes += [note for note in earlier.notes if note.code in lasting] if earlier else []
        if len(begun.limits) > 1:
            text = (
                "This fit was continued under another limit of iterations ({limits}, in turn), so "
                "it can differ from one run with {last}."
            )
            limits, last = joined(list(map(str, begun.limits))), begun.limits[-1]
            notes.append(Note("continued", text, severity="info", limits=limits, last=last))
        files = self._study.provenance.anatomy
        if earlier and not files and (earlier.anatomy.scan or earlier.anatomy.parts):
            text = (
                "The scans and parcellations of the shorter fit do not hold for this one. Add "
                "them again, with shapecomplex anatomy."
            )
            notes.append(Note(anatomy.LOST, text, severity="info"))
        model = replace(
            model,
            anatomy=Anatomy(),
            settings=model.settings.lasting(),
            notes=tuple(dict.fromkeys(notes)),
            run=begun.run,
            base=begun.base,
            seconds=seconds + (earlier.seconds if earlier else 0),
        )
        if not files:
            return model
        return anatomy.with_anatomy(model, anatomy.anatomy_of(model, files, job.report))

    def save(self, result: Result) -> Path | None:
        """Writes the result in place of the checkpoint. Returns where a shorter fit was moved."""
        if not self._output or self.finished:
            return None
        folder, aside = self._output.folder, None
        with writing(folder):
            if (held := run_in(folder)) not in (None, self._checkpoint.replaces):
                raise InputError(
                    f"Another run has put its result into {folder} meanwhile. Move that result's "
                    "files away."
                )
            if self.extended and held:
                aside = saving.set_aside(folder, f"{self.extended.settings.iterations}-iterations")
            if aside and any((aside / name).exists() for name in analyses()):
                text = (
                    "The analyses from before this fit was extended do not hold for it. They were "
                    "moved to {folder}, with the shorter fit."
                )
                note = Note("set-aside", text, folder=aside.relative_to(folder).as_posix())
                result._model = replace(result._model, notes=(*result._model.notes, note))
            result.save(folder, overwrite=True, sd=self._output.sd)
        return aside
