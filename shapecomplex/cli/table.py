"""The command that makes a study table from a folder of files."""

import re
from argparse import Namespace

from shapecomplex.cli import printing
from shapecomplex.errors import Problems, listed
from shapecomplex.io.study.folders import roster_of_folder
from shapecomplex.io.study.sources import check_table_target, save_roster
from shapecomplex.report.words import counted
from shapecomplex.workflow.progress import reporting


def run_table(arguments: Namespace, problems: Problems) -> None:
    with problems.collect():
        check_table_target(arguments.output, arguments.overwrite)
    problems.raise_any()
    notes: list[str] = []
    with reporting(not arguments.quiet) as report:
        roster = roster_of_folder(
            arguments.folder.resolve(), notes, lambda done, total: report("Reading", done, total)
        )
    save_roster(roster, arguments.output, arguments.overwrite)
    padded = [subject for subject in roster.cells if re.fullmatch(r"0\d+", subject)]
    if padded and arguments.output.suffix.lower() != ".xlsx":
        notes.append(
            f"A spreadsheet would drop the zeros of ids such as {padded[0]}. To edit the table in "
            "one, write it as .xlsx."
        )
    printing.say(f"{counted(len(roster.cells), 'subject')}, with {listed(roster.structures, 20)}.")
    printing.notes(notes)
    printing.say(
        f"The table is {arguments.output}. Remove the columns that you do not need, add groups "
        "and covariates, and then run shapecomplex check on it."
    )
