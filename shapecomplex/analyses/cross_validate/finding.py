"""What a cross-validation found, and its sentences, tables and ROC curve."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import Rows, rows_from
from shapecomplex.plugins.interface import Answer, Finding, Model, Momenta, added_fields
from shapecomplex.report import words
from shapecomplex.report.content import DOTTED, Plot, Section, Table, figure
from shapecomplex.report.words import capital, joined, p_text, title_of
from shapecomplex.stats import LEAVE_ONE_OUT, is_significant
from shapecomplex.stats.classify import Classifier

_RATES = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "balanced_accuracy": "balanced accuracy",
    "auc": "area under the ROC curve",
}
CLASSIFIERS = {
    "lda": "LDA",
    "ml": "maximum likelihood",
    "everything": "single deformation of everything",
    "bundles": "single deformation of the bundles",
}


@dataclass(frozen=True, kw_only=True)
class Validation(Finding):
    lda: Classifier
    ml: Classifier | None  # none with leave-one-out
    group_of: dict[str, str]
    scheme: str  # "leave-one-out", "leave-two-out" or "k-fold"
    folds: int
    rebuilt: bool  # whether each fold had an atlas of its own
    ridge: float
    seed: int
    permutations: int = 0
    beside: dict[str, Classifier] = field(default_factory=dict)  # by what one deformation moved
    deformations: int = 1  # that the atlas has, and that may each be tested
    likelihood: str = "durrleman"
    calibrated: bool = False  # the intervals allow for the folds' sharing subjects

    @property
    def classifiers(self) -> dict[str, Classifier]:
        return {"lda": self.lda} | ({"ml": self.ml} if self.ml else {}) | self.beside

    def section(self, measure: Momenta) -> Section:
        (negative, positive), lda = self.asked.groups, self.lda
        low, high = lda.intervals["balanced_accuracy"]
        classifiers, (who, caveats, _) = self.classifiers, measure.classifier_wording()
        rows = [
            (label, *(_with_interval(classifier, rate) for classifier in classifiers.values()))
            for rate, label in _RATES.items()
        ]
        atlases = "each with an atlas of its own" if self.rebuilt else "on the fixed atlas"
        sentences = [
            f"It recognises {lda.sensitivity:.0%} of {positive} and {lda.specificity:.0%} of "
            f"{negative}. Guessing gives "
            f"50%{', which the interval includes' * (low <= 0.5 <= high)}.",
            f"Subjects were held out in {self.folds} folds ({self.scheme}), {atlases}.",
        ]
        if not self.calibrated:
            sentences.append(
                "The folds share subjects, which makes the intervals somewhat too narrow."
            )
        if min(high, lda.intervals["auc"][1]) < 0.5:
            sentences.append(
                "A rate below 50% is no finding: holding subjects out often gives one where the "
                "groups do not differ."
            )
        tells, p = low > 0.5, ""
        if lda.p_value is not None:
            tells = is_significant(lda.p_value)
            p = f", with p = {p_text(lda.p_value)}"
            p += words.over_deformations(lda.p_value, self.deformations) * tells
            each = (p_text(rates.p_value or math.nan) for rates in classifiers.values())
            rows.append((f"p, by {self.permutations:,} permutations", *each))
        if self.beside:
            found = (
                f"{rates.balanced_accuracy:.0%} for a {CLASSIFIERS[n]}"
                for n, rates in self.beside.items()
            )
            sentences.append(f"The same classifier reaches {joined(list(found))}.")
        sentences += caveats * (self.scheme == LEAVE_ONE_OUT)
        header = ("rate", *(CLASSIFIERS[name] for name in classifiers))
        return Section(
            f"Classification by {title_of(self.asked, measure.title)}",
            f"{capital(who)} {'tells' if tells else 'was not shown to tell'} a subject's group "
            f"better than guessing: LDA has a balanced accuracy of {lda.balanced_accuracy:.0%} "
            f"(95% interval {low:.0%} to {high:.0%}){p}.",
            sentences,
            [Table("Held-out subjects, with 95% intervals", header, rows)],
            [_roc(self)],
            [_methods(self, measure)],
            [words.GORI_2018] * (self.scheme == LEAVE_ONE_OUT),
        )

    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self.lda, name) for name in (*_RATES, "intervals")}

    def summary(self, tables: Mapping[str, Rows]) -> dict[str, Any]:
        plain = asdict(self)
        return {name: plain[name] for name in added_fields(Validation, Finding)}

    def tables(self, measure: Momenta) -> dict[str, Rows]:
        every = self.classifiers
        rates = [
            [name, rate, getattr(found, rate), *interval]
            for name, found in every.items()
            for rate, interval in found.intervals.items()
        ]
        curves = [[name, *point] for name, found in every.items() for point in found.roc.tolist()]
        scores = [
            [subject, group, *(found.scores[subject] for found in every.values())]
            for subject, group in self.group_of.items()
        ]
        return {
            "rates": rows_from(["classifier", "rate", "value", "low", "high"], rates),
            "roc": rows_from(["classifier", "one_minus_specificity", "sensitivity"], curves),
            "predictions": rows_from(["subject", "group", *(f"{n}_score" for n in every)], scores),
        }

    @classmethod
    def for_panel(cls, model: Model, latest: Sequence[Self]) -> dict[str, Any]:
        """The single deformations that stand beside each are the same, so they come once, last."""
        found, beside = {}, {}
        for validation in latest:
            measure: Any = model.measure_named(validation.asked.aspect)
            aspect = measure.classifier_wording()[0].removeprefix("the ")
            for name, classifier in validation.classifiers.items():
                if name in validation.beside:
                    beside[CLASSIFIERS[name]] = asdict(classifier)
                else:
                    prefix = f"{aspect}: " * bool(validation.asked.aspect)
                    found[prefix + CLASSIFIERS[name]] = asdict(classifier)
        return {"classifiers": found | beside}

    def answer(self, measure: Momenta) -> "Scores":
        return Scores(self, measure)


pin_tags({"Validation": Validation, "Classifier": Classifier})


class Scores(Answer):
    """The rates of LDA, as shares. The second of ``groups`` is the positive one."""

    def __init__(self, validation: Validation, measure: Momenta) -> None:
        super().__init__(validation, measure)
        found = deepcopy(validation)
        self.lda: Classifier = found.lda
        self.ml: Classifier | None = found.ml
        self.beside: dict[str, Classifier] = found.beside
        self.p_value: float | None = found.lda.p_value
        self.sensitivity: float = found.lda.sensitivity
        self.specificity: float = found.lda.specificity
        self.balanced_accuracy: float = found.lda.balanced_accuracy

    def __repr__(self) -> str:
        return f"Scores(sensitivity {self.sensitivity:.0%}, specificity {self.specificity:.0%})"


def _with_interval(classifier: Classifier, rate: str) -> str:
    low, high = classifier.intervals[rate]
    return f"{getattr(classifier, rate):.0%} ({low:.0%} to {high:.0%})"


def _roc(validation: Validation) -> Plot:
    traces: list[dict[str, Any]] = [
        {"x": found.roc[:, 0].tolist(), "y": found.roc[:, 1].tolist(), "name": CLASSIFIERS[name]}
        for name, found in validation.classifiers.items()
    ]
    traces.append({"x": [0, 1], "y": [0, 1], "name": "guessing", "line": DOTTED})
    share = {"tickformat": ".0%", "range": [-0.02, 1.02]}
    x, y = {"title": "1 − specificity", **share}, {"title": "sensitivity", **share}
    chart = figure([trace | {"mode": "lines"} for trace in traces], x, y, height=340)
    return Plot("ROC curve", "The nearer to the top left corner, the better.", chart)


def _methods(validation: Validation, measure: Momenta) -> str:
    drawn = f"each {validation.asked.blocks}" if validation.asked.blocks else "subjects"
    intervals = f"Intervals come from resampling {drawn}, and are at least Wilson's."
    if validation.calibrated:
        intervals = "Intervals are Wilson's, widened for the folds' sharing subjects."
    if validation.scheme == LEAVE_ONE_OUT:
        singles = "Single deformations were fitted from the same template. "
        singles *= bool(validation.beside)
        return (
            f"We classified by {title_of(validation.asked, measure.title)}, with the regularised "
            "linear discriminant analysis of Gori et al. (2018) on the momenta, in "
            f"{validation.folds} folds (leave-one-out). The atlas stayed fixed; it was built "
            f"without the groups' labels. {singles}The p-value is from "
            f"{validation.permutations:,} permutations. {intervals}"
        )
    atlas = (
        "The alignment, the default settings and the atlas were estimated anew in each fold, and "
        "the held-out subjects were registered to it."
        if validation.rebuilt
        else "The atlas stayed fixed."
    )
    if validation.likelihood == "balanced":
        atlas += " That rule judged a larger group by subsets of the other's size."
    return (
        f"We classified by {title_of(validation.asked, measure.title)}, with linear discriminant "
        "analysis and the maximum-likelihood rule of Durrleman et al. on the velocities, with a "
        f"ridge of {validation.ridge:g} times the mean eigenvalue, in {validation.folds} folds "
        f"({validation.scheme}). {atlas} {intervals}"
    )
