"""Tiny made-up Deformetrica projects, and its formulas in plain NumPy."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkPolyDataReader

from support.reference import kernel
from support.shapes import ellipsoid

FILES = ("model.xml", "data_set.xml", "optimization_parameters.xml")
WIDTH = 12.0


def write_mesh(path, points, cells=(), title="made up"):
    points = np.pad(points, ((0, 0), (0, 3 - np.shape(points)[1])))
    lines = ["# vtk DataFile Version 3.0", title, "ASCII", "DATASET POLYDATA"]
    lines += [f"POINTS {len(points)} double", *(" ".join(map(repr, p)) for p in points.tolist())]
    if len(cells):
        size = len(cells[0])
        lines.append(
            f"{'LINES' if size == 2 else 'POLYGONS'} {len(cells)} {len(cells) * (size + 1)}"
        )
        lines += [" ".join(map(str, [size, *cell])) for cell in cells]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")


def read_mesh(path):
    """By VTK, as Deformetrica reads it."""
    reader = vtkPolyDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput()
    cells, size = (data.GetPolys(), 3) if data.GetNumberOfPolys() else (data.GetLines(), 2)
    indices = vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, size)
    return vtk_to_numpy(data.GetPoints().GetData()).astype(float), indices


def tags(values):
    return "".join(f"<{tag}>{own}</{tag}>\n" for tag, own in values.items() if own is not None)


def write_xml(folder, objects, subjects, model=None, deformation=None, options=None):
    """``objects`` are their tags by id. Shapes are in data/SUBJECT_OBJECT.vtk, or template_."""
    template = "".join(
        f'<object id="{name}">\n{tags({"filename": f"data/template_{name}.vtk"} | own)}</object>\n'
        for name, own in objects.items()
    )
    model = {"model-type": "DeterministicAtlas", "template": template} | (model or {})
    model["deformation-parameters"] = tags({"kernel-width": WIDTH} | (deformation or {}))
    data_set = "".join(
        f'<subject id="{subject}"><visit id="first">\n'
        + "".join(f'<filename object_id="{n}">data/{subject}_{n}.vtk</filename>\n' for n in objects)
        + "</visit></subject>\n"
        for subject in subjects
    )
    roots = {
        "model": tags(model),
        "data-set": data_set,
        "optimization-parameters": tags(options or {}),
    }
    for name, (root, text) in zip(FILES, roots.items(), strict=True):
        (folder / name).write_text(f'<?xml version="1.0"?>\n<{root}>\n{text}</{root}>\n', "utf-8")


def _anatomy(stretch, more):
    """A surface, a closed curve beside an open one, and landmarks. ``more`` varies the meshes."""
    surface = ellipsoid((10 * stretch, 7, 5), (40, -20, 10), 40 + more)
    turn = np.linspace(0, 2 * np.pi, 12 + more, endpoint=False)
    loop = np.column_stack([40 + 13 * stretch * np.cos(turn), 9 * np.sin(turn) - 20, 10 + 0 * turn])
    ring = [(i, (i + 1) % len(loop)) for i in range(len(loop))]
    tail = loop[0] + [(2, 0, 0), (4, 1, 0), (6, 3, 0)]
    cells = ring + [(len(loop), len(loop) + 1), (len(loop) + 1, len(loop) + 2)]
    return {
        "nucleus": (surface.points, surface.triangles),
        "outline": (np.vstack([loop, tail]), cells),
        "tips": (np.array([(40 + 11 * stretch, -20, 12), (30, -21, 9), (41, -12, 10.0)]), ()),
    }


def _compared(kind, metric, noise):
    return {
        "deformable-object-type": kind,
        "attachment-type": metric,
        "kernel-width": 6 if metric else None,
        "noise-std": noise,
    }


OBJECTS = {
    "nucleus": _compared("SurfaceMesh", "Varifold", 4),
    "outline": _compared("PolyLine", "Current", 0.7),
    "tips": _compared("Landmark", None, 0.3),
}


def write_project(folder, subjects=8, objects=OBJECTS, model=None, deformation=None, options=None):
    """The three XML files, their shapes, and groups.csv. Patients are longer than controls."""
    random, ids = np.random.default_rng(0), [f"s{index}" for index in range(subjects)]
    stretches = [1 + 0.25 * (index % 2) + random.normal(0, 0.03) for index in range(subjects)]
    for more, (who, stretch) in enumerate(zip(["template", *ids], [0.95, *stretches], strict=True)):
        for name, (points, cells) in _anatomy(stretch, more).items():
            flat = (model or {}).get("dimension") == 2
            write_mesh(folder / "data" / f"{who}_{name}.vtk", points[:, : 3 - flat], cells)
    write_xml(folder, objects, ids, model, deformation, {"max-iterations": 8} | (options or {}))
    rows = [f"{who},{'patient' if index % 2 else 'control'}" for index, who in enumerate(ids)]
    (folder / "groups.csv").write_text("\n".join(["subject,group", *rows[::-1]]) + "\n")


def command(folder, output, *more):
    model, data_set, options = (folder / name for name in FILES)
    words = ["deformetrica", model, data_set, "-p", options, "-o", output, "--quiet", *more]
    return [str(word) for word in words]


def flow(x, c, a, width=WIDTH, steps=10, scheme="euler"):
    """The points at each time."""

    def rates(c, a):
        k = kernel(c, c, width)
        return k @ a, 2 / width**2 * ((k * (a @ a.T))[..., None] * (c[:, None] - c[None])).sum(1)

    h, states, trail = 1 / steps, [np.array([c, a])], [x]
    for _ in range(steps + 1):
        at = states[-1] + (scheme != "euler") * h / 2 * np.array(rates(*states[-1]))
        states.append(states[-1] + h * np.array(rates(*at)))
    for t in range(steps):
        v = kernel(x, states[t][0], width) @ states[t][1]
        if scheme == "rk2":
            c, a = states[t + 1 + (t == steps - 1)]
            v = (v + kernel(x + h * v, c, width) @ a) / 2
        trail.append(x := x + h * v)
    return trail


def squared(first, second, metric, width=6.0):
    """Between two pairs of points and cells."""
    if not metric or metric == "Landmark":
        return ((first[0] - second[0]) ** 2).sum()

    def product(*meshes):
        corners = [points[cells] for points, cells in meshes]
        edges = [own[:, 1:] - own[:, :1] for own in corners]
        u, v = (e[:, 0] if e.shape[1] == 1 else np.cross(e[:, 0], e[:, 1]) / 2 for e in edges)
        dots = u @ v.T
        if metric == "Varifold":
            dots = dots**2 / np.outer(np.linalg.norm(u, axis=1), np.linalg.norm(v, axis=1))
        return (kernel(*(own.mean(axis=1) for own in corners), width) * dots).sum()

    return product(first, first) - 2 * product(first, second) + product(second, second)


def parameter(folder, what):
    (path,) = folder.glob(f"*Atlas__EstimatedParameters__{what}.txt")
    if what != "Momenta":
        return np.loadtxt(path, ndmin=2)
    sizes = map(int, path.read_text().splitlines()[0].split())
    return np.loadtxt(path, skiprows=2).reshape(*sizes)


def printed(text, word):
    """A number of the line in Deformetrica's convention."""
    line = next(line for line in text.splitlines() if "convention" in line)
    return float(line.split(f"{word} ")[1].split()[0].rstrip(",)."))
