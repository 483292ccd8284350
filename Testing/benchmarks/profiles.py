"""FA along the callosum in three scans of one person, beside DIPY's ``afq_profile``.

python3 Testing/run.py python Testing/benchmarks/profiles.py DTI_TILTED PYTHON_WITH_DIPY

DIPY is no dependency, so it runs in an environment of its own. Its profile has 100 nodes by each
streamline's arc length. Ours is averaged in the same way over the template's streamlines, for the
comparison, and by position along the mean course, as the report draws it.
"""

import argparse
import itertools
import json
import subprocess
from pathlib import Path

import numpy as np

import shapecomplex as sc
from shapecomplex.plugins.sampling import positions_along, sampled
from shapecomplex.progress import Job

SCANS = ("ortho", "pitch", "axis")
NODES = np.linspace(0, 1, 100)
DIPY = """
import json, sys
import dipy, nibabel as nib
from dipy.stats.analysis import afq_profile, gaussian_weights
from dipy.tracking.streamline import Streamlines

lines = nib.streamlines.load(sys.argv[1]).streamlines
lines = Streamlines([s if s[0, 0] < s[-1, 0] else s[::-1] for s in lines])  # from left to right
image = nib.load(sys.argv[2])
profiles = {
    name: afq_profile(image.get_fdata(), lines, image.affine, weights=weights).tolist()
    for name, weights in [("DIPY", None), ("DIPY, weighted", gaussian_weights(lines))]
}
print(json.dumps([dipy.__version__, profiles]))
"""


def by_arc_length(bundle, values):
    profiles = []
    for line, along in zip(bundle.streamlines, np.split(values, bundle.offsets[1:-1]), strict=True):
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
        profile = np.interp(NODES, arc / arc[-1], along)
        profiles.append(profile if line[0, 0] < line[-1, 0] else profile[::-1])
    return np.ma.average(np.ma.masked_invalid(profiles), 0, bundle.weights).filled(np.nan)


def by_position(bundle, values):
    """In 20 bins, each with as many of the template's points."""
    order = np.argsort(positions_along(bundle))
    return np.array([np.nanmean(values[part]) for part in np.array_split(order, 20)])


def rms(a, b):
    return np.sqrt(np.nanmean((a - b) ** 2))


def main(folder, python):
    tracks = {scan: folder / f"tracks/{scan}_callosum.tck" for scan in SCANS}
    maps = {scan: folder / f"fsl/{scan}_FA.nii.gz" for scan in SCANS}
    tensors = {scan: folder / f"fsl/{scan}_tensor.nii.gz" for scan in SCANS}
    model = sc.fit_atlas(sc.Study({s: {"callosum": sc.read(t)} for s, t in tracks.items()}))._model
    template, profiles = model.template["callosum"], {}
    for name, files in [("ours", maps), ("ours, from tensors", tensors)]:
        values, notes = sampled(model, "fa", files, Job())
        print(*notes, sep="\n", end="\n" * bool(notes))
        profiles[name] = [by_arc_length(template, row) for row in values["callosum"]]
        if files is maps:
            profiles["ours, by position"] = [by_position(template, v) for v in values["callosum"]]
    for scan in SCANS:
        done = subprocess.run(
            [python, "-c", DIPY, tracks[scan], maps[scan]], stdout=subprocess.PIPE, check=True
        )
        version, found = json.loads(done.stdout)
        for name, profile in found.items():
            profiles.setdefault(name, []).append(np.array(profile))

    print(f"FA at every eleventh node, from left to right. DIPY is {version}.")
    for (row, scan), name in itertools.product(enumerate(SCANS), ("ours", "DIPY")):
        print(f"{scan:6} {name:5}", *(f"{fa:.2f}" for fa in profiles[name][row][::11]))
    for name in ("ours", "ours, from tensors"):
        for scan, ours, theirs in zip(SCANS, profiles[name], profiles["DIPY"], strict=True):
            print(
                f"{scan}, {name}, against DIPY: r = {np.corrcoef(ours, theirs)[0, 1]:.3f}, "
                f"RMS {rms(ours, theirs):.3f}, mean difference {np.mean(ours - theirs):+.3f}"
            )
    for name, each in profiles.items():
        apart = np.mean([rms(a, b) for a, b in itertools.combinations(each, 2)])
        print(f"Between scans, {name}: RMS {apart:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("python")
    main(**vars(parser.parse_args()))
