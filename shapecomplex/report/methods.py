"""A methods paragraph with the settings used, and the papers to cite."""

from collections.abc import Mapping

from shapecomplex.report.content import Content
from shapecomplex.report.words import joined, title_of
from shapecomplex.stats.findings import Findings, Validation
from shapecomplex.version import __version__

_ATLAS = (
    "Durrleman S, Prastawa M, Charon N, Korenberg JR, Joshi S, Gerig G, Trouvé A (2014). "
    "Morphometry of anatomical shape complexes with dense deformations and sparse parameters. "
    "NeuroImage 101."
)
_VARIFOLD = (
    "Charon N, Trouvé A (2013). The varifold representation of nonoriented shapes for "
    "diffeomorphic registration. SIAM Journal on Imaging Sciences 6."
)
_CURRENT = (
    "Vaillant M, Glaunès J (2005). Surface matching via currents. Information Processing in "
    "Medical Imaging."
)
_ADJUSTING = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business & Economic Statistics 1."
)
_DISCOVERIES = (
    "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate in multiple testing "
    "under dependency. Annals of Statistics 29."
)


def paragraphs(content: Content) -> list[str]:
    found = [_atlas(content)]
    for analysis, _ in content.analyses:
        if isinstance(analysis, Findings):
            found.append(_test(analysis))
        elif isinstance(analysis, Validation):
            found.append(_validation(analysis))
    return found


def references(content: Content) -> list[str]:
    metrics = set(content.settings["metric"].values())
    tests = [own for own, _ in content.analyses if isinstance(own, Findings)]
    cited = {
        _ATLAS: True,
        _VARIFOLD: "varifold" in metrics,
        _CURRENT: "current" in metrics,
        _ADJUSTING: any(test.asked.adjust for test in tests),
        _DISCOVERIES: bool(tests),
    }
    return [paper for paper, used in cited.items() if used]


def _atlas(content: Content) -> str:
    used = content.settings
    widths: Mapping[str, float] = used["metric_width"]
    terms = [
        f"{name} by the {metric} metric "
        f"({f'width {widths[name]:.3g} mm, ' if name in widths else ''}noise "
        f"{used['noise'][name]:.3g})"
        for name, metric in used["metric"].items()
    ]
    aligned = "without alignment" if used["align"] == "none" else f"after {used['align']} alignment"
    what = (
        "were registered to a fixed atlas" if content.registered else "were used to build an atlas"
    )
    return (
        f"The shapes of {len(content.fit_errors)} subjects {what} (Durrleman et al. 2014) with "
        f"ShapeComplex {__version__}, {aligned}. Deformations had a {used['kernel'].title()} "
        f"kernel of {used['deformation_width']:.3g} mm, {used['control_points']} control points "
        f"and {used['steps']} Heun steps, and were fitted in {len(content.costs)} iterations. We "
        f"compared {joined(terms)}."
    )


def _test(findings: Findings) -> str:
    asked = findings.asked
    how = f"{'all ' * findings.exact}{findings.permutations:,} permutations"
    if asked.blocks:
        how += f" {'within each' if findings.paired else 'of the means of each'} {asked.blocks}"
    if asked.adjust:
        how += " (Freedman and Lane 1983)"
    modes = (
        f"{findings.modes} modes"
        if findings.modes
        else "the modes that hold 95% of the residual variance"
    )
    return (
        f"We tested {title_of(asked)}, by {how}"
        f"{f', with seed {findings.seed}' * (not findings.exact)}. The headline p-value is the "
        "smaller of two, calibrated within the same permutations: that of a T² of the velocities "
        f"at the control points (with a ridge of {findings.ridge + findings.added_ridge:.3g} "
        "times the mean eigenvalue), and that of the largest T² of the displacement at any "
        "template point. Both allow for unequal variances. Maps were corrected over all points by "
        "the permutation maximum, and by the false discovery rate (Benjamini and Yekutieli 2001). "
        f"Volumes were tested by the same permutations. The T² of Durrleman et al. used {modes}."
    )


def _validation(validation: Validation) -> str:
    atlas = (
        "The alignment, the default settings and the atlas were estimated anew in each fold, and "
        "the held-out subjects were registered to it."
        if validation.rebuilt
        else "The atlas stayed fixed."
    )
    return (
        f"Classification by {title_of(validation.asked)}, used linear discriminant analysis and "
        "the maximum-likelihood rule of Durrleman et al. on the velocities, with a ridge of "
        f"{validation.ridge:g} times the mean eigenvalue, in {validation.folds} folds "
        f"({validation.scheme}). {atlas} Intervals come from resampling "
        f"{f'each {validation.asked.blocks}' if validation.asked.blocks else 'subjects'}, and are "
        "at least Wilson's."
    )
