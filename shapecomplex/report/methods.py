"""A methods paragraph with the settings used, and the papers to cite."""

from collections.abc import Iterator, Mapping
from typing import Any

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.report.content import Content
from shapecomplex.report.project import project_paragraph
from shapecomplex.report.words import counted, joined, millimetres, noise_text, title_of
from shapecomplex.stats.findings import Findings, Outcome, Validation
from shapecomplex.stats.settings import LEAVE_ONE_OUT
from shapecomplex.version import __version__

_ATLAS = (
    "Durrleman S, Prastawa M, Charon N, Korenberg JR, Joshi S, Gerig G, Trouvé A (2014). "
    "Morphometry of anatomical shape complexes with dense deformations and sparse parameters. "
    "NeuroImage 101."
)
_DOUBLE = (
    "Gori P, Colliot O, Marrakchi-Kacem L, Worbe Y, Routier A, Poupon C, Hartmann A, Ayache N, "
    "Durrleman S (2018). Double diffeomorphism: combining morphometry and structural connectivity "
    "analysis. IEEE Transactions on Medical Imaging 37."
)
_FORWARD = (
    "Durrleman S, Pennec X, Trouvé A, Ayache N (2008). A forward model to build unbiased atlases "
    "from curves and surfaces. Mathematical Foundations of Computational Anatomy."
)
_VARIFOLD = (
    "Charon N, Trouvé A (2013). The varifold representation of nonoriented shapes for "
    "diffeomorphic registration. SIAM Journal on Imaging Sciences 6."
)
_CURRENT = (
    "Vaillant M, Glaunès J (2005). Surface matching via currents. Information Processing in "
    "Medical Imaging."
)
ADJUSTING = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business & Economic Statistics 1."
)
DISCOVERIES = (
    "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate in multiple testing "
    "under dependency. Annals of Statistics 29."
)
_TEMPLATES = (
    "The third is that of the norm of the difference between the groups' templates, taken to first "
    "order in the deformations and corrected over the structures. "
)


def paragraphs(content: Content) -> list[str]:
    if "deformetrica" in content.settings:
        found = [project_paragraph(content)]
    else:
        found = [" ".join([_atlas(content), *_of_the_model(content.settings, content.registered)])]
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
        _DOUBLE: any("Gori" in paragraph for paragraph in paragraphs(content)),
        _FORWARD: "diracs" in content.settings,
        _VARIFOLD: "varifold" in metrics,
        _CURRENT: "current" in metrics,
        ADJUSTING: any(test.asked.adjust for test in tests),
        DISCOVERIES: bool(tests),
    }
    return [paper for paper, used in cited.items() if used]


def _atlas(content: Content) -> str:
    used = content.settings
    widths: Mapping[str, Any] = used["metric_width"]
    terms = [
        f"{name} by the {metric} metric "
        f"({f'width {millimetres(widths[name])}, ' if name in widths else ''}noise "
        f"{noise_text(used['noise'][name], metric, content.template[name])})"
        for name, metric in used["metric"].items()
    ]
    aligned = "without alignment" if used["align"] == "none" else f"after {used['align']} alignment"
    what = (
        "were registered to a fixed atlas" if content.registered else "were used to build an atlas"
    )
    return (
        f"The shapes of {counted(len(content.fit_errors), 'subject')} {what} (Durrleman et al. "
        f"2014) with ShapeComplex {__version__}, {aligned}. Deformations had a "
        f"{used['kernel'].title()} "
        f"kernel of {used['deformation_width']:.3g} mm, {used['control_points']} control points "
        f"and {used['steps']} Heun steps, and were fitted in "
        f"{counted(len(content.costs), 'iteration')}. We compared {joined(terms)}."
    )


