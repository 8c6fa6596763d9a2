"""A deep path is streamed, so its level does not set the memory."""

import resource
import subprocess
import sys

import jax
import pytest

import jaxsde
from tests.tes.support import TWISTED, rotation

MODELS = {"additive": rotation(0.5), "general": TWISTED}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_level_24_takes_under_500_megabytes(name):
    # A child's peak starts at its parent's, so a shell that is not replaced stands between.
    command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-m", "tests.tes.test_memory", name]
    subprocess.run(command, check=True)


if __name__ == "__main__":
    key = jax.random.key(0).block_until_ready()
    baseline = peak_megabytes()
    with pytest.raises(jaxsde.SamplingError, match="at level 24"):
        jaxsde.tes(key, MODELS[sys.argv[1]], [1.0, 0.0], 1.0, 1e-9, max_level=24)
    assert 0 < peak_megabytes() - baseline < 500
