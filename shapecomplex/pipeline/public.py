"""The public functions. Their keywords are spelt out, so that editors and mypy can see them."""

from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature, cleandoc, signature
from os import PathLike
from pathlib import Path
from textwrap import TextWrapper
from typing import TYPE_CHECKING, Any, Never, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Problems
from shapecomplex.io import writing
from shapecomplex.io.store.folder import NORMS, run_in
from shapecomplex.io.study import table
from shapecomplex.pipeline import fitting, saving
from shapecomplex.pipeline.analysing import (
    Request,
    analyse,
    answers,
    check_ahead,
    checked_request,
    named_failures,
)
from shapecomplex.pipeline.fitting import Fitting, Output, checked_inputs
from shapecomplex.pipeline.norms import (
    Assessments,
    Norms,
    assessments_of,
    calibrated,
    norms_of,
    read_norms,
)
from shapecomplex.pipeline.progress import ProgressOption, reporting
from shapecomplex.pipeline.result import Result, add_to_folder, load_result, model_of
from shapecomplex.plugins.interface import Answer, Model
from shapecomplex.plugins.registry import Analysis, Method, analyses, methods, table_methods
from shapecomplex.progress import Job
from shapecomplex.report.words import capital
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Landmarks, Shape

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapecomplex.analyses.compare.mapped import Comparison
    from shapecomplex.analyses.cross_validate.finding import Scores

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])
File: TypeAlias = str | PathLike[str]
ByStructure: TypeAlias = Value | Mapping[str, Value] | None
Points: TypeAlias = int | File | ArrayLike | Landmarks | None

_INDENTED = TextWrapper(88, " " * 4, " " * 4, break_on_hyphens=False)
_KEYWORDS = {
    "by": 'The covariate to test: groups, or a number; or a term such as "group:age".',
    "groups": "The groups to use, the reference first. A list within it merges some.",
    "adjust": 'Covariates to allow for, or terms such as "spline(age)" and "category(site)".',
    "blocks": 'The covariate that ties repeat scans, twins or matched pairs, or "none". Default: '
    "one with a name such as person or family.",
    "exclude": "Subjects to leave out.",
    "only": "``{column: values}`` of the subjects to use.",
    "deformation": 'Of a double atlas: "white" for connectivity, or "global" for shape.',
    "measures": "The files of each added measure, as ``{name: {subject: file}}``.",
    "output": "A result folder. The work keeps a checkpoint there, and is saved there.",
    "resume": "Go on from what ``output`` holds. What is finished is not done again.",
    "overwrite": "Replace another run's result in ``output``.",
    "progress": "True for a bar on standard error, or a function that is told of each step.",
}


def _documented(*plugins: str) -> Callable[[Function], Function]:
    """Completes a docstring's parameters from the settings of these methods and analyses."""

    def complete(function: Function) -> Function:
        kinds = [k for name in plugins if name in analyses() for k in analyses()[name].settings]
        kinds += [methods()[name].settings for name in plugins if name in methods()]
        kinds.append(FitSettings)
        meanings = {n: kind.meaning(n) for kind in kinds[::-1] for n in kind.descriptions()}
        meanings |= _KEYWORDS
        named = [name for name in signature(function).parameters if name in meanings]
        lines = [f"{name}\n{_INDENTED.fill(meanings[name])}\n" for name in named]
        text = cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("\nReturns\n", "".join(lines) + "\nReturns\n")
        return function

    return complete


def _flat(arguments: dict[str, Any]) -> dict[str, Any]:
    """A function's ``locals()``, less those at None. Misspelt ones stay, for a helpful message."""
    unknown = arguments.pop("unknown")
    first = next(iter(arguments))
    return {n: v for n, v in arguments.items() if v is not None or n in (first, "by")} | unknown