def _of_the_model(used: Mapping[str, Any], registered: bool) -> Iterator[str]:
    if "diracs" in used:
        yield (
            f"The template was a sum of {sum(used['diracs'].values()):,} Diracs, estimated under a "
            "forward model and by matching pursuit (Durrleman et al. 2008), with a tolerance of "
            f"{100 * used['tolerance']:.3g}%."
        )
    if "matter" in used:
        white = [name for name, matter in used["matter"].items() if matter == "white"]
        counts = joined([str(count) for count in used["white_control_points"].values()])
        yield (
            f"Before that deformation, {'one each' if used['per_bundle'] else 'another'} moved "
            f"{joined(white)} alone (a double diffeomorphism, Gori et al. 2018), with a kernel of "
            f"{millimetres(used['white_width'])} and {counts} control points."
        )
        if used["align"] != "none":
            yield "Only the grey matter was used to align."
    if WEIGHTED_CURRENT in used["metric"].values():
        yield (
            "Weighted currents (Gori et al. 2018) have a width for the path and one for each end, "
            f"and were reduced to weighted prototypes with a tolerance of {used['tolerance']:.0%}."
        )
    if used.get("bayesian"):
        yield (
            "The covariance of the momenta, and each noise that was not given, were "
            f"{'those of the atlas, ' * registered}estimated under inverse Wishart priors "
            "(Gori et al. 2018)."
        )


def permutations_of(findings: Outcome) -> str:
    asked = findings.asked
    how = f"{'all ' * findings.exact}{findings.permutations:,} permutations"
    if asked.blocks:
        how += f" {'within each' if findings.paired else 'of the means of each'} {asked.blocks}"
    if asked.adjust:
        how += " (Freedman and Lane 1983)"
    return how + f", with seed {findings.seed}" * (not findings.exact)


def _test(findings: Findings) -> str:
    asked = findings.asked
    modes = (
        f"{findings.modes} modes"
        if findings.modes
        else "the modes that hold 95% of the residual variance"
    )
    of_currents = findings.p_templates is not None
    on_grey = asked.deformation == GLOBAL
    where = "on the grey matter" if on_grey else "at the control points"
    return (
        f"We tested {title_of(asked)}, by {permutations_of(findings)}. The headline p-value is "
        f"the {'smallest of three' if of_currents else 'smaller of two'}, calibrated within the "
        "same permutations: that of a T² of the velocities "
        f"{where} (with a ridge of {findings.ridge + findings.added_ridge:.3g} "
        "times the mean eigenvalue), and that of the largest T² of the displacement at any "
        f"{'grey' if on_grey else 'bundle' if asked.deformation else 'template'} point. Both "
        f"allow for unequal variances. {_TEMPLATES * of_currents}Maps were corrected over all "
        "points by the permutation maximum, and by the false discovery rate (Benjamini and "
        f"Yekutieli 2001). {_beside(findings)}The T² of Durrleman et al. used {modes}."
    )


def _beside(findings: Findings) -> str:
    """What else was tested, if anything."""
    contrast = findings.contrasts[0]
    tested = {
        "local areas": any(own.log_area is not None for own in contrast.maps.values()),
        "volumes": bool(contrast.volumes),
        "the densities of the streamlines' ends": bool(contrast.densities),
    }
    if not (names := joined([name for name, there in tested.items() if there])):
        return ""
    return f"The same permutations tested {names}, outside the headline. "


def _validation(validation: Validation) -> str:
    intervals = (
        "Intervals come from resampling "
        f"{f'each {validation.asked.blocks}' if validation.asked.blocks else 'subjects'}, and are "
        "at least Wilson's."
    )
    if validation.scheme == LEAVE_ONE_OUT:
        singles = "Single deformations were fitted from the same template. " * bool(
            validation.beside
        )
        return (
            f"We classified by {title_of(validation.asked)}, with the regularised linear "
            "discriminant analysis of Gori et al. (2018) on the momenta, in "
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
    return (
        f"We classified by {title_of(validation.asked)}, with linear discriminant analysis and "
        "the maximum-likelihood rule of Durrleman et al. on the velocities, with a ridge of "
        f"{validation.ridge:g} times the mean eigenvalue, in {validation.folds} folds "
        f"({validation.scheme}). {atlas} {intervals}"
    )
