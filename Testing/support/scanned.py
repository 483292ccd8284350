"""A study of label maps on oblique, left-handed grids, with scans and a parcellation.

Each subject is one anatomy, stretched and in its own pose. Patients have a bump in front. The
last subject is a mirror image, and has "left" as its side.
"""

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

CENTRE, RADII = np.array([25.0, 0, 0]), np.array([7.0, 13, 9])
BUMP = CENTRE + np.array([0, 12.0, 0])
MARKER = CENTRE + np.array([9.0, -6, 9])  # a bright spot in the scans, outside the structure
SIZE = (44, 48, 40)


def write_scanned(folder, count=10):
    """Returns the table, and each subject's affine from the anatomy to its files."""
    random, poses = np.random.default_rng(0), {}
    rows = ["subject,group,side,nucleus,satellite,scan,parcellation"]
    for index in range(count):
        subject, patient, left = f"s{index}", index % 2, index == count - 1
        turn = Rotation.from_rotvec(random.normal(0, 0.12, 3)).as_matrix()
        pose = from_matvec(turn * random.normal(1, 0.02, 3), random.normal(0, 10, 3))
        pose = poses[subject] = np.diag([-1 if left else 1, 1, 1, 1]) @ pose
        axes = Rotation.from_rotvec([0.3, -0.2, 0.4 + index / 9]).as_matrix() * (-1.2, 1.1, 1.3)
        grid = from_matvec(axes, apply_affine(pose, CENTRE) - axes @ np.divide(SIZE, 2))
        at = apply_affine(np.linalg.solve(pose, grid), np.moveaxis(np.indices(SIZE), 0, -1))
        reach = 1 + 0.22 * patient * np.exp(-((at - BUMP) ** 2).sum(axis=-1) / 40)
        nucleus = np.linalg.norm((at - CENTRE) / RADII, axis=-1) < reach
        satellite = np.linalg.norm(at - CENTRE - (-10, -8, -9), axis=-1) < 3.5
        marker = np.exp(-((at - MARKER) ** 2).sum(axis=-1) / 6)
        scan = (1 + 2 * nucleus + 6 * marker + random.normal(0, 0.05, SIZE)) * 10 ** (index % 3)
        # The front and the back of the nucleus, in tissue that must not get the vote.
        parts = np.where(nucleus, np.where(at[..., 1] > 0, 1, 2) + 10 * left, 3)
        parts *= np.linalg.norm((at - CENTRE) / RADII, axis=-1) < 1.3
        images = {"labels": nucleus + 2 * satellite, "T1w": scan, "dseg": parts}
        for name, values in images.items():
            image = nib.Nifti1Image(values.astype("f4" if name == "T1w" else "u1"), grid)
            nib.save(image, folder / f"{subject}_{name}.nii")
        labels, about = f"{subject}_labels.nii", f"{'ab'[patient]},{'left' if left else 'right'}"
        rows.append(f"{subject},{about},{labels}#1,{labels}#2,{subject}_T1w.nii,{subject}_dseg.nii")
    names = {1: "Right-front", 2: "Right-back", 3: "around", 11: "Left-front", 12: "Left-back"}
    lines = ["index\tname", *(f"{label}\t{name}" for label, name in names.items())]
    (folder / "dseg.tsv").write_text("\n".join(lines))
    (folder / "study.csv").write_text("\n".join(rows))
    return folder / "study.csv", poses
