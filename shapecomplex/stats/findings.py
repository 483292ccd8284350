"""What the analyses find. These are stored, so a change here is a new format version.

A field's default is what the formats that lack it meant.
"""

from dataclasses import dataclass, field

import numpy as np

from shapecomplex.shapes.types import Array, Current

MODES_TRIAL = "modes in the paper's T²"  # the experiment of a sweep that leaves the headline alone


@dataclass(frozen=True)
class Maps:
    """One value per template point: the second group minus the first, or the change per unit."""

    displacement: Array  # (points, 3), mm
    normal: Array | None  # mm, positive outward; for surfaces
    log_area: Array | None  # positive for expansion; for surfaces
    p_fwe: Array  # of the displacement, by the permutation maximum
    p_fdr: Array  # of the displacement, by Benjamini-Yekutieli
    p_fwe_log_area: Array | None

    @property
    def magnitude(self) -> Array:
        return np.linalg.norm(self.displacement, axis=1)


@dataclass(frozen=True)
class Volume:
    """In mm³, in the subjects' own spaces, whatever the alignment. Or a region's mean."""

    reference: float  # the mean of the first group, or of everyone along a number
    difference: float  # adjusted; or the change per unit
    p: float
    p_fwe: float  # over the structures, and pairs of groups


@dataclass(frozen=True)
class Density:
    """Of a bundle's ends, at each point of a grey surface, in % of the streamlines per cm²."""

    first: Array  # the first group's mean, or that one standard deviation below a number's mean
    second: Array
    difference: Array  # or the change per unit
    p_fwe: Array


@dataclass(frozen=True)
class Difference:
    """Between two groups' templates of currents: the second minus the first."""

    arrows: Current
    explained: float  # the share of its squared norm that the arrows hold
    size: float  # its norm, over the template's


@dataclass(frozen=True)
class Contrast:
    groups: tuple[str, ...]  # two, or none for a number
    maps: dict[str, Maps]  # by structure; one that could not be tested is absent
    volumes: dict[str, Volume]
    densities: dict[str, dict[str, Density]] = field(default_factory=dict)  # by bundle, by surface
    differences: dict[str, Difference] = field(default_factory=dict)  # by structure


@dataclass(frozen=True)
class Asked:
    """An analysis replaces an earlier one only if it asks the same."""

    by: str
    groups: tuple[str, ...]
    adjust: tuple[str, ...]
    blocks: str | None
    deformation: str | None = None  # of a double atlas
    measure: str | None = None  # of a mixture

    @property
    def aspect(self) -> str | None:
        """What is tested, where a result has several things to test."""
        return self.deformation or self.measure

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.by, *self.adjust, self.blocks) if name]


@dataclass(frozen=True)
class Axes:
    """For structures that the same subjects have. Each row weighs the subjects' momenta."""

    structures: tuple[str, ...]
    subjects: tuple[str, ...]
    means: Array  # a row per group, or for one standard deviation to each side of a number's mean
    discriminant: Array  # of the first two, up to its length


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What the tests of all models have."""

    asked: Asked
    p_value: float  # the headline: the two tests below as one
    p_overall: float  # T² with a ridge
    p_pointwise: float  # the largest point-wise statistic
    mean_names: tuple[str, ...]  # the groups, or the two values of a number
    mean_values: tuple[float, ...]
    subjects: tuple[str, ...]
    sizes: dict[str, int]  # by group
    left_out: dict[str, str]
    paired: bool
    blocks_used: int
    permutations: int
    exact: bool
    ridge: float
    added_ridge: float  # in the overall test, for unequal sizes
    seed: int
    notes: tuple[str, ...]
    members: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each group

    @property
    def step(self) -> float:
        """What effects are shown per: a number's standard deviation, since its unit may be tiny."""
        return 1.0 if self.asked.groups else (self.mean_values[1] - self.mean_values[0]) / 2


@dataclass(frozen=True, kw_only=True)
class Findings(Outcome):
    hotelling_t2: float  # the paper's
    hotelling_p: float
    modes: int | None
    contrasts: tuple[Contrast, ...]
    axes: tuple[Axes, ...]
    p_templates: float | None = None  # of the differences between templates of currents
    p_fwe_templates: dict[str, float] = field(default_factory=dict)  # the same, by structure
    deformations: int = 1  # that the atlas has, and that may each be tested


@dataclass(frozen=True)
class ComponentMaps:
    """One value per component of a mixture. Where untested, NaN and p-values of 1."""

    difference: Array  # second group minus first, or per unit; between mean axes, in degrees
    p: Array  # uncorrected: of a t-test, or for axes by permutation
    p_fwe: Array  # by the permutation maximum
    p_fdr: Array  # by Benjamini-Yekutieli


@dataclass(frozen=True)
class MeasureContrast:
    groups: tuple[str, ...]  # two, or none for a number
    maps: dict[str, ComponentMaps]  # by region
    means: dict[str, Volume]  # over each subject's own voxels


@dataclass(frozen=True, kw_only=True)
class MeasureFindings(Outcome):
    contrasts: tuple[MeasureContrast, ...]
    weighed: tuple[str, ...]  # the subjects of the weights' columns
    weights: dict[str, Array]  # by region, with a row for each of the means
    subject_space: str  # the subject in whose space the maps are written too


@dataclass(frozen=True)
class Classifier:
    """The second group is the positive one. Rates are shares, from 0 to 1."""

    sensitivity: float
    specificity: float
    balanced_accuracy: float
    auc: float
    intervals: dict[str, tuple[float, float]]  # 95%, for each of the four
    roc: Array  # (k, 2): 1 - specificity, sensitivity
    scores: dict[str, float]  # each subject's mean when held out; positive says the second group
    p_value: float | None = None  # of the balanced accuracy, by permutation


@dataclass(frozen=True)
class Validation:
    asked: Asked
    lda: Classifier
    ml: Classifier | None  # none with leave-one-out
    group_of: dict[str, str]
    scheme: str  # "leave-one-out", "leave-two-out" or "k-fold"
    folds: int
    rebuilt: bool  # whether each fold had an atlas of its own
    ridge: float
    seed: int
    notes: tuple[str, ...]
    permutations: int = 0
    beside: dict[str, Classifier] = field(default_factory=dict)  # by what one deformation moved
    deformations: int = 1  # that the atlas has, and that may each be tested

    @property
    def classifiers(self) -> dict[str, Classifier]:
        return {"lda": self.lda} | ({"ml": self.ml} if self.ml else {}) | self.beside


@dataclass(frozen=True)
class Trial:
    """One row of a sweep. What does not apply is NaN."""

    experiment: str
    variant: str
    control_points: int
    fit_error: float  # mm
    explained: float  # the share of the data term that the deformations remove
    p_value: float
    p_overall: float
    hotelling_p: float
    lda_accuracy: float  # balanced, with the classifier cross-validated on this one atlas
    ml_accuracy: float


@dataclass(frozen=True)
class Sweep:
    asked: Asked
    trials: tuple[Trial, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class ComponentTrial:
    """One region of one mixture in a sweep. The last two are NaN where nothing was tested."""

    factor: float
    region: str
    components: int
    distance_mm: float
    axis_error_rad: float
    fa_rmse: float
    p_value: float
    share_p_fdr: float


@dataclass(frozen=True)
class ComponentSweep:
    asked: Asked
    trials: tuple[ComponentTrial, ...]
    notes: tuple[str, ...]


Analysis = Findings | Validation | Sweep
MixtureAnalysis = MeasureFindings | ComponentSweep
