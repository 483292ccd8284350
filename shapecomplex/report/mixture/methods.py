"""A mixture's methods paragraphs, and the papers to cite."""

from shapecomplex.methods.mixture import ORIENTATION
from shapecomplex.report.methods import ADJUSTING, DISCOVERIES, permutations_of
from shapecomplex.report.mixture.content import MixtureContent
from shapecomplex.report.words import components_text, counted, title_of
from shapecomplex.stats.components import COVERED
from shapecomplex.stats.findings import MeasureFindings
from shapecomplex.version import __version__

_MIXTURE = (
    "Ravikumar N, Gooya A, Beltrachini L, Frangi AF, Taylor ZA (2019). Generalised coherent point "
    "drift for group-wise multi-dimensional analysis of diffusion brain MRI data. Medical Image "
    "Analysis 53."
)
_MEANS = (
    " The same permutations tested each region's mean over the subjects' own voxels, outside the "
    "headline."
)


def paragraphs(content: MixtureContent) -> list[str]:
    return [_fit(content), *map(_test, content.tests)]


def references(content: MixtureContent) -> list[str]:
    adjusted = any(test.asked.adjust for test in content.tests)
    return [_MIXTURE] + [ADJUSTING] * adjusted + [DISCOVERIES] * bool(content.tests)


def _fit(content: MixtureContent) -> str:
    used = content.settings
    counts = components_text(used["components"])
    what = "registered to a fixed" if content.registered else "registered group-wise by a"
    aligned = "no alignment" if used["align"] == "none" else f"{used['align']} alignment"
    deformed = "no deformation"
    if used["nonrigid"]:
        deformed = (
            f"a displacement with a Gaussian kernel of {used['deformation_width']:.3g} mm and a "
            f"flexibility of {used['flexibility']:.3g} mm"
        )
    weighed = "position alone" if used["read_out"] == "position" else "position, axis and FA"
    return (
        f"The voxels of {counted(len(content.quality), 'subject')} were {what} mixture of "
        "Student's t, Watson and Gaussian distributions over position, fibre axis and FA "
        f"(Ravikumar et al. 2019), with ShapeComplex {__version__}. Its components numbered "
        f"{counts}. We used {aligned} and {deformed}. A subject's value at a component is the mean "
        f"of its voxels, weighted by their posteriors given {weighed}."
    )


def _test(test: MeasureFindings) -> str:
    local = "Welch's t-tests" if test.asked.groups else "the t-tests of a linear model"
    local = "paired t-tests" if test.asked.groups and test.paired else local
    if test.asked.groups and test.asked.adjust:
        local = "the t-tests of a linear model in which each group has its own variance"
    if test.asked.measure == ORIENTATION:
        local = "permutation tests of each axis's outer product, applied to the pooled mean axis"
    return (
        f"We tested {title_of(test.asked)}, by {permutations_of(test)}, at the components where "
        f"{COVERED:.0%} of the subjects or more have a value. The headline p-value is the smaller "
        "of two, calibrated within the same permutations: that of a T² of all components (with a "
        f"ridge of {test.ridge + test.added_ridge:.3g} times the mean eigenvalue), and that of the "
        f"strongest component. Maps are of {local}, corrected over all components for the false "
        "discovery rate (Benjamini and Yekutieli 2001). Family-wise p-values are by the "
        f"permutation maximum.{_MEANS * bool(test.contrasts[0].means)}"
    )
