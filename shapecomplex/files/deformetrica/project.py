"""What a project's three XML files say, with Deformetrica 4.3.0's defaults for the rest."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, Problems, listed
from shapecomplex.files.deformetrica import idle
from shapecomplex.files.deformetrica.names import as_file_name
from shapecomplex.files.deformetrica.tags import Section, read_xml
from shapecomplex.files.references import is_file
from shapecomplex.models.settings import Convert, finite, one_of, positive, whole

_MODELS = ("Registration", "DeterministicAtlas", "BayesianAtlas")
_KINDS = ("SurfaceMesh", "PolyLine", "Landmark")
_METHODS = ("ScipyLBFGS", "GradientAscent", "ScipyPowell")
_MOST_TIME_POINTS = 1001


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
    notes: list[str]


def read_project(model_xml: Path, data_set_xml: Path, optimization_xml: Path | None) -> Project:
    """Raises all that is wrong with the three files at once."""
    problems, unused = Problems(), idle.Unused()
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
        name: _object(own, kind == "BayesianAtlas", unused)
        for name, own in _distinct(template, "object", "id").items()
    }
    width = deformation.needed("kernel-width", positive, "10") or 1.0
    steps = deformation.value("number-of-timepoints", whole(2, _MOST_TIME_POINTS), 11) - 1
    settings = {"deformation_width": width, "steps": steps, "bayesian": kind == "BayesianAtlas"}
    settings |= _optimization(options, width, kind == "Registration")
    state_file = _named(options, "state-file")
    control_points = _named(model, "initial-control-points")
    project = Project(
        kind,
        model_xml.name,
        model.value("dimension", lambda text: int(one_of("2", "3")(text))),
        objects,
        _subjects(data_set, list(objects), unused),
        width if control_points else model.value("initial-cp-spacing", positive, width),
        control_points,
        _named(model, "initial-momenta"),
        state_file if state_file and is_file(state_file.path) else None,
        options.value("optimization-method-type", _supported(_METHODS), _METHODS[0]),
        settings,
        [],
    )
    for section, tags in (
        (model, idle.MODEL),
        (template, {}),
        (deformation, idle.DEFORMATION),
        (options, idle.OPTIMIZATION),
    ):
        unused.close(section, tags)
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


def _object(section: Section, bayesian: bool, unused: idle.Unused) -> Object:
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
    unused.close(section, idle.OBJECT)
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


def _subjects(
    data_set: Section, objects: list[str], unused: idle.Unused
) -> dict[str, dict[str, Named]]:
    subjects = {}
    for subject, section in _distinct(data_set, "subject", "id").items():
        visits = [visit for _, visit in section.each("visit")]
        section.close()
        if len(visits) != 1:
            section.refuse(
                f"it has {len(visits)} visits, and an atlas takes exactly one. Make each <visit> "
                "a subject of its own."
            )
            continue
        files = _distinct(visits[0], "filename", "object_id")
        for name in (name for name in objects if name not in files and files):
            section.refuse(
                f'it has no file for the object "{name}", only for {listed(list(files))}. Add '
                f'<filename object_id="{name}">, or correct the id.'
            )
        unused.objects.update(dict.fromkeys(name for name in files if name not in objects))
        unused.close(visits[0], idle.VISIT)
        subjects[subject] = {
            name: Named(f'{section.place}, object "{name}"', own.text, own.locate(own.text))
            for name in objects
            if (own := files.get(name))
        }
    data_set.close()
    return subjects
