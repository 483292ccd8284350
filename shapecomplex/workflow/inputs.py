"""The public readers and writers, and settings that name files."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from shapecomplex.compute.devices import check_device
from shapecomplex.errors import Problems
from shapecomplex.io import writing
from shapecomplex.io.reading import read
from shapecomplex.io.settings_file import MAY_NAME_FILES, names_a_file
from shapecomplex.io.study import table
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Shape
from shapecomplex.workflow import check
from shapecomplex.workflow.forecast.outlook import check_room
from shapecomplex.workflow.mixture.check import check_mixture
from shapecomplex.workflow.progress import ProgressOption, reporting

__all__ = ["checked_inputs", "read", "read_study", "ready_to_fit", "write"]
READING = ("untagged_frame", "tensor_convention", "fa_threshold")  # the settings of read_study


def read_study(
    path: str | PathLike[str],
    *,
    untagged_frame: str | Mapping[str, str] | None = None,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
    threads: int | None = None,
    progress: ProgressOption = False,
) -> Study:
    """The study in a CSV, TSV or xlsx table with one row per subject, and all of its files.

    ``untagged_frame`` is "ras" or "lps", or a dict of them by structure, for files that do not
    state their frame. All that is wrong is raised at once, in one InputError.

    A column "tensor", or the pair "fa" and "v1", holds diffusion data, and each other column of
    files is then a region's mask. ``tensor_convention`` and ``fa_threshold`` are as in ``read``.
    """
    with reporting(progress) as report:
        return table.read_study(
            path,
            untagged_frame=untagged_frame,
            tensor_convention=tensor_convention,
            fa_threshold=fa_threshold,
            threads=threads,
            on_progress=lambda done, total: report("Reading", done, total),
        )


def write(shape: Shape, path: str | PathLike[str], *, frame: str = "ras") -> None:
    """Write a shape in the format that the extension names. The file states its ``frame``."""
    writing.write(shape, path, frame=frame)


def _atlas_settings(
    given: Mapping[str, Any], study: Study | None, problems: Problems, kind: type[AtlasSettings]
) -> AtlasSettings:
    """Checked, with the files that they name read. Without a study, structures go unchecked."""
    untagged = study.provenance.untagged_frames if study else {}

    def loaded(setting: str, value: Any, structure: str | None) -> Any:
        if isinstance(value, Mapping):
            return {name: loaded(setting, own, name) for name, own in value.items()}
        if not names_a_file(value):
            return value
        with problems.collect(f'Setting "{setting}"'):
            frames = [untagged.get(structure or ""), *untagged.values(), None]
            return read(value, untagged_frame=frames[0] or frames[1])
        return None

    files = {n: loaded(n, given[n], None) for n in MAY_NAME_FILES if n in given}
    return kind.checked({**given, **files}, study.structures if study else None, problems)


def checked_inputs(
    study: Study | None,
    given: Mapping[str, Any],
    problems: Problems,
    kind: type[AtlasSettings] = AtlasSettings,
) -> tuple[Study, AtlasSettings]:
    """Raises all problems, those so far included."""
    settings = _atlas_settings(given, study, problems, kind)
    return ready_to_fit(study, settings, problems), settings


def ready_to_fit(
    study: Study | None, settings: AtlasSettings | MixtureSettings, problems: Problems
) -> Study:
    """Raises all problems, those so far included. Without a study there is at least one."""
    with problems.collect():
        check_device(settings.device)
    if study and isinstance(settings, AtlasSettings):
        check.check_atlas(study, settings, problems)
    elif study and isinstance(settings, MixtureSettings):
        check_mixture(study, settings, problems)
    problems.raise_any()
    assert study
    check_room(study, settings, problems)
    problems.raise_any()
    return study
