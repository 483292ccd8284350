"""The sweep of an atlas in plain sentences and a table."""

from shapecomplex.report.headlines import Section, Table
from shapecomplex.report.words import number, p_text, percent, title_of
from shapecomplex.stats.findings import MODES_TRIAL, Sweep
from shapecomplex.stats.permutations import is_significant


def sweep_section(sweep: Sweep) -> Section:
    varied = [trial for trial in sweep.trials if trial.experiment != MODES_TRIAL]
    count = sum(is_significant(trial.p_value) for trial in varied)
    header = (
        "change",
        "control points",
        "fit error",
        "misfit removed",
        "headline p",
        "whole complex p",
        "paper's T² p",
        "LDA",
        "ML",
    )
    rows = [
        (
            trial_name(own.experiment, own.variant),
            str(own.control_points),
            f"{number(own.fit_error, digits=2)} mm",
            percent(own.explained),
            *map(p_text, (own.p_value, own.p_overall, own.hotelling_p)),
            *map(percent, (own.lda_accuracy, own.ml_accuracy)),
        )
        for own in sweep.trials
    ]
    sentences = [
        "These p-values are exploratory: report the one as fitted, and not the smallest.",
        "LDA and ML are balanced accuracies of held-out subjects on each row's one atlas, which "
        "has seen their shapes but no labels. For figures to publish, use cross-validate.",
    ]
    return Section(
        f"Robustness of {title_of(sweep.asked)}",
        f"The headline p-value is at most 0.05 in {count} of {len(varied)} variants of the "
        "analysis.",
        sentences,
        [Table("One change at a time", header, rows)],
    )


def trial_name(experiment: str, variant: str) -> str:
    return f"{experiment}: {variant}" if variant else experiment
