"""The choice of device. A stand-in plays the GPU, so these need neither one nor numba-cuda."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from support.shapes import arcs, ellipsoid, two_nuclei
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.compute import agreement, devices
from shapecomplex.compute.devices import backend, cpu_backend, on_device
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.metrics.distances import distance_to


class Own(NamedTuple):
    data: object


class StandIn:
    """The CPU's sums, with data that the CPU's back end cannot take."""

    def __init__(self):
        self.called = set()

    def __getattr__(self, name):
        def call(*arguments):
            self.called.add((name, threading.current_thread() is threading.main_thread()))
            opened = (own.data if isinstance(own, Own) else own for own in arguments)
            found = getattr(cpu_backend(), name)(*opened)
            return Own(found) if name in ("shoot", "spread", "streamlines") else found

        return call


@pytest.fixture
def stand_in(monkeypatch):
    found = devices.Gpu(StandIn(), "Stand-in 3000")
    monkeypatch.setattr(devices, "_examined", lambda: found)
    return found.kernels


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr(devices, "_has_driver", lambda: False)
    monkeypatch.setattr(devices, "_examined", devices._examined.__wrapped__)


@pytest.fixture(scope="module")
def study():
    return sc.Study(two_nuclei(2))


def test_the_device_holds_inside_its_block_and_on_its_thread(stand_in):
    with on_device("auto"), ThreadPoolExecutor(1) as pool:
        with on_device("cpu"):
            assert backend() is cpu_backend()
        assert (backend(), devices.current_device()) == (stand_in, "auto")
        assert pool.submit(backend).result() is cpu_backend()
    assert backend() is cpu_backend()


@pytest.mark.parametrize(
    ("fit", "make", "kernel"),
    [
        (sc.fit_atlas, lambda: sc.Study(two_nuclei(2)), "pull_back"),
        (sc.fit_currents, lambda: sc.Study(two_nuclei(2)), "pull_back"),
        (
            sc.fit_double,
            lambda: demo_circuits(1, vertices=60, streamlines=8),
            "bundle_distance",
        ),
        (sc.fit_mixture, lambda: demo_tensors(1, voxel=5.0), "posterior_sums"),
    ],
)
def test_the_threads_of_a_fit_use_the_device(fit, make, kernel, stand_in):
    given, settings = make(), {"iterations": 1, "threads": 2, "deformation_width": 30}
    on_cpu = fit(given, device="cpu", **settings)
    assert not stand_in.called
    np.testing.assert_array_equal(fit(given, **settings).costs, on_cpu.costs)
    assert (kernel, False) in stand_in.called


def test_folds_use_the_device_of_their_atlas(stand_in):
    shapes = dict(marks(8))
    groups = {"group": dict(zip(shapes, "abababab", strict=True))}
    result = sc.fit_atlas(sc.Study(shapes, groups), iterations=1, deformation_width=30)
    stand_in.called.clear()
    sc.cross_validate(result, "group", folds=2, permutations=19, threads=1)
    assert ("pull_back", True) in stand_in.called


def test_objects_keep_the_back_end_that_made_them(stand_in):
    egg, tract, eye = ellipsoid(count=30), arcs(), np.eye(3)

    def made():
        return (
            Geodesic(Deformation(5.0), Parameters(eye, eye)),
            distance_to(ellipsoid(count=40), egg, "varifold", 4.0, "grid"),
            distance_to(arcs(1), tract, "weighted-current", 5.0),
        )

    def used(geodesic, on_grid, of_bundles):
        moved, trail = geodesic.flow(eye)
        numbers = [moved, *geodesic.end(), geodesic.energy()[0], geodesic.pull_back(trail, eye)[0]]
        return [*numbers, *on_grid(egg.points), *of_bundles(tract.points)]

    with on_device("cuda"):
        objects = made()
    assert agreement.error(used(*objects), used(*made())) == 0


@pytest.mark.parametrize("factor", [1.001, np.nan])
@pytest.mark.parametrize(
    "method",
    "end energy flow pull_back products grid_distance streamline_sums "
    "bundle_distance streamline_norm posterior_sums".split(),
)
def test_the_self_check_finds_a_wrong_sum(method, factor):
    def wrong(*arguments):
        found = getattr(StandIn(), method)(*arguments)
        if not isinstance(found, tuple):
            return factor * found
        return factor * found[0], *found[1:]

    kernels = StandIn()
    assert agreement.disagreement(kernels, cpu_backend(), 5) is None
    setattr(kernels, method, wrong)
    assert agreement.disagreement(kernels, cpu_backend(), 5) in agreement.PROBLEMS


def test_without_a_driver_auto_loads_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CUDA_DRIVER", str(tmp_path / "absent"))
    code = (
        "import sys; from shapecomplex.compute.devices import device_line; "
        "print(device_line('auto'), 'numba' in sys.modules)"
    )
    told = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert told == "Device: the CPU, because no NVIDIA driver was found. False\n"


def test_with_a_driver_alone_the_remedy_is_the_extra(no_driver, monkeypatch):
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    monkeypatch.setattr(devices, "find_spec", lambda _: None)
    with pytest.raises(sc.InputError, match=r"not installed.*install \"\.\[cuda\]"):
        devices.check_device("cuda")


def test_a_failure_inside_cuda_leaves_auto_on_the_cpu(no_driver, monkeypatch):
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    monkeypatch.setattr(devices, "find_spec", lambda _: True)
    monkeypatch.setitem(sys.modules, "shapecomplex.compute.cuda", None)
    with on_device("auto"):
        assert backend() is cpu_backend()
    assert devices.device_line("auto").startswith("Device: the CPU, because CUDA failed (")


def test_cuda_without_a_gpu_is_refused_before_any_work(no_driver, study):
    steps = []
    for fit, own in ((sc.fit_atlas, study), (sc.fit_mixture, demo_tensors(1, voxel=4.0))):
        with pytest.raises(sc.InputError, match=r'no NVIDIA driver.*set device to "auto"'):
            fit(own, device="cuda", progress=steps.append)
    assert steps == []
    with pytest.raises(sc.InputError, match="no GPU can be used"), on_device("cuda"):
        pass


def test_check_says_why_auto_takes_the_cpu(no_driver, study, tmp_path, capsys):
    assert main(["check", str(write_demo(study, tmp_path, False)), "--quiet"]) == 0
    told = capsys.readouterr().out
    assert "\nDevice: the CPU, because no NVIDIA driver was found.\n" in told


def test_a_result_of_a_gpu_opens_without_one(stand_in, study, tmp_path, capsys, monkeypatch):
    table, folder = write_demo(study, tmp_path, False), tmp_path / "result"
    flags = ["--device", "cuda", "--iterations", "1", "--deformation-width", "20", "--quiet"]
    assert main(["atlas", str(table), "-o", str(folder), *flags]) == 0
    assert "Device: Stand-in 3000." in capsys.readouterr().out
    monkeypatch.setattr(devices, "_examined", lambda: devices.NoGpu("it is gone", "Find it"))
    result = sc.load(folder)
    with on_device(result._model.settings.device):  # as its analyses do
        assert backend() is cpu_backend()
    with pytest.raises(sc.InputError, match="no GPU can be used"):
        sc.register(result, study, device="cuda")
