"""What a project's three XML files say, with Deformetrica 4.3.0's defaults for the rest."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.io.references import file_bytes, is_file, parse_reference
from shapecomplex.io.remarks import about
from shapecomplex.io.tables.cells import as_name, cleaned
from shapecomplex.io.tables.decoding import decode_text
from shapecomplex.methods.deformetrica.formats import as_file_name
from shapecomplex.settings import Convert, finite, one_of, positive, whole

_MACHINE = "These tags steer Deformetrica's hardware, optimiser or log, and were not used"
_NONE = "These tags have no effect on such a project, here or in Deformetrica 4.3.0"
Reasons = Mapping[str, str]  # by tag
REGRESSION, LONGITUDINAL = "Regression", "LongitudinalAtlas"
_MODELS = ("Registration", "DeterministicAtlas", "BayesianAtlas", REGRESSION, LONGITUDINAL)
_KINDS = ("SurfaceMesh", "PolyLine", "Landmark")
_METHODS = ("ScipyLBFGS", "GradientAscent", "ScipyPowell")
_MOST_TIME_POINTS = 1001


class Section:
    """An element whose children are settings. What is wrong with them goes to ``problems``."""

    def __init__(
        self, element: ElementTree.Element, path: Path, place: str, problems: Problems
    ) -> None:
        self.element, self.path, self.place, self._problems = element, path, place, problems
        self.tags = [_tag(child) for child in element]
        self._known: list[str] = []

    def each(self, tag: str, attribute: str = "") -> list[tuple[str, "Section"]]:
        """The children of that tag, each with the ``attribute`` that it must have."""
        self._known.append(tag)
        found = []
        for child in (child for child in self.element if _tag(child) == tag):
            name = _attribute(child, attribute)
            if attribute and not name:
                self.refuse(f'a <{tag}> has no {attribute}. Write <{tag} {attribute}="NAME">.')
            else:
                place = f'{self.place}, {tag} "{name}"' if name else f"{self.place}, <{tag}>"
                found.append((name, Section(child, self.path, place, self._problems)))
        return found

    def part(self, tag: str) -> "Section":
        """All children of that tag as one, which is empty if there is none."""
        joined = ElementTree.Element(tag)
        joined.extend([child for _, section in self.each(tag) for child in section.element])
        return Section(joined, self.path, f"{self.place}, <{tag}>", self._problems)

    @property
    def text(self) -> str:
        return cleaned(self.element.text or "")

    def value(self, tag: str, convert: Convert, default: Any = None) -> Any:
        texts = list(dict.fromkeys(section.text for _, section in self.each(tag)))
        with self._problems.collect(f"{self.place}, <{tag}>"):
            if len(texts) > 1:
                raise InputError(f"it is given as {' and as '.join(texts)}. Keep one.")
            if texts == [""]:
                raise InputError("it is empty. Give it a value.")
            return convert(texts[0]) if texts else default
        return default

    def needed(self, tag: str, convert: Convert, example: str) -> Any:
        if tag not in self.tags:
            self.refuse(f"<{tag}> is missing. Add one, such as <{tag}>{example}</{tag}>.")
        return self.value(tag, convert)

    def switch(self, tag: str, default: bool) -> bool:
        return bool(self.value(tag, one_of("on", "off"), "on" if default else "off") == "on")

    def locate(self, text: str) -> Path:
        """Names are relative to the XML file. As in Deformetrica, ".." undoes a link's name."""
        if is_file(plain := Path(os.path.normpath(self.path.parent / text))):
            return plain
        reference = parse_reference(text, self.path.parent)
        return reference.path if reference.selector is None else self.path.parent / text

    def passed_over(self, tags: Iterable[str]) -> list[str]:
        """Those of the tags that are there, and were not asked for so far."""
        return [tag for tag in tags if tag not in self._known and self.each(tag)]

    def refuse(self, problem: str) -> None:
        self._problems.add(f"{self.place}: {problem}")

    def close(self) -> None:
        """Deformetrica would only warn, and run a misspelt setting at its default."""
        for tag in dict.fromkeys(tag for tag in self.tags if tag not in self._known):
            hint = suggestion(tag, self._known)
            hint = f"{hint} Or remove it." if hint.endswith("?") else "Remove it, or move it."
            self.refuse(f"Deformetrica 4 has no tag <{tag}> here. {hint}")


def read_xml(path: Path, problems: Problems) -> Section:
    with about(path):
        return Section(_parsed(file_bytes(path)), path, path.name, problems)


