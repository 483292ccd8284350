"""The tags that have no effect here, and why. A result names those that its project has."""

from collections.abc import Mapping

from shapecomplex.errors import listed
from shapecomplex.files.deformetrica.tags import Section

_MACHINE = "These tags steer Deformetrica's hardware, optimiser or log, and were not used"
_NONE = "These tags have no effect on such a project, here or in Deformetrica 4.3.0"
Reasons = Mapping[str, str]  # by tag


def _tags(machine: str, none: str) -> Reasons:
    return dict.fromkeys(machine.split(), _MACHINE) | dict.fromkeys(none.split(), _NONE)


MODEL = _tags(
    "dtype random-seed",
    """initial-principal-directions initial-modulation-matrix initial-time-shift-std
    initial-acceleration-std initial-acceleration-mean initial-onset-ages initial-accelerations
    initial-sources initial-sources-mean initial-sources-std initial-momenta-to-transport
    initial-control-points-to-transport initial-noise-std latent-space-dimension
    initial-cp-spacing""",
)
OBJECT = _tags(
    "kernel-type kernel-device",
    """attachment-type kernel-width noise-std noise-variance-prior-scale-std
    noise-variance-prior-normalized-dof""",
)
DEFORMATION = _tags(
    "kernel-type kernel-device",
    # 4.3.0 reads the first of these, but never hands it to the Bayesian atlas.
    """covariance-momenta-prior-normalized-dof exponential-type number-of-interpolation-points
    concentration-of-timepoints number-of-sources t0 tmin tmax p0 v0 metric-parameters-file
    interpolation-points-file""",
)
OPTIMIZATION = _tags(
    """number-of-processes gpu-mode memory-length save-every-n-iters print-every-n-iters
    initial-step-size scale-initial-step-size max-line-search-iterations state-file
    number-of-threads use-cuda""",  # the last two are of versions before 4.3
    """downsampling-factor sample-every-n-mcmc-iters momenta-proposal-std onset-age-proposal-std
    acceleration-proposal-std sources-proposal-std initialization-heuristic
    gradient-based-estimator freeze-noise-variance freeze-principal-directions freeze-v0 freeze-p0
    freeze-modulation-matrix freeze-reference-time freeze-time-shift-variance
    freeze-acceleration-variance freeze-translation-vectors freeze-rotation-angles
    freeze-scaling-ratios""",
)
VISIT = _tags("", "age")


class Unused:
    def __init__(self) -> None:
        self._tags: dict[str, str] = {}
        self.objects: dict[str, None] = {}  # of the data set, that the template lacks

    def close(self, section: Section, reasons: Reasons) -> None:
        """Once all that has an effect was taken from the section."""
        self._tags |= {tag: reasons[tag] for tag in section.passed_over(reasons)}
        section.close()

    def notes(self) -> list[str]:
        found = [
            f"{reason}: {', '.join(f'<{tag}>' for tag in tags)}."
            for reason in (_NONE, _MACHINE)
            if (tags := [tag for tag, own in self._tags.items() if own == reason])
        ]
        if self.objects:
            found.append(f"The template lacks {listed(list(self.objects))}, which was left out.")
        return found