def read_study(
    path: "File | DataFrame",
    *,
    untagged_frame: ByStructure[str] = None,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
    mirror: Mapping[str, Any] | None = None,
    by_side: Mapping[str, Sequence[str]] | None = None,
    threads: int | None = None,
    progress: ProgressOption = False,
) -> Study:
    """The study in a table with one row per subject, and all of its files.

    A column of files is a structure, and any other a covariate. A column "tensor", or the pair "fa"
    and "v1", holds diffusion data, and each other column of files is then a region's mask. All that
    is wrong is raised at once, in one InputError.

    Parameters
    ----------
    path : path or DataFrame
        A CSV, TSV or xlsx file. A DataFrame has the ids in its index or in a column "subject", and
        names files from the current folder.
    untagged_frame : {"ras", "lps"} or dict by structure, optional
        The frame of files that state none.
    tensor_convention, fa_threshold
        As in ``read``.
    mirror : dict, optional
        ``{column: value}`` of the rows to mirror, as ``Study.mirrored`` does.
    by_side : dict, optional
        ``{name: (left, right)}``, as ``Study.by_side`` takes it. It acts after ``mirror``.
    threads : int, optional
        How many files are read at once.
    progress : bool or function
        As in ``fit_atlas``.

    Returns
    -------
    Study

    Examples
    --------
    >>> sc.read_study("study.csv").structures
    ['hippocampus']
    """
    with reporting(progress) as report:
        return table.read_study(
            path,
            untagged_frame=untagged_frame,
            tensor_convention=tensor_convention,
            fa_threshold=fa_threshold,
            mirror=mirror,
            by_side=by_side,
            threads=threads,
            on_progress=lambda done, total: report("Reading", done, total),
        )


def write(shape: Shape, path: File, *, frame: str = "ras") -> None:
    """Write a shape to a file that states its frame, whole or not at all.

    Parameters
    ----------
    shape : Surface, Bundle, Landmarks, Current or HybridPoints
    path : path
        Its extension names the format: vtk or vtp; stl, ply or obj; trk or tck.
    frame : {"ras", "lps"}
        That of the stored coordinates. trk and tck are always RAS.

    Returns
    -------
    None

    Examples
    --------
    >>> sc.write(study["s01"]["hippocampus"], "hippocampus.vtk", frame="lps")
    """
    writing.write(shape, path, frame=frame)


def load(folder: File) -> Any:
    """Open a result folder, or norms, of any release. It needs none of the study's files.

    Parameters
    ----------
    folder : path

    Returns
    -------
    Result or Norms
        A result comes with the analyses that were saved there.

    Examples
    --------
    >>> result.save("saved")
    >>> sc.load("saved").subjects == result.subjects
    True
    """
    if (Path(folder) / NORMS).exists():
        return read_norms(Path(folder))
    return load_result(folder)