def _parsed(data: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError):
        pass  # editors put lines above the declaration, and save in other encodings than it says
    try:
        text = decode_text(data, lambda _: 0)[0]
    except InputError:
        raise InputError("is not text in one encoding. Save it again as UTF-8.") from None
    try:
        return ElementTree.fromstring(re.sub(r"<\?xml\s[^>]*>", "", text, count=1, flags=re.I))
    except ElementTree.ParseError as error:
        raise InputError(
            f"is not well-formed XML ({error}). Correct it there. In a name, write & as &amp;."
        ) from None


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _tags(machine: str, none: str) -> Reasons:
    return dict.fromkeys(machine.split(), _MACHINE) | dict.fromkeys(none.split(), _NONE)


MODEL = _tags(
    "dtype random-seed",
    """initial-principal-directions initial-modulation-matrix initial-time-shift-std
    initial-acceleration-std initial-acceleration-mean initial-onset-ages initial-accelerations
    initial-sources initial-sources-mean initial-sources-std initial-momenta-to-transport
    initial-control-points-to-transport initial-noise-std latent-space-dimension
    initial-cp-spacing""",
)
OBJECT = _tags(
    "kernel-type kernel-device",
    """attachment-type kernel-width noise-std noise-variance-prior-scale-std
    noise-variance-prior-normalized-dof""",
)
DEFORMATION = _tags(
    "kernel-type kernel-device",
    # 4.3.0 reads the first of these, but never hands it to the Bayesian atlas.
    """covariance-momenta-prior-normalized-dof exponential-type number-of-interpolation-points
    concentration-of-timepoints number-of-sources t0 tmin tmax p0 v0 metric-parameters-file
    interpolation-points-file""",
)
OPTIMIZATION = _tags(
    """number-of-processes gpu-mode memory-length save-every-n-iters print-every-n-iters
    initial-step-size scale-initial-step-size max-line-search-iterations state-file
    number-of-threads use-cuda""",  # the last two are of versions before 4.3
    """downsampling-factor sample-every-n-mcmc-iters momenta-proposal-std onset-age-proposal-std
    acceleration-proposal-std sources-proposal-std initialization-heuristic
    gradient-based-estimator freeze-noise-variance freeze-principal-directions freeze-v0 freeze-p0
    freeze-modulation-matrix freeze-reference-time freeze-time-shift-variance
    freeze-acceleration-variance freeze-translation-vectors freeze-rotation-angles
    freeze-scaling-ratios smoothing-kernel-width""",
)
VISIT = _tags("", "age")


class Unused:
    def __init__(self) -> None:
        self._tags: dict[str, str] = {}
        self.objects: dict[str, None] = {}  # of the data set, that the template lacks

    def close(self, section: Section, reasons: Reasons) -> None:
        """Once all that has an effect was taken from the section."""
        self._tags |= {tag: reasons[tag] for tag in section.passed_over(reasons)}
        section.close()

    def notes(self) -> list[Note]:
        found, text = [], "{reason}: {tags:all}."
        for reason in (_NONE, _MACHINE):
            if tags := [f"<{tag}>" for tag, why in self._tags.items() if why == reason]:
                found.append(Note("unused-tags", text, severity="info", reason=reason, tags=tags))
        if self.objects:
            text = "The template lacks {structures}, which was left out."
            found.append(Note("unused-objects", text, structures=list(self.objects)))
        return found


@dataclass(frozen=True)
class Named:
    """A file that the XML names."""

    place: str
    text: str
    path: Path


@dataclass(frozen=True)
class Object:
    kind: str
    metric: str
    width: float | None
    noise_std: float | None
    prior_std: float | None
    prior_dof: float
    file: Named


@dataclass(frozen=True)
class Project:
    model: str
    name: str  # of the model's file
    dimension: int | None
    objects: dict[str, Object]
    subjects: dict[str, dict[str, Named]]  # in the order of the momenta
    spacing: float
    control_points: Named | None
    momenta: Named | None
    state_file: Named | None  # if it exists
    method: str
    settings: dict[str, Any]  # fields of ProjectSettings
    notes: list[Note]
    visits: dict[str, tuple[str, float]]  # of a model in time: each row's subject and age


