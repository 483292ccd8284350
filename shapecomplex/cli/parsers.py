"""The commands and their flags, made from the registries, and the reading of a command line."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.plugins.registry import READING, Analysis, analyses, methods, table_methods
from shapecomplex.report.words import capital
from shapecomplex.settings import NO, YES, YES_OR_NO, Description, FitSettings, Settings
from shapecomplex.version import __version__

_SEVERAL = " ..."  # ends the metavar of a setting that takes a list
_LISTS: dict[str, Any] = {"nargs": "+", "action": "extend"}
NORMS = "norms"  # the one demo that is no method's
SETTING = "setting:"  # marks a setting among the parsed arguments


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        self.flags: list[str] = []
        self.switches: list[str] = []
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def parsers() -> tuple[Parser, dict[str, Parser]]:
    """The main parser, and each command's, whose default ``run`` names the function to call."""
    parser = Parser(
        prog="shapecomplex",
        description="Atlases and group statistics for complexes of brain structures.",
        epilog="Start with: shapecomplex demo -o demo",
    )
    parser.add_argument("--version", action="version", version=f"shapecomplex {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, run: str) -> Parser:
        made = group.add_parser(name, help=purpose, description=f"{capital(purpose)}.")
        made.set_defaults(run=run)
        made.add_argument("--quiet", action="store_true", help="show no progress")
        return made

    demos = {method.name: method.settings for method in methods().values() if method.demo}
    demo = command("demo", "make up a study with a planted difference, and analyse it", "demo")
    demo.add_argument(
        "model",
        nargs="?",
        choices=[*demos, NORMS],
        default=next(iter(demos)),
        help="the model to show",
    )
    _add_output(demo)
    _add_settings(demo, *demos.values())
    _add_folder(command("table", "make a study table from a folder of files", "table"))
    check = command("check", "read a study and report all that is wrong, without fitting", "check")
    _add_study(check)
    check.add_argument(
        "--model",
        choices=[method.name for method in table_methods()],
        help="what to check for. Default: the first that takes this kind of study, and the "
        "settings that are given.",
    )
    _add_settings(check, *(method.settings for method in table_methods()))
    for method in methods().values():
        fit = command(method.name, method.purpose, "fit")
        for names, options in method.arguments.items():
            fit.add_argument(*names, **options)
        if not method.arguments:
            _add_study(fit)
        _add_output(fit)
        _add_settings(fit, FitSettings if method.arguments else method.settings)
    register = command("register", "fit new subjects to a finished result", "register")
    _add_result(register)
    _add_study(register)
    _add_output(register)
    _add_settings(register, FitSettings)
    for analysis in analyses().values():
        run = "fit_and_analyse" if analysis.varies_the_fit else "analyse"
        _add_analysis(command(analysis.name, analysis.purpose, run), analysis)
    measure = command("measure", "add measures from each subject's images to a result", "measure")
    _add_result(measure)
    images = "with the subjects' ids, and a column of files for each measure, such as fa"
    measure.add_argument("table", type=Path, metavar="TABLE", help=images)
    _add_anatomy(command("anatomy", "add the subjects' scans or parcellations", "anatomy"))
    _add_figure(command("figure", "draw a finding for print, and give its caption", "figure"))
    _add_values(command("values", "write each subject's value at each point, as for R", "values"))
    _add_at(command("at", "write the shapes that a change over time has at one time", "at"))
    _add_norms(command("norms", "work out what is usual among the controls of a result", "norms"))
    site = command("calibrate", "adapt norms to a new site, by a few of its controls", "calibrate")
    for each in (site, command("assess", "find where each person is unusual, by norms", "assess")):
        _add_assessing(each)
    return parser, group.choices


def _add_target(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")


def _add_norms(parser: Parser) -> None:
    _add_result(parser)
    _add_selection(parser)
    _add_target(parser)
    _add_setting(
        parser, "threads", FitSettings.descriptions()["threads"], FitSettings.meaning("threads")
    )


def _add_assessing(parser: Parser) -> None:
    parser.add_argument("norms", type=Path, metavar="NORMS", help="the folder of the norms")
    _add_study(parser)
    images = "the files of the norms' added measures, as shapecomplex measure takes them"
    parser.add_argument("--measures", type=Path, metavar="TABLE", help=images)
    _add_target(parser)
    _add_settings(parser, FitSettings, but="iterations")  # everyone is fitted as the controls were


def _add_at(parser: Parser) -> None:
    _add_result(parser)
    parser.add_argument("time", metavar="TIME", help="a number, or a date such as 2024-03-15")
    whose = "whose shapes, in the space of their first scan. Default: the mean, in template space."
    parser.add_argument("--person", metavar="PERSON", help=whose)
    parser.add_argument("--by", metavar="COLUMN", help="with --group, for that group's mean")
    parser.add_argument("--group", metavar="GROUP", help="a value of that column")
    where = "where to write a VTK file for each structure"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help=where)
    parser.add_argument("--overwrite", action="store_true", help="replace files of those names")


def _add_anatomy(parser: Parser) -> None:
    _add_result(parser)
    files = "with the subjects' ids, and a column scan, parcellation or both"
    parser.add_argument("table", type=Path, metavar="TABLE", help=files)
    names = (
        "the names of the parcellation's labels: a dseg.tsv, or a colour table of FreeSurfer or "
        "Slicer. Default: the one beside the files."
    )
    parser.add_argument("--lookup-table", type=Path, metavar="FILE", help=names)


def _add_figure(parser: Parser) -> None:
    _add_result(parser)
    by = "the column of the finding. If the folder has none on it, compare is run first."
    parser.add_argument("--by", required=True, metavar="COLUMN", help=by)
    where = "a .png, .pdf or .svg file"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=where)
    parser.add_argument("--overwrite", action="store_true", help="replace a file of that name")
    among = "chooses among several findings on that column. Default: the latest."
    for name in ("--measure", "--deformation"):
        parser.add_argument(name, metavar="NAME", help=among)
    parser.add_argument("--analysis", choices=list(analyses()), help=among)
    which = "the Nth latest of the findings that are left to choose from. Default: 1."
    parser.add_argument("--finding", type=int, default=1, metavar="N", help=which)
    parser.add_argument("--width", type=float, metavar="MM", help="on the page. Default: 180.")
    parser.add_argument("--dpi", type=int, metavar="N", help="dots per inch. Default: 300.")
    axes = "what the directions are called: ras, none, or six words. Default: as in the finding."
    parser.add_argument("--axes", **_LISTS, metavar="WORD", help=axes)
    parser.add_argument("--map", metavar="TITLE", help="the start of the title of the map to show")
    parser.add_argument("--structures", **_LISTS, metavar="STRUCTURE", help="show only these")
    groups = "of more than two groups, the two to show"
    parser.add_argument("--contrast", nargs=2, metavar="GROUP", help=groups)


