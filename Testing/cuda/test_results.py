"""The CUDA back end gives the CPU's numbers: in the simulator, and on a GPU if there is one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import gpu

from shapecomplex.compute import devices

TESTING = Path(__file__).parents[1]
each_case = pytest.mark.parametrize("case", gpu.CASES)


@pytest.fixture(scope="module")
def simulated():
    gpu.need_numba_cuda()
    path = os.pathsep.join(map(str, (TESTING.parent, TESTING)))
    environment = os.environ | {"NUMBA_ENABLE_CUDASIM": "1", "PYTHONPATH": path}
    command = [sys.executable, "-m", "support.gpu"]
    return json.loads(subprocess.check_output(command, env=environment, timeout=900))


@pytest.fixture(scope="module")
def real_gpu():
    """Not through the self-check, or a GPU with wrong results would skip."""
    gpu.need_numba_cuda()
    from numba import cuda

    if cuda.config.ENABLE_CUDASIM or not cuda.is_available():
        pytest.skip("There is no NVIDIA GPU")


@each_case
def test_the_simulator_equals_the_cpu(simulated, case):
    assert simulated["errors"][case] < 2e-5


def test_every_kernel_was_compared_on_several_blocks(simulated):
    assert simulated["never on several blocks"] == []


def test_all_threads_of_a_block_reach_every_barrier(simulated):
    assert simulated["uneven barriers"] == []


def test_threads_share_the_simulator_and_get_the_same_bits(simulated):
    assert simulated["between threads"] == 0


def test_a_step_sends_the_points_once_and_fetches_their_gradient_once(simulated):
    found = simulated["transfers"]
    for sizes in (found["up"], found["down"]):
        assert [size for size in sizes if size > found["points"] / 2] == [found["points"]]
    # The rest are the control points and momenta, their gradients, and sums.
    assert (len(found["up"]), len(found["down"])) == (2, 7)


def test_the_e_step_skips_far_pairs_within_its_tolerance(simulated):
    share, error = simulated["skipping"]
    assert share < 0.5 and error < 1e-3


def test_the_self_check_refuses_wrong_numbers_and_an_unasked_simulator(simulated):
    assert simulated["verdicts"] == {
        "right": "taken",
        "wrong": "the results of the CUDA simulator for currents differ from the CPU's",
        "unasked": "CUDA is only simulated",
    }


@each_case
def test_a_gpu_equals_the_cpu(real_gpu, case):
    assert gpu.error_of(case) < 1e-4


def test_threads_share_a_gpu_and_get_the_same_bits(real_gpu):
    assert gpu.error_between_threads() == 0


def test_auto_takes_a_gpu(real_gpu):
    assert isinstance(found := devices.gpu(), devices.Gpu), found