def read_project(model_xml: Path, data_set_xml: Path, optimization_xml: Path | None) -> Project:
    """Raises all that is wrong with the three files at once."""
    problems, unused = Problems(), Unused()
    model, data_set = (read_xml(path, problems) for path in (model_xml, data_set_xml))
    if "subject" in model.tags:
        raise InputError(f"{model_xml} is a data set. Give the model's file first, and then this.")
    # With no file, every tag is absent.
    options = read_xml(optimization_xml, problems) if optimization_xml else model.part("")
    if options.tags and {"subject", "template"} & set(options.tags):
        raise InputError(f"{optimization_xml} holds no optimization parameters. Give their file.")
    kind = model.needed("model-type", _supported(_MODELS), "DeterministicAtlas")
    problems.raise_any()  # the other tags would be those of another model

    template, deformation = model.part("template"), model.part("deformation-parameters")
    if template.switch("dense-mode", False):
        template.refuse("<dense-mode> is not supported. Turn it Off, for a grid of control points.")
    objects = {
        name: _object(section, kind == "BayesianAtlas", unused)
        for name, section in _distinct(template, "object", "id").items()
    }
    width = deformation.needed("kernel-width", positive, "10") or 1.0
    steps = deformation.value("number-of-timepoints", whole(2, _MOST_TIME_POINTS), 11) - 1
    settings = {"deformation_width": width, "steps": steps, "bayesian": kind == "BayesianAtlas"}
    settings |= _optimization(options, width, kind == "Registration")
    subjects, visits = _subjects(
        data_set, list(objects), unused, kind in (REGRESSION, LONGITUDINAL)
    )
    if kind == REGRESSION:
        settings |= _path(deformation, data_set, visits)
    methods = _METHODS + ("McmcSaem",) * (kind == LONGITUDINAL)
    state_file = _named(options, "state-file")
    control_points = _named(model, "initial-control-points")
    project = Project(
        kind,
        model_xml.name,
        model.value("dimension", lambda text: int(one_of("2", "3")(text))),
        objects,
        subjects,
        width if control_points else model.value("initial-cp-spacing", positive, width),
        control_points,
        _named(model, "initial-momenta"),
        state_file if state_file and is_file(state_file.path) else None,
        options.value("optimization-method-type", _supported(methods), _METHODS[0]),
        settings,
        [],
        visits,
    )
    unused.close(model, MODEL)
    unused.close(template, {})
    unused.close(deformation, DEFORMATION)
    unused.close(options, OPTIMIZATION)
    problems.raise_any()
    project.notes.extend(unused.notes())
    return project


def _supported(choices: tuple[str, ...]) -> Convert:
    def convert(text: str) -> str:
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        raise InputError(f'"{text}" is not supported. Choose from: {", ".join(choices)}.')

    return convert


def _attribute(element: ElementTree.Element, name: str) -> str:
    return as_name(cleaned({key.lower(): text for key, text in element.items()}.get(name, "")))


def _named(section: Section, tag: str) -> Named | None:
    text = section.value(tag, str)
    return text and Named(f"{section.place}, <{tag}>", text, section.locate(text))


def _distinct(section: Section, tag: str, attribute: str) -> dict[str, Section]:
    """The ids go into file names, in which Windows and macOS ignore case."""
    found, seen = section.each(tag, attribute), set()
    if tag not in section.tags:
        section.refuse(f'there is no <{tag}>. Add a <{tag} {attribute}="NAME"> for each.')
    for name, _ in found:
        if (key := as_file_name(name).casefold()) in seen:
            section.refuse(f'the {tag} "{name}" is repeated. Give each its own {attribute}.')
        seen.add(key)
    return dict(found)


def _noise_std(text: str) -> float | None:
    """A negative one asks for the default."""
    return None if finite(text) < 0 else positive(text)


def _object(section: Section, bayesian: bool, unused: Unused) -> Object:
    kind = section.needed("deformable-object-type", _supported(_KINDS), "SurfaceMesh")
    metric, width, noise_std, prior_std, prior_dof = "landmark", None, None, None, 0.01
    if kind in ("SurfaceMesh", "PolyLine"):
        metrics = _supported(("Varifold", "Current", "Landmark"))
        metric = (section.needed("attachment-type", metrics, "Varifold") or metric).lower()
    if metric != "landmark":
        width = section.needed("kernel-width", positive, "5")
    if bayesian:
        prior_std = section.value("noise-variance-prior-scale-std", positive)
        prior_dof = section.value("noise-variance-prior-normalized-dof", positive, prior_dof)
    else:
        noise_std = section.value("noise-std", _noise_std)
    text = section.needed("filename", str, "template.vtk") or ""
    unused.close(section, OBJECT)
    file = Named(section.place, text, section.locate(text))
    return Object(kind, metric, width, noise_std, prior_std, prior_dof, file)


