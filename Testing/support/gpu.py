"""The comparisons of the CUDA back end with the CPU's, for a real GPU and for the simulator.

Run as a module, it prints what the simulator finds. That takes a process of its own, since Numba
reads NUMBA_ENABLE_CUDASIM once.
"""

import json
import pkgutil
import platform
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pytest

import shapecomplex as sc
from shapecomplex.compute import agreement, devices
from shapecomplex.compute.backend import ComponentArrays, Diracs
from shapecomplex.deformation.geodesic import Deformation, Parameters, Stage
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.shapes.geometry import stacked
from support import lacking
from support.shapes import ellipsoid

TERMS = {
    "nucleus": Term("varifold", 6.0, 3.0),
    "curve": Term("current", 5.0, 1.0),
    "tract": Term("weighted-current", (5.0, 4.0, 6.0), 1.0),
}


def need_numba_cuda():
    if not find_spec("numba_cuda"):
        in_ci = (sys.platform, platform.machine()) == ("linux", "x86_64")
        (lacking if in_ci else pytest.skip)("numba-cuda is not installed")


def cuda_modules():
    package = import_module("shapecomplex.compute.cuda")
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    return [import_module(own.name) for own in found]


def all_kernels():
    from shapecomplex.compute.cuda.runtime import Kernel

    return {
        f"{module.__name__.rpartition('.')[2]}.{name}": value
        for module in cuda_modules()
        for name, value in vars(module).items()
        if isinstance(value, Kernel)
    }


def tiny_complex(seed):
    random = np.random.default_rng(seed)
    line = np.linspace([0, 0, 0], [6, 3, 0], 3)
    return {
        "nucleus": ellipsoid((4 + seed, 3, 3), count=6),
        "curve": sc.Bundle([line + random.normal(0, 1, (3, 3))]),
        "tract": sc.Bundle([line + random.normal(0, 1, (3, 3)) for _ in range(2)]),
    }


def subject(kernels, _):
    template, random = tiny_complex(0), np.random.default_rng(0)
    parameters = Parameters(random.normal(0, 4, (5, 3)), random.normal(0, 0.5, (5, 3)))
    with patch.object(devices, "gpu", lambda: devices.Gpu(kernels, "")), devices.on_device("cuda"):
        cost = SubjectCost(tiny_complex(1), template, TERMS)
        found = cost([Stage(Deformation(6.0, steps=1))], [parameters], stacked(template))
    return [found.cost, found.by_points, *found.by_stage[0], *found.squared.values()]


def apart_on_a_grid(kernels, _):
    """Some of the target lies off the source's grid, and one cell has no size."""
    vectors = np.array([[1.0, 2, 3], [0, 0, 0]])
    source = Diracs(np.array([[0.1, 0.1, 0.1], [0.2, 0.0, 0.1]]), vectors)
    target = Diracs(np.array([[1.2, -0.9, 0.4]]), np.ones((1, 3)))
    value, gradient = kernels.grid_distance(source, kernels.spread(target, True))
    return [value, *gradient]


def outlier(kernels, _):
    """Its density is far below what float32 can hold."""
    voxels, ones = np.array([[0.5, 0, 0, 1, 0, 0, 0, 0], [90, 0, 0, 0, 1, 0, 0, 1]]), np.ones(3)
    components = ComponentArrays(np.eye(3), np.eye(3), 0 * ones, -ones, 60 * ones, ones, 1.0)
    return list(kernels.posterior_sums(voxels, components, 0.0)[:-1])


def left_to_the_cpu(kernels, _):
    points = np.random.default_rng(0).normal(0, 0.5, (6, 3))
    path = kernels.shoot(points, points / 9, 2, "gaussian", "midpoint")
    moved, trail = kernels.flow(path, points)
    lines = kernels.streamlines(points, np.array([0, 2, 4, 6]), points.reshape(3, 6))
    return [
        moved,
        *kernels.end(path),
        *kernels.energy(path),
        *kernels.pull_back(path, trail, points),
        kernels.streamline_squares(lines),
        kernels.streamline_row(lines, 1),
        kernels.streamline_likeness(lines, 0.9),
        kernels.nearest(points + 1, points, np.array([[0, 1, 2]])),
    ]


def nothing(kernels, _):
    some, none = Diracs(np.eye(3), np.eye(3)), Diracs(np.zeros((0, 3)), np.zeros((0, 3)))
    line = kernels.streamlines(np.eye(3), np.array([0, 3]), np.zeros((1, 6)))
    no_line = kernels.streamlines(none.centres, np.array([0]), np.zeros((0, 6)))
    return [
        kernels.flow(kernels.shoot(*some, 1, "gaussian"), none.centres)[0],
        *kernels.diracs(np.eye(3), np.zeros((0, 2), int), np.zeros(0)),
        kernels.products(some, none, False)[0],
        kernels.streamline_sums(line, no_line, np.zeros(0)),
        kernels.streamline_norm(no_line, np.zeros(0)),
    ]


CASES = agreement.PROBLEMS | {
    "a whole subject": subject,
    "shapes apart on a grid": apart_on_a_grid,
    "a mixture's outlier": outlier,
    "what is left to the CPU": left_to_the_cpu,
    "empty input": nothing,
}


