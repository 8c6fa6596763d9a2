"""The paper's algorithms keep their paths on the device, in few shapes, on any device."""

import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde import Girsanov, Grid, Multilevel, localize, tes
from tests.tes.support import TWISTED, linear, rotation

KEY = jax.random.key(0)
X0 = [1.0, 0.0]


def sampled(method, sde, count, **options):
    options |= {"num_samples": count, "method": method, "throw": False}
    return jaxsde.sample(KEY, sde, X0, 1.0, **options).values


CALLS = {
    "localize": lambda **options: (
        localize(
            KEY, TWISTED, X0, 1.0, Grid(0.5), num_samples=9, max_level=12, throw=False, **options
        ).cells
    ),
    "Girsanov": lambda **options: sampled(Girsanov(15, 20), rotation(0.5), 9, **options),
    "Multilevel": lambda **options: sampled(
        Multilevel(eta=0.1, max_calls=500), linear(), 12, **options
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_array_moves_unless_the_host_asks(name, monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", None)
    monkeypatch.setattr(np.random, "Generator", None)
    with jax.transfer_guard("disallow"):
        found = CALLS[name]()
    assert np.isfinite(np.asarray(found)).any()


@pytest.mark.parametrize("sde", [rotation(1.0), TWISTED])
def test_a_deep_level_moves_no_more_numbers_than_a_shallow_one(sde, monkeypatch):
    sizes = []

    def metered(transfer):
        def call(tree, *arguments, **options):
            sizes.extend(np.size(leaf) for leaf in jax.tree.leaves(tree))
            return transfer(tree, *arguments, **options)

        return call

    for name in ("device_get", "device_put"):
        monkeypatch.setattr(jax, name, metered(getattr(jax, name)))
    with jax.transfer_guard("disallow"), pytest.raises(jaxsde.SamplingError, match="at level 17"):
        tes(KEY, sde, X0, 1.0, 1e-9, max_level=17)
    assert 0 < max(sizes) < 2**14  # one coordinate of one block


def test_new_numbers_levels_batches_and_equal_functions_compile_nothing(caplog):
    def run(rate, count, level):
        sde = jaxsde.SDE(
            lambda t, x, a: -a * abs(x), lambda t, x, a: 1.0, rate
        )  # kinks are allowed
        options = {"num_samples": count, "max_level": level, "throw": False}
        return localize(KEY, sde, 0.3, rate, Grid(0.02), **options).level.max()

    def compiled():
        lines = [line for line in caplog.messages if line.startswith("Compiling")]
        caplog.clear()
        # A record breaker's kernels, and the uniforms' larger shape, come with their first use.
        rare = ("_forced", "_stored", "with_breakers", "concatenate", "_uniforms", "max")
        return [line for line in lines if not any(name in line[:40] for name in rare)]

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert run(1.0, 3, 15) == 15 and compiled()
        assert run(0.5, 40, 17) == 17 and not compiled()


@pytest.mark.slow
def test_devices_share_the_work_and_change_no_draw():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-m", "tests.tes.test_device"], env=environment, check=True)


if __name__ == "__main__":
    from jaxsde.tes import splits

    used, from_root = set(), splits.from_root

    def watched(block, normals):
        x = from_root(block, normals)
        used.update(x.devices())
        return x

    splits.from_root = watched
    for call in CALLS.values():
        alone = call()
        used.clear()
        np.testing.assert_array_equal(call(devices="all"), alone)
        assert len(used) == 2
