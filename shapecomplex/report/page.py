"""The report as one HTML file that works offline, and a section as HTML for a notebook."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from shapecomplex.errors import Note
from shapecomplex.report.colours import GREY, SCALES, STRUCTURES, UNCOVERED
from shapecomplex.report.content import STANDS_OUT, Section, Table, ranked, usual
from shapecomplex.report.directions import ANATOMICAL, Directions
from shapecomplex.report.gallery import gallery
from shapecomplex.report.view import NOT_COVERED, Camera, Motion, View
from shapecomplex.report.words import joined, number
from shapecomplex.shapes.geometry import rows_of, stacked
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface
from shapecomplex.version import __version__

_PLOTLY = Markup("<plotly.js>")  # in its place; no user's text holds a bare <
# They share one scope, and each uses those before it.
_SCRIPTS = "basics subjects camera cutting legend traces viewer gallery tables start".split()
# The gallery takes what the rest leaves of the page's bytes, which grow with the subjects.
_SUBJECTS, _PAGE_BYTES = (120, 1000), (14e6, 23.5e6)
_LEAST_GALLERY_BYTES, _LEAST_SUBJECT_BYTES = 1.5e6, 4000


class Answered(NamedTuple):
    section: Section
    folder: str
    is_test: bool  # tests come first
    is_lead: bool  # the latest test of its deformation or measure, which is told in full on top
    figure: tuple[str, str] | None = None  # the figure for print as a data URL, and its caption


@dataclass(frozen=True, kw_only=True)
class Page:
    quality: Section  # of the fit, with the page's topic as its title
    overview: Section | None  # of what the fit itself found
    who: str  # as in "24 subjects"
    fixed_template: bool
    fit_errors: Mapping[str, Mapping[str, float]]  # mm, by subject and structure
    notes: Sequence[Note]  # of the fit
    answers: Sequence[Answered]  # the latest first
    later_notes: Sequence[Note]  # of the answers
    shapes: Complex  # as drawn
    view: View
    camera: Camera  # where the view has no layer
    caption: str
    see_through: bool | None  # None where there are no surfaces to see through
    directions: Directions  # what the view's axes are called at first
    template: Complex
    shapes_of: Callable[[str], tuple[Complex, Complex]]  # own and fitted, in template space
    people: Mapping[str, Sequence[str]]  # each one's subjects, where findings are of people

    def html(self) -> bytes:
        """In UTF-8. As one string, each of its megabytes would take four."""
        errors = {s: float(np.mean(list(each.values()))) for s, each in self.fit_errors.items()}
        remark = usual(errors.values(), "{:#.3g} mm")
        worst = Table("Worst fits", ("subject", "fit error"), ranked(errors, "{:#.3g} mm"), remark)
        every = [error for each in self.fit_errors.values() for error in each.values()]
        sections = [self.quality, *(answer.section for answer in self.answers)]
        told = {(note.code, note.subjects) for note in self.notes}
        further = [note for note in self.quality.notes if (note.code, note.subjects) not in told]
        notes = [*self.notes, *further, *_poor_fits(errors), *self.later_notes]
        texts = _template("page.html").generate(
            page=self,
            subjects=self.who,
            structures=joined(list(self.shapes)),
            mean_error=number(float(np.mean(every)), digits=2),
            answers=sorted(self.answers, key=lambda answer: not answer.is_test),
            notes=list(dict.fromkeys(notes)),
            tables=[worst, *self.quality.tables],
            usual_fit=remark,
            anatomical=self.directions == ANATOMICAL,
            caveat=ANATOMICAL.caveat,
            methods=[paragraph for section in sections for paragraph in section.methods],
            references=dict.fromkeys(paper for section in sections for paper in section.references),
            scene=self._scene(),
            version=__version__,
            style=Markup(_asset("page.css")),
            plotly=_PLOTLY,
            script=Markup("\n".join(_asset(f"{name}.js") for name in _SCRIPTS)),
        )
        *pieces, last = (_plotly() if text == _PLOTLY else text.encode() for text in texts)
        start, tag, end = last.rpartition(b"</body>")
        subjects = self._gallery(errors, sum(map(len, pieces)) + len(last)).encode()
        return b"".join([*pieces, start, subjects, tag, end])

    def _gallery(self, errors: Mapping[str, float], taken: int) -> str:
        """The element that subjects.js reads. The rest of the page has ``taken`` bytes."""
        left = float(np.interp(len(errors), _SUBJECTS, _PAGE_BYTES)) - taken
        room = max(left, _LEAST_GALLERY_BYTES, _LEAST_SUBJECT_BYTES * len(errors))
        found = gallery(errors, self.shapes_of, self.template, self._origin, room)
        found["poor"] = [subject for note in _poor_fits(errors) for subject in note.subjects]
        found["people"] = {
            person: max(scans, key=errors.__getitem__) for person, scans in self.people.items()
        }
        data = htmlsafe_json_dumps(found)
        return f'<script type="application/json" id="subjects">{data}</script>\n'

    @property
    def _origin(self) -> Array:
        points = stacked(self.shapes)
        return np.asarray((points.min(axis=0) + points.max(axis=0)) / 2)

    def _scene(self) -> dict[str, Any]:
        """What the view's scripts read."""
        points, layers = stacked(self.shapes), self.view.layers
        origin, extent = self._origin, np.ptp(points, axis=0)
        return {
            "points": _packed(points - origin),
            "reach": (extent / 2 + 0.12 * extent.max() + 1e-6).tolist(),
            "cameras": [layer.camera for layer in layers] or [self.camera],
            "arrows": [
                arrows and [(arrows[0] - origin).T.tolist(), arrows[1].T.tolist()]
                for arrows in (layer.arrows for layer in layers)
            ],
            "structures": [
                _structure(name, self.shapes, rows) for name, rows in rows_of(self.shapes).items()
            ],
            "motions": [_motion(motion, origin) for motion in self.view.motions],
            "maps": [list(map(_colouring, layer.colourings)) for layer in layers],
            "general": list(map(_colouring, self.view.general)),
            "scales": SCALES,
            "grey": GREY,
            "uncovered": {"colour": UNCOVERED, "text": NOT_COVERED},
            "letters": ANATOMICAL.marks,
            "marks": self.directions.marks,
            "palette": STRUCTURES,
        }


