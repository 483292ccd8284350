"""All that a fit leaves behind, and its stored form. A change here is a new format version."""

from dataclasses import asdict, dataclass
from typing import Any

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.alignment.pose import Cloud, Reference
from shapecomplex.deformation.geodesic import Deformation, Stage
from shapecomplex.methods.atlas.atlas import Atlas, Fit, settings_used
from shapecomplex.methods.atlas.bayes import Prior
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.methods.atlas.settings import MODELS, AtlasSettings
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.shapes.study import Provenance, Source, Study
from shapecomplex.shapes.types import Complex

FORMAT_VERSION = 5  # 3 added mixtures, and 5 Deformetrica projects
# What format 1 meant without saying it. Fields that dataclasses gained have such defaults too.
_ADDED_IN_FORMAT_2: dict[str, Any] = {"model": "atlas", "priors": {}, "learnt": {}}
_ADDED_IN_FORMAT_4: dict[str, Any] = {"misfits": {}, "usual_costs": {}}


@dataclass(frozen=True)
class Record:
    run: str  # tells this run's folder from another's
    registered: bool  # the subjects were fitted to an atlas of others
    study: Study  # prepared, and in the subjects' own spaces
    settings: AtlasSettings  # as given, so that a refit works its defaults out afresh
    fit: Fit
    fit_errors: dict[str, dict[str, float]]  # mm, by subject and structure
    notes: tuple[str, ...]
    seconds: float  # that the fit took, to tell the cost of fitting again

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.settings.unscheduled())

    @property
    def template(self) -> Complex:
        return dict(self.fit.atlas.template)

    @property
    def used(self) -> dict[str, Any]:
        """The settings, with what was left to the data filled in."""
        used = settings_used(self.fit.atlas, self.settings)
        if isinstance(self.settings, ProjectSettings):
            used["deformetrica"] = self.settings.about
        return used


def study_to_plain(study: Study) -> dict[str, Any]:
    return {
        "shapes": dict(study),
        "covariates": study.covariates,
        "sources": [[*key, asdict(source)] for key, source in study.provenance.sources.items()],
    }


def on_any_machine(settings: dict[str, Any]) -> dict[str, Any]:
    """A result that was fitted on a GPU must not need one for its analyses."""
    return settings | {"device": "auto"} if settings.get("device") == "cuda" else settings


def study_from_plain(plain: dict[str, Any]) -> Study:
    study = Study(plain["shapes"], plain["covariates"])
    study.provenance = Provenance({(s, n): Source(**own) for s, n, own in plain["sources"]})
    return study


def to_plain(record: Record) -> dict[str, Any]:
    """As dicts, lists, numbers, text, arrays and shapes."""
    fit, atlas = record.fit, record.fit.atlas
    reference = atlas.aligner.reference
    return {
        "run": record.run,
        "registered": record.registered,
        **study_to_plain(record.study),
        "model": record.settings.model,
        "settings": record.settings.stored(),
        "template": atlas.template,
        "terms": {name: asdict(term) for name, term in atlas.terms.items()},
        "stages": {name: _plain_stage(stage) for name, stage in atlas.stages.items()},
        "control_points": atlas.control_points,
        "priors": {name: asdict(prior) for name, prior in atlas.priors.items()},
        "learnt": atlas.learnt,
        "usual_costs": atlas.usual_costs,
        "misfits": fit.misfits,
        "align": atlas.aligner.align,
        "upright": atlas.aligner.upright,
        "reference": [reference.clouds, reference.widths, reference.size],
        "alignments": fit.alignments,
        "momenta": fit.momenta,
        "costs": fit.costs,
        "settled": fit.settled,
        "fit_errors": record.fit_errors,
        "notes": record.notes,
        "seconds": record.seconds,
    }


def _plain_stage(stage: Stage) -> dict[str, Any]:
    """Only a Deformetrica project stores a scheme."""
    plain = asdict(stage)
    if stage.deformation.scheme == "heun":
        del plain["deformation"]["scheme"]
    return plain


def from_plain(plain: dict[str, Any]) -> Record:
    plain = _ADDED_IN_FORMAT_2 | _ADDED_IN_FORMAT_4 | plain
    clouds, widths, size = plain["reference"]
    reference = Reference({name: Cloud(*cloud) for name, cloud in clouds.items()}, widths, size)
    atlas = Atlas(
        plain["template"],
        {name: Term(**term) for name, term in plain["terms"].items()},
        {n: Stage(Deformation(**s["deformation"]), s["moves"]) for n, s in plain["stages"].items()},
        plain["control_points"],
        Aligner(plain["align"], reference, plain["upright"]),
        {name: Prior(**prior) for name, prior in plain["priors"].items()},
        plain["learnt"],
        plain["usual_costs"],
    )
    kind = ProjectSettings if "scheme" in plain["settings"] else MODELS[plain["model"]]
    return Record(
        plain["run"],
        plain["registered"],
        study_from_plain(plain),
        kind(**on_any_machine(plain["settings"])),
        Fit(
            atlas,
            plain["alignments"],
            plain["momenta"],
            plain["costs"],
            plain["settled"],
            misfits=plain["misfits"],
        ),
        plain["fit_errors"],
        tuple(plain["notes"]),
        plain["seconds"],
    )