def _add_values(parser: Parser) -> None:
    _add_result(parser)
    name = "a measure, or a deformation of a double atlas. Default: shape, or of a mixture fa."
    parser.add_argument("--measure", metavar="NAME", help=name)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.csv")
    parser.add_argument("--overwrite", action="store_true", help="replace a file of that name")


def _add_analysis(parser: Parser, analysis: Analysis) -> None:
    if analysis.varies_the_fit:
        _add_study(parser)
        _add_output(parser)
        _add_question(parser, required=False)
        fits = [method.settings for method in table_methods() if analysis.takes(method)]
        return _add_settings(parser, *analysis.settings, *fits)
    _add_result(parser)
    _add_question(parser)
    parser.add_argument(
        "--covariates",
        type=Path,
        metavar="TABLE",
        help="covariates to add to the result or to correct, by subject",
    )
    parser.add_argument(
        "--deformation",
        metavar="NAME",
        help="of a double atlas: white (or white:BUNDLE) for connectivity, global for shape. "
        "Default: each in turn.",
    )
    if analysis.resumes:
        parser.add_argument(
            "--resume",
            action="store_true",
            help="go on where it was interrupted, and do nothing if it is finished",
        )
    _add_settings(parser, *analysis.settings)


def _add_result(parser: Parser) -> None:
    parser.add_argument("result", type=Path, metavar="FOLDER", help="the result folder of a fit")


def _add_question(parser: Parser, required: bool = True) -> None:
    by = (
        "the covariate to test: groups, or a number; or spline(age), category(dose) or group:age. "
        "Repeat it to ask several questions, corrected together."
    )
    parser.add_argument("--by", required=required, action="append", metavar="TERM", help=by)
    groups = "the groups to use, the reference first; A+B merges two"
    parser.add_argument("--groups", **_LISTS, metavar="GROUP", help=groups)
    blocks = (
        "ties repeat scans, twins or matched pairs. Default: a column such as person or family."
    )
    parser.add_argument("--blocks", metavar="COLUMN|none", help=blocks)
    _add_selection(parser)


def _add_selection(parser: Parser) -> None:
    parser.add_argument("--adjust", **_LISTS, metavar="TERM", help="covariates to allow for")
    parser.add_argument("--exclude", **_LISTS, metavar="SUBJECT", help="subjects to leave out")
    only = "use only the subjects with these values"
    parser.add_argument("--only", **_LISTS, metavar="COLUMN=VALUE,...", help=only)


