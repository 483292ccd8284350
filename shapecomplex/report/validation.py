"""A cross-validation in plain sentences and a table."""

import math

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.report.headlines import Section, Table, over_deformations
from shapecomplex.report.words import CLASSIFIERS, aspect_of, joined, p_text, title_of
from shapecomplex.stats.findings import Validation
from shapecomplex.stats.permutations import is_significant
from shapecomplex.stats.settings import LEAVE_ONE_OUT


def validation_section(validation: Validation) -> Section:
    (negative, positive), lda = validation.asked.groups, validation.lda
    low, high = lda.intervals["balanced_accuracy"]
    classifiers, deformation = validation.classifiers, validation.asked.deformation
    names = {
        "sensitivity": "sensitivity",
        "specificity": "specificity",
        "balanced_accuracy": "balanced accuracy",
        "auc": "area under the ROC curve",
    }
    rows = [
        (
            label,
            *(
                f"{getattr(own, rate):.0%} ({own.intervals[rate][0]:.0%} to "
                f"{own.intervals[rate][1]:.0%})"
                for own in classifiers.values()
            ),
        )
        for rate, label in names.items()
    ]
    atlases = "each with an atlas of its own" if validation.rebuilt else "on the fixed atlas"
    sentences = [
        f"It recognises {lda.sensitivity:.0%} of {positive} and {lda.specificity:.0%} of "
        f"{negative}. Guessing gives 50%{', which the interval includes' * (low <= 0.5 <= high)}.",
        f"Subjects were held out in {validation.folds} folds ({validation.scheme}), {atlases}.",
    ]
    sentences.append("The folds share subjects, which makes the intervals somewhat too narrow.")
    if min(high, lda.intervals["auc"][1]) < 0.5:
        sentences.append(
            "A rate below 50% is no finding: holding subjects out often gives one where the groups "
            "do not differ."
        )
    tells, p = low > 0.5, ""
    if lda.p_value is not None:
        tells = is_significant(lda.p_value)
        p = f", with p = {p_text(lda.p_value)}"
        p += over_deformations(lda.p_value, validation.deformations) * tells
        each = (p_text(own.p_value or math.nan) for own in classifiers.values())
        rows.append((f"p, by {validation.permutations:,} permutations", *each))
    if validation.beside:
        found = (
            f"{own.balanced_accuracy:.0%} for a {CLASSIFIERS[n]}"
            for n, own in validation.beside.items()
        )
        sentences.append(f"The same classifier reaches {joined(list(found))}.")
    if validation.scheme == LEAVE_ONE_OUT and deformation == GLOBAL:
        sentences.append(
            "The global deformation moves the bundles too, so it can hold part of a difference in "
            "connectivity. The test of shape looks at the grey matter alone."
        )
    who = "The global deformation" if deformation == GLOBAL else aspect_of(deformation, True)
    header = ("rate", *(CLASSIFIERS[name] for name in classifiers))
    return Section(
        f"Classification by {title_of(validation.asked)}",
        f"{who} {'tells' if tells else 'was not shown to tell'} a subject's group better than "
        f"guessing: LDA has a balanced accuracy of {lda.balanced_accuracy:.0%} (95% interval "
        f"{low:.0%} to {high:.0%}){p}.",
        sentences,
        [Table("Held-out subjects, with 95% intervals", header, rows)],
    )
