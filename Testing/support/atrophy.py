"""Real hippocampi that shrink at a planted rate, as label maps in a new pose at each visit."""

import warnings
from functools import cache
from typing import NamedTuple

import nibabel
import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

import shapecomplex as sc
from shapecomplex.io.label_maps import mask_surface
from shapecomplex.io.names import write_csv
from shapecomplex.shapes.fields import Lattice, signed_distance
from shapecomplex.shapes.geometry import affine, apply, moments, point_masses
from shapecomplex.shapes.topology import volume

MISLABELLED = ("192540", "361941", "523032")
PATCH = 6.0  # mm, the width of a thinning


class Anatomy(NamedTuple):
    surface: sc.Surface
    centre: np.ndarray
    site: np.ndarray  # of a thinning: the outer side of the body
    lattice: Lattice
    distances: np.ndarray


class Plan(NamedTuple):
    """Of one group."""

    loss: float  # of volume, per year, with any thinning
    thinning: float = 0.0  # mm per year
    visits: tuple[int, ...] = (2, 3, 4)
    spread: float = 0.0  # of the people's losses


@cache
def anatomies(shared, count=None):
    """The right hippocampi of hoa2-subcortical."""
    files = sorted((shared / "data/hoa2-subcortical/labels").glob("*_dseg.nii.gz"))
    found = []
    for file in [file for file in files if not file.name.startswith(MISLABELLED)][:count]:
        surface = sc.read(f"{file}#21")
        points, centre = surface.points, moments(surface.points, point_masses(surface))[0]
        body = points[np.abs(points[:, 1] - centre[1] + 4) < 1]
        lattice = Lattice.around(points.min(axis=0), points.max(axis=0), 0.5, 6)
        distances = signed_distance(surface, lattice)
        found.append(Anatomy(surface, centre, body[body[:, 0].argmax()], lattice, distances))
    return found


def dent(anatomy, points, depth):
    near = np.exp(-((points - anatomy.site) ** 2).sum(axis=1, keepdims=True) / PATCH**2)
    return depth * near * [-1.0, 0, 0]


def scale_for(anatomy, loss, depth):
    """After the dent, what leaves the volume's logarithm less by ``loss``."""
    surface = anatomy.surface
    dented = surface.with_points(surface.points + dent(anatomy, surface.points, depth))
    return (np.exp(-loss) * volume(surface) / volume(dented)) ** (1 / 3)


def label_map(anatomy, loss, depth, random):
    """The mask of 1 mm voxels, its affine, and the pose."""
    turn = Rotation.from_rotvec(random.normal(0, 0.1, 3)).as_matrix()
    pose = affine(turn, random.normal(0, 10, 3))
    posed = apply(pose, anatomy.surface.points)
    low = np.floor(posed.min(axis=0)) - 2
    size = (np.ceil(posed.max(axis=0)) + 3 - low).astype(int)
    points = apply(np.linalg.inv(pose), np.indices(size).reshape(3, -1).T + low)
    goal = anatomy.centre + (points - anatomy.centre) / scale_for(anatomy, loss, depth)
    points = goal
    for _ in range(4 * bool(depth)):
        points = goal - dent(anatomy, points, depth)
    origin, step = anatomy.lattice.corner, anatomy.lattice.step
    inside = map_coordinates(anatomy.distances, ((points - origin) / step).T, order=1, cval=9)
    return inside.reshape(size) < 0, affine(np.eye(3), low), pose


def study_of(people, plans, seed, per_group=20, save=None):
    """The study, and each person's anatomy, loss, and first pose.

    ``save`` gets a subject's id, mask and affine, and returns the shape that it reads back.
    """
    random = np.random.default_rng(seed)
    chosen = iter(random.permutation(len(people)))
    shapes, columns, truth = {}, {"person": {}, "group": {}, "age": {}}, {}
    for group, plan in plans.items():
        for index in range(per_group):
            anatomy, person = people[next(chosen)], f"p{len(truth):02}"
            loss, age = random.normal(plan.loss, plan.spread), random.uniform(65, 75)
            gaps = random.uniform(0.8, 1.2, plan.visits[index % len(plan.visits)] - 1)
            for visit, years in enumerate(np.cumsum([0, *gaps])):
                subject = f"{person}_v{visit}"
                mask, grid, pose = label_map(anatomy, loss * years, plan.thinning * years, random)
                truth.setdefault(person, (anatomy, loss, pose))
                surface = save(subject, mask, grid) if save else mask_surface(mask, grid)
                shapes[subject] = {"hippocampus": surface}
                for name, value in zip(columns, (person, group, age + years), strict=True):
                    columns[name][subject] = value
    return sc.Study(shapes, columns), truth


def site_in_template(result, truth):
    """The people's mean place of the thinning."""
    sites = [
        apply(np.linalg.inv(result.alignment(f"{person}_v0")) @ pose, anatomy.site)
        for person, (anatomy, _, pose) in truth.items()
    ]
    return np.mean(sites, axis=0)


def as_files(people, plans, seed, folder, per_group=20):
    """The table of a study of NIfTI label maps, and its truth."""

    def save(subject, mask, grid):
        nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), grid), folder / f"{subject}.nii.gz")
        return people[0].surface

    study, truth = study_of(people, plans, seed, per_group, save=save)
    rows = ([s, *(by[s] for by in study.covariates.values()), f"{s}.nii.gz"] for s in study)
    write_csv(folder / "study.csv", ["subject", *study.covariates, "hippocampus"], rows)
    return folder / "study.csv", truth


def read_from_the_map(result, test, truth):
    """What the outward map adds up to in % of volume, its least value, and how far off that is."""
    template, normal = result.template["hippocampus"], test.maps["hippocampus"].normal
    gap = np.linalg.norm(template.points[normal.argmin()] - site_in_template(result, truth))
    return 100 * normal @ point_masses(template) / volume(template), normal.min(), gap


def held_out_visits(study, shift):
    """Holds out another visit of each rat. Rows of: which visit, and how far from it lie the rat's
    own course, its nearest visit and the mean course, once aligned."""
    times, rats = study.covariates["log_age"], study.covariates["person"]
    ages, names = sorted(set(times.values())), sorted(set(rats.values()))
    held = [s for s in study if ages.index(times[s]) == (names.index(rats[s]) + shift) % len(ages)]
    rest = [subject for subject in study if subject not in held]
    columns = {name: {s: by[s] for s in rest} for name, by in study.covariates.items()}
    result = sc.fit_longitudinal(
        sc.Study({s: study[s] for s in rest}, columns), time="log_age", person="person"
    )

    def gap(shapes, subject):
        a, b = (own["calvaria"].points for own in (shapes, study[subject]))
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        return Rotation.align_vectors(a, b)[1] / len(a) ** 0.5

    found = []
    for subject in held:
        time, rat = times[subject], rats[subject]
        nearest = min((s for s in rest if rats[s] == rat), key=lambda s: abs(times[s] - time))
        with warnings.catch_warnings(action="ignore"):  # first and last visits are extrapolated
            guesses = result.at(time, rat), study[nearest], result.at(time)
        found.append([ages.index(time), *(gap(guess, subject) for guess in guesses)])
    return np.array(found)
