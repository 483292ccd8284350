"""A Deformetrica project: read from its XML files, and fitted under its own conventions."""

from pathlib import Path

from shapecomplex.methods import atlas
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.plugins.registry import MOMENTA, Method

METHOD = Method(
    name="deformetrica",
    title="a Deformetrica project",
    purpose="run a Deformetrica project, or open its finished output",
    settings=ProjectSettings,
    model=f"{__name__}.model:ProjectModel",
    measures=MOMENTA,
    attributes=(*atlas.METHOD.attributes, "rate", "at"),
    entries=("modes",),
    arguments={
        ("model_xml",): {"type": Path, "metavar": "MODEL.xml", "help": "the project's model"},
        ("data_set_xml",): {"type": Path, "metavar": "DATA_SET.xml", "help": "its subjects"},
        ("-p", "--parameters"): {
            "type": Path,
            "metavar": "OPTIMIZATION.xml",
            "help": "its optimization parameters. Their <max-iterations> "
            "is the default of --iterations.",
        },
        ("--from-output",): {
            "type": Path,
            "metavar": "FOLDER",
            "help": "open what Deformetrica wrote there, and fit nothing",
        },
        ("--covariates",): {
            "type": Path,
            "metavar": "TABLE",
            "help": 'groups, ages and so on for compare: CSV, TSV or xlsx with a column "subject"',
        },
        ("--untagged-frame",): {
            "metavar": "ras|lps",
            "help": "The frame of the files, if none states one. Default: lps, or "
            "ras if all are curves.",
        },
    },
    rank=5,
)