@_documented("atlas")
def fit_atlas(
    study: Study,
    *,
    align: str = "rigid",
    deformation_width: float | None = None,
    metric: ByStructure[str] = None,
    metric_width: ByStructure[float | Sequence[float]] = None,
    noise: ByStructure[float] = None,
    template: ByStructure[File | Shape] = "mean",
    control_points: Points = None,
    kernel: str = "gaussian",
    seed: int = 0,
    bayesian: bool = False,
    tolerance: float = 0.05,
    convergence: float = 0.006,
    finer_width: bool = False,
    sample: int | None = None,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """The mean anatomy of a study, and each subject's deformation of it.

    Parameters
    ----------
    study : Study
        From ``read_study``.

    Returns
    -------
    Result

    Examples
    --------
    >>> atlas = sc.fit_atlas(study, deformation_width=20, iterations=2, output="atlas")
    >>> len(atlas.momenta["global"]) == len(study)
    True
    """
    return _fit(methods()["atlas"], **_flat(locals()))


@_documented("currents")
def fit_currents(
    study: Study,
    *,
    align: str = "rigid",
    deformation_width: float | None = None,
    metric_width: ByStructure[float] = None,
    noise: ByStructure[float] = None,
    control_points: Points = None,
    kernel: str = "gaussian",
    tolerance: float = 0.02,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """An atlas whose template is a sum of Diracs, for shapes that no one mesh can stand for.

    Parameters
    ----------
    study : Study
        From ``read_study``.

    Returns
    -------
    Result

    Examples
    --------
    >>> sc.fit_currents(lines, deformation_width=30, iterations=1).template["central"].kind
    'tangent'
    """
    return _fit(methods()["currents"], **_flat(locals()))


@_documented("double")
def fit_double(
    study: Study,
    *,
    align: str = "rigid",
    deformation_width: float | None = None,
    metric: ByStructure[str] = None,
    metric_width: ByStructure[float | Sequence[float]] = None,
    noise: ByStructure[float] = None,
    template: ByStructure[File | Shape] = "mean",
    control_points: Points = None,
    kernel: str = "gaussian",
    seed: int = 0,
    bayesian: bool = True,
    tolerance: float = 0.05,
    convergence: float = 0.006,
    sample: int | None = None,
    matter: ByStructure[str] = None,
    per_bundle: bool = False,
    white_width: float | None = None,
    white_control_points: Points = None,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """An atlas in which the white matter first slides over the grey, and then everything deforms.

    Parameters
    ----------
    study : Study
        From ``read_study``.

    Returns
    -------
    Result

    Examples
    --------
    >>> list(sc.fit_double(circuits, deformation_width=25, iterations=1).momenta)
    ['white', 'global']
    """
    return _fit(methods()["double"], **_flat(locals()))


@_documented("longitudinal")
def fit_longitudinal(
    study: Study,
    *,
    time: str | None = None,
    person: str | None = None,
    time_unit: str | None = None,
    align: str = "rigid",
    deformation_width: float | None = None,
    metric: ByStructure[str] = None,
    metric_width: ByStructure[float | Sequence[float]] = None,
    noise: ByStructure[float] = None,
    template: ByStructure[File | Shape] = "mean",
    control_points: Points = None,
    kernel: str = "gaussian",
    seed: int = 0,
    bayesian: bool = False,
    tolerance: float = 0.05,
    convergence: float = 0.002,
    sample: int | None = None,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """Each person's rate of change from repeated scans, or one course through all the rows.

    Parameters
    ----------
    study : Study
        From ``read_study``, with a row for each scan.

    Returns
    -------
    Result

    Examples
    --------
    >>> change = sc.fit_longitudinal(study, time="age", deformation_width=20, iterations=2)
    >>> change.rate()["hippocampus"].shape[1]
    3
    """
    return _fit(methods()["longitudinal"], **_flat(locals()))


@_documented("mixture")
def fit_mixture(
    study: Study,
    *,
    components: ByStructure[int] = None,
    align: str = "similarity",
    nonrigid: bool = True,
    deformation_width: float | None = None,
    flexibility: float | None = None,
    read_out: str = "position",
    seed: int = 0,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """A template of white matter, and each subject's FA and fibre axis at its components.

    Parameters
    ----------
    study : Study
        From ``read_study``.

    Returns
    -------
    Result

    Examples
    --------
    >>> len(sc.fit_mixture(tensors, components=30, iterations=1).template["callosum"].points)
    30
    """
    return _fit(methods()["mixture"], **_flat(locals()))


@_documented("atlas")
def register(
    result: Result,
    study: Study,
    *,
    threads: int | None = None,
    iterations: int = 60,
    device: str = "auto",
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **unknown: Never,
) -> Result:
    """Fit new subjects to a finished atlas or mixture, whose template and settings stay fixed.

    Parameters
    ----------
    result : Result
        The atlas or mixture.
    study : Study
        The new subjects. Each is fitted on its own.

    Returns
    -------
    Result

    Examples
    --------
    >>> sc.register(result, sc.Study({"new": study["s01"]}), iterations=2).subjects
    ['new']
    """
    given = _flat(locals())
    return _fit(model_of(given.pop("result")), given.pop("study", None), **given)


@_documented("compare")
def compare(
    result: Result,
    by: str | Sequence[str],
    *,
    groups: Sequence[Any] | None = None,
    adjust: str | Sequence[str] | None = None,
    blocks: str | None = None,
    exclude: str | Sequence[str] | None = None,
    only: Mapping[str, Any] | None = None,
    deformation: str = GLOBAL,
    measure: str | Sequence[str] | None = None,
    anchor: str | Sequence[str] = "auto",
    permutations: int = 10_000,
    ridge: float = 0.1,
    modes: int | None = None,
    subject_space: str | None = None,
    axes: str | Sequence[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: ProgressOption = False,
    **unknown: Never,
) -> "Comparison":
    """Test by permutation whether shape, or a measure, depends on a covariate, and map where.

    Parameters
    ----------
    result : Result
        It remembers the test, and ``result.save`` writes it too.

    Returns
    -------
    Comparison
        Of several terms or measures, a dict of them, by term, by measure, or by both.

    Examples
    --------
    >>> test = sc.compare(result, by="group", permutations=199)
    >>> list(test.tables["volumes"]["structure"])
    ['hippocampus']
    """
    return _analysed(analyses()["compare"], **_flat(locals()))


@_documented("cross-validate")
def cross_validate(
    result: Result,
    by: str,
    *,
    groups: Sequence[Any] | None = None,
    adjust: str | Sequence[str] | None = None,
    blocks: str | None = None,
    exclude: str | Sequence[str] | None = None,
    only: Mapping[str, Any] | None = None,
    deformation: str = GLOBAL,
    folds: int | str | None = None,
    likelihood: str = "balanced",
    permutations: int = 1000,
    ridge: float = 0.1,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    progress: ProgressOption = True,
    **unknown: Never,
) -> "Scores":
    """Classify held-out subjects, with an atlas built anew for each fold. That takes minutes.

    A double atlas is by default left as it is, and its subjects are left out one by one.

    Parameters
    ----------
    result : Result
        It remembers the scores, and ``result.save`` writes them too.

    Returns
    -------
    Scores

    Examples
    --------
    >>> scores = sc.cross_validate(result, by="group", folds="leave-one-out", progress=False)
    >>> scores.groups
    ('control', 'patient')
    """
    return _analysed(analyses()["cross-validate"], **_flat(locals()))


@_documented("sweep")
def sweep(
    result: Result | Study,
    by: str | None = None,
    *,
    groups: Sequence[Any] | None = None,
    adjust: str | Sequence[str] | None = None,
    blocks: str | None = None,
    exclude: str | Sequence[str] | None = None,
    only: Mapping[str, Any] | None = None,
    measure: str | None = None,
    permutations: int = 10_000,
    ridge: float = 0.1,
    modes: int | None = None,
    subject_space: str | None = None,
    axes: str | Sequence[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    output: File | None = None,
    resume: bool = False,
    progress: ProgressOption = True,
    **unknown: Never,
) -> Answer:
    """Fit and test again with other settings, one change at a time, to show how much they matter.

    Parameters
    ----------
    result : Result or Study
        A single atlas, or a mixture, which needs no ``by``. A study is first fitted with the
        defaults.

    Returns
    -------
    Answer
        Its ``trials`` are also in ``tables["sweep"]``, a row each.

    Examples
    --------
    >>> swept = sc.sweep(small, by="group", permutations=99, progress=False)
    >>> swept.tables["sweep"]["experiment"][0]
    'as fitted'
    """
    given, analysis = _flat(locals()), analyses()["sweep"]
    if isinstance(result, Study):
        method = fitting.suggested(result, (), [m for m in table_methods() if analysis.takes(m)])
        others = ("result", "output", "resume", "progress")
        asked = {name: value for name, value in given.items() if name not in others}
        check_ahead(analysis, method, result, _request(**asked), problems := Problems())
        problems.raise_any()
        run = {"threads": threads, "scheduler": scheduler, "seed": seed}
        given["result"] = _fit(method, result, output, resume, False, progress, **run)
    return _analysed(analysis, **given)


@_documented("compare")
def fit_norms(
    result: Result,
    *,
    adjust: str | Sequence[str] | None = None,
    only: Mapping[str, Any] | None = None,
    exclude: str | Sequence[str] | None = None,
    threads: int | None = None,
    progress: ProgressOption = False,
) -> Norms:
    """What is usual among the controls of a result, to assess other people by.

    Parameters
    ----------
    result : Result
        An atlas or a mixture. If it has patients too, pick the controls with ``only``.

    Returns
    -------
    Norms

    Examples
    --------
    >>> sc.fit_norms(healthy, adjust="age").measures
    ['displacement', 'thickness', 'area']
    """
    model, problems = model_of(result), Problems()
    threads = FitSettings.checked({"threads": threads}, None, problems).threads
    problems.raise_any()
    with reporting(progress) as report:
        return norms_of(model, adjust, only, exclude, threads, Job(report=report))


@_documented()
def calibrate(
    norms: Norms,
    study: Study,
    *,
    measures: Mapping[str, Mapping[str, Any]] | None = None,
    threads: int | None = None,
    device: str = "auto",
    progress: ProgressOption = False,
) -> Norms:
    """Norms for a new site: the same spreads and slopes, about the means of its own controls.

    Parameters
    ----------
    norms : Norms
    study : Study
        Five or more controls of that site.

    Returns
    -------
    Norms

    Examples
    --------
    >>> sc.calibrate(norms, controls).covariates
    ['age']
    """
    with reporting(progress) as report:
        given = {"threads": threads, "device": device}
        return calibrated(norms, study, measures, given, Problems(), Job(report=report))


@_documented()
def assess(
    norms: Norms,
    study: Study,
    *,
    measures: Mapping[str, Mapping[str, Any]] | None = None,
    threads: int | None = None,
    device: str = "auto",
    scheduler: str | None = None,
    progress: ProgressOption = False,
) -> Assessments:
    """Where, and how far, each person is unusual against the norms.

    Parameters
    ----------
    norms : Norms
        From ``fit_norms`` or ``load``.
    study : Study
        One person or many, with the norms' covariates. Each is assessed alone.

    Returns
    -------
    Assessments
        By subject. Each has ``p_value``, ``maps``, ``volumes``, ``finding`` and ``notes``.

    Examples
    --------
    >>> one = sc.assess(norms, study)["s01"]
    >>> 0 < one.volumes["hippocampus"].centile < 100
    True
    """
    with reporting(progress) as report:
        given = {"threads": threads, "device": device, "scheduler": scheduler}
        return assessments_of(norms, study, measures, given, Problems(), Job(report=report))


def plugin_function(name: str, plugin: Method | Analysis) -> Callable[..., Any]:
    """What runs another distribution's plug-in, with keywords made from its settings."""
    run: Callable[..., Any] = _fit if isinstance(plugin, Method) else _analysed
    kinds = [plugin.settings] if isinstance(plugin, Method) else plugin.settings

    def function(*arguments: Any, **keywords: Any) -> Any:
        return run(plugin, *arguments, **keywords)

    _, *common, _ = signature(run).parameters.values()
    defaults = {n: getattr(kind(), n) for kind in kinds for n in kind.descriptions()}
    more = [Parameter(n, Parameter.KEYWORD_ONLY, default=value) for n, value in defaults.items()]
    vars(function)["__signature__"] = Signature(common + more)
    function.__name__ = name
    function.__doc__ = f"{capital(plugin.purpose)}.\n\nParameters\n----------\n\nReturns\n-------\n"
    function.__doc__ += "Result" if isinstance(plugin, Method) else "Answer"
    return _documented(plugin.name)(function)


def _fit(
    to: Method | Model,
    /,
    study: Any,
    output: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: ProgressOption = False,
    **given: Any,
) -> Result:
    """Fits the study by a method, or registers it to a model."""
    if not isinstance(study, Study):
        raise InputError(
            f"The study is a {type(study).__name__}. Make one with read_study(table), or with "
            "Study({subject: {structure: shape}})."
        )
    problems, target = _output_problems(output, resume), None
    if output is not None:
        target = Output(Path(output), resume, overwrite, guarded=isinstance(to, Method))
        target.check(problems)
    if isinstance(to, Method):
        fit = Fitting(*checked_inputs(to, study, given, problems), target)
    else:
        fit = Fitting(study, fitting.checked_registration(to, study, given, problems), target, to)
    with fit, reporting(progress) as report:
        fit.save(result := fit.run(Job(report=report)))
    return result


def _analysed(
    analysis: Analysis,
    /,
    result: Result,
    by: str | None,
    groups: Any = None,
    adjust: Any = None,
    blocks: str | None = None,
    output: File | None = None,
    resume: bool = False,
    progress: ProgressOption = False,
    **given: Any,
) -> Any:
    model, problems = model_of(result), _output_problems(output, resume)
    request = _request(by, groups, adjust, blocks, **given)
    if folder := None if output is None else Path(output):
        checked_request(analysis, model.method, model.study, request, problems, model)
        problems.raise_any()
        if run_in(folder) != model.run:  # a checkpoint lies beside its result
            result.save(folder)
        saving.check_addable(folder, model.run)
    with reporting(progress) as report:
        found = analyse(result, analysis, request, Job(report=report), problems, folder, resume)
    if found.failures:  # of several measures, which were all asked for
        raise InputError(*named_failures(model, found.failures))
    if folder and not found.stored:
        add_to_folder(result, found.findings, folder)
    return answers(model, found.findings)


def _request(
    by: Any,
    groups: Any = None,
    adjust: Any = None,
    blocks: Any = None,
    deformation: Any = GLOBAL,
    **settings: Any,
) -> Request:
    named = None if deformation == GLOBAL else deformation
    if isinstance(anchor := settings.get("anchor"), str) and anchor == "auto":
        del settings["anchor"]  # the default, which a test of values does not have
    return Request(by, groups, adjust, blocks, named, settings)


def _output_problems(output: File | None, resume: bool) -> Problems:
    problems = Problems()
    if resume and output is None:
        problems.add("There is nothing to resume without a folder. Give it as output.")
    return problems