def _optimization(options: Section, width: float, registration: bool) -> dict[str, Any]:
    options.value("optimized-log-likelihood", _supported(("complete",)))
    flow = options.switch("use-rk2", False)
    shoot = options.switch("use-rk2-for-shoot", flow)
    if shoot != flow and "use-rk2" in options.tags:
        # <use-rk2> sets both, so the later of the two tags decides.
        if options.tags.index("use-rk2") > options.tags.index("use-rk2-for-shoot"):
            shoot = flow
        elif flow:
            options.refuse("<use-rk2> without <use-rk2-for-shoot> is not supported. Keep one.")
    smooth = options.switch("use-sobolev-gradient", True)
    ratio = options.value("sobolev-kernel-width-ratio", positive, 1.0)
    return {
        "scheme": "rk2" if flow else "midpoint" if shoot else "euler",
        "max_iterations": options.value("max-iterations", whole(1), 100),
        "convergence_tolerance": max(options.value("convergence-tolerance", finite, 1e-4), 0.0),
        "freeze_template": options.switch("freeze-template", False) or registration,
        "freeze_control_points": options.switch("freeze-control-points", True),
        "sobolev_width": ratio * width if smooth else None,
    }


def _path(
    deformation: Section, data_set: Section, visits: Mapping[str, tuple[str, float]]
) -> dict[str, Any]:
    """The settings of a regression."""
    ages, t0 = {row: age for row, (_, age) in visits.items()}, deformation.value("t0", finite)
    concentration = deformation.value("concentration-of-timepoints", whole(1), 10)
    first, last = min(ages.values(), default=0), max(ages.values(), default=0)
    if len({subject for subject, _ in visits.values()}) > 1:
        data_set.refuse("a Regression takes one <subject>. Put all its visits into that one.")
    elif first == last:
        data_set.refuse("a Regression needs visits at two ages or more. Add them.")
    elif t0 is not None and not first <= t0 <= last:
        deformation.refuse(f"<t0> is outside the visits' ages. Give {first:g} to {last:g}.")
    elif not 1 <= (steps := (last - first) * concentration) <= 10 * _MOST_TIME_POINTS:
        deformation.refuse(
            f"the path would have {steps:.2g} steps. Give a <concentration-of-timepoints> that "
            "makes some tens, or ages in another unit."
        )
    return {"ages": ages, "t0": t0, "concentration": concentration}


def _subjects(
    data_set: Section, objects: list[str], unused: Unused, in_time: bool
) -> tuple[dict[str, dict[str, Named]], dict[str, tuple[str, float]]]:
    """Each row's files; and ``in_time``, where a row is a visit, its subject and age."""
    rows: dict[str, dict[str, Named]] = {}
    timed = {}
    for subject, section in _distinct(data_set, "subject", "id").items():
        if in_time:
            for name, visit in _visits(section).items():
                if (row := f"{subject}_{name}") in rows:
                    visit.refuse(f'another visit is called "{row}" too. Change one of the ids.')
                timed[row] = subject, visit.needed("age", finite, "70") or 0.0
                rows[row] = _files(visit, visit, objects, unused)
        elif len(visits := [visit for _, visit in section.each("visit")]) == 1:
            rows[subject] = _files(visits[0], section, objects, unused)
        else:
            section.refuse(
                f"it has {len(visits)} visits, and an atlas takes exactly one. Make each <visit> "
                "a subject of its own."
            )
        section.close()
    data_set.close()
    return rows, timed


def _visits(subject: Section) -> dict[str, Section]:
    """Deformetrica reads no visit's id. So where they name none apart, the visits are counted."""
    ids = [_attribute(visit.element, "id") for _, visit in subject.each("visit")]
    if all(ids) and len({as_file_name(name).casefold() for name in ids}) == len(ids):
        return _distinct(subject, "visit", "id")
    return {str(number): visit for number, (_, visit) in enumerate(subject.each("visit"), 1)}


def _files(visit: Section, owner: Section, objects: list[str], unused: Unused) -> dict[str, Named]:
    """Messages name the ``owner``."""
    files = _distinct(visit, "filename", "object_id")
    for name in (name for name in objects if name not in files and files):
        owner.refuse(
            f'it has no file for the object "{name}", only for {listed(list(files))}. Add '
            f'<filename object_id="{name}">, or correct the id.'
        )
    unused.objects.update(dict.fromkeys(name for name in files if name not in objects))
    unused.close(visit, VISIT)
    return {
        name: Named(f'{owner.place}, object "{name}"', file.text, file.locate(file.text))
        for name in objects
        if (file := files.get(name))
    }
