"""The hybrid mixture with its whole matrix of posteriors, in plain NumPy and SciPy."""

import numpy as np
from scipy import special, stats
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation


def posteriors(points, axes, values, region, centres=None, mean_axes=None):
    """P and P* as (voxels, components), and each voxel's density."""
    centres = region.centres if centres is None else centres
    mean_axes = region.axes if mean_axes is None else mean_axes
    terms = np.column_stack(
        [
            stats.multivariate_t(centre, region.sigma**2 * np.eye(3), dof).pdf(points)
            for centre, dof in zip(centres, region.dof, strict=True)
        ]
    )
    terms *= np.exp(region.kappas * (axes @ mean_axes.T) ** 2)
    terms /= 4 * np.pi * special.hyp1f1(0.5, 1.5, region.kappas)
    terms *= region.shares * stats.norm.pdf(values[:, None], region.values, region.value_sigma)
    squares = ((points[:, None] - centres) ** 2).sum(axis=2) / region.sigma**2
    p = terms / terms.sum(axis=1, keepdims=True)
    return p, p * (region.dof + 3) / (region.dof + squares), terms.sum(axis=1)


def rigid_motion(points, pulls, centres):
    """That takes the voxels to the components, by Kabsch over all pairs."""
    i, j = np.indices(pulls.shape).reshape(2, -1)
    weights = pulls.ravel()
    start, end = (np.average(own, axis=0, weights=weights) for own in (points[i], centres[j]))
    turn = Rotation.align_vectors(centres[j] - end, points[i] - start, weights)[0].as_matrix()
    return turn, end - turn @ start


def displacement(points, pulls, centres, width, stiffness):
    """G W from the paper's system, where ``stiffness`` is its λσ²."""
    gram = np.exp(-((centres[:, None] - centres) ** 2).sum(axis=2) / width**2)
    sums = pulls.sum(axis=0)[:, None]
    system = sums * gram + stiffness * np.eye(len(gram))
    return gram @ np.linalg.solve(system, pulls.T @ points - sums * centres)


def next_template(points, axes, values, p, pulls, old_dof):
    """From all subjects' voxels, in template space, and their posteriors."""
    masses = p.sum(axis=0)
    centres, means = pulls.T @ points / pulls.sum(axis=0)[:, None], values @ p / masses
    spreads, vectors = np.linalg.eigh(np.einsum("ij,ia,ib->jab", p, axes, axes))
    weights = pulls / np.maximum(p, 1e-300)
    gains = (p * (np.log(np.maximum(weights, 1e-300)) - weights)).sum(axis=0) / masses + 1
    gains += special.digamma((old_dof + 3) / 2) - np.log((old_dof + 3) / 2)

    def mean_square(kappa):
        return special.hyp1f1(1.5, 2.5, kappa) / special.hyp1f1(0.5, 1.5, kappa) / 3

    return {
        "centres": centres,
        "axes": vectors[..., 2],
        "values": means,
        "shares": masses / len(points),
        "dof": [
            brentq(lambda v, g=g: np.log(v / 2) - special.digamma(v / 2) + g, 1, 1e3) for g in gains
        ],
        "kappas": [
            brentq(lambda k, r=r: mean_square(k) - r, 1e-3, 600) for r in spreads[:, 2] / masses
        ],
        "sigma": np.sqrt(
            (pulls * ((points[:, None] - centres) ** 2).sum(axis=2)).sum() / 3 / p.sum()
        ),
        "value_sigma": np.sqrt((p * (values[:, None] - means) ** 2).sum() / p.sum()),
    }