def notebook_html(sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Sections and notes as HTML without scripts, which a notebook may not run."""
    return _template("notebook.html").render(sections=sections, notes=notes)


def sheet_html(**content: Any) -> str:
    """A page to print, of one person or a cohort against the norms."""
    return _template("sheet.html").render(version=__version__, **content)


def _poor_fits(errors: Mapping[str, float]) -> list[Note]:
    median = float(np.median(list(errors.values())))
    poor = [subject for subject, error in errors.items() if error > STANDS_OUT * median > 0]
    text = "The fit error is over twice the median in {who}. Check the segmentation."
    return [Note("large-fit-error", text, poor, who=joined(poor))] if poor else []


def _motion(motion: Motion, origin: Array) -> dict[str, Any]:
    return vars(motion) | {
        "frames": [_packed(frame - origin) for frame in motion.frames],
        "momenta": None,
        "poses": None,
        "rows": None if motion.rows is None else motion.rows.tolist(),
        "shadings": list(map(_colouring, motion.shadings)),
    }


def _colouring(colouring: dict[str, Any]) -> dict[str, Any]:
    uncovered = colouring.get("uncovered")
    return colouring | {
        "values": list(map(_packed, np.atleast_2d(colouring["values"]))),
        "uncovered": None if uncovered is None else np.flatnonzero(uncovered).tolist(),
    }


def _packed(values: Array) -> str:
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def _structure(name: str, template: Complex, rows: slice) -> dict[str, Any]:
    shape = template[name]
    about: dict[str, Any] = {"name": name, "kind": shape.kind}
    about |= {"start": rows.start, "end": rows.stop}
    if isinstance(shape, Surface):
        return about | {"triangles": shape.triangles.T.tolist()}
    return about | {"offsets": shape.offsets.tolist() if isinstance(shape, Bundle) else None}


@cache
def _template(name: str) -> Template:
    environment = Environment(
        loader=FunctionLoader(_asset), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template(name)


def _plotly() -> bytes:
    return (files("plotly") / "package_data" / "plotly.min.js").read_bytes()


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")