def error_of(name):
    """With two tiles and one item more."""
    from shapecomplex.compute.cuda.backend import CudaBackend
    from shapecomplex.compute.cuda.runtime import TILE

    both = CudaBackend(), devices.cpu_backend()
    return agreement.error(*(CASES[name](kernels, 2 * TILE + 1) for kernels in both))


def error_between_threads():
    from shapecomplex.compute.cuda.backend import CudaBackend
    from shapecomplex.compute.cuda.runtime import TILE

    def run(_):
        return CASES["varifolds"](CudaBackend(), 2 * TILE + 1)

    with ThreadPoolExecutor(3) as pool:
        return max(agreement.error(own, run(0)) for own in list(pool.map(run, range(3))))


def transfers_of_a_step():
    """The sizes of what goes to the device and comes back, and the numbers in the points."""
    from shapecomplex.compute.cuda import runtime
    from shapecomplex.compute.cuda.backend import CudaBackend

    def shapes(seed):
        return tiny_complex(seed) | {"marks": sc.Landmarks(ellipsoid(4 + seed, count=60).points)}

    up, down, upload, download = [], [], runtime.cuda.to_device, runtime.download
    terms = TERMS | {"marks": Term("landmark", None, 1.0)}
    parameters, points = Parameters(np.eye(3), np.eye(3) / 2), stacked(shapes(0))

    def counted(sizes, transfer):
        def run(*arguments):
            sizes.append(int((found := transfer(*arguments)).size))
            return found

        return run

    with ExitStack() as stack:
        stack.enter_context(patch.object(devices, "gpu", lambda: devices.Gpu(CudaBackend(), "")))
        stack.enter_context(devices.on_device("cuda"))
        stages, cost = [Stage(Deformation(6.0, steps=1))], SubjectCost(shapes(1), shapes(0), terms)
        cost(stages, [parameters], points)  # the first sends the subject
        stack.enter_context(patch.object(runtime.cuda, "to_device", counted(up, upload)))
        for module in cuda_modules():
            if hasattr(module, "download"):
                stack.enter_context(patch.object(module, "download", counted(down, download)))
        cost(stages, [parameters], points)
    return {"up": up, "down": down, "points": points.size}


def skipping_far_pairs():
    """The share of pairs that an E-step along a line evaluates, and its error against all."""
    from shapecomplex.compute.cuda.backend import CudaBackend

    ones, line = np.ones(12), np.outer(np.arange(12), [3.0, 0, 0])
    voxels = np.column_stack([line + 0.4, ones, np.zeros((12, 4))])
    components = ComponentArrays(line, voxels[:, 3:6], 0 * ones, -ones, 30 * ones, ones, 1.0)
    found = CudaBackend().posterior_sums(voxels, components, 1e-3)
    whole = devices.cpu_backend().posterior_sums(voxels, components, 0.0)
    return found.pairs / 12**2, agreement.error(list(found[:-1]), list(whole[:-1]))


def _watch_simulator():
    """It would hide a barrier that only some threads reach, and memory that is never written."""
    from numba import cuda
    from numba.cuda.simulator import kernel as simulator

    several_blocks, uneven, barriers = set(), set(), Counter()
    names = {own.function: name for name, own in all_kernels().items()}
    run, wait = simulator.BlockManager.run, simulator.BlockThread.syncthreads
    allocate = cuda.device_array

    def counted(thread):
        barriers[thread.thread_id] += 1
        wait(thread)

    def watched(manager, block, *arguments):
        barriers.clear()
        run(manager, block, *arguments)
        if len({barriers[own] for own in range(manager._block_dim[0])}) > 1:
            uneven.add(names[manager._f])
        if block[0]:
            several_blocks.add(names[manager._f])

    def patiently_alive(thread, alive=simulator.BlockThread.is_alive):
        """The simulator asks this in a busy loop, which would take most of the time."""
        if not thread.syncthreads_blocked:
            time.sleep(1e-4)
        return alive(thread)

    def poisoned(shape, dtype):
        array = allocate(shape, dtype)
        array[...] = np.nan
        return array

    simulator.BlockThread.syncthreads, simulator.BlockManager.run = counted, watched
    simulator.BlockThread.is_alive, cuda.device_array = patiently_alive, poisoned
    return several_blocks, uneven


def _verdicts():
    from shapecomplex.compute.cuda import dense

    def slightly_wrong(*arguments, right=dense.products):
        values, gradient = right(*arguments)
        return values, Diracs(1.001 * gradient.centres, gradient.vectors)

    with patch.object(agreement, "PROBLEMS", {"currents": CASES["currents"]}):
        found = {"unasked": devices.examine(), "right": devices.examine(simulator=True)}
        with patch.object(dense, "products", slightly_wrong):
            found["wrong"] = devices.examine(simulator=True)
    return {name: getattr(own, "cause", "taken") for name, own in found.items()}


if __name__ == "__main__":
    several_blocks, uneven = _watch_simulator()
    report = {
        "errors": {name: error_of(name) for name in CASES},
        "between threads": error_between_threads(),
        "verdicts": _verdicts(),
        "transfers": transfers_of_a_step(),
        "skipping": skipping_far_pairs(),
        "never on several blocks": sorted(all_kernels().keys() - several_blocks),
        "uneven barriers": sorted(uneven),
    }
    print(json.dumps(report))
