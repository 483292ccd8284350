"""Opens the result of any model."""

from os import PathLike
from pathlib import Path

from shapecomplex.io.analyses import read_analyses
from shapecomplex.io.record import Record
from shapecomplex.io.result_folder import AnyRecord, read_record
from shapecomplex.workflow.mixture.result import MixtureResult
from shapecomplex.workflow.result import Result


def load(folder: str | PathLike[str]) -> Result:
    """Open a result folder. It needs none of the study's files."""
    result = result_of(read_record(Path(folder)))
    result._analyses = read_analyses(Path(folder))
    return result


def result_of(record: AnyRecord) -> Result:
    return Result(record) if isinstance(record, Record) else MixtureResult(record)
