"""What the user should know of a mixture's fit."""

from collections.abc import Iterable, Sequence

import numpy as np

from shapecomplex.alignment.pose import angle
from shapecomplex.errors import listed
from shapecomplex.io.mixture_record import voxels_of
from shapecomplex.methods.mixture.mixture import MixtureFit
from shapecomplex.methods.mixture.read_out import angles_between, volume_of
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array
from shapecomplex.workflow.notes import STILL_FALLING

_TURNED_OVER, _TWISTED = np.radians(60), np.radians(15)
_COVERING = 0.8  # of a region's components
_ODD_VOLUME = 1.5  # times the median, or its inverse
_FALLING = 1e-3  # per voxel and iteration


def fit_notes(study: Study, fit: MixtureFit, doubtful: Sequence[str]) -> list[str]:
    notes, subjects = [], study.subjects

    def note(flags: Iterable[bool], text: str) -> None:
        if named := [subject for subject, flag in zip(subjects, flags, strict=True) if flag]:
            notes.append(text.replace("{}", listed(named), 1))

    if not fit.settled and (len(fit.costs) < 3 or fit.costs[-2] - fit.costs[-1] > _FALLING):
        notes.append(STILL_FALLING)
    note(
        [subject in doubtful for subject in subjects],
        "Another pose fits about as well in {}, so one end may be taken for the other. Look at "
        "those fits, or add a region that breaks the symmetry.",
    )
    note(
        [fit.mixture.upright and angle(own, np.eye(4)) > _TURNED_OVER for own in fit.alignments],
        "Turned by over 60° to match the rest, which came in a common pose: {}. Check that the "
        "frame and the side are right, and that the regions are not round.",
    )
    note(
        _twists(fit) > _TWISTED,
        "In {}, the fibres run over 15° from the others' once the regions are aligned. Check that "
        "the mask is in its place, and then the b-vectors and the tensor convention.",
    )
    centres = np.concatenate([own.centres for own in fit.mixture.regions.values()])
    note(
        [np.linalg.det(fit.jacobians(row, centres)).min() <= 0 for row in range(len(subjects))],
        "The deformation folds in {}. Check those masks, or lower the flexibility.",
    )
    for name, reading in fit.readings.items():
        covered = np.isfinite(reading.scalars["fa"]).mean(axis=1)
        note(
            [
                name in study[s] and own < _COVERING
                for s, own in zip(subjects, covered, strict=True)
            ],
            f'In {{}}, over a fifth of "{name}" has no value. Check those masks.',
        )
        volumes = np.array(
            [volume_of(own[name]) if name in own else np.nan for own in voxels_of(study)]
        )
        note(
            np.abs(np.log(volumes / np.nanmedian(volumes))) > np.log(_ODD_VOLUME),
            f'In {{}}, "{name}" is far from the usual volume. If a mask is cut short, the template '
            "is squeezed into it, and the wrong places are compared.",
        )
    return notes


def _twists(fit: MixtureFit) -> Array:
    """Against the most central subject, since one that is far off would drag a mean along."""
    axes = np.concatenate([own.axes for own in fit.mixture.regions.values()])
    turned = unit(axes[:: len(axes) // 100 + 1] @ fit.turns @ fit.alignments[:, :3, :3])
    among = [axes[:: len(axes) // 100 + 1], *turned]  # the template too, for a lone new subject
    apart = np.array([np.median(angles_between(own, turned), axis=1) for own in among])
    return apart[apart.sum(axis=1).argmin() if len(turned) > 2 else 0]
