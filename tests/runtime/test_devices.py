import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxsde.runtime.devices import Share, aligned_zeros, share_out
from tests.runtime.worker import draws


def run_workers(folder, *argument_lists):
    outputs = [folder / f"{rank}.npz" for rank in range(len(argument_lists))]
    workers = [
        subprocess.Popen([sys.executable, "-m", "tests.runtime.worker", output, *arguments])
        for output, arguments in zip(outputs, argument_lists, strict=True)
    ]
    try:
        assert not any(worker.wait(timeout=300) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(output) for output in outputs]


def check(result, model, devices):
    assert result["devices"] == devices
    np.testing.assert_array_equal(result["many"], draws(model))
    np.testing.assert_array_equal(result["under_a_mesh"], draws(model))
    np.testing.assert_allclose(result["one"], draws(model)[:1], rtol=1e-6)


@pytest.mark.parametrize(
    "model", ["balls", "linear", pytest.param("blocks that leap", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_several_devices_make_the_draws_of_one(model, tmp_path):
    (result,) = run_workers(tmp_path, [model, "3"])
    check(result, model, devices=3)
    np.testing.assert_allclose(result["by_hand"], draws(model)[:60], rtol=1e-6)


@pytest.mark.slow
def test_two_processes_make_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for result in run_workers(tmp_path, *(["linear", "2", port, rank] for rank in "01")):
        check(result, "linear", devices=4)


def test_a_device_that_is_named_twice_is_used_once():
    device = jax.local_devices()[0]
    assert share_out([device, device], 7) == Share((device,), 0, 7, (7,))


def test_a_device_takes_over_a_result_without_a_copy():
    for size in range(1000, 1020):
        zeros = aligned_zeros((size, 3), np.float32)
        assert jax.device_put(zeros, may_alias=True).unsafe_buffer_pointer() == zeros.ctypes.data
