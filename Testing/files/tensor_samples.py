"""A phantom whose fibres are known at every point of RAS, and files of it in each convention."""

import nibabel as nib
import nrrd
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

SIZE = (30, 32, 34)
CENTRE = np.array([5.0, -8.0, 12.0])
NORMALS = np.array([[2, 3, 6], [6, -2, 3]]) / 7  # of two rings, oblique to every axis
RADII = (22, 10)
TUBE_MM = 4.5
FIBRE = (1.7e-3, 0.4e-3, 0.2e-3)  # eigenvalues, mm²/s
FIBRE_FA = 0.802504
WATER = 0.9e-3
TILT = Rotation.from_rotvec([0.3, -0.2, 0.35]).as_matrix()
STEPS = {
    "las": np.diag([-2.0, 2, 2]),
    "ras": np.diag([2.0, 2, 2]),
    "tilted left-handed": TILT @ np.diag([-2.2, 2, 1.9]),
    "tilted right-handed": TILT @ np.diag([2.2, 2, 1.9]),
    "permuted": TILT @ [[0, 0, 2], [-2.2, 0, 0], [0, -2, 0]],
}
COMPONENTS = {
    "fsl": ([0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]),
    "mrtrix": ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]),
    "ants": np.tril_indices(3),
    "dipy": np.tril_indices(3),
}


def grid(name="tilted right-handed", scale=1.0, size=SIZE):
    steps = STEPS[name] * scale
    return from_matvec(steps, CENTRE - steps @ (np.array(size) - 1) / 2)


def centres(affine, size=SIZE):
    return apply_affine(affine, np.moveaxis(np.indices(size), 0, -1))


def rings(points):
    """At each point: 0, or the number of its ring; and the ring's tangent."""
    labels, axes = np.zeros(points.shape[:-1], np.uint8), np.zeros(points.shape)
    for label, (normal, radius) in enumerate(zip(NORMALS, RADII, strict=True), 1):
        tangent = np.cross(normal, points - CENTRE)
        out = np.linalg.norm(tangent, axis=-1)
        inside = np.hypot(out - radius, (points - CENTRE) @ normal) < TUBE_MM
        labels[inside], axes[inside] = label, tangent[inside] / out[inside, None]
    return labels, axes


def tensors(affine):
    """In RAS."""
    labels, first = rings(centres(affine))
    second = np.vstack([np.zeros(3), NORMALS])[labels]
    triad = np.stack([first, second, np.cross(first, second)], axis=-1)
    fibres = triad * FIBRE @ np.swapaxes(triad, -1, -2)
    return np.where(labels[..., None, None] > 0, fibres, WATER * np.eye(3))


def speckle():
    """Tensors whose axes tell nothing of their frame."""
    axes = np.random.default_rng(0).normal(size=(*SIZE, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    return 3e-4 * np.eye(3) + 1.4e-3 * axes[..., None] * axes[..., None, :]


def basis(convention, affine):
    """The RAS directions of a program's x, y and z, as columns."""
    if convention == "mrtrix":
        return np.eye(3)
    x, y, z = (step / np.linalg.norm(step) for step in affine[:3, :3].T)
    return np.column_stack([-x if convention == "fsl" and np.cross(x, y) @ z > 0 else x, y, z])


def save(path, values, affine, intent="none", description=""):
    image = nib.Nifti1Image(values.astype(np.float32), affine)
    image.header.set_intent(intent)
    image.header["descrip"] = description
    nib.save(image, path)
    return path


def save_tensors(path, convention, affine, field=None, axes=None):
    axes = basis(convention, affine) if axes is None else axes
    local = axes.T @ (tensors(affine) if field is None else field) @ axes
    values = local[..., *COMPONENTS[convention]]
    if convention == "ants":
        return save(path, values[:, :, :, None], affine, "symmetric matrix")
    return save(path, values, affine)


def save_pair(folder, convention, affine, field=None, **header):
    """FA and V1."""
    lengths, vectors = np.linalg.eigh(tensors(affine) if field is None else field)
    fa = np.sqrt(4.5 * lengths.var(axis=-1) / (lengths**2).sum(axis=-1))
    v1 = vectors[..., 2] @ basis(convention, affine)
    if convention == "mrtrix":
        v1 *= fa[..., None]
    folder.mkdir(exist_ok=True)
    return save(folder / "FA.nii", fa, affine), save(folder / "V1.nii", v1, affine, **header)


def save_nrrd(path, affine, count=6, space="LPS", frame=TILT, last=False, confidence=None):
    """``frame`` has the measurement frame's vectors as columns, in the file's space."""
    signs = np.diag({"RAS": [1, 1, 1], "LAS": [-1, 1, 1], "LPS": [-1, -1, 1]}[space])
    axes = signs @ (np.eye(3) if frame is None else frame)
    local = axes.T @ tensors(affine) @ axes
    values = local.reshape(*SIZE, 9) if count > 7 else local[..., *np.triu_indices(3)]
    if count in (7, 10):
        sure = np.ones(SIZE) if confidence is None else confidence
        values = np.concatenate([sure[..., None], values], axis=-1)
    kind = f"3D-{'masked-' * (count in (7, 10))}{'symmetric-' * (count < 9)}matrix"
    kinds, directions = ["space"] * 3, list((signs @ affine[:3, :3]).T)
    kinds.insert(3 * last, kind)
    directions.insert(3 * last, np.full(3, np.nan))
    header = {"space": space, "kinds": kinds, "space directions": np.array(directions)}
    header |= {"space origin": signs @ affine[:3, 3], "encoding": "raw"}
    header |= {} if frame is None else {"measurement frame": frame.T}
    nrrd.write(str(path), np.moveaxis(values, -1, 3 * last).astype(np.float32), header)
    return path


def save_rings(path, affine, size=SIZE):
    nib.save(nib.Nifti1Image(rings(centres(affine, size))[0], affine), path)
    return path


def degrees(a, b):
    across = np.linalg.norm(np.cross(a, b), axis=-1)
    return np.degrees(np.arctan2(across, np.abs((a * b).sum(axis=-1))))


def assert_rings(voxels, affine, labels=(1, 2)):
    """They are the voxels of those rings, with the right axes and FA."""
    found, axes = rings(voxels.points)
    assert set(found) == set(labels)
    assert len(found) == np.isin(rings(centres(affine))[0], labels).sum()
    assert degrees(voxels.axes, axes).max() < 0.01
    np.testing.assert_allclose(np.linalg.norm(voxels.axes, axis=1), 1)
    np.testing.assert_allclose(voxels.values, FIBRE_FA, atol=1e-5)