def _add_output(parser: Parser) -> None:
    _add_target(parser)
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on with an interrupted job there, or extend a finished fit to more --iterations. "
        "If there is neither, start.",
    )
    parser.add_argument(
        "--sd",
        nargs="+",
        default=["2"],
        metavar="SD",
        help="standard deviations at which to write the meshes of an atlas's modes. Default: 2.",
    )


def _add_folder(parser: Parser) -> None:
    layouts = "with a folder for each subject, or with files such as s01_amygdala.vtk"
    parser.add_argument("folder", type=Path, metavar="FOLDER", help=layouts)
    table = "the table to write: CSV, TSV or xlsx"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="STUDY", help=table)
    parser.add_argument("--overwrite", action="store_true", help="replace a table of that name")


def _add_study(parser: Parser) -> None:
    parser.add_argument(
        "study", type=Path, metavar="STUDY", help="the study table: CSV, TSV or xlsx"
    )
    for name, about in READING.items():
        _add_setting(parser, name, about, f"{about.title}. {about.help}")


def _add_settings(parser: Parser, *kinds: type[Settings], but: str = "") -> None:
    """A setting that several have is described as the first has it."""
    parser.add_argument(
        "--settings", type=Path, metavar="FILE.toml", help="settings; flags win over it"
    )
    for kind in kinds:
        for name, about in kind.descriptions().items():
            if flag(name) not in parser.flags and name != but:
                _add_setting(parser, name, about, kind.meaning(name))


def _add_setting(parser: Parser, name: str, about: Description, meaning: str) -> None:
    switch = about.metavar == YES_OR_NO
    parser.switches += [flag(name)] * switch
    parser.add_argument(
        flag(name),
        nargs="?" if switch else "+" if about.metavar.endswith(_SEVERAL) else None,
        dest=SETTING + name,
        action="append",
        metavar="[STRUCTURE=]" * about.by_structure + about.metavar.removesuffix(_SEVERAL),
        help=meaning.replace("%", "%%"),
    )


def parse(words: Sequence[str], problems: Problems) -> argparse.Namespace:
    """A misspelt flag goes to ``problems``, so that the files are checked in the same run."""
    parser, commands = parsers()
    if not words:
        words = ["--help"]
    if words[0] in commands:
        words = [words[0], *_known(words[1:], words[0], commands, problems)]
    try:
        return parser.parse_args(words)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None


def given_settings(arguments: argparse.Namespace, problems: Problems) -> dict[str, Any]:
    """The flags' settings by keyword. ``--metric a=current --metric b=landmark`` becomes a dict."""
    settings: dict[str, Any] = {}
    for key, values in vars(arguments).items():
        if key.startswith(SETTING) and values:
            name = key.removeprefix(SETTING)
            if isinstance(values[0], list):
                settings[name] = [word for words in values for word in words]
                continue
            pairs = [value.partition("=") for value in values]
            by_structure = {structure: text for structure, sign, text in pairs if sign}
            if len(values) == 1 and (not by_structure or Path(values[0]).exists()):
                settings[name] = values[0]
            elif len(by_structure) == len(values):
                settings[name] = by_structure
            else:
                problems.add(
                    f"{flag(name)} is given more than once. Give one value. A setting that goes "
                    "by structure takes STRUCTURE=VALUE, once for each."
                )
    return settings


def _known(
    words: Sequence[str], command: str, commands: Mapping[str, Parser], problems: Problems
) -> list[str]:
    parser = commands[command]
    kept: list[str] = []
    rest, flags = list(words), parser.flags
    while rest:
        word = rest.pop(0)
        name, has_value, _ = word.partition("=")
        if word == "--":
            return [*kept, word, *rest]
        if (switch := word.replace("--no-", "--", 1)) in parser.switches:
            told = switch == word and rest and rest[0].lower() in YES + NO
            kept.append(f"{switch}={rest.pop(0) if told else 'yes' if switch == word else 'no'}")
            continue
        if not word.startswith("--") or name in flags:
            kept.append(word)
            continue
        fits = [method.name for method in table_methods()]
        if command in fits and (others := [fit for fit in fits if name in commands[fit].flags]):
            problems.add(
                f"{name} is a flag of {' and '.join(others)}, not {command}. Leave it out."
            )
        else:
            problems.add(f"There is no flag {name}. {suggestion(name, flags)}")
        if not has_value and rest and not rest[0].startswith("-") and not Path(rest[0]).exists():
            rest.pop(0)  # its value
    return kept
